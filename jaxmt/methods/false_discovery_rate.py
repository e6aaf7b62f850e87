"""The classical methods for the false discovery rate."""

from typing import Any, Literal, TypeAlias

import numpy as np

from jaxmt._jax.arrays import cumsum, namespace
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import ArrayT, Size, Values
from jaxmt.core.scales import Scale
from jaxmt.methods.family import Families, Ranked, Setting, ranks
from jaxmt.methods.kinds import INDEPENDENCE, PRDS, ByFormula, ByRank, has_kernels
from jaxmt.methods.sorting import from_ratios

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


@pytree()
class BenjaminiHochberg(ByFormula):
    @staticmethod
    def formula(rank: ArrayT, n: Size) -> ArrayT:
        return rank / n


@pytree()
class BenjaminiYekutieli(ByFormula):
    @staticmethod
    def formula(rank: ArrayT, n: Size) -> ArrayT:
        return rank / (n * harmonic(n))


BH = BenjaminiHochberg(
    "bh",
    "FDR",
    "up",
    "Benjamini-Hochberg",
    takes_weights=True,
    assumes=PRDS,
    aliases=("fdr_bh", "fdr_i", "fdr_p", "fdri", "fdrp"),
)


@pytree()
class Storey(ByRank):
    """BH, with Storey, Taylor and Siegmund's (2004) estimate of the number of nulls for n."""

    def _adapted(self, p: ArrayT, n: Size, scale: Scale) -> tuple[ArrayT, Any]:
        """The p-values, of which none above 1/2 may fall, and that estimate."""
        xp, half = namespace(p), float(scale.of(0.5))
        return xp.where(p > half, xp.inf, p), 2 * (1.0 + n - (p <= half).sum(axis=-1).astype(p.dtype))

    def adjust_sorted(self, ranked: Ranked) -> Any:
        p, n_null = self._adapted(ranked.values, ranked.family.n, ranked.scale)
        constants = BH.formula(ranked.family.ranks(ranked.length), n_null[..., None])
        return from_ratios(ranked.scale.over(p, constants), "up", ranked.scale)

    def adjust(self, families: Families, setting: Setting) -> Any:
        if not has_kernels(families, setting):
            return super().adjust(families, setting)
        return BH.adjust_for(*self._adapted(families.values, setting.sizes(families.values), setting.scale))

    def reject(self, p: Any, setting: Setting, alpha: Any) -> Any:
        return BH.reject_for(*self._adapted(p, setting.sizes(p), setting.scale), alpha)


Name: TypeAlias = Literal["bh", "BH", "fdr_bh", "by", "BY", "fdr_by", "storey"]

METHODS = [
    BH,
    BenjaminiYekutieli(
        "by",
        "FDR",
        "up",
        "Benjamini-Yekutieli",
        takes_weights=True,
        aliases=("fdr_by", "fdr_n", "fdr_c", "fdrn", "fdrcorr"),
    ),
    Storey("storey", "FDR", "up", "Benjamini-Hochberg, adapted to the share of true hypotheses", assumes=INDEPENDENCE),
]
