"""One-sided group-sequential bounds, by the recursive integration of Armitage, McPherson and Rowe (1969).

From look to look it carries P(no crossing yet | Z = z) on Gauss-Legendre nodes. That conditional chance lies between 0
and 1 however far out the bounds are, so float32 suffices. The formulas serve NumPy and JAX. The looks lie along the
last axis, and any axes before it are separate designs or levels.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxmt._jax.arrays import fold, for_so_many_steps, namespace, stop_gradient, while_loop
from jaxmt._jax.types import Array
from jaxmt.sequential.normal import log_complement, log_density, log_tail, upper_quantile

LEAST_GAIN = 0.01  # of information from one look to the next; closer looks would need more nodes
MOST_NODES = 128
_NODES_TIMES_SPREAD = 13  # the nodes must resolve the spread of one statistic given the one before
_DEPTH = 7.0  # so far below every bound, no path has crossed one
_TAIL_LOG_RATIO = 20.0  # past a bound, the density is followed until it has fallen by e to this power
_MOST_STEPS = 40


def nodes_needed(least_ratio: float) -> int:
    """The quadrature nodes for designs in which each look has at least this ratio of information to the one before."""
    spread = math.sqrt(1 - 1 / least_ratio)
    return int(np.clip(16 * math.ceil(_NODES_TIMES_SPREAD / spread / 16), 48, MOST_NODES))


@cache
def _gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes in (0, 1), and the logarithms of their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, np.log(weights / 2)


def _nodes_between(low: Array, high: Array, count: int) -> tuple[Array, Array]:
    """The points and their log weights, along the last axis, on which `low` and `high` have one entry."""
    xp, shape = namespace(low), (*[1] * (low.ndim - 1), count)
    nodes, log_weights = (xp.asarray(each.reshape(shape), low.dtype) for each in _gauss_legendre(count))
    return low + (high - low) * nodes, xp.log(high - low) + log_weights


def _log_sum(terms: Array) -> Array:
    """The log of the sum of exponentials along the last axis, which is kept."""
    xp, largest = namespace(terms), stop_gradient(terms.max(axis=-1, keepdims=True))
    return largest + xp.log(xp.exp(terms - largest).sum(axis=-1, keepdims=True))


class _Continuation(NamedTuple):
    """The paths that go on after a look. Each field has a last axis, of one entry or of the nodes."""

    root_information: Array  # 0 before the first look
    floor: Array  # below it, no path has crossed
    bound: Array
    log_uncrossed: Array  # log P(no crossing at an earlier look | Z), at the nodes from the floor to the bound

    @staticmethod
    def at_the_start(like: Array, nodes: int) -> "_Continuation":
        """The paths before the first look, as after one without information, which nothing crosses."""
        xp, shape = namespace(like), like.shape[:-1]
        zero = xp.zeros((*shape, 1), like.dtype)
        return _Continuation(zero, zero + 8, zero + 9, xp.zeros((*shape, nodes), like.dtype))

    def _link(self, root_information: Array) -> tuple[Array, Array]:
        """The correlation with the next statistic, and the spread of either given the other."""
        correlation = self.root_information / root_information
        return correlation, ((1 - correlation) * (1 + correlation)) ** 0.5

    def _nodes(self) -> tuple[Array, Array]:
        z, log_weights = _nodes_between(self.floor, self.bound, self.log_uncrossed.shape[-1])
        return z, log_weights + self.log_uncrossed

    def log_uncrossed_given(self, next_z: Array, root_information: Array) -> Array:
        """log P(no crossing so far | the next look's statistic is `next_z`)."""
        xp, (correlation, spread), (z, log_weights) = namespace(next_z), self._link(root_information), self._nodes()
        mean = correlation * next_z
        distance = (z / spread)[..., None, :] - (mean / spread)[..., None]
        on_nodes = _log_sum((log_weights - xp.log(spread))[..., None, :] + log_density(distance))[..., 0]
        return xp.logaddexp(on_nodes, log_tail((mean - self.floor) / spread))

    def log_first_crossing(self, bound: Array, root_information: Array) -> Array:
        """log P(no crossing so far, and the next look's statistic reaches `bound`)."""
        xp, (correlation, spread), (z, log_weights) = namespace(bound), self._link(root_information), self._nodes()
        from_nodes = log_weights + log_density(z) + log_tail((bound - correlation * z) / spread)
        end = (xp.maximum(bound, 0) ** 2 + 2 * _TAIL_LOG_RATIO) ** 0.5
        beyond, log_widths = _nodes_between(bound, xp.maximum(end, 1.00001 * bound), z.shape[-1])
        from_below = log_widths + log_density(beyond) + log_tail((correlation * beyond - self.floor) / spread)
        return _log_sum(xp.concatenate([from_nodes, from_below], axis=-1))

    def bound_that_spends(self, log_error: Array, root_information: Array) -> Array:
        """Solve for the bound by Newton's method.

        The chance of crossing is log-concave, so the steps descend steadily.
        """
        xp, (correlation, spread) = namespace(log_error), self._link(root_information)
        alone = upper_quantile(log_error)  # if no earlier look had taken any paths
        tolerance = xp.finfo(alone.dtype).eps ** 0.4

        def improved(bound: Array) -> Array:
            log_chance = self.log_first_crossing(bound, root_information)
            log_slope = log_density(bound) + self.log_uncrossed_given(bound, root_information)
            return bound + xp.clip((log_chance - log_error) * xp.exp(xp.minimum(log_chance - log_slope, 30)), -1, 1)

        def step(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
            return stop_gradient(improved(state[0])), state[0], state[2] + 1

        def is_moving(state: tuple[Array, Array, int]) -> Array:
            return (abs(state[0] - state[1]) > tolerance * (1 + xp.abs(state[0]))).any() & (state[2] < _MOST_STEPS)

        start = stop_gradient(xp.minimum(alone, correlation * self.bound + spread * alone))
        near, *_ = while_loop(is_moving, step, (start, 2 * abs(start) + 1, 0), like=start)
        # At the root, each further step makes one more derivative exact.
        bound = near if xp is np else for_so_many_steps(2, improved, stop_gradient(near))
        return xp.where(self.root_information > 0, bound, alone)

    def after(self, bound: Array, root_information: Array, counts: Array) -> "_Continuation":
        """The paths after the next look, where that `counts`. A look that tests nothing leaves them as they are."""
        xp = namespace(bound)
        floor = xp.where(self.root_information > 0, xp.minimum(self.floor, bound - _DEPTH), bound - _DEPTH)
        z, _ = _nodes_between(floor, bound, self.log_uncrossed.shape[-1])
        log_uncrossed = xp.where(self.root_information > 0, self.log_uncrossed_given(z, root_information), 0)
        new = root_information, floor, bound, log_uncrossed
        return _Continuation(*(xp.where(counts, *pair) for pair in zip(new, self, strict=True)))


def _by_look(values: Array) -> Array:
    return namespace(values).moveaxis(values, -1, 0)[..., None]


def _root_or_stand_in(information: Array, counts: Array, paths: _Continuation) -> Array:
    """The root of the information; for a look that does not count, a stand-in: NaN would reach the gradient."""
    xp = namespace(information)
    return xp.where(counts, xp.where(counts, information, 1) ** 0.5, 2 * paths.root_information + 1)


def spending_bounds(log_alpha: Array, log_shares: Array, information: Array, nodes: int) -> Array:
    """The z at which each look's first crossings take what is newly spent; inf where nothing is.

    Args:
        log_alpha: with one entry along the last axis.
        log_shares: of α, which are spent by each look; −inf at a look without a test.
        information: in the same shape.
        nodes: from `nodes_needed`.
    """
    xp, places = namespace(log_shares), np.arange(log_shares.shape[-1])
    State = tuple[_Continuation, Array, Array]

    def at_look(state: State, look: tuple[Array, Array, Array]) -> State:
        (paths, log_before, bounds), (log_now, own_information, is_this) = state, look
        counts = log_now > log_before
        now, before = xp.where(counts, log_now, -3), xp.where(counts, log_before, -4)
        log_error = log_alpha + now + log_complement(xp.maximum(before - now, -100))
        root = _root_or_stand_in(own_information, counts, paths)
        bound = paths.bound_that_spends(log_error, root)
        bounds = xp.where(counts & is_this, bound, bounds)
        return paths.after(bound, root, counts), xp.where(counts, log_now, log_before), bounds

    start = _Continuation.at_the_start(log_shares, nodes), xp.full_like(log_shares[..., :1], -np.inf)
    which = (places[:, None] == places).reshape(places.size, *[1] * (log_shares.ndim - 1), -1)
    looks = _by_look(log_shares), _by_look(information), which
    return fold(at_look, (*start, xp.full_like(log_shares, np.inf)), looks, like=log_shares)[2]


def first_crossings(bounds: np.ndarray, information: np.ndarray, nodes: int) -> np.ndarray:
    """The chance that centred statistics first reach their bound at each look. For an effect, subtract their means."""
    paths, chances = _Continuation.at_the_start(bounds, nodes), []
    for bound, own_information in zip(_by_look(bounds), _by_look(information), strict=True):
        counts, bound = bound < _DEPTH + 1, bound.clip(-_DEPTH, _DEPTH + 1)
        root = _root_or_stand_in(own_information, counts, paths)
        chances.append(np.where(counts, np.exp(paths.log_first_crossing(bound, root)), 0))
        paths = paths.after(bound, root, counts)
    return np.concatenate(chances, axis=-1)
