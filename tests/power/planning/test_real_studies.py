import jax
import numpy as np
import pytest
from scipy import stats

import jaxmt
from jaxmt import plan
from jaxmt.models import Factor, StudentT


@pytest.mark.integration
def test_correlated_data_have_correlated_variances():
    rng = np.random.default_rng(1)
    found = plan("holm", StudentT(200, 150, 0, df=1, rho=0.9), alpha=0.05, effect_size=2, at_least=5, power=0.9)
    x = 0.9**0.5 * rng.normal(size=(3000, 22, 1)) + 0.1**0.5 * rng.normal(size=(3000, 22, 200))
    p = stats.ttest_ind(x[:, :11] + 2 * (np.arange(200) >= 150), x[:, 11:], axis=1).pvalue
    by_real_tests = (jaxmt.correct(p, "holm", axis=1).reject[:, 150:].sum(axis=1) >= 5).mean()
    assert found.sample_size in (13, 14)  # at 13, real t tests give 0.898 ± 0.002
    assert found.curve([11])[1][0] == pytest.approx(by_real_tests, abs=0.04)


@pytest.mark.slow
def test_the_order_of_a_pilots_columns_does_not_matter_unless_effects_are_given_one_by_one():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(30, 60)) + 4 * np.outer(rng.normal(size=30), np.arange(60) >= 45)

    def sizes(effect_size):
        models = (Factor.from_pilot(each, nulls=45, effect=0) for each in (x, x[:, ::-1]))
        return [plan("holm", model, alpha=0.05, effect_size=effect_size, at_least=3).sample_size for model in models]

    assert np.ptp(sizes(1)) == 0 and np.ptp(sizes(np.ones(15))) > 5


def test_raw_samples_have_the_models_correlations_and_a_pilot_takes_covariates():
    rng = np.random.default_rng(1)
    age = rng.normal(size=200)
    x = rng.normal(size=(200, 6)) + 3 * age[:, None]
    plain, adjusted = (Factor.from_pilot(x, nulls=3, effect=0, covariates=each) for each in (None, age))
    for model, rho in ((plain, 0.9), (adjusted, 0), (StudentT(6, 3, 5, df=4, rho=0.3), 0.3)):
        covariance = np.cov(jax.jit(model.sample_data, static_argnums=1)(jax.random.key(0), 20_000).T)
        np.testing.assert_allclose(covariance, rho + (1 - rho) * np.eye(6), atol=0.1)


@pytest.mark.filterwarnings("ignore:the spread in group")
@pytest.mark.parametrize(("name", "groups"), [("maxt", 2), pytest.param("fdp-permutation", 1, marks=pytest.mark.slow)])
@pytest.mark.integration
def test_the_power_of_a_plan_is_that_of_permuting(name, groups, x64_off):
    rng = np.random.default_rng(1)
    found = plan(
        name, StudentT(12, 6, 0, df=1, rho=0.5), alpha=0.05, effect_size=2, groups=groups, resamples=100, gamma=0.2
    )
    size, powers = found.sample_size, []
    for seed in range(200):
        x = 0.5**0.5 * (rng.normal(size=(groups * size, 1)) + rng.normal(size=(groups * size, 12)))
        x[-size:, 6:] += 2
        labels = np.arange(len(x)) >= size if groups == 2 else None
        tests = jaxmt.resample(x, labels, resamples=100, seed=seed, statistic="t")
        powers.append(tests.correct(gamma=None if name == "maxt" else 0.2).reject[6:].mean())
    assert found.achieved == pytest.approx(np.mean(powers), abs=4 * stats.sem(powers))
    assert found.achieved_se <= 0.005 and "permuting each simulated study 100 times" in str(found)
