"""`exact_power` against NumPy and simulation, the cost of gradients, and what `optimize` gains. Name parts to run."""

import sys
from functools import partial

import jax
import numpy as np
from scipy import linalg, special, stats
from timing import answer, in_fresh_process, race, show, timed

import jaxmt
from jaxmt.models import Equicorrelated, StudentT

jax.config.update("jax_enable_x64", True)
DEFAULT = "fdp-bh-sd-mod"
DESIGNS = (
    (DEFAULT, Equicorrelated(500, 250, 3), 0.5),
    (DEFAULT, Equicorrelated(3170, 2800, 3, 0.2), 0.05),
    (DEFAULT, Equicorrelated(20_000, 19_000, 4, 0.2), 0.05),
    ("bh", StudentT(20_000, 19_000, 4, 18, 0.2), 0.05),
)


def numpy_power(thresholds, model):
    """The same recursion for a step-down procedure: 61 values of the factor, the likely ranks, and 8 values of z."""
    n, n0, n1, power = model.n, model.nulls, model.n - model.nulls, 0
    circle = 2 * int(2.75 * np.sqrt(n0 * n1 / n) + 3) + 1
    points, log_factorials = np.exp(2j * np.pi * np.arange(8) / circle), special.gammaln(np.arange(n + 1) + 1)
    cutoffs, factors = special.ndtri(np.append(thresholds, 1) / 2), np.linspace(-6, 6, 61)
    for factor, weight in zip(factors, special.softmax(-(factors**2) / 2), strict=True):
        means, spread = np.array([[0], [model.effect]]) + model.rho**0.5 * factor, (1 - model.rho) ** 0.5
        cdfs = special.ndtr((cutoffs + means) / spread) + special.ndtr((cutoffs - means) / spread)
        r = np.flatnonzero(stats.binom.pmf(np.arange(n + 1), n, (np.array([n0, n1]) @ cdfs / n).clip(0, 1)) > 1e-10)
        (a, b), (row, column) = np.array([[n0], [n1]]) * cdfs[:, r] + 1e-300, np.tril_indices(r.size, -1)
        counts, more_a, more_b = r[row] - r[column], a[row] - a[column] + 1e-300, b[row] - b[column]
        constant, system, hits, total = more_a + more_b + log_factorials[counts], np.eye(r.size, dtype=complex), 0, 0
        for z, copies in zip(points, [1] + [2] * 7, strict=True):
            system[row, column] = np.exp(counts * np.log(more_a + z * more_b) - constant)
            at_rank, beyond = np.exp(r * np.log(a + z * b) - a - b - log_factorials[r]), n0 - a + z * (n1 - b) + 1e-300
            stops = linalg.solve_triangular(system, at_rank, lower=True, unit_diagonal=True, check_finite=False)
            stops *= copies * np.exp((n - r) * np.log(beyond) + a + b - n - log_factorials[n - r]) / z**n1
            hits, total = hits + stops @ (n1 - (n - r) * z * (n1 - b) / beyond), total + stops.sum()
        power += weight * hits.real / total.real / n1
    return power


def power_and_slope(method, model, alpha):
    def power(effect, alpha):
        return jaxmt.exact_power(method, model.at(effect=effect), alpha=alpha)

    return (partial(jax.jit(each), model.effect, alpha) for each in (power, jax.value_and_grad(power, (0, 1))))


def exact():
    rows = []
    for method, model, alpha in DESIGNS:
        value = partial(jaxmt.exact_power, method, model, alpha=alpha)
        simulated = partial(jaxmt.simulate, method, model, alpha=alpha, se=1e-4)
        cold, warm = race(value, *power_and_slope(method, model, alpha), simulated, rounds=2)
        peer = np.nan
        if method == DEFAULT:
            peer, found = timed(partial(numpy_power, alpha * jaxmt.procedure(method, model.n).constants, model))
            assert abs(found - value()) < 1e-4
        facts = method, type(model).__name__, model.n, f"{value():.6f}"
        rows.append((*facts, cold[0], warm[0], peer, peer / warm[0], warm[2] / warm[1], warm[3]))
    header = "method", "model", "n", "power", "first call s", "s", "NumPy s", "ratio", "gradient / value", "simulate s"
    show("exact_power, beside simulate to se = 1e-4", header, rows)
    print(f"Peak memory of a gradient at n = 20,000: {in_fresh_process('memory')['peak_gib']:.2f} GiB")


def memory():
    answer(power=float(list(power_and_slope(*DESIGNS[2]))[1]()[0]))


def weights():
    generator, rows = np.random.default_rng(0), []
    p, given = (jax.numpy.asarray(each) for each in (generator.random(33_000) ** 3, generator.lognormal(size=33_000)))
    for method in ("bh", "holm", "fdp-bh-sd"):

        def found(weights, method=method):
            return jaxmt.soft_reject(method, p, 0.05, weights=weights, temperature=0.3).sum()

        value, both = race(*(partial(jax.jit(each), given) for each in (found, jax.value_and_grad(found))))[1]
        rows.append((method, 1e3 * value, 1e3 * both, both / value))
    show("soft_reject with weights at n = 33,000", ("method", "value ms", "with gradient ms", "ratio"), rows)


def optimize():
    rows = []
    for model, alpha in ((Equicorrelated(50, 25, 3), 0.5), DESIGNS[0][1:], DESIGNS[1][1:]):
        for start in ("fdp-bh-su-mod", DEFAULT):
            seconds, best = timed(partial(jaxmt.optimize, start, model, alpha=alpha))
            rows.append((start, model.n, alpha, seconds, f"{best.start_power:.4f}", f"{best.power:.4f}"))
    show("optimize", ("start", "n", "alpha", "first call s", "LP", "optimised"), rows)


for name in sys.argv[1:] or ("exact", "weights", "optimize"):
    {part.__name__: part for part in (exact, memory, weights, optimize)}[name]()
