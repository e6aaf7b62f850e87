"""`improve`: presolve, PDLP, repair and certificate, with HiGHS as the fallback."""

import time
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxmt import _checks
from jaxmt._runtime import own_jax_context, progress_bar
from jaxmt.core.rates import Rate, Step, check_criterion
from jaxmt.core.staircase import staircase
from jaxmt.core.validity import valid_constants
from jaxmt.lp import MAX_N, ConvergenceWarning, check_budget
from jaxmt.lp.certificate import Certificate, certify, verified_objective
from jaxmt.lp.presolve import Reduction, presolve
from jaxmt.lp.problem import Problem, measure_room
from jaxmt.lp.repair import raise_constants
from jaxmt.lp.scaling import Scaled, at_caps, scale, unscale

_WORK_PER_CALL = 2**20  # variables × iterations between two chances for Ctrl-C and the clock
_NO_WEIGHT = 1e-16  # a weight this far below the largest is lost in rounding
_DEFAULT_WORK = 2**24  # the same, for the default budget


@dataclass(frozen=True)
class Improvement:
    """Improved constants ξ, checked in float64: max(Aξ) ≤ 1 + 1e-12, ξ ≥ c, ξ nondecreasing."""

    constants: np.ndarray
    objective: float  # F(ξ) = weights · Aξ
    upper_bound: float  # no feasible constants have a larger F
    gap: float  # (upper_bound − F(ξ) − 1e-11 · F(ξ)) / (upper_bound − F(c)), or 0
    converged: bool  # whether the gap is within `tol`
    duals: np.ndarray  # the optimum's sensitivity to the bound of each row
    iterations: int  # of PDLP; 0 if presolve settled everything
    solver: str  # who produced the constants: "pdlp" or "highs"


@dataclass(frozen=True)
class _Settings:
    solver: str
    tol: float
    max_iterations: int | None
    deadline: float
    progress: bool | None


def _best_of(a: Certificate, b: Certificate) -> Certificate:
    primal, dual = max(a, b, key=lambda c: c.objective), min(a, b, key=lambda c: c.upper_bound)
    return replace(primal, upper_bound=max(dual.upper_bound, primal.objective), duals=dual.duals)


