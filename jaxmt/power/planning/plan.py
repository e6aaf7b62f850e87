"""The smallest sample, and the smallest effect, at which a method reaches a target power."""

from __future__ import annotations

import bisect
import math
from typing import Any, Literal

import numpy as np
from scipy.special import ndtri

from jaxmt._host import checks
from jaxmt._host.runtime import progress_bar, warn
from jaxmt._jax.seeds import seed_words
from jaxmt._jax.types import Seed
from jaxmt.graphs.named import NamedHypotheses
from jaxmt.methods.choice import MethodLike, choose_method
from jaxmt.power.models import Generated, Model, RandomEffect, Shifted
from jaxmt.power.models.base import check_model
from jaxmt.power.models.effects import (
    Effect,
    checked_effect,
    count_below_zero,
    effect_law,
    is_no_effect,
    real_effects,
    warn_of_no_effects,
)
from jaxmt.power.models.labels import labels_of, order_for
from jaxmt.power.models.sequential import check_model_for
from jaxmt.power.planning.estimates import Goal, PowerEstimate, mean_effects, single_step_power
from jaxmt.power.planning.permutations import PermutationName, Permuting, PooledNullPower, permutation_name
from jaxmt.power.planning.result import Plan
from jaxmt.power.planning.sampling import Sampling, SizeParameter
from jaxmt.power.planning.search import LARGEST_EFFECT, OutOfReach, least_effect, least_sample
from jaxmt.power.simulation.compared import ComparedMethod
from jaxmt.power.simulation.metrics import Metric
from jaxmt.power.simulation.precision import MAX_REPS, check_reps
from jaxmt.sequential.looks import Looks

_SETTLED = 3  # standard errors between the goal and each of the two powers that decide
_FEWEST_MISSES = 20  # that the replicates must be able to show, at a power near 1


def _check_looks(looks: Looks, goal: Goal, model: Model) -> None:
    if name := permutation_name(goal.method):
        raise ValueError(f"{name!r} permutes all data at once, so it takes no looks; plan with 'holm'")
    check_model_for(looks, model)
    if looks._is_traced or looks.information.ndim != 1:
        raise ValueError(
            "a plan needs concrete information as (K,), in proportion to the sample and the same for all hypotheses; "
            "for others, find the power with jaxmt.simulate or jaxmt.sweep"
        )


def _checked_goal(goal: Goal, model: Model, resamples: int | None) -> Goal:
    check_model(model)
    most_effects = model.n - (model.nulls or 0)
    if not isinstance(model, Shifted | Generated) or not most_effects:
        raise ValueError("planning needs a model with an effect and at least one false hypothesis")
    power, at_least = checks.level(goal.power, "power"), goal.at_least
    reps = min(max(check_reps(goal.reps), math.ceil(_FEWEST_MISSES / (1 - power))), MAX_REPS)
    if goal.success is not None and (at_least is not None or not callable(goal.success)):
        raise ValueError("success must be a function of (reject, null), and it excludes at_least")
    if at_least is not None and (at_least := checks.whole_number(at_least, "at_least", 1)) > most_effects:
        raise ValueError(
            f"no sample gives at_least = {at_least:,} true discoveries: only {most_effects:,} hypotheses are false"
        )
    goal = goal._replace(alpha=checks.level(goal.alpha), power=power, at_least=at_least, reps=reps)
    if goal.looks is not None:
        _check_looks(goal.looks, goal, model)
    if name := permutation_name(goal.method):
        if isinstance(model, Generated):
            raise ValueError(f"with a Generated model, call jaxmt.resample in a Rule, in place of {name!r}")
        return goal._replace(method=Permuting.of(name, goal.gamma, goal.k, resamples, goal.alpha))  # type: ignore[arg-type]
    if resamples is not None:
        warn("resamples has an effect only on 'maxt' and 'fdp-permutation'", UserWarning)
    choose_method(goal.method, goal.gamma, goal.k).warn_of_idle_rate(goal.gamma, goal.k)
    method = goal.compared(model.n)
    if method.thresholds is not None and not method.thresholds[-1 if method.step_up else 0]:
        raise ValueError(f"no effect gives {method.name} any power, since its thresholds start at 0")
    return goal


