"""The error rates. V is the number of false rejections and R the number of all rejections."""

from __future__ import annotations

import math
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache

import numpy as np

from jaxmt._host import checks


def _simplest_between(low: Fraction, high: Fraction) -> Fraction:
    if math.ceil(low) <= high:
        return Fraction(math.ceil(low))
    whole = math.floor(low)
    return whole + 1 / _simplest_between(1 / (high - whole), 1 / (low - whole))


@lru_cache(maxsize=256)  # the fractions would be a quarter of a small correction's time
def _simplest_near(value: float, rounding: float) -> Fraction:
    centre, reach = Fraction(value), Fraction(rounding)
    return _simplest_between(max(centre - reach, centre / 2), min(centre + reach, (1 + centre) / 2))


def exact_gamma(gamma: float | Fraction) -> Fraction:
    """The simplest fraction within rounding of `gamma`: in floating point, ⌊0.29 · 100⌋ would be 28."""
    value = checks.number(gamma, "gamma")
    if not 0 <= value < 1:
        raise ValueError(f"gamma must lie in [0, 1), got {gamma}")
    if isinstance(gamma, Fraction | Decimal):
        return Fraction(gamma)
    if np.asarray(gamma).dtype in (np.float16, np.float32):
        return _simplest_near(value, float(np.spacing(np.asarray(gamma))))
    return _simplest_near(value, 8 * math.ulp(value))  # 1 - 0.95 is six units from 0.05


def floor_affine(values: np.ndarray, slope: int, offset: int, divisor: int) -> np.ndarray:
    """⌊(slope · values + offset) / divisor⌋, in Python's integers where int64 would overflow."""
    if max(slope * max(int(values.max(initial=0)), 1) + offset, divisor) >= 2**63:
        values = values.astype(object)
    return (values * slope + offset) // divisor


@dataclass(frozen=True)
class FWER:
    """The k-familywise error rate P(V ≥ k), where V is the number of false rejections.

    Attributes:
        k: the number of false rejections that makes an error.

    Raises:
        ValueError: if `k` is not a whole number of at least 1.

    Examples:
        >>> import jaxmt
        >>> print(jaxmt.FWER(2))
        2-FWER
    """

    k: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", checks.whole_number(self.k, "k", 1))

    @property
    def gamma(self) -> Fraction:
        """0, since the k-FWER is the γ-kFDP at γ = 0."""
        return Fraction(0)

    def __str__(self) -> str:
        return "FWER" if self.k == 1 else f"{self.k}-FWER"


@dataclass(frozen=True, init=False)
class FDP:
    """The chance P(V > γR) that more than a share γ of the R rejections are false.

    With k > 1 it is the γ-kFDP, P(V > γR and V ≥ k).

    Attributes:
        gamma: the tolerated share, kept as an exact fraction.
        k: fewer false rejections than this are always tolerated.

    Raises:
        ValueError: if `gamma` is outside [0, 1), or `k` is not a whole number of at least 1.

    Examples:
        >>> import jaxmt
        >>> print(jaxmt.FDP(0.1))
        P(FDP > 0.1)
    """

    gamma: Fraction
    k: int

    def __init__(self, gamma: float | Fraction, k: int = 1) -> None:
        object.__setattr__(self, "gamma", exact_gamma(gamma))
        object.__setattr__(self, "k", checks.whole_number(k, "k", 1))

    def __str__(self) -> str:
        return f"P(FDP > {float(self.gamma):g}" + (f", V >= {self.k})" if self.k > 1 else ")")


@dataclass(frozen=True)
class FDR:
    """The false discovery rate E[V / max(R, 1)]: the mean share of the R rejections that are false."""

    def __str__(self) -> str:
        return "FDR"


Rate = FWER | FDP | FDR


def check_criterion(rate: object, step: object) -> None:
    if not isinstance(rate, Rate):
        raise ValueError(f"rate must be jaxmt.FWER(k), jaxmt.FDP(gamma) or jaxmt.FDR(), got {rate!r}")
    checks.one_of(step, "step", ("up", "down"))


def fewest_errors(rate: FWER | FDP, rejections: np.ndarray, most: int) -> np.ndarray:
    """m(R) = max(k, ⌊γR⌋ + 1), the least V that makes an error, with k cut to `most`."""
    tolerated = floor_affine(rejections, rate.gamma.numerator, 0, rate.gamma.denominator)
    return np.maximum(min(rate.k, most), tolerated.astype(np.int64) + 1)
