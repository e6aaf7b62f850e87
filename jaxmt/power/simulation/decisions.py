"""From a block of replicates, one in each row, to V and R.

Rows are padded to a width and procedures to a capacity, with the true numbers as data, so that few shapes compile.
"""

from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxmt._jax.cpu import lanes, replicates
from jaxmt._jax.types import ArrayT, PyTree
from jaxmt.core.rates import FWER
from jaxmt.core.scales import SCALES
from jaxmt.methods.family import Setting
from jaxmt.methods.kinds import ByCutoff, Method


class Steps(NamedTuple, Generic[ArrayT]):
    """Step-up and step-down procedures. Only the first `used` are real."""

    cutoffs: ArrayT  # (procedure, rank) on the scale of the scores; −∞ past n
    step_up: ArrayT
    used: ArrayT


def _keys(scores: jax.Array) -> jax.Array:
    """Floats of either sign as integers of the same order, with NaN last."""
    raw = lanes.bits(scores)
    top = jnp.iinfo(raw.dtype).max
    return jnp.where(jnp.isnan(scores), top, jnp.where(raw < 0, raw ^ top, raw))


def cutoff_keys(cutoffs: jax.Array, like: jax.Array) -> jax.Array:
    return _keys(cutoffs.astype(f"float{8 * like.dtype.itemsize}")) | 1


def _is_null(rows: jax.Array, nulls: jax.Array) -> jax.Array:
    return lax.broadcasted_iota(jnp.int32, rows.shape, 1) < nulls


def marked_keys(scores: jax.Array, nulls: jax.Array) -> jax.Array:
    """Keys to sort by. Each gives up its last bit to say whether its hypothesis is true."""
    return (_keys(scores) & ~1) + _is_null(scores, nulls)


def stepwise_on_cpu(steps: Steps, block: tuple[jax.Array, jax.Array]) -> jax.Array:
    """V and R as (replicate, procedure, 2), from the rows that are worth sorting: their sorted keys and numbers."""
    cutoffs = cutoff_keys(steps.cutoffs[:, : block[0].shape[1]], block[0])
    return replicates.count_stepwise(*block, cutoffs, steps.step_up, steps.used)


def stepwise(steps: Steps, keys: jax.Array) -> jax.Array:
    """The same from `marked_keys`, for an accelerator, which wants no loop."""
    ordered = lax.sort(keys, is_stable=False).T
    rejections = lanes.count_rejections(ordered[None] <= cutoff_keys(steps.cutoffs, keys)[:, :, None], steps.step_up)
    rejected = lax.iota(jnp.int32, len(ordered))[None, :, None] < rejections[:, None]
    false_rejections = jnp.sum(rejected & (ordered & 1 == 1)[None], axis=1, dtype=jnp.int32)
    return jnp.stack([false_rejections.T, rejections.T], axis=2)


def _count(rejected: Any, nulls: jax.Array) -> jax.Array:
    both = (rejected & _is_null(rejected, nulls), rejected)
    return jnp.stack([marks.sum(axis=1, dtype=jnp.int32) for marks in both], axis=1)[:, None]


def adaptive(shared: PyTree, block: tuple[jax.Array, jax.Array | None], *, method: Method) -> jax.Array:
    """V and R of a method that looks at the data. One that sorts gets a sorted copy on a CPU, from the host."""
    (n, nulls, alpha, _), (p, ordered) = shared, block
    n, alpha = n.astype(p.dtype), alpha.astype(p.dtype)
    if ordered is None or not isinstance(method, ByCutoff):
        return _count(method.reject(p, Setting(FWER(), SCALES["p"], n), alpha), nulls)
    cutoff, group = method.cutoff, replicates.lanes_at_once(p)

    def cutoffs(rows: jax.Array) -> jax.Array:
        return cutoff(jnp.where(jnp.isnan(rows), jnp.inf, rows).T, jnp.full(group, n), jnp.full(group, alpha))

    return _count(p <= lax.map(cutoffs, ordered.reshape(-1, group, p.shape[1])).reshape(-1, 1), nulls)


def by_rule(shared: PyTree, block: tuple[jax.Array, jax.Array | None], *, n: int) -> jax.Array:
    (_, nulls, alpha, rule), (p, _) = shared, block
    return _count(jax.vmap(rule, (0, None))(p[:, :n], alpha), nulls)