def _names_of(goal: Goal) -> tuple[str, ...] | None:
    """The names in whose order the hypotheses are."""
    if isinstance(goal.method, NamedHypotheses):
        return goal.method.names
    return None if goal.looks is None else goal.looks.names


def _in_the_graphs_order(goal: Goal, model: Shifted) -> Shifted:
    return model if (names := _names_of(goal)) is None else model._in_order_of(names)


def _checked_effect_size(effect_size: Effect | None, model: Shifted, goal: Goal) -> Effect:
    if effect_size is None:
        raise TypeError("plan() needs effect_size, the effects in standard deviations")
    labels, effect_size = labels_of(effect_size), checked_effect(effect_size, model.n, model.nulls, "effect_size")
    if (names := _names_of(goal)) and (order := order_for(names, labels, "effect_size")) is not None:
        effect_size = np.asarray(effect_size)[order]
    if model.nulls is not None:
        warn_of_no_effects(effect_size, model.sides)
    if is_no_effect(effect_law(effect_size)[0], model.sides).all():
        wanted = "a positive number, since the tests are one-sided" if model.sides == 1 else "a number other than 0"
        hint = "; where lower is better, change its sign" if count_below_zero(effect_size, model.sides) else ""
        raise ValueError(f"effect_size must be {wanted}, got {effect_size}{hint}")
    return effect_size


def _sizes(goal: Goal, sampling: Sampling | SizeParameter) -> range:
    return range(sampling.smallest, (goal.method.largest(sampling) if goal.permutes else sampling.largest) + 1)


def _out_of_reach(goal: Goal, sampling: Sampling | SizeParameter, effect_size: Any, most: float) -> ValueError:
    reason, model = "", sampling.model
    if isinstance(model, Shifted):
        values, shares, _ = real_effects(effect_size, model.n, model.nulls, model.sides)
        if hopeless := shares[is_no_effect(values, model.sides)].sum():
            reason = f", since {hopeless:.0%} of the effects are 0{' or negative' if model.sides == 1 else ''}"
    size = _sizes(goal, sampling)[-1]
    if goal.permutes and not reason:
        return ValueError(
            f"for so many features, {goal.method.name} is planned up to a limit of {size:,} in size, where its power "
            f"is {most:.3g} or below, and not {goal.power:g}. Plan with 'holm', which needs more, but has no limit"
        )
    largest = f"{size:.0e}" if size >= 10**9 else f"{size:,}"
    return ValueError(
        f"no sample of up to {largest} gives {goal.choice(sampling).name} a power of {goal.power:g}; up to there "
        f"it levels off at {most:.3g} or below{reason}"
    )


def _refuse_if_out_of_reach(goal: Goal, method: ComparedMethod, sampling: Sampling, effect_size: Effect) -> None:
    """Refuse a goal that no sample size can reach.

    No stepwise method rejects beyond its last threshold, and by Markov's inequality that bounds `at_least` too.
    """
    if method.thresholds is not None and sampling.model.built_in and not goal.success:
        model = sampling.model_at(sampling.largest, effect_size)
        most = single_step_power(method.thresholds[-1], model)
        most *= 1 if goal.at_least is None else mean_effects(model) / goal.at_least
        if most < goal.power:
            raise _out_of_reach(goal, sampling, effect_size, most)


def _first_guess(goal: Goal, method: ComparedMethod, sampling: Sampling, effect_size: Effect) -> int:
    """Guess the sample size as for single tests, at the threshold where the method would stop."""
    model = sampling.model
    values, shares, effects = real_effects(effect_size, model.n, model.nulls, model.sides)
    share = goal.power if goal.at_least is None else (min(goal.at_least, max(effects, 1)) - 0.5) / max(effects, 1)
    threshold = method.alpha / model.n if method.thresholds is None else method.thresholds[int(share * effects)]
    critical, typical = -ndtri(np.clip(threshold, 1e-300, 0.5) / model.sides), np.abs(values) @ shares
    variance = 1 + 1 / sampling.ratio if sampling.groups == 2 else 1
    observations = variance * (max(critical + ndtri(share), 0) / typical) ** 2
    for_the_variance = critical**2 / (2 * sampling.groups) if sampling.uses_t_tests else 0
    return int(np.clip(observations + for_the_variance, sampling.smallest, sampling.largest))


