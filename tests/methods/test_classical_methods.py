import math

import numpy as np
import pandas as pd
import pytest
from oracles import p_values, r_values
from scipy import stats

import jaxmt

R_NAMES = {"LR": "lehmann-romano", "GR": "guo-romano"}
NEW = [*R_NAMES.values(), "storey"]


@pytest.mark.parametrize("data", ["bh1995", "hedenfalk", "fdrtool"])
@pytest.mark.parametrize("method", R_NAMES)
def test_equal_to_fdx(method, data):
    p = p_values(data)
    counts, values = (
        [r for r in r_values(f) if (r["data"], r["method"]) == (data, method)] for f in ("fdx", "fdx_adjusted")
    )
    assert counts and values
    for row in counts:
        result = jaxmt.correct(p, R_NAMES[method], gamma=float(row["gamma"]), alpha=float(row["level"]))
        assert result.count == int(row["rejections"])
    for row in values:
        adjusted = jaxmt.correct(p, R_NAMES[method], gamma=float(row["gamma"])).adjusted
        assert adjusted[int(row["position"])] == pytest.approx(float(row["adjusted"]), rel=1e-9)


def test_storey_is_scaled_bh_on_the_small_values():
    p = jaxmt.datasets.hedenfalk()
    small, share = p <= 0.5, (1 + np.sum(p > 0.5)) / (p.size / 2)
    expected = np.ones(p.size)
    expected[small] = share * p.size / small.sum() * stats.false_discovery_control(p[small])
    np.testing.assert_allclose(jaxmt.correct(p, "storey").adjusted, np.minimum(expected, 1), rtol=1e-12)
    np.testing.assert_allclose(jaxmt.correct([0.01, 0.6, 0.7], "storey").adjusted, [0.06, 1, 1])


@pytest.mark.parametrize("method", NEW)
def test_missing_values_a_declared_n_axes_and_scales(method):
    p = np.append(np.random.default_rng(0).random(59) ** 6, 0)
    adjust = lambda values, **options: jaxmt.correct(values, method, gamma=0.2, **options).adjusted  # noqa: E731
    np.testing.assert_allclose(adjust(p, n=90), adjust(np.append(p, np.ones(30)))[:60], rtol=1e-12)
    rows = adjust([np.append(p, np.nan), np.append(np.nan, p / 3)], axis=1)
    np.testing.assert_array_equal(rows, [np.append(adjust(p), np.nan), np.append(np.nan, adjust(p / 3))])
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(np.exp(adjust(np.log(p), scale="log")), adjust(p), rtol=1e-11)


def test_guo_romano_keeps_magnitudes_that_a_float_cannot_hold():
    adjusted = jaxmt.correct([2000, 400, 1], "guo-romano", gamma=0.5, n=10, scale="neglog10").adjusted
    np.testing.assert_allclose(adjusted, [1999, 800 - math.log10(45), -np.log10(stats.binom.sf(1, 9, 0.1))])


@pytest.mark.parametrize("data", ["hedenfalk", "fdrtool"])
@pytest.mark.parametrize("pi0", ["smoother", "bootstrap"])
def test_qvalue_equals_r(data, pi0):
    expected = {r["quantity"]: float(r["value"]) for r in r_values("qvalue") if (r["data"], r["method"]) == (data, pi0)}
    result = jaxmt.qvalue(p_values(data), pi0=pi0)
    assert result.pi0 == pytest.approx(expected.pop("pi0"), rel=5e-5)
    for quantity, value in expected.items():
        kind, _, at = quantity.rpartition("_")
        found = (
            np.sum(result.q <= float(at)) if kind == "count" else np.sort(result.q)[-1 if at == "n" else int(at) - 1]
        )
        assert found == pytest.approx(value, rel=5e-5)


def test_qvalue_without_large_p_values_is_bh_and_warns():
    p = pd.Series([0.01, None, 0.04], index=list("abc"))
    with pytest.warns(UserWarning, match="pi0 = 1"):
        result = jaxmt.qvalue(p)
    assert (result.pi0, result.q.dropna().to_dict()) == (1, {"a": 0.02, "c": 0.04})
    assert jaxmt.qvalue(p, pi0=0.5).q["a"] == 0.01
    for bad in (0, 1.5, "spline"):
        with pytest.raises(ValueError, match="pi0"):
            jaxmt.qvalue(p, pi0=bad)
