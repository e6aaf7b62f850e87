"""The presolved LP as the solvers see it: diagonally scaled, and padded so that few shapes are compiled."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmt._jax.arrays import namespace, padded_size
from jaxmt._jax.types import ArrayT
from jaxmt.core.staircase import Staircase
from jaxmt.lp.extremes import column_maxima, row_maxima
from jaxmt.lp.presolve import Reduction, restrict
from jaxmt.lp.problem import Problem
from jaxmt.lp.program import Dense, Operator, PrimalDual, Program

_RUIZ_PASSES = 10
_LARGEST_DENSE = 256  # up to this size, the explicit rows multiply faster than the structure


class Constraints(NamedTuple):
    """The rows of A stacked on the order rows x_j − x_(j+1), with both sides scaled."""

    rows: Operator
    row_scale: np.ndarray
    order_scale: np.ndarray
    column_scale: np.ndarray

    def matvec(self, x: ArrayT) -> ArrayT:
        xp, x = namespace(x), self.column_scale * x
        drop = x - xp.pad(x[1:], (0, 1))
        return xp.concatenate([self.row_scale * self.rows.matvec(x), self.order_scale * drop])

    def rmatvec(self, y: ArrayT) -> ArrayT:
        xp, split = namespace(y), self.row_scale.size
        flow = self.order_scale * y[split:]
        return self.column_scale * (self.rows.rmatvec(self.row_scale * y[:split]) + flow - xp.pad(flow[:-1], (1, 0)))


class Candidate(NamedTuple):
    """A solver's answer in the variables of the whole LP. Nothing about it is trusted yet."""

    x: np.ndarray
    row_duals: np.ndarray
    order_duals: np.ndarray


@dataclass(frozen=True)
class Scaled:
    program: Program
    constraints: Constraints
    a: Staircase  # unscaled
    objective_scale: float


def _padded_size(size: int) -> int:
    return padded_size(size, least=256, coarse=size <= 2**14)


def _divide_by_root(scale: np.ndarray, size: np.ndarray) -> np.ndarray:
    norm = scale * size
    return scale / np.sqrt(np.where(norm > 0, norm, np.inf))


def _equilibrate(a: Staircase, ordered: np.ndarray, cap: np.ndarray) -> tuple[np.ndarray, ...]:
    """Ruiz passes on the maxima, then one Pock-Chambolle pass on the sums, which leaves a norm of at most 1."""
    # Where Ruiz ends depends on where it starts. Each variable starts in units of its cap, which can differ by
    # many orders of magnitude when a row is nearly tight.
    column = cap / cap.max()
    row = _divide_by_root(np.ones(a.pivot.size), row_maxima(a, column)) ** 2
    order = _divide_by_root(ordered.astype(np.float64), np.maximum(column, np.append(column[1:], 0))) ** 2
    for index in range(_RUIZ_PASSES + 1):
        if index < _RUIZ_PASSES:
            combine, across, down = np.maximum, row_maxima(a, column), column_maxima(a, row)[0]
        else:
            combine, across, down = np.add, a.matvec(column), a.rmatvec(row)  # type: ignore[assignment]
        row, order, column = (
            _divide_by_root(row, across),
            _divide_by_root(order, combine(column, np.append(column[1:], 0))),
            _divide_by_root(column, combine(down, combine(order, np.append(0, order[:-1])))),
        )
    return row, order, column


def scale(problem: Problem, reduction: Reduction) -> Scaled:
    window, slack = reduction.window, problem.slack
    width = window.stop - window.start
    size = _padded_size(max(reduction.rows.size, width + 1))

    def pad(values: np.ndarray) -> np.ndarray:
        return np.pad(values, (0, size - values.size))

    a = restrict(problem.a, reduction.rows, window, (size, size))
    a = a.with_tail(_padded_size(int(a.distance.max()) + size))
    ordered = np.zeros(size, bool)
    ordered[reduction.ordered - window.start] = True
    cap = pad(slack.cap[window])
    row, order, column = _equilibrate(a, ordered, cap)

    # Bring the caps and the objective near 1, for the sake of absolute tolerances such as HiGHS's.
    unit = np.divide(cap, column, out=np.zeros(size), where=column > 0).max()
    row, order, column = row / unit, order / unit, column * unit
    objective = pad(reduction.objective[window]) * column
    objective_scale = float(objective.max()) or 1.0

    index = np.arange(size)
    rows = Dense(a.entries(index[:, None], index[None, :])) if size <= _LARGEST_DENSE else a
    constraints = Constraints(rows, row, order, column)
    limit = np.concatenate([row * pad(slack.by_row[reduction.rows]), order * pad(np.diff(slack.start[window]))])
    scaled_cap = np.divide(cap, column, out=np.zeros(size), where=column > 0)
    return Scaled(Program(constraints, objective / objective_scale, limit, scaled_cap), constraints, a, objective_scale)


def at_caps(problem: Problem) -> Candidate:
    """The answer where presolve leaves no row."""
    n = problem.weights.size
    return Candidate(problem.slack.cap.copy(), np.zeros(n), np.zeros(n))


def unscale(problem: Problem, reduction: Reduction, scaled: Scaled, point: PrimalDual) -> Candidate:
    candidate, constraints, window = at_caps(problem), scaled.constraints, reduction.window
    width = window.stop - window.start
    rows, orders = np.split(np.asarray(point.y) * scaled.objective_scale, 2)
    candidate.x[window] = (np.asarray(point.x) * constraints.column_scale)[:width]
    candidate.row_duals[reduction.rows] = (rows * constraints.row_scale)[: reduction.rows.size]
    candidate.order_duals[window] = (orders * constraints.order_scale)[:width]
    return candidate
