"""The least sample size, or effect, at which a rising power reaches its goal."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import ndtri

from jaxmt.power.planning.estimates import PowerEstimate

LARGEST_EFFECT = 2**20
_DECISIVE = 4  # standard errors, past which no more replicates are spent


class OutOfReach(Exception):
    def __init__(self, power: float) -> None:
        self.power = power


def _probit(power: float) -> float:
    return float(ndtri(np.clip(power, 1e-9, 1 - 1e-9)))


def _next_size(known: dict[int, PowerEstimate], fails: int, passes: int | None, goal: float, bisect: bool) -> int:
    """Choose the next sample size to try.

    On the probit scale, power is nearly a straight line in the root of the sample size.
    """
    nearest = sorted(known, key=lambda size: abs(_probit(known[size].power) - _probit(goal)))[:2]
    pair = [fails, passes] if fails in known and passes is not None else nearest
    roots, heights = np.sqrt(np.array(pair, float)), [_probit(known[size].power) for size in pair]
    if len(pair) == 2 and (slope := (heights[1] - heights[0]) / (roots[1] - roots[0])) > 0:
        root = roots[0] + (_probit(goal) - heights[0]) / slope
    else:  # as for one test at a strict level
        root = roots[0] * (3 + _probit(goal)) / max(3 + heights[0], 0.3)
    guess = math.ceil(min(max(root, 0), 2e6) ** 2)
    if passes is None:
        # After a few short steps the power may have levelled off, so the strides grow fast.
        least = fails * 16 ** (len(known) - 3) if len(known) > 3 else fails + 1
        return max(min(guess, 16 * fails), least)
    return min(max(round(math.sqrt(max(fails, 1) * passes)) if bisect else guess, fails + 1), passes - 1)


def _bracket(known: dict[int, PowerEstimate], estimate_at: Callable[[int], PowerEstimate], sizes: range) -> int:
    """A size that passes while the one below it fails. What is estimated on the way is added to `known`."""
    goal, widths = next(iter(known.values())).goal.power, list[float]()
    while True:
        passes = min((size for size, each in known.items() if each.power >= goal), default=None)
        fails = max((size for size in known if passes is None or size < passes), default=sizes[0] - 1)
        if passes is None and fails == sizes[-1]:
            raise OutOfReach(known[fails].power)
        if passes is not None and passes - fails == 1:
            return passes
        widths.append(math.inf if passes is None else passes - fails)
        size = _next_size(known, fails, passes, goal, bisect=len(widths) > 2 and widths[-1] > widths[-3] / 2)
        size = min(size, sizes[-1])
        known[size] = estimate_at(size)


def _is_decided(estimate: PowerEstimate) -> bool:
    return not estimate.can_refine or estimate.is_clear(_DECISIVE)


def least_sample(
    estimate_at: Callable[[int], PowerEstimate], sizes: range, guess: int, advance: Callable[[int], object]
) -> tuple[int, dict[int, PowerEstimate]]:
    """A size that passes while the one below it fails, and the estimates that decided it.

    First looks find the place. The search then goes on among estimates that get more replicates while they are close.
    A close first look must not bound it: in a large sample, thousands of sizes lie within one's error.
    """

    @cache
    def first_look(size: int) -> PowerEstimate:
        advance(1)
        return estimate_at(size)

    def decided(size: int) -> PowerEstimate:
        estimate = first_look(size)
        while not _is_decided(estimate):
            advance(1)
            estimate.refine(_DECISIVE)
        return estimate

    known = {guess: first_look(guess)}
    size = _bracket(known, first_look, sizes)
    known = {each: estimate for each, estimate in known.items() if _is_decided(estimate)} | {size: decided(size)}
    size = _bracket(known, decided, sizes)
    for estimate in (known[each] for each in (size - 1, size) if each in known):
        while estimate.is_costly and estimate.can_refine:
            estimate.refine()
    return _bracket(known, decided, sizes), known


def least_effect(estimate_at: Callable[[float], PowerEstimate]) -> float:
    """The least effect that reaches the goal. Rough estimates find it, and Newton's steps on full runs correct it."""
    from scipy.optimize import brentq

    at = cache(estimate_at)
    goal, low, high = at(4.0).goal.power, 0.0, 4.0
    while at(high).power < goal:
        low, high = high, 2 * high if high < 64 else 32 * high
        if high > 2 * LARGEST_EFFECT:
            raise OutOfReach(at(low).power)
    if at(low).power >= goal:
        return low
    is_simulated = at(high).run is not None
    effect = float(brentq(lambda effect: at(effect).power - goal, low, high, xtol=high / 400 if is_simulated else 1e-7))
    if not is_simulated or not at(effect).can_refine:
        return effect
    slope = (_probit(at(1.08 * effect).power) - _probit(at(0.92 * effect).power)) / (0.16 * effect)
    for _ in range(4):
        if (checked := at(effect)).can_refine:
            checked.refine()
        step = (_probit(goal) - _probit(checked.power)) / slope if slope > 0 else 0
        effect += float(np.clip(step, -0.1 * effect, 0.1 * effect))
        if not checked.is_clear(2):
            break
    return effect
