"""Studies of any shape against what a user would write by hand. Name parts to run only those."""

import sys
import tempfile
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from timing import answer, in_fresh_process, once, race, show

import jaxmt
from jaxmt.models import Correlated, Generated

CORRELATION = np.kron([[1, 0.5], [0.5, 1]], [[1, 0.5], [0.5, 1]])


def raw_data(key, effect):
    null = jnp.arange(1000) >= 100
    return {"x": jax.random.normal(key, (20, 1000)) + effect * ~null, "null": null}


def z_tests(x, alpha):
    return 2 * ndtr(-jnp.abs(x.mean(axis=0)) * 20**0.5) <= alpha / 1000


def by_hand(reps, block):
    def replicate(key):
        data = raw_data(key, 1.0)
        reject = z_tests(data["x"], 0.05)
        return (reject & ~data["null"]).sum(), (reject & data["null"]).sum()

    compiled = jax.jit(lambda key: jax.vmap(replicate)(jax.random.split(key, block)))
    return lambda: [compiled(key) for key in jax.random.split(jax.random.key(0), reps // block)]


def rule(reps=8192):
    own, blocks = jaxmt.Rule(z_tests, jaxmt.FWER(), inputs=("x",)), (8, 32, 128, 512)
    ours = partial(jaxmt.simulate, own, Generated(raw_data, effect=1.0), alpha=0.05, reps=reps)
    cold, (warm, *peers) = race(ours, *(by_hand(reps, block) for block in blocks), rounds=2)
    row = cold[0], warm, blocks[np.argmin(peers)], min(peers), min(peers) / warm
    show(
        f"A Rule on 20 × 1,000 values, {reps:,} times", ("first call s", "s", "best block", "by hand s", "ratio"), [row]
    )


def p_values(key, effect, share):
    for_truth, for_noise = jax.random.split(key)
    null = jax.random.uniform(for_truth, (200,)) >= share
    return {"p": ndtr(-jax.random.normal(for_noise, (200,)) - effect * ~null), "null": null}


def one_job(job):
    own = jaxmt.Rule(lambda p, alpha: p <= alpha / p.size, jaxmt.FWER())
    model, over = (
        Generated(p_values, effect=3.0, share=0.1),
        {"effect": np.linspace(2, 4, 20), "share": np.linspace(0.05, 0.5, 10)},
    )
    with tempfile.TemporaryDirectory() as folder:
        jobs = {
            "one": partial(jaxmt.simulate, reps=200_000),
            "grid": partial(jaxmt.sweep, over=over, reps=1000),
            "checkpoint": partial(jaxmt.sweep, over=over, reps=1000, checkpoint=folder),
        }
        answer(seconds=once(partial(jobs[job], [own, "bh", "holm"], model, alpha=0.05)))


def grid():
    turns = [[in_fresh_process("job", job)["seconds"] for job in ("one", "grid", "checkpoint")] for _ in range(3)]
    one, many, kept = np.min(turns, axis=0)
    header = "1 × 200,000 s", "200 × 1,000 s", "ratio", "with a checkpoint s", "ratio"
    show("A Rule, bh and holm on 200 tests, cold", header, [(one, many, many / one, kept, kept / many)])


def holm_in_numpy(reps, chunk=2**14):
    """The power alone: in float32, with the replicates along the last axis, and with no sort and no p-values."""
    rng, root = np.random.default_rng(0), np.linalg.cholesky(CORRELATION).astype(np.float32)
    critical, total = -np.array(ndtri(0.025 / np.arange(4, 0, -1)), np.float32), 0
    for _ in range(reps // chunk):
        z = root @ rng.standard_normal((4, chunk), np.float32) + np.float32(2.8)
        going = np.ones(chunk, bool)
        for rank, value in enumerate(critical):
            going &= (z >= value).sum(axis=0, dtype=np.int8) > rank
            total += np.count_nonzero(going)
    return total / 4 / (reps // chunk * chunk)


def few_tests(reps=10**6):
    ours = partial(jaxmt.simulate, "holm", Correlated(CORRELATION, 0, 2.8, sides=1), alpha=0.025, reps=reps)
    cold, (warm, peer) = race(ours, partial(holm_in_numpy, reps))
    assert abs(ours().power[0] - holm_in_numpy(reps)) < 0.003
    show("holm on 4 correlated tests", ("first call s", "s", "NumPy s", "ratio"), [(cold[0], warm, peer, peer / warm)])


def traced():
    rows = []
    for n in (100, 1000):

        def power(effect, n=n):
            return jaxmt.simulate("bh", jaxmt.models.Equicorrelated(n, n // 2, effect), alpha=0.05).power[0]

        calls = (partial(each, 3.0) for each in (jax.jit(power), jax.jit(jax.grad(power)), power))
        cold, (value, slope, concrete) = race(*calls)
        rows.append((n, cold[0], value, concrete, concrete / value, cold[1], slope))
    header = "n", "first call s", "s", "concrete s", "ratio", "gradient, first s", "gradient s"
    show("A traced study of bh, 20,000 replicates", header, rows)


PARTS = {part.__name__: part for part in (rule, grid, few_tests, traced)}
if sys.argv[1:2] == ["job"]:
    one_job(sys.argv[2])
else:
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
