"""What a statistic hands to the kernels and to the result."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxmt._jax.arrays import namespace
from jaxmt._jax.types import Array
from jaxmt.linear.scores import Reference
from jaxmt.resampling.runner import Runner
from jaxmt.resampling.scores import Scorer


class Tail(Protocol):
    """A rule from scores to rough p-values, which shapes an envelope. It must not depend on the observed labelling."""

    def knots(self, scorer: Scorer, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        """Rising scores, and the logarithms of their p-values."""


class KnownTail(NamedTuple):
    scores: np.ndarray
    log_p: np.ndarray

    def knots(self, scorer: Scorer, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        return self.scores, self.log_p


class Observed(NamedTuple):
    """The features that can be tested, under the observed arrangement, from the least significant.

    A traced call keeps the others too. They come first, with a limit of −∞.
    """

    features: Any  # their places in the result
    statistic: Any
    scores: Array
    limits: Any  # a score from here on ties with the observed one, or beats it
    scorer: Any
    tail: Any  # a `Tail`; None in a traced call
    assumes: str = ""  # what the statistic adds to the scheme's assumptions
    reference: Reference | None = None  # from the scores to the statistic, if they are shares


def pooled_tail(scores: np.ndarray) -> KnownTail:
    """From the shares of some scores without an effect that reach a few knots."""
    scores = knots = np.sort(scores[np.isfinite(scores)])
    if scores.size:
        knots = np.unique(scores[-np.geomspace(min(8, scores.size), scores.size, 10).astype(int)])
    if knots.size < 2:
        return KnownTail(np.array([0.0, 1.0]), np.array([0.0, -1.0]))
    return KnownTail(knots, np.log(1 - np.searchsorted(scores, knots) / scores.size))


def ranking(scores: Array, is_scored: Array) -> tuple[Array, Array]:
    """The `features` and `scores` of an `Observed`."""
    xp = namespace(scores)
    scores = xp.where(is_scored, scores, -xp.inf)
    order = xp.argsort(scores, stable=True)
    order = order[is_scored[order]] if xp is np else order
    return order, scores[order]


def in_the_results_order(observed: Observed, values: Array, size: int) -> Array:
    """Put a value for each ranked feature in its place among all, with NaN for those that cannot be tested."""
    xp = namespace(observed.limits)
    values = xp.where(xp.isnan(observed.statistic), np.nan, values)
    if xp is not np:
        empty = xp.zeros(size, observed.statistic.dtype)
        return empty.at[observed.features].set(values.astype(empty.dtype), unique_indices=True)
    placed = np.full(size, np.nan)
    placed[observed.features] = values
    return placed
