import dask.array
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import false_discovery_control

import jaxmt
from jaxmt import FDR, Procedure, correct
from jaxmt.methods import METHODS

nan = np.nan
CLASSICAL = ["bonferroni", "holm", "sidak", "holm-sidak", "hochberg", "hommel", "bh", "by"]


@pytest.mark.parametrize(
    ("p", "method", "options", "expected"),
    [
        ([0.01, nan, 0.04, 0.03], "bh", {}, [0.03, nan, 0.04, 0.04]),
        ([0.01, nan, 0.04, 0.03], "holm", {}, [0.03, nan, 0.06, 0.06]),
        ([0.01, None, 0.04], "bh", {}, [0.02, nan, 0.04]),
        ([0.01, pd.NA, 0.04], "bh", {}, [0.02, nan, 0.04]),
        ([0.01, np.ma.masked, 0.04], "bh", {}, [0.02, nan, 0.04]),
        ([np.ma.array([0.01, 7, 0.04], mask=[0, 1, 0])], "bh", {"axis": 1}, [[0.02, nan, 0.04]]),
        (pd.array([0.01, None, 0.04], "Float64"), "bh", {}, [0.02, nan, 0.04]),
        ([], "fdp-bh-sd-mod", {}, []),
        ([nan, nan], "hommel", {}, [nan, nan]),
        ([0.001, 0.002, 0.003], "holm", {}, [0.003, 0.004, 0.004]),
        ([0.6, 0.9, 0.7], "holm", {}, [1, 1, 1]),
        ([[0.01, 0.04], [0.03, 0.2]], "holm", {"axis": 1}, [[0.02, 0.04], [0.06, 0.2]]),
        ([[0.01, 0.04], [0.03, 0.2]], "holm", {"axis": None}, [[0.04, 0.09], [0.09, 0.2]]),
        ([0.025, 0.05], "bh", {}, [0.05, 0.05]),
        ([0.02, 0.02, 0.02, 0.5], "holm", {}, [0.08, 0.08, 0.08, 0.5]),
        ([0.3, 0.001, 0.04, 0.02], "by", {}, [0.625, 0.00833333, 0.111111, 0.0833333]),
        ([0, 1, 0.02], "bh", {}, [0, 1, 0.03]),
        ([0, 1], "sidak", {}, [0, 1]),
        ([1e-60, 1e-50, 0.5], "bh", {}, [3e-60, 1.5e-50, 0.5]),
        ([5e-324, 1e-310], "bonferroni", {}, [1e-323, 2e-310]),
        ([1e-4, 0.002], "bh", {"n": 100}, [0.01, 0.1]),
        ([1e-4, 0.002], "holm", {"n": 100}, [0.01, 0.198]),
        ([1e-15], "by", {"n": 5 * 10**9}, [5e-6 * 22.909919]),
        ([1e-15], "holm-sidak", {"n": 5e9}, [4.9999875e-6]),
        (np.array([0.01, 0.04, 0.03], object), "bh", {}, [0.03, 0.04, 0.04]),
        (jnp.array([0.5, 0.125], jnp.bfloat16), "bh", {}, [0.5, 0.25]),
        (0.03, "fdp-bh-sd-mod", {}, 0.03),
    ],
)
def test_kinds_of_array(p, method, options, expected, x64_off):
    result = correct(p, method, **options)
    np.testing.assert_allclose(result.adjusted, expected, rtol=2e-6)
    np.testing.assert_array_equal(result.reject, np.array(expected) <= 0.05)
    assert np.sum(result.count) == np.sum(np.array(expected) <= 0.05)


def test_flags_agree_with_adjusted_values_and_the_input_is_untouched():
    p = np.array([0.029] * 29 + [0.9] * 21)[::-1]
    before = p.copy()
    result = correct(p, "bh")
    np.testing.assert_array_equal(result.reject, result.adjusted <= 0.05)
    np.testing.assert_array_equal(p, before)


def test_masks_and_labels_survive():
    masked = correct(np.ma.array([0.01, 9, 0.04], mask=[0, 1, 0]), "bh")
    assert masked.adjusted.tolist() == [0.02, None, 0.04]
    series = correct(pd.Series([0.04, 0.01], index=[7, 3], name="x"), "bh")
    pd.testing.assert_series_equal(series.adjusted, pd.Series([0.04, 0.02], index=[7, 3], name="x"))
    frame = pd.DataFrame({"a": [0.01, None, 0.04], "b": [0.5, 0.6, 0.01]}, index=list("xyz"), dtype="Float64")
    result = correct(frame, "bh", axis=0)
    assert result.adjusted.loc["z"].tolist() == pytest.approx([0.04, 0.03])
    assert (result.count.to_dict(), result.threshold.to_dict()) == ({"a": 2, "b": 1}, {"a": 0.04, "b": 0.01})
    assert "<td>a</td><td>2</td><td>2</td>" in result._repr_html_()


