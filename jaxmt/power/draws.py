"""The sampler that draws every p-value: from a block of scores to each procedure's rejections."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxmt.core import lanes

_SCREENING_PASSES = 3
_WORD = 30


def block_size(n: int) -> int:
    """Replicates per block: about a megabyte of scores."""
    return min(4096, max(16 if n <= 2**15 else 1, 1 << max(2**18 // n, 1).bit_length() - 1))


def _keys(scores: jax.Array) -> jax.Array:
    """Floats of either sign as integers of the same order, with NaN last."""
    raw = lanes.bits(scores)
    top = jnp.iinfo(raw.dtype).max
    return jnp.where(jnp.isnan(scores), top, jnp.where(raw < 0, raw ^ top, raw))


def _odd_among_first(ordered: jax.Array, counts: jax.Array) -> jax.Array:
    """How many of each lane's first `counts` keys are odd. The bits are packed once for all procedures."""
    n = len(ordered)
    first = _WORD * lax.iota(jnp.uint32, -(-n // _WORD))

    def add_bit(bit: jax.Array, words: jax.Array) -> jax.Array:
        odd = lanes.take(ordered, jnp.minimum(first + bit.astype(jnp.uint32), n - 1)) & 1
        return words | (odd.astype(jnp.int32) << bit)

    words = lax.fori_loop(jnp.int32(0), jnp.int32(_WORD), add_bit, jnp.zeros((first.size, ordered.shape[1]), jnp.int32))
    wanted = jnp.clip(counts[:, None] - _WORD * lax.broadcasted_iota(jnp.int32, (1, *words.shape), 1), 0, _WORD)
    return lax.population_count(words[None] & ((1 << wanted) - 1)).sum(axis=1, dtype=jnp.int32)


def _by_sorting(keys: jax.Array, cutoffs: jax.Array, step_up: jax.Array, cpu: bool) -> jax.Array:
    ordered = lanes.sort(keys.T) if cpu else jnp.sort(keys, axis=-1).T
    rejections = lanes.count_rejections(ordered[None] <= cutoffs[:, :, None], step_up)
    return jnp.stack([_odd_among_first(ordered, rejections), rejections], axis=1)


def rejections(scores: jax.Array, cutoffs: jax.Array, step_up: jax.Array, nulls: jax.Array, cpu: bool) -> jax.Array:
    """V and R, as (procedure, 2, replicate). One sort serves all procedures."""
    # A score gives up its last bit to say whether its hypothesis is true.
    keys = (_keys(scores) & ~1) + (lax.broadcasted_iota(jnp.int32, scores.shape, 1) < nulls)
    cutoffs = _keys(cutoffs.astype(scores.dtype)) | 1
    size, n = keys.shape
    if not cpu:
        return _by_sorting(keys, cutoffs, step_up, cpu)

    # The sort is most of the cost, and in many replicates nobody rejects anything. A few counting passes against
    # the most generous thresholds prove that, and only the other replicates are sorted.
    generous = jnp.where(step_up[:, None], cutoffs, jnp.minimum(cutoffs, cutoffs[:, :1])).max(axis=0)
    generous = jnp.pad(generous, (1, 0), constant_values=jnp.iinfo(keys.dtype).min)
    most = lax.fori_loop(
        0,
        _SCREENING_PASSES,
        lambda _, count: lanes.count_at_most(keys, generous[count]),
        jnp.full(size, n, jnp.int32),
    )
    group = max(size // 8, min(size, 64))
    active = jnp.flatnonzero(most, size=size, fill_value=size)

    def fill(number: jax.Array, out: jax.Array) -> jax.Array:
        rows = lax.dynamic_slice_in_dim(active, number * group, group)
        found = _by_sorting(lanes.take(keys, jnp.minimum(rows, size - 1)), cutoffs, step_up, cpu)
        return out.at[rows].set(jnp.moveaxis(found, 2, 0), mode="drop")

    out = lax.fori_loop(0, -(-jnp.count_nonzero(most) // group), fill, jnp.zeros((size, step_up.size, 2), jnp.int32))
    return jnp.moveaxis(out, 0, 2)
