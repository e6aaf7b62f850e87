"""The power of one method under one model, as precisely as a plan needs it."""

import math
import warnings
from functools import wraps
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._host.text import counted
from jaxmt._jax.user_functions import UserFunctionError
from jaxmt.methods.choice import Choice, choose_method
from jaxmt.power.exact.average_power import TOLERANCE, OutOfBudget, concrete_power
from jaxmt.power.models import Model, Shifted, one_factor
from jaxmt.power.models.effects import real_effects
from jaxmt.power.planning import stopping
from jaxmt.power.planning.permutations import PRECISE_ENOUGH, Permuting
from jaxmt.power.planning.real_studies import with_correlated_variances
from jaxmt.power.simulation import engine
from jaxmt.power.simulation.compared import ComparedMethod, compared_method
from jaxmt.power.simulation.metrics import Metric
from jaxmt.power.simulation.precision import FEWEST_REPS, STRATA, student_inflation
from jaxmt.power.simulation.preparation import Preparation
from jaxmt.power.simulation.rare_events import FEW_EVENTS, standard_error_floors
from jaxmt.power.simulation.run import Run, estimates_of
from jaxmt.power.simulation.scenario import Scenario
from jaxmt.power.simulation.simulate import simulate
from jaxmt.sequential.looks import Looks

if TYPE_CHECKING:
    from jaxmt.power.models.effects import Effect

_LARGEST_EXACT = 100  # beyond this n, a simulation is over before the exact power has compiled for each design
_ROUNDING = 1e-12
_FIRST_COSTLY_LOOK = 64
_CLEARLY_ABOVE = 3  # standard errors


class Goal(NamedTuple):
    method: Any  # as the user gave it, or a `Permuting`
    alpha: float
    gamma: float | None
    k: int | None
    power: float
    at_least: int | None  # true rejections, whose chance is then the power
    reps: int  # the most for one design
    seed: np.ndarray
    success: Metric | None = None  # whose chance is then the power
    looks: Looks | None = None

    @property
    def is_an_event(self) -> bool:
        return self.at_least is not None or self.success is not None

    @property
    def measure(self) -> str:
        """The goal's measure in words, for an axis."""
        if self.at_least is not None:
            return f"chance of at least {counted(self.at_least, 'true discovery', 'true discoveries')}"
        return "chance of success" if self.success else "average power"

    def in_words(self) -> str:
        if not self.is_an_event:
            return f"an average power of {self.power:g}"
        return "a " + self.measure.replace("chance", f"chance of {self.power:g}")

    @property
    def permutes(self) -> bool:
        return isinstance(self.method, Permuting)

    def choice(self, sampling: Any) -> Choice:
        return self.method.choice(sampling.groups) if self.permutes else choose_method(self.method, self.gamma, self.k)

    def estimate_at(self, sampling: Any, size: int, effect_size: "Effect | None") -> "PowerEstimate":
        if not self.permutes:
            return PowerEstimate(self, sampling.model_at(size, effect_size))
        if size > (largest := self.method.largest(sampling)):
            raise ValueError(
                f"for so many features, {self.method.name} is planned up to a size of {largest:,}, got {size:,}"
            )
        rule, model = self.method.study(sampling, size, effect_size)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "with only .* no p-value can be below")  # the power shows that
            return PowerEstimate(self._replace(method=rule), model, is_costly=True)

    @property
    def has_guarantee(self) -> bool:
        if self.permutes:
            return True
        choice = choose_method(self.method, self.gamma, self.k)
        return choice.has_guarantee and (self.looks is None or choice.assumes is None)

    def compared(self, n: int) -> ComparedMethod:
        return compared_method(choose_method(self.method, self.gamma, self.k), n, self.alpha)


def mean_effects(model: Shifted) -> float:
    """The number of false hypotheses."""
    return real_effects(model.effect, model.n, model.nulls, model.sides)[2]


def single_step_power(threshold: float, model: Shifted) -> float:
    return float(model.expected_within(np.array([threshold]))[0] / mean_effects(model))


def _without_simulation(goal: Goal, method: ComparedMethod, model: Any) -> tuple[float, float] | None:
    thresholds = method.thresholds
    if thresholds is None or not model.built_in or goal.success:
        return None
    if goal.at_least and (model.nulls is None or model.n - model.nulls > 1):
        return None
    if goal.looks is not None:
        by_look = stopping.power_by_look(thresholds[0], model, goal.looks) if thresholds[0] == thresholds[-1] else None
        return by_look and (float(by_look[0][-1]), by_look[1])
    if thresholds[0] == thresholds[-1]:
        return single_step_power(thresholds[0], model), _ROUNDING
    if model.n > _LARGEST_EXACT or one_factor.why_not_one_factor(model) or model.rho > 0.99:
        return None
    try:
        power = concrete_power(thresholds, "up" if method.step_up else "down", model, one_shape=True)
    except OutOfBudget:
        return None
    return power, TOLERANCE / 10


def _as_an_event(success: Metric) -> Metric:
    @wraps(success)
    def event(reject: jax.Array, null: jax.Array) -> jax.Array:
        happened = jnp.asarray(success(reject, null))
        if happened.shape or happened.dtype != bool:
            raise UserFunctionError(f"success must return one boolean, got {happened.dtype} in shape {happened.shape}")
        return happened

    return event


