"""Margins of non-inferiority, and endpoints where lower is better."""

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import SEQUENTIAL
from scipy import stats

import jaxmt

CASE = SEQUENTIAL["margins"]
X = np.tile(np.append(CASE["control"], CASE["treated"])[:, None], 2)
TREATED = np.arange(13) >= 6


def test_it_equals_r_and_names_the_arm():
    options = {"sides": 1, "margin": CASE["margin"], "better": ["higher", "lower"]}
    found = jaxmt.fit(X, TREATED, **options)
    np.testing.assert_allclose(found.p, [CASE["p_higher"], CASE["p_lower"]], rtol=1e-7)
    np.testing.assert_allclose(found.effect, np.mean(CASE["treated"]) - np.mean(CASE["control"]))
    named = jaxmt.fit(X, np.where(TREATED, "drug", "standard"), contrasts="standard", **options)
    np.testing.assert_allclose(named.p[0], found.p)
    assert "'drug' not inferior to 'standard' by a margin of 0.5" in str(named)


def test_each_feature_has_its_own_by_its_label():
    x = pd.DataFrame(X - 5, columns=["a", "b"])
    found = jaxmt.fit(x, sides=1, margin=pd.Series({"b": 0.5, "a": 0}), better={"b": "lower", "a": "higher"})
    expected = stats.ttest_1samp(x.a, 0, alternative="greater"), stats.ttest_1samp(x.b, 0.5, alternative="less")
    np.testing.assert_allclose(found.p, [each.pvalue for each in expected])


def test_a_traced_margin():
    def p(margin):
        return jaxmt.fit(X, TREATED, sides=1, margin=margin, better="lower").p

    np.testing.assert_allclose(jax.jit(p)(np.array([0.5, -1])), [CASE["p_lower"], np.nan], rtol=1e-6)


def test_resample_equals_that_of_the_negated_feature():
    x, signs = np.random.default_rng(0).normal(size=(13, 3)) - TREATED[:, None], np.array([1, -1, -1])
    found = jaxmt.resample(x, TREATED, sides=1, better=["higher", "lower", "lower"])
    expected = jaxmt.resample(x * signs, TREATED, sides=1)
    np.testing.assert_allclose(found.correct().adjusted, expected.correct().adjusted)
    np.testing.assert_allclose(found.fit.effect, expected.fit.effect * signs)
    np.testing.assert_allclose(found.intervals(), np.sort(np.array(expected.intervals()) * signs, axis=0))


@pytest.mark.parametrize(
    ("groups", "options", "message"),
    [
        (TREATED, {"margin": 0.5, "sides": 2}, "sides=1"),
        (TREATED, {"better": "lower", "sides": 2}, "sides=1"),
        (TREATED, {"margin": -0.5}, "not negative"),
        (TREATED, {"margin": [1, 2, 3]}, "one for each feature"),
        (TREATED, {"better": "less"}, "better must be"),
        (np.where(TREATED, "drug", "standard"), {"margin": 0.5}, "name it with contrasts="),
        (TREATED + 1, {"margin": 0.5}, "name it with contrasts="),
        (np.arange(13) % 3, {"margin": 0.5}, "F has no direction"),
    ],
)
def test_bad_options(groups, options, message):
    with pytest.raises(ValueError, match=message):
        jaxmt.fit(X, groups, **{"sides": 1} | options)