def _guess_by_a_stand_in(goal: Goal, sampling: Sampling, effect_size: Effect) -> int:
    sizes, stand_in = _sizes(goal, sampling), PooledNullPower(goal.method, sampling.model, goal.alpha)

    def found_at(size: int) -> float:
        return stand_in.discoveries(sampling.model_at(size, effect_size))

    effects = mean_effects(sampling.model_at(sizes[0], effect_size))
    wanted = goal.power * effects if goal.at_least is None else min(goal.at_least + goal.at_least**0.5, 0.95 * effects)
    if not goal.is_an_event and found_at(sizes[-1]) < 0.9 * wanted:
        raise _out_of_reach(goal, sampling, effect_size, found_at(sizes[-1]) / effects)
    return sizes[min(bisect.bisect_left(sizes, wanted, key=found_at), len(sizes) - 1)]


def _planned(
    goal: Goal, sampling: Sampling | SizeParameter, effect_size: Effect | None, guess: int, progress: bool | None
) -> Plan:
    def estimate_at(size: int) -> PowerEstimate:
        return goal.estimate_at(sampling, size, effect_size)

    with progress_bar(None, "plan", "run", progress) as advance:
        try:
            size, known = least_sample(estimate_at, _sizes(goal, sampling), guess, advance)
        except OutOfReach as stop:
            raise _out_of_reach(goal, sampling, effect_size, stop.power) from None
    achieved, below, choice = known[size], known.get(size - 1), goal.choice(sampling)
    error, error_se = achieved.excess_error() or (None, None) if goal.has_guarantee else achieved.error_rate()
    if goal.has_guarantee and error is not None:
        warn(
            f"this model breaks the guarantee of {choice.name}: its measured {choice.rate} is {error:.3g}, which is "
            f"above alpha = {goal.alpha:g}. It needs valid p-values"
            + (f", and {choice.assumes}" if choice.assumes else "")
        )
    at_stop = None if goal.looks is None else achieved.at_the_stop(goal.looks)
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
        method=choice.name,
        rate=choice.rate,
        alpha=goal.alpha,
        assumes=choice.assumes,
        _goal=goal,
        _sampling=sampling,
        error=error,
        error_se=error_se,
        expected_size=float(size) if at_stop is None else at_stop.share * size,
        power_at_stop=None if at_stop is None else at_stop.power,
        power_at_stop_se=None if at_stop is None else at_stop.power_se,
    )


