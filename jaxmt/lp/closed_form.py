"""The end of a step-down LP needs no solver.

With Q(t) = Σ_{l ≤ t} (ξ_l − ξ_{l−1}) / m(l), row i reads i · Q(pivot) ≤ 1, so Q has a ceiling, and the objective
rises with every Q(t). A higher Q does harm only by pushing a later ξ below c. From the column on where that can
no longer happen, Q sits at its ceiling whatever the earlier constants are. For c = 0 that is every column.
"""

from dataclasses import dataclass

import numpy as np

from jaxmt._jax.arrays import cumsum, sum_before
from jaxmt.lp.problem import Problem

_ROUNDING = 1e-14


@dataclass(frozen=True)
class ClosedForm:
    cut: int  # the first column that it settles
    ceiling: np.ndarray  # Q's ceiling, up to the last nonzero column
    settled_rows: np.ndarray  # which rows turn at or after the cut
    implied_rows: np.ndarray  # which rows follow from another one
    duals: np.ndarray  # multipliers under which the binding rows bound all the settled ones


def _q(problem: Problem, constants: np.ndarray) -> np.ndarray:
    return sum_before(problem.a.chain * constants) + constants / problem.levels


def nothing_settled(problem: Problem) -> ClosedForm:
    n, width = problem.weights.size, problem.slack.width
    return ClosedForm(width, np.zeros(width), np.zeros(n, bool), np.zeros(n, bool), np.zeros(n))


def closed_form(problem: Problem) -> ClosedForm:
    a, slack, width = problem.a, problem.slack, problem.slack.width
    n = a.pivot.size
    if a.far.any():  # entries right of a pivot: the rows are not values of Q
        return nothing_settled(problem)
    binding = np.zeros(width, np.int64)
    np.maximum.at(binding, a.pivot, np.where(a.scale > 0, np.arange(n), 0))
    binding = np.maximum.accumulate(binding[::-1])[::-1]
    ceiling, m = 1 / a.scale[binding], problem.levels[:width]

    highest = np.minimum(ceiling, _q(problem, slack.start + slack.cap)[:width])
    lowest_constant = m * ceiling * (1 + _ROUNDING) - sum_before(np.diff(m, append=m[-1]) * highest)
    unsafe = np.flatnonzero((lowest_constant < slack.start[:width]) | (highest < ceiling * (1 - _ROUNDING)))
    cut = int(a.pivot[binding[unsafe[-1]]]) + 1 if unsafe.size else 0

    settled, bound_by = a.pivot >= cut, binding[a.pivot]
    duals = np.bincount(bound_by, settled * problem.weights * a.scale * ceiling[a.pivot], n)
    return ClosedForm(cut, ceiling, settled, bound_by != np.arange(n), duals)


def complete(problem: Problem, form: ClosedForm, constants: np.ndarray) -> np.ndarray:
    """`constants` with Q at its ceiling from the cut on."""
    cut, width = form.cut, form.ceiling.size
    if cut == width:
        return constants
    last, last_q = (constants[cut - 1], _q(problem, constants)[cut - 1]) if cut else (0.0, 0.0)
    increments = problem.levels[cut:width] * np.diff(form.ceiling[cut:], prepend=last_q)
    return np.concatenate([constants[:cut], last + cumsum(increments), constants[width:]])
