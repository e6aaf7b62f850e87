"""`correct` with a graph, against graphicalMCP and the closed test as it is defined."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from literal_graphs import bonferroni, closed_test, equicorrelated_test, published, random_graph, simes, vector
from oracles import r_values
from statsmodels.stats.multitest import multipletests

import jaxmt
from jaxmt import Graph

TESTS = {
    "bonferroni": {},
    "simes": {"test": "simes"},
    "parametric_all_rho0.5": {"test": "parametric", "correlation": 0.5},
    "parametric12_rho0.5+simes34": {"test": {("H1", "H2"): "parametric", ("H3", "H4"): "simes"}, "correlation": 0.5},
}


@pytest.mark.parametrize("test", TESTS)
def test_adjusted_values_equal_graphicalmcp(test):
    for row in (row for row in r_values("graph_adjusted") if row["test"] == test):
        found = jaxmt.correct(vector(row["p"]), published(row["graph"], **TESTS[test]), alpha=0.025)
        tolerance = 5e-5 if "parametric" in test else 1e-9
        np.testing.assert_allclose(found.adjusted, vector(row["adjusted"]).clip(0, 1), 0, tolerance, err_msg=str(row))


@settings(max_examples=30)
@given(st.integers(1, 5), st.integers(0, 10**6), st.booleans(), st.sampled_from([bonferroni, simes]))
def test_it_is_the_closed_test(n, seed, full, test):
    graph = random_graph(n, seed, full=full, test=test.__name__)
    p = np.random.default_rng(seed).choice([0, 0.001, 0.01, 0.01, 0.02, 0.3, 1], n)
    np.testing.assert_allclose(jaxmt.correct(p, graph).adjusted, closed_test(graph, p, test), atol=1e-12)


@pytest.mark.parametrize(("n", "rho"), [(2, 0.99), (3, 0.5), (4, 0.9), (5, 0.5), (6, 0.2)])
def test_the_parametric_test_equals_quadrature_at_any_level(n, rho):
    graph = random_graph(n, n, zeros=0, test="parametric", correlation=rho)
    p = np.random.default_rng(n).uniform(0.001, 0.02, n)
    for scale in (1, 1e-6):
        expected = closed_test(graph, p * scale, equicorrelated_test(rho))
        np.testing.assert_allclose(jaxmt.correct(p * scale, graph).adjusted, expected, rtol=1e-3)


def test_identical_statistics_need_no_correction():
    found = jaxmt.correct([0.02] * 3, Graph.holm(3, test="parametric", correlation=1))
    np.testing.assert_allclose(found.adjusted, 0.02, rtol=1e-3)


def test_holms_graph_gives_holm_at_any_size_and_with_simes_hommel():
    p = np.random.default_rng(0).random(500) ** 8
    np.testing.assert_allclose(jaxmt.correct(p, Graph.holm(500)).adjusted, multipletests(p, method="holm")[1], 1e-9)
    hommel = jaxmt.correct(p[:12], Graph.holm(12, test="simes"))
    np.testing.assert_allclose(hommel.adjusted, multipletests(p[:12], method="hommel")[1], 1e-9)


def test_a_tie_in_decimals_is_a_rejection_and_a_weight_of_zero_never_is():
    assert jaxmt.correct([0.0175, 0.5], Graph.fallback([0.7, 0.3]), alpha=0.025).reject[0]
    assert not jaxmt.correct([0.5, 0.0], Graph.fixed_sequence(2)).reject.any()


@pytest.mark.parametrize("test", TESTS)
def test_a_missing_value_passes_nothing_on(test):
    graph = published("successive2", **TESTS[test])
    found, as_one = (jaxmt.correct([first, 0.011, 0, 0.001], graph, alpha=0.025) for first in (None, 1))
    assert (found.n, found.missing, found.reject[0]) == (4, 1, False)
    np.testing.assert_array_equal(found.adjusted, [np.nan, *as_one.adjusted[1:]])


def test_labels_are_matched_or_refused():
    graph = published("successive2", names=list("abcd"), test={("a", "b"): "simes"})
    p = pd.Series([0.018, 0.01, 0.105, 0.006], list("abcd"))
    expected, shuffled = jaxmt.correct(p.to_numpy(), graph).adjusted, p[list("dacb")]
    np.testing.assert_allclose(jaxmt.correct(shuffled, graph).adjusted[list("abcd")], expected)
    trials = jaxmt.correct(pd.DataFrame({"x": shuffled, "y": shuffled}), graph, axis=0)
    np.testing.assert_allclose(trials.adjusted["y"][list("abcd")], expected)
    for wrong, message in (
        (p.set_axis(list("abce")), "not the graph's names"),
        (p.set_axis(list("abcc")), "more than once"),
        (p.to_dict(), "a Series or a DataFrame, got dict"),
        ([0.1, 0.2], "4 hypotheses, but a family has 2"),
    ):
        with pytest.raises(ValueError, match=message):
            jaxmt.correct(wrong, graph)
    with pytest.raises(ValueError, match="neither weights nor groups"):
        jaxmt.correct(p, graph, weights=[1, 1, 1, 1])


@pytest.mark.parametrize("test", TESTS)
def test_a_log_scale_gives_the_same(test):
    graph, p = published("successive2", **TESTS[test]), np.array([0.018, 0.01, 0.105, 0.006])
    found = jaxmt.correct(-np.log10(p), graph, scale="neglog10")
    np.testing.assert_allclose(10**-found.adjusted, jaxmt.correct(p, graph).adjusted)
    assert jaxmt.correct([500, 400, 900, 0], graph, scale="neglog10").adjusted[1] > 399


def test_the_statement_names_what_the_test_assumes():
    said = [str(jaxmt.correct([0.01] * 4, published("holm4", **options))) for options in TESTS.values()]
    assert "none of the rejections is false, under any dependence" in said[0]
    assert "Simes' inequality" in said[1]
    assert "one-sided normal statistics" in said[2]
    assert all(part in said[3] for part in ("correlations for H1, H2", "p-values for H3, H4"))


def test_steps_give_each_rejection_with_its_level():
    graph, p = published("successive2"), [0.02, 0.01, 0.105, 0.006]
    assert graph.steps(p, 0.025) == [("H2", 0.0125), ("H4", 0.00625), ("H1", 0.025)]
    assert graph.steps([None, 0.5, 0, 0], 0.025) == []
    with pytest.raises(ValueError, match="Bonferroni"):
        published("successive2", test="simes").steps(p, 0.025)


@pytest.mark.every_jax
@pytest.mark.parametrize("test", ["bonferroni", "simes"])
def test_it_traces_in_p_and_in_the_graph(test, x64_off):
    graphs = [random_graph(4, seed, test=test) for seed in range(3)]
    p = np.float32([[0.018, 0.01, np.nan, 0.006], [0.001, 0.02, 0.004, 0.011]])
    stack = jax.tree.map(lambda *parts: jnp.stack(parts), *graphs, jax.tree.map(lambda part: 2 * part, graphs[0]))
    found = jax.jit(jax.vmap(lambda graph, p: jaxmt.correct(p, graph, axis=1), (0, None)))(stack, p)
    for place, graph in enumerate(graphs):
        expected = jaxmt.correct(p, graph, axis=1)
        np.testing.assert_allclose(found.adjusted[place], expected.adjusted, 1e-5)
        np.testing.assert_array_equal(found.reject[place], expected.reject)
    assert not found.valid[3].any()
    assert not found.reject[3].any()


@pytest.mark.every_jax
def test_a_parametric_test_traces_in_p_alone(x64_off):
    graph, p = published("successive2", **TESTS["parametric12_rho0.5+simes34"]), [0.018, 0.01, 0.105, 0.006]
    found = jax.jit(lambda p: jaxmt.correct(p, graph).adjusted)(jnp.array(p))
    np.testing.assert_allclose(found, jaxmt.correct(p, graph).adjusted, 1e-4)
    with pytest.raises(ValueError, match="close over the graph"):
        jax.jit(lambda graph: jaxmt.correct(p, graph))(graph)
