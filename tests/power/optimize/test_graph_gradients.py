"""`graph_power`, and `optimize` for graphs."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.special import ndtr, ndtri
from literal_graphs import effects_for, published, random_graph

import jaxmt
from jaxmt import Graph
from jaxmt.models import AR1, Blocks, Correlated, Equicorrelated, Factor, RandomEffect, StudentT

MODEL = Equicorrelated(4, None, [3.2, 2.5, 0, 2.8], 0.5, sides=1)
VALUES = np.array([1, 3, 1, 2, 4, 1, 2, 1]) / 15


def picky(reject, null):
    """Not monotone in the rejections."""
    return 1.0 * (reject[0] & reject[3]) + 0.5 * reject[1] - 2.0 * (reject & null).any()


@pytest.mark.every_jax
@pytest.mark.integration
def test_the_value_and_all_gradients_equal_a_closed_form(x64_off):
    def exact(weights, edge, effects, alpha):
        """Both of two independent hypotheses are rejected."""
        first, second = (ndtr(effects + ndtri(alpha * each)) for each in (weights, weights + edge * weights[::-1]))
        return first[0] * second[1] + second[0] * first[1] - first[0] * first[1]

    def estimate(weights, edge, effects, alpha):
        graph, model = Graph(weights, edge * (1 - jnp.eye(2))), Equicorrelated(2, 0, effects, 0, sides=1)
        return jaxmt.graph_power(graph, model, alpha=alpha, success=jaxmt.metrics.all_effects, reps=400_000)

    at = jnp.array([0.6, 0.3]), 0.7, jnp.array([3.0, 2.4]), 0.025
    found, expected = (jax.jit(jax.value_and_grad(each, range(4)))(*at) for each in (estimate, exact))
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(found)), np.hstack(jax.tree.leaves(expected)), rtol=0.03)


@pytest.mark.integration
@pytest.mark.parametrize(
    ("model", "success"),
    [
        (MODEL, picky),
        (AR1(4, 1, [-2.5, 3, 2], -0.7), picky),
        pytest.param(Blocks(4, None, RandomEffect([0, 2, 3]), 2, 0.8), None, marks=pytest.mark.slow),
        pytest.param(Factor([[0.9, 0.5, -0.4, 0.1]], 1, 2.5, sides=1), None, marks=pytest.mark.slow),
    ],
    ids=lambda each: type(each).__name__,
)
def test_the_gradient_equals_central_differences_of_simulate(model, success):
    graph, toward = random_graph(4, 1, zeros=0), random_graph(4, 2, zeros=0)

    def between(share):
        return jax.tree.map(lambda start, end: start + share * (end - start), graph, toward)

    def power(share):
        return jaxmt.graph_power(between(share), model, alpha=0.1, success=success, reps=10**6)

    metrics, measure = ({"goal": success}, "goal") if success else ({}, "power")
    graphs = [between(0.5), between(0.65), between(0.35)]
    study = jaxmt.simulate(graphs, model, alpha=0.1, reps=10**6, metrics=metrics)
    (value, slope), change = jax.value_and_grad(power)(0.5), study.difference(1, 2, measure)
    assert value == pytest.approx(study.estimate(measure)[0][0], abs=1e-5)  # on the same replicates
    assert 0.3 * slope == pytest.approx(change.value, abs=4 * change.se)


@pytest.mark.integration
def test_the_gradient_in_the_correlation():
    def power(rho):
        goal = jaxmt.metrics.all_effects
        return jaxmt.graph_power(Graph.holm(4), MODEL.at(rho=rho), alpha=0.025, success=goal, reps=10**6)

    assert jax.grad(power)(0.5) == pytest.approx(float(power(0.6) - power(0.4)) / 0.2, abs=0.015)


@pytest.mark.integration
def test_zeros_get_no_gradient_and_an_invalid_graph_no_value():
    graph = published("successive2")
    both = jax.tree.map(lambda part: jnp.stack([part, 2 * part]), graph)
    power = jax.value_and_grad(lambda graph, seed: jaxmt.graph_power(graph, MODEL, alpha=0.025, seed=seed, reps=999))
    values, slopes = jax.jit(jax.vmap(power))(both, jnp.arange(2))
    assert values[0] == pytest.approx(float(jaxmt.graph_power(graph, MODEL, alpha=0.025, reps=999)))
    assert np.isnan(values[1])
    assert np.isfinite(slopes.transitions[0]).all()
    assert not slopes.transitions[0][graph.transitions == 0].any()
    np.testing.assert_array_equal(slopes.weights[0] > 0, graph.weights > 0)


@pytest.mark.parametrize("function", [jaxmt.graph_power, jaxmt.optimize])
@pytest.mark.parametrize(
    ("graph", "model", "options", "message"),
    [
        (Graph.holm(4, test="simes"), MODEL, {}, "Bonferroni's test"),
        (Graph.holm(4), StudentT(4, 1, 3, 10), {}, "normal statistics"),
        (Graph.holm(4), MODEL.at(rho=1), {}, "full rank"),
        (Graph.holm(3), MODEL, {}, "n = 3"),
        (Graph.holm(13), Equicorrelated(13, 1, 3), {}, "at most 12"),
        (Graph.holm(4), MODEL, {"success": jaxmt.metrics.each}, "one number"),
    ],
)
def test_what_has_no_unbiased_gradient_is_refused(function, graph, model, options, message):
    with pytest.raises(ValueError, match=message):
        function(graph, model, alpha=0.025, **options)


def test_options_of_the_other_kind_are_refused():
    with pytest.raises(ValueError, match="success needs a"):
        jaxmt.optimize("holm", Equicorrelated(4, 1, 3), alpha=0.05, success=picky)
    with pytest.raises(ValueError, match="leave out method"):
        jaxmt.optimize(Graph.holm(4), MODEL, alpha=0.05, method="exact")


@pytest.mark.integration
@pytest.mark.every_jax
def test_it_reaches_the_optimum_for_two_doses(x64_off):
    correlation = np.kron([[1, 0.8], [0.8, 1]], [[1, 0.5], [0.5, 1]])
    start, model = published("successive2"), Correlated(correlation, 0, effects_for([0.97, 0.91, 0.86, 0.83]), sides=1)
    best = jaxmt.optimize(start, model, alpha=0.025)
    gain = jaxmt.simulate([start, best.procedure], model, alpha=0.025, reps=2 * 10**6, seed=1).difference(1, 0)
    assert gain.value >= 0.8630 - 0.8616 - 0.0002
    assert best.gain == pytest.approx(gain.value, abs=4 * best.gain_se)
    assert not best.procedure.transitions[start.transitions == 0].any()
    assert not best.procedure.weights[2:].any()
    assert "a gain of 0.001" in repr(best)


@pytest.mark.slow
def test_it_reaches_the_optimum_for_eight_values(x64_off):
    def value(reject, null):
        return reject @ jnp.asarray(VALUES)

    model = Equicorrelated(8, 0, effects_for(np.linspace(0.95, 0.7, 8)), 0.5, sides=1)
    best = jaxmt.optimize(Graph.holm(8), model, alpha=0.025, success=value)
    assert best.start_power == pytest.approx(0.691, abs=0.002)
    fresh = jaxmt.simulate(best.procedure, model, alpha=0.025, reps=10**6, seed=1, metrics={"value": value})
    assert fresh.metrics["value"][0] >= 0.729


@pytest.mark.slow
def test_it_follows_the_weights_of_the_models_and_never_loses():
    models = [Equicorrelated(2, None, effects, sides=1) for effects in ([2.5, 0], [0, 2.5])]
    start, options = Graph.holm([0.4, 0.4]), {"alpha": 0.025, "steps": 60}
    assert jaxmt.optimize(start, models, weights=[1, 9], **options).procedure.weights[1] > 0.9
    kept = jaxmt.optimize(start, models, weights=[1, 9], keep_discoveries=True, **options).procedure
    np.testing.assert_allclose(kept.weights, [0.4, 0.6], atol=0.01)
    assert kept.weights[0] >= 0.4
    downhill = jaxmt.optimize(Graph.holm(2), models, weights=[1, 9], optimizer=optax.scale(5.0), **options)
    assert (downhill.procedure, downhill.gain) == (Graph.holm(2), 0)
    assert "no gain" in repr(downhill)
