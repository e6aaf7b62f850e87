"""`graph_power`: a graph's power as a JAX function."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._host import checks
from jaxmt._jax.arrays import ceil_div
from jaxmt._jax.devices import Devices
from jaxmt._jax.pytree import detached
from jaxmt._jax.seeds import words_of_any_seed
from jaxmt._jax.sharding import in_callers_program
from jaxmt._jax.types import Array, Scalar, Seed
from jaxmt.core.procedure import check_alpha
from jaxmt.graphs.graph import Graph
from jaxmt.graphs.limits import check_limit
from jaxmt.power.models import Model, Shifted
from jaxmt.power.models.base import check_model
from jaxmt.power.models.sequential import check_model_for, information_shares
from jaxmt.power.optimize.graph_objective import GraphObjective
from jaxmt.power.simulation.metrics import Metric, traced_metric
from jaxmt.power.simulation.precision import check_reps
from jaxmt.sequential.looks import Looks
from jaxmt.sequential.tables import bounds_at_the_levels

_LEAST_EIGENVALUE = 1e-6
_BLOCK_ON_A_CPU, _BLOCK = 2**12, 2**17


def average_power(reject: jax.Array, null: jax.Array) -> jax.Array:
    """The share of the effects that are rejected; NaN in a replicate with no effect, which is then left out."""
    return (reject & ~null).sum(dtype=jnp.float32) / (~null).sum(dtype=jnp.float32)


def _check_differentiable(graph: Graph, model: Model, caller: str) -> None:
    check_model(model)
    check_limit("the gradient of a graph's power", graph.n)
    if graph._groups:
        raise ValueError(
            f"{caller} needs a graph with Bonferroni's test, for an unbiased gradient. Tune it with that, and then "
            "choose Simes' test or a parametric one, which reject at least as much; jaxmt.simulate takes those"
        )
    if not (isinstance(model, Shifted) and model.built_in) or model._traits.df is not None:
        raise ValueError(
            f"{caller} needs normal statistics, for an unbiased gradient: Equicorrelated, Correlated, AR1, Blocks, or "
            f"Factor without df. jaxmt.simulate takes this {type(model).__name__}"
        )
    if model.n != graph.n:
        raise ValueError(f"the graph is for n = {graph.n}, but the model has n = {model.n}")


def objective_for(
    graph: Graph, model: Any, success: Metric | None, seed: Seed, looks: Looks | None, caller: str
) -> GraphObjective:
    _check_differentiable(graph, model, caller)
    information: Array = np.ones((1, 1), np.float32)
    names, known_bounds = graph.names, None
    if looks is not None:
        check_model_for(looks, model)
        looks = looks._in_order_of(names, "the graph")
        names, information = looks.names or names, information_shares(looks)
        known_bounds = bounds_at_the_levels(looks._designs())
    model = model._in_order_of(names)
    correlation = model._correlation()
    if not checks.is_traced(correlation) and np.linalg.eigvalsh(np.asarray(correlation))[0] < _LEAST_EIGENVALUE:
        raise ValueError(
            f"{caller} needs correlations of full rank, but one of the model's statistics follows from the others; "
            "jaxmt.simulate takes such a model"
        )
    if not (success is None or callable(success)):
        raise ValueError(f"success must be a function of (reject, null), got {success!r}")
    traced = traced_metric("success", success or average_power, graph.n)
    if traced.result.shape:
        raise ValueError(f"success must return one number or boolean, got shape {traced.result.shape}")
    return GraphObjective(model, correlation, traced, words_of_any_seed(seed), information, known_bounds)


_mean = jax.jit(GraphObjective.mean, static_argnames="blocks")


def graph_power(
    graph: Graph,
    model: Model,
    *,
    alpha: Scalar,
    success: Metric | None = None,
    reps: int = 10_000,
    seed: Seed = 0,
    looks: Looks | None = None,
) -> jax.Array:
    """Estimate a graph's power, as a JAX function whose gradient is unbiased and needs no temperature.

    It runs under `jit`, `vmap` and `grad`, in the graph, `alpha`, and the model's effects and correlations. An entry of
    the graph that is 0 gets the gradient 0. A step along the gradient may leave the valid graphs, so take it in the
    logits of a softmax, as `optimize` does.

    Args:
        graph: one with Bonferroni's test, of up to 12 hypotheses.
        model: one with normal statistics, whose correlations have full rank.
        alpha: the level, strictly between 0 and 1.
        success: a JAX function `success(reject, null)` of one study, which gives a number or a boolean. By default it
            is the share of the effects that are found. A NaN is left out of the mean.
        reps: the number of replicates.
        seed: a whole number or a JAX key, which may be traced. It gives the replicates of `simulate`.
        looks: a plan of interim analyses. The success is that at the last look, and has a gradient in the looks too.

    Returns:
        The mean of `success`, as a JAX scalar; NaN for a traced graph or level that is invalid.

    Raises:
        ValueError: if the graph has another test, or the statistics are not normal or not of full rank.

    Examples:
        >>> import jax, jaxmt
        >>> model = jaxmt.models.Equicorrelated(2, None, [3.0, 2.0], sides=1)
        >>> slopes = jax.grad(jaxmt.graph_power)(jaxmt.Graph.holm(2), model, alpha=0.025)
        >>> bool(slopes.weights[0] > slopes.weights[1] > 0)
        True
    """
    if not isinstance(graph, Graph):
        raise ValueError(f"graph must be a jaxmt.Graph, got {graph!r}; for other methods see jaxmt.exact_power")
    alpha, reps = check_alpha(alpha), check_reps(reps)
    with in_callers_program():
        graph = graph._checked()
        given = detached((objective_for(graph, model, success, seed, looks, "graph_power"), graph._shares(), alpha))
        blocks = ceil_div(reps, _BLOCK_ON_A_CPU if jax.default_backend() == "cpu" else _BLOCK)
        numbers: Any = np.arange(ceil_div(reps, blocks), dtype=np.uint32)
        if not checks.is_traced([*jax.tree.leaves(given), jnp.zeros(())]) and jax.sharding.get_abstract_mesh().empty:
            devices = Devices.all()
            given, numbers = devices.place(given), devices.shared_out_numbers(numbers.size)
        power = _mean(*given, numbers, blocks=blocks, stop=np.uint32(reps))
        is_valid = graph._is_valid() & (alpha > 0) & (alpha < 1) & (looks is None or looks._is_valid())
        return power * jnp.where(is_valid, 1, jnp.nan).astype(power.dtype)
