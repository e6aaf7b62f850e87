"""maxT's counts in float32, which is twice as fast on a CPU, with a second look in float64 wherever it is close.

The kernel counts, for each feature, the arrangements that surely reach its limit and those too close to call. The host
settles the close calls. The bound on float32's error holds for any order of summation, so the counts are float64's.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmt._jax.types import Scalar

MAX_LANES = 512
_BITS = 10  # for each of two counts; above them is the sum of the close lanes' numbers
_ROW_FOLD, _TILE_FOLD = 16, 64  # adding slices of this width first is faster than one sum
_MOST_RESCORED = 0.02  # of a block's scores; past that, as with many ties, float64 throughout is quicker

# The float64 scores of (features, lanes), which broadcast as in matmul.
Rescore = Callable[[np.ndarray, np.ndarray], np.ndarray]
Screened = tuple[jax.Array, jax.Array, jax.Array]


class Brackets(NamedTuple):
    """Bounds that decide most comparisons in float32.

    A float32 score from `high` on surely reaches its feature's limit, and one below `low` surely does not.
    """

    low: np.ndarray
    high: np.ndarray


def widened(scores: np.ndarray, absolute: float, relative: float) -> list[np.ndarray]:
    """Each score less and plus its rounding error, which is given for the score's root."""
    roots = np.sqrt(np.abs(scores))
    error, roots = absolute + relative * np.minimum(roots, 1e30), np.copysign(roots, scores)
    return [edge * np.abs(edge) for edge in (roots - error, roots + error)]


def brackets(limits: np.ndarray, absolute: float, relative: float) -> Brackets:
    low, high = (edge.astype(np.float32) for edge in widened(limits, absolute, relative))
    return Brackets(np.nextafter(low, -np.inf), np.nextafter(high, np.inf))


def screen(
    scores_of: Callable[[jax.Array], jax.Array], tiles: jax.Array, edges: Brackets, real: jax.Array, features: Scalar
) -> Screened:
    """For each feature the packed counts of its own score and of the running maximum, and each tile's maximum.

    `real` marks the lanes that are no padding. Tiles past the first so many `features` are left at 0.
    """
    sure = real.astype(jnp.uint32)
    close = sure * ((1 << _BITS) + (lax.iota(jnp.uint32, real.size) << 2 * _BITS))

    def marks(scores: jax.Array, edge: Brackets, width: int) -> jax.Array:
        each = jnp.where(scores >= edge.high, sure, jnp.where(scores < edge.low, 0, close))
        first, *others = jnp.split(each, real.size // math.gcd(real.size, width), axis=-1)
        return sum(others, first)

    def row(highest: jax.Array, feature: tuple[jax.Array, Brackets]) -> tuple[jax.Array, jax.Array]:
        scores, edge = feature
        highest = jnp.where(scores > highest, scores, highest)
        return highest, marks(highest, edge, _ROW_FOLD)

    def tile(number: jax.Array, state: tuple[jax.Array, Screened]) -> tuple[jax.Array, Screened]:
        highest, found = state
        scores, edge = scores_of(tiles[number]), Brackets(edges.low[number], edges.high[number])
        own = marks(scores, Brackets(edge.low[:, None], edge.high[:, None]), _TILE_FOLD).sum(axis=1, dtype=jnp.uint32)
        # Up to the significant features, every arrangement's maximum is already past all limits of a tile.
        running = lax.cond(
            highest.min() >= edge.high.max(),
            lambda: jnp.full_like(own, sure.sum(dtype=jnp.uint32)),
            lambda: lax.scan(row, highest, (scores, edge))[1].sum(axis=1, dtype=jnp.uint32),
        )
        largest = scores.max(axis=0)
        found = jax.tree.map(lambda whole, part: whole.at[number].set(part), found, (own, running, largest))
        return jnp.maximum(highest, largest), found

    counts, lowest = jnp.zeros(tiles.shape[:2], jnp.uint32), jnp.full(real.size, -jnp.inf, jnp.float32)
    start = lowest, (counts, counts, jnp.zeros((len(tiles), real.size), jnp.float32))
    return lax.fori_loop(0, (features - 1) // tiles.shape[1] + 1, tile, start)[1]


class _Counts(NamedTuple):
    sure: np.ndarray
    once: np.ndarray  # the features with one close call
    lanes: np.ndarray  # where that one is
    often: np.ndarray  # the features with more


def _unpacked(packed: np.ndarray) -> _Counts:
    sure, close = ((packed >> shift) & (2**_BITS - 1) for shift in (0, _BITS))
    once = np.flatnonzero(close == 1)
    return _Counts(sure.astype(np.int64), once, (packed[once] >> 2 * _BITS).astype(np.int64), np.flatnonzero(close > 1))


def _own_counts(counts: _Counts, limits: np.ndarray, lanes: int, rescore: Rescore) -> np.ndarray | None:
    settled, once, their_lanes, often = counts
    if often.size > 4 * _MOST_RESCORED * limits.size:
        return None
    settled[once] += rescore(once[:, None], their_lanes[:, None])[:, 0, 0] >= limits[once]
    if often.size:
        settled[often] = (rescore(often, np.arange(lanes)) >= limits[often, None]).sum(axis=1)
    return settled


def _step_down_counts(
    counts: _Counts, largest: np.ndarray, tile: int, limits: np.ndarray, edges: Brackets, rescore: Rescore
) -> np.ndarray | None:
    """Settle the step-down counts in float64.

    A close call of the running maximum is settled in the tiles whose own maximum is close, or beyond.
    """
    settled, features, lanes, often = counts
    budget = _MOST_RESCORED * limits.size * largest.shape[1] / tile
    if features.size + often.size > budget:
        return None
    if often.size:
        running = np.maximum.accumulate(np.vstack([np.full_like(largest[:1], -np.inf), largest]))
        sure = running[often // tile] >= edges.high[often, None]
        which, open_lanes = np.nonzero(~sure & (running[often // tile + 1] >= edges.low[often, None]))
        settled[often] = sure.sum(axis=1)
        features, lanes = np.append(features, often[which]), np.append(lanes, open_lanes)
        if features.size > budget:
            return None
    is_before = np.arange(len(largest))[:, None] <= features // tile
    tiles, calls = np.nonzero(is_before & (largest[:, lanes] >= edges.low[features]))
    # Places past the feature are replaced by the feature itself, which belongs to its running maximum.
    places = np.minimum(tile * tiles[:, None] + np.arange(tile), features[calls, None])
    reached = rescore(places, lanes[calls, None])[..., 0].max(axis=1) >= limits[features[calls]]
    return settled + np.bincount(features[np.unique(calls[reached])], minlength=limits.size)


def second_look(
    screened: Screened, lanes: int, limits: np.ndarray, edges: Brackets, rescore: Rescore
) -> np.ndarray | None:
    """Each feature's own count and its step-down count over the first `lanes`.

    It gives None if too much is close, or if a score is infinite, which stands for one that float32 cannot bound.
    """
    own, running, largest = map(np.asarray, screened)
    if np.isinf(largest).any():
        return None
    own_counts, running_counts = (_unpacked(packed.ravel()[: limits.size]) for packed in (own, running))
    alone = _own_counts(own_counts, limits, lanes, rescore)
    if alone is None:
        return None
    together = _step_down_counts(running_counts, largest[:, :lanes], own.shape[1], limits, edges, rescore)
    return None if together is None else np.stack([alone, together])
