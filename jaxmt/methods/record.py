"""What a method is: one record that carries its own recipe. Nothing here imports JAX."""

import hashlib
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxmt.core.arrays import Array, cumsum, running_min_from_right
from jaxmt.core.rates import FDP, FDR, FWER, Rate, Step
from jaxmt.core.scales import Scale

INDEPENDENCE = "independent p-values"
SIMES = "independent or positively dependent p-values (Simes' inequality)"
PRDS = "independent or positively regression dependent p-values (PRDS)"


class Budget(NamedTuple):
    max_iterations: int | None = None
    deadline: float | None = None
    progress: bool | None = None


class LargestWeightMeans:
    """The sum of the i largest weights over i, for each i. It can be a key, so that constants are remembered."""

    def __init__(self, weights: np.ndarray) -> None:
        self.means = cumsum(np.sort(weights)[::-1]) / ranks(weights.size)
        self._digest = hashlib.sha256(self.means.tobytes()).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LargestWeightMeans) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)


class Family(NamedTuple):
    """All that a recipe may depend on, apart from the p-values."""

    n: int
    rate: Rate
    budget: Budget = Budget()
    largest_weights: LargestWeightMeans | None = None  # if the hypotheses have unequal weights


def ranks(count: int) -> np.ndarray:
    return np.arange(1.0, count + 1)


def weight_independent(constants: Callable[[Family, int], np.ndarray]) -> Callable[[Family, np.ndarray], np.ndarray]:
    return lambda family, weights: constants(family, family.n)


def by_largest_weights(constants: Callable[[Family, int], np.ndarray]) -> Callable[[Family, np.ndarray], np.ndarray]:
    """For constants that guard against the true hypotheses being the heaviest ones."""
    return lambda family, weights: np.stack(
        [
            constants(family._replace(largest_weights=LargestWeightMeans(row) if np.ptp(row) else None), family.n)
            for row in weights
        ]
    )


def monotone(ratio: np.ndarray, step: Step, scale: Scale) -> np.ndarray:
    """Adjusted p-values, from the least level at which each rank meets its own threshold."""
    np.minimum(ratio, scale.one, out=ratio)
    return running_min_from_right(ratio) if step == "up" else np.maximum.accumulate(ratio, axis=-1)


@dataclass(frozen=True, eq=False)
class Method:
    """A method gives its `constants`, if its thresholds have the form α · c.

    Otherwise it gives an `adjustment`, for `correct`, and for `simulate` its `thresholds` at a level or, if they
    depend on the data, a `cutoff`.
    """

    name: str
    controls: str  # "FDP", "k-FWER", "FWER" or "FDR"
    step: Step
    summary: str
    _: KW_ONLY
    constants: Callable[[Family, int], np.ndarray] | None = None  # the first so many, so that n may be huge
    adjustment: Callable[[np.ndarray, Family, Scale], np.ndarray] | None = None  # see `adjust`
    thresholds: Callable[[Family, float], np.ndarray] | None = None
    # The p-value to reject up to, from sorted JAX arrays (rank, family), n and α. Ranks past n hold infinity.
    cutoff: Callable[[Array, Array, Array], Array] | None = None
    # If it takes weights: its constants for p / w, given the weights in that order with a family in each row.
    weighted: Callable[[Family, np.ndarray], np.ndarray] | None = None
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

    def rate(self, gamma: Any, k: Any) -> Rate:
        """The rate under control. γ and k are checked even where the method has no use for them."""
        rates: dict[str, Rate] = {"FDP": FDP(gamma, k), "k-FWER": FWER(k), "FWER": FWER(), "FDR": FDR()}
        return FDP(gamma) if self.ignores_k else rates[self.controls]

    def paper_level(self, gamma: float = 0.05) -> float:
        """The paper's α: it sets a median FDP of γ against an FDR of γ."""
        return (gamma or 0.05) if self.controls == "FDR" else 0.5

    def adjust(self, ordered: np.ndarray, family: Family, scale: Scale, weights: Any = None) -> np.ndarray:
        """Adjusted values for sorted families in rows, each the smallest of `family.n` values."""
        if weights is not None:
            assert self.weighted is not None
            ratio = scale.over(ordered, self.weighted(family, weights))
            return monotone(np.where(weights > 0, ratio, scale.one), self.step, scale)
        if self.adjustment is not None:
            return self.adjustment(ordered, family, scale)
        assert self.constants is not None
        return monotone(scale.over(ordered, self.constants(family, ordered.shape[-1])), self.step, scale)
