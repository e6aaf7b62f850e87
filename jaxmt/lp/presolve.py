"""Cut the LP down to the rows and the window of columns where there is still a choice to make."""

from dataclasses import dataclass

import numpy as np

from jaxmt.core.staircase import Staircase
from jaxmt.lp.closed_form import ClosedForm, closed_form, nothing_settled
from jaxmt.lp.extremes import max_over_rows_of_column
from jaxmt.lp.problem import Problem


@dataclass(frozen=True)
class Reduction:
    """What presolve leaves of the LP. Columns outside the window go to their caps, or follow the closed form."""

    form: ClosedForm
    objective: np.ndarray  # of all columns, from the rows that the closed form leaves open
    rows: np.ndarray
    window: slice
    ordered: np.ndarray  # the columns j whose order row x_j − x_(j+1) ≤ c_(j+1) − c_j can bind


def presolve(problem: Problem, *, use_closed_form: bool = True) -> Reduction:
    a, slack = problem.a, problem.slack
    form = closed_form(problem) if use_closed_form else nothing_settled(problem)
    objective = a.rmatvec(np.where(form.settled_rows, 0, problem.weights))
    live = (a.matvec(slack.cap) > slack.by_row * (1 + 1e-13) + 1e-16) & ~form.settled_rows & ~form.implied_rows
    rows = np.flatnonzero(live)
    contested = np.flatnonzero((max_over_rows_of_column(a, live.astype(np.float64)) > 0) & (slack.cap > 0))
    if contested.size == 0:
        return Reduction(form, objective, rows[:0], slice(0, 0), rows[:0])
    can_bind = slack.cap[:-1] > np.diff(slack.start)
    breaks = np.flatnonzero(~can_bind[: min(contested[0], a.pivot[rows].min())])
    first, stop = int(breaks[-1]) + 1 if breaks.size else 0, int(contested[-1]) + 1
    return Reduction(form, objective, rows, slice(first, stop), first + np.flatnonzero(can_bind[first : stop - 1]))


def restrict(a: Staircase, rows: np.ndarray, window: slice, shape: tuple[int, int]) -> Staircase:
    """The rows and columns of `a`, padded to `shape`. No row may turn left of the window.

    Rows that turn right of it turn in the first column of padding, so there must be one.
    """

    def pad(values: np.ndarray, size: int) -> np.ndarray:
        return np.pad(values, (0, size - values.size))

    inside = a.pivot[rows] < window.stop
    return Staircase(
        pivot=pad(np.minimum(a.pivot[rows], window.stop) - window.start, shape[0]),
        scale=pad(a.scale[rows], shape[0]),
        diagonal=pad(a.diagonal[rows] * inside, shape[0]),
        far=pad(a.far[rows] * inside, shape[0]),
        distance=pad(a.distance[rows] * inside, shape[0]),
        chain=pad(a.chain[window], shape[1]),
        suffix=pad(a.suffix[window], shape[1]),
    )
