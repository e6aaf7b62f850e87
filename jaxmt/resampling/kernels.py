"""The JAX side: a score for each feature under a block of arrangements, a tile of features at a time.

A larger score is more significant. Features come in the order of their observed scores, from the least, with any
padding last. Within a tile, each arrangement is a column.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxmt._user_functions import TracedFunction
from jaxmt.core.arrays import Array, matmul, namespace

HALF_WORD = 16  # two counts share an int32, so that one sum makes both
MAX_LANES = 2**14
_FOLD = 16
_STATIC = {"static": True}
Scorer = tuple[Array, Callable[[Array], Array]]  # what each tile needs, and its scores from that


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Contrasts:
    """The share of a feature's sum of squares that the contrasts explain. It rises with |t| and with F.

    Welch's t is a function of such a share too, of a sum of squares in which the groups weigh differently.
    No score subtracts nearly equal numbers, as a variance would.
    """

    tiles: Array  # (tile, feature, sample), with each feature of length 1
    weights: Array  # (contrast, code)
    spread: Array | None  # for Welch's t, the weight of each code's squares
    signed: bool = field(metadata=_STATIC)  # whether a negative contrast counts as the least significant

    def scorer(self, codes: Array, factor: Array) -> Scorer:
        xp, (contrasts, _), (samples, lanes) = namespace(codes), self.weights.shape, codes.shape
        weights = (self.weights.T[codes] * factor[..., None]).transpose(0, 2, 1).reshape(samples, -1)
        spread = None if self.spread is None else self.spread[codes]

        def scores(tile: Array) -> Array:
            sums = matmul(tile, weights)
            shares = sums * (xp.abs(sums) if self.signed else sums)
            shares = shares if contrasts == 1 else shares.reshape(-1, contrasts, lanes).sum(axis=1)
            return shares if spread is None else shares / matmul(tile * tile, spread)

        return self.tiles, scores


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UsersStatistic:
    """It sees all features at once, in the user's order, since it may borrow strength across them."""

    function: TracedFunction
    x: Array
    places: Array  # (tile, feature)
    signed: bool = field(metadata=_STATIC)

    def values(self, codes: jax.Array) -> jax.Array:
        return jax.vmap(lambda each: self.function(self.x, each), 1, 1)(codes)

    def scorer(self, codes: jax.Array, factor: jax.Array) -> Scorer:
        values = self.values(codes)
        scores = jnp.where(jnp.isnan(values), -jnp.inf, values if self.signed else jnp.abs(values))
        return self.places, lambda places: scores[places] * factor


class Work(NamedTuple):
    statistic: Any  # Contrasts or UsersStatistic
    table: Array  # (arrangement, sample), padded
    rows: Array  # the number of arrangements in it
    features: Array  # the number of those that count

    def codes(self, numbers: jax.Array) -> jax.Array:
        return self.table[jnp.minimum(numbers, self.rows - 1)].T.astype(jnp.int32)

    def scorer(self, numbers: jax.Array) -> Scorer:
        """Padding scores NaN, which reaches no limit."""
        return self.statistic.scorer(self.codes(numbers), jnp.where(numbers < self.rows, 1.0, jnp.nan)[None])


def _reached(scores: jax.Array, highest: jax.Array, limit: jax.Array) -> jax.Array:
    wide = jnp.dtype(f"int{8 * scores.dtype.itemsize}")  # narrowing would cost a shuffle
    return (scores >= limit).astype(wide) + ((highest >= limit).astype(wide) << HALF_WORD)


def _row_by_row(highest: jax.Array, scores: jax.Array, limits: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A CPU vectorises along a row. Its own running maximum and its sums are scalar."""
    folds = highest.size // math.gcd(highest.size, _FOLD)

    def row(highest: jax.Array, feature: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        highest = jnp.where(feature[0] > highest, feature[0], highest)
        first, *others = jnp.split(_reached(feature[0], highest, feature[1]), folds)
        return highest, sum(others, first)

    return lax.scan(row, highest, (scores, limits))


def _at_once(highest: jax.Array, scores: jax.Array, limits: jax.Array) -> tuple[jax.Array, jax.Array]:
    running = jnp.maximum(lax.cummax(scores), highest[None])
    return running[-1], _reached(scores, running, limits[:, None])


def exceedances(shared: tuple[Work, jax.Array], numbers: jax.Array, *, by_rows: bool) -> jax.Array:
    """For each feature, in how many arrangements its limit is reached: by itself, and by any feature up to it."""
    work, limits = shared
    tiles, scores_of = work.scorer(numbers)

    def tile(highest: jax.Array, part: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        highest, reached = (_row_by_row if by_rows else _at_once)(highest, scores_of(part[0]), part[1])
        return highest, reached.sum(axis=1).astype(jnp.int32)

    start = jnp.where(numbers < work.rows, -jnp.inf, jnp.nan).astype(limits.dtype)
    both = lax.scan(tile, start, (tiles, limits))[1].reshape(-1)
    return jnp.stack([both & (2**HALF_WORD - 1), both >> HALF_WORD])[None]


def top_scores(work: Work, numbers: jax.Array, *, count: int | None) -> jax.Array:
    """For each arrangement, the `count` largest scores; or all, for a CPU, where NumPy selects far faster."""
    tiles, scores_of = work.scorer(numbers)
    scores = lax.map(lambda tile: scores_of(tile).T, tiles).transpose(1, 0, 2).reshape(numbers.size, -1)
    scores = jnp.where(jnp.arange(scores.shape[1])[None] < work.features, scores, -jnp.inf)
    return scores if count is None else lax.top_k(scores, count)[0]


def users_values(work: Work, numbers: jax.Array) -> jax.Array:
    return work.statistic.values(work.codes(numbers)).T
