"""Envelopes by closed testing: find h, the most hypotheses that may be true, and the thresholds that go with it.

Each function takes sorted values, the smallest of a family of n. docs/mathematics.md has the definitions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmt.core.rates import FDP
from jaxmt.core.scales import Scale
from jaxmt.core.staircase import first_error, levels, staircase
from jaxmt.envelopes.bound import Envelope
from jaxmt.methods.criterion import memoised
from jaxmt.methods.fdr import harmonic
from jaxmt.methods.hommel import simes_of_largest
from jaxmt.methods.record import Family, Method, ranks

_ROUNDING = 1e-12
_LEAST_WINDOW = 64


def _counts(ordered: np.ndarray, thresholds: np.ndarray, scale: Scale, passes: Callable[..., np.ndarray]) -> np.ndarray:
    """How many values pass each threshold. `passes(values, places)` decides the last bit, as `correct` would."""
    counts = np.searchsorted(ordered, scale.of(thresholds * (1 + _ROUNDING)), "right")
    unsure = np.flatnonzero(counts)
    while (unsure := unsure[~passes(ordered[counts[unsure] - 1], unsure)]).size:
        counts[unsure] = np.searchsorted(ordered, ordered[counts[unsure] - 1])
        unsure = unsure[counts[unsure] > 0]
    return np.maximum.accumulate(counts)


def of_simes_tests(ordered: np.ndarray, n: int, scale: Scale, alpha: float, *, robust: bool) -> Envelope:
    """Simes' test, or with `robust` Hommel's version of it for any dependence."""
    level = scale.of(alpha)
    small = ordered[: np.searchsorted(ordered, level, "right")]  # no other value can make a local test reject
    if not small.size:
        return Envelope(np.zeros(0, np.int64), n)
    local = simes_of_largest(small, n, scale)
    if robust:
        local = scale.times(local, harmonic(n - np.arange(small.size)))
    h = n - int(np.append(local > level, True).argmax())
    factors = h * (harmonic(h) if robust else 1) / ranks(min(h, ordered.size))
    return Envelope(_counts(ordered, alpha / factors, scale, lambda p, j: scale.times(p, factors[j]) <= level), h)


class _LocalTests(NamedTuple):
    """The local tests of a step-down method. Entry s is about the n − s largest values."""

    constants: np.ndarray
    bounds: np.ndarray  # (Aξ) at n − s
    depth: np.ndarray  # N(n − s)
    reach: np.ndarray  # u(j), with j from 0

    def constant(self, s: Any, j: Any) -> np.ndarray:
        return self.constants[np.minimum(self.reach[j], s + j) - 1]


@memoised
def _local_tests(method: Method, family: Family) -> _LocalTests:
    n, rate = family.n, family.rate
    assert method.constants is not None and isinstance(rate, FDP)
    constants, m = method.constants(family, n), levels(n, rate)
    # Rounding may leave a bound a hair above 1, which must not cost the method a rejection.
    bounds = staircase(n, rate, "down").matvec(constants).clip(np.finfo(float).tiny, 1)
    reach = np.searchsorted(m, np.arange(m[-1] + 1), side="right")
    return _LocalTests(constants, bounds[::-1], first_error(m, rate)[::-1], reach)


def _first_accepted(ordered: np.ndarray, tests: _LocalTests, scale: Scale, alpha: float) -> int:
    """The least s whose local test does not reject.

    Rejection is not monotone in s, so each s needs a witness: a value that passes. Trying all N would take
    O(γn²) in all. But a good witness at one s serves many more, either as the same value or at the same depth.
    """
    size, level = ordered.size, scale.of(alpha)

    def passes(s: Any, j: np.ndarray) -> np.ndarray:
        exists = (j >= 1) & (j <= tests.depth[s]) & (s + j <= size)
        j = np.where(exists, j, 1)
        return exists & (scale.over(ordered[s + j - 1], tests.constant(s, j) / tests.bounds[s]) <= level)

    s, window = 0, _LEAST_WINDOW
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
        s, window = following, max(_LEAST_WINDOW, 2 * (following - s))
    return s


def of_step_down(ordered: np.ndarray, method: Method, family: Family, scale: Scale, alpha: float) -> Envelope:
    if not ordered.size:
        return Envelope(np.zeros(0, np.int64), family.n)
    tests = _local_tests(method, family)
    s = _first_accepted(ordered, tests, scale, alpha)
    if s == family.n:
        return Envelope(np.zeros(0, np.int64), 0)
    constants = tests.constant(s, np.arange(1, tests.depth[s] + 1)) / tests.bounds[s:].max()
    counts = _counts(ordered, alpha * constants, scale, lambda p, j: scale.over(p, constants[j]) <= scale.of(alpha))
    return Envelope(counts, family.n - s)
