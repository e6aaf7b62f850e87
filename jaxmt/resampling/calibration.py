"""An envelope whose height the arrangements set. docs/mathematics.md has the argument."""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxmt.envelopes.bound import Envelope
from jaxmt.methods.family import ranks
from jaxmt.resampling import kernel
from jaxmt.resampling.observed import Observed
from jaxmt.resampling.runner import Runner

_ROUNDING = 1e-11


def log_template(features: int) -> np.ndarray:
    """j² / (j + 10). Unlike j, it spends little on the first ranks; unlike j − 5, it keeps some for a few effects."""
    j = ranks(features // 20 + 1)
    return np.asarray(np.log(j**2 / (j + 10)))


def _through(knots: np.ndarray, heights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The broken line, continued straight at both ends."""
    first, last = np.diff(heights)[[0, -1]] / np.diff(knots)[[0, -1]]

    def line(x: np.ndarray) -> np.ndarray:
        beyond = first * np.minimum(x - knots[0], 0) + last * np.maximum(x - knots[-1], 0)
        return np.asarray(np.interp(x, knots, heights) + beyond)

    return line


def calibrate(observed: Observed, runner: Runner, tolerated: int) -> Envelope:
    """`tolerated` is the number of arrangements that may cross the envelope."""
    features, total = observed.limits.size, len(runner.table)
    log_p = _through(*observed.tail.knots(observed.scorer, runner))
    template = log_template(features)
    # Rounding must not let a tie with the envelope pass for a crossing.
    own_log_p = np.maximum.accumulate(log_p(observed.limits[::-1].astype(np.float64))) + _ROUNDING
    pivot = partial(kernel.envelope_pivots, log_p=log_p, log_template=template)

    def height() -> float:
        return float(np.partition(pivots, tolerated)[tolerated])

    kept = features
    pivots = runner.pivots(observed.scorer, pivot, template.size)
    while True:
        counts = np.searchsorted(own_log_p, height() + template)
        if not 0 < features - counts[0] < kept:
            return Envelope(counts, features)
        # Without the sure discoveries a pivot can only rise. So only those that may still be lowest are redone.
        kept, stale = features - counts[0], np.ones(total, bool)
        while (stale & (pivots <= height())).any():
            rows = np.flatnonzero(stale)
            rows = rows[np.argsort(pivots[rows], kind="stable")[: 2 * tolerated + 256]]
            pivots[rows] = runner.pivots(observed.scorer, pivot, template.size, rows=runner.table[rows], kept=kept)
            stale[rows] = False
