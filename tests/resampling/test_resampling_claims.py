"""A permutation test's claim is true, or it says what it rests on. Sound calls get no warning."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmt

X = np.array([1.0, 2, 3, 4, 11, 12, 13, 15])[:, None]
HALVES = np.repeat([0, 1], 4)


def difference_and_variance(x, codes):
    means = jnp.stack([1 - codes, codes]) @ x / (len(codes) / 2)
    return means[1] - means[0], ((x - means[codes]) ** 2).mean(axis=0)


def shrunk(prior):
    def statistic(x, codes):
        difference, variance = difference_and_variance(x, codes)
        return difference / jnp.sqrt(variance + prior(variance))

    return statistic


def minus_the_mean(x, codes):
    t = shrunk(lambda variance: 0)(x, codes)
    return t - t.mean()


def shifted(seed=0):
    x = np.random.default_rng(seed).normal(size=(16, 200))
    x[8:, :40] += 4
    return x, np.repeat([0, 1], 8)


@pytest.mark.parametrize("statistic", [minus_the_mean, shrunk(jnp.median)], ids=["centred", "moderated"])
def test_a_statistic_that_pools_features(statistic, x64_off):
    with pytest.warns(UserWarning, match="pools features"):
        tests = jaxmt.resample(*shifted(), statistic=statistic, resamples=100)
    assert all("no pooling" in str(each) for each in (tests, tests.correct(), tests.posthoc()))


def test_a_fixed_shrinkage_and_a_statistic_like_f_are_sound(x64_off):
    fixed = shrunk(lambda variance: 0.5)
    for statistic in (fixed, lambda x, codes: 3 + fixed(x, codes) ** 2):
        assert "pool" not in str(jaxmt.resample(*shifted(), statistic=statistic, resamples=100).correct())


def test_a_rank_sum_is_not_centred():
    def rank_sum(x, codes):
        return codes @ (1.0 + jnp.argsort(jnp.argsort(x, axis=0), axis=0))

    with pytest.warns(UserWarning, match="one-sided"):
        jaxmt.resample(X, HALVES, statistic=rank_sum)
    assert jaxmt.resample(X, HALVES, statistic=rank_sum, sides=1).p[0] == pytest.approx(1 / 70)


@pytest.mark.parametrize(("sizes", "spread", "errors"), [((5, 20), 1.5, "independent"), ((10, 10), 2, "symmetric")])
def test_groups_that_differ_in_spread(sizes, spread, errors):
    groups = np.repeat(["wide", "narrow"], sizes)
    for seed in range(5):
        x = np.random.default_rng(seed).normal(size=(sum(sizes), 1000)) * np.where(groups == "wide", spread, 1)[:, None]
        with pytest.warns(UserWarning, match=f"'wide' is about.*errors='{errors}'"):
            jaxmt.resample(x, groups, resamples=2)


def sound_data(kind, generator, samples):
    own, shared = generator.normal(size=(samples, 100)), generator.normal(size=(samples, 1))
    correlated = 0.9 * shared + 0.44 * own
    return {"normal": own, "skewed": np.exp(own), "correlated": correlated, "both": np.exp(correlated)}[kind]


@pytest.mark.parametrize("runs", [50, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ["normal", "skewed", "correlated", "both"])
def test_sound_data_seldom_get_a_warning(kind, runs):
    generator, warned = np.random.default_rng(0), 0
    designs = [{"groups": np.arange(20) < 4}, {"groups": np.arange(20) % 2, "blocks": np.arange(20) // 2}]
    for design in designs * runs:
        x = sound_data(kind, generator, 20)
        x[design["groups"] == 1, :10] += 2
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            jaxmt.resample(x, **design, resamples=2)
        warned += bool(caught)
    assert warned < stats.binom.ppf(0.95, 2 * runs, 0.02)
    assert runs < 1000 or warned < 0.02 * 2 * runs


def test_pairs_given_as_blocks():
    before = np.arange(10.0, 111, 20)
    x = np.r_[before, np.add(before, [3, 2.5, 3.5, 3.2, 2.8, 3.1])][:, None]
    with pytest.warns(UserWarning, match="blocks explain.*differences"):
        jaxmt.resample(x, np.arange(12) // 6, blocks=np.arange(12) % 6)
    with pytest.raises(ValueError, match="one mean for each subject"):
        jaxmt.resample(x, np.arange(12) // 6, blocks=np.arange(12) // 2)


def test_the_statement_says_jointly_and_names_the_direction():
    groups = pd.Categorical.from_codes(HALVES, ["untreated", "treated"], ordered=True)
    with pytest.warns(UserWarning, match="sorted.*codes"):
        tests = jaxmt.resample(X, groups, sides=1)
    for each in (tests, tests.correct(), tests.posthoc()):
        assert "'untreated' above 'treated'" in str(each) and "jointly" in str(each)
    assert (tests.p[0], jaxmt.resample(X, groups.codes, sides=1).p[0]) == (1, pytest.approx(1 / 70))


@pytest.mark.parametrize("pair", [("Control", "control"), ("control", "control."), ("caf\u00e9", "cafe\u0301")])
def test_one_group_in_two_spellings(pair):
    with pytest.warns(UserWarning, match="count as two") as caught:
        jaxmt.resample(X, [*pair, *pair, *"tttt"])
    assert all(ascii(each) in str(caught[0].message) for each in pair)


def test_equal_nonzero_differences():
    tests = jaxmt.resample(np.c_[np.ones(8), np.zeros(8)])
    np.testing.assert_array_equal([tests.p, tests.statistic], [[2 / 256, np.nan], [np.inf, np.nan]])


def test_missing_values_are_named_or_counted():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 5)), list("stuvwxyz"))
    with pytest.warns(UserWarning, match="samples 't', 'y' have no values"):
        jaxmt.resample(frame.drop(["t", "y"]).reindex(frame.index), HALVES)
    frame.iloc[2, :3] = np.nan
    with pytest.warns(UserWarning, match="3 of 5 features.*'u'"):
        assert jaxmt.resample(frame, HALVES).n == 2


def test_one_noisy_batch():
    batch, groups = np.repeat(list("abc"), 20), np.repeat([0, 1], 30)
    x = np.random.default_rng(0).normal(size=(60, 500)) * np.where(batch == "b", 1.5, 1)[:, None]
    with pytest.warns(UserWarning, match="noisier.*give 'batch' as blocks="):
        jaxmt.resample(x, groups, covariates={"batch": batch}, resamples=2)
    tests = jaxmt.resample(x, groups, covariates={"batch": batch}, blocks=batch, resamples=2)
    assert "rows are independent (no subject gives several" in str(tests)


@pytest.mark.parametrize(("pairs", "floor"), [(5, "0.0625"), (4, "0.125")])
def test_the_least_p_value_of_pairs_as_blocks_and_covariate(pairs, floor):
    pair, groups = np.tile(np.arange(pairs), 2).astype(str), np.repeat([0, 1], pairs)
    x = (np.sin(np.arange(2 * pairs)) + 50 * groups)[:, None]
    tests = jaxmt.resample(x, groups, blocks=pair, covariates=pair)
    with pytest.warns(UserWarning, match=f"below {floor}.*more samples"):
        assert tests.correct().count == 0 and tests.p[0] == float(floor)
