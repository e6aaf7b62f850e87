"""The parametric test of a group, in every set of hypotheses (Bretz et al. 2011; Xi et al. 2017).

With q the least p / w of its members, it gives P(some Pᵢ ≤ q·wᵢ) / Σw. That is Bonferroni's q times a discount.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from jaxmt._jax.arrays import fold, namespace, over_rows, special_functions
from jaxmt._jax.types import Array, ArrayT
from jaxmt.core.scales import Scale
from jaxmt.graphs.shortcut import least_level

_DECIMALS = 9  # of a critical value's factor, which is then the same on every machine
_MOST_ITERATIONS = 20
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


class Term(NamedTuple):
    """The member with the k-th largest weight and then those before it, in each case that has so many."""

    weights: Array  # (case, k)
    root: Array  # of their correlations


class ParametricGroup(NamedTuple):
    """A group of hypotheses with a parametric test.

    Its cases are the distinct rows of its weights, those with the most members first.
    """

    weights: Array  # (case, n); 0 outside the group
    case_of_set: Array
    terms: tuple[Term, ...]

    @staticmethod
    def of(table: np.ndarray, is_member: np.ndarray, correlation: np.ndarray) -> "ParametricGroup":
        own = table * is_member
        keys = np.column_stack([-np.count_nonzero(own, axis=1), np.frexp(own)[0].round(13), np.frexp(own)[1]])
        _, firsts, case_of_set = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        weights, terms = own[firsts], []
        by_weight, sizes = np.argsort(-weights, axis=1, kind="stable"), np.count_nonzero(weights, axis=1)
        for size in range(2, sizes.max() + 1):
            members = np.roll(by_weight[sizes >= size, :size], 1, axis=1)
            root = triangular_roots(correlation[members[:, :, None], members[:, None, :]])
            terms.append(Term(np.take_along_axis(weights[: len(members)], members, axis=1), root))
        return ParametricGroup(weights, case_of_set.ravel().astype(np.int32), tuple(terms))

    def discount(self, q: Array) -> Array:
        """For a q of each case, along the last axis."""
        xp, cases = namespace(q), q.shape[-1]
        counted_twice = xp.zeros_like(q)
        for term in self.terms:
            weights, root = (xp.asarray(part, q.dtype) for part in term)
            tails = q[..., : len(weights), None] * xp.broadcast_to(weights, (*q.shape[:-1], *weights.shape))
            overlap = (1 - chance_of_being_first(tails, root)) * xp.broadcast_to(weights[:, 0], tails.shape[:-1])
            counted_twice += xp.pad(overlap, [(0, 0)] * (q.ndim - 1) + [(0, cases - len(weights))])
        total = xp.broadcast_to(xp.asarray(self.weights, q.dtype).sum(axis=1), q.shape)
        is_in_range = q > xp.finfo(q.dtype).tiny ** 0.75  # below it, Bonferroni's test stands in
        return xp.where(is_in_range, 1 - counted_twice / xp.where(total > 0, total, 1), 1)

    def p_of_sets(self, p: ArrayT, scale: Scale) -> ArrayT:
        """The group's p-value in each set of hypotheses, from (..., n) to (..., set)."""
        xp = namespace(p)
        p, weights = xp.broadcast_arrays(p[..., None, :], xp.asarray(self.weights, p.dtype))
        q = least_level(p, weights, scale).min(axis=-1)
        is_tested = q < xp.inf
        q = xp.where(is_tested, q, scale.one)
        return xp.where(is_tested, scale.times(q, self.discount(scale.to_p(q))), xp.inf)[..., self.case_of_set]

    def raised_levels(self, alpha: float) -> np.ndarray:
        """For each set, the factor by which its members' levels may exceed α·w. It is found by secants in log q."""

        def excess(log_factor: np.ndarray) -> np.ndarray:
            return log_factor + np.log(self.discount(alpha * np.exp(log_factor)))

        at = np.zeros(len(self.weights))
        error, slope = excess(at), np.ones_like(at)
        for _ in range(_MOST_ITERATIONS):
            if np.abs(error).max() < 1e-7:
                break
            step, before = -error / slope, error
            error = excess(at := at + step)
            slope = np.divide(error - before, step, out=slope, where=np.abs(step) > 1e-9).clip(0.1, 1)
        return np.exp(at - error / slope).round(_DECIMALS)[self.case_of_set]
