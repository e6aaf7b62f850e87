"""The classical methods for the familywise error rate."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from jaxmt._jax.arrays import namespace, running_max
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array, ArrayT, Size, Values
from jaxmt.methods.family import Family, Ranked
from jaxmt.methods.kinds import NO_CLAIM, SIMES, ByFormula, ByRank
from jaxmt.methods.simes_closure import Hommel

_SIDAK = "independent or positively orthant dependent p-values (Šidák's inequality)"


@pytree()
class Uncorrected(ByFormula):
    @staticmethod
    def formula(rank: ArrayT, n: Size) -> ArrayT:
        return namespace(rank).ones_like(rank)


@pytree()
class Bonferroni(ByFormula):
    @staticmethod
    def formula(rank: ArrayT, n: Size) -> ArrayT:
        return namespace(rank).ones_like(rank) / n


@pytree()
class Holm(ByFormula):
    @staticmethod
    def formula(rank: ArrayT, n: Size) -> ArrayT:
        return 1 / namespace(rank).maximum(n + 1.0 - rank, 1)

    def weighted_constants(self, family: Family, weights: ArrayT) -> Array:
        xp = namespace(weights)
        remaining = xp.cumsum(weights[..., ::-1], axis=-1)[..., ::-1]
        return 1 / xp.where(remaining > xp.finfo(weights.dtype).tiny, remaining, 1)


@pytree()
@dataclass(frozen=True)
class Sidak(ByRank):
    steps_down: bool

    def _tests(self, family: Family, count: int) -> Values:
        """The number of hypotheses still standing at each rank."""
        rank = family.ranks(count)
        xp = namespace(rank)
        return xp.maximum(family.n + 1.0 - rank, 1) if self.steps_down else family.n * xp.ones_like(rank)

    def adjust_sorted(self, ranked: Ranked) -> Values:
        xp, scale, tests = namespace(ranked.values), ranked.scale, self._tests(ranked.family, ranked.length)
        p = scale.to_p(ranked.values)
        is_tiny = p < xp.finfo(p.dtype).tiny ** 0.65  # there 1 − (1 − p)ⁿ is n · p
        adjusted = scale.of(-xp.expm1(tests * xp.log1p(-xp.where(is_tiny | (p >= 1), 0.5, p))))
        return running_max(xp.where(is_tiny, scale.times(ranked.values, tests), xp.where(p < 1, adjusted, scale.one)))

    def thresholds(self, family: Family, alpha: float) -> np.ndarray:
        return -np.expm1(np.log1p(-alpha) / self._tests(family, family.n))


Name: TypeAlias = Literal["bonferroni", "holm", "sidak", "holm-sidak", "hochberg", "simes-hochberg", "hommel", "none"]

METHODS = [
    Bonferroni("bonferroni", "FWER", "down", "Bonferroni", takes_weights=True, aliases=("b", "bonf")),
    Holm("holm", "FWER", "down", "Holm", takes_weights=True, aliases=("h",)),
    Sidak("sidak", "FWER", "down", "Šidák", steps_down=False, assumes=_SIDAK, aliases=("s",)),
    Sidak("holm-sidak", "FWER", "down", "Holm-Šidák", steps_down=True, assumes=_SIDAK, aliases=("hs",)),
    Holm("hochberg", "FWER", "up", "Hochberg", assumes=SIMES, aliases=("sh", "simes-hochberg")),
    Hommel("hommel", "FWER", "up", "Hommel", assumes=SIMES, aliases=("ho",)),
    Uncorrected("none", "nothing", "down", "no correction, for comparisons", assumes=NO_CLAIM),
]
