"""Given its one shared factor W, a model's p-values are two independent samples. This is the law of each.

The formulas serve NumPy and JAX. A threshold t enters as its normal score z, with sides · Φ(−z) = t. For t tests the
law is an integral over the denominator, which is worked out on a grid of z and interpolated as a logarithm.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from scipy import special

from jaxmt._jax.arrays import matmul, namespace, padded_size, special_functions
from jaxmt._jax.types import ArrayT, Scalar, Values
from jaxmt.power.models import Equicorrelated, Model, StudentT
from jaxmt.power.models.effects import effect_law, is_per_hypothesis

OneFactor = Equicorrelated | StudentT
MAX_DENOMINATOR_NODES = 4096
_FACTOR_REACH = 7.0
_POINTS_PER_SPREAD = 5  # for a cubic, which is then right to about 1e-5
_MOST_TABLE_WORK = 2**27
_FLOOR = 1e-280


def why_not_one_factor(model: Model) -> str | None:
    if type(model) not in (Equicorrelated, StudentT):
        return f"the Equicorrelated or the StudentT model, got {type(model).__name__}"
    if is_per_hypothesis(getattr(model, "effect", 0)):
        return "one effect for all false hypotheses, or a RandomEffect"
    return None


def normal_score(threshold: jax.Array, sides: int) -> tuple[jax.Array, jax.Array]:
    """z, and whether the threshold lies strictly between 0 and 1."""
    inside = (threshold > 0) & (threshold < 1)
    return -ndtri(jnp.where(inside, threshold, 0.5) / sides), inside


def beyond(cutoff: ArrayT, mean: ArrayT, spread: Scalar, sides: int) -> ArrayT:
    """The chance that a normal statistic exceeds the cutoff, in absolute value if there are two sides."""
    phi = special_functions(cutoff).ndtr
    return phi((mean - cutoff) / spread) + (phi((-mean - cutoff) / spread) if sides == 2 else 0)


class Denominator(NamedTuple):
    """The range of y = log √(χ² / df) that matters, and the widest step at which the trapezoid rule is right."""

    low: np.ndarray
    high: np.ndarray
    step: np.ndarray

    @staticmethod
    def of(
        df: Scalar, spread: Scalar, largest_z: Scalar, largest_cutoff: Scalar, largest_mean: Scalar
    ) -> "Denominator":
        xp = namespace(largest_cutoff)
        depth, height = (24 + largest_z**2 / 2) / df, 24 / df  # of the log density below its peak, over df
        low, high = -(xp.sqrt(depth) + depth), xp.minimum(xp.sqrt(height), xp.log(2 + 4 * height) / 2)
        steepest = xp.minimum(largest_mean, largest_cutoff * xp.exp(high)) / spread + 3
        return Denominator(low, high, 1 / xp.sqrt(steepest**2 + 3 * df + 16))

    @property
    def needed_nodes(self) -> np.ndarray:
        return (self.high - self.low) / self.step + 1

    def rule(self, df: Scalar, nodes: int) -> tuple[Values, Values]:
        xp = namespace(self.step)
        y = self.low + (self.high - self.low) * xp.linspace(0, 1, nodes)
        weights = xp.exp(df * (y - xp.expm1(2 * y) / 2))
        return xp.exp(y), weights / weights.sum()


def student_beyond(cutoffs: ArrayT, mean: ArrayT, spread: Scalar, sides: int, rule: tuple[ArrayT, ArrayT]) -> ArrayT:
    """As `beyond`, for a t statistic whose numerator has this mean and spread."""
    return matmul(beyond(cutoffs[..., None] * rule[0], mean[..., None], spread, sides), rule[1])


def log_with_floor(cdf: ArrayT) -> ArrayT:
    return namespace(cdf).log(cdf + _FLOOR)


def stencil(position: jax.Array, size: int, points: int) -> tuple[jax.Array, list[Any]]:
    """The first of so many neighbours on a grid of whole numbers, and each one's weight in Lagrange's polynomial."""
    first = jnp.clip(jnp.floor(position).astype(jnp.int32) - (points // 2 - 1), 0, size - points)
    x, others = position - first, [[j for j in range(points) if j != i] for i in range(points)]
    return first, [math.prod(x - j for j in js) / math.prod(i - j for j in js) for i, js in enumerate(others)]


def host_scores(thresholds: np.ndarray, sides: int) -> np.ndarray:
    return np.asarray(-special.ndtri(thresholds / sides))


def _host_denominator(model: StudentT, z: np.ndarray) -> Denominator:
    largest_mean = np.abs(effect_law(model.effect)[0]).max() + 4 * math.sqrt(model.rho)
    largest_cutoff = np.abs(_host_cutoffs(model, np.array([z.min(), z.max()]))).max()
    return Denominator.of(model.df, math.sqrt(1 - model.rho), np.abs(z).max(), largest_cutoff, largest_mean)


def denominator_nodes(model: StudentT, z: np.ndarray) -> int:
    return math.ceil(_host_denominator(model, z).needed_nodes)


def _host_cutoffs(model: OneFactor, z: np.ndarray) -> np.ndarray:
    if not isinstance(model, StudentT):
        return z
    return np.asarray(-np.sign(z) * special.stdtrit(model.df, special.ndtr(-np.abs(z)))).clip(-1e150, 1e150)


def conditional_cdfs(model: OneFactor, z: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """On the host: P(p ≤ t given W) as (null or alternative, z, W), for ρ < 1."""
    cutoffs, spread, shift = _host_cutoffs(model, z), math.sqrt(1 - model.rho), math.sqrt(model.rho) * factor
    if isinstance(model, StudentT):
        rule = _host_denominator(model, z).rule(model.df, min(denominator_nodes(model, z), MAX_DENOMINATOR_NODES))

    def of(effect: float) -> np.ndarray:
        if isinstance(model, StudentT):
            return np.stack([student_beyond(cutoff, effect + shift, spread, model.sides, rule) for cutoff in cutoffs])
        return np.asarray(beyond(cutoffs[:, None], effect + shift, spread, model.sides))

    return np.stack([of(0), sum(share * of(effect) for effect, share in zip(*effect_law(model.effect), strict=True))])


def host_cost(model: OneFactor, z: np.ndarray) -> float:
    """Evaluations of Φ for each z and W, or infinity where the integral over the denominator is out of reach."""
    if model.rho >= 1:
        return math.inf
    nodes = denominator_nodes(model, z) if isinstance(model, StudentT) else 1
    return nodes * (1 + effect_law(model.effect)[0].size) if nodes <= MAX_DENOMINATOR_NODES else math.inf


def chance_of_any_within(model: OneFactor, thresholds: np.ndarray) -> np.ndarray:
    """P(the least p-value ≤ each threshold), by the trapezoid rule over W."""
    step = min(math.sqrt((1 - model.rho) / max(model.rho, 1e-9)) / 8, 0.25)
    factor = np.arange(-_FACTOR_REACH, _FACTOR_REACH, step)
    cdfs = conditional_cdfs(model, host_scores(thresholds, model.sides), factor).clip(0, 1)
    log_none = special.xlog1py(model.nulls, -cdfs[0]) + special.xlog1py(model.n - model.nulls, -cdfs[1])
    return np.asarray(np.average(-np.expm1(log_none), axis=1, weights=np.exp(-(factor**2) / 2)))


class NormalLaw(NamedTuple):
    """The law of `Equicorrelated` with one effect, in closed form."""

    effect: np.ndarray
    rho: np.ndarray

    def given(self, factor: jax.Array, sides: int) -> Callable[[jax.Array], jax.Array]:
        """From z for each replicate to both distribution functions there."""
        means = jnp.arange(2)[:, None] * self.effect + jnp.sqrt(self.rho) * factor
        signed = jnp.stack([means, -means][:sides])
        return lambda z: ndtr((signed - z) / jnp.sqrt(1 - self.rho)).sum(axis=0)


class TabulatedLaw(NamedTuple):
    """Any other, by cubics through a table of logarithms."""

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
    """Of z over the least and the greatest threshold, and of W."""
    top, bottom = host_scores(np.array(thresholds).clip(1e-300, 1 - 1e-16), model.sides)
    step, low = math.sqrt(max(1 - model.rho, 1e-12)) / _POINTS_PER_SPREAD, math.floor(2 * bottom) / 2
    high, factor_points = max(math.ceil(2 * top) / 2, low + 0.5), 2 * _FACTOR_REACH * math.sqrt(model.rho) / step
    z = np.linspace(low, high, min(math.ceil((high - low) / step), 2**16) + 4)
    return z, np.linspace(-_FACTOR_REACH, _FACTOR_REACH, min(math.ceil(factor_points), 2**16) + 4)


def has_closed_form(model: OneFactor) -> bool:
    return isinstance(model, Equicorrelated) and effect_law(model.effect)[0].size == 1


def can_tabulate(model: OneFactor, thresholds: tuple[float, float]) -> bool:
    z, factor = _grids(model, thresholds)
    return has_closed_form(model) or z.size * factor.size * host_cost(model, z) <= _MOST_TABLE_WORK


class _ByValue:
    """A model as a key of a cache."""

    def __init__(self, model: OneFactor) -> None:
        law = b"".join(part.tobytes() for part in effect_law(model.effect))
        self.model, self.key = model, (getattr(model, "df", None), model.rho, model.sides, law)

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
    """For thresholds from the least to the greatest of these."""
    if has_closed_form(model):
        return NormalLaw(effect_law(model.effect)[0][0], np.asarray(model.rho, np.float64))
    return _tabulated(_ByValue(model), thresholds)
