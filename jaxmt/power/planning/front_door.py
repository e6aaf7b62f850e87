"""The smallest sample, and the smallest effect, at which a method reaches a target power."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any, Literal

import numpy as np
from scipy.special import ndtri

from jaxmt._host import checks
from jaxmt._host.runtime import progress_bar, warn
from jaxmt._jax.seeds import seed_words
from jaxmt._jax.types import Seed
from jaxmt.methods.choice import MethodLike, choose_method
from jaxmt.power.models import Shifted
from jaxmt.power.models.base import check_model
from jaxmt.power.models.effects import Effect, checked_effect, effect_law, warn_of_no_effects
from jaxmt.power.planning.estimates import Goal, PowerEstimate, single_step_power
from jaxmt.power.planning.result import Plan, Sampling
from jaxmt.power.planning.search import LARGEST_EFFECT, LARGEST_SAMPLE, OutOfReach, least_effect, least_sample
from jaxmt.power.simulation.compared import ComparedMethod, compared_method
from jaxmt.power.simulation.precision import MAX_REPS, check_reps

_SETTLED = 3  # standard errors between the goal and each of the two powers that decide
_FEWEST_MISSES = 20  # that the replicates must be able to show, at a power near 1


def _goal(
    given: MethodLike,
    model: Shifted,
    alpha: float,
    power: float,
    at_least: int | None,
    reps: int,
    seed: Seed,
    gamma: float,
    k: int,
) -> tuple[Goal, ComparedMethod]:
    check_model(model)
    if not isinstance(model, Shifted) or model.nulls == model.n:
        raise ValueError("planning needs a model with an effect and at least one false hypothesis")
    power, n_alt = checks.level(power, "power"), model.n - model.nulls
    reps = min(max(check_reps(reps), math.ceil(_FEWEST_MISSES / (1 - power))), MAX_REPS)
    if at_least is not None and (at_least := checks.whole_number(at_least, "at_least", 1)) > n_alt:
        raise ValueError(
            f"no sample gives at_least = {at_least:,} true discoveries: only {n_alt:,} hypotheses are false"
        )
    choice = choose_method(given, gamma, k)
    choice.warn_of_idle_rate(gamma, k)
    method = compared_method(choice, model.n, checks.level(alpha))
    if method.thresholds is not None and not method.thresholds[-1 if method.step_up else 0]:
        raise ValueError(f"no effect gives {method.name} any power, since its thresholds start at 0")
    return Goal(given, method.alpha, gamma, k, power, at_least, reps, seed_words(seed)), method


def _sampling(model: Shifted, groups: int, ratio: float) -> Sampling:
    checks.one_of(groups, "groups", (1, 2))
    if checks.positive(ratio, "ratio") != 1 and groups == 1:
        raise ValueError("ratio is the size of the second group over the first, so it needs groups=2")
    # In floating point, ⌈1.1 · 10⌉ would be 12.
    return Sampling(model, int(groups), Fraction(float(ratio)).limit_denominator(10**6) or Fraction(float(ratio)))


def _out_of_reach(goal: Goal, method: ComparedMethod, effect_size: Effect, sides: int, most: float) -> ValueError:
    values, shares = effect_law(effect_size)
    hopeless = shares[(values == 0) | ((values < 0) & (sides == 1))].sum()
    reason = f", since {hopeless:.0%} of the effects are 0{' or negative' if sides == 1 else ''}" if hopeless else ""
    return ValueError(
        f"no sample of up to {LARGEST_SAMPLE:.0e} gives {method.name} a power of {goal.power:g}; up to there "
        f"it levels off at {most:.3g} or below{reason}"
    )


def _first_guess(goal: Goal, method: ComparedMethod, sampling: Sampling, effect_size: Effect) -> int:
    """As for single tests, at the threshold where the method would stop."""
    model, (values, shares) = sampling.model, effect_law(effect_size)
    share = goal.power if goal.at_least is None else (goal.at_least - 0.5) / (model.n - model.nulls)
    thresholds, rank = method.thresholds, int(share * (model.n - model.nulls))
    threshold = method.alpha / model.n if thresholds is None else thresholds[rank]
    critical, typical = -ndtri(np.clip(threshold, 1e-300, 0.5) / model.sides), np.abs(values) @ shares
    observations = (max(critical + ndtri(share), 0) / typical) ** 2 * (
        1 + 1 / sampling.ratio if sampling.groups == 2 else 1
    )
    for_the_variance = critical**2 / (2 * sampling.groups) if sampling.uses_t_tests else 0
    return int(np.clip(observations + for_the_variance, sampling.smallest, LARGEST_SAMPLE))


def plan(
    procedure: MethodLike,
    model: Shifted,
    *,
    alpha: float,
    effect_size: Effect,
    power: float = 0.8,
    groups: Literal[1, 2] = 2,
    ratio: float = 1,
    at_least: int | None = None,
    reps: int = 20_000,
    seed: Seed = 0,
    gamma: float = 0.05,
    k: int = 1,
    progress: bool | None = None,
) -> Plan:
    """Find how many observations a study needs, with the power there and at one fewer.

    It assumes normal data with the model's dependence. The answer depends on the seed only if the result is not
    `settled`.

    Args:
        procedure: a method's name, a `Procedure` or a `Rule`.
        model: it gives n, the nulls, the dependence and the sides; its effect is ignored. `StudentT` and `Factor` mean
            t tests, whose degrees of freedom follow the sample. Any other takes the variance as known, and asks for too
            few.
        alpha: the level, strictly between 0 and 1.
        effect_size: in standard deviations: one number, one for each real effect, or a `RandomEffect`.
        power: the goal.
        groups: 2, or 1 for one sample or for pairs.
        ratio: the second group has ⌈ratio · N⌉ observations, where the first has N.
        at_least: if given, power is the chance of so many true discoveries, and not the average share found.
        reps: the most replicates for one design. Only close decisions get that many, and a goal near 1 raises it.
        seed: a whole number or a JAX key.
        gamma: the tolerated share of false rejections, for a named `fdp-*` method.
        k: the number of false rejections that makes an error, for a named `fdp-*` or `kfwer-*` method.
        progress: whether to show a bar; by default, for long runs on a terminal or in a notebook.

    Returns:
        A `Plan`, which prints its design and what it assumes.

    Raises:
        ValueError: if no sample reaches the goal, with the reason.

    Examples:
        >>> import jaxmt
        >>> model = jaxmt.models.StudentT(n=1000, nulls=900, effect=0, df=1)
        >>> found = jaxmt.plan("bonferroni", model, alpha=0.05, effect_size=2.5)
        >>> found.sample_size, round(found.achieved, 2), round(found.below, 2)
        (12, 0.82, 0.73)
    """
    goal, method = _goal(procedure, model, alpha, power, at_least, reps, seed, gamma, k)
    sampling = _sampling(model, groups, ratio)
    effect_size = checked_effect(effect_size, model.n - model.nulls, "effect_size")
    warn_of_no_effects(effect_size, model.sides)
    values = effect_law(effect_size)[0]
    if not (values > 0 if model.sides == 1 else values != 0).any():
        wanted = "a positive number, since the tests are one-sided" if model.sides == 1 else "a number other than 0"
        raise ValueError(f"effect_size must be {wanted}, got {effect_size}")
    if method.thresholds is not None and model.built_in:
        # No stepwise method rejects beyond its last threshold, and by Markov's inequality that bounds `at_least` too.
        most = single_step_power(method.thresholds[-1], sampling.model_at(LARGEST_SAMPLE, effect_size))
        most *= 1 if at_least is None else (model.n - model.nulls) / at_least
        if most < goal.power:
            raise _out_of_reach(goal, method, effect_size, model.sides, most)

    def estimate_at(size: int) -> PowerEstimate:
        return PowerEstimate(goal, sampling.model_at(size, effect_size))

    with progress_bar(None, "plan", "run", progress) as advance:
        try:
            size, known = least_sample(
                estimate_at, sampling.smallest, _first_guess(goal, method, sampling, effect_size), advance
            )
        except OutOfReach as stop:
            raise _out_of_reach(goal, method, effect_size, model.sides, stop.power) from None
    achieved, below = known[size], known.get(size - 1)
    error, error_se = (None, None) if goal.has_guarantee else achieved.error_rate()
    return Plan(
        sample_size=size,
        achieved=achieved.power,
        achieved_se=achieved.se,
        below=below.power if below else 0.0,
        below_se=below.se if below else 0.0,
        settled=all(each.is_clear(_SETTLED) for each in (achieved, below) if each),
        second_group=sampling.second_group(size),
        power=goal.power,
        at_least=goal.at_least,
        effect_size=effect_size,
        method=method.name,
        rate=method.rate,
        alpha=method.alpha,
        assumes=method.assumes,
        _goal=goal,
        _sampling=sampling,
        error=error,
        error_se=error_se,
    )


def sample_size(
    procedure: MethodLike,
    model: Shifted,
    *,
    alpha: float,
    effect_size: Effect,
    power: float = 0.8,
    groups: Literal[1, 2] = 1,
    ratio: float = 1,
    at_least: int | None = None,
    reps: int = 20_000,
    seed: Seed = 0,
    gamma: float = 0.05,
    k: int = 1,
    progress: bool | None = None,
) -> int:
    """Find the sample size of `plan` alone. Unlike there, the default is one group.

    Args:
        procedure: a method's name, a `Procedure` or a `Rule`.
        model: it gives n, the nulls, the dependence and the sides; its effect is ignored. `StudentT` and `Factor` mean
            t tests, whose degrees of freedom follow the sample. Any other takes the variance as known, and asks for too
            few.
        alpha: the level, strictly between 0 and 1.
        effect_size: in standard deviations: one number, one for each real effect, or a `RandomEffect`.
        power: the goal.
        groups: 2, or 1 for one sample or for pairs.
        ratio: the second group has ⌈ratio · N⌉ observations, where the first has N.
        at_least: if given, power is the chance of so many true discoveries, and not the average share found.
        reps: the most replicates for one design. Only close decisions get that many, and a goal near 1 raises it.
        seed: a whole number or a JAX key.
        gamma: the tolerated share of false rejections, for a named `fdp-*` method.
        k: the number of false rejections that makes an error, for a named `fdp-*` or `kfwer-*` method.
        progress: whether to show a bar; by default, for long runs on a terminal or in a notebook.

    Returns:
        The observations in the first group.

    Raises:
        ValueError: if no sample reaches the goal, with the reason.

    Examples:
        >>> import jaxmt
        >>> one_test = jaxmt.models.StudentT(1, 0, effect=0, df=1)
        >>> jaxmt.sample_size("bonferroni", one_test, alpha=0.05, effect_size=0.5, groups=2)
        64
    """
    design: dict[str, Any] = {"effect_size": effect_size, "groups": groups, "ratio": ratio, "at_least": at_least}
    return plan(
        procedure, model, alpha=alpha, power=power, reps=reps, seed=seed, gamma=gamma, k=k, progress=progress, **design
    ).sample_size


def detectable_effect(
    procedure: MethodLike,
    model: Shifted,
    *,
    alpha: float,
    power: float = 0.8,
    sample_size: int | None = None,
    groups: Literal[1, 2] = 2,
    ratio: float = 1,
    at_least: int | None = None,
    reps: int = 20_000,
    seed: Seed = 0,
    gamma: float = 0.05,
    k: int = 1,
) -> float:
    """Find the smallest effect at which a method reaches a power, for normal data with the model's dependence.

    Args:
        procedure: a method's name, a `Procedure` or a `Rule`.
        model: it gives n, the nulls, the dependence and the sides; its effect is ignored. With `sample_size`, its
            degrees of freedom follow the sample.
        alpha: the level, strictly between 0 and 1.
        power: the goal.
        sample_size: the observations in the first group, if the answer is to be in standard deviations.
        groups: 2, or 1 for one sample or for pairs.
        ratio: the second group has ⌈ratio · N⌉ observations, where the first has N.
        at_least: if given, power is the chance of so many true discoveries, and not the average share found.
        reps: the most replicates for one design. Only close decisions get that many, and a goal near 1 raises it.
        seed: a whole number or a JAX key.
        gamma: the tolerated share of false rejections, for a named `fdp-*` method.
        k: the number of false rejections that makes an error, for a named `fdp-*` or `kfwer-*` method.

    Returns:
        With `sample_size`, the effect in standard deviations, as `plan` takes it. Otherwise the mean of a statistic, as
        a model takes it.

    Raises:
        ValueError: if no effect reaches the goal.

    Examples:
        >>> import jaxmt
        >>> model = jaxmt.models.StudentT(n=1000, nulls=900, effect=0, df=1)
        >>> round(jaxmt.detectable_effect("bonferroni", model, alpha=0.05, sample_size=12), 1)
        2.5
    """
    goal, method = _goal(procedure, model, alpha, power, at_least, reps, seed, gamma, k)
    sampling = _sampling(model, groups, ratio)
    scale = 1.0
    if sample_size is not None:
        size = checks.whole_number(sample_size, "sample_size", sampling.smallest)
        model, scale = sampling.model_at(size, 0.0), sampling.noncentrality(size)
    elif ratio != 1 or groups != 2:
        warn("groups and ratio have no effect without sample_size: the answer is the mean of a statistic")
    try:
        return least_effect(lambda effect: PowerEstimate(goal, model.at(effect=effect))) / scale
    except OutOfReach as stop:
        raise ValueError(
            f"no effect gives {method.name} a power of {goal.power}; it levels off at {stop.power:.3g}, for a "
            f"statistic's mean of up to {LARGEST_EFFECT:.0e}"
        ) from None
