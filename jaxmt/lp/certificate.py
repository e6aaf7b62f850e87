"""What a solver's answer proves, worked out in float64 on the whole LP and apart from the solver."""

from dataclasses import dataclass

import numpy as np

from jaxmt.core.validity import TOLERANCE
from jaxmt.lp.closed_form import complete
from jaxmt.lp.presolve import Reduction
from jaxmt.lp.problem import Problem
from jaxmt.lp.repair import repair
from jaxmt.lp.scaling import Candidate

_ROUNDING_ALLOWANCE = 1e-11


@dataclass(frozen=True)
class Certificate:
    constants: np.ndarray
    objective: float
    upper_bound: float
    duals: np.ndarray
    start_objective: float

    @property
    def shortfall(self) -> float:
        return max(self.upper_bound - self.objective, 0.0)

    @property
    def gap(self) -> float:
        """The shortfall beyond rounding, as a share of the largest possible gain."""
        beyond_rounding = self.shortfall - _ROUNDING_ALLOWANCE * self.objective
        return beyond_rounding / (self.upper_bound - self.start_objective) if beyond_rounding > 0 else 0.0


def verified_objective(problem: Problem, constants: np.ndarray) -> float:
    """F(ξ), after checking every constraint. No constants leave the LP without passing through here."""
    bounds = problem.a.matvec(constants)
    if not (
        bounds.max() <= 1 + TOLERANCE and np.all(constants >= problem.slack.start) and np.all(np.diff(constants) >= 0)
    ):
        raise RuntimeError("the repaired constants failed their certificate; this is a bug in jaxmt")
    return float(np.sum(problem.weights * bounds))


def _duals_of_caps(problem: Problem, reduced_cost: np.ndarray) -> np.ndarray:
    """Hand what the caps earn back to the rows that they came from."""
    slack, n = problem.slack, reduced_cost.size
    columns = np.arange(n)
    inherited = np.where(slack.capping_column != columns, np.maximum(reduced_cost, 0), reduced_cost)
    earned = np.bincount(slack.capping_column, inherited, n)
    entry = problem.a.entries(slack.capping_row, columns)
    duals = np.zeros(n)
    np.maximum.at(duals, slack.capping_row, np.divide(earned, entry, out=np.zeros(n), where=slack.nonzero))
    return duals


def certify(problem: Problem, reduction: Reduction, candidate: Candidate) -> Certificate:
    """Repair the primal point, and bound the optimum by weak duality, which holds for any duals ≥ 0."""
    a, slack, form = problem.a, problem.slack, reduction.form
    constants = repair(a, slack, complete(problem, form, slack.start + candidate.x) - slack.start)

    y, z = (np.maximum(np.nan_to_num(duals), 0) for duals in (candidate.row_duals, candidate.order_duals))
    reduced_cost = reduction.objective - a.rmatvec(y) - np.diff(z, prepend=0)
    gain = np.sum(slack.by_row * y) + np.sum(np.diff(slack.start) * z[:-1]) + np.sum(slack.cap * reduced_cost.clip(0))
    start = problem.weights * slack.bounds
    upper_bound = float(np.sum(start[~form.settled_rows]) + gain + np.sum(form.duals))
    objective = verified_objective(problem, constants)
    duals = y + form.duals + _duals_of_caps(problem, reduced_cost)
    return Certificate(constants, objective, max(upper_bound, objective), duals, float(np.sum(start)))
