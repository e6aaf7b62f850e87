"""Whatever has labels is matched by them, or refused."""

import subprocess
import sys

import anndata
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from scipy import sparse

import jaxmt

NAMES = list("stuvwxyz")
X = pd.DataFrame({"gene": [1.0, 2, 3, 4, 11, 12, 13, 15]}, NAMES)
GROUPS = pd.Series(list("aaaabbbb"), NAMES)
SHUFFLE = [0, 4, 1, 5, 2, 6, 3, 7]
CONTAINERS = {
    "pandas": lambda data: data,
    "xarray": lambda data: xr.DataArray(data, dims=("sample", "feature")[: data.ndim]),
    "dask": lambda data: dd.from_pandas(data, npartitions=2, sort=False),
}
pairings = pytest.mark.parametrize(("ours", "theirs"), [(a, b) for a in CONTAINERS for b in CONTAINERS])
SORTED = pd.DataFrame({"p": [0.9, 0.6, 0.8, 1e-5, 2e-5, 3e-5]}).sort_values("p")


@pytest.mark.every_jax  # the two ends differ in pandas too
@pairings
def test_groups_in_another_order(ours, theirs):
    tests = jaxmt.resample(CONTAINERS[ours](X), CONTAINERS[theirs](GROUPS.iloc[SHUFFLE]))
    assert float(tests.p.loc["gene"]) == pytest.approx(2 / 70)
    with pytest.raises(ValueError, match=r"other labels.*'s'"):
        jaxmt.resample(CONTAINERS[ours](X), CONTAINERS[theirs](GROUPS.rename({"s": "r"})))


@pairings
def test_every_other_argument_in_another_order(ours, theirs):
    p, weights = pd.Series(np.geomspace(1e-4, 0.9, 8), NAMES), pd.Series(np.arange(1.0, 9), NAMES)
    given, bound = CONTAINERS[ours](p), jaxmt.posthoc(CONTAINERS[ours](p))
    for name, other in (("weights", weights), ("groups", GROUPS)):
        found = jaxmt.correct(given, "holm", **{name: CONTAINERS[theirs](other.iloc[SHUFFLE])})
        np.testing.assert_array_equal(found.adjusted, jaxmt.correct(p.values, "holm", **{name: other.values}).adjusted)
    assert bound.mask(CONTAINERS[theirs]((p < 0.01).iloc[SHUFFLE])).tolist() == (p < 0.01).tolist()
    assert bound.by(CONTAINERS[theirs](GROUPS.iloc[SHUFFLE])) == bound.by(GROUPS.values)
    assert jaxmt.qvalue(given, pi0=1).q.loc["s"] == pytest.approx(8e-4)


def test_a_transposed_array_is_matched_to_a_frame():
    p = pd.DataFrame([[0.01, 0.02], [0.03, 0.04]], ["a", "b"], ["c", "d"])
    weights = pd.DataFrame([[1.0, 2], [3, 4]], p.index, p.columns)
    found, expected = (jaxmt.correct(p, "holm", axis=None, weights=w) for w in (xr.DataArray(weights.T), weights))
    assert found.adjusted.equals(expected.adjusted)


def test_row_numbers_beside_coordinates_are_paired_by_position_with_a_warning():
    with pytest.warns(UserWarning, match="by position"):
        assert jaxmt.resample(xr.DataArray(X), pd.Series(GROUPS.values)).p[0] == pytest.approx(2 / 70)


def test_integer_labels_as_a_subset():
    bound, large = jaxmt.posthoc(SORTED["p"]), SORTED.index[SORTED["p"] > 0.5]
    assert bound.count(large) == (3, 0)
    assert bound.count(SORTED.index[:3]) == bound.count(bound.largest()) == (3, 3)
    assert bound.count([0, 1, 2, 3, 4, 5]) == (6, 3)  # both readings agree
    for ambiguous, of in ((list(large), bound), (large, jaxmt.posthoc(SORTED["p"].values))):
        with pytest.warns(UserWarning, match="may be labels"):
            of.discoveries(ambiguous)
    with pytest.raises(ValueError, match="labels that p has"):
        bound.discoveries(pd.Index([1, 77]))


def test_text_labels_and_coordinates_as_a_subset():
    p = pd.Series([1e-9, 0.9, 1e-9], ["a", "b", "c"])
    assert jaxmt.posthoc(p).count(["c", "b"]) == (2, 1)
    array = xr.DataArray(SORTED["p"], dims="gene")
    assert jaxmt.posthoc(array).count(array.gene[array > 0.5]) == (3, 0)


