"""The kinds of method, each with its contract. Formulas serve NumPy and JAX alike, and nothing here imports JAX.

    Method          sees the hypotheses in their own order, so it may know which is which
      Graphical     does; see graphical.py
      TruncatedGates  too; see gatekeeping.py
      ByUsersRule   stands for a `Rule`, which only decides
      Discrete      knows each test's support; see discrete.py
      ByRank        sees only the sorted values
        ByCutoff    and can say at once up to which p-value it rejects
        OnEValues   which are e-values; see e_values.py
        Stepwise    has thresholds α · c
          ByFormula whose constants are a formula of the rank and n
          Tabulated whose constants are given

A method is a pytree, so that one which holds arrays can be an argument of a compiled function.
"""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

import numpy as np

from jaxmt._host import checks
from jaxmt._jax.arrays import namespace
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array, ArrayT, Scalar, Size, Step, Values
from jaxmt.core.rates import FDP, FDR, FWER, Rate
from jaxmt.methods.family import Families, Family, LargestWeightMeans, Ranked, Setting
from jaxmt.methods.sorting import by_rank, from_ratios

if TYPE_CHECKING:
    import jax

NO_CLAIM = "that there is only one test"  # as `assumes`, for a method that corrects nothing
BESIDE_ANY_DEPENDENCE = "nothing of the dependence, but "  # how `assumes` starts, if it is of something else
INDEPENDENCE = "independent p-values"
SIMES = "independent or positively dependent p-values (Simes' inequality)"
PRDS = "independent or positively regression dependent p-values (PRDS)"


@dataclass(frozen=True)
class Method(ABC):
    name: str
    controls: str  # "FDP", "k-FWER", "FWER", "FDR" or "nothing"
    step: Step
    summary: str
    _: KW_ONLY
    assumes: str | None = None
    aliases: tuple[str, ...] = ()  # its names in statsmodels
    takes_weights: bool = False
    assumes_with_weights: str | None = None  # where that is more
    ignores_k: bool = False
    needs_one_side: bool = False  # with two-sided p-values it would pass α
    without_lp: str | None = None  # if it solves an LP, the nearest method that does not

    has_constants: ClassVar[bool] = False
    needs_static_n: ClassVar[bool] = False  # a traced call cannot leave its missing values out of n
    needs_support: ClassVar[bool] = False
    takes_e_values: ClassVar[bool] = False  # and then no p-values

    @abstractmethod
    def adjust(self, families: Families, setting: Setting) -> Array:
        """The least α at which each hypothesis is rejected. This defines the method."""

    def reject(self, p: "jax.Array", setting: Setting, alpha: "jax.Array") -> "jax.Array | None":
        """Decide `adjust` ≤ α by a quicker way, in JAX and for plain unweighted p-values; None if there is none."""
        return None

    def at_level(self, alpha: float) -> "Method":
        """A method that rejects the same at this α, with the work done that a study needs only once."""
        return self

    def for_level(self, level: Scalar) -> "Method":
        """Fix α, on the inner scale, in a method whose adjusted values depend on it."""
        return self

    def is_valid(self) -> bool | Values:
        """Whether a concrete call would accept the traced arrays that it holds."""
        return True

    def thresholds(self, family: Family, alpha: float) -> np.ndarray | None:
        """The thresholds to step through, or None if they depend on the data."""
        return None

    @property
    def options(self) -> tuple[str, ...]:
        """Which of gamma and k change its result."""
        options = {"FDP": ("gamma", "k"), "k-FWER": ("k",)}.get(self.controls, ())
        return options[:-1] if self.ignores_k else options

    def rate(self, gamma: float, k: int) -> Rate:
        """The rate under control. γ and k are checked even where the method has no use for them."""
        rates: dict[str, Rate] = {"FDP": FDP(gamma, k), "k-FWER": FWER(k), "FDR": FDR()}
        return FDP(gamma) if self.ignores_k else rates.get(self.controls, FWER())

    def paper_level(self, gamma: float = 0.05) -> float:
        """The paper's α: it sets a median FDP of γ against an FDR of γ."""
        return (gamma or 0.05) if self.controls == "FDR" else 0.5


class ByRank(Method):
    @abstractmethod
    def adjust_sorted(self, ranked: Ranked) -> Array:
        """The adjusted values, in that order."""

    def adjust(self, families: Families, setting: Setting) -> Array:
        return by_rank(self.adjust_sorted, families, setting)


