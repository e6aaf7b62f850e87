"""The chance that one of several correlated normal statistics is the first to pass its critical value.

These add up to the chance that any does. Each is the statistic's own tail, which is exact, times a conditional
probability, by Genz's (1992) separation of variables at fixed points. So the sum keeps its relative accuracy at any
level, and never exceeds Bonferroni's.
"""

from functools import cache

import numpy as np

from jaxmt._jax.arrays import fold, namespace, over_rows, special_functions
from jaxmt._jax.types import Array, ArrayT

_RIDGE = 1e-12  # lets a singular matrix through
_VALUES_AT_ONCE = 2**16
_SMOOTHED_UP_TO = 3  # dimensions; beyond, the change of variables adds more variation than it takes away


def triangular_roots(correlations: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(correlations)
    return np.linalg.cholesky((vectors * values.clip(_RIDGE)[..., None, :]) @ np.swapaxes(vectors, -1, -2))


@cache
def _rule(dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Sobol's points in the middles of their cells, as (dimension, point), and their weights."""
    from scipy.stats import qmc

    power = min(6 + 3 * dimensions, 12)
    points = qmc.Sobol(dimensions, scramble=False).random_base2(power).T + 0.5 / 2**power
    if dimensions > _SMOOTHED_UP_TO:
        return points, np.full(2**power, 0.5**power)
    slopes = np.prod(points * (1 - points), axis=0)
    return points * points * (3 - 2 * points), slopes / slopes.sum()


def _chance_of_being_first(tails: ArrayT, root: ArrayT) -> ArrayT:
    xp, special, size = namespace(tails), special_functions(tails), tails.shape[-1]
    limits = xp.finfo(tails.dtype)
    points, weights = (xp.asarray(part, tails.dtype) for part in _rule(size - 1))

    def quantile(chance: ArrayT) -> ArrayT:
        return special.ndtri(xp.clip(chance, limits.tiny, 1 - limits.eps))

    def along(values: ArrayT, like: ArrayT) -> ArrayT:
        return xp.broadcast_to(values, like.shape)

    def stay_below(room: ArrayT, place: int | Array) -> ArrayT:
        """The chance that a statistic stays below its bound, given those before it, which take some of its room."""
        return special.ndtr(room[..., place, :] / root[..., place, place, None])

    def draw_next(state: tuple[ArrayT, ArrayT], item: tuple[int | Array, ArrayT]) -> tuple[ArrayT, ArrayT]:
        (room, chance), (place, uniforms) = state, item
        below = stay_below(room, place)
        drawn = quantile(below * along(uniforms, below))
        return room - root[..., :, place, None] * drawn[..., None, :], chance * below

    first = xp.broadcast_to(tails[..., :1], (*tails.shape[:-1], weights.size))
    beyond = -quantile(first * along(points[0], first))
    room = -quantile(tails)[..., None] - root[..., :, :1] * beyond[..., None, :]
    room, chance = fold(draw_next, (room, along(weights, first)), (np.arange(1, size - 1), points[1:]), like=tails)
    return (chance * stay_below(room, size - 1)).sum(axis=-1)


def chance_of_being_first(tails: ArrayT, root: ArrayT) -> ArrayT:
    """The chance that no other statistic is in its upper tail, given that the first is in its own.

    `tails` are their probabilities, as (..., statistic), and `root` is from `triangular_roots`.
    """
    xp, size = namespace(tails), tails.shape[-1]
    roots = xp.broadcast_to(root, (*tails.shape, size)).reshape(-1, size, size)
    at_once = _VALUES_AT_ONCE // (size * _rule(size - 1)[1].size)
    return over_rows(_chance_of_being_first, tails.reshape(-1, size), roots, at_once=at_once).reshape(tails.shape[:-1])
