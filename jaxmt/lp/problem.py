"""The LP in x = ξ − c, with the caps that its rows put on each variable."""

from dataclasses import dataclass

import numpy as np

from jaxmt._jax.arrays import running_min_from_right
from jaxmt._jax.types import Step
from jaxmt.core.rates import Rate
from jaxmt.core.staircase import Staircase, levels
from jaxmt.lp.extremes import column_maxima, max_over_rows_of_column

TIGHT = 1e-14  # less slack than this is rounding


@dataclass(frozen=True)
class Slack:
    """How far constants can rise. Every feasible ξ ≥ start has ξ ≤ start + cap, but for trailing zero columns."""

    start: np.ndarray
    bounds: np.ndarray  # A @ start
    by_row: np.ndarray  # 1 − bounds
    cap: np.ndarray
    capping_column: np.ndarray  # the column, here or to the right, whose own cap this one inherits
    capping_row: np.ndarray  # the row behind each column's own cap
    nonzero: np.ndarray  # which columns of A have an entry

    @property
    def width(self) -> int:
        """The number of columns up to the last nonzero one. Later ones have no cap, and stay out of the LP."""
        return int(np.flatnonzero(self.nonzero)[-1]) + 1


@dataclass(frozen=True)
class Problem:
    """Maximise weights · Aξ subject to Aξ ≤ 1, ξ nondecreasing and ξ ≥ slack.start."""

    a: Staircase
    rate: Rate
    step: Step
    weights: np.ndarray
    slack: Slack

    @property
    def levels(self) -> np.ndarray:
        return levels(self.weights.size, self.rate)


def measure_slack(a: Staircase, start: np.ndarray) -> Slack:
    bounds = a.matvec(start)
    slack = np.where(1 - bounds < TIGHT, 0, 1 - bounds)
    nonzero = max_over_rows_of_column(a, np.ones(slack.size)) > 0
    _, row = column_maxima(a, 1 / np.maximum(slack, 1e-100))
    columns = np.arange(start.size)
    own = np.divide(slack[row], a.entries(row, columns), out=np.full(start.size, np.inf), where=nonzero)
    # It is start + x that may not decrease, so that is what carries caps to the left.
    top = running_min_from_right(start + own)
    source = running_min_from_right(np.where(start + own == top, columns, start.size))
    cap = np.where(np.isfinite(top), top - start, 0)
    return Slack(start, bounds, slack, cap, source, row, nonzero)
