"""Fisher's test against SciPy's, the memory of discrete Holm, and the methods for e-values against BH."""

import sys
from functools import partial

import numpy as np
from scipy import stats
from timing import answer, in_fresh_process, once, race, show

import jaxmt

TABLES, LOOPED = 10**5, 2000


def tables(has_equal_arms):
    """Of 100 patients each."""
    generator = np.random.default_rng(0)
    first = np.full(TABLES, 50) if has_equal_arms else generator.integers(10, 91, TABLES)
    events = generator.binomial([first, 100 - first], generator.uniform(0.02, 0.98, TABLES))
    return np.array([events[0], first - events[0], events[1], 100 - first - events[1]])


def by_scipy(counts):
    return [stats.fisher_exact(each.reshape(2, 2)).pvalue for each in counts.T[:LOOPED]]


def with_holm(counts):
    tests = jaxmt.fisher(*counts)
    return jaxmt.correct(tests.p, "holm", support=tests.support)


def exact_tests():
    rows = []
    for has_equal_arms in (True, False):
        counts = tables(has_equal_arms)
        cold, warm = race(partial(jaxmt.fisher, *counts), partial(by_scipy, counts), rounds=3)
        np.testing.assert_allclose(jaxmt.fisher(*counts).p[:LOOPED], by_scipy(counts), rtol=1e-9)
        loop, holm = warm[1] * TABLES / LOOPED, in_fresh_process("holm", int(has_equal_arms))
        rows.append(("equal" if has_equal_arms else "any", cold[0], warm[0], loop, loop / warm[0], *holm.values()))
    header = "arms", "cold", "warm", "SciPy", "ratio", "with Holm", "GiB"
    show(f"Fisher's test of {TABLES:,} tables; SciPy's loop is scaled up from {LOOPED:,}", header, rows)


def e_values(n=10**6):
    rows = []
    for share in (0.001, 0.1, 0.9):
        z = np.random.default_rng(0).normal(size=n) + 4.5 * (np.arange(n) < share * n)
        e, p = jaxmt.evalue(z, 20), 2 * stats.norm.sf(np.abs(z))
        calls = [partial(jaxmt.correct, e, method, scale="e") for method in ("e-bh", "e-holm", "e-bh-closed")]
        cold, (*ours, bh) = race(*calls, partial(jaxmt.correct, p, "bh"), rounds=3)
        rows.append((share, bh, *ours, cold[2], ours[2] / bh, calls[0]().count, calls[2]().count))
    header = "effects", "bh", "e-bh", "e-holm", "closed", "cold", "closed / bh", "e-bh finds", "closed finds"
    show(f"{n:,} e-values", header, rows)


if sys.argv[1:2] == ["holm"]:
    answer(seconds=once(partial(with_holm, tables(int(sys.argv[2])))))
else:
    exact_tests()
    e_values()
