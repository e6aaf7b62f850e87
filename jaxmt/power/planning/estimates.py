"""The power of one method under one model, as precisely as a plan needs it."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxmt.methods.choice import MethodLike, choose_method
from jaxmt.power.exact.average_power import TOLERANCE, OutOfBudget, concrete_power
from jaxmt.power.models import Shifted, one_factor
from jaxmt.power.simulation.compared import ComparedMethod, Job, compared_method
from jaxmt.power.simulation.engine import Study
from jaxmt.power.simulation.front_door import cheaper_sampler, simulate
from jaxmt.power.simulation.precision import FEWEST_REPS, STRATA, inflation
from jaxmt.power.simulation.rare_events import FEW_EVENTS, least_errors

_LARGEST_EXACT = 100  # beyond this n, a simulation is over before the exact power has compiled for each design
_ROUNDING = 1e-12


class Goal(NamedTuple):
    method: MethodLike
    alpha: float
    gamma: float | None
    k: int | None
    power: float
    at_least: int | None  # true rejections, whose chance is then the power
    reps: int  # the most for one design
    seed: np.ndarray

    @property
    def has_guarantee(self) -> bool:
        return choose_method(self.method, self.gamma, self.k).has_guarantee

    def compared(self, n: int) -> ComparedMethod:
        return compared_method(choose_method(self.method, self.gamma, self.k), n, self.alpha)


def single_step_power(threshold: float, model: Shifted) -> float:
    return float(model.expected_within(np.array([threshold]))[0] / (model.n - model.nulls))


def _without_simulation(goal: Goal, method: ComparedMethod, model: Any) -> tuple[float, float] | None:
    thresholds = method.thresholds
    if thresholds is None or not model.built_in or (goal.at_least and model.n - model.nulls > 1):
        return None
    if thresholds[0] == thresholds[-1]:
        return single_step_power(thresholds[0], model), _ROUNDING
    if model.n > _LARGEST_EXACT or one_factor.why_not_one_factor(model) or model.rho > 0.99:
        return None
    try:
        power = concrete_power(thresholds, "up" if method.step_up else "down", model, one_shape=True)
    except OutOfBudget:
        return None
    return power, TOLERANCE / 10


class PowerEstimate:
    """In closed form, exact, or from a simulation that `refine` takes further."""

    def __init__(self, goal: Goal, model: Shifted) -> None:
        self.goal, self.model, self.method = goal, model, goal.compared(model.n)
        self.study: Study | None = None
        if known := _without_simulation(goal, self.method, model):
            self.power, self.se = known
            return
        job = Job([self.method], goal.seed, STRATA if goal.reps >= FEWEST_REPS else 1, None)
        self.study = Study(job, [model], cheaper_sampler([self.method], [model]), None, None, at_least=goal.at_least)
        self._extend(FEWEST_REPS)

    def _extend(self, reps: float) -> None:
        assert self.study is not None
        study, strata = self.study, self.study.job.strata
        study.extend(min(math.ceil(reps / strata), self.goal.reps // strata) * strata)
        estimates = study.accumulators[0].estimates()
        least = least_errors([self.method], self.model, study.accumulators[0], estimates, study.reps)[0, 0]
        if self.goal.at_least:  # the margins bound the average power alone
            least = FEW_EVENTS / study.reps
        self.power = float(estimates.mean[0, 0])
        self.se = float(max(np.sqrt(inflation(study) * np.nan_to_num(estimates.variance[0, 0], nan=0.25)), least))

    def error_rate(self) -> tuple[float, float]:
        """The method's own, with its standard error."""
        reps = min(self.goal.reps, 2 * FEWEST_REPS if self.study is None else self.study.reps)
        options: dict[str, Any] = {name: getattr(self.goal, name) for name in ("alpha", "gamma", "k", "seed")}
        found = simulate(self.goal.method, self.model, reps=reps, progress=False, **options)
        return float(found.error[0]), float(found.error_se[0])

    def is_clear(self, errors: float) -> bool:
        """Whether the goal is more than so many standard errors away."""
        return abs(self.power - self.goal.power) > errors * self.se

    @property
    def can_refine(self) -> bool:
        return self.study is not None and self.study.reps + self.study.job.strata <= self.goal.reps

    def refine(self, errors: float = math.inf) -> None:
        """Towards the replicates at which the goal would be so many standard errors away."""
        assert self.study is not None
        shortfall = errors * self.se / max(abs(self.power - self.goal.power), 1e-300) if self.se else 1
        self._extend(min(self.study.reps * max(2, 1.2 * min(shortfall, 1e6) ** 2), self.goal.reps))
