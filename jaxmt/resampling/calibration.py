"""An envelope whose height the arrangements set. docs/mathematics.md has the argument."""

from collections.abc import Callable

import numpy as np

from jaxmt.envelopes.bound import Envelope
from jaxmt.methods.record import ranks
from jaxmt.resampling.statistics import Scored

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


def calibrate(scored: Scored, may_err: int) -> Envelope:
    """`may_err` is the number of arrangements that may cross the envelope."""
    passes, log_p = scored.passes, _through(*scored.tail())
    template, total = log_template(passes.features), len(passes.table)
    # Rounding must not let a tie with the envelope pass for a crossing.
    observed = np.maximum.accumulate(log_p(scored.limits[::-1].astype(np.float64))) + _ROUNDING

    def pivots_of(rows: np.ndarray, kept: int) -> np.ndarray:
        return passes.of_top_scores(lambda top: (log_p(top) - template).min(axis=1), rows, kept, template.size)

    kept = passes.features
    pivots = pivots_of(np.arange(total), kept)
    while True:
        counts = np.searchsorted(observed, np.partition(pivots, may_err)[may_err] + template)
        if not 0 < passes.features - counts[0] < kept:
            return Envelope(counts, passes.features)
        # Without the sure discoveries a pivot can only rise. So only those that may still be lowest are redone.
        kept, stale = passes.features - counts[0], np.ones(total, bool)
        while (stale & (pivots <= np.partition(pivots, may_err)[may_err])).any():
            rows = np.flatnonzero(stale)
            rows = rows[np.argsort(pivots[rows], kind="stable")[: 2 * may_err + 256]]
            pivots[rows], stale[rows] = pivots_of(rows, kept), False
