"""Interim analyses: a trial's power by look against NumPy, and sequential p-values against BH. Name parts to run."""

import sys
from functools import partial

import numpy as np
from timing import race, show

import jaxmt
from jaxmt.graphs.shares import weight_table

ALPHA, NAN, CHUNK = 0.025, np.nan, 2**14
GRAPH = jaxmt.Graph(
    [0.4, 0.4, 0.16, 0, 0.02, 0.02],
    [
        [0, 1, 0, 0, 0, 0],
        [0, 0, 0.5, 0.5, 0, 0],
        [0, 0, 0, 1, 0, 0],
        [0, 0, 0, 0, 0.5, 0.5],
        [0, 0, 0, 0, 0, 1],
        [0.5, 0.5, 0, 0, 0, 0],
    ],
)
EVENTS = np.array([[185, 245, 295], [529, 700, 800], [265, 310, NAN], [675, 750, NAN], [1, NAN, NAN], [1, NAN, NAN]])
TIMES = np.repeat(EVENTS[::2] / np.nanmax(EVENTS[::2], axis=1, keepdims=True), 2, axis=0)
LOOKS = jaxmt.Looks(EVENTS, sides=1, times=TIMES)
CORRELATION = np.kron([[1, 0.5, 0.3], [0.5, 1, 0.4], [0.3, 0.4, 1]], [[1, 0.63], [0.63, 1]])
EFFECTS = np.array([2.2, 2.4, 2.3, 2.5, 2.7, 3.0])


def cascade(sums, critical, masks):
    """`sums` is (look so far, hypothesis, replicate). Only the replicates that have just gained go on."""
    going, own = np.arange(masks.size), masks.copy()
    while going.size:
        after = own.copy()
        for look, rows in enumerate(sums):
            for place in np.flatnonzero(~np.isnan(EVENTS[:, look])):
                after |= (rows[place] >= critical[look, place].take(own)) * np.int32(1 << place)
        masks[going] = after
        if (gained := np.flatnonzero(after != own)).size < going.size / 2:
            going, sums, after = going[gained], sums.take(gained, axis=2), after[gained]
        own = after


def in_numpy(bounds, reps):
    """It is given the bounds of every set, as (look, hypothesis, set), and compares sums, so it divides nothing."""
    rng, root = np.random.default_rng(0), np.linalg.cholesky(CORRELATION).astype(np.float32)
    shares = np.fmax.accumulate(EVENTS / np.nanmax(EVENTS, axis=1, keepdims=True), axis=1).T
    steps, critical = np.diff(shares, axis=0, prepend=0)[..., None], np.float32(bounds * np.sqrt(shares)[..., None])
    spreads, drifts, counts = np.float32(np.sqrt(steps)), np.float32(steps * EFFECTS[:, None]), np.zeros((3, 64))
    for _ in range(reps // CHUNK):
        sums, masks = (
            root @ rng.standard_normal((3, 6, CHUNK), np.float32) * spreads + drifts,
            np.zeros(CHUNK, np.int32),
        )
        for look in range(3):
            sums[look] += sums[look - 1] if look else 0
            cascade(sums[: look + 1], critical, masks)
            counts[look] += np.bincount(masks, minlength=64)
    return counts @ (np.arange(64)[:, None] >> np.arange(6) & 1) / counts[0].sum()


def trial(reps=10**6):
    bounds = np.array([LOOKS.bounds(ALPHA * weights) for weights in weight_table(GRAPH._shares())]).T
    model = jaxmt.models.Correlated(CORRELATION, None, EFFECTS, sides=1)
    study, rows = partial(jaxmt.simulate, GRAPH, model, alpha=ALPHA, looks=LOOKS, reps=reps), []
    for name, metrics in ("the average", None), ("each hypothesis", {"each": lambda reject, null: reject}):
        cold, warm = race(partial(study, metrics=metrics), partial(in_numpy, np.ascontiguousarray(bounds), reps))
        rows.append((name, cold[0], *warm, warm[1] / warm[0]))
    assert np.allclose(study().power_by_look[0], in_numpy(bounds, reps).mean(axis=1), atol=0.002)
    show(f"Power by look of six hypotheses, {reps:,} replicates", ("of", "cold", "warm", "NumPy", "ratio"), rows)


def sequential(n=10**6):
    p, looks = np.random.default_rng(0).random((n, 5)), jaxmt.Looks(5, sides=2)
    cold, warm = race(partial(looks.sequential, p), partial(jaxmt.correct, p.ravel(), "bh"))
    header = "cold", "warm", "bh on as many values", "ratio"
    show(f"Sequential p-values of {n:,} hypotheses at 5 looks", header, [(cold[0], *warm, warm[1] / warm[0])])


if __name__ == "__main__":
    for part in sys.argv[1:] or ("trial", "sequential"):
        globals()[part]()
