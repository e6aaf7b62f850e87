"""`fisher` and `binomial` against SciPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmt

ALTERNATIVES = "two-sided", "greater", "less"


def tables(count=60, most=14):
    drawn = np.random.default_rng(0).integers(0, most, (4, count))
    return np.column_stack([drawn, [0, 0, 0, 0], [5, 5, 5, 5], [9, 1, 1, 9], [0, 7, 0, 3], [12, 0, 0, 12]])


@pytest.mark.parametrize("alternative", ALTERNATIVES)
def test_fisher_has_scipys_p_value_for_every_table_with_those_margins(alternative):
    tests = jaxmt.fisher(*(counts := tables(25)), alternative=alternative)
    for (a, b, c, d), p, support in zip(counts.T, tests.p, tests.support, strict=True):
        moved = {k: [[a + k, b - k], [c - k, d + k]] for k in range(-min(a, d), min(b, c) + 1)}
        attainable = {k: stats.fisher_exact(table, alternative).pvalue for k, table in moved.items()}
        assert p == pytest.approx(attainable[0], rel=1e-10)
        np.testing.assert_allclose(support[: len(moved)], sorted(attainable.values()), rtol=1e-10)
        assert (support[len(moved) - 1 :] == 1).all()


@pytest.mark.parametrize("alternative", ALTERNATIVES)
def test_large_margins_keep_their_digits(alternative):
    counts = np.array([[30, 10**6, 900, 10**8], [4000, 5000, 4300, 5000], [300, 2, 5, 280]])
    expected = [stats.fisher_exact(each.reshape(2, 2), alternative).pvalue for each in counts]
    np.testing.assert_allclose(jaxmt.fisher(*counts.T, alternative=alternative).p, expected, rtol=1e-6)


@pytest.mark.parametrize("alternative", ALTERNATIVES)
@pytest.mark.parametrize("chance", [0.5, 0.25, 0.013])
def test_binomial_has_scipys_p_values(alternative, chance):
    for trials in (1, 11, 40):
        tests = jaxmt.binomial(np.arange(trials + 1), trials, chance, alternative=alternative)
        expected = [stats.binomtest(k, trials, chance, alternative).pvalue for k in range(trials + 1)]
        np.testing.assert_allclose(tests.p, expected, rtol=1e-10)
        np.testing.assert_allclose(tests.support[0], sorted(expected), rtol=1e-10)


@pytest.mark.every_jax
def test_traced_tests_in_float32_keep_the_ties_of_equal_arms(x64_off):
    counts = np.column_stack([tables(), *([k, 15 - k, 12 - k, 3 + k] for k in range(13))])
    traced, concrete = jax.jit(lambda counts: jaxmt.fisher(*counts, outcomes=30))(counts), jaxmt.fisher(*counts)
    np.testing.assert_allclose(traced.p, concrete.p, rtol=2e-5)
    np.testing.assert_allclose(traced.support[:, : concrete.support.shape[1]], concrete.support, rtol=2e-5)


def test_a_traced_test_that_is_invalid_or_too_long_has_no_p_value():
    tests = jax.jit(lambda k, n: jaxmt.binomial(k, n, outcomes=11))(np.array([9, 3, -1, 2]), np.array([10, 2, 5, 11]))
    np.testing.assert_allclose(tests.p, [stats.binomtest(9, 10).pvalue, np.nan, np.nan, np.nan])
    with pytest.raises(ValueError, match="need outcomes"):
        jax.jit(jaxmt.binomial)(np.ones(2), np.ones(2))


def test_counts_are_paired_by_their_labels_and_may_be_missing():
    successes = pd.Series({"rash": 9, "nausea": np.nan, "fever": 1})
    tests = jaxmt.binomial(successes, pd.Series({"fever": 2, "rash": 10, "nausea": 4}))
    assert tests.p.to_dict() == pytest.approx({"rash": 22 / 1024, "nausea": np.nan, "fever": 1}, nan_ok=True)
    assert list(tests.support.index) == list(tests.to_frame().index) == list(successes.index)
    assert "2 hypotheses, 1 more with a missing count" in repr(tests)
    result = jaxmt.correct(tests.p.iloc[::-1], "holm", support=tests.support)
    assert (result.n, result.missing, result.adjusted["rash"]) == (2, 1, pytest.approx(22 / 1024))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxmt.fisher([1, -1], 2, 3, 4), "a must be whole counts .* position 1"),
        (lambda: jaxmt.fisher(1, 0.5, 3, 4), "b must be whole counts"),
        (lambda: jaxmt.fisher([1, 2], [1, 2, 3], 3, 4), "must broadcast"),
        (lambda: jaxmt.fisher(np.ones((2, 2)), 2, 3, 4), "one vector"),
        (lambda: jaxmt.fisher(5, 5, 5, 5, outcomes=10), "too few"),
        (lambda: jaxmt.fisher(1, 2, 3, 4, alternative="larger"), "alternative"),
        (lambda: jaxmt.fisher(np.full(10**4, 10**6), 10**6, 10**6, 10**6), "above the limit"),
        (lambda: jaxmt.binomial(5, 4), "more successes than trials"),
        (lambda: jaxmt.binomial(1, 4, 1.0), "chance must lie"),
    ],
)
def test_bad_counts_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
