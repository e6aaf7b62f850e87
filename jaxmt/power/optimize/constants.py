"""A procedure's constants as parameters, any values of which give valid ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._jax.arrays import running_max
from jaxmt._jax.pytree import replace_unchecked
from jaxmt._jax.types import PyTree, Scalar
from jaxmt.core.criterion import bounds
from jaxmt.core.procedure import Procedure
from jaxmt.core.soft_steps import safe_log
from jaxmt.core.validity import largest_bound
from jaxmt.lp.problem import Slack

_SOFTNESS = 0.03, 0.0005  # of the maximum over the rows, at the first and the last step


class Region(NamedTuple):
    """The constants between `floor` and `ceiling` that take no more than each row's slack."""

    floor: jax.Array
    ceiling: jax.Array
    slack: jax.Array


def _constants(log_steps: jax.Array, region: Region, like: Procedure, softness: Scalar) -> jax.Array:
    """Valid constants from any parameters, so that the optimiser needs no projection."""
    climb = jnp.cumsum(jnp.exp(log_steps))
    # Each constant is one step above the greater of its left neighbour and its floor.
    lift = region.floor - jnp.pad(climb[:-1], (1, 0))
    raw = climb + running_max(lift)
    gain = jnp.minimum(raw, region.ceiling) - region.floor
    load = jnp.where(region.slack > 0, bounds(gain, like.rate, like.step) / jnp.maximum(region.slack, 1e-30), 0)
    worst = jnp.exp(softness * jax.nn.logsumexp(safe_log(load) / softness))
    # Above a floor the gain may only shrink: stretching it could break the order.
    return region.floor + gain / jnp.where(region.floor[-1] > 0, jnp.maximum(worst, 1), worst)


def constants_at(log_steps: np.ndarray, region: Region, like: Procedure) -> np.ndarray:
    return np.asarray(jax.jit(_constants)(log_steps, region, like, 1e-9))


def power_at(log_steps: jax.Array, setting: PyTree, step: int, done: float) -> jax.Array:
    start, region, objectives, weights, alpha = setting
    softness = _SOFTNESS[0] * (_SOFTNESS[1] / _SOFTNESS[0]) ** done
    trial = replace_unchecked(start, constants=_constants(log_steps, region, start, softness))
    return jnp.stack([objective(trial, alpha, step, done) for objective in objectives]).astype(float) @ weights


def first_parameters(start: Procedure, slack: Slack) -> list[np.ndarray]:
    """Choose the starting points.

    Power has local optima, so there are several: the start, and constants that are flat or shaped like Holm's.
    """
    rank = np.arange(1.0, start.n + 1)
    # Neighbours get a real step between them, since a step of 0 would have no gradient.
    least = 0.1 / largest_bound(rank, start.rate, start.step)
    if slack.start.any():
        return [np.log(np.full(start.n, least))]
    others = [c / largest_bound(c, start.rate, start.step) for c in (np.ones(start.n), 1 / rank[::-1])]
    return [np.log(np.diff(c, prepend=0) + least) for c in (start.constants, *others)]
