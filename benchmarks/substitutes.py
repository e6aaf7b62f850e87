"""What each special path for the CPU gains over the plain one, warm. One that gains under a quarter should go."""

import sys
from contextlib import contextmanager, nullcontext
from functools import partial
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
from timing import best_of_a_turn, once, show

import jaxmt
from jaxmt._jax import devices
from jaxmt._jax.arrays import matmul
from jaxmt.linear.gap_scores import GapScores
from jaxmt.models import AR1, Correlated, Equicorrelated, Factor, Generated, RandomEffect

GOLUB, RNG = jaxmt.datasets.golub(), np.random.default_rng(0)
WIDE = RNG.normal(size=(76, 12_625))
AML, FAMILIES = GOLUB.groups == "AML", RNG.random((1000, 500), np.float32) ** 3
WITH_GAPS = np.where(RNG.random(GOLUB.x.shape) < 0.2, np.nan, GOLUB.x)


def study(model, reps, method="bh"):
    return lambda: partial(jaxmt.simulate, method, model, alpha=0.05, reps=reps)


def traced(function, *arguments):
    return lambda: partial(jax.jit(lambda *given: function(*given)), *arguments)


def permutations(resamples):
    return partial(jaxmt.resample, GOLUB.x, AML, statistic="t", resamples=resamples)


def wide():
    return partial(jaxmt.resample, WIDE, np.arange(76) % 2, statistic="t")


def many_features():
    x, covariates = RNG.normal(size=(100, 200_000)), RNG.normal(size=(100, 5))
    return partial(jaxmt.resample(x, np.arange(100) % 2, covariates=covariates, resamples=200).correct, gamma=0.05)


def normal_draws(key):
    return {"p": jax.scipy.special.ndtr(jax.random.normal(key, (20, 1000)).mean(axis=0)), "null": jnp.ones(1000, bool)}


def plain_branch(*operands, cpu, default):
    return default(*operands)


def no_substitutes():
    return patch("jax.lax.platform_dependent", plain_branch)


@contextmanager
def only_the_definition():
    with NO_CPU(), no_substitutes():
        yield


def plain_angles():
    plain = {
        "angle": lambda real, imaginary, _: jnp.arctan2(imaginary, real),
        "cosine_and_sine": lambda a: (jnp.cos(a), jnp.sin(a)),
    }
    return patch.multiple("jaxmt._jax.cpu.polynomials", **plain)


def replaced(name, value):
    return partial(patch, f"jaxmt.{name}", value)


NO_CPU, NO_SCREENING = (
    replaced("_jax.devices.Devices.cpu", False),
    replaced("resampling.substitutes.WORTH_SCREENING", np.inf),
)
BH, LOADINGS = jaxmt.procedure("bh", 500), RNG.normal(0, 0.1, (20, 20_000))
PATHS = {  # what makes the job, and what turns the path off
    "reject, in lanes": (traced(lambda p: BH.reject(p, 0.05), FAMILIES), no_substitutes),
    "adjust, in lanes": (traced(BH.adjust, FAMILIES), no_substitutes),
    "simulate, sorted by NumPy": (study(Equicorrelated(500, 250, 3), 4096), only_the_definition),
    "only the head of a wide row": (
        study(Equicorrelated(30_000, 29_500, 4, 0.1), 1024),
        replaced("power.simulation.stepping.WIDE", np.inf),
    ),
    "no sort for a few tests": (
        study(Equicorrelated(4, None, RandomEffect([0, 3])), 10**6),
        replaced("power.simulation.engine._WORTH_NARROW_KERNELS", np.inf),
    ),
    "a histogram of the patterns": (
        study(Correlated(np.eye(4), 0, 3), 10**6),
        replaced("power.simulation.patterns.serve", lambda job: False),
    ),
    "a traced study, by counting": (
        traced(lambda effect: jaxmt.simulate("bh", Equicorrelated(500, 250, effect), alpha=0.05, reps=4096).power, 3.0),
        no_substitutes,
    ),
    "a few normals in turn": (study(Correlated(np.eye(4), 0, 3), 10**6), no_substitutes),
    "AR1 by a loop": (study(AR1(500, 250, 3), 16_384), no_substitutes),
    "a few factors spelled out": (
        study(Factor(LOADINGS, 19_000, 4), 1024),
        replaced("power.models.factor.weighted_sum_of_rows", matmul),
    ),
    "jax.random without its loop": (
        study(Generated(normal_draws), 2048),
        replaced("_jax.devices.bits_without_a_loop", lambda _: None),
    ),
    "maxT in tiles": (lambda: permutations(2000), NO_CPU),
    "maxT screened in float32": (wide, NO_SCREENING),
    "the FDP threshold screened": (lambda: partial(wide()().correct, gamma=0.05), NO_SCREENING),
    "very many features in slabs": (many_features, replaced("resampling.blocks._SLAB", 2**30)),
    "top scores in a trace": (
        traced(lambda x: jaxmt.resample(x, AML, resamples=1000).correct(gamma=0.05).reject, GOLUB.x),
        no_substitutes,
    ),
    "two groups with gaps, without a refit": (
        lambda: partial(jaxmt.resample, WITH_GAPS, AML, statistic="t", nan_policy="omit"),
        replaced("linear.statistics.TwoGroupGapScores", GapScores),
    ),
    "logarithms by polynomials": (
        lambda: partial(jaxmt.resample, GOLUB.x, np.arange(38) % 3, contrasts=0),
        replaced("_jax.cpu.polynomials.log1p", jnp.log1p),
    ),
    "angles by polynomials": (
        lambda: partial(jaxmt.exact_power, "fdp-bh-sd", Equicorrelated(500, 250, 3), alpha=0.5),
        plain_angles,
    ),
}


def seconds(make, context):
    jax.clear_caches()
    devices._kernel.cache_clear()
    with context():
        once(job := make())
        return min(best_of_a_turn(job) for _ in range(2))


rows = []
for name in sys.argv[1:] or PATHS:
    make, without = PATHS[name]
    quick, plain = seconds(make, nullcontext), seconds(make, without)
    rows.append((name, quick, plain, plain / quick))
show("Special paths", ("path", "s", "plain s", "gain"), rows)
