"""The classical methods for the false discovery rate."""

import math

import numpy as np

from jaxmt.methods.record import PRDS, Family, Method, ranks


def _harmonic(n: int) -> float:
    if n < 1000:
        return math.fsum(1 / i for i in range(1, n + 1))
    return math.log(n) + np.euler_gamma + 1 / (2 * n) - 1 / (12 * n**2) + 1 / (120 * n**4)


def benjamini_hochberg(family: Family, count: int) -> np.ndarray:
    rank = ranks(count)
    return np.divide(rank, float(family.n), out=rank)


def benjamini_yekutieli(family: Family, count: int) -> np.ndarray:
    rank = ranks(count)
    return np.divide(rank, family.n * _harmonic(family.n), out=rank)


METHODS = [
    Method(
        "bh",
        "FDR",
        "up",
        "Benjamini-Hochberg",
        constants=benjamini_hochberg,
        assumes=PRDS,
        aliases=("fdr_bh", "fdr_i", "fdr_p", "fdri", "fdrp"),
    ),
    Method(
        "by",
        "FDR",
        "up",
        "Benjamini-Yekutieli",
        constants=benjamini_yekutieli,
        aliases=("fdr_by", "fdr_n", "fdr_c", "fdrn", "fdrcorr"),
    ),
]
