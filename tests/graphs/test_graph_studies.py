"""Graphs in `simulate`, `sweep` and `plan`."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from literal_graphs import effects_for, published, random_graph, vector
from oracles import r_values
from scipy import special

import jaxmt
from jaxmt import Graph
from jaxmt.core.scales import SCALES
from jaxmt.methods.family import Setting
from jaxmt.methods.graphical import as_method
from jaxmt.models import Correlated, Equicorrelated

TESTS = {}, {"test": "simes"}, {"test": "parametric", "correlation": 0.5}


def a_dose_wins(reject, null):
    return (reject[0] & reject[2]) | (reject[1] & reject[3])


METRICS = {"each": jaxmt.metrics.each, "any": jaxmt.metrics.any_effect, "all": jaxmt.metrics.all_effects}


@pytest.mark.every_jax
@pytest.mark.parametrize(
    "options", [*TESTS, {"test": {("H1", "H2"): "parametric", ("H3", "H4"): "simes"}, "correlation": 0.5}], ids=str
)
def test_masks_decide_as_correct_does(options):
    p = np.random.default_rng(0).uniform(0, 0.04, (200, 4))
    p[:20, 0], p[10:30, 3] = np.nan, 0
    for seed in range(3):
        graph = random_graph(4, seed, **options)
        at_level, setting = as_method(graph).at_level(0.05), Setting(jaxmt.FWER(), SCALES["p"], 4)
        found = jax.jit(type(at_level).reject, static_argnums=2)(at_level, p, setting, None)
        np.testing.assert_array_equal(found, jaxmt.correct(p, graph, axis=1).reject)


@pytest.mark.parametrize(
    "row",
    [pytest.param(row, marks=[pytest.mark.integration] * (row["m"] != "4")) for row in r_values("graph_power")],
    ids=lambda row: f"{row['graph']}-{row['test']}",
)
def test_power_equals_graphicalmcp(row):
    graph = published(row["graph"], test=row["test"], correlation=0.5 if row["test"] == "parametric" else None)
    model = Equicorrelated(graph.n, None, effects_for(np.linspace(0.95, 0.7, graph.n)), 0.5, sides=1)
    study = jaxmt.simulate(graph, model, alpha=0.025, reps=200_000, metrics=METRICS | {"wins": a_dose_wins})
    np.testing.assert_allclose(study.metrics["each"][0], vector(row["local"]), atol=0.006)
    for ours, theirs in (("any", "at_least_1"), ("all", "all"), ("wins", "success")):
        assert not row[theirs] or study.metrics[ours][0] == pytest.approx(float(row[theirs]), abs=0.006)


def test_the_table_of_graphicalmcps_vignette():
    correlation = np.kron([[1, 0.5], [0.5, 1]], [[1, 0.5], [0.5, 1]])
    model = Correlated(correlation, None, effects_for([0.80283, 0.80283, 0.70541, 0.90148]), sides=1)
    metrics = METRICS | {"wins": a_dose_wins}
    study = jaxmt.simulate(published("successive2"), model, alpha=0.025, reps=200_000, metrics=metrics)
    found = np.hstack([study.metrics[name][0] for name in metrics])
    np.testing.assert_allclose(found, [0.764, 0.759, 0.568, 0.691, 0.856, 0.512, 0.747], atol=0.006)


@pytest.mark.integration
def test_the_fwer_holds_under_every_set_of_true_nulls():
    graphs = [random_graph(4, seed, **options) for seed in range(3) for options in TESTS]
    effects = [size * np.array(flags) for flags in itertools.product((0, 1), repeat=4) for size in (2.0, 9.0)]
    model = Equicorrelated(4, None, effects[0], 0.5, sides=1)
    study = jaxmt.sweep(graphs, model, alpha=0.025, over={"effect": effects}, reps=100_000)
    assert study.error.max() <= 0.025 + 3.5 * np.sqrt(0.025 * 0.975 / 100_000)
    np.testing.assert_allclose(study.error[0, 2::3], 0.025, atol=0.0015)  # the parametric test spends all of α


def test_holms_graph_is_holm_on_the_same_replicates():
    study = jaxmt.simulate([Graph.holm(4, title="ours"), "holm"], Equicorrelated(4, 1, 3), alpha=0.05, reps=100_000)
    assert abs(study.difference("ours", "holm").value) < 2e-5


def test_what_a_study_refuses():
    for graph, model, message in (
        (published("holm4", **TESTS[2]), Equicorrelated(4, 2, 3), "sides=1"),
        (Graph.holm(4), Equicorrelated(5, 2, 3), "n = 4, but the model has n = 5"),
        (Graph.holm(17), Equicorrelated(17, 2, 3), "at most 16"),
        (Graph.holm(13, test="simes"), Equicorrelated(13, 2, 3), "at most 12"),
    ):
        with pytest.raises(ValueError, match=message):
            jaxmt.simulate(graph, model, alpha=0.05)
    with pytest.raises(ValueError, match="thresholds of the form"):
        jaxmt.soft_reject(Graph.holm(2), jnp.ones(2), 0.05)


def test_a_checkpoint_knows_its_graph(tmp_path):
    options = {"model": Equicorrelated(4, 1, 3), "alpha": 0.05, "reps": 100_000, "checkpoint": tmp_path}
    assert jaxmt.simulate(Graph.holm(4), **options).power == jaxmt.simulate(Graph.holm(4), **options).power
    with pytest.raises(ValueError, match="the method 'graph'"):
        jaxmt.simulate(Graph.fallback(4), **options)


def test_a_plan_for_a_fixed_sequence_has_a_closed_form():
    model, sizes = Equicorrelated(2, None, [1, 1], 0, sides=1), np.array([0.8, 1.0])
    found = jaxmt.plan(
        Graph.fixed_sequence(2),
        model,
        alpha=0.025,
        effect_size=sizes,
        power=0.79,
        success=jaxmt.metrics.all_effects,
        reps=10**5,
    )
    powers = special.ndtr(np.sqrt(np.arange(100) / 2)[:, None] * sizes + special.ndtri(0.025)).prod(axis=1)
    assert found.sample_size == np.argmax(powers >= 0.79)
    assert "none of the rejections is false, under any dependence" in str(pickle.loads(pickle.dumps(found)))
    assert "with the graph a chance of 0.79" in str(found)
