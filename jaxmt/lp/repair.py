"""Turn a solver's nearly feasible point into feasible constants, none of which can rise alone."""

import numpy as np

from jaxmt._jax.arrays import running_min_from_right
from jaxmt.core.staircase import Staircase
from jaxmt.lp.extremes import max_over_rows_of_column
from jaxmt.lp.problem import Slack, measure_slack

_WORTH_RAISING = 1e-5
_RAISING_ROUNDS = 50


def repair(a: Staircase, slack: Slack, x: np.ndarray) -> np.ndarray:
    """Feasible constants between the start and start + x. Each column shrinks as its worst row demands."""
    x = np.clip(np.nan_to_num(x), 0, slack.cap)
    load = a.matvec(x)
    # A row with little slack would turn a rounding error into a large factor.
    excess = np.where(load > slack.by_row + 2e-15, load / np.maximum(slack.by_row, 1e-100), 1)
    constants = slack.start + x / np.maximum(max_over_rows_of_column(a, excess), 1)
    constants[: slack.width] = running_min_from_right(constants[: slack.width])
    return np.maximum.accumulate(constants)


def raise_constants(a: Staircase, constants: np.ndarray) -> np.ndarray:
    """Use up what slack is left. The first constants weigh little in the objective, yet decide most analyses."""
    for _ in range(_RAISING_ROUNDS):
        slack = measure_slack(a, constants)
        worth = slack.nonzero & (slack.cap > _WORTH_RAISING * constants)
        if not worth.any():
            break
        # Zero columns, and the neighbours in their way, rise with them.
        target = np.maximum.accumulate(np.where(worth, constants + slack.cap, constants))
        constants = repair(a, slack, target - constants)
    # A zero column costs nothing, so it takes the next constant.
    width = slack.width
    filled = running_min_from_right(np.where(slack.nonzero, constants, np.inf)[:width])
    return np.concatenate([filled, constants[width:]])
