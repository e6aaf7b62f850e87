"""Decisions at one α for a block of replicates, from a table of levels. A set of hypotheses is a mask of bits."""

import operator
from collections.abc import Sequence
from functools import reduce

import jax
import jax.numpy as jnp
from jax import lax

from jaxmt._jax.cpu.lanes import take
from jaxmt._jax.versions import varying_like

Columns = Sequence[jax.Array]


def columns_of(p: jax.Array, n: int) -> Columns:
    """Each hypothesis's p-values. None is 0, so that a level of 0 rejects nothing."""
    return jnp.unstack(jnp.maximum(p[:, :n], jnp.finfo(p.dtype).tiny).T)


def as_flags(masks: jax.Array, n: int) -> jax.Array:
    return masks[..., None] & jnp.broadcast_to(1 << jnp.arange(n, dtype=jnp.int32), (*masks.shape, n)) != 0


def cascade(levels: jax.Array, p: Columns, rejected: jax.Array | int = 0, barred: jax.Array | int = 0) -> jax.Array:
    """A Bonferroni graph: the set gains all that pass its row of `levels`, until none does."""

    def gain(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        before = state[0]
        passing = ((own <= take(levels, (before, j))).astype(jnp.int32) << j for j, own in enumerate(p))
        after = before | (reduce(operator.or_, passing) & ~barred)
        return after, (after != before).any()

    start = varying_like((jnp.zeros(p[0].shape, jnp.int32) | rejected, jnp.bool_(True)), (levels, p, rejected))
    return lax.while_loop(lambda state: state[1], gain, start)[0]


def closed(levels: jax.Array, pooled: jax.Array, p: Columns) -> jax.Array:
    """Any other graph, for which the cascade would pass α: a hypothesis is kept if any set that holds it is."""
    everything = len(levels) - 1

    def keep_unless_rejected(removed: jax.Array, kept: jax.Array) -> jax.Array:
        lent = jnp.where(pooled, take(levels, removed)[:, None], 0)
        passing = (
            own <= reduce(operator.add, (jnp.where(other <= own, lent[j, i], 0) for j, other in enumerate(p)))
            for i, own in enumerate(p)
        )
        return jnp.where(reduce(operator.or_, passing), kept, kept | (everything ^ removed))

    nothing = varying_like(jnp.zeros(p[0].shape, jnp.int32), (levels, p))
    return everything ^ lax.fori_loop(jnp.int32(0), jnp.int32(everything), keep_unless_rejected, nothing)
