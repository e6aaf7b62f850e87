"""Building blocks that XLA's CPU back end vectorises, where its own sort, scans and searches are scalar.

Sorts, scans and searches take one family per column ("lane"), so that each step is the same operation on
whole rows. Reductions take one family per row.
"""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_FEWEST_LANES = 16  # with fewer, a row does not fill a vector register
_FOLD = 16


def take(x: jax.Array, index: jax.Array) -> jax.Array:
    return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def bits(x: jax.Array) -> jax.Array:
    """Nonnegative floats as integers of the same order, which compare several times faster."""
    return lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}"))


def _rounds(
    step: Callable[[jax.Array, jax.Array], jax.Array], x: jax.Array, settings: list[int], unroll: int = 1
) -> jax.Array:
    return lax.scan(lambda x, setting: (step(x, setting), None), x, np.array(settings, np.uint32), unroll=unroll)[0]


def sort(keys: jax.Array) -> jax.Array:
    """Sort each column of integers, by a bitonic network."""
    n, lanes = keys.shape
    if lanes < _FEWEST_LANES:
        return lax.sort(keys.T, is_stable=False).T

    def exchange(x: jax.Array, mask: jax.Array) -> jax.Array:
        row = lax.iota(jnp.uint32, n)
        # A partner past the end counts as infinite, and the row stays as it is.
        partner = jnp.where((row ^ mask) < n, row ^ mask, row)
        # Gathering the row itself too stops XLA from fusing two rounds into one scalar loop, 15 times slower.
        own, other = take(x, row), take(x, partner)
        return jnp.where((partner > row)[:, None], jnp.minimum(own, other), jnp.maximum(own, other))

    masks = []
    for size in range(1, (n - 1).bit_length() + 1):
        masks += [2**size - 1] + [2**bit for bit in reversed(range(size - 1))]
    # Rounds in pairs swap two buffers instead of copying. Mask 0 changes nothing.
    return _rounds(exchange, keys, masks + [0] * (len(masks) % 2), unroll=2)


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
    return take(values.reshape(-1), _rounds(narrow, first, strides))


def _reduce_rows(terms: Callable[[slice], jax.Array], n: int, combine: jnp.ufunc) -> jax.Array:
    """Combine nonnegative int32 terms along each row. Folding slices first is thrice as fast as one reduction."""
    width = n // _FOLD if n >= 4 * _FOLD else 0
    total = combine.reduce(terms(slice(_FOLD * width, None)), axis=1, initial=0)
    if width:
        folded = reduce(combine, (terms(slice(i * width, (i + 1) * width)) for i in range(_FOLD)))
        total = combine(total, combine.reduce(folded, axis=1))
    return total.astype(jnp.int32)


def count_at_most(rows: jax.Array, cutoff: jax.Array) -> jax.Array:
    """How many entries of each row are at most its cutoff."""
    return _reduce_rows(lambda part: (rows[:, part] <= cutoff[:, None]).astype(jnp.int32), rows.shape[1], jnp.add)


def count_rejections(ordered: jax.Array, thresholds: jax.Array, step_up: bool | jax.Array) -> jax.Array:
    """R for each sorted row: the last rank that passes, or the rank before the first that fails."""
    n = thresholds.size
    rank = jnp.arange(1, n + 1, dtype=jnp.int32)
    if_passed, if_failed = jnp.where(step_up, rank, 0)[None], jnp.where(step_up, 0, n + 1 - rank)[None]

    def marks(part: slice) -> jax.Array:
        return jnp.where(ordered[:, part] <= thresholds[None, part], if_passed[:, part], if_failed[:, part])

    top = _reduce_rows(marks, n, jnp.maximum)
    return jnp.where(step_up, top, n - top)