class PowerEstimate:
    """An estimate of power: in closed form, exact, or from a simulation that `refine` takes further."""

    def __init__(self, goal: Goal, model: Model, *, is_costly: bool = False) -> None:
        """Make a first estimate.

        A costly one starts with few replicates, and is taken just so far as to be precise enough.
        """
        self.goal, self.model, self.is_costly = goal, model, is_costly
        self.run: Run | None = None
        if known := _without_simulation(goal, goal.compared(model.n), model):
            self.power, self.se = known
            return
        self.model = model = with_correlated_variances(model, goal.is_an_event)
        run = self._fresh_run()
        strata = STRATA if goal.reps >= FEWEST_REPS and not is_costly else 1
        self.run = engine.set_up(run, engine.cheaper_sampler([run]), strata, goal.at_least)
        self._extend(_FIRST_COSTLY_LOOK if is_costly else FEWEST_REPS)

    def _fresh_run(self) -> Run:
        goal = self.goal
        metrics = {"success": _as_an_event(goal.success)} if goal.success else {}
        scenario = Scenario(self.model, goal.alpha, goal.gamma, goal.k, looks=goal.looks)
        return Preparation([goal.method], metrics).concrete_runs([scenario], "planning")[0]

    def at_the_stop(self, looks: Looks) -> stopping.Stop:
        """The size and the power of a trial that ends at its first success."""
        goal, model = self.goal, self.model
        if self.run is None and isinstance(model, Shifted) and mean_effects(model) == 1 and model.nulls is not None:
            by_look = stopping.power_by_look(goal.compared(model.n).thresholds[0], model, looks)
            assert by_look is not None  # it gave the power
            return stopping.stop_of_one_effect(*by_look, looks)
        run = self._fresh_run()
        metric = stopping.AtTheStop(stopping.sample_shares(looks), run.metrics.get("success"), goal.at_least)
        run.metrics, run.of_all_looks = {}, {"stop": metric}
        for _ in engine.extend([run], goal.reps, goal.seed):
            pass
        estimate = estimates_of([run])[1]["stop"]
        (share, power), variance = estimate.mean.ravel().tolist(), float(estimate.variance.ravel()[1])
        return stopping.Stop(share, power, max(math.sqrt(variance), FEW_EVENTS / run.reps))

    def _extend(self, reps: float) -> None:
        """Add replicates, up to whole batches where it can, so that none is drawn twice."""
        assert self.run is not None
        run, batch = self.run, engine.batch_size(self.run)
        stop = min(math.ceil(reps / batch) * batch, self.goal.reps // run.strata * run.strata)
        for _ in engine.extend([run], stop, self.goal.seed):
            pass
        sums, estimates = estimates_of([run])
        # The margins bound the average power alone.
        least = (
            FEW_EVENTS / run.reps
            if self.goal.is_an_event
            else standard_error_floors([run], sums, estimates)["power"].item()
        )
        estimate = estimates["success" if self.goal.success else "power"]
        if np.isnan(estimate.mean.item()):
            raise ValueError("planning needs a model with an effect, but no replicate had a false hypothesis")
        variance = student_inflation(run.reps, run.strata) * np.nan_to_num(estimate.variance.item(), nan=0.25)
        self.power, self.se = estimate.mean.item(), float(max(np.sqrt(variance), least))

    def excess_error(self) -> tuple[float, float] | None:
        """The `error_rate`, if it is clearly above α. It is measured only where the replicates so far suggest that."""
        if self.run is None or self.is_costly:  # such models and methods hold their levels
            return None
        seen, alpha = estimates_of([self.run])[1]["error"], self.goal.alpha
        if not seen.mean.item() > alpha + np.sqrt(seen.variance.item()):
            return None
        error, se = self.error_rate(self.goal.reps)
        return (error, se) if error - _CLEARLY_ABOVE * se > alpha else None

    def error_rate(self, reps: int | None = None) -> tuple[float, float]:
        """The method's own error rate, with its standard error."""
        reps = reps or min(self.goal.reps, 2 * FEWEST_REPS if self.run is None else self.run.reps)
        options: dict[str, Any] = {name: self.goal._asdict()[name] for name in ("alpha", "gamma", "k", "seed", "looks")}
        found = simulate(self.goal.method, self.model, reps=reps, progress=False, **options)
        return float(found.error[0]), float(found.error_se[0])

    def is_clear(self, errors: float) -> bool:
        """Whether the goal is more than so many standard errors away."""
        return abs(self.power - self.goal.power) > errors * self.se

    @property
    def can_refine(self) -> bool:
        if self.is_costly and self.se <= PRECISE_ENOUGH:
            return False
        return self.run is not None and self.run.reps + self.run.strata <= self.goal.reps

    def refine(self, errors: float = math.inf) -> None:
        """Add replicates, towards the number at which the goal would be so many standard errors away."""
        assert self.run is not None
        shortfall = errors * self.se / max(abs(self.power - self.goal.power), 1e-300) if self.se else 1
        times = max(2, 1.2 * min(shortfall, 1e6) ** 2)
        if self.is_costly:
            times = min(times, max(1.1, (self.se / PRECISE_ENOUGH) ** 2))
        self._extend(min(self.run.reps * times, self.goal.reps))
