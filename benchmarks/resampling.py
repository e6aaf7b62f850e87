"""Permutation tests against NumPy, nilearn and sanssouci, their memory, and post hoc bounds against `correct`."""

import os
import sys
from functools import partial
from itertools import product
from unittest import mock

import numpy as np
from scipy.special import ndtr
from timing import answer, device, in_fresh_process, once, race, show, timed

import jaxmt
from jaxmt.resampling import permutation_test

B = 10_000
GOLUB = jaxmt.datasets.golub()
CODES = (GOLUB.groups == "AML").astype(int)


def confounded(samples, features, covariates):
    """A matrix with 1% of effects, two groups, and covariates of which the first goes with the group."""
    generator, codes = np.random.default_rng(0), np.arange(samples) % 2
    x, columns = generator.normal(size=(samples, features)), generator.normal(size=(samples, covariates))
    x[:, : features // 100] += codes[:, None]
    columns[:, 0] += codes
    return x, codes, columns


ALL_SIZED = confounded(76, 12_625, 2)


def numpy_max_t(dtype, block):
    """Welch's t² from two matrix products per block, in place."""
    x = GOLUB.x - GOLUB.x.mean(axis=0)
    x = (x / np.linalg.norm(x, axis=0)).astype(dtype)
    n0, n1 = np.bincount(CODES).tolist()
    a0, a1 = 1 / (n0 * (n0 - 1)), 1 / (n1 * (n1 - 1))

    def scores(codes, x, squares):
        sums, variance = codes @ x, (a0 + (a1 - a0) * codes) @ squares
        sums *= sums
        variance -= (a0 / n0 + a1 / n1) * sums
        return np.divide(sums, variance, out=sums)

    observed = scores(CODES[None].astype(dtype), x, x * x)[0]
    order = np.argsort(observed)
    x, limits = np.ascontiguousarray(x[:, order]), observed[order] * (1 - 1e-9)
    table = np.random.default_rng(0).permuted(np.tile(CODES.astype(dtype), (B, 1)), axis=1)
    table[0], squares, counts = CODES, x * x, np.zeros((2, limits.size))
    for start in range(0, B, block):
        values = scores(table[start : start + block], x, squares)
        counts[0] += np.count_nonzero(values >= limits, axis=0)
        counts[1] += np.count_nonzero(np.maximum.accumulate(values, axis=1, out=values) >= limits, axis=0)
    return np.count_nonzero(np.maximum.accumulate(counts[1, ::-1]) <= 0.05 * B)


def nilearn_max_t(jobs, x=GOLUB.x, codes=CODES, covariates=None):
    from nilearn.mass_univariate import permuted_ols

    return permuted_ols(codes[:, None] * 1.0, x, covariates, n_perm=B, random_state=0, n_jobs=jobs)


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
    "maxT, covariates": lambda: jaxmt.resample(*ALL_SIZED[:2], covariates=ALL_SIZED[2], resamples=B).correct().count,
}


def speed():
    rows = []
    for job, peer, *forms in (
        ("maxT, Welch", "NumPy", *(partial(numpy_max_t, *form) for form in product(("f4", "f8"), (32, 64, 256)))),
        ("maxT, covariates", "nilearn", *(partial(nilearn_max_t, jobs, *ALL_SIZED) for jobs in {1, os.cpu_count()})),
        ("maxT, Student", "nilearn", *(partial(nilearn_max_t, jobs) for jobs in {1, os.cpu_count()})),
        ("maxT and the bound, Welch", "sanssouci", sanssouci_calibration),
    ):
        _, (warm, *others) = race(JOBS[job], *forms, rounds=1 if peer == "sanssouci" or "covariates" in job else 7)
        rows.append((job, in_fresh_process(job)["seconds"], warm, peer, min(others), min(others) / warm))
    header = "job", "cold s", "warm s", "peer", "s", "ratio"
    show(f"Golub's data, or with covariates 76 × 12,625, {B:,} permutations, jaxmt on {device()}", header, rows)
    print(f"maxT rejects {JOBS['maxT, Welch']()} here and {numpy_max_t('f4', 64)} in NumPy, on other permutations")


def costs():
    rows = []
    for name, test in (
        ("Golub", partial(jaxmt.resample, GOLUB.x, CODES, statistic="t")),
        ("covariates", partial(jaxmt.resample, *ALL_SIZED[:2], covariates=ALL_SIZED[2])),
    ):
        with mock.patch.object(permutation_test, "diagnostics", mock.Mock(wraps=permutation_test.diagnostics)) as spy:
            tests = test()

        def checks(calls=spy.method_calls):
            return [getattr(permutation_test.diagnostics, check)(*given) for check, given, _ in calls]

        whole, checking, fdp, bound = race(test, checks, partial(tests.correct, gamma=0.05), tests.posthoc)[1]
        rows.append((name, whole, checking / whole, fdp, bound))
    show("The parts of a test", ("data", "resample s", "the checks' share", "correct(gamma=) s", "posthoc s"), rows)


def large():
    x, codes, covariates = confounded(100, 200_000, 5)
    seconds, tests = timed(lambda: jaxmt.resample(x, codes, covariates=covariates, resamples=B))
    answer(max_t=seconds, fdp=once(partial(tests.correct, gamma=0.05)), bound=once(tests.posthoc))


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
    costs()
    found = [list(in_fresh_process("large").values())]
    show("200,000 features, 100 samples, 5 covariates", ("maxT s", "FDP s", "bound s", "peak GiB"), found)
    bounds()
