"""A case may wait for ever, or needs a fresh interpreter. So each runs in a process of its own, against the clock."""

import os
import subprocess
import sys

import pytest

pytestmark = [pytest.mark.every_jax, pytest.mark.integration]

LINEAR_ALGEBRA = """
import jax, jax.numpy as jnp, jaxmt

def draw(key):
    w = jax.random.normal(key, (3, 12, 13))
    s, z = w[:2] @ w[:2].swapaxes(1, 2) + jnp.eye(12), w[2, 0, :12]
    mixed = jnp.linalg.cholesky(s).sum(axis=0) @ z + jnp.linalg.solve(s[1], z)
    return jax.scipy.special.ndtr(mixed / 5)

model = jaxmt.models.Custom(draw, 12, 6)
study = jaxmt.simulate("bonferroni", model, alpha=0.5, reps=30_000, keep=True)
for replicate in range(10):
    p = draw(jax.random.fold_in(jax.random.key(0), replicate))
    assert study.true_rejections[0, replicate] == (p[6:] <= 0.5 / 12).sum()
"""
FORKED = """
import multiprocessing, warnings, jaxmt
warnings.simplefilter("ignore")
model, p = jaxmt.models.Equicorrelated(20, 10, 3), jaxmt.datasets.hedenfalk()[:300]
CALLS = [
    lambda: jaxmt.simulate("holm", model, alpha=0.05, reps=100).reps,
    lambda: jaxmt.resample(p.reshape(10, 30)).n,
    lambda: int(jaxmt.procedure("holm", 300).count(p, 0.05)),
    lambda: jaxmt.correct(p).n,
    lambda: jaxmt.correct(p, "fdp-rs-su-mod").n,
]

def attempt(number):
    try:
        return CALLS[number]()
    except RuntimeError as error:
        return "spawn" if "spawn" in str(error) else error

def in_a_worker(numbers):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.map(attempt, numbers)

assert in_a_worker([0]) == [100]
CALLS[0]()
found = in_a_worker(range(5))
assert found == ["spawn", "spawn", "spawn", 300, 300], found
"""

FORKED_BEFORE_THE_IMPORT = """
import multiprocessing, warnings, jax
warnings.simplefilter("ignore")

def attempt():
    jax.devices()
    import jaxmt
    try:
        return jaxmt.simulate("holm", jaxmt.models.Equicorrelated(20, 10, 3), alpha=0.05, reps=100).reps
    except RuntimeError as error:
        return "spawn" if "spawn" in str(error) else error

for expected in (100, "spawn"):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply(attempt) == expected
    jax.numpy.ones(3).sum().block_until_ready()
"""
TWO_THREADS = """
import concurrent.futures, jaxmt
CALLS = [
    lambda: jaxmt.correct([0.001, 0.5]).count,
    lambda: jaxmt.exact_power.__name__,
    lambda: jaxmt.posthoc([0.001, 0.5]).discoveries(),
    lambda: jaxmt.resample.__name__,
]
with concurrent.futures.ThreadPoolExecutor(4) as pool:
    assert list(pool.map(lambda call: call(), CALLS)) == [1, "exact_power", 1, "resample"]
"""
JAX_COMES_LAST = """
import sys, jaxmt
results = jaxmt.correct([0.001, 0.5], "holm"), jaxmt.posthoc([0.001, 0.5])
assert "jax" not in sys.modules
import jax
assert jax.jit(lambda result, bound: result.count + bound.discoveries())(*results) == 2
"""
CASES = {
    "LAPACK": (LINEAR_ALGEBRA, 1),
    "devices": (LINEAR_ALGEBRA, 4),
    "fork": (FORKED, 1),
    "fork before the import": (FORKED_BEFORE_THE_IMPORT, 1),
    "threads": (TWO_THREADS, 1),
    "JAX comes last": (JAX_COMES_LAST, 1),
}


@pytest.mark.parametrize(("script", "devices"), CASES.values(), ids=CASES)
def test_it_finishes(script, devices):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
