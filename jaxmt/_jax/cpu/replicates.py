"""V and R of many stepwise procedures on a block of replicates, as integer keys whose last bit marks a null."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxmt._jax.arrays import ceil_div, power_of_two_below
from jaxmt._jax.cpu import lanes

_SCREENING_PASSES = 3
_WORD = 30
_VALUES_AT_ONCE = 2**15  # they and their scratch stay in a core's cache


def worth_sorting(keys: jax.Array, loosest: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The rows where anything may be rejected, then `len(keys)` for the others; and a bound on each step-up R.

    The sort is most of the cost on a CPU, and in many replicates nobody rejects anything. A few counting passes
    against the `loosest` cutoff at each rank prove that.
    """
    size, width = keys.shape
    loosest = jnp.pad(loosest, (1, 0), constant_values=jnp.iinfo(keys.dtype).min)
    most = lax.fori_loop(
        0,
        _SCREENING_PASSES,
        lambda _, count: lanes.count_at_most(keys, lanes.take(loosest, count)),
        jnp.full(size, width, jnp.int32),
    )
    place = jnp.where(most > 0, lax.cumsum((most > 0).astype(jnp.int32)) - 1, size)
    return jnp.full(size, size, jnp.int32).at[place].set(lax.iota(jnp.int32, size), mode="drop"), most


def _packed_marks(ordered: jax.Array) -> jax.Array:
    """The last bits down each lane, in words, so that each procedure counts its false rejections cheaply."""
    n = len(ordered)
    first = _WORD * lax.iota(jnp.uint32, ceil_div(n, _WORD))

    def add_bit(bit: jax.Array, words: jax.Array) -> jax.Array:
        odd = lanes.take(ordered, jnp.minimum(first + bit.astype(jnp.uint32), n - 1)) & 1
        return words | (odd.astype(jnp.int32) << bit)

    return lax.fori_loop(jnp.int32(0), jnp.int32(_WORD), add_bit, jnp.zeros((first.size, ordered.shape[1]), jnp.int32))


def lanes_at_once(rows: jax.Array) -> int:
    size, width = rows.shape
    return min(size, max(16, power_of_two_below(_VALUES_AT_ONCE // width)))


def count_stepwise(
    keys: jax.Array, active: jax.Array, cutoffs: jax.Array, step_up: jax.Array, used: jax.Array
) -> jax.Array:
    """V and R as (replicate, procedure, 2), from the rows `worth_sorting`: their sorted keys, and their numbers."""
    size, group, capacity = len(keys), lanes_at_once(keys), step_up.size

    def fill(number: jax.Array, out: jax.Array) -> jax.Array:
        rows = lax.dynamic_slice_in_dim(active, number * group, group, allow_negative_indices=False)
        ordered = lax.dynamic_slice_in_dim(keys, number * group, group, allow_negative_indices=False).T
        words = _packed_marks(ordered)

        def decide(procedure: jax.Array, found: jax.Array) -> jax.Array:
            passes = ordered <= lanes.take(cutoffs, procedure)[:, None]
            rejections = lanes.count_rejections(passes, lanes.take(step_up, procedure))
            wanted = jnp.clip(rejections - _WORD * lax.broadcasted_iota(jnp.int32, words.shape, 0), 0, _WORD)
            false_rejections = lax.population_count(words & ((1 << wanted) - 1)).sum(axis=0, dtype=jnp.int32)
            return lax.dynamic_update_index_in_dim(found, jnp.stack([false_rejections, rejections]), procedure, 0)

        found = lax.fori_loop(jnp.int32(0), used, decide, jnp.zeros((capacity, 2, group), jnp.int32))
        return out.at[rows].set(jnp.moveaxis(found, 2, 0), mode="drop")

    groups = (jnp.sum(active < size, dtype=jnp.int32) + (group - 1)) // group
    return lax.fori_loop(jnp.int32(0), groups, fill, jnp.zeros((size, capacity, 2), jnp.int32))
