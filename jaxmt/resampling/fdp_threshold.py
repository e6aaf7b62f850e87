"""Hemerik's (2025) threshold for the FDP. docs/mathematics.md has the definition."""

from fractions import Fraction

import numpy as np

from jaxmt.resampling.null_distribution import Runner
from jaxmt.resampling.observed import Observed

ASSUMES = "that the features with no effect are independent of those with one"


def _least_scores(limits: np.ndarray, gamma: Fraction) -> np.ndarray:
    """For each rank j, the least score s with j > γ · #{observed scores above s}. The last is −∞."""
    from_the_top = np.append(np.sort(limits)[::-1].astype(np.float64), -np.inf)
    ranks = range(1, int(gamma * limits.size) + 2)
    most_above = [(j * gamma.denominator - 1) // gamma.numerator if gamma else limits.size for j in ranks]
    return from_the_top[[min(count, limits.size) for count in most_above]]


def adjusted_p_values(observed: Observed, runner: Runner, gamma: Fraction) -> np.ndarray:
    """The share of the arrangements whose pivot reaches each feature's score, from the least significant feature."""
    least = _least_scores(observed.limits, gamma)

    def pivot(top_scores: np.ndarray) -> np.ndarray:
        return top_scores[np.arange(len(top_scores)), (top_scores >= least).argmax(axis=1)]

    pivots = np.sort(runner.pivots(observed.scorer, pivot, runner.table, observed.limits.size, least.size))
    return np.asarray((pivots.size - np.searchsorted(pivots, observed.limits)) / pivots.size)
