"""The classical methods for the false discovery proportion."""

from typing import Literal, TypeAlias

import numpy as np

from jaxmt._jax.arrays import namespace
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array, ArrayT
from jaxmt.core.rates import FDR, fewest_errors
from jaxmt.methods.binomial import binomial_tail
from jaxmt.methods.family import Family, Ranked
from jaxmt.methods.kinds import INDEPENDENCE, PRDS, SIMES, ByRank, Stepwise, against_largest_weights
from jaxmt.methods.sorting import from_ratios


def _errors_and_nulls(family: Family, count: int) -> tuple[ArrayT, ArrayT]:
    """At each rank: the false rejections that make an error, and the most nulls that there can then be."""
    n, rate, rank = family.n, family.rate, family.ranks(count)
    assert not isinstance(rate, FDR)
    xp = namespace(rank)
    k = min(rate.k, n) if xp is np else rate.k  # the methods that trace n ignore k
    errors = xp.asarray(fewest_errors(rate, np.arange(1, count + 1), k), rank.dtype)
    return errors, xp.maximum(n + errors - xp.maximum(rank, k), errors)


def lehmann_romano(family: Family, count: int) -> Array:
    errors, n_null = _errors_and_nulls(family, count)
    weights = family.largest_weights
    return errors / n_null / (1 if weights is None else weights.means[n_null.astype(np.int32) - 1])


@pytree()
class LehmannRomano(Stepwise):
    def constants(self, family: Family, count: int) -> Array:
        return lehmann_romano(family, count)

    def weighted_constants(self, family: Family, weights: ArrayT) -> Array:
        return against_largest_weights(self, family, weights)


@pytree()
class GuoRomano(ByRank):
    def adjust_sorted(self, ranked: Ranked) -> Array:
        errors, n_null = _errors_and_nulls(ranked.family, ranked.length)
        return from_ratios(binomial_tail(errors, n_null, ranked.values, ranked.scale), "down", ranked.scale)

    def thresholds(self, family: Family, alpha: float) -> np.ndarray:
        from scipy.special import betaincinv

        errors, n_null = _errors_and_nulls(family, family.n)
        return np.maximum.accumulate(betaincinv(errors, n_null - errors + 1, alpha))


Name: TypeAlias = Literal["lehmann-romano", "guo-romano"]

METHODS = [
    LehmannRomano(
        "lehmann-romano",
        "FDP",
        "down",
        "Lehmann-Romano, not rescaled",
        takes_weights=True,
        assumes=SIMES,
        assumes_with_weights=PRDS,
        ignores_k=True,
    ),
    GuoRomano("guo-romano", "FDP", "down", "Guo-Romano, from binomial tails", assumes=INDEPENDENCE, ignores_k=True),
]