def _run_pdlp(problem: Problem, reduction: Reduction, scaled: Scaled, settings: _Settings) -> tuple[Certificate, int]:
    import jax  # not before it is needed: the default method's LP takes no iteration

    from jaxmt.lp import pdlp

    size = scaled.program.cap.size
    budget = settings.max_iterations
    if budget is None:
        budget = int(np.clip(_DEFAULT_WORK // size, 5_000, 200_000))
    per_call = int(np.clip(_WORK_PER_CALL // size, 4, 4_000))
    per_call = per_call - per_call % pdlp.STEPS_PER_CHECK or per_call  # whole blocks, if there is time for one
    target, next_check, done, best = settings.tol / 100, 2_000, 0, None
    with own_jax_context(x64=True), progress_bar(None, "LP", "it", settings.progress) as advance:
        program = jax.device_put(scaled.program)
        state = pdlp.init(program)
        while True:
            if time.monotonic() < settings.deadline:
                state = pdlp.solve(program, state, target, min(done + per_call, budget))
            before, done, error = done, int(state.iterations), float(state.error)
            spent = done >= budget or time.monotonic() >= settings.deadline or not error > 0
            if spent or error <= target or done >= next_check:
                latest = certify(problem, reduction, unscale(problem, reduction, scaled, state.solution))
                best = latest if best is None else _best_of(best, latest)
                if spent or best.gap <= settings.tol:
                    return best, done
                target, next_check = min(target, error / 10), max(next_check, done * 3 // 2)
            advance(done - before)  # no total: most solves need a small part of the budget


def _solve(problem: Problem, settings: _Settings) -> tuple[Certificate, int, str]:
    # Asked for by name, HiGHS is a second opinion, so it does not lean on the closed form.
    reduction = presolve(problem, use_closed_form=settings.solver == "pdlp")
    if reduction.rows.size == 0:
        return certify(problem, reduction, at_caps(problem)), 0, settings.solver
    scaled = scale(problem, reduction)
    best, iterations = None, 0
    if settings.solver == "pdlp":
        best, iterations = _run_pdlp(problem, reduction, scaled, settings)
        if best.gap <= settings.tol:
            return best, iterations, "pdlp"

    from jaxmt.lp import highs  # importing SciPy's optimisers takes longer than most solves

    entries, seconds = highs.count_entries(scaled), settings.deadline - time.monotonic()
    if best is None and entries > highs.MAX_ENTRIES:
        raise ValueError(
            f"this LP has {entries:,} nonzero entries after presolve, above the limit of {highs.MAX_ENTRIES:,} "
            'for HiGHS; use solver="pdlp"'
        )
    point = highs.solve(scaled, seconds) if entries <= highs.MAX_ENTRIES and seconds > 0 else None
    if point is None:
        return best or certify(problem, reduction, at_caps(problem)), iterations, settings.solver
    second = certify(problem, reduction, unscale(problem, reduction, scaled, point))
    best = second if best is None else _best_of(second, best)
    return best, iterations, "highs" if best.constants is second.constants else "pdlp"


def _break_ties(problem: Problem, constants: np.ndarray, settings: _Settings) -> tuple[np.ndarray, int]:
    """Keep the constants that the weights care about, and maximise the unweighted objective over the rest."""
    weighted = problem.a.rmatvec(np.where(problem.weights > _NO_WEIGHT, problem.weights, 0)) > 0
    floor = np.maximum.accumulate(np.where(weighted, constants, problem.room.start))
    second = replace(problem, weights=np.ones(floor.size), room=measure_room(problem.a, floor))
    best, iterations, _ = _solve(second, settings)
    return best.constants, iterations


def improve(
    c: Any,
    rate: Rate,
    step: Step,
    *,
    weights: Any = None,
    solver: str = "pdlp",
    tol: float | None = None,
    max_iterations: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Improvement:
    """Maximise F(ξ) = weights · Aξ subject to Aξ ≤ 1, ξ nondecreasing and ξ ≥ c.

    The result rejects all that `c` rejects, under the same guarantee. Zeros for `c` give the free LP.

    Args:
        c: feasible constants, as `rescale` makes them. If max(Ac) is 1 but for float32 rounding, on
            either side, they are first rescaled in float64.
        weights: a prior on 1, ..., n true hypotheses; all ones by default.
        solver: "pdlp", which falls back on HiGHS, or "highs".
        tol: the gap to reach. By default 1e-8 up to n = 20,000, and 1e-6 beyond.
        max_iterations: PDLP's budget. The default depends on the problem's size alone.
        max_seconds: a time budget for both solvers together.
        progress: whether to show a bar; by default, for long solves on a terminal or in a notebook.

    If no solver reaches `tol`, the constants are still valid and at least `c`, and a warning gives the gap.
    """
    check_criterion(rate, step)
    _checks.one_of(solver, "solver", ("pdlp", "highs"))
    max_iterations, max_seconds = check_budget(max_iterations, max_seconds)
    if not _checks.is_traced(c) and np.size(c) > MAX_N:
        raise ValueError(f"the LP takes n up to {MAX_N:,}, got {np.size(c):,}; jaxmt.rescale needs no LP")
    deadline = time.monotonic() + (max_seconds or np.inf)
    start = valid_constants(c, rate, step, tighten=True)  # presolve lives on rows that are exactly tight
    n = start.size
    tol = (1e-8 if n <= 20_000 else 1e-6) if tol is None else _checks.positive(tol, "tol")
    weights = np.ones(n) if weights is None else _checks.weights(weights, n, "number of true hypotheses")
    if n == 0:
        return Improvement(start, 0.0, 0.0, 0.0, True, np.zeros(0), 0, solver)

    a, unit = staircase(n, rate, step), float(weights.max())
    problem = Problem(a, rate, step, weights / unit, measure_room(a, start))
    settings = _Settings(solver, tol, max_iterations, deadline, progress)
    best, iterations, solver = _solve(problem, settings)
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
            stacklevel=2,
        )
    return Improvement(
        constants,
        objective * unit,
        best.upper_bound * unit,
        best.gap,
        best.gap <= tol,
        best.duals * unit,
        iterations,
        solver,
    )
