"""`optimize`: the valid constants with the most power under given models."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import optax
from numpy.typing import ArrayLike

from jaxmt._host import checks
from jaxmt._jax.types import Seed
from jaxmt.methods.choice import ProcedureLike, choose_method
from jaxmt.power.models import Model
from jaxmt.power.models.base import check_counted_model
from jaxmt.power.models.one_factor import why_not_one_factor
from jaxmt.power.optimize.procedures import MAX_N, optimize_procedure
from jaxmt.power.optimize.search import Optimum, Search


def _weighted_models(models: Any, weights: ArrayLike | None) -> tuple[list[Model], np.ndarray]:
    models = list(models) if isinstance(models, list | tuple) else [models]
    if not models:
        raise ValueError("models is empty; give at least one")
    if weights is None and all(isinstance(item, tuple | list) and len(item) == 2 for item in models):
        models, weights = zip(*models, strict=True)
    for model in models:
        check_counted_model(model, "optimize")
        if model.n != models[0].n:
            raise ValueError(f"the models must share their n, but one has n = {models[0].n} and another n = {model.n}")
        if model.nulls == model.n:
            raise ValueError("a model has no false hypotheses (nulls = n), so its power is NaN: not a finite loss")
    weights = np.ones(len(models)) if weights is None else checks.weights(weights, len(models), "model")
    used = [model for model, weight in zip(models, weights, strict=True) if weight]
    return used, weights[weights > 0] / weights.sum()


def optimize(
    procedure: ProcedureLike,
    models: Model | Sequence[Model] | Sequence[tuple[Model, float]],
    *,
    alpha: float,
    weights: ArrayLike | None = None,
    keep_discoveries: bool = False,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 120,
    method: Literal["auto", "exact", "relaxed"] = "auto",
    seed: Seed = 0,
    gamma: float = 0.05,
    k: int = 1,
    progress: bool | None = None,
) -> Optimum:
    """Maximise the power at level α over valid constants, by gradients.

    The result controls the start's rate under any dependence, whether or not the models are right; only the gain in
    power depends on them. Do not fit them to the p-values that you will test. If the search finds nothing better, the
    result is the start as the LP improves it.

    Args:
        procedure: the start, as a `Procedure` or a name. It must be valid under any dependence.
        models: a model, a list of them, or a list of (model, weight) pairs.
        alpha: the level, strictly between 0 and 1.
        weights: the models' weights, if not given as pairs; equal by default.
        keep_discoveries: keep every constant at or above the start's, so that none of its discoveries is lost.
        optimizer: an optax optimiser, which acts on the logarithms of the steps between the constants. The default is
            Adam with a cosine decay.
        steps: how many it takes.
        method: the source of gradients: "exact" for `exact_power`, or "relaxed" for `soft_reject` on replicates. "auto"
            is exact where the model allows it, up to n = 5,000 and ρ = 0.95.
        seed: a whole number or a JAX key.
        gamma: the tolerated share of false rejections, for a named `fdp-*` method.
        k: the number of false rejections that makes an error, for a named `fdp-*` or `kfwer-*` method.
        progress: whether to show a bar; by default, for long runs on a terminal or in a notebook.

    Returns:
        An `Optimum`, with the `procedure` and its `power`.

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
    alpha, steps = checks.level(alpha), checks.whole_number(steps, "steps", 1)
    checks.one_of(method, "method", ("auto", "exact", "relaxed"))
    if models[0].n > MAX_N:
        raise ValueError(f"optimize takes n up to {MAX_N:,}, got {models[0].n:,}; jaxmt.improve goes further")
    if method == "exact" and (lacking := next(filter(None, map(why_not_one_factor, models)), None)):
        raise ValueError(f'method="exact" needs {lacking}')
    search = Search(models, weights, alpha, keep_discoveries, optimizer, steps, seed, progress)
    return optimize_procedure(choice.as_procedure(models[0].n, "optimize"), search, method)
