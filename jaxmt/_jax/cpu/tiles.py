"""maxT's counts for a CPU: a tile of features at a time, which stays in a core's cache, and within it row by row.

XLA vectorises along a row, where each arrangement has a lane. Its own running maximum and its sums are scalar.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxmt._jax.types import PyTree
from jaxmt._jax.versions import varying_like

HEIGHT = 128
_HALF_WORD = 16  # two counts share an int32, so that one sum makes both
_FOLD = 16


def in_tiles(by_feature: PyTree) -> PyTree:
    return jax.tree.map(lambda array: array.reshape(-1, min(HEIGHT, len(array)), *array.shape[1:]), by_feature)


def exceedances(
    scores_of: Callable[[PyTree], jax.Array], by_feature: PyTree, limits: jax.Array, counted: jax.Array
) -> jax.Array:
    """For each feature, how many `counted` lanes reach its limit: with its score, and with any up to it."""
    ones = counted.astype(f"int{8 * limits.dtype.itemsize}")  # as wide as the scores: narrowing would cost a shuffle
    folds = counted.size // math.gcd(counted.size, _FOLD)

    def folded(reached: jax.Array) -> jax.Array:
        first, *others = jnp.split(reached, folds, axis=-1)
        return sum(others, first)

    def row(highest: jax.Array, feature: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        own, limit = feature
        highest = jnp.where(own > highest, own, highest)
        return highest, folded(jnp.where(own >= limit, ones, 0) + jnp.where(highest >= limit, ones << _HALF_WORD, 0))

    def row_by_row(highest: jax.Array, scores: jax.Array, limits: jax.Array) -> tuple[jax.Array, jax.Array]:
        return lax.scan(row, highest, (scores, limits))

    def at_once(highest: jax.Array, scores: jax.Array, limits: jax.Array) -> tuple[jax.Array, jax.Array]:
        reached = jnp.where(scores >= limits[:, None], ones[None], 0) + (ones << _HALF_WORD)[None]
        return jnp.maximum(highest, scores.max(axis=0)), folded(reached)

    def tile(highest: jax.Array, part: tuple[PyTree, jax.Array]) -> tuple[jax.Array, jax.Array]:
        features, their_limits = part
        # Up to the significant features, every arrangement's maximum is already past all limits of a tile.
        is_past = highest.min() >= their_limits.max()
        highest, reached = lax.cond(is_past, at_once, row_by_row, highest, scores_of(features), their_limits)
        return highest, reached.sum(axis=1).astype(jnp.int32)

    start = varying_like(jnp.full(counted.size, -jnp.inf, limits.dtype), limits)
    both = lax.scan(tile, start, in_tiles((by_feature, limits)))[1].reshape(-1)
    return jnp.stack([both & (2**_HALF_WORD - 1), both >> _HALF_WORD])
