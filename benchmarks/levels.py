"""How often the permutation tests err, and how often a sound call gets a warning, by simulation."""

import warnings

import numpy as np
from timing import show

import jaxmt

RUNS, FEATURES, EFFECTS, ALPHA = 1000, 500, 100, 0.1
NOISES = {"normal": (0, False), "correlated": (0.8, False), "skewed": (0, True), "both": (0.8, True)}


def noise(generator, samples, rho, skewed):
    """Equicorrelated across all features, those with an effect too, and lognormal if skewed."""
    z = rho**0.5 * generator.normal(size=(samples, 1)) + (1 - rho) ** 0.5 * generator.normal(size=(samples, FEATURES))
    return np.exp(z) if skewed else z


def two_groups(generator):
    groups = np.arange(24) // 12
    return 2 * groups, np.zeros((24, 1)), {"groups": groups}


def confounded_dose(generator):
    covariates = generator.normal(size=(30, 2))
    dose = 0.7 * (covariates[:, 0] + generator.normal(size=30))
    return dose, covariates, {"predictor": dose, "covariates": covariates}


def small_group(generator):
    groups, batches = np.isin(np.arange(20), [0, 1, 4, 8]), np.arange(20) // 4
    return 3 * groups, np.eye(5)[batches], {"groups": groups, "covariates": batches.astype(str)}


def outcome(design, kind, effects, seed):
    """Whether maxT and the FDP threshold erred, and whether there was a warning."""
    generator = np.random.default_rng(seed)
    shift, covariates, arguments = design(generator)
    x = noise(generator, shift.size, *kind) + covariates @ generator.normal(size=(covariates.shape[1], FEATURES))
    x[:, :effects] += shift[:, None]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tests = jaxmt.resample(x, resamples=200, seed=seed, **arguments)
    max_t, fdp = (tests.correct(ALPHA, gamma).reject for gamma in (None, ALPHA))
    return max_t[effects:].any(), fdp[effects:].sum() > ALPHA * fdp.sum(), bool(caught)


rows = [
    (design.__name__, name, effects, *np.mean([outcome(design, kind, effects, seed) for seed in range(RUNS)], axis=0))
    for design in (two_groups, confounded_dose, small_group)
    for name, kind in NOISES.items()
    for effects in (0, EFFECTS)
]
show(f"{RUNS:,} runs at alpha = gamma = {ALPHA}", ("design", "noise", "effects", "maxT", "FDP", "warned"), rows)
