"""Graphs against careful NumPy with the same table and masks, and `optimize` against COBYLA. Name parts to run."""

import sys
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special
from timing import race, show, timed

import jaxmt
from jaxmt.graphs.shares import weight_table

ALPHA, CHUNK = 0.025, 2**14
VALUES = np.array([1, 3, 1, 2, 4, 1, 2, 1], np.float32) / 15


def model_of(n):
    effects = special.ndtri(np.linspace(0.95, 0.7, n)) - special.ndtri(ALPHA)
    return jaxmt.models.Equicorrelated(n, 0, effects, 0.5, sides=1)


def cascade(z, critical):
    """With no p-values, and with only the replicates that have just gained going on."""
    masks, going, bits = np.zeros(z.shape[1], np.int32), np.arange(z.shape[1]), 1 << np.arange(len(z), dtype=np.int32)
    own = masks.copy()
    while going.size:
        after = own.copy()
        for row, table, bit in zip(z, critical, bits, strict=True):
            after |= (row >= table.take(own)) * bit
        masks[going] = after
        if (gained := np.flatnonzero(after != own)).size < going.size / 2:
            going, z, after = going[gained], z.take(gained, axis=1), after[gained]
        own = after
    return masks


def closed_simes(z, levels):
    """For each hypothesis, one matrix product gives the level that it is lent in every set."""
    p, n = special.ndtr(-z), len(z)
    masks, members = [], ((len(levels) - 1) ^ np.arange(len(levels), dtype=np.int32))[:, None]
    for part in np.split(p, p.shape[1] // 512, axis=1):
        falls = np.zeros((len(levels), part.shape[1]), bool)
        for own in part:
            falls |= own <= levels @ (part <= own).astype(np.float32)
        masks.append(np.bitwise_or.reduce(members * ~falls, axis=0) ^ (2**n - 1))
    return np.concatenate(masks)


def in_numpy(graph, model, reps):
    rng, n, levels = np.random.default_rng(0), graph.n, (ALPHA * weight_table(graph._shares())).astype(np.float32)
    decide = partial(cascade, critical=np.ascontiguousarray(-special.ndtri(levels).T))
    decide = partial(closed_simes, levels=levels) if graph.test == "simes" else decide
    counts, effects = np.zeros(2**n), np.float32(model.effect)[:, None]
    for _ in range(reps // CHUNK):
        noise = rng.standard_normal((n + 1, CHUNK), np.float32)
        counts += np.bincount(decide((noise[1:] + noise[0]) * np.float32(0.5**0.5) + effects), minlength=2**n)
    return counts @ (np.arange(2**n)[:, None] >> np.arange(n) & 1) / counts.sum()


def studies(reps=10**6):
    rows = []
    for n, test in ((4, "bonferroni"), (8, "bonferroni"), (12, "bonferroni"), (8, "simes")):
        graph, model = jaxmt.Graph.holm(np.linspace(2, 1, n) / (1.5 * n), test=test), model_of(n)
        ours = partial(jaxmt.simulate, graph, model, alpha=ALPHA, reps=reps, metrics={"each": jaxmt.metrics.each})
        peer = partial(in_numpy, graph, model, reps)
        cold, warm = race(ours, peer, rounds=3)
        assert np.abs(ours().metrics["each"][0] - peer()).max() < 0.003
        rows.append((n, test, cold[0], *warm, warm[1] / warm[0]))
    show(f"Each hypothesis's power, {reps:,} replicates", ("n", "test", "first call s", "s", "NumPy s", "ratio"), rows)


def value(reject, null):
    return reject @ jnp.asarray(VALUES)


def graph_at(logits, xp=np):
    odds = xp.exp(logits.reshape(9, 8)) * (1 - np.eye(9, 8))
    rows = odds / odds.sum(axis=1, keepdims=True)
    return jaxmt.Graph(rows[-1], rows[:-1])


def by_cobyla(model, reps, reaches):
    """On our compiled kernel and fixed replicates. It is stopped once it is as good, which is checked for free."""
    free = np.flatnonzero(1 - np.eye(9, 8))

    def graph_of(x):
        return graph_at(jnp.zeros(72).at[free].set(x), jnp)

    power = jax.jit(lambda x: jaxmt.graph_power(graph_of(x), model, alpha=ALPHA, success=value, reps=reps))
    power(np.zeros(64))
    trail = []

    def loss(x):
        trail.append((x.copy(), -float(power(x)), time.perf_counter()))
        return trail[-1][1]

    began = time.perf_counter()
    optimize.minimize(loss, np.zeros(64), method="COBYLA", options={"maxiter": 1500, "rhobeg": 1.0})
    for count in (*range(100, len(trail), 100), len(trail)):
        reached = reaches(graph_of(min(trail[:count], key=lambda tried: tried[1])[0]))
        if reached[0]:
            break
    return trail[count - 1][2] - began, count, reached[1]


def tuning():
    model = model_of(8)

    def judged(graph):
        return float(jaxmt.graph_power(graph, model, alpha=ALPHA, success=value, reps=10**6, seed=99))

    ours = partial(jaxmt.optimize, jaxmt.Graph.holm(8), model, alpha=ALPHA, success=value)
    (cold,), (warm,) = race(ours, rounds=2)
    power = judged(ours().procedure)
    rows = [("optimize, first call", cold, 400, f"{power:.4f}", ""), ("optimize", warm, 400, f"{power:.4f}", "")]
    for reps in (20_000, 100_000):
        seconds, count, reached = by_cobyla(model, reps, lambda graph: ((own := judged(graph)) >= power - 0.001, own))
        rows.append((f"COBYLA, {reps:,} replicates", seconds, count, f"{reached:.4f}", seconds / warm))
    show("Holm's graph of 8, to within 0.001 of our power", ("search", "s", "steps", "power", "ratio"), rows)


def corrections():
    rows, rng = [], np.random.default_rng(0)
    for n, options in ((500, {}), (16, {"test": "simes"}), (8, {"test": "parametric", "correlation": 0.5})):
        graph = jaxmt.Graph.holm(rng.dirichlet(np.ones(n)), **options)
        rows.append((n, graph.test, timed(partial(jaxmt.correct, rng.random(n) / 100, graph))[0]))
    show("correct", ("n", "test", "s"), rows)


PARTS = {part.__name__: part for part in (studies, tuning, corrections)}
for name in sys.argv[1:] or PARTS:
    PARTS[name]()
