"""The classical methods for the false discovery rate."""

import math

import numpy as np

from jaxmt.core.arrays import Array, namespace
from jaxmt.core.scales import Scale
from jaxmt.methods.record import INDEPENDENCE, PRDS, Family, Method, monotone, ranks, whatever_the_weights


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


def _adjust_storey(ordered: np.ndarray, family: Family, scale: Scale) -> np.ndarray:
    """BH with n replaced by Storey, Taylor and Siegmund's (2004) estimate of the number of true hypotheses."""
    small = ordered <= scale.of(0.5)
    true = 2.0 * (1 + family.n - small.sum(axis=-1, keepdims=True))
    return monotone(np.where(small, scale.over(ordered, ranks(ordered.shape[-1]) / true), scale.one), "up", scale)


def _storey_cutoff(ordered: Array, n: Array, alpha: Array) -> Array:
    xp, small = namespace(ordered), ordered <= 0.5
    true = (2 * (1 + n - small.sum(axis=0, dtype=np.int32))).astype(ordered.dtype)
    rank = xp.arange(1, len(ordered) + 1, dtype=ordered.dtype)[:, None]
    return xp.where(small & (ordered * true[None] <= alpha * rank), ordered, -1).max(axis=0)


METHODS = [
    Method(
        "bh",
        "FDR",
        "up",
        "Benjamini-Hochberg",
        constants=benjamini_hochberg,
        weighted=whatever_the_weights(benjamini_hochberg),
        assumes=PRDS,
        aliases=("fdr_bh", "fdr_i", "fdr_p", "fdri", "fdrp"),
    ),
    Method(
        "by",
        "FDR",
        "up",
        "Benjamini-Yekutieli",
        constants=benjamini_yekutieli,
        weighted=whatever_the_weights(benjamini_yekutieli),
        aliases=("fdr_by", "fdr_n", "fdr_c", "fdrn", "fdrcorr"),
    ),
    Method(
        "storey",
        "FDR",
        "up",
        "Benjamini-Hochberg, adapted to the share of true hypotheses",
        adjustment=_adjust_storey,
        cutoff=_storey_cutoff,
        assumes=INDEPENDENCE,
    ),
]
