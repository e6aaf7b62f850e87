"""Envelopes by closed testing: find h, the most hypotheses that may be true, and the thresholds that go with it.

Each function takes sorted values, the smallest of a family of n. docs/mathematics.md has the definitions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmt._jax.arrays import arange_like, namespace
from jaxmt._jax.types import ArrayT, Scalar, Size
from jaxmt.core.rates import FDP
from jaxmt.core.scales import Scale
from jaxmt.core.staircase import first_error, levels, staircase
from jaxmt.envelopes.bound import Envelope
from jaxmt.methods.criterion import memoised
from jaxmt.methods.false_discovery_rate import harmonic
from jaxmt.methods.family import Family
from jaxmt.methods.kinds import Stepwise
from jaxmt.methods.simes_closure import simes_of_largest

_ROUNDING = 1e-12
LEAST_WINDOW = 64
Passes = Callable[[ArrayT, ArrayT], ArrayT]  # whether values pass the thresholds at some places, to the last bit


def _counts(ordered: np.ndarray, thresholds: np.ndarray, scale: Scale, passes: Passes) -> np.ndarray:
    """How many values pass each threshold. `passes(values, places)` decides the last bit, as `correct` would."""
    counts = np.asarray(np.searchsorted(ordered, scale.of(thresholds * (1 + _ROUNDING)), "right"))
    unsure = np.flatnonzero(counts)
    while (unsure := unsure[~passes(ordered[counts[unsure] - 1], unsure)]).size:
        counts[unsure] = np.searchsorted(ordered, ordered[counts[unsure] - 1])
        unsure = unsure[counts[unsure] > 0]
    return np.maximum.accumulate(counts)


def most_nulls_by_simes(ordered: ArrayT, n: Size, scale: Scale, alpha: Scalar, *, robust: bool) -> ArrayT:
    """h: the size of the largest set that Simes' test accepts, or with `robust` Hommel's version of it."""
    xp, sizes = namespace(ordered), n - arange_like(ordered.size, ordered)
    local = simes_of_largest(ordered, n, scale)
    if robust:
        local = scale.times(local, harmonic(xp.maximum(sizes, 1)))
    return n - xp.append((local > scale.of(alpha)) | (sizes <= 0), True).argmax()


def simes_thresholds(
    h: Any, count: int, like: ArrayT, scale: Scale, alpha: Scalar, *, robust: bool
) -> tuple[ArrayT, Passes]:
    factors = h * (harmonic(h) if robust else 1) / (arange_like(count, like) + 1)
    return alpha / factors, lambda p, j: scale.times(p, factors[j]) <= scale.of(alpha)


def of_simes_tests(ordered: np.ndarray, n: int, scale: Scale, alpha: float, *, robust: bool) -> Envelope:
    small = ordered[: np.searchsorted(ordered, scale.of(alpha), "right")]  # no other value makes a local test reject
    if not small.size:
        return Envelope(np.zeros(0, np.int64), n)
    h = int(most_nulls_by_simes(small, n, scale, alpha, robust=robust))
    thresholds, passes = simes_thresholds(h, min(h, ordered.size), ordered, scale, alpha, robust=robust)
    return Envelope(_counts(ordered, thresholds, scale, passes), h)


class LocalTests(NamedTuple):
    """The local tests of a step-down method. Entry s is about the n − s largest values."""

    constants: np.ndarray
    bounds: np.ndarray  # (Aξ) at n − s
    depth: np.ndarray  # N(n − s)
    reach: np.ndarray  # u(j), with j from 0

    def constant(self, s: Size, j: ArrayT) -> ArrayT:
        return self.constants[namespace(j).minimum(self.reach[j], s + j) - 1]

    def passes(self, ordered: ArrayT, s: Size, j: ArrayT, scale: Scale, alpha: Scalar) -> ArrayT:
        """Whether the j-th value after the first s makes the local test at s reject."""
        exists = (j >= 1) & (j <= self.depth[s]) & (s + j <= ordered.size)
        j = namespace(j).where(exists, j, 1)
        return exists & (scale.over(ordered[s + j - 1], self.constant(s, j) / self.bounds[s]) <= scale.of(alpha))

    def thresholds(self, s: Size, count: int, scale: Scale, alpha: Scalar) -> tuple[ArrayT, Passes]:
        """The envelope's thresholds, once the local test at s is the first to accept."""
        xp = namespace(self.bounds)
        largest = xp.where(xp.arange(self.bounds.size) >= s, self.bounds, 0).max()
        constants = self.constant(s, xp.arange(1, count + 1)) / largest
        return alpha * constants, lambda p, j: scale.over(p, constants[j]) <= scale.of(alpha)


@memoised
def local_tests(method: Stepwise, family: Family) -> LocalTests:
    n, rate = family.n, family.rate
    assert isinstance(rate, FDP)
    constants, m = np.asarray(method.constants(family, n)), levels(n, rate)
    # Rounding may leave a bound a hair above 1, which must not cost the method a rejection.
    bounds = staircase(n, rate, "down").matvec(constants).clip(np.finfo(float).tiny, 1)
    reach = np.searchsorted(m, np.arange(m[-1] + 1), side="right")
    return LocalTests(constants, bounds[::-1], first_error(m, rate)[::-1], reach)


def _first_accepted(ordered: np.ndarray, tests: LocalTests, scale: Scale, alpha: float) -> int:
    """The least s whose local test does not reject.

    Rejection is not monotone in s, so each s needs a witness: a value that passes. Trying all N would take
    O(γn²) in all. But a good witness at one s serves many more, either as the same value or at the same depth.
    """
    size = ordered.size

    def passes(s: int | np.ndarray, j: np.ndarray) -> np.ndarray:
        return tests.passes(ordered, s, j, scale, alpha)

    s, window = 0, LEAST_WINDOW
    while s < size:
        depths = np.arange(1, tests.depth[s] + 1)
        witnesses = depths[passes(s, depths)]
        if not witnesses.size:
            break
        needed = np.searchsorted(
            scale.of(alpha * tests.constant(s, depths) / tests.bounds[s]), ordered[s + witnesses - 1]
        )
        best = witnesses[(witnesses - needed).argmax()]
        later = np.arange(s + 1, min(s + 1 + max(window, best), size))
        end = s + 1 + later.size
        later = later[~passes(later, s + best - later)]
        later = later[~passes(later, tests.depth[later])]
        later = later[~passes(later, np.full(later.size, best))]
        following = int(later[0]) if later.size else end
        s, window = following, max(LEAST_WINDOW, 2 * (following - s))
    return s


def of_step_down(ordered: np.ndarray, method: Stepwise, family: Family, scale: Scale, alpha: float) -> Envelope:
    if not ordered.size:
        return Envelope(np.zeros(0, np.int64), family.n)
    tests = local_tests(method, family)
    s = _first_accepted(ordered, tests, scale, alpha)
    if s == family.n:
        return Envelope(np.zeros(0, np.int64), 0)
    thresholds, passes = tests.thresholds(s, tests.depth[s], scale, alpha)
    return Envelope(_counts(ordered, thresholds, scale, passes), family.n - s)
