"""The JAX side: a block of arrangements against all features, a tile of features at a time.

Features come in the order of their observed scores, from the least, with any padding last. Within a tile, each
arrangement is a column.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmt._jax.cpu import screening
from jaxmt.resampling.scores import Scores, UsersScores

HALF_WORD = 16  # two counts share an int32, so that one sum makes both
MAX_LANES = 2**14
_FOLD = 16


class KernelInput(NamedTuple):
    scorer: Scores  # with its features in tiles
    table: np.ndarray  # (arrangement, sample), padded
    arrangements: np.uint32  # how many rows of the table count
    features: np.int32  # how many features count

    def codes(self, numbers: jax.Array) -> jax.Array:
        return self.table[jnp.minimum(numbers, self.arrangements - 1)].T.astype(jnp.int32)


def _reached(scores: jax.Array, highest: jax.Array, limit: jax.Array, counts: jax.Array) -> jax.Array:
    """`counts` is 1 for an arrangement and 0 for padding, as wide as the scores: narrowing would cost a shuffle."""
    return jnp.where(scores >= limit, counts, 0) + jnp.where(highest >= limit, counts << HALF_WORD, 0)


def _row_by_row(highest: jax.Array, scores: jax.Array, limits: jax.Array, counts: jax.Array) -> tuple[jax.Array, ...]:
    """A CPU vectorises along a row. Its own running maximum and its sums are scalar."""
    folds = highest.size // math.gcd(highest.size, _FOLD)

    def row(highest: jax.Array, feature: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        own, limit = feature
        highest = jnp.where(own > highest, own, highest)
        first, *others = jnp.split(_reached(own, highest, limit, counts), folds)
        return highest, sum(others, first)

    return lax.scan(row, highest, (scores, limits))


def _at_once(highest: jax.Array, scores: jax.Array, limits: jax.Array, counts: jax.Array) -> tuple[jax.Array, ...]:
    running = jnp.maximum(lax.cummax(scores), highest[None])
    return running[-1], _reached(scores, running, limits[:, None], counts[None])


def exceedances(shared: tuple[KernelInput, jax.Array], numbers: jax.Array, *, by_rows: bool) -> jax.Array:
    """For each feature, in how many arrangements its limit is reached: by itself, and by any feature up to it."""
    given, limits = shared
    scores_of = given.scorer.under(given.codes(numbers))
    counts = (numbers < given.arrangements).astype(f"int{8 * limits.dtype.itemsize}")

    def tile(highest: jax.Array, part: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        features, their_limits = part
        highest, reached = (_row_by_row if by_rows else _at_once)(highest, scores_of(features), their_limits, counts)
        return highest, reached.sum(axis=1).astype(jnp.int32)

    start = jnp.full(numbers.size, -jnp.inf, limits.dtype)
    both = lax.scan(tile, start, (given.scorer.by_feature, limits))[1].reshape(-1)
    return jnp.stack([both & (2**HALF_WORD - 1), both >> HALF_WORD])[None]


def screened(shared: tuple[KernelInput, screening.Brackets], numbers: jax.Array) -> screening.Screened:
    """The first look of `screening`, for a scorer in float32."""
    given, edges = shared
    scores_of = given.scorer.under(given.codes(numbers))
    return screening.screen(scores_of, given.scorer.by_feature, edges, numbers < given.arrangements, given.features)


def top_scores(given: KernelInput, numbers: jax.Array, *, count: int | None) -> jax.Array:
    """For each arrangement, the `count` largest scores; or all, for a CPU, where NumPy selects far faster."""
    scores_of = given.scorer.under(given.codes(numbers))
    tiles = lax.map(lambda features: scores_of(features).T, given.scorer.by_feature)
    scores = tiles.transpose(1, 0, 2).reshape(numbers.size, -1)
    scores = jnp.where(jnp.arange(scores.shape[1])[None] < given.features, scores, -jnp.inf)
    return scores if count is None else lax.top_k(scores, count)[0]


def users_statistics(given: KernelInput, numbers: jax.Array) -> jax.Array:
    assert isinstance(given.scorer, UsersScores)
    return given.scorer.statistics(given.codes(numbers)).T
