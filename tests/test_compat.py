import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats import multitest

import jaxmt
from jaxmt import compat

STATSMODELS = [
    "b",
    "sidak",
    "holm",
    "hs",
    "simes-hochberg",
    "hommel",
    "fdr_bh",
    "fdr_by",
    "fdr_tsbh",
    "fdr_tsbky",
    "fdr_gbs",
    "lfdr",
]


def assert_same(p, **options):
    with np.errstate(divide="ignore"):
        theirs = multitest.multipletests(p, **options)
    ours = compat.multipletests(p, **options)
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-12)
    np.testing.assert_array_equal(ours[0], theirs[0])
    np.testing.assert_allclose(ours[2:], theirs[2:], rtol=1e-12)


@pytest.mark.parametrize("method", STATSMODELS)
def test_multipletests_on_real_and_random_vectors(method):
    rng = np.random.default_rng(0)
    for p in (jaxmt.datasets.hedenfalk(), jaxmt.datasets.bh1995(), [1e-9, 1e-8], [0.7], rng.random(300) ** 5):
        assert_same(p, method=method)
    tied = np.append(rng.random(200).round(2), [0, 0, 1])
    if method == "lfdr":  # statsmodels' own fails at p = 0
        np.testing.assert_array_equal(compat.multipletests(tied, method=method)[1][tied == 0], 0)
        tied = tied[tied > 0]
    assert_same(tied, method=method.upper(), alpha=0.1234, returnsorted=True)


@settings(max_examples=60)
@given(st.lists(st.sampled_from([0, 0.01, 0.02, 0.03, 1]) | st.floats(1e-200, 1), min_size=1, max_size=25))
def test_hommel_on_ties_and_extremes(p):
    np.testing.assert_allclose(
        jaxmt.correct(p, "hommel").adjusted, multitest.multipletests(p, method="hommel")[1], rtol=1e-12
    )


@pytest.mark.parametrize("maxiter", [0, 1, 2, -1, None, False, True])
@pytest.mark.parametrize("method", ["fdr_2sbh", "fdr_twostage"])
def test_iterated_two_stage(method, maxiter):
    assert_same(np.random.default_rng(1).random(200) ** 4, method=method, maxiter=maxiter)


@pytest.mark.parametrize("method", [*STATSMODELS, "fdp-bh-sd-mod"])
def test_nan_is_left_out(method):
    reject, adjusted, *_ = compat.multipletests([0.01, np.nan, 0.04, 0.3], method=method)
    np.testing.assert_array_equal(adjusted[[0, 2, 3]], compat.multipletests([0.01, 0.04, 0.3], method=method)[1])
    assert np.isnan(adjusted[1])
    assert not reject[1]
    assert compat.multipletests([], method=method)[0].size == 0


@pytest.mark.parametrize("method", ["bh", "BY"])
@pytest.mark.parametrize("axis", [0, 1, -1, None])
def test_false_discovery_control(method, axis):
    p = np.random.default_rng(2).random((3, 1200, 2)) ** 3
    expected = stats.false_discovery_control(p, axis=axis, method=method)
    np.testing.assert_allclose(
        compat.false_discovery_control(p, axis=axis, method=method), expected, rtol=1e-12, strict=True
    )


def test_p_adjust():
    p = pd.Series([0.01, np.nan, 0.04, 0.03], index=list("abcd"))
    assert compat.p_adjust(p).dropna().to_dict() == pytest.approx({"a": 0.03, "c": 0.06, "d": 0.06})
    for name, expected in {
        "fdr": [0.01, 0.1],
        "BH": [0.01, 0.1],
        "bonf": [0.01, 0.2],
        "none": [1e-4, 0.002],
    }.items():
        np.testing.assert_allclose(compat.p_adjust([1e-4, 0.002], name, n=100), expected)
    np.testing.assert_array_equal(
        compat.p_adjust(p, "fdp-rs-sd", gamma=0.4), jaxmt.correct(p, "fdp-rs-sd", gamma=0.4).adjusted
    )
    with pytest.raises(ValueError, match="did you mean"):
        compat.p_adjust(p, "hochburg")


def test_statsmodels_names_lead_to_the_same_method_in_correct():
    p = jaxmt.datasets.bh1995()[:-1]
    for name in STATSMODELS[:8]:
        np.testing.assert_allclose(jaxmt.correct(p, name).adjusted, multitest.multipletests(p, method=name)[1])
    assert jaxmt.correct(p, "fdr_bh").method == "bh"
    for name in STATSMODELS[8:]:
        with pytest.raises(ValueError, match=r"compat\.multipletests"):
            jaxmt.correct(p, name)
