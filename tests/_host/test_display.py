"""Results as HTML tables and as frames."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxmt
from jaxmt._host.display import top_rows

NAMES = ["<script>", "b", "c" * 500, *map(str, range(37))]
P = pd.Series([1e-9, np.nan, 1e-5, *np.linspace(0.9, 0.001, 37)], NAMES)


def cells(result):
    page = result._repr_html_()
    assert "<script>" not in page
    assert "color" not in page
    assert len(page) < 5000
    return [row.replace("</td>", "").split("<td>")[1:] for row in page.split("<tr>")[2:]]


@given(st.lists(st.tuples(*[st.sampled_from([0, 0.5, 1, np.nan])] * 2), max_size=40))
def test_the_top_rows_are_those_of_a_full_sort(pairs):
    first, second = np.reshape(pairs, (-1, 2)).T
    assert top_rows(first, second).tolist() == np.lexsort((second, first))[:10].tolist()


def test_a_result_and_a_bound_keep_their_labels():
    result, bound = jaxmt.correct(P, "holm"), jaxmt.posthoc(P, "simes")
    for shown in (result, bound):
        assert [row[0][:14] for row in cells(shown)[:3]] == ["&lt;script&gt;", "c" * 14, "36"]
        assert shown.to_frame().index.equals(P.index)
    pd.testing.assert_series_equal(result.to_frame().adjusted, result.adjusted, check_names=False)
    ranked = bound.to_frame().sort_values("rank")
    assert ranked.discoveries[:39].tolist() == [bound.discoveries(ranked.index[:size]) for size in range(1, 40)]
    assert ranked.loc["b"].isna().all()


def test_families_get_a_level_each():
    p = xr.DataArray([[0.01, 0.5, 0.2], [0.3, 0.001, 1]], {"tissue": ["liver", "brain"]}, ("tissue", "gene"))
    frame = jaxmt.correct(p, "holm", axis="gene").to_frame()
    assert frame.index.names == ["tissue", "gene"]
    assert frame.loc["brain", 1].tolist() == [0.001, 0.003, True]


def test_a_million_rows_stay_short():
    p = np.linspace(1, 0, 10**6)
    for shown in (jaxmt.correct(p, "holm"), jaxmt.posthoc(p)):
        assert [row[0] for row in cells(shown)] == [str(999_999 - rank) for rank in range(10)]


@pytest.mark.integration
def test_results_from_jax_convert_once_they_are_concrete():
    both = jax.jit(jax.vmap(lambda p: (jaxmt.correct(p, "holm"), jaxmt.posthoc(p, "simes"))))
    for stacked, one in zip(
        both(np.stack([P, P / 2])), (jaxmt.correct(P, "holm"), jaxmt.posthoc(P, "simes")), strict=True
    ):
        np.testing.assert_allclose(stacked.to_frame().loc[0].astype(float), one.to_frame().astype(float))
        assert len(cells(stacked)) == 2
    assert all("no result" in each._repr_html_() and not cells(each) for each in both(np.stack([P, P + 1])))
    for call in (jaxmt.correct, jaxmt.posthoc):
        with pytest.raises(ValueError, match="concrete result"):
            jax.eval_shape(lambda p, call=call: call(p).to_frame(), np.ones(3))


def test_permutation_tests_show_their_largest_statistics():
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 40)), columns=NAMES)
    x.iloc[:6, 0] += 9
    tests = jaxmt.resample(x, np.arange(12) // 6, resamples=200)
    frame = tests.to_frame()
    assert [row[1] for row in cells(tests)] == [f"{t:.4g}" for t in sorted(frame.statistic, key=abs)[:-11:-1]]
    assert frame.adjusted.equals(tests.correct().adjusted)


def test_studies_show_estimates_with_their_errors():
    mine = jaxmt.Procedure(np.full(100, 0.01), jaxmt.FWER(), "down", name="<script>")
    grid = jaxmt.sweep([mine, "bh"], jaxmt.models.Equicorrelated(100, 50, 3), alpha=0.05, nulls=range(30), reps=500)
    assert cells(grid)[1][5] == f"{grid.power[0, 0, 1]:.4f} ({grid.power_se[0, 0, 1]:.4f})"
    assert "and 40 more" in grid._repr_html_()
    pd.testing.assert_frame_equal(grid.to_frame(), pd.read_csv(io.StringIO(grid.to_csv())))