class ByCutoff(ByRank):
    @staticmethod
    @abstractmethod
    def cutoff(ordered: ArrayT, n: ArrayT, alpha: ArrayT) -> ArrayT:
        """The p-value to reject up to, from the sorted ones as (rank, ...), inf where missing, and each n and α."""

    def reject(self, p: "jax.Array", setting: Setting, alpha: "jax.Array") -> "jax.Array":
        from jaxmt.core import stepwise

        return stepwise.reject_by_cutoff(p, self.cutoff, setting.sizes(p), alpha)


class Stepwise(ByRank):
    has_constants = True

    @abstractmethod
    def constants(self, family: Family, count: int) -> Array:
        """The first so many constants, so that n may be huge."""

    def weighted_constants(self, family: Family, weights: ArrayT) -> Array:
        """The constants for p / w, given the weights in that order along the last axis."""
        return self.constants(family, weights.shape[-1])

    def constants_for(self, ranked: Ranked) -> Array:
        if ranked.constants is not None:
            return ranked.constants
        if ranked.weights is not None:
            return self.weighted_constants(ranked.family, ranked.weights)
        return self.constants(ranked.family, ranked.length)

    def adjust_sorted(self, ranked: Ranked) -> Array:
        ratio = ranked.scale.over(ranked.values, self.constants_for(ranked))
        if ranked.can_pass is not None:
            ratio = namespace(ratio).where(ranked.can_pass, ratio, ranked.scale.one)
        return from_ratios(ratio, self.step, ranked.scale)

    def thresholds(self, family: Family, alpha: float) -> np.ndarray:
        return alpha * checks.constants(self.constants(family, family.n))


def against_largest_weights(method: Stepwise, family: Family, weights: ArrayT) -> Array:
    """`weighted_constants` that guard against the true hypotheses having the largest weights."""
    xp = namespace(weights)
    if weights.ndim > 1:
        return xp.stack([against_largest_weights(method, family, row) for row in weights])
    are_equal = xp is np and not np.ptp(weights)
    return method.constants(
        family._replace(largest_weights=None if are_equal else LargestWeightMeans(weights)), weights.size
    )


def has_kernels(families: Families, setting: Setting) -> bool:
    """Whether `jaxmt.core.stepwise` serves, which needs no argsort."""
    return namespace(families.values) is not np and setting.scale.log is None and families.weights is None


class ByFormula(Stepwise):
    @staticmethod
    @abstractmethod
    def formula(rank: ArrayT, n: Size) -> ArrayT:
        """The constant at a rank, in a family of n."""

    def constants(self, family: Family, count: int) -> Array:
        return self.formula(family.ranks(count), family.n)

    def adjust(self, families: Families, setting: Setting) -> Array:
        if not has_kernels(families, setting):
            return super().adjust(families, setting)
        return self.adjust_for(families.values, setting.sizes(families.values))

    def reject(self, p: "jax.Array", setting: Setting, alpha: "jax.Array") -> "jax.Array":
        return self.reject_for(p, setting.sizes(p), alpha)

    def adjust_for(self, p: Array, n: Array) -> Array:
        """Adjust in JAX, with an n for each family."""
        from jaxmt.core import stepwise

        return stepwise.adjust(stepwise.Steps(self.step, self.formula), p, n, None)

    def reject_for(self, p: "jax.Array", n: "jax.Array", alpha: "jax.Array") -> "jax.Array":
        from jaxmt.core import stepwise

        return stepwise.reject(stepwise.Steps(self.step, self.formula), p, n, None, alpha)


@pytree("table")
@dataclass(frozen=True, eq=False)
class Tabulated(Stepwise):
    """A user's procedure, or in a traced call any method whose constants only the host can work out."""

    table: Any

    needs_static_n = True

    @staticmethod
    def of(table: Array, step: Step) -> "Tabulated":
        """Wrap a table of constants, without a name, so that one compilation serves all."""
        return Tabulated("a procedure", "", step, "", table)

    def constants(self, family: Family, count: int) -> Array:
        return self.table[:count]

    def adjust(self, families: Families, setting: Setting) -> Array:
        if not has_kernels(families, setting):
            return super().adjust(families, setting)
        from jaxmt.core import stepwise

        return stepwise.adjust(stepwise.Steps(self.step), families.values, None, self.table)

    def reject(self, p: "jax.Array", setting: Setting, alpha: "jax.Array") -> "jax.Array":
        from jaxmt.core import stepwise

        return stepwise.reject(stepwise.Steps(self.step), p, None, self.table, alpha)


class ByUsersRule(Method):
    """Stands for a `Rule`, whose own function decides."""

    def adjust(self, families: Families, setting: Setting) -> NoReturn:
        raise ValueError("a Rule gives no adjusted p-values")
