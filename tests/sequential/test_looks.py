"""Bounds and sequential p-values, against R's gsDesign and the multivariate normal law."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import ROOT, SEQUENTIAL, oncology_looks
from scipy import stats

from jaxmt import Looks


def looks_of(case, **changes):
    arguments = {name: case.get(name) for name in ("information", "spending", "parameter", "times")}
    return Looks(**arguments | changes, sides=1)


def test_bounds_equal_those_of_gsdesign():
    for case in SEQUENTIAL["bounds"]:
        bounds = looks_of(case).bounds(case["alpha"])
        np.testing.assert_allclose(bounds, case.get("oracle_z", case["z"]), atol=5e-6)
        np.testing.assert_allclose(looks_of(case).levels(case["alpha"]), stats.norm.sf(bounds))


@pytest.mark.every_jax
def test_traced_bounds_equal_them_in_float32(x64_off):
    cases = [case for case in SEQUENTIAL["bounds"] if len(case["information"]) == 3]
    information = np.array([case["information"] for case in cases])
    times = np.array([case.get("times", np.minimum(case["information"], 1)) for case in cases])
    spending, parameter = ([case.get(name) for case in cases] for name in ("spending", "parameter"))

    @jax.jit
    def bounds(information, alpha):
        return Looks(information, spending, parameter, sides=1, times=times).bounds(alpha)

    alpha = np.array([case["alpha"] for case in cases])
    found = bounds(information, alpha)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, [case.get("oracle_z", case["z"]) for case in cases], atol=1e-5)
    assert np.isnan(bounds(information[:, ::-1], alpha)).all()


@pytest.mark.integration
def test_gradients_equal_differences_and_skipped_looks_give_no_nan():
    def total(information, alpha):
        return Looks(information, "pocock", sides=2).levels(alpha).sum()

    information, step = np.array([0.3, np.nan, 0.6, 0.9]), 1e-6
    in_information, in_alpha = jax.grad(total, (0, 1))(information, 0.05)
    expected = [
        (total(information + step * e, 0.05) - total(information - step * e, 0.05)) / 2 / step for e in np.eye(4)
    ]
    np.testing.assert_allclose(in_information, expected, atol=1e-7)
    assert in_alpha == pytest.approx((total(information, 0.05 + step) - total(information, 0.05 - step)) / 2 / step)


@settings(max_examples=8)
@given(st.lists(st.floats(1.02, 4), min_size=1, max_size=3), st.floats(-6, 6), st.floats(0.001, 0.4))
def test_the_chance_of_a_crossing_is_what_was_spent(gains, gamma, alpha):
    information = np.cumprod([1, *gains]) / np.prod(gains) * 0.8
    bounds = Looks(information, "hwang-shih-decani", gamma, sides=1).bounds(alpha)
    correlation = np.sqrt(np.minimum.outer(information, information) / np.maximum.outer(information, information))
    share = np.expm1(-gamma * 0.8) / np.expm1(-gamma) if abs(gamma) > 1e-9 else 0.8
    assert 1 - stats.multivariate_normal(cov=correlation, seed=0).cdf(bounds) == pytest.approx(alpha * share, abs=3e-5)


def test_sequential_p_values_equal_those_of_gsdesign():
    for case in SEQUENTIAL["sequential_p"]:
        np.testing.assert_allclose(looks_of(case).sequential(case["p"]), case["sequential"], rtol=1e-6)
    for case in SEQUENTIAL["graph"]["cases"].values():
        np.testing.assert_allclose(oncology_looks().sequential(case["p"]), case["sequential"], rtol=1e-6)


@pytest.mark.parametrize("looks", [Looks(52, sides=2), Looks([0.001, 0.5, 0.505, 1], "power", 3, sides=1)], ids="AB")
def test_they_invert_the_levels(looks):
    for alpha in (0.5, 0.025, 1e-8, 1e-60):
        levels = looks.levels(alpha)
        found = looks.sequential(np.where(np.eye(looks.count), levels, 1))[:, -1]
        np.testing.assert_allclose(found[levels > 1e-300], alpha, rtol=1e-6)


def test_the_last_one_is_uniform_under_the_null_and_none_rises():
    z = np.random.default_rng(0).normal(size=(100_000, 5)).cumsum(axis=1) / np.sqrt(np.arange(1, 6))
    found = Looks(5, "pocock", sides=1).sequential(stats.norm.sf(z))
    assert stats.kstest(found[:, -1], "uniform").pvalue > 0.01
    assert (np.diff(found) <= 0).all()


def test_edges():
    p = np.array([[0.025], [0], [1], [1e-320], [np.nan]])
    assert Looks(1, sides=2).sequential(p).ravel().tolist() == [0.025, 0, 1, 1e-320, 1]
    assert Looks(3, sides=1).sequential([[0.0, 1], [1, np.nan]]).tolist() == [[0, 0], [1, 1]]
    assert Looks([np.nan, 1], sides=1).sequential([np.nan, 0.02]).tolist() == [1, 0.02]
    levels = Looks([0.5, np.nan, 1], sides=1).levels([0.025, 0])
    np.testing.assert_allclose(levels, [np.insert(Looks(2, sides=1).levels(0.025), 1, 0), [0, 0, 0]])


@pytest.mark.every_jax
def test_traced_p_values_keep_their_precision_and_have_gradients(x64_off):
    looks, p = oncology_looks(), np.array(SEQUENTIAL["graph"]["cases"]["vignette"]["p"], np.float32)
    traced = jax.jit(looks.sequential)
    np.testing.assert_allclose(traced(p), looks.sequential(p), rtol=2e-5)
    assert np.isnan(traced(jnp.asarray(p).at[0, 0].set(2).at[5, 2].set(0.1))).all(axis=1).tolist() == [1, 0, 0, 0, 0, 1]
    slopes = jax.jit(jax.grad(lambda p: looks.sequential(p)[1, -1]))(p)
    moved = (looks.sequential(p + 1e-6 * np.eye(18)[5].reshape(6, 3)) - looks.sequential(p))[1, -1] / 1e-6
    np.testing.assert_allclose(slopes, moved * np.eye(18)[5].reshape(6, 3), rtol=1e-2)


def test_rows_meet_by_their_labels():
    names, p = SEQUENTIAL["graph"]["names"], np.array(SEQUENTIAL["graph"]["cases"]["vignette"]["p"], float)
    looks, frame = oncology_looks(), pd.DataFrame(p, names)
    pd.testing.assert_frame_equal(looks.sequential(frame[::-1]), pd.DataFrame(looks.sequential(p), names)[::-1])
    assert Looks(pd.DataFrame(looks.information, names), sides=1, times=pd.DataFrame(looks.times, names)[::-1]) == looks
    with pytest.raises(ValueError, match="are not the looks' names"):
        looks.sequential(frame.rename({"OS all": "OS"}))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ([[0.5, 0.5, 1]], {}, "must rise from look to look"),
        ([[0.5, 0.501, 1]], {}, "at least 1%"),
        ([[0, 1]], {}, "positive"),
        ([101], {}, "at most 100 looks"),
        ([[185, 245, 295]], {}, "counts of events"),
        ([[[0.5, 1], [np.nan, np.nan]]], {}, "needs a look"),
        ([3], {"times": [0.5, 0.4, 1]}, "times must not fall"),
        ([3], {"times": [0.5, np.nan, 1]}, "times must be finite"),
        ([3, "power"], {}, "needs a positive parameter"),
        ([3, "pocock", 2], {}, "take a parameter"),
        ([3, "haybittle"], {}, "spending must be"),
        ([3, ["pocock"] * 2], {"names": ["a", "b", "c"]}, "one number of hypotheses"),
        ([np.linspace([0.1, 1], [0.9, 1], 6000)], {}, "distinct designs"),
    ],
)
def test_bad_plans(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        Looks(*arguments, sides=1, **options)


def test_bad_p_values():
    with pytest.raises(ValueError, match="'ORR sub' has a p-value at look 2"):
        oncology_looks().sequential(np.full((6, 2), 0.1))
    for p, message in (([0.1] * 4, "the 3 that were planned"), ([0.1, 2], r"\[0, 1\]")):
        with pytest.raises(ValueError, match=message):
            Looks(3, sides=1).sequential(p)


def test_printing_says_if_alpha_stays_unspent():
    assert "unspent" in str(Looks([0.3, 0.9], sides=1))
    assert "unspent" not in str(oncology_looks()) + oncology_looks()._repr_html_()
    with pytest.warns(UserWarning, match="can reject nothing"):
        Looks([0.5, 1, 1.2], sides=1)


def test_they_are_stored_as_plain_data(tmp_path):
    path = tmp_path / "looks.json"
    for looks in (oncology_looks(), Looks(3, ["power", "pocock"], [2, None], sides=2)):
        looks.save(path)
        assert Looks.load(path) == looks == pickle.loads(pickle.dumps(looks))
    assert json.loads(path.read_text())["version"] == 1
    assert Looks.load(ROOT / "tests" / "data" / "looks-v1.json") == oncology_looks()
    path.write_text(path.read_text().replace("pocock", "obrien-fleming"))
    with pytest.raises(ValueError, match="altered"):
        Looks.load(path)
