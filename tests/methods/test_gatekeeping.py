"""Truncated gatekeeping, against R's multxpert and its stagewise definition."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import SEQUENTIAL

import jaxmt


def gates_for(families, *options):
    return jaxmt.Gatekeeping([[f"{i}.{j}" for j in range(len(each))] for i, each in enumerate(families)], *options)


def stagewise(families, test, truncation, alpha):
    rejected = []
    for number, p in enumerate(map(np.array, families), 1):
        n, gamma = len(p), 1 if number == len(families) else truncation
        passes = np.sort(p) <= alpha * (gamma / np.arange(n, 0, -1) + (1 - gamma) / n)
        count = np.cumprod(passes).sum() if test == "holm" else (passes * np.arange(1, n + 1)).max()
        rejected += list(p.argsort().argsort() < count)
        alpha *= 1 if count == n else (1 - gamma) * count / n
    return rejected


def test_it_equals_multxpert():
    for case in SEQUENTIAL["gatekeeping"]:
        gates, p = gates_for(case["families"], case["test"], case["truncation"]), np.concatenate(case["families"])
        np.testing.assert_allclose(jaxmt.correct(p, gates).adjusted, case["adjusted"], atol=1e-9)
        np.testing.assert_allclose(
            np.exp(jaxmt.correct(np.log(p), gates, scale="log").adjusted), case["adjusted"], 1e-7
        )


@settings(max_examples=60)
@given(
    st.lists(st.integers(1, 4), min_size=1, max_size=4),
    st.sampled_from(["holm", "hochberg"]),
    st.floats(0, 1),
    st.integers(0, 999),
)
def test_it_equals_the_stagewise_test(sizes, test, truncation, seed):
    rng = np.random.default_rng(seed)
    families = [rng.random(size) ** 2 / 20 for size in sizes]
    found = jaxmt.correct(np.concatenate(families), gates_for(families, test, truncation))
    assert found.reject.tolist() == stagewise(families, test, truncation, 0.05)


@pytest.mark.every_jax
def test_labels_missing_values_and_tracing():
    gates, p = jaxmt.Gatekeeping([["a", "b"], ["c"]], "hochberg"), pd.Series({"c": 0.01, "b": np.nan, "a": 0.02})
    result = jaxmt.correct(p, gates)
    np.testing.assert_allclose(result.adjusted, [0.04, np.nan, 0.04])
    assert "Simes" in str(result)
    traced = jax.jit(lambda p: jaxmt.correct(p, gates).adjusted)(p[["a", "b", "c"]].to_numpy())
    np.testing.assert_allclose(traced, [0.04, np.nan, 0.04])


def test_a_study_holds_the_level_and_two_primaries_are_a_graph():
    gates = jaxmt.Gatekeeping([["a", "b"], ["c", "d"]])
    edges = [[0, 0.5, 0.25, 0.25], [0.5, 0, 0.25, 0.25], [0, 0, 0, 1], [0, 0, 1, 0]]
    model = jaxmt.models.Equicorrelated(4, None, pd.Series({"d": 0, "c": 0, "b": 6, "a": 4}), 0, sides=1)
    study = jaxmt.simulate([gates, jaxmt.Graph([0.5, 0.5, 0, 0], edges, gates.names)], model, alpha=0.025)
    assert study.power[0] == pytest.approx(study.power[1], abs=1e-4) and study.power[0] > 0.98
    assert study.error[0] == pytest.approx(0.0245, abs=3 * study.error_se[0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([["a", "b"]], "list of lists"),
        ([[["a"], []]], "family 2 is empty"),
        ([[["a"], ["a"]]], "more than once"),
        ([[["a"], ["b"]], "simes"], "test must be"),
        ([[["a"], ["b"]], "holm", 1.5], "from 0 to 1"),
        ([[["a"], ["b"]], "holm", [0.5, 0.5]], "the last has 1"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxmt.Gatekeeping(*arguments)
