"""`simulate` and `sweep`: power and error rates of many procedures on the same replicates."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Literal

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxmt._host import checks
from jaxmt._host.runtime import progress_bar
from jaxmt._jax.seeds import seed_words
from jaxmt._jax.types import Seed
from jaxmt.methods.choice import MethodLike
from jaxmt.power.models import Model, Shifted, StudentT
from jaxmt.power.models.base import check_model
from jaxmt.power.models.effects import Effect, RandomEffect, mean_effect
from jaxmt.power.simulation import counts, precision
from jaxmt.power.simulation.accumulator import MEASURES, Estimates
from jaxmt.power.simulation.compared import NEEDS_CONCRETE, ComparedMethod, Job, compared_methods
from jaxmt.power.simulation.engine import SAMPLERS, Study
from jaxmt.power.simulation.precision import MAX_REPS
from jaxmt.power.simulation.rare_events import least_errors
from jaxmt.power.simulation.results import Simulation, Sweep

DEFAULT_REPS = 20_000


def cheaper_sampler(methods: list[ComparedMethod], points: Sequence[Model]) -> str:
    """By the sizes alone, so that the choice is the same on every machine. benchmarks/simulation.py times both."""
    crossing = (1_500 + 150 * len(methods)) // (4 if isinstance(points[0], StudentT) else 1)
    return "counts" if points[0].n > crossing and not counts.why_not(methods, points) else "draws"


def _errors(study: Study, estimates: Estimates, to_precision: bool) -> np.ndarray:
    errors = precision.cautious_errors(study, estimates.variance) if to_precision else np.sqrt(estimates.variance)
    methods = study.job.methods[: study.size]
    least = np.stack(
        [
            least_errors(methods, point, accumulator, Estimates(*own), study.reps)
            for point, accumulator, *own in zip(study.points, study.accumulators, *estimates, strict=True)
        ]
    )
    if to_precision:  # these already allow for any event that was not seen, as they lie between 0 and 1
        least[:, np.not_equal(MEASURES, "rejections")] = 0
    return np.maximum(errors, least)


def _fields(study: Study, shape: tuple[int, ...], to_precision: bool) -> dict[str, Any]:
    """The fields of a result, with estimates of shape (*shape, procedure)."""
    methods, estimates = study.job.methods[: study.size], study.estimates()
    mean, _, between = estimates
    between = precision.cautious_errors(study, between) if to_precision else np.sqrt(between)
    fields = {
        "names": tuple(each.name for each in methods),
        "alpha": np.array([each.alpha for each in methods]),
        "rates": tuple(each.rate for each in methods),
        "n": study.points[0].n,
        "reps": study.reps,
        "sampler": study.sampler,
        "difference_se": (between * (1 - np.eye(study.size))).reshape(*shape, study.size, study.size),
    }
    for suffix, values in (("", mean), ("_se", _errors(study, estimates, to_precision))):
        fields |= {name + suffix: values[:, i].reshape(*shape, -1) for i, name in enumerate(MEASURES)}
    if study.kept is not None:
        false_rejections, rejections = np.stack([np.concatenate(batches, axis=-1) for batches in study.kept], axis=1)
        for name, kept in (("false_rejections", false_rejections), ("true_rejections", rejections - false_rejections)):
            fields[name] = kept.reshape(*shape, study.size, study.reps)
    return fields


def _estimate(
    procedures: MethodLike | Iterable[MethodLike],
    points: Sequence[Model],
    shape: tuple[int, ...],
    *,
    alpha: ArrayLike,
    se: float | None,
    reps: int | None,
    seed: Seed,
    sampler: str | None,
    gamma: float | None,
    k: int | None,
    keep: bool,
    chunk: int | None,
    progress: bool | None,
) -> dict[str, Any]:
    se = None if se is None else checks.positive(se, "se")
    reps = None if reps is None else precision.check_reps(reps)
    chunk = None if chunk is None else checks.whole_number(chunk, "chunk", 1)
    if sampler is not None:
        checks.one_of(sampler, "sampler", tuple(SAMPLERS))
    if checks.is_traced(jax.tree.leaves(points[0])):
        raise ValueError(NEEDS_CONCRETE)
    seed, methods = seed_words(seed), compared_methods(procedures, points[0], alpha, gamma, k)
    sampler = sampler or ("draws" if se is None else cheaper_sampler(methods, points))
    if sampler == "counts" and (lacking := counts.why_not(methods, points)):
        raise ValueError(f'sampler="counts" needs {lacking}')

    stratified = se is not None and (reps or MAX_REPS) >= precision.FEWEST_REPS
    study = Study(Job(methods, seed, precision.STRATA if stratified else 1, chunk), points, sampler, gamma, k, keep)
    with progress_bar(None, "simulate", "rep", progress) as advance:
        if se is None:
            study.extend(reps or DEFAULT_REPS, advance)
        else:
            precision.run_to(study, se, reps, advance)
    return _fields(study, shape, se is not None)


def simulate(
    procedures: MethodLike | Iterable[MethodLike],
    model: Model,
    *,
    alpha: ArrayLike,
    se: float | None = None,
    reps: int | None = None,
    seed: Seed = 0,
    sampler: Literal["draws", "counts"] | None = None,
    gamma: float | None = None,
    k: int | None = None,
    keep: bool = False,
    chunk: int | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Estimate the power and the error rates of procedures, on the same replicates and on all devices.

    The estimates hold for the model, and prove nothing about other data.

    Args:
        procedures: method names, `Procedure`s and `Rule`s, mixed. A name is built for the model's n.
        model: one of `jaxmt.models`.
        alpha: one level, or one for each procedure.
        se: run until the standard error of every power is at most this; of every error rate, if nothing is false. It
            takes far fewer replicates than `reps` alone would for the same error.
        reps: the number of replicates, 20,000 by default. With `se` it is only a cap, and has no default.
        seed: a whole number or a JAX key. It alone fixes the replicates, whatever the chunks and devices.
        sampler: "draws", or "counts", whose cost hardly grows with n, for fixed thresholds under `Equicorrelated` or
            `StudentT`. By default "draws", or with `se` the cheaper one.
        gamma: γ for named methods and for `.exceedance`; by default each procedure's own, or 0.05.
        k: k for named methods and for `.fwer`; by default each procedure's own, or 1.
        keep: whether to keep each replicate's `.false_rejections` and `.true_rejections`.
        chunk: about the most replicates in one compiled call, to save memory.
        progress: whether to show a bar; by default, for long runs on a terminal or in a notebook.

    Returns:
        A `Simulation`, with a standard error beside each estimate.

    Raises:
        ValueError: if an argument is traced or invalid, or `se` would need more than 4 billion replicates.

    Warns:
        UserWarning: if `reps` stops the run before it reaches `se`.

    Examples:
        >>> import jaxmt
        >>> model = jaxmt.models.Equicorrelated(n=100, nulls=50, effect=3, rho=0.5)
        >>> jaxmt.simulate(["holm", "bh"], model, alpha=0.05).power.round(2)
        array([0.34, 0.71])
    """
    check_model(model)
    options: dict[str, Any] = {
        "alpha": alpha,
        "se": se,
        "reps": reps,
        "seed": seed,
        "sampler": sampler,
        "gamma": gamma,
        "k": k,
    }
    fields = _estimate(procedures, [model], (), keep=keep, chunk=chunk, progress=progress, **options)
    fields |= {"nulls": model.nulls, "effect": getattr(model, "effect", np.nan)}
    return Simulation(**fields)


