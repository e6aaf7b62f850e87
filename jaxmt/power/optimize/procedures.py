"""`optimize` for a procedure: the valid constants with the most power."""

from contextlib import suppress
from typing import Any, TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np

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
from jaxmt.power.exact.average_power import OutOfBudget, concrete_power
from jaxmt.power.models import Model
from jaxmt.power.models.one_factor import OneFactor, why_not_one_factor
from jaxmt.power.optimize import ascent
from jaxmt.power.optimize.constants import Region, constants_at, first_parameters, power_at
from jaxmt.power.optimize.objectives import ExactPower, RelaxedPower
from jaxmt.power.optimize.search import Optimum, RivalPowers, Search
from jaxmt.power.simulation.simulate import simulate

MAX_N = 100_000
_LARGEST_EXACT = 5_000
_LARGEST_UNAIDED = 100  # beyond, the relaxation goes most of the way, at a twentieth of the cost of exact steps
_LEARNING_RATES = 0.3, 0.05  # from the start, and from where the relaxation ended


def _has_exact_power(model: Model) -> TypeGuard[OneFactor]:
    """Whether the model's exact power is quick enough to optimise."""
    return not why_not_one_factor(model) and model.n <= _LARGEST_EXACT and vars(model)["rho"] <= 0.95


def _judged(procedures: list[Procedure], model: Model, alpha: float, seed: Seed) -> RivalPowers:
    if _has_exact_power(model):
        with suppress(OutOfBudget):
            powers = np.array([concrete_power(alpha * each.constants, each.step, model) for each in procedures])
            return RivalPowers(powers, 0 * powers)
    reps = int(np.clip(5e7 / model.n, 2_000, 200_000))
    return RivalPowers.of(simulate(procedures, model, alpha=alpha, reps=reps, seed=seed), "power")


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


def optimize_procedure(procedure: Procedure, search: Search, method: str) -> Optimum:
    models, weights, alpha, keep_discoveries, optimizer, steps, seed, progress, _ = search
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
    found, firsts = [_lp_solution(start)], first_parameters(start, slack)
    history: list[float] = []
    with own_jax_context(x64=True):
        ceiling = slack.start + slack.cap if slack.start.any() else np.full(start.n, np.inf)
        region = Region(*map(jnp.asarray, (slack.start, ceiling, slack.by_row)))
        for goals, learning_rate, since in zip(objectives, _LEARNING_RATES, (0, 2 / 3), strict=False):
            count = ceil_div(steps, 3) if since else steps
            own = ascent.default_optimizer(count, learning_rate) if optimizer is None else optimizer
            setting = jax.device_put(detached((start, region, goals, weights, alpha)))
            run = ascent.gradient_ascent(power_at, firsts, setting, own, count, progress, since)
            found, firsts, history = (
                [*found, constants_at(run.found, region, start)],
                [run.found],
                history + run.history,
            )

    name = f"{procedure.name or 'procedure'}-opt"
    rivals = [Procedure(_certified(a, slack, constants), rate, step, name=name) for constants in found]
    by_model = [_judged([start, *rivals], model, alpha, judging_key) for model in models]
    (of_start, *powers), (_, *errors) = RivalPowers.weighted(by_model, weights, share_replicates=True)
    best = int(np.argmax(powers))
    figures = map(float, (powers[best], of_start, errors[best]))
    return Optimum(cast(Any, rivals[best]), np.array(history[-steps:]), *figures)
