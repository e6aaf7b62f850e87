"""E-values: their methods against the literal closures, and `evalue` against its integral."""

import itertools
from fractions import Fraction

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxmt

METHODS = "e-bh", "e-bh-closed", "e-holm"
FAMILIES = st.lists(st.sampled_from([0, 1, 5, 10, 20, 25, 40, 60, 100]) | st.integers(0, 150), min_size=1, max_size=7)


def subsets(n):
    return [set(each) for size in range(1, n + 1) for each in itertools.combinations(range(n), size)]


def mean(e, subset):
    return Fraction(sum(e[i] for i in subset), len(subset))


def literal_closure(e):
    """At α = 0.05, in exact fractions."""
    for least in sorted(set(e)):
        top = {i for i, each in enumerate(e) if each >= least}
        if all(mean(e, subset) / 20 >= Fraction(len(top & subset), len(top)) for subset in subsets(len(e))):
            return top
    return set()


@given(FAMILIES)
def test_e_bh_is_bh_on_the_reciprocals(e):
    expected = 1 / stats.false_discovery_control(1 / np.maximum(e, 1))
    np.testing.assert_allclose(jaxmt.correct(e, "e-bh", scale="e").adjusted, expected, rtol=1e-12)


@given(FAMILIES, st.integers(0, 2))
def test_e_holm_is_the_least_mean_of_a_set(e, absent):
    whole = e + [0] * absent
    expected = [max(min(mean(whole, each) for each in subsets(len(whole)) if i in each), 1) for i in range(len(e))]
    result = jaxmt.correct(e, "e-holm", scale="e", n=len(whole))
    np.testing.assert_allclose(result.adjusted, np.array(expected, float), rtol=1e-12)
    assert result.reject.tolist() == [each >= 20 for each in expected]


@given(FAMILIES, st.integers(0, 1))
def test_closed_e_bh_takes_the_longest_valid_list(e, absent):
    closed, plain = (jaxmt.correct(e, name, scale="e", n=len(e) + absent) for name in ("e-bh-closed", "e-bh"))
    assert set(np.flatnonzero(closed.reject)) == literal_closure(e + [0] * absent)
    np.testing.assert_array_equal(closed.adjusted, np.maximum(plain.adjusted, 20 * closed.reject))


def test_published_examples():
    np.testing.assert_allclose(jaxmt.correct([50, 25, 10], "e-holm", scale="e").adjusted, [85 / 3, 17.5, 10])
    assert [jaxmt.correct(e, "e-bh-closed", scale="e").count for e in ([40, 20, 5], [40, 10, 10])] == [2, 1]


def test_golubs_genes():
    data = jaxmt.datasets.golub()
    e = jaxmt.evalue(jaxmt.fit(data.x, data.groups, statistic="t").statistic, 27 * 11 / 38, df=36)
    assert [jaxmt.correct(e, method, scale="e").count for method in METHODS] == [160, 244, 29]


def drawn(shape):
    e = jaxmt.evalue(np.random.default_rng(0).normal(size=shape) + 4 * (np.arange(shape[-1]) < 15), 10)
    e[..., -3:] = 0, np.inf, np.nan
    return e


@pytest.mark.parametrize("method", METHODS)
def test_logarithms_and_rows_give_the_same(method):
    rows = jaxmt.correct(e := drawn((3, 50)), method, scale="e", axis=1)
    with np.errstate(divide="ignore"):
        logarithms = jaxmt.correct(np.log(e[1]), method, scale="loge")
    np.testing.assert_allclose(np.exp(logarithms.adjusted), rows.adjusted[1], rtol=1e-10)
    assert logarithms.count == rows.count[1] > 1 and rows.threshold[1] == e[1][rows.reject[1]].min()


@pytest.mark.every_jax
@pytest.mark.parametrize("method", METHODS)
def test_traced_calls_in_float32_agree_with_concrete_ones(method, x64_off):
    def decide(e, alpha):
        return jaxmt.correct(e, method, scale="e", axis=1, alpha=alpha)

    traced, concrete = jax.jit(decide)(e := drawn((3, 50)), 0.05), decide(e, 0.05)
    np.testing.assert_array_equal(traced.reject, concrete.reject)
    np.testing.assert_allclose(traced.adjusted, concrete.adjusted, rtol=1e-5)


def test_a_logarithm_may_be_past_what_a_float_holds():
    assert [jaxmt.correct([5000, 900, 0], method, scale="loge").count for method in METHODS] == [2, 2, 2]


@pytest.mark.parametrize("df", [None, 10])
def test_evalue_is_the_averaged_likelihood_ratio(df):
    def density(effect):
        return stats.norm.pdf(3, 2 * effect) if df is None else stats.nct.pdf(3, df, 2 * effect)

    averaged = integrate.quad(lambda effect: density(effect) * stats.norm.pdf(effect, scale=0.7), -3, 6)[0]
    assert jaxmt.evalue(3, 4, df=df, prior=0.7) == pytest.approx(averaged / density(0), rel=1e-6)


def test_evalue_keeps_labels_and_has_a_gradient():
    e = jaxmt.evalue(pd.Series({"a": 3, "b": np.nan}), pd.Series({"b": 1, "a": 4}), df=10)
    assert e.to_dict() == pytest.approx({"a": 6.141985, "b": np.nan}, nan_ok=True)
    assert jax.grad(lambda z: jaxmt.evalue(z, 4, log=True))(3.0) == pytest.approx(3 * 4 / 5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxmt.correct([30, 2], "holm", scale="e"), "is for p-values"),
        (lambda: jaxmt.correct([30, 2], scale="e"), "is for p-values"),
        (lambda: jaxmt.correct([0.1, 0.2], "e-bh"), "is for e-values"),
        (lambda: jaxmt.correct([30, -2], "e-bh", scale="e"), "e-values must"),
        (lambda: jaxmt.correct([30, 2], "e-bh", scale="e", weights=[1, 2]), "takes no weights"),
        (lambda: jaxmt.posthoc([30, 2], scale="e"), "takes no e-values"),
        (lambda: jaxmt.simulate("e-bh", jaxmt.models.Equicorrelated(5, 3, 2), alpha=0.05), "Rule"),
        (lambda: jaxmt.procedure("e-bh", 5), "e-bh"),
        (lambda: jaxmt.evalue(2, 0), "size must be a positive"),
    ],
)
def test_the_wrong_kind_of_evidence_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
