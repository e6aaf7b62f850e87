"""Building blocks that XLA's CPU back end vectorises, where its own sort, scans and searches are scalar.

Arrays here hold one family per column ("lane"), so that each step is the same operation on whole rows.
"""

import operator
from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmt._jax.arrays import matmul
from jaxmt._jax.versions import varying_like

_FEWEST_LANES = 16  # with fewer, a row does not fill a vector register
_FOLD = 16
_MOST_SPELLED_OUT = 64


def take(x: jax.Array, index: jax.Array | tuple[jax.Array | int, ...]) -> jax.Array:
    return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def bits(x: jax.Array) -> jax.Array:
    """Nonnegative floats as integers of the same order, which compare several times faster."""
    return lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}"))


def _mirror_negatives(raw: jax.Array) -> jax.Array:
    return jnp.where(raw < 0, raw ^ jnp.iinfo(raw.dtype).max, raw)


def signed_bits(x: jax.Array) -> jax.Array:
    """Floats of either sign as integers of the same order, with NaN last."""
    raw = bits(x)
    return jnp.where(jnp.isnan(x), jnp.iinfo(raw.dtype).max, _mirror_negatives(raw))


def sort_floats(x: jax.Array) -> jax.Array:
    """Sort each column, with NaN last."""
    return lax.bitcast_convert_type(_mirror_negatives(sort(signed_bits(x))), x.dtype)


def _rounds(step: Callable[[jax.Array, jax.Array], jax.Array], x: jax.Array, settings: list[int]) -> jax.Array:
    """Apply `step` with each setting in turn. Setting 0 must change nothing."""

    def two_rounds(buffers: tuple[jax.Array, jax.Array], pair: jax.Array) -> tuple[tuple[jax.Array, jax.Array], None]:
        halfway = step(buffers[0], pair[0])
        return (step(halfway, pair[1]), halfway), None

    # Two buffers in turn save a copy per round. They end up equal; using both keeps XLA from dropping one and
    # fusing the rounds into a scalar loop, twenty times slower.
    pairs = np.array(settings + [0] * (2 - len(settings) % 2), np.uint32).reshape(-1, 2)
    return jnp.minimum(*lax.scan(two_rounds, (x, x), jnp.asarray(pairs))[0])


def sort(keys: jax.Array) -> jax.Array:
    """Sort each column of integers, by a bitonic network."""
    n, lanes = keys.shape
    if lanes < _FEWEST_LANES:
        return lax.sort(keys.T, is_stable=False).T

    def exchange(x: jax.Array, mask: jax.Array) -> jax.Array:
        row = lax.iota(jnp.uint32, n)
        # A partner past the end counts as infinite, and the row stays as it is.
        partner = jnp.where((row ^ mask) < n, row ^ mask, row)
        other = take(x, partner)
        return jnp.where((partner > row)[:, None], jnp.minimum(x, other), jnp.maximum(x, other))

    masks = []
    for size in range(1, (n - 1).bit_length() + 1):
        masks += [2**size - 1] + [2**bit for bit in reversed(range(size - 1))]
    return _rounds(exchange, keys, masks)


def running_extreme(keys: jax.Array, *, min_from_end: bool) -> jax.Array:
    """Down each column: the running minimum from the end, or else the running maximum from the start."""
    n, lanes = keys.shape
    if lanes < _FEWEST_LANES:
        return lax.cummin(keys, reverse=True) if min_from_end else lax.cummax(keys)

    def widen(x: jax.Array, shift: jax.Array) -> jax.Array:
        row = lax.iota(jnp.uint32, n)
        if min_from_end:
            return jnp.minimum(x, take(x, jnp.minimum(row + shift, n - 1)))
        return jnp.maximum(x, take(x, jnp.maximum(row, shift) - shift))

    return _rounds(widen, keys, [2**bit for bit in range((n - 1).bit_length())])


def look_up(ordered: jax.Array, values: jax.Array, keys: jax.Array) -> jax.Array:
    """For each key, the value beside its last occurrence in the same column of `ordered`."""
    n, lanes = keys.shape
    first = lax.broadcasted_iota(jnp.uint32, keys.shape, 1)

    def narrow(place: jax.Array, stride: jax.Array) -> jax.Array:
        probe = jnp.minimum(place + stride * lanes, first + (n - 1) * lanes)
        return jnp.where(take(ordered.reshape(-1), probe) <= keys, probe, place)

    strides = [2**bit for bit in reversed(range((n - 1).bit_length()))]
    return take(values.reshape(-1), _rounds(narrow, varying_like(first, keys), strides))


def count_rejections(passes: jax.Array, step_up: bool | jax.Array) -> jax.Array:
    """R for each column of (..., rank, lane): the last rank that passes, or the one before the first that fails."""
    n, up = passes.shape[-2], jnp.asarray(step_up)[..., None, None]
    rank = lax.broadcasted_iota(jnp.int32, (*up.shape[:-2], n, 1), passes.ndim - 2) + 1
    top = jnp.where(passes == up, jnp.where(up, rank, n + 1 - rank), 0).max(axis=-2)
    return jnp.where(up[..., 0], top, n - top)


def count_at_most(rows: jax.Array, cutoff: jax.Array) -> jax.Array:
    """How many entries of each *row* are at most its cutoff. Adding slices first is thrice as fast as one sum."""
    width = rows.shape[1] // _FOLD

    def hits(start: int, stop: int | None) -> jax.Array:
        return (rows[:, start:stop] <= cutoff[:, None]).astype(jnp.int32)

    if width < 4:
        return hits(0, None).sum(axis=1, dtype=jnp.int32)
    folded = sum((hits(i * width, (i + 1) * width) for i in range(1, _FOLD)), hits(0, width))
    return folded.sum(axis=1, dtype=jnp.int32) + hits(_FOLD * width, None).sum(axis=1, dtype=jnp.int32)


def weighted_sum_of_rows(weights: jax.Array, rows: jax.Array) -> jax.Array:
    """`weights @ rows`. For a few long rows, XLA's product on a CPU takes five times as long as the sum spelled out."""

    def spelled_out(weights: jax.Array, rows: jax.Array) -> jax.Array:
        terms = zip(jnp.unstack(lax.optimization_barrier(weights)), jnp.unstack(rows), strict=True)
        return reduce(operator.add, (weight * row for weight, row in terms))

    if not 0 < len(rows) <= _MOST_SPELLED_OUT:
        return matmul(weights, rows)
    return lax.platform_dependent(weights, rows, cpu=spelled_out, default=matmul)
