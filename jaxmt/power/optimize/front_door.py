"""`optimize`: the valid constants with the most power under given models."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.typing import ArrayLike

from jaxmt._host import checks
from jaxmt._jax.arrays import ceil_div
from jaxmt._jax.context import own_jax_context
from jaxmt._jax.pytree import detached
from jaxmt._jax.seeds import seed_words
from jaxmt._jax.types import Seed
from jaxmt.core.procedure import Procedure
from jaxmt.core.staircase import Staircase, staircase
from jaxmt.core.validity import TOLERANCE, largest_bound, valid_constants
from jaxmt.lp.improve import improve
from jaxmt.lp.problem import Slack, measure_slack
from jaxmt.lp.repair import raise_constants, repair
from jaxmt.methods.choice import ProcedureLike, choose_method
from jaxmt.power.exact.average_power import OutOfBudget, concrete_power
from jaxmt.power.models import Model
from jaxmt.power.models.base import check_counted_model
from jaxmt.power.models.one_factor import OneFactor, why_not_one_factor
from jaxmt.power.optimize import ascent
from jaxmt.power.optimize.objectives import ExactPower, RelaxedPower
from jaxmt.power.simulation.front_door import simulate

MAX_N = 100_000
_LARGEST_EXACT = 5_000
_LARGEST_UNAIDED = 100  # beyond, the relaxation goes most of the way, at a twentieth of the cost of exact steps
_LEARNING_RATES = 0.3, 0.05  # from the start, and from where the relaxation ended


@dataclass(frozen=True, eq=False)
class Optimum:
    """What `optimize` found.

    Attributes:
        procedure: the best one, with float64 constants that were checked like the LP's.
        history: the working estimate of the power before each of the last `steps` steps.
        power: that of `procedure`. It is exact where possible, and otherwise simulated on replicates that the search
            did not use.
        start_power: that of the starting procedure, by the same method.
    """

    procedure: Procedure
    history: np.ndarray
    power: float
    start_power: float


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


def _has_exact_power(model: Model) -> TypeGuard[OneFactor]:
    """Whether it is quick enough to climb."""
    return not why_not_one_factor(model) and model.n <= _LARGEST_EXACT and vars(model)["rho"] <= 0.95


def _powers(procedures: list[Procedure], model: Model, alpha: float, seed: Seed) -> np.ndarray:
    if _has_exact_power(model):
        with suppress(OutOfBudget):
            return np.array([concrete_power(alpha * each.constants, each.step, model) for each in procedures])
    reps = int(np.clip(5e7 / model.n, 2_000, 200_000))
    return simulate(procedures, model, alpha=alpha, reps=reps, seed=seed).power


def _lp_solution(start: Procedure) -> np.ndarray:
    """The rival that the search must beat. Without a tight row the LP is slow, so the start stands in."""
    if largest_bound(start.constants, start.rate, start.step) < 1 - TOLERANCE:
        return start.constants
    return improve(start.constants, start.rate, start.step, tol=1e-6).constants


def _certified(a: Staircase, slack: Slack, constants: np.ndarray) -> np.ndarray:
    feasible = raise_constants(a, repair(a, slack, constants - slack.start))
    if not a.matvec(feasible).max() <= 1 + TOLERANCE:
        raise RuntimeError("the optimised constants failed their certificate; this is a bug in jaxmt")
    return feasible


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
    procedure = choice.as_procedure(models[0].n, "optimize")
    rate, step = procedure.rate, procedure.step
    start = Procedure(valid_constants(procedure.constants, rate, step), rate, step)
    a = staircase(start.n, start.rate, start.step)
    slack = measure_slack(a, start.constants if keep_discoveries else np.zeros(start.n))
    is_exact = [method == "exact" or (method == "auto" and _has_exact_power(model)) for model in models]
    stages = (
        [[False] * len(models), is_exact]
        if method == "auto" and any(is_exact) and start.n > _LARGEST_UNAIDED
        else [is_exact]
    )

    with own_jax_context():  # a model may be the user's code, so it keeps their precision
        key = jax.random.wrap_key_data(jnp.array(seed_words(seed)), impl="threefry2x32")
        judging_key, *keys = jax.random.split(key, 1 + len(models))
        objectives = [
            [
                ExactPower.of(start, cast(OneFactor, model), alpha) if exactly else RelaxedPower.draw(model, key)
                for model, key, exactly in zip(models, keys, stage, strict=True)
            ]
            for stage in stages
        ]
    found, firsts = [_lp_solution(start)], ascent.first_parameters(start, slack)
    history: list[float] = []
    with own_jax_context(x64=True):
        ceiling = slack.start + slack.cap if slack.start.any() else np.full(start.n, np.inf)
        region = ascent.Region(*map(jnp.asarray, (slack.start, ceiling, slack.by_row)))
        for goals, learning_rate, since in zip(objectives, _LEARNING_RATES, (0, 2 / 3), strict=False):
            count = ceil_div(steps, 3) if since else steps
            own = ascent.default_optimizer(count, learning_rate) if optimizer is None else optimizer
            setting = jax.device_put(detached((start, region, goals, weights, alpha)))
            run = ascent.climb(firsts, setting, own, count, progress, since)
            found, firsts, history = [*found, run.constants(region, start)], [run.parameters], history + run.history

    name = f"{procedure.name or 'procedure'}-opt"
    rivals = [Procedure(_certified(a, slack, constants), rate, step, name=name) for constants in found]
    of_start, *powers = weights @ np.array([_powers([start, *rivals], model, alpha, judging_key) for model in models])
    return Optimum(rivals[np.argmax(powers)], np.array(history[-steps:]), float(max(powers)), float(of_start))
