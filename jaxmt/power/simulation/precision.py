"""Running a study until its standard errors are small enough, and keeping those errors honest."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxmt._host import checks
from jaxmt._host.runtime import warn
from jaxmt.power.simulation.rare_events import UNSEEN
from jaxmt.power.simulation.run import Run, estimates_of

MAX_REPS = 4_000_000_000  # replicates are numbered in 32 bits
STRATA = 64
FEWEST_REPS = 32 * STRATA  # fewer units say too little about their own spread
_FEW_UNITS = 6  # a variance from u units is raised by this over u


def check_reps(reps: object) -> int:
    count = checks.whole_number(reps, "reps", 1)
    if count > MAX_REPS:
        raise ValueError(f"reps must be at most {MAX_REPS:,}, got {count:,}")
    return count


def student_inflation(reps: int, strata: int) -> float:
    """Student's correction at two standard errors, and as much again for stopping when the spread looks small."""
    return 1 + _FEW_UNITS * strata / reps


def sequential_standard_errors(variance: np.ndarray, reps: int, strata: int) -> np.ndarray:
    """Standard errors that allow for the few units behind them, and for events too rare to have been seen."""
    return np.sqrt(student_inflation(reps, strata) * variance + (UNSEEN / reps) ** 2)


def _worst_variance(run: Run) -> float:
    """The largest variance of the powers, or where there is none, of the error rates."""
    estimates = estimates_of([run])[1]
    return float(estimates["error" if np.isnan(estimates["power"].mean).all() else "power"].variance.max())


def _needed(reps: int, strata: int, variance: float, se: float) -> float:
    """The replicates at which `sequential_standard_errors` would come to `se`."""
    spread = variance * reps
    second_order = _FEW_UNITS * strata * spread + UNSEEN**2
    return (spread + math.sqrt(spread**2 + 4 * se**2 * second_order)) / (2 * se) / se


def run_to(runs: Sequence[Run], se: float, cap: int | None, first_stage: int, extend: Callable[[int], object]) -> None:
    """Draw in stages, each sized by the spread so far, until every target is within `se` or `cap` is reached."""
    strata = runs[0].strata
    limit = (cap or MAX_REPS) // strata * strata
    reps = min(math.ceil(max(FEWEST_REPS, first_stage) / strata) * strata, limit)
    while True:
        extend(reps)
        variance = float(np.max(list(map(_worst_variance, runs))))
        reached = float(sequential_standard_errors(np.array(variance), reps, strata))
        if reached <= se:
            return
        needed = _needed(reps, strata, variance, se)
        if cap is None and needed > limit:
            raise ValueError(
                f"se = {se:g} would need about {needed:.2g} replicates, above the limit of {MAX_REPS:,}; "
                "ask for a larger se, or cap the run with reps"
            )
        if reps == limit:
            warn(
                f"the cap of reps = {cap:,} stopped the run at a standard error of {reached:.2g}, above se = {se:g}"
                + (f", which needs about {needed:,.0f} replicates" if needed < np.inf else "")
            )
            return
        # A first guess at the spread is rough, so a long way is not gone in one stage.
        wanted = 1.05 * needed if needed < 4 * reps else min(needed / 2, 64 * reps)
        reps = min(math.ceil(max(wanted, 1.05 * reps) / (4 * strata)) * 4 * strata, limit)
