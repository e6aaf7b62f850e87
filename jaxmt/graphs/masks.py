"""Decisions at one α for a block of replicates, from a table of levels. A set of hypotheses is a mask of bits."""

import operator
from collections.abc import Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import lax

from jaxmt._jax.arrays import over_rows
from jaxmt._jax.cpu.lanes import take
from jaxmt._jax.versions import varying_like

Columns = Sequence[jax.Array]
_VALUES_IN_CACHE = 2**15


def columns_of(p: jax.Array, n: int) -> Columns:
    """Each hypothesis's p-values. None is missing, and none is 0, so that a level of 0 rejects nothing."""
    return jnp.unstack(jnp.where(jnp.isnan(p), 1, jnp.maximum(p, jnp.finfo(p.dtype).tiny))[:, :n].T)


def as_flags(masks: jax.Array, n: int) -> jax.Array:
    return masks[..., None] & jnp.broadcast_to(1 << jnp.arange(n, dtype=jnp.int32), (*masks.shape, n)) != 0


def cascade(levels: jax.Array, p: Columns, rejected: jax.Array | int = 0, barred: jax.Array | int = 0) -> jax.Array:
    """Run a Bonferroni graph: add all hypotheses that pass the set's row of `levels`, until none does.

    With looks, `levels` has them along a last axis and each of `p` along its first, and any look may pass.
    """
    has_looks = levels.ndim == 3

    def passes(before: jax.Array, j: int) -> jax.Array:
        if not has_looks:
            return p[j] <= take(levels, (before, j))
        return reduce(operator.or_, (own <= take(levels, (before, j, look)) for look, own in enumerate(p[j])))

    def gain(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        before = state[0]
        passing = (passes(before, j).astype(jnp.int32) << j for j in range(len(p)))
        after = before | (reduce(operator.or_, passing) & ~barred)
        return after, (after != before).any()

    start = varying_like(
        (jnp.zeros(p[0].shape[has_looks:], jnp.int32) | rejected, jnp.bool_(True)), (levels, p, rejected)
    )
    return lax.while_loop(lambda state: state[1], gain, start)[0]


def _in_order(p: Columns, group: jax.Array) -> jax.Array:
    """The hypothesis at each rank, by group and then by p-value, as (replicate, rank). A sort would be slower."""

    def is_before(j: int, i: int) -> jax.Array:
        return (group[j] < group[i]) | ((group[j] == group[i]) & (p[j] <= p[i] if j < i else p[j] < p[i]))

    places = range(len(p))
    ranks = [sum(is_before(j, i).astype(jnp.int32) for j in places) for i in places]
    return jnp.stack([sum((ranks[i] == rank) * jnp.int32(i) for i in places) for rank in places], axis=1)


def closed(levels: jax.Array, pooled: jax.Array, p: Columns) -> jax.Array:
    """Run the closed test, for graphs where `cascade` would pass α: a hypothesis is kept if any set that holds it is.

    In each set, Simes' test compares a p-value with the levels of its group up to its own rank.
    """
    everything, by_hypothesis, group = len(levels) - 1, levels.T, pooled.argmax(axis=0)
    goes_on = (jnp.diff(jnp.sort(group), prepend=-1) == 0).astype(levels.dtype)

    def kept(order: jax.Array, ordered: jax.Array) -> jax.Array:
        level, falls = jnp.zeros((), levels.dtype), jnp.bool_(False)
        for rank in range(len(p)):
            level = level * goes_on[rank] + take(by_hypothesis, order[..., rank])
            falls |= ordered[..., rank, None] <= level
        members = everything ^ lax.broadcasted_iota(jnp.int32, falls.shape, falls.ndim - 1)
        return lax.reduce(jnp.where(falls, 0, members), jnp.int32(0), lax.bitwise_or, [falls.ndim - 1])

    order = _in_order(p, group)
    ordered = jnp.take_along_axis(jnp.stack(p, axis=1), order, axis=1)
    in_cache = partial(over_rows, kept, at_once=_VALUES_IN_CACHE // len(levels))
    return everything ^ lax.platform_dependent(order, ordered, cpu=in_cache, default=kept)