@pytest.mark.parametrize("method", ["fdp-bh-sd-mod", "hommel", "holm-sidak", "by"])
@pytest.mark.parametrize("axis", [0, 1, -1])
def test_families_with_different_numbers_missing(method, axis):
    rng = np.random.default_rng(0)
    p = np.where(rng.random((4, 6, 5)) < 0.3, nan, rng.random((4, 6, 5)) ** 4)
    result = correct(p, method, axis=axis)
    families, adjusted = (np.moveaxis(values, axis, -1) for values in (p, result.adjusted))
    for index in np.ndindex(families.shape[:-1]):
        present = ~np.isnan(families[index])
        alone = correct(families[index][present], method)
        np.testing.assert_array_equal(adjusted[index][present], alone.adjusted)
        np.testing.assert_array_equal((result.count[index], result.threshold[index]), (alone.count, alone.threshold))


@pytest.mark.parametrize("method", METHODS)
def test_scales_agree_and_do_not_underflow(method):
    p = np.append(np.random.default_rng(1).random(22) ** 6, [0, 1, nan])
    plain = correct(p, method)
    with np.errstate(divide="ignore"):
        logs, exponents = (
            correct(np.log(p), method, scale="log"),
            correct(-np.log10(p), method, scale="neglog10"),
        )
    np.testing.assert_allclose(np.exp(logs.adjusted), plain.adjusted, rtol=1e-12)
    np.testing.assert_allclose(10**-exponents.adjusted, plain.adjusted, rtol=1e-12)
    assert 10**-exponents.threshold == pytest.approx(plain.threshold)
    tiny, small = (
        correct([5000, 4000, 0.1], method, scale="neglog10"),
        correct([1e-200, 1e-100, 10**-0.1], method),
    )
    np.testing.assert_allclose(tiny.adjusted - [4800, 3900, 0], -np.log10(small.adjusted), atol=1e-9)


@pytest.mark.parametrize("method", [*CLASSICAL, "fdp-bh-sd-mod", "fdp-rs-su"])
@given(
    p=st.lists(st.sampled_from([0, 0.01]) | st.floats(0, 0.2), min_size=1, max_size=12),
    absent=st.integers(0, 9),
)
def test_n_is_like_adding_ones(method, p, absent):
    padded = correct(p + [1] * absent, method).adjusted[: len(p)]
    np.testing.assert_allclose(correct(p, method, n=len(p) + absent).adjusted, padded, rtol=1e-12, atol=1e-320)


def test_the_fast_sort_mends_near_ties():
    rng = np.random.default_rng(2)
    p = rng.permutation(
        np.concatenate([0.01 + rng.integers(0, 9999, 20_000) * 2.0**-59, rng.random(20_000), [0, -0.0, 1]])
    )
    holed = np.insert(p, [5, 500], [nan, -nan])
    adjusted = correct(holed, "holm").adjusted[~np.isnan(holed)]
    np.testing.assert_array_equal(adjusted, correct(np.stack([p, p]), "holm", axis=1).adjusted[0])
    np.testing.assert_allclose(correct(p, "bh").adjusted, false_discovery_control(p), rtol=1e-14)


def test_a_procedure_brings_its_own_n_and_is_checked():
    procedure, p = jaxmt.procedure("fdp-rs-su-mod", 30), np.random.default_rng(3).random(30) ** 5
    p[-4:] = nan
    np.testing.assert_array_equal(correct(p, procedure).adjusted, procedure.adjust(p))
    np.testing.assert_array_equal(correct(p[:-4], procedure).adjusted, procedure.adjust(p)[:-4])
    with pytest.raises(ValueError, match="infeasible"):
        correct([0.1, 0.2], Procedure([0.5, 1], FDR(), "up"))
    assert "It assumes:\n- independence" in str(
        correct([0.1, 0.2], Procedure([0.5, 1], FDR(), "up", assumes="independence"))
    )


def test_a_result_states_its_guarantee():
    assert str(correct([1e-4, 0.5, nan])) == (
        "fdp-bh-sd-mod rejects 1 of 2 hypotheses: with probability at least 95%, "
        "at most 5% of the rejections are false, under any dependence."
    )
    assert "fewer than 2 of the rejections" in str(correct([0.1, 0.2], "kfwer-rs-sd", k=2))
    assert "PRDS" in str(correct([0.1], "bh"))
    page = correct(pd.Series([0.5, 1e-9] * 50, index=["x", "<b>"] * 50))._repr_html_()
    assert (page.count("<td>&lt;b&gt;</td>"), "90 more" in page) == (10, True)
    assert np.isnan(correct([0.9]).threshold)


