"""An envelope whose height the arrangements set. docs/mathematics.md has the argument."""

from typing import Any

import numpy as np
from jax.tree_util import Partial

from jaxmt._jax.arrays import namespace
from jaxmt._jax.cpu.screening import widened
from jaxmt._jax.types import ArrayT
from jaxmt.envelopes.bound import Envelope
from jaxmt.methods.family import ranks
from jaxmt.resampling import kernel
from jaxmt.resampling.observed import Observed
from jaxmt.resampling.runner import Pivot, Runner

_ROUNDING = 1e-11


def log_template(features: int) -> np.ndarray:
    """j² / (j + 10). Unlike j, it spends little on the first ranks; unlike j − 5, it keeps some for a few effects."""
    j = ranks(features // 20 + 1)
    return np.asarray(np.log(j**2 / (j + 10)))


def _through(knots: ArrayT, heights: ArrayT, x: ArrayT) -> ArrayT:
    """The broken line, continued straight at both ends."""
    first, last = ((heights[at + 1] - heights[at]) / (knots[at + 1] - knots[at]) for at in (0, -2))
    xp, x = namespace(x), x.astype(float)
    beyond = first * xp.minimum(x - knots[0], 0) + last * xp.maximum(x - knots[-1], 0)
    return xp.interp(x, knots, heights) + beyond


class _Pivots:
    """Bounds on each arrangement's pivot among the first `kept` features, tightened only where that matters."""

    def __init__(self, observed: Observed, runner: Runner, tolerated: int, pivot: Pivot, count: int) -> None:
        self.scorer: Any = observed.scorer
        self.runner, self.tolerated, self.pivot, self.count = runner, tolerated, pivot, count
        self.kept, self.screens = observed.limits.size, runner.may_screen(self.scorer)
        self.bounds = self._bounds(None, self.screens)

    def _bounds(self, numbers: np.ndarray | None, screening: bool) -> np.ndarray:
        def both(top: np.ndarray) -> np.ndarray:
            top = top.astype(np.float64)
            high, low = map(self.pivot, widened(top, *self.scorer.float32_error()))
            return np.stack([low, np.where(top[:, 0] < np.inf, high, np.inf)], axis=1)

        pivot = both if screening else self.pivot
        found = self.runner.pivots(self.scorer, pivot, self.count, numbers=numbers, kept=self.kept, screening=screening)
        return found if screening else np.repeat(found[:, None], 2, axis=1)

    def heights(self) -> np.ndarray:
        """The least and the most that the envelope's height can be."""
        return np.partition(self.bounds, self.tolerated, axis=0)[self.tolerated]

    def settle(self) -> None:
        (low, high), (least, most) = self.bounds.T, self.heights()
        close = np.flatnonzero((low <= most) & (high >= least) & (low < high))
        self.bounds[close] = self._bounds(close, False)

    def keep(self, features: int) -> None:
        """Keep only some features. A pivot can then only rise, so only those that may still be lowest are redone."""
        self.kept, stale = features, np.ones(len(self.bounds), bool)
        self.bounds[:, 1] = np.inf
        while (numbers := np.flatnonzero(stale & (self.bounds[:, 0] <= self.heights()[1]))).size:
            lowest = np.argsort(self.bounds[numbers, 0], kind="stable")[: self.tolerated + 256]
            numbers = np.sort(numbers[lowest])
            self.bounds[numbers], stale[numbers] = self._bounds(numbers, self.screens), False


def calibrate(observed: Observed, runner: Any, tolerated: int) -> Envelope:
    """Calibrate the envelope.

    `tolerated` is the number of arrangements that may cross the envelope. It steps down, past sure discoveries.
    """
    features = observed.limits.size
    log_p = Partial(_through, *observed.tail.knots(observed.scorer, runner))
    template = log_template(features)
    # Rounding must not let a tie with the envelope pass for a crossing.
    own_log_p = np.maximum.accumulate(log_p(observed.limits[::-1].astype(np.float64))) + _ROUNDING
    pivot = Partial(kernel.envelope_pivots, log_p=log_p, log_template=template)
    pivots = _Pivots(observed, runner, tolerated, pivot, template.size)
    while True:
        counts, most = np.searchsorted(own_log_p, pivots.heights()[:, None] + template)
        if (counts != most).any():
            pivots.settle()
        elif 0 < features - counts[0] < pivots.kept:
            pivots.keep(features - counts[0])
        else:
            return Envelope(counts, features)
