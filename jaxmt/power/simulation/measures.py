"""What every study measures, as functions of each replicate's counts."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxmt.core.rates import FDP, FDR, FWER, Rate

MEASURES = "power", "error", "fdr", "fwer", "exceedance", "rejections"


class Outcomes(NamedTuple):
    """What some replicates gave. They lie along the last axis."""

    false_rejections: np.ndarray  # (method, replicate); any hidden controls follow the methods
    rejections: np.ndarray
    effects: np.ndarray | None  # how many each replicate has, unless the model fixes that
    metrics: dict[str, np.ndarray]  # (*the metric's shape, method, replicate)

    @property
    def true_rejections(self) -> np.ndarray:
        return self.rejections - self.false_rejections


class Measure(NamedTuple):
    of: Callable[[Outcomes], np.ndarray]  # (method, replicate), with NaN for a replicate that is left out
    unit: float = 1  # what the mean is divided by, so that counts can be added exactly


def false_discovery_proportion(outcomes: Outcomes) -> np.ndarray:
    return outcomes.false_rejections / np.maximum(outcomes.rejections, 1)


def share_of_the_effects(outcomes: Outcomes) -> np.ndarray:
    assert outcomes.effects is not None
    return outcomes.true_rejections / np.where(outcomes.effects > 0, outcomes.effects, np.nan)


def loss(rates: Sequence[Rate], n: int) -> Callable[[Outcomes], np.ndarray]:
    """What each method's error rate is the mean of: V / R for the FDR, and else whether V ≥ k and V > γR."""
    events = [FWER() if isinstance(rate, FDR) else rate for rate in rates]
    is_fdr = np.array([[isinstance(rate, FDR)] for rate in rates])
    largest = max(rate.gamma.denominator for rate in events) * n
    dtype = np.int32 if largest < 2**31 else np.int64 if largest < 2**63 else object
    k = np.array([[min(rate.k, n + 1)] for rate in events], np.int32)
    numerator, denominator = np.array([rate.gamma.as_integer_ratio() for rate in events], dtype).T[..., None]

    def of(outcomes: Outcomes) -> np.ndarray:
        errs = outcomes.false_rejections >= k
        if numerator.any():
            errs &= outcomes.false_rejections * denominator > outcomes.rejections * numerator
        return np.where(is_fdr, false_discovery_proportion(outcomes), errs) if is_fdr.any() else errs

    return of


def measures_for(
    rates: Sequence[Rate], n: int, effects: int | None, gamma: float | None, k: int | None
) -> dict[str, Measure]:
    """`effects` is their number, if the model fixes it. Without `gamma` or `k`, each method has its own."""
    familywise = [FWER(getattr(rate, "k", 1) if k is None else k) for rate in rates]
    exceeding = [FDP((rate.gamma if isinstance(rate, FDP) else 0.05) if gamma is None else gamma) for rate in rates]
    power = Measure(share_of_the_effects)
    if effects is not None:
        power = Measure(lambda outcomes: outcomes.true_rejections, unit=effects or np.nan)
    return {
        "power": power,
        "error": Measure(loss(rates, n)),
        "fdr": Measure(false_discovery_proportion),
        "fwer": Measure(loss(familywise, n)),
        "exceedance": Measure(loss(exceeding, n)),
        "rejections": Measure(lambda outcomes: outcomes.rejections),
    }
