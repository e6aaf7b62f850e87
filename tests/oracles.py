"""Slow, literal computations that share no code with jaxmt."""

import csv
import itertools
import json
import math
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linprog

import jaxmt
from jaxmt import FDR, datasets, procedure
from jaxmt._jax.versions import known_options

ROOT = Path(__file__).parent.parent
# For tests of tracing and derivatives, whose time is all compilation. Tests of rounding keep XLA's defaults.
QUICK_COMPILE = known_options({"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False})
DATA = ROOT / "tests" / "data"


def real_file(name):
    """A real table that may not be redistributed, if there is a copy beside the checkout."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip("they read real data that may not be shipped; look-alikes of our own run in their place")
    return path


def real_study(name):
    """The matrix as (sample, feature), and its sheet."""
    x, sheet = (pd.read_csv(real_file(f"studies/{name}{end}"), index_col=0) for end in (".csv.gz", "_samples.csv"))
    return x.T, sheet.set_axis(x.columns)


def r_values(name):
    """Rows of figures computed by an R package; tests/data/r/README.md says which."""
    return list(csv.DictReader((DATA / "r" / f"{name}.csv").read_text().splitlines()))


def p_values(name):
    return np.loadtxt(real_file("fdrtool_pvalues.csv"), skiprows=1) if name == "fdrtool" else getattr(datasets, name)()


def paper_kfwer(n, k, step):
    a = np.zeros((n + 1, n + 1))
    for i in range(k, n + 1):
        if step == "down":
            a[i, n - i + k] = i / k
            continue
        for j in range(n + k - i, n):
            a[i, j] = i * (1 / (j - n + i) - 1 / (j - n + i + 1))
        a[i, n] = 1
    return a[1:, 1:]


def paper_fdp(n, gamma: Fraction, step):
    a = np.zeros((n + 1, n + 1))
    m = {j: math.floor(gamma * j) + 1 for j in range(1, n + 1)}
    for i in range(1, n + 1):
        if step == "up":
            last = max(j for j in m if m[j] <= i)
            g = {j: max(i - n + j, m[j]) for j in range(1, last + 1)}
            terms = g[last]
            column = {k: max(j for j in g if g[j] == k) for k in range(1, terms + 1)}
        else:
            terms = min(m[n], i, math.floor(gamma * ((n - i) / (1 - gamma) + 1)) + 1)
            column = {k: min(n, n + k - i, math.ceil(k / gamma) - 1 if gamma else n) for k in range(1, terms + 1)}
        for k in range(1, terms + 1):
            a[i, column[k]] += i * (1 / k - 1 / (k + 1) if k < terms else 1 / k)
    return a[1:, 1:]


def guo_rao(n, step):
    by_increment = np.zeros((n, n + 1))
    for i, j in itertools.product(range(1, n + 1), repeat=2):
        s = n - i
        by_increment[i - 1, j - 1] = i / j if step == "up" or j <= s + 1 else i * s / (j * (j - 1))
    return -np.diff(by_increment, axis=1)


def count_rejections(p, thresholds, step):
    passes = [value <= limit for value, limit in zip(sorted(p), thresholds, strict=True)]
    if step == "up":
        return max((j + 1 for j, passed in enumerate(passes) if passed), default=0)
    return next((j for j, passed in enumerate(passes) if not passed), len(passes))


def adjusted(p, c, step):
    order = np.argsort(p)
    ratios = [0.0 if x == 0 else 1.0 if x >= y else x / y for x, y in zip(p[order], c, strict=True)]
    out = np.empty(len(p))
    out[order] = [min(ratios[i:]) if step == "up" else max(ratios[: i + 1]) for i in range(len(p))]
    return out


def loss(rate, false, rejections):
    if isinstance(rate, FDR):
        return false / max(rejections, 1)
    return float(false >= rate.k and false > rate.gamma * rejections)


def worst_case(thresholds, rate, step, true):
    """The largest error rate over all joint laws with valid null p-values, by an LP that uses no matrix."""
    n = len(thresholds)
    places = [*thresholds, math.inf]
    losses, below = [], []
    for nulls in itertools.combinations_with_replacement(places, true):
        worst = 0.0
        for others in itertools.combinations_with_replacement([0.0, *places], n - true):
            r = count_rejections(nulls + others, thresholds, step)
            worst = max(worst, loss(rate, sum(p <= thresholds[r - 1] for p in nulls) if r else 0, r))
        losses.append(worst)
        below.append([sum(p <= t for p in nulls) for t in thresholds])
    result = linprog(
        -np.array(losses), np.transpose(below), true * np.array(thresholds), np.ones((1, len(losses))), [1]
    )
    return -result.fun


def explicit_lp(a, c, weights=None, limits=None):
    """The optimum of the paper's LP, by HiGHS on the explicit matrix."""
    n = len(c)
    order = (sparse.eye_array(n) - sparse.eye_array(n, k=1)).tocsr()[:-1]
    result = linprog(
        -(np.ones(n) if weights is None else weights) @ a,
        sparse.vstack([sparse.csr_array(a), order]),
        np.append(np.ones(n) if limits is None else limits, np.zeros(n - 1)),
        bounds=[(value, None) for value in c],
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    return -result.fun


def assert_certified(a, c, constants):
    assert constants.dtype == np.float64
    assert (a @ constants).max() <= 1 + 1e-12
    assert np.all(constants >= c)
    assert np.all(np.diff(constants) >= 0)


def assert_none_can_rise(a, constants):
    slack = np.maximum(1 - a @ constants, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        room = np.where(a > 0, slack[:, None] / a, np.inf).min(axis=0)
    room = np.minimum(room, np.diff(constants, append=np.inf))
    assert np.all((room <= 1e-3 * constants + 1e-13)[a.any(axis=0)])


# The exact power at n = 50, γ = 0.05, α = 0.5, ρ = 0.5: step, nulls, effect, the four methods, the best known.
REFERENCE_POWER = [
    ("su", 25, 3, [0.6590, 0.6945, 0.6100, 0.6281], 0.7065),
    ("su", 10, 2, [0.2756, 0.3195, 0.2518, 0.2680], 0.3358),
    ("sd", 25, 3, [0.6659, 0.7130, 0.6778, 0.6954], 0.7136),
]


def four_procedures(suffix, n=50):
    return [procedure(f"fdp-{base}-{suffix}{mod}", n) for base in ("bh", "rs") for mod in ("", "-mod")]


def assert_within_four_errors(estimate, error, truth, rounding=0.0):
    assert np.all(np.abs(estimate - np.asarray(truth)) <= 4 * error + rounding), (estimate, error, truth)


def signed_sum(x, signs):
    """A user's statistic. The pickles in tests/data refer to it by name."""
    return signs @ x


def within_level(p, alpha):
    """A user's rule, likewise."""
    return p <= alpha


SEQUENTIAL = json.loads((ROOT / "tests" / "data" / "r" / "sequential.json").read_text())


def oncology_graph():
    trial = SEQUENTIAL["graph"]
    return jaxmt.Graph(trial["weights"], trial["transitions"], trial["names"])


def oncology_looks():
    trial = SEQUENTIAL["graph"]
    return jaxmt.Looks(trial["information"], sides=1, times=trial["times"], names=trial["names"])
