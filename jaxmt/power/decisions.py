"""From a block of replicates, one in each row, to V and R.

Rows are padded to a width and procedures to a capacity, with the true numbers as data, so that few shapes compile.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxmt.core import lanes
from jaxmt.core.arrays import ceil_div, power_of_two_below

_SCREENING_PASSES = 3
_WORD = 30
_VALUES_AT_ONCE = 2**15  # they and their scratch stay in a core's cache


class Steps(NamedTuple):
    """Step-up and step-down procedures. Only the first `used` are real."""

    cutoffs: Any  # (procedure, rank) on the scale of the scores; −∞ past n
    step_up: Any
    used: Any


def _keys(scores: jax.Array) -> jax.Array:
    """Floats of either sign as integers of the same order, with NaN last."""
    raw = lanes.bits(scores)
    top = jnp.iinfo(raw.dtype).max
    return jnp.where(jnp.isnan(scores), top, jnp.where(raw < 0, raw ^ top, raw))


def _cutoff_keys(cutoffs: jax.Array, like: jax.Array) -> jax.Array:
    return _keys(cutoffs.astype(f"float{8 * like.dtype.itemsize}")) | 1


def _is_null(rows: jax.Array, nulls: jax.Array) -> jax.Array:
    return lax.broadcasted_iota(jnp.int32, rows.shape, 1) < nulls


def marked_keys(scores: jax.Array, nulls: jax.Array) -> jax.Array:
    """Keys to sort by. Each gives up its last bit to say whether its hypothesis is true."""
    return (_keys(scores) & ~1) + _is_null(scores, nulls)


def worth_sorting(keys: jax.Array, loosest: jax.Array) -> jax.Array:
    """The rows where anything may be rejected, and then `len(keys)` for the others.

    The sort is most of the cost on a CPU, and in many replicates nobody rejects anything. A few counting passes
    against the most `loosest` cutoff at each rank prove that.
    """
    size, width = keys.shape
    loosest = jnp.pad(_cutoff_keys(loosest, keys), (1, 0), constant_values=jnp.iinfo(keys.dtype).min)
    most = lax.fori_loop(
        0,
        _SCREENING_PASSES,
        lambda _, count: lanes.count_at_most(keys, lanes.take(loosest, count)),
        jnp.full(size, width, jnp.int32),
    )
    place = jnp.where(most > 0, lax.cumsum((most > 0).astype(jnp.int32)) - 1, size)
    return jnp.full(size, size, jnp.int32).at[place].set(lax.iota(jnp.int32, size), mode="drop")


def _packed_marks(ordered: jax.Array) -> jax.Array:
    """The last bits down each lane, in words, so that each procedure counts its false rejections cheaply."""
    n = len(ordered)
    first = _WORD * lax.iota(jnp.uint32, ceil_div(n, _WORD))

    def add_bit(bit: jax.Array, words: jax.Array) -> jax.Array:
        odd = lanes.take(ordered, jnp.minimum(first + bit.astype(jnp.uint32), n - 1)) & 1
        return words | (odd.astype(jnp.int32) << bit)

    return lax.fori_loop(jnp.int32(0), jnp.int32(_WORD), add_bit, jnp.zeros((first.size, ordered.shape[1]), jnp.int32))


def _lanes_at_once(rows: jax.Array) -> int:
    size, width = rows.shape
    return min(size, max(16, power_of_two_below(_VALUES_AT_ONCE // width)))


def stepwise_on_cpu(steps: Steps, block: tuple[jax.Array, jax.Array]) -> jax.Array:
    """V and R as (replicate, procedure, 2), from the rows `worth_sorting`: their sorted keys, and their numbers."""
    keys, active = block
    size, group, capacity = len(keys), _lanes_at_once(keys), steps.step_up.size
    cutoffs = _cutoff_keys(steps.cutoffs, keys)

    def fill(number: jax.Array, out: jax.Array) -> jax.Array:
        rows = lax.dynamic_slice_in_dim(active, number * group, group, allow_negative_indices=False)
        ordered = lax.dynamic_slice_in_dim(keys, number * group, group, allow_negative_indices=False).T
        words = _packed_marks(ordered)

        def decide(procedure: jax.Array, found: jax.Array) -> jax.Array:
            passes = ordered <= lanes.take(cutoffs, procedure)[:, None]
            rejections = lanes.count_rejections(passes, lanes.take(steps.step_up, procedure))
            wanted = jnp.clip(rejections - _WORD * lax.broadcasted_iota(jnp.int32, words.shape, 0), 0, _WORD)
            false_rejections = lax.population_count(words & ((1 << wanted) - 1)).sum(axis=0, dtype=jnp.int32)
            return lax.dynamic_update_index_in_dim(found, jnp.stack([false_rejections, rejections]), procedure, 0)

        found = lax.fori_loop(jnp.int32(0), steps.used, decide, jnp.zeros((capacity, 2, group), jnp.int32))
        return out.at[rows].set(jnp.moveaxis(found, 2, 0), mode="drop")

    groups = (jnp.sum(active < size, dtype=jnp.int32) + (group - 1)) // group
    return lax.fori_loop(jnp.int32(0), groups, fill, jnp.zeros((size, capacity, 2), jnp.int32))


def stepwise(steps: Steps, keys: jax.Array) -> jax.Array:
    """The same from `marked_keys`, for an accelerator, which wants no loop."""
    ordered = lax.sort(keys, is_stable=False).T
    rejections = lanes.count_rejections(ordered[None] <= _cutoff_keys(steps.cutoffs, keys)[:, :, None], steps.step_up)
    rejected = lax.iota(jnp.int32, len(ordered))[None, :, None] < rejections[:, None]
    false_rejections = jnp.sum(rejected & (ordered & 1 == 1)[None], axis=1, dtype=jnp.int32)
    return jnp.stack([false_rejections.T, rejections.T], axis=2)


def _count(rejected: jax.Array, nulls: jax.Array) -> jax.Array:
    both = (rejected & _is_null(rejected, nulls), rejected)
    return jnp.stack([marks.sum(axis=1, dtype=jnp.int32) for marks in both], axis=1)[:, None]


def adaptive(shared: Any, block: Any, *, cutoff: Callable[..., jax.Array]) -> jax.Array:
    """V and R of a method whose cutoff depends on the data. On a CPU the p-values come with a sorted copy."""
    (n, nulls, alpha, _), (p, ordered) = shared, block

    def cutoffs(rows: jax.Array) -> jax.Array:
        return cutoff(jnp.where(jnp.isnan(rows), jnp.inf, rows).T, n, alpha.astype(p.dtype))

    if ordered is None:
        largest = cutoffs(lax.sort(p, is_stable=False))
    else:
        largest = lax.map(cutoffs, ordered.reshape(-1, _lanes_at_once(p), p.shape[1]))
    return _count(p <= largest.reshape(-1, 1), nulls)


def by_rule(shared: Any, block: Any, *, n: int) -> jax.Array:
    (_, nulls, alpha, rule), (p, _) = shared, block
    return _count(jax.vmap(rule, (0, None))(p[:, :n], alpha), nulls)
