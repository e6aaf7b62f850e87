"""`optimize`: the procedure or the graph with the most power under given models."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import optax
from numpy.typing import ArrayLike

from jaxmt._host import checks
from jaxmt._jax.types import Seed
from jaxmt.graphs.graph import Graph
from jaxmt.methods.choice import ProcedureLike, choose_method
from jaxmt.power.models import Model, Shifted
from jaxmt.power.models.base import check_counted_model, check_model
from jaxmt.power.models.effects import real_effects
from jaxmt.power.models.one_factor import why_not_one_factor
from jaxmt.power.optimize.graphs import optimize_graph
from jaxmt.power.optimize.procedures import MAX_N, optimize_procedure
from jaxmt.power.optimize.search import Optimum, Search
from jaxmt.power.simulation.metrics import Metric
from jaxmt.sequential.looks import Looks

_STEPS, _STEPS_FOR_A_GRAPH = 120, 400


def _weighted_models(models: Any, weights: ArrayLike | None) -> tuple[list[Model], np.ndarray]:
    models = list(models) if isinstance(models, list | tuple) else [models]
    if not models:
        raise ValueError("models is empty; give at least one")
    if weights is None and all(isinstance(item, tuple | list) and len(item) == 2 for item in models):
        models, weights = zip(*models, strict=True)
    for model in models:
        check_model(model)
        if model.n != models[0].n:
            raise ValueError(f"the models must share their n, but one has n = {models[0].n} and another n = {model.n}")
    weights = np.ones(len(models)) if weights is None else checks.weights(weights, len(models), "model")
    used = [model for model, weight in zip(models, weights, strict=True) if weight]
    return used, weights[weights > 0] / weights.sum()


def _check_has_effects(model: Model) -> None:
    if model.nulls == model.n:
        raise ValueError("a model has no false hypotheses (nulls = n), so its power is NaN: not a finite loss")
    if (
        model.nulls is None
        and isinstance(model, Shifted)
        and not real_effects(model.effect, model.n, None, model.sides)[2]
    ):
        raise ValueError("a model has no effect, so its power is NaN: not a finite loss")


def _check_models_of_a_procedure(models: list[Model], method: str) -> None:
    for model in models:
        check_counted_model(model, "optimize")
    if models[0].n > MAX_N:
        raise ValueError(f"optimize takes n up to {MAX_N:,}, got {models[0].n:,}; jaxmt.improve goes further")
    if method == "exact" and (lacking := next(filter(None, map(why_not_one_factor, models)), None)):
        raise ValueError(f'method="exact" needs {lacking}')


def optimize(
    procedure: ProcedureLike | Graph,
    models: Model | Sequence[Model] | Sequence[tuple[Model, float]],
    *,
    alpha: float,
    weights: ArrayLike | None = None,
    keep_discoveries: bool = False,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    method: Literal["auto", "exact", "relaxed"] = "auto",
    seed: Seed = 0,
    gamma: float = 0.05,
    k: int = 1,
    progress: bool | None = None,
    success: Metric | None = None,
    looks: Looks | None = None,
) -> Optimum:
    """Maximise the power at level α over valid constants, or over the weights and transitions of a graph.

    The result controls the start's rate under any dependence, whether or not the models are right; only the gain in
    power depends on them. Do not fit them to the p-values that you will test. If the search finds nothing better, the
    result is the start as the LP improves it.

    A graph is tuned by the gradient of `graph_power`, so it needs Bonferroni's test and normal statistics. What is 0 in
    the start stays 0. The result is judged on fresh replicates, and without a clear gain it is the start.

    Args:
        procedure: the start, as a `Procedure`, a name or a `Graph`. It must be valid under any dependence.
        models: a model, a list of them, or a list of (model, weight) pairs.
        alpha: the level, strictly between 0 and 1.
        weights: the models' weights, if not given as pairs; equal by default.
        keep_discoveries: keep every constant or share at or above the start's, so that none of its discoveries is lost.
        optimizer: an optax optimiser, which acts on the logarithms of the steps between the constants, or of a graph's
            shares. The default is Adam with a cosine decay.
        steps: how many it takes; by default 120, or 400 for a graph.
        method: the source of gradients: "exact" for `exact_power`, or "relaxed" for `soft_reject` on replicates. "auto"
            is exact where the model allows it, up to n = 5,000 and ρ = 0.95.
        seed: a whole number or a JAX key.
        gamma: the tolerated share of false rejections, for a named `fdp-*` method.
        k: the number of false rejections that makes an error, for a named `fdp-*` or `kfwer-*` method.
        progress: whether to show a bar; by default, for long runs on a terminal or in a notebook.
        success: for a graph, the goal in place of the average power: a JAX function `success(reject, null)` of one
            study, which gives a number or a boolean.
        looks: for a graph, a plan of interim analyses. The power is that at the last look.

    Returns:
        An `Optimum`, with the `procedure`, its `power`, and the `gain` with its error.

    Raises:
        ValueError: if the start is not valid, the models differ in n or have no effect, or n is above 100,000.

    Examples:
        >>> import jaxmt
        >>> best = jaxmt.optimize("fdp-bh-su", jaxmt.models.Equicorrelated(20, 10, 3), alpha=0.5, steps=30)
        >>> best.power > best.start_power
        True
    """
    (models, weights), choice = _weighted_models(models, weights), choose_method(procedure, gamma, k)
    choice.warn_of_idle_rate(gamma, k)
    if steps is None:
        steps = _STEPS_FOR_A_GRAPH if isinstance(procedure, Graph) else _STEPS
    alpha, steps = checks.level(alpha), checks.whole_number(steps, "steps", 1)
    checks.one_of(method, "method", ("auto", "exact", "relaxed"))
    for model in models if success is None else ():
        _check_has_effects(model)
    search = Search(models, weights, alpha, keep_discoveries, optimizer, steps, seed, progress, looks)
    if isinstance(procedure, Graph):
        if method != "auto":
            raise ValueError(
                f"a graph's gradient is unbiased, and neither exact nor relaxed; leave out method={method!r}"
            )
        return optimize_graph(procedure, search, success)
    if looks is not None:
        raise ValueError("with looks, optimize tunes a jaxmt.Graph; compare other methods with jaxmt.simulate")
    if success is not None:
        raise ValueError("success needs a jaxmt.Graph; a procedure's constants are tuned for the average power")
    _check_models_of_a_procedure(models, method)
    return optimize_procedure(choice.as_procedure(models[0].n, "optimize"), search, method)