def plan(
    procedure: MethodLike | PermutationName,
    model: Shifted | Generated,
    *,
    alpha: float,
    effect_size: Effect | None = None,
    power: float = 0.8,
    groups: Literal[1, 2] = 2,
    ratio: float = 1,
    at_least: int | None = None,
    success: Metric | None = None,
    reps: int = 20_000,
    seed: Seed = 0,
    gamma: float = 0.05,
    k: int = 1,
    progress: bool | None = None,
    size: str | None = None,
    resamples: int | None = None,
    looks: Looks | None = None,
) -> Plan:
    """Find how many observations a study needs, with the power there and at one fewer.

    It assumes normal data with the model's dependence. The answer depends on the seed only if the result is not
    `settled`.

    Args:
        procedure: a method's name, a `Procedure`, a `Graph` or a `Rule`; or "maxt" or "fdp-permutation".
        model: it gives n, the nulls, the dependence and the sides; its effect is ignored. `StudentT` and `Factor` mean
            t tests, whose degrees of freedom follow the sample. Any other takes the variance as known, and asks for too
            few.
        alpha: the level, strictly between 0 and 1.
        effect_size: in standard deviations: one number, one for each real effect, or a `RandomEffect`.
            With `nulls=None` in the model, it is for all n, and gives the truth. A `Generated` model needs none.
        power: the goal.
        groups: 2, or 1 for one sample or for pairs.
        ratio: the second group has ⌈ratio · N⌉ observations, where the first has N.
        at_least: if given, power is the chance of so many true discoveries, and not the average share found.
        success: if given, power is the chance that `success(reject, null)` is true; a JAX function of one study.
        reps: the most replicates for one design. Only close decisions get that many, and a goal near 1 raises it.
        seed: a whole number or a JAX key.
        gamma: the tolerated share of false rejections, for a named `fdp-*` method.
        k: the number of false rejections that makes an error, for a named `fdp-*` or `kfwer-*` method.
        progress: whether to show a bar; by default, for long runs on a terminal or in a notebook.
        size: with a `Generated` model, the name of the parameter that is its sample size. The search starts there.
        resamples: the permutations of each simulated study, for "maxt" and "fdp-permutation"; 500 by default.
        looks: a plan of interim analyses, whose information is in proportion to the sample. A size is then the largest.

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
    goal = _checked_goal(
        Goal(procedure, alpha, gamma, k, power, at_least, reps, seed_words(seed), success, looks), model, resamples
    )
    if isinstance(model, Generated):
        if effect_size is not None or groups != 2 or ratio != 1:
            raise ValueError(
                "a Generated model has its own effects and groups; leave out effect_size, groups and ratio"
            )
        own = SizeParameter.of(model, size)
        return _planned(goal, own, None, own.given, progress)
    if size is not None:
        raise ValueError(f"size names a parameter of a Generated model; for {type(model).__name__}, leave it out")
    model = _in_the_graphs_order(goal, model)
    sampling, effect_size = Sampling.of(model, groups, ratio), _checked_effect_size(effect_size, model, goal)
    if goal.permutes:
        return _planned(goal, sampling, effect_size, _guess_by_a_stand_in(goal, sampling, effect_size), progress)
    method = goal.compared(model.n)
    _refuse_if_out_of_reach(goal, method, sampling, effect_size)
    return _planned(goal, sampling, effect_size, _first_guess(goal, method, sampling, effect_size), progress)


def sample_size(
    procedure: MethodLike | PermutationName,
    model: Shifted | Generated,
    *,
    alpha: float,
    effect_size: Effect | None = None,
    power: float = 0.8,
    groups: Literal[1, 2] = 1,
    ratio: float = 1,
    at_least: int | None = None,
    success: Metric | None = None,
    reps: int = 20_000,
    seed: Seed = 0,
    gamma: float = 0.05,
    k: int = 1,
    progress: bool | None = None,
    size: str | None = None,
    resamples: int | None = None,
    looks: Looks | None = None,
) -> int:
    """Find the sample size of `plan` alone. Unlike there, the default is one group.

    Args:
        procedure: a method's name, a `Procedure`, a `Graph` or a `Rule`; or "maxt" or "fdp-permutation".
        model: it gives n, the nulls, the dependence and the sides; its effect is ignored. `StudentT` and `Factor` mean
            t tests, whose degrees of freedom follow the sample. Any other takes the variance as known, and asks for too
            few.
        alpha: the level, strictly between 0 and 1.
        effect_size: in standard deviations: one number, one for each real effect, or a `RandomEffect`.
            With `nulls=None` in the model, it is for all n, and gives the truth. A `Generated` model needs none.
        power: the goal.
        groups: 2, or 1 for one sample or for pairs.
        ratio: the second group has ⌈ratio · N⌉ observations, where the first has N.
        at_least: if given, power is the chance of so many true discoveries, and not the average share found.
        success: if given, power is the chance that `success(reject, null)` is true; a JAX function of one study.
        reps: the most replicates for one design. Only close decisions get that many, and a goal near 1 raises it.
        seed: a whole number or a JAX key.
        gamma: the tolerated share of false rejections, for a named `fdp-*` method.
        k: the number of false rejections that makes an error, for a named `fdp-*` or `kfwer-*` method.
        progress: whether to show a bar; by default, for long runs on a terminal or in a notebook.
        size: with a `Generated` model, the name of the parameter that is its sample size. The search starts there.
        resamples: the permutations of each simulated study, for "maxt" and "fdp-permutation"; 500 by default.
        looks: a plan of interim analyses, whose information is in proportion to the sample. A size is then the largest.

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
    design |= {"success": success, "size": size, "resamples": resamples, "looks": looks}
    return plan(
        procedure, model, alpha=alpha, power=power, reps=reps, seed=seed, gamma=gamma, k=k, progress=progress, **design
    ).sample_size