@pytest.mark.parametrize(
    ("p", "options", "cause"),
    [
        ([0.01, np.inf], {}, "position 1 is inf"),
        ([-0.3, 0.02, 1.4], {}, "position 0 is -0.3"),
        ([[0.1, 0.2], [0.1, 2]], {"axis": 0}, r"position \(1, 1\)"),
        ([0.1, "0.2"], {}, "position 1 is '0.2'"),
        ([True, False], {}, "numbers"),
        ({"a": 0.1}, {}, "dict"),
        ([[0.1], [0.1, 0.2]], {"axis": 1}, "length"),
        ([[0.1], [0.2]], {}, "axis"),
        ([0.1], {"axis": 1}, "axis"),
        ([0.1, 0.2], {"n": 1}, "n = 1"),
        ([0.1], {"n": 10**9}, "limit"),
        ([0.1], {"scale": "log"}, "log scale"),
        ([-0.1], {"scale": "neglog10"}, "neglog10 scale"),
        ([0.1], {"scale": "z"}, "scale"),
        ([0.1], {"alpha": 0}, "alpha"),
        ([], {"gamma": 1}, "gamma"),
        ([], {"k": 0}, "k must"),
        ([], {"method": "holme"}, "did you mean 'holm'"),
    ],
)
def test_bad_input(p, options, cause):
    with pytest.raises(ValueError, match=cause):
        correct(p, **options)


def test_groups_are_families_of_their_own():
    result = jaxmt.correct([0.02, 0.3, 0.6, np.nan, 0.9, np.nan], "bh", groups=["A", 7, "A", 7, 7, None])
    np.testing.assert_allclose(result.adjusted, [0.04, 0.6, 0.6, np.nan, 0.9, np.nan])
    assert (result.count, result.n, result.missing) == ({"A": 1, 7: 0}, {"A": 2, 7: 2}, {"A": 0, 7: 1})
    assert "each group alone" in str(result)
    assert "<td>A</td>" in result._repr_html_()
    assert jaxmt.correct([], groups=[]).count == {}
    for groups, cause in ((["A"], "length 1"), (["A", None], "position 1"), ("AB", "label for each")):
        with pytest.raises(ValueError, match=cause):
            jaxmt.correct([0.1, 0.2], groups=groups)


def test_many_groups_equal_a_loop():
    rng = np.random.default_rng(0)
    p, groups = rng.random(3000) ** 6, rng.geometric(0.02, 3000)
    result = jaxmt.correct(p, groups=groups)
    for label in np.unique(groups):
        alone = jaxmt.correct(p[groups == label])
        np.testing.assert_array_equal(result.adjusted[groups == label], alone.adjusted)
        assert result.count[label] == alone.count


@pytest.mark.parametrize(("scale", "factor"), [("log10", 1), ("phred", -10)])
def test_other_logarithms(scale, factor):
    adjusted = jaxmt.correct(factor * np.array([-6, -1, -0.3]), "bh", scale=scale).adjusted
    np.testing.assert_allclose(10 ** (adjusted / factor), [3e-6, 0.15, 10**-0.3])


def test_above_one_by_rounding():
    assert jaxmt.correct([0.01, 1.0000000000000002], "bh").adjusted.tolist() == [0.02, 1]
    assert jaxmt.correct([2, -1e-16], "bh", scale="neglog10").adjusted[1] == 0
    with pytest.raises(ValueError, match=r"1\.001"):
        jaxmt.correct([0.01, 1.001])


def test_xarray_keeps_its_coordinates_and_dask_its_mask():
    p = xarray.DataArray([[0.01, 0.04], [0.03, 0.2]], {"lat": [5, 6], "lon": [7, 8]}, ("lat", "lon"))
    result = jaxmt.correct(p, "holm", axis="lon", weights=xarray.ones_like(p).T)
    xarray.testing.assert_allclose(result.adjusted, p.copy(data=[[0.02, 0.04], [0.06, 0.2]]))
    assert result.count.sel(lat=5) == 2
    assert "<td>6</td>" in result._repr_html_()
    assert jaxmt.correct(p.expand_dims(time=3), "holm", axis=("lon", "lat")).count.to_numpy().tolist() == [1, 1, 1]
    lazy = dask.array.from_array(np.ma.array([0.01, 0.001, 0.04], mask=[0, 1, 0]), asarray=False)
    assert jaxmt.correct(lazy, "bh").adjusted.tolist() == [0.02, None, 0.04]
