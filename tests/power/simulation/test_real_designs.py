"""t tests, effects of many sizes, and dependence from a pilot."""

import jax
import numpy as np
import pytest
from oracles import assert_within_four_errors, real_study
from scipy import stats

import jaxmt
from jaxmt.models import AR1, Equicorrelated, Factor, RandomEffect, StudentT

pytestmark = pytest.mark.usefixtures("x64_off")
MIXED = RandomEffect([-2, 3, 6], [1, 2, 1])


def bonferroni_power(n, df=np.inf, sides=2):
    cutoff = stats.t.isf(0.05 / n / sides, df)
    laws = stats.norm(MIXED.values) if df == np.inf else stats.nct(df, MIXED.values)
    return (laws.sf(cutoff) + (sides == 2) * np.nan_to_num(laws.cdf(-cutoff))) @ MIXED.weights


@pytest.mark.parametrize(
    ("model", "power"),
    [
        (StudentT(20_000, 19_000, RandomEffect([2, 4, 6]), 18, 0), 0.548958),
        (StudentT(20_000, 19_000, 4, 18, 0.2), 0.6020),
    ],
)
def test_counts_give_the_exact_power_of_bh(model, power):
    result = jaxmt.simulate("bh", model, alpha=0.05, se=5e-4)
    assert result.sampler == "counts"
    assert_within_four_errors(result.power, result.power_se, power)


@pytest.mark.every_jax
@pytest.mark.filterwarnings("ignore:1 of the effects is 0 or negative")
@pytest.mark.parametrize(("df", "rho", "sides"), [(3, 0.5, 2), (40, 0.9, 1), (np.inf, 0.3, 2)])
@pytest.mark.integration
def test_both_samplers_follow_one_law(df, rho, sides):
    model = Equicorrelated(60, 30, MIXED, rho, sides) if df == np.inf else StudentT(60, 30, MIXED, df, rho, sides)
    methods = ["bonferroni", "bh", "fdp-rs-sd"]
    a, b = (jaxmt.simulate(methods, model, alpha=0.05, reps=20_000, sampler=each) for each in ("counts", "draws"))
    assert_within_four_errors(a.power[0], a.power_se[0], bonferroni_power(60, df, sides))
    for name in ("power", "error", "rejections"):
        errors = np.hypot(getattr(a, f"{name}_se"), getattr(b, f"{name}_se"))
        assert_within_four_errors(getattr(a, name), errors, getattr(b, name))


@pytest.mark.integration
def test_random_effects_in_a_sweep_and_in_a_sample():
    grid = jaxmt.sweep("bonferroni", AR1(60, 30, 1), alpha=0.05, effects=[MIXED, 2.5], nulls=[10, 50], reps=4000)
    assert grid.effect.tolist() == [2.5, 2.5]
    assert_within_four_errors(grid.power[:, 0, 0], grid.power_se[:, 0, 0], bonferroni_power(60))
    p = jax.jit(AR1(20_000, 0, MIXED, 0).sample)(jax.random.key(0))
    assert np.mean(p <= 0.05 / 60) == pytest.approx(bonferroni_power(60), abs=0.015)


@pytest.mark.every_jax
@pytest.mark.parametrize("df", [None, 6])
@pytest.mark.integration
def test_one_equal_factor_is_the_equicorrelated_model(df):
    factor = Factor(np.full((1, 60), 0.5**0.5), 30, 3, df)
    same = Equicorrelated(60, 30, 3) if df is None else StudentT(60, 30, 3, df)
    a, b = (jaxmt.simulate("bh", model, alpha=0.05, reps=2000) for model in (factor, same))
    np.testing.assert_allclose(a.rejections, b.rejections, 1e-3)


def test_a_pilot_gives_its_correlations_without_what_chance_adds():
    generator, groups = np.random.default_rng(0), np.arange(12) % 2
    x = generator.normal(size=(12, 400)) + generator.normal(size=(12, 1)) * np.tile([1, -1], 200)
    residuals = x - np.stack([x[groups == group].mean(axis=0) for group in (0, 1)])[groups]
    correlations = np.corrcoef(residuals.T)[np.triu_indices(400, 1)]
    q = np.mean(correlations**2)
    loadings = Factor.from_pilot(x + 9 * groups[:, None], groups, nulls=300, effect=3).loadings
    found = (loadings.T @ loadings)[np.triu_indices(400, 1)]
    np.testing.assert_allclose(found, np.sqrt((q - 0.1) / (0.9 * q)) * correlations, atol=1e-12)
    assert loadings.shape == (10, 400)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (
            lambda x: Factor.from_pilot(np.c_[x, np.ones(6)], nulls=1, effect=1),
            "1 feature of the pilot .'4'. are constant",
        ),
        (lambda x: Factor.from_pilot(np.c_[x, x * np.nan], nulls=1, effect=1), "4 features.*missing"),
        (lambda x: Factor.from_pilot(x[:4], [0, 0, 1, 1], nulls=1, effect=1), "too few samples"),
        (lambda x: Factor(x, 1, 1), "at most 1"),
        (lambda x: RandomEffect([1, 2], [1]), "length 2"),
        (lambda x: RandomEffect([]), "one or more"),
        (lambda x: jaxmt.simulate("bh", StudentT(9, 1, 1, 5, 1), alpha=0.1, sampler="counts"), "smaller rho"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(np.random.default_rng(0).normal(size=(6, 4)))


@pytest.mark.slow
def test_real_noise_takes_the_fdp_of_bh_past_twice_its_level():
    x, sheet = real_study("all")
    x = x.iloc[:20, ::4]
    model = Factor.from_pilot(x, sheet["group"][:20], nulls=x.shape[1] - 150, effect=1.2 * 10**0.5, df=38)
    result = jaxmt.simulate("bh", model, alpha=0.05, gamma=0.1)
    assert result.power[0] == pytest.approx(0.65, abs=0.015) and 0.09 < result.exceedance[0] < 0.15


def test_a_tall_pilot_is_worked_on_its_smaller_side():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(30_000, 5)) @ generator.normal(size=(5, 5))
    loadings = Factor.from_pilot(x, nulls=4, effect=3).loadings
    np.testing.assert_allclose(loadings.T @ loadings, np.corrcoef(x.T), atol=1e-3)