def sweep(
    procedures: MethodLike | Iterable[MethodLike],
    model: Shifted,
    *,
    alpha: ArrayLike,
    nulls: ArrayLike | None = None,
    effects: Effect | None = None,
    rhos: ArrayLike | None = None,
    se: float | None = None,
    reps: int | None = None,
    seed: Seed = 0,
    sampler: Literal["draws", "counts"] | None = None,
    gamma: float | None = None,
    k: int | None = None,
    keep: bool = False,
    chunk: int | None = None,
    progress: bool | None = None,
) -> Sweep:
    """Simulate over a grid of designs.

    All design points share their random numbers, so curves come out smooth, and without `se` each point equals
    `simulate` there. With `se`, all get as many replicates as the hardest needs.

    Args:
        procedures: method names, `Procedure`s and `Rule`s, mixed. A name is built for the model's n.
        model: one of `jaxmt.models` with an effect. It gives what the grid does not vary.
        alpha: one level, or one for each procedure.
        nulls: the numbers of true null hypotheses.
        effects: the effects, one number for each design point.
        rhos: the correlations. If given, they add a first axis.
        se: run until the standard error of every power is at most this; of every error rate, if nothing is false. It
            takes far fewer replicates than `reps` alone would for the same error.
        reps: the number of replicates, 20,000 by default. With `se` it is only a cap, and has no default.
        seed: a whole number or a JAX key. It alone fixes the replicates, whatever the chunks and devices.
        sampler: "draws", or "counts", whose cost hardly grows with n, for fixed thresholds under `Equicorrelated` or
            `StudentT`. By default "draws", or with `se` the cheaper one.
        gamma: γ for named methods and for `.exceedance`; by default each procedure's own, or 0.05.
        k: k for named methods and for `.fwer`; by default each procedure's own, or 1.
        keep: whether to keep each replicate's `.false_rejections` and `.true_rejections`.
        chunk: about the most replicates in one compiled call, to save memory.
        progress: whether to show a bar; by default, for long runs on a terminal or in a notebook.

    Returns:
        A `Sweep`, with estimates as [nulls, effect, procedure].

    Raises:
        ValueError: if the grid is empty or does not fit the model, or as `simulate` does.

    Examples:
        >>> import jaxmt
        >>> model = jaxmt.models.Equicorrelated(100, 50, 3)
        >>> jaxmt.sweep(["holm", "bh"], model, alpha=0.05, effects=[2, 3, 4]).power.shape
        (1, 3, 2)
    """
    if not isinstance(model, Shifted):
        raise ValueError(f"a sweep needs a model with an effect, such as Equicorrelated, got {model!r}")
    if rhos is not None and not hasattr(model, "rho"):
        raise ValueError(f"rhos needs a model with a correlation rho, which {type(model).__name__} lacks")
    if effects is not None and np.iterable(effects) and any(np.size(effect) > 1 for effect in effects):
        raise ValueError(
            "effects is a grid, with one number for each design point; for an effect per false hypothesis, "
            "give the model that vector and leave effects out"
        )
    nulls, rhos = np.ravel(model.nulls if nulls is None else nulls), None if rhos is None else np.ravel(rhos)
    grid: list[Effect] = [model.effect]
    if effects is not None:
        grid = [effects] if isinstance(effects, RandomEffect) else list(np.ravel(effects))
    dependences = [model] if rhos is None else [model.at(rho=rho) for rho in rhos]
    points = [each.at(nulls=n_null, effect=effect) for each in dependences for n_null in nulls for effect in grid]
    if not points:
        raise ValueError("the grid is empty: give at least one value for each of nulls, effects and rhos")
    shape = (*(() if rhos is None else rhos.shape), nulls.size, len(grid))
    options: dict[str, Any] = {
        "alpha": alpha,
        "se": se,
        "reps": reps,
        "seed": seed,
        "sampler": sampler,
        "gamma": gamma,
        "k": k,
    }
    fields = _estimate(procedures, points, shape, keep=keep, chunk=chunk, progress=progress, **options)
    fields |= {"nulls": nulls.astype(int), "effect": np.array([mean_effect(effect) for effect in grid])}
    return Sweep(rho=None if rhos is None else rhos.astype(float), **fields)
