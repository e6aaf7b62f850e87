import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxmt.power.models import random

KEY = np.uint32(7), np.uint32(11)
INDEX = jnp.arange(200_000)


def test_threefry_is_jaxs():
    counters = jnp.arange(10, dtype=jnp.uint32)
    np.testing.assert_array_equal(
        jnp.concatenate(random.threefry(KEY, counters[:5], counters[5:])), threefry_2x32(KEY, counters)
    )
    folded = jax.random.key_data(jax.random.fold_in(jax.random.wrap_key_data(jnp.array(KEY)), 42))
    np.testing.assert_array_equal(random.threefry(KEY, 0, 42), folded)


def test_normal_tails_reach_far_beyond_float32_draws():
    p = np.append(np.logspace(-19, 0, 5000), np.linspace(0.01, 1, 5000)).astype(np.float32)
    np.testing.assert_allclose(random.normal_magnitude(jnp.asarray(p)), stats.norm.isf(p.astype(float) / 2), atol=3e-6)


def test_normal_and_uniform_laws():
    assert stats.kstest(random.normal(KEY, 0, INDEX), "norm").pvalue > 1e-3
    assert stats.kstest(random.uniform(KEY, 1, INDEX), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("df", [0.7, 2, 9, 1e5])
def test_chi_square_law(df):
    assert (
        stats.kstest(jax.jit(random.chi_square, static_argnums=2)(KEY, 0, INDEX.size, df), stats.chi2(df).cdf).pvalue
        > 1e-3
    )


@pytest.mark.parametrize(
    ("n", "p"),
    [(0, 0.3), (5, 0), (5, 1), (12, 0.4), (20, 0.5), (90, 0.95), (500, 0.3), (1e7, 1e-7), (1e7, 0.6)],
)
def test_binomial_law(n, p):
    draws = np.asarray(
        jax.jit(random.binomial)(KEY, INDEX, 0, jnp.full(INDEX.size, float(n)), jnp.full(INDEX.size, float(p)))
    )
    law = stats.binom(int(n), p)
    smoothed = law.cdf(draws - 1) + np.random.default_rng(0).random(draws.size) * law.pmf(draws)
    assert stats.kstest(smoothed, "uniform").pvalue > 1e-3
