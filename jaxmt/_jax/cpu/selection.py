"""The largest few scores in each lane, for a CPU, where XLA's `top_k` is scalar."""

from collections.abc import Callable, Sequence
from functools import reduce

import jax
import jax.numpy as jnp
from jax import lax

from jaxmt._jax.arrays import padded_size
from jaxmt._jax.cpu import lanes
from jaxmt._jax.versions import varying_like

_DEPTHS_IN_HEATS, _DEPTH = (2, 4, 4), 8
_FEWEST_FEATURES = 512


def _keys(scores: jax.Array) -> jax.Array:
    """Integers of the same order, which compare faster. Applied to those, it gives the bits back."""
    return jnp.where(scores < 0, scores ^ jnp.iinfo(scores.dtype).max, scores)


def _greater(a: jax.Array, b: jax.Array) -> jax.Array:
    """The larger of two keys, in one instruction. `jnp.maximum` takes several, to pass NaN on."""
    return jnp.where(a > b, a, b)


def _lesser(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.where(a < b, a, b)


def _merged(a: Sequence[jax.Array], b: Sequence[jax.Array], depth: int) -> list[jax.Array]:
    """The largest of two lists that each fall, elementwise.

    The jth is the best of the ways to take j from their tops, where a way is as good as the least that it takes.
    """

    def least_taken(from_a: int, from_b: int) -> jax.Array:
        return reduce(_lesser, [*a[:from_a][-1:], *b[:from_b][-1:]])

    def jth(j: int) -> jax.Array:
        return reduce(_greater, [least_taken(i, j - i) for i in range(max(j - len(b), 0), min(j, len(a)) + 1)])

    return [jth(j) for j in range(1, depth + 1)]


def _groups(count: int) -> int:
    return padded_size(max(count // 4, 16)) if count > 256 else 32


def height_for(features: int, count: int) -> int:
    """The number of rows to which the features must be padded."""
    return features if features < _FEWEST_FEATURES else features + -features % (_groups(count) << len(_DEPTHS_IN_HEATS))


def from_the_top(
    scores: jax.Array, count: int, pivot: Callable[[jax.Array], jax.Array], plainly: Callable[[jax.Array], jax.Array]
) -> jax.Array:
    """The `pivot` of the `count` largest of (feature, lane): the first of them, from the top, that meets a condition.

    The features meet in heats and then in groups, each of which keeps its largest few. Sorted, those are the true
    largest down to where one of them runs out. If a pivot lies below that, the block is done `plainly`.
    """
    features, width = scores.shape
    if features < _FEWEST_FEATURES:
        return plainly(scores)
    heats = [scores.reshape(-1, _groups(count) * width)]
    for depth in _DEPTHS_IN_HEATS:
        half = len(heats[0]) // 2
        heats = _merged([each[:half] for each in heats], [each[half:] for each in heats], depth)

    def meet(
        state: tuple[list[jax.Array], jax.Array], heat: list[jax.Array]
    ) -> tuple[tuple[list[jax.Array], jax.Array], None]:
        best, last_of_a_heat = state
        return (_merged(best, heat, _DEPTH), _greater(last_of_a_heat, heat[-1])), None

    lowest = varying_like(jnp.full_like(heats[0][0], -jnp.inf), scores)
    best, last_of_a_heat = lax.scan(meet, ([lowest] * _DEPTH, lowest), heats)[0]
    floor = _greater(best[-1], last_of_a_heat).reshape(-1, width).max(axis=0)
    ordered = lanes.sort(_keys(lanes.bits(jnp.concatenate(best).reshape(-1, width))))[::-1][:count]
    found = pivot(lax.bitcast_convert_type(_keys(ordered), scores.dtype).T)
    return lax.cond((found >= floor).all(), lambda: found, lambda: plainly(scores))
