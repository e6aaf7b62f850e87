"""The classical methods for the false discovery rate."""

from typing import TYPE_CHECKING, Literal, TypeAlias, cast

import numpy as np

from jaxmt._jax.arrays import cumsum, namespace
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array, ArrayT, Size, Values
from jaxmt.core.scales import Scale
from jaxmt.methods.family import Families, Ranked, Setting, ranks
from jaxmt.methods.kinds import INDEPENDENCE, PRDS, ByFormula, ByRank, has_kernels
from jaxmt.methods.sorting import from_ratios

if TYPE_CHECKING:
    import jax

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

    def _adapted(self, p: ArrayT, n: Size, scale: Scale) -> tuple[ArrayT, Array]:
        """The p-values, of which none above 1/2 may fall, and that estimate."""
        xp, half = namespace(p), float(scale.of(0.5))
        return xp.where(p > half, xp.inf, p), 2 * (1.0 + n - (p <= half).sum(axis=-1).astype(p.dtype))

    def adjust_sorted(self, ranked: Ranked) -> Array:
        p, n_null = self._adapted(ranked.values, ranked.family.n, ranked.scale)
        constants = BH.formula(ranked.family.ranks(ranked.length), n_null[..., None])
        return from_ratios(ranked.scale.over(p, constants), "up", ranked.scale)

    def adjust(self, families: Families, setting: Setting) -> Array:
        if not has_kernels(families, setting):
            return super().adjust(families, setting)
        return BH.adjust_for(*self._adapted(families.values, setting.sizes(families.values), setting.scale))

    def reject(self, p: "jax.Array", setting: Setting, alpha: "jax.Array") -> "jax.Array":
        adapted, nulls = self._adapted(p, setting.sizes(p), setting.scale)
        return BH.reject_for(adapted, cast("jax.Array", nulls), alpha)


@pytree()
class TwoStage(ByRank):
    """The two-stage method of Benjamini, Krieger and Yekutieli (2006).

    BH at α / (1 + α) rejects r, and reruns with n − r.
    """

    def adjust_sorted(self, ranked: Ranked) -> Array:
        """Compute adjusted p-values.

        With BH's values q, hypothesis i falls at α' if for some r both q_r and q_i · (n − r) / n are within it.
        """
        xp, scale, n = namespace(ranked.values), ranked.scale, ranked.family.n
        q = BH.adjust_sorted(ranked)
        left = (n - ranked.family.ranks(ranked.length)) / n
        # q_r rises with r while the other falls, so the best r is where they cross, or the one before.
        crossing = xp.where(left > 0, scale.over(q, left), xp.inf)
        after = _places_in_rows(crossing, q)

        def at(values: Array, places: Array) -> Array:
            return xp.take_along_axis(xp.broadcast_to(values, q.shape), xp.clip(places, 0, ranked.length - 1), axis=-1)

        before = scale.times(q, xp.where(after > 0, at(left, after - 1), 1))
        first_stage = xp.where(after < ranked.length, xp.minimum(at(q, after), before), before)
        rest = 1 - scale.to_p(first_stage)
        return xp.where(rest > 0.5, scale.over(first_stage, xp.maximum(rest, 0.5)), scale.one)

    def reject(self, p: "jax.Array", setting: Setting, alpha: "jax.Array") -> "jax.Array":
        xp, n, level = namespace(p), setting.sizes(p), alpha / (1 + alpha)
        first = BH.reject_for(p, n, level)
        left = n - first.sum(axis=-1, dtype=xp.int32).astype(p.dtype)
        return first | BH.reject_for(p, xp.maximum(left, 1), level)


def _places_in_rows(ordered: Array, values: Array) -> Array:
    """`searchsorted` along the last axis."""
    xp = namespace(values)
    if values.ndim > 1:
        return xp.stack([xp.searchsorted(row, own) for row, own in zip(ordered, values, strict=True)])
    return xp.searchsorted(ordered, values)


Name: TypeAlias = Literal["bh", "BH", "fdr_bh", "by", "BY", "fdr_by", "storey", "bky"]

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
    TwoStage("bky", "FDR", "up", "Benjamini-Krieger-Yekutieli, in two stages", assumes=INDEPENDENCE),
]
