"""The classical methods for the false discovery rate."""

from typing import Literal, TypeAlias, cast

import numpy as np

from jaxmt._jax.arrays import cumsum, namespace
from jaxmt._jax.types import ArrayT, Size, Values
from jaxmt.core.scales import Scale
from jaxmt.methods.record import INDEPENDENCE, PRDS, Method, from_formula, ranks, weight_independent

_SMALL_HARMONICS = np.append(0, cumsum(1 / ranks(999)))


def harmonic(n: Size) -> Values:
    """1 + 1/2 + ... + 1/n, for a number or an array of them."""
    xp = namespace(n)
    count = xp.asarray(n, float if xp is np else None)
    x, size = xp.maximum(count, 1), _SMALL_HARMONICS.size
    series = xp.log(x) + np.euler_gamma + 1 / (2 * x) - 1 / (12 * x**2) + (1 / x) ** 4 / 120
    return xp.where(
        x < size, xp.asarray(_SMALL_HARMONICS, x.dtype)[xp.clip(count, 0, size - 1).astype(xp.int32)], series
    )


def _bh_formula(rank: ArrayT, n: Size) -> ArrayT:
    return rank / n


def by_formula(rank: ArrayT, n: Size) -> ArrayT:
    return rank / (n * harmonic(n))


benjamini_hochberg, benjamini_yekutieli = from_formula(_bh_formula), from_formula(by_formula)


def _storey(p: ArrayT, n: Size, scale: Scale) -> tuple[ArrayT, ArrayT]:
    """Storey, Taylor and Siegmund's (2004) estimate of the number of nulls, for n. No p-value above 1/2 falls."""
    xp, half = namespace(p), float(scale.of(0.5))
    n_null = 2 * (1.0 + n - (p <= half).sum(axis=-1, keepdims=True).astype(p.dtype))
    return xp.where(p > half, xp.inf, p), cast(ArrayT, n_null)


Name: TypeAlias = Literal["bh", "BH", "fdr_bh", "by", "BY", "fdr_by", "storey"]

METHODS = [
    Method(
        "bh",
        "FDR",
        "up",
        "Benjamini-Hochberg",
        constants=benjamini_hochberg,
        formula=_bh_formula,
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
        formula=by_formula,
        weighted=weight_independent(benjamini_yekutieli),
        aliases=("fdr_by", "fdr_n", "fdr_c", "fdrn", "fdrcorr"),
    ),
    Method(
        "storey",
        "FDR",
        "up",
        "Benjamini-Hochberg, adapted to the share of true hypotheses",
        adaptation=_storey,
        formula=_bh_formula,
        assumes=INDEPENDENCE,
    ),
]
