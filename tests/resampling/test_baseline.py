"""Baseline and follow-up."""

import itertools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import real_file
from statsmodels.regression.linear_model import OLS

import jaxmt

BEFORE, NOISE = np.random.default_rng(0).normal(size=(2, 12, 4))
ARM, BLOCKS = np.arange(12) % 2, np.arange(12) // 6
AFTER = 0.6 * BEFORE + NOISE + ARM[:, None] + 2 * BLOCKS[:, None]
X, VISITS = np.vstack([BEFORE, AFTER]), {"subjects": np.tile(np.arange(12), 2), "baseline": np.arange(24) < 12}


def by_statsmodels(arm, *more):
    fits = [OLS(y, np.column_stack([arm, np.ones(12), b, *more])).fit() for y, b in zip(AFTER.T, BEFORE.T, strict=True)]
    return np.array([[each.params[0], each.bse[0], each.tvalues[0], each.pvalues[0]] for each in fits]).T


@pytest.mark.every_jax
def test_ancova_equals_statsmodels_also_traced():
    def fields(x):
        found = jaxmt.fit(x, np.tile(ARM, 2), **VISITS)
        return found.effect, found.se, found.statistic, found.p

    np.testing.assert_allclose(fields(X), by_statsmodels(ARM))
    np.testing.assert_allclose(jax.jit(fields)(X), by_statsmodels(ARM), rtol=1e-6)
    assert "randomised" in jaxmt.fit(X, np.tile(ARM, 2), **VISITS).assumes


def test_permutations_within_blocks_equal_an_enumeration():
    tests = pickle.loads(pickle.dumps(jaxmt.resample(X, np.tile(ARM, 2), blocks=np.tile(BLOCKS, 2), **VISITS)))
    halves = set(itertools.permutations(ARM[:6]))
    every = np.abs([by_statsmodels(first + second, BLOCKS)[2] for first in halves for second in halves])
    np.testing.assert_allclose(tests.fit.p, by_statsmodels(ARM, BLOCKS)[3])
    np.testing.assert_allclose(tests.p, (every >= np.abs(tests.statistic) - 1e-9).mean(axis=0))
    lower, upper = tests.intervals()
    assert tests.complete and (abs((upper - lower) / (2 * tests.fit.se) - 3.1) < 0.7).all()


def test_a_flat_baseline_adjusts_nothing_and_a_gap_makes_a_feature_missing():
    x = X.copy()
    x[:12, 0], x[3, 1] = 5, np.nan
    found = jaxmt.fit(x, np.tile(ARM, 2), **VISITS)
    assert found.p[0] == pytest.approx(jaxmt.fit(AFTER, ARM, statistic="t").p[0]) and np.isnan(found.p[1])


@pytest.mark.parametrize("options", [{}, {"statistic": "moderated", "trend": True}, {"nan_policy": "omit"}])
def test_the_change_is_the_call_on_the_differences(options):
    x = X.copy()
    x[3, 1] = np.nan
    found = jaxmt.fit(x, np.tile(ARM, 2), change=True, **VISITS, **options)
    np.testing.assert_allclose(found.p, jaxmt.fit(x[12:] - x[:12], ARM, **options).p)


def test_a_subject_with_one_visit_is_left_out_and_the_claim_says_so():
    with pytest.warns(UserWarning, match="1 of 12 subjects are left out"):
        found = jaxmt.fit(X[:-1], np.tile(ARM, 2)[:-1], **{name: each[:-1] for name, each in VISITS.items()})
    assert "loss of subjects" in found.assumes and found.samples[0] == 11
    with pytest.warns(UserWarning, match="baseline="):
        jaxmt.fit(X, np.append(0 * ARM, ARM), subjects=VISITS["subjects"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subjects": None}, "needs subjects="),
        ({"baseline": None, "change": True}, "needs baseline="),
        ({"baseline": np.arange(24) // 12}, "a boolean for each"),
        ({"baseline": np.ones(24, bool)}, "both a baseline row and a later one"),
        ({"groups": VISITS["baseline"]}, "stay in one group"),
        ({"groups": np.arange(24) % 3}, "two groups"),
        ({"covariates": np.arange(24.0)}, "does not combine with covariates"),
        ({"errors": "symmetric"}, "change=True"),
    ],
)
def test_what_does_not_combine(options, message):
    with pytest.raises(ValueError, match=message):
        jaxmt.resample(X, **{"groups": np.tile(ARM, 2)} | VISITS | options)


def test_the_awards():
    pupils = pd.read_csv(real_file("studies/awards.csv.gz"))
    found = jaxmt.fit(pupils.iloc[:, -6:], pupils.treated, subjects=pupils.school_id, baseline=pupils.year == 2000)
    np.testing.assert_allclose(found.statistic, [1.486892, 1.023796, 1.049303, 1.365953, 0.8069, -0.137066], atol=1e-6)
