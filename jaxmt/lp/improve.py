"""`improve`: Döhler's linear program, which raises a procedure's critical constants."""

from __future__ import annotations

import time
import warnings
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxmt._host import checks
from jaxmt._jax.types import Step
from jaxmt.core.rates import Rate, check_criterion
from jaxmt.core.staircase import Staircase, staircase
from jaxmt.core.validity import valid_constants
from jaxmt.lp import MAX_N, ConvergenceWarning, check_budget
from jaxmt.lp.certificate import verified_objective
from jaxmt.lp.problem import Problem, measure_slack
from jaxmt.lp.repair import raise_constants
from jaxmt.lp.solvers import Settings, Solution

_NO_WEIGHT = 1e-16  # a weight this far below the largest is lost in rounding


@dataclass(frozen=True)
class Improvement:
    """What `improve` found, with its certificate.

    Attributes:
        constants: ξ, checked in float64: max(Aξ) ≤ 1 + 1e-12, ξ ≥ c, and ξ nondecreasing.
        objective: F(ξ) = weights · Aξ.
        upper_bound: no feasible constants have a larger F.
        gap: (upper_bound − F(ξ) − 1e-11 · F(ξ)) / (upper_bound − F(c)), or 0.
        converged: whether the gap is within `tol`.
        duals: the optimum's sensitivity to the bound of each row.
        iterations: those of PDLP and the interior-point method; 0 if a closed form settled everything.
        solver: "highs", or "pdlp" for jaxmt's own path, of which PDLP is one stage.
        stage: the one that produced the constants: "presolve", "toeplitz", "pdlp", "interior point" or "highs".
    """

    constants: np.ndarray
    objective: float
    upper_bound: float
    gap: float
    converged: bool
    duals: np.ndarray
    iterations: int
    solver: str
    stage: str = "presolve"


def default_tolerance(n: int) -> float:
    return 1e-8 if n <= 20_000 else 1e-6


def _break_ties(problem: Problem, constants: np.ndarray, settings: Settings) -> tuple[np.ndarray, int]:
    """Keep the constants that the weights care about, and maximise the unweighted objective over the rest."""
    weighted = problem.a.rmatvec(np.where(problem.weights > _NO_WEIGHT, problem.weights, 0)) > 0
    floor = np.maximum.accumulate(np.where(weighted, constants, problem.slack.start))
    second = replace(problem, weights=np.ones(floor.size), slack=measure_slack(problem.a, floor))
    solution = Solution(second, settings)
    return solution.best.constants, solution.iterations


def improve(
    c: ArrayLike,
    rate: Rate,
    step: Step,
    *,
    weights: ArrayLike | None = None,
    solver: Literal["pdlp", "highs"] = "pdlp",
    tol: float | None = None,
    max_iterations: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Improvement:
    """Raise a procedure's constants by Döhler's linear program.

    It maximises F(ξ) = weights · Aξ subject to Aξ ≤ 1, ξ nondecreasing and ξ ≥ c. The result rejects all that `c`
    rejects, and controls the rate under any dependence. Zeros for `c` give the free LP.

    Args:
        c: feasible constants, as `rescale` makes them. If max(Ac) is 1 but for float32 rounding, on either side, they
            are first rescaled in float64.
        rate: the error rate: `FWER(k)`, `FDP(gamma, k)` or `FDR()`.
        step: "up" or "down".
        weights: a prior on 1, ..., n true null hypotheses; all ones by default. Weights for the hypotheses themselves
            go to `correct`.
        solver: "pdlp" for jaxmt's own solvers, which fall back on HiGHS, or "highs".
        tol: the gap to reach. By default 1e-8 up to n = 20,000, and 1e-6 beyond.
        max_iterations: their budget. The default depends on the problem's size alone.
        max_seconds: a time budget for all solvers together.
        progress: whether to show a bar; by default, for long runs on a terminal or in a notebook.

    Returns:
        An `Improvement`, with the `constants` and their certificate.

    Raises:
        ValueError: if `c` is traced, decreases or is not feasible, or n is above 2,000,000.

    Warns:
        ConvergenceWarning: if no solver reaches `tol`. The constants are still valid, and at least `c`.

    Examples:
        >>> import jaxmt
        >>> jaxmt.improve([0.25] * 4, jaxmt.FWER(), "down").constants.round(2)  # Bonferroni becomes Holm
        array([0.25, 0.33, 0.5 , 1.  ])

    References:
        Döhler, A sufficient criterion for control of generalised error rates in multiple testing.
    """
    check_criterion(rate, step)
    checks.one_of(solver, "solver", ("pdlp", "highs"))
    max_iterations, max_seconds = check_budget(max_iterations, max_seconds)
    if not checks.is_traced(c) and np.size(c) > MAX_N:
        raise ValueError(f"the LP takes n up to {MAX_N:,}, got {np.size(c):,}; jaxmt.rescale needs no LP")
    deadline = time.monotonic() + (max_seconds or np.inf)
    start = valid_constants(c, rate, step, tighten=True)  # presolve lives on rows that are exactly tight
    n = start.size
    tol = default_tolerance(n) if tol is None else checks.positive(tol, "tol")
    weights = np.ones(n) if weights is None else checks.weights(weights, n, "number of true hypotheses")
    if n == 0:
        return Improvement(start, 0.0, 0.0, 0.0, True, np.zeros(0), 0, solver)

    settings = Settings(solver, tol, max_iterations, deadline, progress)
    return improve_on(staircase(n, rate, step), start, rate, step, weights, settings)


def improve_on(
    a: Staircase, start: np.ndarray, rate: Rate, step: Step, weights: np.ndarray, settings: Settings
) -> Improvement:
    """Run `improve` on checked arguments, with a matrix whose rows may be scaled."""
    unit, tol, max_iterations = float(weights.max()), settings.tol, settings.max_iterations
    problem = Problem(a, rate, step, weights / unit, measure_slack(a, start))
    solution = Solution(problem, settings)
    best, iterations = solution.best, solution.iterations
    constants = best.constants
    if problem.weights.min() <= _NO_WEIGHT:
        left = None if max_iterations is None else max_iterations - iterations
        constants, more = _break_ties(problem, constants, replace(settings, max_iterations=left))
        iterations += more
    constants = raise_constants(a, constants)
    objective = verified_objective(problem, constants)
    best = replace(best, objective=objective, upper_bound=max(best.upper_bound, objective))
    if best.gap > tol:
        warnings.warn(
            f"the LP stopped after {iterations:,} iterations at a gap of {best.gap:.2g}, above tol = {tol:g}; "
            "the constants are valid, but a larger budget may improve them",
            ConvergenceWarning,
            stacklevel=3,
        )
    return Improvement(
        constants,
        objective * unit,
        best.upper_bound * unit,
        best.gap,
        best.gap <= tol,
        best.duals * unit,
        iterations,
        "highs" if solution.stage == "highs" else settings.solver,
        solution.stage,
    )
