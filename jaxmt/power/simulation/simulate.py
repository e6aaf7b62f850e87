"""`simulate` and `sweep`: power and error rates of many procedures on the same replicates."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Mapping
from itertools import product
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxmt._jax.types import Seed
from jaxmt.methods.choice import MethodLike
from jaxmt.power.models import Model, Shifted
from jaxmt.power.models.base import check_model
from jaxmt.power.models.effects import Effect, RandomEffect, mean_effect
from jaxmt.power.simulation.driver import Options, run_scenarios
from jaxmt.power.simulation.metrics import Metric
from jaxmt.power.simulation.preparation import Preparation
from jaxmt.power.simulation.results import Simulation, Sweep, fields_of, scenario_fields
from jaxmt.power.simulation.scenario import Over, Scenario, check_count, scenarios_of
from jaxmt.power.simulation.traced import is_traced_call, simulate_traced
from jaxmt.sequential.looks import Looks

Methods = MethodLike | Iterable[MethodLike]
Metrics = Mapping[str, Metric]
Folder = str | os.PathLike[str]


def simulate(
    procedures: Methods,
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
    metrics: Metrics | None = None,
    checkpoint: Folder | None = None,
    looks: Looks | None = None,
) -> Simulation:
    """Estimate the power and the error rates of procedures, on the same replicates and on all devices.

    The estimates hold for the model, and prove nothing about other data.

    With `reps` it runs under `jit`, `vmap`, `grad` and `shard_map`, on the same replicates. Traced may be `alpha`,
    `seed`, a model's floats, a `Procedure`, a `Graph`, and whatever your functions close over. An invalid value then
    gives NaN. A derivative is a slope over a finite step, in at most 64 scalars.

    Args:
        procedures: method names, `Procedure`s, `Graph`s and `Rule`s, mixed. A name is built for the model's n.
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
        metrics: more to measure, by name: JAX functions `f(reject, null)` of one replicate, which give a number, a
            boolean or an array. `jaxmt.metrics` has ready ones. A NaN is left out of the mean.
        checkpoint: a folder in which the run keeps its progress, and from which it goes on. It belongs to one study.
        looks: a plan of interim analyses, at each of which the methods get the sequential p-values. The model's effect
            is then the mean of a statistic at its last look.

    Returns:
        A `Simulation`, with a standard error beside each estimate.

    Raises:
        ValueError: if an argument is invalid, the checkpoint is another study's, or `se` would need more than 4 billion
            replicates; or if a traced call has `se`, `keep`, a checkpoint, the counts sampler or a rule on the host.

    Warns:
        DataWarning: if `reps` stops the run before it reaches `se`.

    Examples:
        >>> import jaxmt
        >>> model = jaxmt.models.Equicorrelated(n=100, nulls=50, effect=3, rho=0.5)
        >>> jaxmt.simulate(["holm", "bh"], model, alpha=0.05).power.round(2)
        array([0.34, 0.71])
    """
    check_model(model)
    options = Options(se, reps, seed, sampler, keep, chunk, progress, checkpoint).checked()
    preparation, scenario = Preparation(procedures, metrics), Scenario(model, alpha, gamma, k, looks=looks).at({})
    if is_traced_call(preparation, scenario, seed):
        return simulate_traced(preparation, scenario, options)
    (summary,), kept = run_scenarios(preparation, scenario, [scenario], options, to_the_hardest=True)
    effect = model._traits.effect
    design: dict[str, Any] = {"nulls": summary.nulls, "effect": np.nan if effect is None else effect}
    return Simulation(**fields_of([summary], (), kept), **design)


def _axes(model: Any, nulls: ArrayLike | None, effects: Effect | None, rhos: ArrayLike | None) -> dict[str, list[Any]]:
    """The axes of a sweep that are given, in the order of the result."""
    if not isinstance(model, Shifted):
        raise ValueError(f"without over=, a sweep needs a model with an effect, such as Equicorrelated, got {model!r}")
    if rhos is not None and model._traits.rho is None:
        raise ValueError(f"rhos needs a model with a correlation rho, which {type(model).__name__} lacks")
    if effects is not None and np.iterable(effects) and any(np.size(effect) > 1 for effect in effects):
        raise ValueError(
            "effects is a grid, with one number for each design point; for an effect per false hypothesis, "
            "give the model that vector and leave effects out, or use over="
        )
    given: dict[str, Any] = {"rho": rhos, "nulls": nulls, "effect": effects}
    axes = {
        name: [values] if isinstance(values, RandomEffect) else np.ravel(values).tolist()
        for name, values in given.items()
        if values is not None
    }
    if not all(axes.values()):
        raise ValueError("the grid is empty: give at least one value for each of nulls, effects and rhos")
    check_count(math.prod(map(len, axes.values())))
    return axes


def sweep(
    procedures: Methods,
    model: Model | Callable[..., Model],
    *,
    alpha: ArrayLike | None = None,
    over: Over | None = None,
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
    metrics: Metrics | None = None,
    checkpoint: Folder | None = None,
    looks: Looks | None = None,
) -> Sweep:
    """Simulate many scenarios.

    Each equals `simulate` there with the same seed, so they share their random numbers, and curves come out smooth.
    Only with `se` and without `over` do all get as many replicates as the hardest needs.

    Args:
        procedures: method names, `Procedure`s, `Graph`s and `Rule`s, mixed. A name is built for the model's n.
        model: one of `jaxmt.models`, which gives what does not vary; or a function from the names in `over` to one.
        alpha: one level, or one for each procedure, unless `over` varies it.
        over: a dict of lists, for all their combinations; or a list of dicts or a DataFrame, for those scenarios. A
            name is an argument of the model, or alpha, gamma or k.
        nulls: in place of `over`, the numbers of true null hypotheses.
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
        metrics: more to measure, by name: JAX functions `f(reject, null)` of one replicate, which give a number, a
            boolean or an array. `jaxmt.metrics` has ready ones. A NaN is left out of the mean.
        checkpoint: a folder in which the run keeps its progress, and from which it goes on. It belongs to one study.
        looks: a plan of interim analyses, at each of which the methods get the sequential p-values. The model's effect
            is then the mean of a statistic at its last look.

    Returns:
        A `Sweep`, with estimates as [*the axes of `over`, procedure], or else as [nulls, effect, procedure].

    Raises:
        ValueError: if the grid is empty, has over 100,000 scenarios or does not fit the model, or as `simulate` does.

    Examples:
        >>> import jaxmt
        >>> model = jaxmt.models.Equicorrelated(100, 50, 3)
        >>> jaxmt.sweep(["holm", "bh"], model, alpha=0.05, over={"effect": [2, 3, 4], "rho": [0, 0.5]}).power.shape
        (3, 2, 2)
    """
    options = Options(se, reps, seed, sampler, keep, chunk, progress, checkpoint).checked()
    preparation, base = Preparation(procedures, metrics), Scenario(model, alpha, gamma, k, looks=looks)
    if over is not None:
        if any(axis is not None for axis in (nulls, effects, rhos)):
            raise ValueError("over excludes nulls, effects and rhos; put them into it, as 'nulls', 'effect' and 'rho'")
        points, shape = scenarios_of(over)
        if both := [name for name in metrics or () if any(name in point for point in points)]:
            raise ValueError(f"{both[0]!r} names both a metric and something in over; rename the metric")
        summaries, kept = run_scenarios(preparation, base, list(map(base.at, points)), options, to_the_hardest=False)
        return Sweep(**scenario_fields(summaries, shape, kept))
    axes = _axes(model, nulls, effects, rhos)
    scenarios = [base.at(dict(zip(axes, point, strict=True))) for point in product(*axes.values())]
    summaries, kept = run_scenarios(preparation, base, scenarios, options, to_the_hardest=True)
    grid = {"nulls": [summaries[0].nulls], "effect": [summaries[0].effect]} | axes
    shape = tuple(len(grid[name]) for name in ("rho", "nulls", "effect") if name in grid)
    design: dict[str, Any] = {
        "rho": np.array(grid["rho"], float) if "rho" in grid else None,
        "nulls": np.array(grid["nulls"], None if nulls is None else int),
        "effect": np.array(list(map(mean_effect, grid["effect"]))),
    }
    return Sweep(**fields_of(summaries, shape, kept), **design)
