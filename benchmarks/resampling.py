"""Permutation tests against NumPy, nilearn and sanssouci, their memory, and post hoc bounds against `correct`."""

import os
import sys
from functools import partial

import numpy as np
from scipy.special import ndtr
from timing import answer, device, in_fresh_process, once, race, show, timed

import jaxmt

B = 10_000
GOLUB = jaxmt.datasets.golub()
CODES = (GOLUB.groups == "AML").astype(int)


def numpy_max_t(rearranged, block=64):
    """Welch's t² from two matrix products per block, in place. `rearranged` is jaxmt's own, cheaper score."""
    x = GOLUB.x - GOLUB.x.mean(axis=0)
    x /= np.linalg.norm(x, axis=0)
    n0, n1 = np.bincount(CODES)
    a0, a1 = 1 / (n0 * (n0 - 1)), 1 / (n1 * (n1 - 1))

    def scores(codes, x, squares):
        sums, variance = codes @ x, (a0 + (a1 - a0) * codes) @ squares
        sums *= sums
        if not rearranged:
            variance -= (a0 / n0 + a1 / n1) * sums
        return np.divide(sums, variance, out=sums)

    observed = scores(CODES[None] * 1.0, x, x * x)[0]
    order = np.argsort(observed)
    x, limits = np.ascontiguousarray(x[:, order]), observed[order] * (1 - 1e-9)
    table = np.random.default_rng(0).permuted(np.tile(CODES * 1.0, (B, 1)), axis=1)
    table[0], squares, counts = CODES, x * x, np.zeros((2, limits.size))
    for start in range(0, B, block):
        values = scores(table[start : start + block], x, squares)
        counts[0] += np.count_nonzero(values >= limits, axis=0)
        counts[1] += np.count_nonzero(np.maximum.accumulate(values, axis=1, out=values) >= limits, axis=0)
    return np.count_nonzero(np.maximum.accumulate(counts[1, ::-1]) <= 0.05 * B)


def nilearn_max_t(jobs):
    from nilearn.mass_univariate import permuted_ols

    return permuted_ols(CODES[:, None] * 1.0, GOLUB.x, n_perm=B, random_state=0, n_jobs=jobs)


def sanssouci_calibration():
    import sanssouci

    null = sanssouci.get_permuted_p_values(GOLUB.x, CODES, B, sanssouci.row_welch_tests)
    return np.quantile(sanssouci.get_pivotal_stats(null, K=GOLUB.genes.size // 20 + 1), 0.05)


def ours(statistic, finish):
    return finish(jaxmt.resample(GOLUB.x, CODES, statistic=statistic, resamples=B))


JOBS = {
    "maxT, Welch": partial(ours, "welch", lambda tests: tests.correct().count),
    "maxT, Student": partial(ours, "t", lambda tests: tests.correct().count),
    "maxT and the bound, Welch": partial(ours, "welch", lambda tests: tests.posthoc()),
}


def speed():
    rows = []
    for job, peer, *forms in (
        ("maxT, Welch", "NumPy", partial(numpy_max_t, False), partial(numpy_max_t, False, 256)),
        ("maxT, Welch", "NumPy with jaxmt's score", partial(numpy_max_t, True)),
        ("maxT, Student", "nilearn", *(partial(nilearn_max_t, jobs) for jobs in {1, os.cpu_count()})),
        ("maxT and the bound, Welch", "sanssouci", sanssouci_calibration),
    ):
        _, (warm, *others) = race(JOBS[job], *forms, rounds=1 if peer == "sanssouci" else 5)
        rows.append((job, in_fresh_process(job)["seconds"], warm, peer, min(others), min(others) / warm))
    header = "job", "cold s", "warm s", "peer", "s", "ratio"
    show(f"Golub's data, {B:,} permutations, jaxmt on {device()}", header, rows)
    print(f"maxT rejects {JOBS['maxT, Welch']()} here and {numpy_max_t(False)} in NumPy, on other permutations")


def large():
    x = np.random.default_rng(0).normal(size=(100, 200_000))
    x[:50, :2000] += 1
    seconds, tests = timed(lambda: jaxmt.resample(x, np.arange(100) // 50, resamples=B))
    answer(max_t=seconds, bound=once(tests.posthoc))


def bounds():
    generator, rows = np.random.default_rng(0), []
    for share in (0.1, 0.9):
        p = ndtr(-generator.normal(size=10**6) - 4 * (generator.random(10**6) < share))
        for method, like in (("robust", "hommel"), ("simes", "hommel"), ("fdp-bh-sd-mod", "fdp-bh-sd-mod")):
            build = partial(lambda p, method: jaxmt.posthoc(p, method).curve(), p, method)
            _, (plain, bound) = race(partial(jaxmt.correct, p, like), build, rounds=3)
            rows.append((share, method, bound, like, plain, bound / plain))
    show("A bound and its curve at n = 10^6", ("effects", "posthoc", "s", "correct", "s", "cost"), rows)


if sys.argv[1:] == ["large"]:
    large()
elif sys.argv[1:]:
    answer(seconds=once(JOBS[sys.argv[1]]))
elif __name__ == "__main__":
    speed()
    found = in_fresh_process("large")
    show("200,000 features, 100 samples", ("maxT s", "bound s", "peak GiB"), [list(found.values())])
    bounds()
