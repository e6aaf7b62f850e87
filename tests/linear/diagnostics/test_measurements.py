"""Values that are no comparable measurements get a warning, and sound ones get none."""

import warnings

import numpy as np
import pandas as pd
import pytest
from oracles import real_file, real_study

import jaxmt

HALVES = np.repeat([0, 1], 6)


def counts(generator, depth=1, effects=0, features=300, dispersion=0.1, level=5):
    means = generator.lognormal(level, 1.5, features) * np.ones((12, 1)) * np.reshape(depth, (-1, 1))
    means[6:, :effects] *= 4
    return generator.poisson(means * generator.gamma(1 / dispersion, dispersion, means.shape))


def about_values(x, groups=HALVES):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jaxmt.resample(x, groups, resamples=2)
    return [str(each.message) for each in caught if "the spread" not in str(each.message)]


DEEPER = 1 + 0.3 * HALVES
RAW = {
    "counts": lambda generator: counts(generator, DEEPER),
    "equal means": lambda generator: generator.poisson(200 * DEEPER[:, None], (12, 300)),
    "estimated counts": lambda generator: counts(generator, DEEPER) * 1.01,
    "sparse counts": lambda generator: counts(generator, DEEPER**3, level=-2.5, features=600),
}
SOUND = {
    "equal depth": counts,
    "equal depth, with effects": lambda generator: counts(generator, effects=60),
    "equal depth, noisy": lambda generator: counts(generator, features=60, dispersion=0.5),
    "equal depth, sparse": lambda generator: counts(generator, level=-2.5, features=600),
    "logarithms": lambda generator: np.log2(counts(generator, DEEPER, level=3) + 1),
    "genotypes": lambda generator: generator.binomial(2, 0.2 + 0.2 * HALVES[:, None], (12, 300)),
    "a few scores": lambda generator: generator.integers(0, 101, (12, 8)) + 20 * HALVES[:, None],
    "a survey": lambda generator: generator.binomial(4, generator.random((12, 1)), (12, 60)),
    "yes or no": lambda generator: 100 * generator.binomial(1, 0.5, (12, 300)),
}


@pytest.mark.parametrize("kind", RAW)
def test_raw_counts_of_unequal_depth(kind):
    for seed in range(10):
        (message,) = about_values(RAW[kind](np.random.default_rng(seed)))
        assert "totals differ" in message


@pytest.mark.parametrize("runs", [12, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", SOUND)
def test_sound_values_get_no_warning(kind, runs):
    assert np.mean([bool(about_values(SOUND[kind](np.random.default_rng(seed)))) for seed in range(runs)]) < 0.02


@pytest.mark.parametrize("scale", [lambda logs: logs, np.exp2], ids=["logarithms", "intensities"])
def test_zeros_that_mean_not_quantified(scale):
    x = scale(np.array([24.1, 23.9, 24.0, 24.2, 23.8, 24.0, 26.1, 25.9, 26.0, 26.2, 25.8, 26.0]))[:, None]
    assert not about_values(x)
    x[[3, 7]] = 0
    (message,) = about_values(x)
    assert "1 feature has zeros that lie far apart" in message


def test_columns_that_are_no_features():
    x = pd.DataFrame(
        np.random.default_rng(0).normal(size=(12, 4)), columns=["N_ACE", "CON__P02", "status", "N_unmapped"]
    )
    (message,) = about_values(x.assign(Label=HALVES))
    assert "3 columns of x ('CON__P02', 'N_unmapped', 'Label')" in message


def test_real_data():
    assert not about_values(jaxmt.datasets.golub().x, jaxmt.datasets.golub().groups)
    for x, sheet in map(real_study, ("all", "copd")):
        assert not about_values(x, sheet["group"])
    yeast = pd.read_csv(real_file("studies/yeast.csv.gz"), index_col=0).filter(like="WT").T
    (message,) = about_values(yeast, yeast.sum(axis=1) > yeast.sum(axis=1).median())
    assert "totals differ" in message
