"""The law of a p-value given the shared factor, in the forms that the counts sampler evaluates quickly."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._jax.arrays import padded_size
from jaxmt.power.models import Equicorrelated
from jaxmt.power.models.conditional import (
    FACTOR_REACH,
    conditional_cdfs,
    host_cost,
    host_scores,
    log_with_floor,
    normal_tail,
    stencil,
)
from jaxmt.power.models.effects import effect_law
from jaxmt.power.models.one_factor import OneFactor

_POINTS_PER_SPREAD = 5  # for a cubic, which is then right to about 1e-5
_MOST_TABLE_WORK = 2**27


class NormalLaw(NamedTuple):
    """The law of `Equicorrelated` with one effect, in closed form."""

    effect: np.ndarray
    rho: np.ndarray

    def given(self, factor: jax.Array, sides: int) -> Callable[[jax.Array], jax.Array]:
        """The function from each replicate's z to both distribution functions there."""
        means = jnp.arange(2)[:, None] * self.effect + jnp.sqrt(self.rho) * factor
        return lambda z: normal_tail(z, means, jnp.sqrt(1 - self.rho), sides)


class TabulatedLaw(NamedTuple):
    """The law of any other model, by cubics through a table of logarithms."""

    logarithms: np.ndarray  # (null or alternative, z, W), padded
    first: np.ndarray  # of z and of W
    steps: np.ndarray
    sizes: np.ndarray

    def given(self, factor: jax.Array, sides: int) -> Callable[[jax.Array], jax.Array]:
        def on_axis(axis: int, value: jax.Array) -> tuple[jax.Array, jax.Array]:
            position = jnp.clip((value - self.first[axis]) / self.steps[axis], 0, self.sizes[axis] - 1)
            first, weights = stencil(position, self.sizes[axis], 4)
            return first + jnp.arange(4)[:, None], jnp.stack(weights)

        columns, weights = on_axis(1, factor)
        by_replicate = (self.logarithms[:, :, columns] * weights).sum(axis=2)

        def cdfs(z: jax.Array) -> jax.Array:
            rows, weights = on_axis(0, z)
            return jnp.exp((jnp.take_along_axis(by_replicate, rows[None], axis=1) * weights).sum(axis=1))

        return cdfs


def _grids(model: OneFactor, thresholds: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """The grids of z, over the least and the greatest threshold, and of W."""
    top, bottom = host_scores(np.array(thresholds).clip(1e-300, 1 - 1e-16), model.sides)
    step, low = math.sqrt(max(1 - model.rho, 1e-12)) / _POINTS_PER_SPREAD, math.floor(2 * bottom) / 2
    high, factor_points = max(math.ceil(2 * top) / 2, low + 0.5), 2 * FACTOR_REACH * math.sqrt(model.rho) / step
    z = np.linspace(low, high, min(math.ceil((high - low) / step), 2**16) + 4)
    return z, np.linspace(-FACTOR_REACH, FACTOR_REACH, min(math.ceil(factor_points), 2**16) + 4)


def has_closed_form(model: OneFactor) -> bool:
    return isinstance(model, Equicorrelated) and effect_law(model.effect)[0].size == 1


def can_tabulate(model: OneFactor, thresholds: tuple[float, float]) -> bool:
    z, factor = _grids(model, thresholds)
    return has_closed_form(model) or z.size * factor.size * host_cost(model, z) <= _MOST_TABLE_WORK


class _ByValue:
    """A model as a key of a cache."""

    def __init__(self, model: OneFactor) -> None:
        law = b"".join(part.tobytes() for part in effect_law(model.effect))
        self.model, self.key = model, (model._traits.df, model.rho, model.sides, law)

    def __eq__(self, other: Any) -> bool:
        return bool(self.key == other.key)

    def __hash__(self) -> int:
        return hash(self.key)


@lru_cache(maxsize=64)  # a study asks at each of its stages
def _tabulated(key: _ByValue, thresholds: tuple[float, float]) -> TabulatedLaw:
    grids = _grids(key.model, thresholds)
    table = log_with_floor(conditional_cdfs(key.model, *grids))
    padding = [(0, padded_size(grid.size, least=64) - grid.size) for grid in grids]
    first, second = np.array([grid[:2] for grid in grids]).T
    return TabulatedLaw(np.pad(table, [(0, 0), *padding]), first, second - first, np.array(table.shape[1:], np.int32))


def law_of(model: OneFactor, thresholds: tuple[float, float]) -> NormalLaw | TabulatedLaw:
    """The law of a model's p-values, for thresholds from the least to the greatest of these."""
    if has_closed_form(model):
        return NormalLaw(effect_law(model.effect)[0][0], np.asarray(model.rho, np.float64))
    return _tabulated(_ByValue(model), thresholds)
