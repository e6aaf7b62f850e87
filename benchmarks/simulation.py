"""`simulate` against vectorised NumPy and a statsmodels loop: 10 procedures, 20,000 replicates."""

import sys
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri
from timing import answer, in_fresh_process, once, race, show

import jaxmt
from jaxmt.methods import METHODS, PAPER_METHODS
from jaxmt.power.models import Equicorrelated

REPS, SIZES, EFFECTS = 20_000, (10, 50, 100, 500), (0.1, 1, 3)
LEVELS = [METHODS[method].paper_level() for method in PAPER_METHODS]


def procedures(n):
    return [jaxmt.procedure(method, n) for method in PAPER_METHODS]


def with_numpy(n, nulls, effect):
    """float32, cache-sized chunks, one sort for all procedures, and thresholds on the z scale."""
    rng, rules = np.random.default_rng(0), procedures(n)
    cutoffs = [
        ndtri(np.append(0, alpha * rule.constants / 2)).astype(np.float32)
        for rule, alpha in zip(rules, LEVELS, strict=True)
    ]
    found, chunk = np.empty((2, len(rules), REPS), np.int32), 2**18 // n
    for start in range(0, REPS, chunk):
        z = rng.standard_normal((min(chunk, REPS - start), n), np.float32)
        z += rng.standard_normal((len(z), 1), np.float32)
        z *= 0.5**0.5
        z[:, nulls:] += effect
        scores = np.negative(np.abs(z, out=z), out=z)
        ordered, rows = np.sort(scores, axis=1), np.arange(len(z))
        for j, (rule, cutoff) in enumerate(zip(rules, cutoffs, strict=True)):
            marks = (ordered <= cutoff[1:])[:, ::-1] if rule.step == "up" else ordered > cutoff[1:]
            first = marks.argmax(axis=1)
            first[~marks[rows, first]] = n
            rejections = n - first if rule.step == "up" else first
            found[:, j, start : start + chunk] = (
                (scores[:, :nulls] <= cutoff[rejections, None]).sum(axis=1, dtype=np.int16),
                rejections,
            )
    false, rejections = found
    measures = (
        (rejections - false) / (n - nulls),
        false / np.maximum(rejections, 1),
        false > 0,
        20 * false > rejections,
        rejections,
    )
    return [(values.mean(axis=1), values.std(axis=1)) for values in measures]


def with_statsmodels(reps):
    """Its fastest method, ten times per replicate, called directly to spare it the overhead of `multipletests`."""
    from statsmodels.stats.multitest import fdrcorrection

    rng = np.random.default_rng(0)
    z = (rng.standard_normal((reps, 500)) + rng.standard_normal((reps, 1))) * 0.5**0.5 + 3 * (np.arange(500) >= 250)
    return sum(fdrcorrection(p, alpha)[0][250:].sum() for p in 2 * ndtr(-np.abs(z)) for alpha in LEVELS)


def with_jaxmt(n, reps=REPS, **options):
    return jaxmt.simulate(procedures(n), Equicorrelated(n, n // 2, 3), alpha=LEVELS, reps=reps, **options)


def study_with_jaxmt():
    for n in SIZES:
        jaxmt.sweep(procedures(n), Equicorrelated(n, 0, 0), alpha=LEVELS, nulls=range(0, n, n // 10), effects=EFFECTS)


def study_with_numpy():
    for n in SIZES:
        for nulls in range(0, n, n // 10):
            for effect in EFFECTS:
                with_numpy(n, nulls, effect)


if sys.argv[1:]:
    answer(power=with_jaxmt(500, int(sys.argv[1])).power[0])
    sys.exit()

for n in (*SIZES, 10**6):
    procedures(n)  # the LPs are not what is timed
cold, (ours, numpy) = race(partial(with_jaxmt, 500), partial(with_numpy, 500, 250, 3), rounds=7)
assert np.abs(with_jaxmt(500).power - with_numpy(500, 250, 3)[0][0]).max() < 0.015
with_statsmodels(10)
loop = once(partial(with_statsmodels, REPS))
study_cold, study = race(study_with_jaxmt, study_with_numpy, rounds=2)
show(
    "Against the peers",
    ("job", "peer", "first call s", "s", "peer s", "ratio"),
    [
        ("one point, n = 500", "NumPy", cold[0], ours, numpy, numpy / ours),
        ("one point, n = 500", "statsmodels", cold[0], ours, loop, loop / ours),
        ("the study, 120 points", "NumPy", study_cold[0], *study, study[1] / study[0]),
    ],
)
cold, warm = race(*(partial(with_jaxmt, n, sampler="counts") for n in (500, 10**6)), rounds=1)
show(
    "By counts",
    ("n", "first call s", "s", "ratio"),
    [(n, a, b, b / warm[0]) for n, a, b in zip((500, 10**6), cold, warm, strict=True)],
)
show(
    "Memory",
    ("replicates", "peak GiB"),
    [(reps, in_fresh_process(reps)["peak_gib"]) for reps in (REPS, 10 * REPS, 100 * REPS)],
)
