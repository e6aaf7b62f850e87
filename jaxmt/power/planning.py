"""The smallest effect, and the smallest sample, at which a procedure reaches a target power."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxmt import _checks
from jaxmt._runtime import own_jax_context, progress_bar
from jaxmt._seeds import seed_words
from jaxmt.core.procedure import Procedure
from jaxmt.methods.choice import MethodLike, choose_method
from jaxmt.power.compared import ComparedMethod, Job, compared_method
from jaxmt.power.engine import Study
from jaxmt.power.exact import exact, is_quick
from jaxmt.power.models import Equicorrelated, Shifted, StudentT
from jaxmt.power.models.base import check_model
from jaxmt.power.precision import STRATA, check_reps

_LARGEST_EFFECT = 2**20
_LARGEST_DRAWN = 5_000  # beyond this n, counts are cheaper than draws
_LARGEST_SAMPLE = 10**12
_ROUGH_SHARE = 32  # a rough look at the power takes this many times fewer replicates
_MOST_FULL_RUNS = 6


class _Goal(NamedTuple):
    method: ComparedMethod
    procedure: Procedure | None  # if it is one, or has the form of one
    power: float
    reps: int
    seed: np.ndarray

    def surplus(self, model: Shifted, *, rough: bool = False) -> float:
        if self.procedure is not None and isinstance(model, Equicorrelated) and is_quick(model):
            with own_jax_context(x64=True):
                return float(exact(self.procedure, model, alpha=self.method.alpha).power) - self.power
        large = type(model) is Equicorrelated and model.n > _LARGEST_DRAWN and self.method.thresholds is not None
        job = Job([self.method], self.seed, STRATA if rough else 1, None)
        study = Study(job, [model], "counts" if large else "draws", None, None)
        study.extend(max(self.reps // (_ROUGH_SHARE * STRATA), 1) * STRATA if rough else self.reps)
        return float(study.estimates().mean[0, 0, 0]) - self.power

    def out_of_reach(self, surplus: float) -> ValueError:
        name, most = self.method.name, surplus + self.power
        return ValueError(f"no effect gives {name} a power of {self.power}; it levels off at {most:.3g}")


def _goal(item: Any, model: Any, alpha: Any, power: Any, reps: Any, seed: Any, gamma: Any, k: Any) -> _Goal:
    check_model(model)
    if not isinstance(model, Shifted) or model.nulls == model.n:
        raise ValueError("planning needs a model with an effect and at least one false hypothesis")
    power, reps, seed = _checks.level(power, "power"), check_reps(reps), seed_words(seed)
    choice = choose_method(item, gamma, k)
    choice.warn_of_idle_rate(gamma, k)
    method = compared_method(choice, model.n, _checks.level(alpha))
    return _Goal(
        method, choice.as_procedure(model.n, "exact") if choice.method.has_constants else None, power, reps, seed
    )


def _least_effect(goal: _Goal, model: Shifted) -> float:
    from scipy.optimize import brentq

    surplus = cache(lambda effect: goal.surplus(model.at(effect=effect)))
    low, high = 0.0, 4.0
    if surplus(low) >= 0:
        return low
    while surplus(high) < 0:
        low, high = high, 2 * high
        if high > _LARGEST_EFFECT:
            raise goal.out_of_reach(surplus(low))
    return float(brentq(surplus, low, high, xtol=1e-6 if is_quick(model.at(effect=low)) else 1e-3))


def detectable_effect(
    procedure: MethodLike,
    model: Shifted,
    *,
    alpha: float,
    power: float = 0.8,
    reps: int = 20_000,
    seed: Any = 0,
    gamma: float = 0.05,
    k: int = 1,
) -> float:
    """The smallest effect with the target average power. The model's own effect is ignored.

    `procedure` is a method's name, which takes `gamma` and `k`, a `Procedure` or a `Rule`. The power is `exact` where
    that is quick, for `Equicorrelated` with n ≤ 100, and otherwise from `reps` replicates with one seed throughout.
    """
    return _least_effect(_goal(procedure, model, alpha, power, reps, seed, gamma, k), model)


def _close(fails: int, passes: int) -> bool:
    return passes - fails <= 1 + passes // 1000


def _first_enough(rising: Callable[[int], float], target: float, fails: int, guess: int, passes: int) -> int:
    """Where a rising function reaches a target, given that it does so above `fails`, and by `passes` if ever."""
    stride = 1 + guess // 16
    while not _close(fails, passes):
        guess = guess if fails < guess < passes else (fails + passes) // 2
        if rising(guess) >= target:
            passes, guess = guess, guess - stride
        else:
            fails, guess = guess, guess + stride
        stride *= 3
    return passes


def _least_sample_for_t(goal: _Goal, design: Callable[[int], Shifted], guess: int, progress: bool | None) -> int:
    """Rough runs find the answer. Full ones correct their error, and settle it."""
    rough = cache(lambda size: goal.surplus(design(size), rough=True))
    fails, passes = 1, _LARGEST_SAMPLE
    size = _first_enough(rough, 0, fails, guess, passes)
    if size == passes:
        raise goal.out_of_reach(rough(size))
    with progress_bar(None, "plan", "run", progress) as advance:
        for _ in range(_MOST_FULL_RUNS):
            surplus = goal.surplus(design(size))
            fails, passes = (fails, size) if surplus >= 0 else (size, passes)
            advance(1)
            if _close(fails, passes):
                return passes
            best = _first_enough(rough, rough(size) - surplus, fails, size, passes)
            size = best if best < passes else passes - 1 - passes // 1000
    return best


def sample_size(
    procedure: MethodLike,
    model: Shifted,
    *,
    alpha: float,
    effect_size: float,
    power: float = 0.8,
    groups: int = 1,
    reps: int = 20_000,
    seed: Any = 0,
    gamma: float = 0.05,
    k: int = 1,
    progress: bool | None = None,
) -> int:
    """The observations needed in each of one or two groups, for a mean difference of `effect_size` standard deviations.

    N observations per group give the statistics an effect of effect_size · √(N / groups). For t tests, pass `StudentT`:
    its degrees of freedom then follow too, as groups · (N − 1). Any other model takes the variance as known, which
    asks for too few. The other arguments are those of `detectable_effect`.
    """
    effect_size = _checks.positive(effect_size, "effect_size")
    _checks.one_of(groups, "groups", (1, 2))
    goal = _goal(procedure, model, alpha, power, reps, seed, gamma, k)
    if not isinstance(model, StudentT):
        return max(math.ceil(groups * (_least_effect(goal, model) / effect_size) ** 2), 1)

    def design(size: int) -> Shifted:
        return model.at(effect=effect_size * math.sqrt(size / groups), df=float(groups * (size - 1)))

    critical = -ndtri(alpha / model.n / model.sides)  # Bonferroni's, for a first guess
    guess = groups * ((critical + ndtri(goal.power)) / effect_size) ** 2 + critical**2 / (2 * groups)
    return _least_sample_for_t(goal, design, int(np.clip(guess, 2, _LARGEST_SAMPLE - 1)), progress)
