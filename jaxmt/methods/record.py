"""What a method is: one record that carries its own recipe. Nothing here imports JAX."""

import hashlib
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Generic, NamedTuple

import numpy as np

from jaxmt._jax.arrays import arange_like, cumsum, namespace, running_max, running_min_from_right
from jaxmt._jax.types import ArrayT, Size, Step, Values
from jaxmt.core.rates import FDP, FDR, FWER, Rate
from jaxmt.core.scales import Scale

INDEPENDENCE = "independent p-values"
SIMES = "independent or positively dependent p-values (Simes' inequality)"
PRDS = "independent or positively regression dependent p-values (PRDS)"


class Budget(NamedTuple):
    max_iterations: int | None = None
    deadline: float | None = None
    progress: bool | None = None


class LargestWeightMeans:
    """The mean of the i largest weights, for each i. Concrete ones can be a key, so that constants are remembered."""

    def __init__(self, weights: ArrayT) -> None:
        self.means = cumsum(namespace(weights).sort(weights)[::-1]) / (arange_like(weights.size, weights) + 1)

    @cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(self.means.tobytes()).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LargestWeightMeans) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)


class Family(NamedTuple):
    """All that a recipe may depend on, apart from the p-values."""

    n: Any  # an int, or in a traced call a JAX float
    rate: Rate
    budget: Budget = Budget()
    largest_weights: LargestWeightMeans | None = None  # if the hypotheses have unequal weights

    def ranks(self, count: int) -> Values:
        """A traced family goes on past n, over its missing values. They repeat rank n, at which a 1 cannot pass."""
        xp, ranks = namespace(self.n), arange_like(count, self.n) + 1
        return ranks if xp is np else xp.minimum(ranks, self.n)


Constants = Callable[[Family, int], ArrayT]  # the first so many, so that n may be huge
WeightedConstants = Callable[[Family, ArrayT], ArrayT]
Formula = Callable[[ArrayT, Size], ArrayT]  # the critical value at a rank, in a family of n


def ranks(count: int) -> np.ndarray:
    return np.arange(1.0, count + 1)


def from_formula(formula: Formula) -> Constants:
    return lambda family, count: formula(family.ranks(count), family.n)


def weight_independent(constants: Constants) -> WeightedConstants:
    return lambda family, weights: constants(family, weights.shape[-1])


def by_largest_weights(constants: Constants) -> WeightedConstants:
    """For constants that guard against the true hypotheses having the largest weights."""

    def of_family(family: Family, weights: ArrayT) -> ArrayT:
        are_equal = namespace(weights) is np and not np.ptp(weights)
        return constants(
            family._replace(largest_weights=None if are_equal else LargestWeightMeans(weights)), weights.size
        )

    def weighted(family: Family, weights: ArrayT) -> ArrayT:
        return (
            of_family(family, weights)
            if weights.ndim == 1
            else namespace(weights).stack([of_family(family, row) for row in weights])
        )

    return weighted


def from_ratios(ratio: ArrayT, step: Step, scale: Scale) -> ArrayT:
    """Adjusted p-values, from the least level at which each rank meets its own threshold."""
    if isinstance(ratio, np.ndarray):
        np.minimum(ratio, scale.one, out=ratio)
    else:
        ratio = namespace(ratio).where(ratio < scale.one, ratio, scale.one)
    return running_min_from_right(ratio) if step == "up" else running_max(ratio)


@dataclass(frozen=True, eq=False)
class Method(Generic[ArrayT]):
    """A method gives its `constants`, if its thresholds have the form α · c.

    Otherwise it gives an `adaptation` and a `formula`, or an `adjustment` with a quicker way to decide: its
    `thresholds` at a level or, if they depend on the data, a `cutoff`. The formulas serve NumPy and JAX alike.
    """

    name: str
    controls: str  # "FDP", "k-FWER", "FWER" or "FDR"
    step: Step
    summary: str
    _: KW_ONLY
    constants: Constants | None = None
    formula: Formula | None = None  # where the constants are one, or become one after the `adaptation`
    adaptation: Callable[[ArrayT, Size, Scale], tuple[ArrayT, ArrayT]] | None = None  # (p, n) for the formula
    adjustment: Callable[[ArrayT, Family, Scale], ArrayT] | None = None  # see `adjust`
    thresholds: Callable[[Family, float], np.ndarray] | None = None
    # The p-value to reject up to, from sorted JAX arrays (rank, ...) and each n and α. Missing values are infinite.
    cutoff: Callable[[ArrayT, ArrayT, ArrayT], ArrayT] | None = None
    # If it takes weights: its constants for p / w, given the weights in that order along the last axis.
    weighted: WeightedConstants | None = None
    assumes: str | None = None
    assumes_with_weights: str | None = None  # where that is more
    needs_static_n: bool = False  # its constants need an LP or a rescaling, so a traced call cannot count n
    ignores_k: bool = False
    aliases: tuple[str, ...] = ()  # its names in statsmodels
    without_lp: str | None = None  # if it solves an LP, the nearest method that does not

    @property
    def has_constants(self) -> bool:
        return self.constants is not None

    @property
    def options(self) -> tuple[str, ...]:
        """Which of gamma and k change its result."""
        options = {"FDP": ("gamma", "k"), "k-FWER": ("k",)}.get(self.controls, ())
        return options[:-1] if self.ignores_k else options

    def rate(self, gamma: float, k: int) -> Rate:
        """The rate under control. γ and k are checked even where the method has no use for them."""
        rates: dict[str, Rate] = {"FDP": FDP(gamma, k), "k-FWER": FWER(k), "FWER": FWER(), "FDR": FDR()}
        return FDP(gamma) if self.ignores_k else rates[self.controls]

    def paper_level(self, gamma: float = 0.05) -> float:
        """The paper's α: it sets a median FDP of γ against an FDR of γ."""
        return (gamma or 0.05) if self.controls == "FDR" else 0.5

    def adjust(self, ordered: ArrayT, family: Family, scale: Scale, weights: ArrayT | None = None) -> ArrayT:
        """Adjusted values for the smallest of `family.n` values, sorted: rows of NumPy families, or one in JAX."""
        count = ordered.shape[-1]
        if weights is not None:
            assert self.weighted is not None
            ratio = scale.over(ordered, self.weighted(family, weights))
            return from_ratios(namespace(ordered).where(weights > 0, ratio, scale.one), self.step, scale)
        if self.adjustment is not None:
            return self.adjustment(ordered, family, scale)
        if self.adaptation is not None and self.formula is not None:
            ordered, n = self.adaptation(ordered, family.n, scale)
            return from_ratios(scale.over(ordered, self.formula(family.ranks(count), n)), self.step, scale)
        assert self.constants is not None
        return from_ratios(scale.over(ordered, self.constants(family, count)), self.step, scale)
