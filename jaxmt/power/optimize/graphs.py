"""`optimize` for a graph: each row is a softmax over the entries that are not 0."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._jax.arrays import namespace
from jaxmt._jax.context import own_jax_context
from jaxmt._jax.devices import Devices
from jaxmt._jax.seeds import seed_words
from jaxmt._jax.types import Array, ArrayT, PyTree
from jaxmt.graphs.graph import Graph
from jaxmt.graphs.shares import as_shares
from jaxmt.power.optimize import ascent
from jaxmt.power.optimize.differentiable import average_power, objective_for
from jaxmt.power.optimize.search import Optimum, RivalPowers, Search
from jaxmt.power.simulation.metrics import Metric
from jaxmt.power.simulation.simulate import simulate

_REPS_IN_A_STEP, _JUDGING_REPS = 1_000, 2**19
_LEARNING_RATE = 0.2
_CLEAR_GAIN = 2  # standard errors


class Region(NamedTuple):
    """The graphs whose rows are `floor` and then all that is left of 1, shared among the free entries."""

    floor: Array  # the transitions, and then the weights
    is_free: Array

    def rows_at(self, logits: ArrayT) -> ArrayT:
        xp = namespace(logits)
        logits = xp.where(self.is_free, logits, -1e30)
        odds = xp.exp(logits - logits.max(axis=1, keepdims=True))
        left = xp.maximum(1 - self.floor.sum(axis=1, keepdims=True), 0)
        return self.floor + xp.where(self.is_free, left * odds / odds.sum(axis=1, keepdims=True), 0)


def _power_at(logits: jax.Array, setting: PyTree, step: int, done: float) -> jax.Array:
    """The power on fresh replicates at each step, so that the graph cannot be fitted to their noise."""
    region, objectives, weights, alpha, numbers = setting
    rows, fresh = region.rows_at(logits), numbers + jnp.uint32(step * numbers.size)
    shares = as_shares(rows[-1], rows[:-1])
    return (jnp.stack([objective.mean(shares, alpha, fresh) for objective in objectives]) * weights).sum()


def _judged(graphs: list[Graph], search: Search, success: Metric, keys: list[jax.Array]) -> RivalPowers:
    options: dict[str, Any] = {"alpha": search.alpha, "reps": _JUDGING_REPS, "metrics": {"success": success}}
    studies = [
        simulate(graphs, model, seed=key, progress=False, looks=search.looks, **options)
        for model, key in zip(search.models, keys, strict=True)
    ]
    return RivalPowers.weighted([RivalPowers.of(study, "success") for study in studies], search.weights)


def optimize_graph(start: Graph, search: Search, success: Metric | None) -> Optimum:
    if start._is_traced:
        raise ValueError("optimize needs a concrete graph; under jit or grad use jaxmt.graph_power")
    start = start._checked()
    rows, devices = np.concatenate([start.transitions, start.weights[None]]), Devices.all()
    region = Region(rows * search.keep_discoveries, rows > 0)
    with own_jax_context():
        key = jax.random.wrap_key_data(jnp.array(seed_words(search.seed)), impl="threefry2x32")
        climbing, judging = jax.random.split(key, (2, len(search.models)))
        objectives = [
            objective_for(start, model, success, own, search.looks, "optimize")
            for model, own in zip(search.models, climbing, strict=True)
        ]
        placed = devices.place((region, objectives, search.weights, search.alpha))
        setting = (*jax.tree.map(jnp.asarray, placed), jnp.asarray(devices.shared_out_numbers(_REPS_IN_A_STEP)))
        optimizer = search.optimizer or ascent.default_optimizer(search.steps, _LEARNING_RATE)
        logits = np.log(np.where(region.is_free, rows, 1))
        run = ascent.gradient_ascent(_power_at, [logits], setting, optimizer, search.steps, search.progress)
    rows = region.rows_at(run.found.astype(np.float64))
    tuned = replace(start, weights=rows[-1], transitions=rows[:-1], title=f"{start.title or 'graph'}-opt")
    verdict = _judged([start, tuned], search, success or average_power, list(judging))
    (before, after), error = verdict.powers.tolist(), float(verdict.gain_se[1])
    best, power = (tuned, after) if after - before > _CLEAR_GAIN * error else (start, before)
    return Optimum(cast(Any, best), np.array(run.history), power, before, error)
