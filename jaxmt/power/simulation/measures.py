"""What every study measures, as functions of each replicate's counts. The formulas serve NumPy and JAX."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxmt._jax.arrays import namespace
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array
from jaxmt.core.rates import FDP, FDR, FWER, Rate

MEASURES = "power", "error", "fdr", "fwer", "exceedance", "rejections"
BY_LOOK = "[by look] "  # before the name of a measure or metric, for its value at every look
POWER_BY_LOOK = BY_LOOK + "power"
_LARGEST_SMALL_COUNT = 2**18  # the products of larger counts would not add up exactly


class Outcomes(NamedTuple):
    """What replicates gave. If there are several they lie along the last axis, and scenarios along the first."""

    false_rejections: Array  # V for each method; any controls follow the methods
    rejections: Array  # R, likewise
    effects: Array | None  # how many the replicate has, unless the model fixes that
    metrics: Mapping[str, Array]  # (*the metric's shape, method)
    failed: Array | None = None  # whether any p-value is NaN; None for a model that has no such
    found_by_look: Array | None = None  # the true rejections as (look, method), in a study with looks

    @property
    def true_rejections(self) -> Array:
        return self.rejections - self.false_rejections


@pytree("k", "numerator", "denominator", "slack")
@dataclass(frozen=True, eq=False)
class ErrorEvent:
    """The event V ≥ k and V > γR, for each method, in whole numbers: in floating point, 0.29 · 100 is below 29."""

    k: Array
    numerator: Array | None  # None if every γ is 0
    denominator: Array
    slack: Array  # 1 where the fraction lies just above γ, so that reaching it is an error already
    may_overflow: bool

    @staticmethod
    def of(rates: list[FWER | FDP], n: int) -> "ErrorEvent":
        """No V / R lies between γ and the nearest fraction whose denominator is at most n."""
        nearest = [rate.gamma.limit_denominator(n) for rate in rates]
        rows = [
            (min(rate.k, n + 1), *gamma.as_integer_ratio(), gamma > rate.gamma)
            for rate, gamma in zip(rates, nearest, strict=True)
        ]
        k, numerator, denominator, slack = np.array(rows, np.int32).T[..., None]
        may_overflow = int(denominator.max()) * n >= 2**31 - 1
        return ErrorEvent(k, numerator if (numerator | slack).any() else None, denominator, slack, may_overflow)

    def happens(self, false_rejections: Array, rejections: Array) -> Array:
        are_many = false_rejections >= self.k
        if self.numerator is None:
            return are_many
        excess = false_rejections * self.denominator - rejections * self.numerator
        if self.may_overflow:  # integers wrap round, and so are right where the excess is small; floats tell the rest
            rough = false_rejections.astype(float) * self.denominator - rejections.astype(float) * self.numerator
            excess = namespace(rough).where(abs(rough) < 2**30, excess, rough)
        return are_many & (excess > -self.slack)


@pytree("error", "fwer", "exceedance", "at_least")
@dataclass(frozen=True, eq=False)
class Criteria:
    """What turns counts into the measures."""

    error: ErrorEvent  # each method's own, unless that is the FDR
    fwer: ErrorEvent
    exceedance: ErrorEvent
    at_least: Array | None  # for a plan whose power is the chance of so many true rejections
    is_fdr: tuple[bool, ...]
    has_small_counts: bool

    @property
    def methods(self) -> int:
        return len(self.is_fdr)


@lru_cache(maxsize=256)
def criteria_for(
    rates: tuple[Rate, ...], n: int, gamma: Fraction | None, k: int | None, at_least: int | None = None
) -> Criteria:
    """Build the criteria of a study. Without `gamma` or `k`, each method has its own."""
    own = [FWER() if isinstance(rate, FDR) else rate for rate in rates]
    gammas = [(rate.gamma if isinstance(rate, FDP) else 0.05) if gamma is None else gamma for rate in own]
    return Criteria(
        error=ErrorEvent.of(own, n),
        fwer=ErrorEvent.of([FWER(rate.k if k is None else k) for rate in own], n),
        exceedance=ErrorEvent.of([FDP(each) for each in gammas], n),
        at_least=None if at_least is None else np.full((1, 1), min(at_least, n + 1), np.int32),
        is_fdr=tuple(isinstance(rate, FDR) for rate in rates),
        has_small_counts=n <= _LARGEST_SMALL_COUNT,
    )


def _ratio(count: Array, of: Array) -> Array:
    ratio = count.astype(float)  # JAX would divide 32-bit integers in float32
    ratio /= of
    return ratio


def _power(found: Array, effects: Array | None, criteria: Criteria) -> Array:
    """Each replicate's power.

    If the model fixes the number of effects, the mean is divided by it later, so that counts add up exactly.
    """
    if criteria.at_least is not None:
        is_method = np.arange(found.shape[-2])[:, None] < criteria.methods
        return namespace(found).where(is_method, found >= criteria.at_least, found)
    if effects is None:
        return found
    return _ratio(found, effects[..., None, :])  # 0 / 0 where there is no effect


def measures_of(outcomes: Outcomes, criteria: Criteria) -> dict[str, Array]:
    """Compute each measure as (..., method, replicate), with NaN where one is left out.

    The power has the controls too.
    """
    xp = namespace(outcomes.rejections)
    false_rejections = outcomes.false_rejections[..., : criteria.methods, :]
    rejections = outcomes.rejections[..., : criteria.methods, :]
    proportion = _ratio(false_rejections, xp.maximum(rejections, 1))
    error = proportion
    if not all(criteria.is_fdr):
        error = criteria.error.happens(false_rejections, rejections)
        error = xp.where(np.array(criteria.is_fdr)[:, None], proportion, error) if any(criteria.is_fdr) else error
    counts = {"power": _power(outcomes.true_rejections, outcomes.effects, criteria), "rejections": rejections}
    if outcomes.found_by_look is not None:
        by_look = xp.moveaxis(outcomes.found_by_look, -3, 0)
        counts[POWER_BY_LOOK] = xp.stack([_power(found, outcomes.effects, criteria) for found in by_look], axis=-3)
    if not criteria.has_small_counts:
        counts = {name: values.astype(float) for name, values in counts.items()}
    return counts | {
        "error": error,
        "fdr": proportion,
        "fwer": criteria.fwer.happens(false_rejections, rejections),
        "exceedance": criteria.exceedance.happens(false_rejections, rejections),
    }
