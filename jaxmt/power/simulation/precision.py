"""Running a study until its standard errors are small enough, and keeping those errors honest."""

import math
import warnings
from collections.abc import Callable

import numpy as np

from jaxmt._host import checks
from jaxmt.power.simulation.accumulator import MEASURES, UNSEEN
from jaxmt.power.simulation.engine import Study

MAX_REPS = 4_000_000_000  # replicates are numbered in 32 bits
STRATA = 64
FEWEST_REPS = 32 * STRATA  # fewer units say too little about their own spread
_FEW_UNITS = 6  # a variance from u units is raised by this over u
_POWER, _ERROR = MEASURES.index("power"), MEASURES.index("error")


def check_reps(reps: object) -> int:
    count = checks.whole_number(reps, "reps", 1)
    if count > MAX_REPS:
        raise ValueError(f"reps must be at most {MAX_REPS:,}, got {count:,}")
    return count


def cautious_errors(study: Study, variance: np.ndarray) -> np.ndarray:
    """Standard errors that allow for the few units behind them, and for events too rare to have been seen."""
    return np.sqrt(inflation(study) * variance + (UNSEEN / study.reps) ** 2)


def inflation(study: Study) -> float:
    """Student's correction at two standard errors, and as much again for stopping when the spread looks small."""
    return 1 + _FEW_UNITS * study.job.strata / study.reps


def _worst_variance(study: Study) -> float:
    variance = study.estimates().variance
    all_null = np.array([point.nulls == point.n for point in study.points])
    return float(np.where(all_null[:, None], variance[:, _ERROR], variance[:, _POWER]).max())


def _needed(study: Study, variance: float, se: float) -> float:
    """The replicates at which `cautious_errors` would come to `se`."""
    spread = variance * study.reps
    second_order = _FEW_UNITS * study.job.strata * spread + UNSEEN**2
    return (spread + math.sqrt(spread**2 + 4 * se**2 * second_order)) / (2 * se) / se


def run_to(study: Study, se: float, cap: int | None, advance: Callable[..., object]) -> None:
    """Draw in stages, each sized by the spread so far, until every target is within `se` or `cap` is reached."""
    strata = study.job.strata
    limit = (cap or MAX_REPS) // strata * strata
    reps = min(FEWEST_REPS, limit)
    while True:
        study.extend(reps, advance)
        variance = _worst_variance(study)
        reached = float(cautious_errors(study, np.array(variance)))
        if reached <= se:
            return
        needed = _needed(study, variance, se)
        if cap is None and needed > limit:
            raise ValueError(
                f"se = {se:g} would need about {needed:.2g} replicates, above the limit of {MAX_REPS:,}; "
                "ask for a larger se, or cap the run with reps"
            )
        if reps == limit:
            warnings.warn(
                f"the cap of reps = {cap:,} stopped the run at a standard error of {reached:.2g}, above se = {se:g}"
                + (f", which needs about {needed:,.0f} replicates" if needed < np.inf else ""),
                stacklevel=4,
            )
            return
        # A first guess at the spread is rough, so a long way is not gone in one stage.
        wanted = 1.05 * needed if needed < 4 * reps else min(needed / 2, 64 * reps)
        reps = min(math.ceil(max(wanted, 1.05 * reps) / (4 * strata)) * 4 * strata, limit)
