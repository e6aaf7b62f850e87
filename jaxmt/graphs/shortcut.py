"""A Bonferroni graph's test: remove the least p / w again and again. It needs no table of all sets."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmt._jax.arrays import fold, namespace
from jaxmt._jax.types import Array, ArrayT, Values
from jaxmt.core.scales import Scale
from jaxmt.graphs.shares import remove, weights_of

_DECIMALS, _ROUNDING = 10, 1e-14


def least_level(p: ArrayT, weights: ArrayT, scale: Scale) -> ArrayT:
    """The α from which p ≤ α·w, which at a weight of 0 is never.

    People write p = 0.0175, w = 0.7 and α = 0.025, and mean a tie. So where rounding has just missed a short decimal,
    that is the result. Dividing by a power of two rounds nothing.
    """
    xp = namespace(p)
    ratio = xp.where(weights > 0, scale.over(p, weights), xp.inf)
    if xp is not np or scale.log is not None:
        return ratio
    short = ratio.clip(0, 2).round(_DECIMALS)
    return np.where((np.abs(short - ratio) <= _ROUNDING * short) & (np.frexp(weights)[0] != 0.5), short, ratio)


class Removal(NamedTuple):
    """The state after some removals, for families along any leading axes."""

    shares: Array
    adjusted: Values
    alpha: Values  # the least at which all of them are rejections
    hypothesis: Array  # the latest one


def _start(shares: Array, p: Array, scale: Scale) -> Removal:
    xp, families = namespace(p), p.shape[:-1]
    each = xp.broadcast_to(shares, (*families, *shares.shape))
    return Removal(each, xp.full_like(p, scale.one), xp.full(families, scale.zero, p.dtype), xp.zeros(families, int))


def _remove_next(state: Removal, p: ArrayT, scale: Scale) -> Removal:
    xp, levels = namespace(p), least_level(p, weights_of(state.shares), scale)
    hypothesis = levels.argmin(axis=-1)
    alpha = xp.maximum(state.alpha, xp.take_along_axis(levels, hypothesis[..., None], axis=-1)[..., 0])
    is_next = xp.arange(p.shape[-1]) == hypothesis[..., None]
    adjusted = xp.where(is_next, xp.minimum(state.adjusted, alpha[..., None]), state.adjusted)
    return Removal(remove(state.shares, hypothesis), adjusted, alpha, hypothesis)


def adjust(shares: ArrayT, p: ArrayT, scale: Scale) -> ArrayT:
    steps = np.arange(p.shape[-1])
    return fold(lambda state, _: _remove_next(state, p, scale), _start(shares, p, scale), steps, like=p).adjusted


def rejections(shares: np.ndarray, p: np.ndarray, alpha: float, scale: Scale) -> Iterator[tuple[int, float]]:
    """One family's rejections in order, each with the weight that it had then."""
    state = _start(shares, p, scale)
    for _ in range(p.size):
        before, state = state, _remove_next(state, p, scale)
        if state.alpha > scale.of(alpha):
            return
        yield int(state.hypothesis), float(weights_of(before.shares)[state.hypothesis])