def _all_of_size(model: Shifted, size: float) -> Effect:
    """Effects of one size, with the model's truth."""
    if model.nulls is not None:
        return size
    size = max(size, 1e-9)  # one of 0 would change the truth
    if isinstance(model.effect, RandomEffect):
        return RandomEffect(size * ~is_no_effect(model.effect.values, model.sides), model.effect.weights)
    return size * ~is_no_effect(np.asarray(model.effect), model.sides)


def detectable_effect(
    procedure: MethodLike | PermutationName,
    model: Shifted,
    *,
    alpha: float,
    power: float = 0.8,
    sample_size: int | None = None,
    groups: Literal[1, 2] = 2,
    ratio: float = 1,
    at_least: int | None = None,
    success: Metric | None = None,
    reps: int = 20_000,
    seed: Seed = 0,
    gamma: float = 0.05,
    k: int = 1,
    resamples: int | None = None,
    looks: Looks | None = None,
) -> float:
    """Find the smallest effect at which a method reaches a power, for normal data with the model's dependence.

    Args:
        procedure: a method's name, a `Procedure`, a `Graph` or a `Rule`; or "maxt" or "fdp-permutation".
        model: it gives n, the nulls, the dependence and the sides; its effect says at most, with `nulls=None`,
            which are false. With `sample_size`, its degrees of freedom follow the sample.
        alpha: the level, strictly between 0 and 1.
        power: the goal.
        sample_size: the observations in the first group, if the answer is to be in standard deviations.
        groups: 2, or 1 for one sample or for pairs.
        ratio: the second group has ⌈ratio · N⌉ observations, where the first has N.
        at_least: if given, power is the chance of so many true discoveries, and not the average share found.
        success: if given, power is the chance that `success(reject, null)` is true; a JAX function of one study.
        reps: the most replicates for one design. Only close decisions get that many, and a goal near 1 raises it.
        seed: a whole number or a JAX key.
        gamma: the tolerated share of false rejections, for a named `fdp-*` method.
        k: the number of false rejections that makes an error, for a named `fdp-*` or `kfwer-*` method.
        resamples: the permutations of each simulated study, for "maxt" and "fdp-permutation"; 500 by default.
        looks: a plan of interim analyses, whose information is in proportion to the sample. A size is then the largest.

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
    if isinstance(model, Generated):
        raise ValueError("a Generated model has its own effects; see how power follows them with jaxmt.sweep")
    goal = _checked_goal(
        Goal(procedure, alpha, gamma, k, power, at_least, reps, seed_words(seed), success, looks), model, resamples
    )
    model = _in_the_graphs_order(goal, model)
    sampling, scale = Sampling.of(model, groups, ratio), 1.0
    if model.nulls is None and not mean_effects(model):
        raise ValueError("with nulls=None, the model's effect must say which hypotheses are false, but it has none")
    if goal.permutes and sample_size is None:
        raise ValueError(f"{goal.method.name} permutes raw data, so it needs sample_size")
    at = model
    if sample_size is not None:
        size = checks.whole_number(sample_size, "sample_size", sampling.smallest)
        at, scale = sampling.model_at(size, 0.0), sampling.noncentrality(size)
    elif ratio != 1 or groups != 2:
        warn("groups and ratio have no effect without sample_size: the answer is the mean of a statistic", UserWarning)

    def estimate_at(effect: float) -> PowerEstimate:
        if goal.permutes:
            return goal.estimate_at(sampling, size, _all_of_size(model, effect / scale))
        return PowerEstimate(goal, at.at(effect=_all_of_size(model, effect)))

    try:
        return least_effect(estimate_at) / scale
    except OutOfReach as stop:
        raise ValueError(
            f"no effect gives {goal.choice(sampling).name} a power of {goal.power}; it levels off at {stop.power:.3g}, "
            f"for a statistic's mean of up to {LARGEST_EFFECT:.0e}"
        ) from None