@pytest.mark.parametrize("codes", [[0, 0, 0, 1, 1, 2], np.tile(np.uint8([0, 255]), 150)])
def test_codes_as_a_subset(codes):
    with pytest.warns(UserWarning, match="booleans"):
        jaxmt.posthoc(np.full(len(codes), 0.5)).discoveries(codes)


@pytest.mark.parametrize(
    "groups",
    [[*"aaaabbb", ""], [*"aaaabbb", "nan"], pa.array([*"aaaabbb", None]), pa.chunked_array([[*"aaaabbb", None]])],
)
def test_labels_that_mean_missing(groups):
    with pytest.raises(ValueError, match="no label at position 7"):
        jaxmt.resample(X.values, groups)
    assert list(jaxmt.posthoc(np.full(8, 0.5)).by(groups)) == ["a", "b"]


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array, sparse.coo_matrix, pd.DataFrame])
def test_booleans_and_sparse_data(container):
    x = np.array([0, 0, 0, 1, 1, 1, 1, 1], bool)[:, None]
    assert jaxmt.resample(container(x), GROUPS.values).p[0] == pytest.approx(1 / 7)


def test_a_sparse_matrix_past_the_limit():
    with pytest.raises(ValueError, match="limit of 2 GiB"):
        jaxmt.resample(sparse.csr_array((10**5, 10**5)))


def test_anndata():
    data = anndata.AnnData(sparse.csr_matrix(X.values), GROUPS.to_frame("group"), pd.DataFrame(index=["gene"]))
    assert jaxmt.resample(data, data.obs["group"].iloc[SHUFFLE]).p["gene"] == pytest.approx(2 / 70)


def test_no_container_is_imported():
    script = "import sys, jaxmt; jaxmt.posthoc([0.1]).fdp([0]); assert not {'pandas', 'xarray'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize("name", ["covariates", "blocks"])
@pytest.mark.parametrize("container", CONTAINERS)
def test_beside_a_plain_matrix_the_other_arguments_are_matched_to_the_groups(name, container):
    other = pd.Series([1, 2, 2, 1, 2, 1, 1, 3], NAMES)
    expected = jaxmt.resample(X, GROUPS, **{name: other}, resamples=200).p.to_numpy()
    shuffled = CONTAINERS[container](other.iloc[SHUFFLE])
    for given in (shuffled, {"site": shuffled}) if name == "covariates" else (shuffled,):
        with pytest.warns(UserWarning, match="another order than groups"):
            assert jaxmt.resample(X.to_numpy(), GROUPS, **{name: given}, resamples=200).p == expected
    with pytest.warns(UserWarning, match="partly the same labels"):
        jaxmt.resample(X.to_numpy(), GROUPS, **{name: other.rename({"s": "r"})}, resamples=200)
    assert jaxmt.resample(X.to_numpy(), GROUPS, **{name: other.reset_index(drop=True)}, resamples=200).p == expected


def test_the_models_match_labels_too():
    sizes = pd.Series([1.0, 2], ["small", "large"])
    law = jaxmt.models.RandomEffect(sizes, pd.Series([1, 3], ["large", "small"]))
    assert law.weights.tolist() == [0.75, 0.25]
    pilot = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 3)), columns=["none", "large", "small"])
    assert jaxmt.models.Factor.from_pilot(pilot, nulls=1, effect=sizes).effect.tolist() == [2, 1]
    assert jaxmt.models.Factor(pilot / 9, 1, sizes).effect.tolist() == [2, 1]
    with pytest.raises(ValueError, match="lack 'none'"):
        jaxmt.models.Factor.from_pilot(pilot.iloc[:, ::-1], nulls=1, effect=sizes)


def test_beside_plain_p_values_the_groups_are_matched_to_the_weights():
    p, weights = pd.Series(np.linspace(0.001, 0.1, 8), NAMES), X["gene"]
    expected = jaxmt.correct(p, "holm", weights=weights, groups=GROUPS).adjusted
    with pytest.warns(UserWarning, match="groups came in another order than weights"):
        found = jaxmt.correct(p.to_numpy(), "holm", weights=weights, groups=GROUPS.iloc[SHUFFLE])
    assert found.adjusted.tolist() == expected.tolist()
    nested = weights.set_axis(pd.MultiIndex.from_product([[1, 2], list("abcd")]))  # nothing to match by
    assert jaxmt.correct(p.to_numpy(), "holm", weights=nested, groups=GROUPS).adjusted.tolist() == expected.tolist()
    with pytest.raises(ValueError, match="other labels than p"):
        jaxmt.correct(p.set_axis(nested.index), "holm", weights=weights)
