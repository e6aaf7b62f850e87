"""The step-up k-FWER optimum from a tight start, as a guess for the certificate to prove.

The tight row fixes the last columns. Each later row brings in one new column, and is tight at the optimum too.
Divided by their scales these rows form a triangular Toeplitz system, and the duals solve its transpose.
"""

from collections.abc import Callable

import numpy as np

from jaxmt._jax.arrays import padded_size
from jaxmt.core.rates import FDR
from jaxmt.lp.problem import Problem
from jaxmt.lp.scaling import Candidate


def _product(a: np.ndarray, b: np.ndarray, terms: int) -> np.ndarray:
    """The product of two power series."""
    size = padded_size(a.size + b.size, coarse=False)
    return np.fft.irfft(np.fft.rfft(a, size) * np.fft.rfft(b, size), size)[:terms]


def _reciprocal(series: np.ndarray) -> np.ndarray:
    """The reciprocal of a power series, by Newton's method, which doubles the terms that are right."""
    inverse = 1 / series[:1]
    while (known := inverse.size) < series.size:
        terms = min(2 * known, series.size)
        inverse = np.append(
            inverse, -_product(inverse, _product(series[:terms], inverse, terms)[known:], terms - known)
        )
    return inverse


def guess(problem: Problem) -> Candidate | None:
    """Guess the optimum; None for an LP of another kind."""
    a, slack, n = problem.a, problem.slack, problem.weights.size
    free = np.flatnonzero(slack.nonzero & (slack.cap > 0))
    if problem.step == "down" or isinstance(problem.rate, FDR) or problem.rate.gamma or not free.size or slack.cap[-1]:
        return None
    k = int(problem.levels[0])
    columns = np.arange(k - 1, free[-1] + 1)
    rows, h = n + k - 2 - columns, columns + 1.0
    inverse, scale = _reciprocal(1 / (h * (h + 1))), a.scale[rows]

    def solve(place: np.ndarray, residual: Callable[[np.ndarray], np.ndarray], unit: np.ndarray | float) -> np.ndarray:
        """Solve twice, since an FFT spreads the rounding of the largest terms over the smallest."""
        found = np.zeros(n)
        for _ in range(2):
            found[place] += _product(inverse, residual(found), place.size) / unit
        return found

    x = solve(columns[::-1], lambda x: ((slack.by_row - a.matvec(x))[rows] / scale)[::-1], 1)
    y = solve(rows, lambda y: a.rmatvec(problem.weights - y)[columns], scale)
    return Candidate(x, y, np.zeros(n))
