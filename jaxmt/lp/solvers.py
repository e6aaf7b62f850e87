"""Which solver gets the LP, and for how long. Each answer is certified before it counts."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxmt._host.runtime import progress_bar
from jaxmt._jax.context import own_jax_context
from jaxmt._jax.fork import jax_is_usable
from jaxmt.lp import toeplitz
from jaxmt.lp.certificate import Certificate, certify
from jaxmt.lp.presolve import presolve
from jaxmt.lp.problem import Problem
from jaxmt.lp.program import PrimalDual
from jaxmt.lp.scaling import Candidate, Scaled, at_caps, scale, unscale

_WORK_PER_CALL = 2**20  # variables × iterations between two chances for Ctrl-C and the clock
_DEFAULT_WORK = 2**24  # the same, for PDLP's default budget
_FEW_ROWS = 512


@dataclass(frozen=True)
class Settings:
    solver: str
    tol: float
    max_iterations: int | None
    deadline: float
    progress: bool | None


class _Report(NamedTuple):
    iterations: int  # since the last one
    point: PrimalDual | None  # if it is worth a certificate


def _pdlp(scaled: Scaled, settings: Settings, budget: int | None) -> Iterator[_Report]:
    if not jax_is_usable():  # the other stages run on the host
        return
    import jax  # not before it is needed: the default method's LP takes no iteration

    from jaxmt.lp import pdlp

    size = scaled.program.cap.size
    budget = int(np.clip(_DEFAULT_WORK // size, 5_000, 200_000)) if budget is None else budget
    per_call = int(np.clip(_WORK_PER_CALL // size, 4, 4_000))
    per_call = per_call - per_call % pdlp.STEPS_PER_CHECK or per_call  # whole blocks, if there is time for one
    target, next_check, done, spent = settings.tol / 100, 2_000, 0, False
    with own_jax_context(x64=True):
        program = jax.device_put(scaled.program)
        state = pdlp.init(program)
        while not spent:
            state = pdlp.solve(program, state, target, min(done + per_call, budget))
            before, done, error = done, int(state.iterations), float(state.error)
            spent = done >= budget or time.monotonic() >= settings.deadline or not error > 0
            due = spent or error <= target or done >= next_check
            yield _Report(done - before, state.solution if due else None)
            if due:
                target, next_check = min(target, error / 10), max(next_check, done * 3 // 2)


def _interior_point(scaled: Scaled, settings: Settings, budget: int | None) -> Iterator[_Report]:
    from jaxmt.lp import interior

    if scaled.program.cap.size > interior.MAX_SIZE:
        return
    for done, (point, gap) in enumerate(interior.iterates(scaled), 1):
        spent = done == budget or time.monotonic() >= settings.deadline
        yield _Report(1, point if spent or gap <= max(10 * settings.tol, 1e-7) else None)
        if spent:
            return


def _highs(scaled: Scaled, settings: Settings, budget: int | None) -> Iterator[_Report]:
    from jaxmt.lp import highs  # importing SciPy's optimisers takes longer than most solves

    entries = highs.count_entries(scaled)
    if entries <= highs.MAX_ENTRIES:
        yield _Report(0, highs.solve(scaled, max(settings.deadline - time.monotonic(), 1e-9)))
    elif settings.solver == "highs":
        raise ValueError(
            f"this LP has {entries:,} nonzero entries after presolve, above the limit of {highs.MAX_ENTRIES:,} "
            'for HiGHS; use solver="pdlp"'
        )


_STAGES: dict[str, Callable[..., Any]] = {"pdlp": _pdlp, "interior point": _interior_point, "highs": _highs}


class Solution:
    """The best constants and the best bound so far, and the `stage` that found those constants."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings, self.iterations, self.stage = problem, settings, 0, "presolve"
        # Asked for by name, HiGHS is a second opinion, so it does not lean on the closed forms.
        self.reduction = presolve(problem, use_closed_form=settings.solver == "pdlp")
        self._best: Certificate | None = None
        if self.reduction.rows.size:
            self._search()

    @property
    def best(self) -> Certificate:
        self._best = self._best or certify(self.problem, self.reduction, at_caps(self.problem))
        return self._best

    def _settles(self, stage: str, candidate: Candidate) -> bool:
        latest = certify(self.problem, self.reduction, candidate)
        known = self._best or latest
        primal, dual = max(latest, known, key=lambda c: c.objective), min(latest, known, key=lambda c: c.upper_bound)
        self._best = replace(primal, upper_bound=max(dual.upper_bound, primal.objective), duals=dual.duals)
        self.stage = stage if primal is latest else self.stage
        return self._best.gap <= self.settings.tol

    def _stages(self) -> tuple[str, ...]:
        if self.settings.solver == "highs":
            return ("highs",)
        # PDLP is quick on the few rows that a tight start leaves, and stalls on many.
        if self.reduction.rows.size <= _FEW_ROWS and not self.problem.slack.by_row.all():
            return "pdlp", "interior point", "highs"
        return "interior point", "pdlp", "highs"

    def _search(self) -> None:
        problem, reduction, settings = self.problem, self.reduction, self.settings
        if settings.solver == "pdlp" and (guess := toeplitz.guess(problem)) and self._settles("toeplitz", guess):
            return
        scaled = scale(problem, reduction)
        with progress_bar(None, "LP", "it", settings.progress) as advance:
            for stage in self._stages():
                budget = None if settings.max_iterations is None else settings.max_iterations - self.iterations
                if time.monotonic() >= settings.deadline or (budget == 0 and stage != "highs"):
                    continue
                with closing(_STAGES[stage](scaled, settings, budget)) as reports:
                    for iterations, point in reports:
                        self.iterations += iterations
                        if point is not None and self._settles(stage, unscale(problem, reduction, scaled, point)):
                            return
                        advance(iterations)  # no total: most solves need a small part of the budget
