"""The classical methods for the false discovery rate."""

from typing import Any

import numpy as np

from jaxmt.core.arrays import Array, cumsum, namespace
from jaxmt.core.scales import Scale
from jaxmt.methods.record import INDEPENDENCE, PRDS, Family, Method, monotone, ranks, weight_independent

_SMALL_HARMONICS = np.append(0, cumsum(1 / ranks(999)))


def harmonic(n: Any) -> Any:
    """1 + 1/2 + ... + 1/n, for a number or an array of them."""
    x = np.maximum(np.asarray(n, float), 1)
    series = np.log(x) + np.euler_gamma + 1 / (2 * x) - 1 / (12 * x**2) + 1 / (120 * x**4)
    return np.where(x < _SMALL_HARMONICS.size, _SMALL_HARMONICS.take(np.asarray(n, np.int64), mode="clip"), series)


def benjamini_hochberg(family: Family, count: int) -> np.ndarray:
    rank = ranks(count)
    return np.divide(rank, float(family.n), out=rank)


def benjamini_yekutieli(family: Family, count: int) -> np.ndarray:
    rank = ranks(count)
    return np.divide(rank, family.n * harmonic(family.n), out=rank)


def _adjust_storey(ordered: np.ndarray, family: Family, scale: Scale) -> np.ndarray:
    """BH with n replaced by Storey, Taylor and Siegmund's (2004) estimate of the number of true hypotheses."""
    small = ordered <= scale.of(0.5)
    n_null = 2.0 * (1 + family.n - small.sum(axis=-1, keepdims=True))
    return monotone(np.where(small, scale.over(ordered, ranks(ordered.shape[-1]) / n_null), scale.one), "up", scale)


def _storey_cutoff(ordered: Array, n: Array, alpha: Array) -> Array:
    xp, small = namespace(ordered), ordered <= 0.5
    n_null = (2 * (1 + n - small.sum(axis=0, dtype=np.int32))).astype(ordered.dtype)
    rank = xp.arange(1, len(ordered) + 1, dtype=ordered.dtype)[:, None]
    return xp.where(small & (ordered * n_null[None] <= alpha * rank), ordered, -1).max(axis=0)


METHODS = [
    Method(
        "bh",
        "FDR",
        "up",
        "Benjamini-Hochberg",
        constants=benjamini_hochberg,
        weighted=weight_independent(benjamini_hochberg),
        assumes=PRDS,
        aliases=("fdr_bh", "fdr_i", "fdr_p", "fdri", "fdrp"),
    ),
    Method(
        "by",
        "FDR",
        "up",
        "Benjamini-Yekutieli",
        constants=benjamini_yekutieli,
        weighted=weight_independent(benjamini_yekutieli),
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
