"""The mean of a costly function of a standard normal variable, by a trapezoid rule that refines where it must.

Each level halves the step. A new point is evaluated only if its neighbours' sixth differences are large; otherwise the
polynomial through them stands in. So a smooth function costs a few dozen points, and a jump a few more.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmt._jax.versions import varying_like

FIRST_STEP = 0.4
_FIRST_INTERVALS = 28  # they reach 5.6, beyond which lies a probability of 2e-8
_OFFSETS = np.arange(-7, 8, 2)
_OF_ORDER_8 = np.array([-5, 49, -245, 1225, 1225, -245, 49, -5]) / 2048
_SIXTH_DIFFERENCES = np.diff(np.eye(8), 6, axis=0) * 5 / 1024  # times what they add to the error of a quintic


class Quadrature(NamedTuple):
    """A quadrature rule with its values.

    The mean is `weights @ values`. A point that was not evaluated has a weight of 0.
    """

    points: jax.Array
    weights: jax.Array
    values: jax.Array  # (point, ...)
    error: jax.Array  # an estimate


def density(w: jax.Array) -> jax.Array:
    return jnp.exp(-w * w / 2) / np.sqrt(2 * np.pi)


def _order(levels: int) -> tuple[np.ndarray, np.ndarray]:
    """The places on the finest grid, level by level, and the distance to each one's neighbours; 0 on the first."""
    size, widest = _FIRST_INTERVALS * 2**levels + 1, 2**levels
    strides = [widest >> level for level in range(1, levels + 1)]
    places = [np.arange(0, size, widest), *(np.arange(stride, size, 2 * stride) for stride in strides)]
    return np.concatenate(places), np.repeat([0, *strides], [each.size for each in places])


def integrate(
    function: Callable[[jax.Array], jax.Array], outputs: int, levels: int, tolerance: float, like: object
) -> Quadrature:
    """Integrate against the normal density.

    `function` gives a vector, whose first entry decides where to refine. `tolerance` is for one point's share.
    """
    places, strides = map(jnp.asarray, _order(levels))
    step = FIRST_STEP / 2**levels
    points = step * (jnp.arange(places.size) - places.size // 2)

    def neighbours(place: jax.Array, stride: jax.Array) -> jax.Array:
        return (place + stride * _OFFSETS).clip(0, places.size - 1)

    def visit(turn: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        (values, evaluated, errors), place, stride = state, places[turn], strides[turn]
        near = values[neighbours(place, stride)]
        doubt = jnp.abs(_SIXTH_DIFFERENCES @ near[:, 0]).max() * density(points[place]) * step * stride
        is_evaluated = (stride == 0) | (doubt > tolerance)
        value = lax.cond(is_evaluated, lambda: function(points[place]), lambda: _OF_ORDER_8 @ near)
        # What the last level changes stands for the error that a further one would have found.
        surprise = (value[0] - _OF_ORDER_8 @ near[:, 0]) * density(points[place]) * step
        error = jnp.where(is_evaluated, jnp.where(stride == 1, jnp.abs(surprise), 0), doubt)
        return values.at[place].set(value), evaluated.at[turn].set(is_evaluated), errors.at[turn].set(error)

    def hand_back(done: jax.Array, weights: jax.Array) -> jax.Array:
        place, stride, is_evaluated = (each[places.size - 1 - done] for each in (places, strides, evaluated))
        moved = jnp.where(is_evaluated, 0, weights[place])
        for neighbour, share in zip(neighbours(place, stride), _OF_ORDER_8, strict=True):
            weights = weights.at[neighbour].set(weights[neighbour] + share * moved)
        return weights.at[place].set(weights[place] - moved)

    # For a GPU, XLA steps through a loop of known length while it compiles, which here would take half a minute.
    turns = lax.optimization_barrier(jnp.asarray(places.size))
    nothing_yet = jnp.zeros((places.size, outputs)), jnp.zeros(places.size, bool), jnp.zeros(places.size)
    values, evaluated, errors = lax.fori_loop(0, turns, visit, varying_like(nothing_yet, like))
    weights = lax.fori_loop(0, turns, hand_back, varying_like(density(points) / density(points).sum(), like))
    return Quadrature(points, weights, values, jnp.sqrt((errors**2).sum()))
