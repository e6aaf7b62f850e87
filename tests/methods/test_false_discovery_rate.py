import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.multitest import multipletests

import jaxmt

FAMILIES = np.random.default_rng(0).uniform(size=(40, 30)) ** np.linspace(1, 30, 40)[:, None]


@given(st.lists(st.floats(1e-9, 1), min_size=1, max_size=30), st.sampled_from([0.0123, 0.0517, 0.317, 0.913]))
def test_bky_decides_as_statsmodels_does(p, alpha):
    expected = multipletests(p, alpha, "fdr_tsbky")[0]
    np.testing.assert_array_equal(jaxmt.correct(p, "bky", alpha=alpha).reject, expected)


def test_bky_adjusts_to_the_least_level_that_rejects_on_any_scale_and_under_jit():
    p = np.where(np.arange(30) % 7 == 3, np.nan, FAMILIES)
    adjusted = jaxmt.correct(p, "bky", axis=1).adjusted
    for row, values in zip(p[::4], adjusted[::4], strict=True):
        for place in np.flatnonzero(values < 1):
            at = place - np.isnan(row[:place]).sum()
            rejects = [multipletests(row[row <= 1], values[place] * f, "fdr_tsbky")[0][at] for f in (0.9999, 1.0001)]
            assert rejects == [False, True]
    traced = jax.jit(lambda p: jaxmt.correct(p, "bky", axis=1))(p)
    np.testing.assert_allclose(traced.adjusted, adjusted)
    np.testing.assert_array_equal(traced.reject, adjusted <= 0.05)
    np.testing.assert_allclose(np.exp(jaxmt.correct(np.log(p), "bky", axis=1, scale="log").adjusted), adjusted)


@pytest.mark.integration
def test_bky_keeps_its_level_and_beats_bh_where_most_are_false(x64_off):
    found = jaxmt.simulate(["bky", "bh"], jaxmt.models.Equicorrelated(100, 30, 2.5, rho=0), alpha=0.05, reps=4000)
    assert found.fdr[0] <= 0.05 and found.power[0] > found.power[1]


def test_none_corrects_nothing_and_claims_nothing():
    result = jaxmt.correct(FAMILIES[3], "none")
    np.testing.assert_array_equal(result.adjusted, FAMILIES[3])
    assert "no guarantee" in str(result) and "probability" not in str(result)
    with pytest.raises(ValueError):
        jaxmt.posthoc(FAMILIES[3], "none")
