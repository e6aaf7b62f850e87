"""Given its one shared factor W, a model's p-values are two independent samples. This is the law of each.

The formulas serve NumPy and JAX. A threshold t enters as its normal score z, with sides · Φ(−z) = t. For t tests the
law is an integral over the denominator. A `model` here has `rho`, and for t tests `df`.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from scipy import special

from jaxmt._jax.arrays import matmul, namespace, special_functions
from jaxmt._jax.types import Array, ArrayT, Scalar, Values
from jaxmt.power.models.effects import effect_law

MAX_DENOMINATOR_NODES = 4096
FACTOR_REACH = 7.0
_FLOOR = 1e-280


def normal_score(threshold: jax.Array, sides: int) -> tuple[jax.Array, jax.Array]:
    """The z of a threshold, and whether the threshold lies strictly between 0 and 1."""
    inside = (threshold > 0) & (threshold < 1)
    return -ndtri(jnp.where(inside, threshold, 0.5) / sides), inside


def normal_tail(cutoff: ArrayT, mean: ArrayT, spread: Scalar, sides: int) -> ArrayT:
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


def student_tail(cutoffs: ArrayT, mean: ArrayT, spread: Scalar, sides: int, rule: tuple[ArrayT, ArrayT]) -> ArrayT:
    """As `normal_tail`, for a t statistic whose numerator has this mean and spread."""
    return matmul(normal_tail(cutoffs[..., None] * rule[0], mean[..., None], spread, sides), rule[1])


def log_with_floor(cdf: ArrayT) -> ArrayT:
    return namespace(cdf).log(cdf + _FLOOR)


def stencil(position: jax.Array, size: int, points: int) -> tuple[jax.Array, list[Any]]:
    """The first of so many neighbours on a grid of whole numbers, and each one's weight in Lagrange's polynomial."""
    first = jnp.clip(jnp.floor(position).astype(jnp.int32) - (points // 2 - 1), 0, size - points)
    x, others = position - first, [[j for j in range(points) if j != i] for i in range(points)]
    return first, [math.prod(x - j for j in js) / math.prod(i - j for j in js) for i, js in enumerate(others)]


def host_scores(thresholds: np.ndarray, sides: int) -> np.ndarray:
    return np.asarray(-special.ndtri(thresholds / sides))


def _host_denominator(model: Any, z: np.ndarray) -> Denominator:
    largest_mean = np.abs(effect_law(model.effect)[0]).max() + 4 * math.sqrt(model.rho)
    largest_cutoff = np.abs(_host_cutoffs(model, np.array([z.min(), z.max()]))).max()
    return Denominator.of(model.df, math.sqrt(1 - model.rho), np.abs(z).max(), largest_cutoff, largest_mean)


def denominator_nodes(model: Any, z: np.ndarray) -> int:
    return math.ceil(_host_denominator(model, z).needed_nodes)


def _host_cutoffs(model: Any, z: np.ndarray) -> np.ndarray:
    if model._traits.df is None:
        return z
    return np.asarray(-np.sign(z) * special.stdtrit(model.df, special.ndtr(-np.abs(z)))).clip(-1e150, 1e150)


def conditional_cdfs(model: Any, z: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """On the host: P(p ≤ t given W) as (null or alternative, z, W), for ρ < 1."""
    cutoffs, spread, shift = _host_cutoffs(model, z), math.sqrt(1 - model.rho), math.sqrt(model.rho) * factor
    if model._traits.df:
        rule = _host_denominator(model, z).rule(model.df, min(denominator_nodes(model, z), MAX_DENOMINATOR_NODES))

    def of(effect: float) -> np.ndarray:
        if model._traits.df:
            return np.stack([student_tail(cutoff, effect + shift, spread, model.sides, rule) for cutoff in cutoffs])
        return np.asarray(normal_tail(cutoffs[:, None], effect + shift, spread, model.sides))

    return np.stack([of(0), sum(share * of(effect) for effect, share in zip(*effect_law(model.effect), strict=True))])


def host_cost(model: Any, z: np.ndarray) -> float:
    """Evaluations of Φ for each z and W, or infinity where the integral over the denominator is out of reach."""
    if model.rho >= 1:
        return math.inf
    nodes = denominator_nodes(model, z) if model._traits.df else 1
    return nodes * (1 + effect_law(model.effect)[0].size) if nodes <= MAX_DENOMINATOR_NODES else math.inf


def chance_of_any_within(model: Any, thresholds: np.ndarray) -> np.ndarray:
    """P(the least p-value ≤ each threshold), by the trapezoid rule over W."""
    step = min(math.sqrt((1 - model.rho) / max(model.rho, 1e-9)) / 8, 0.25)
    factor = np.arange(-FACTOR_REACH, FACTOR_REACH, step)
    cdfs = conditional_cdfs(model, host_scores(thresholds, model.sides), factor).clip(0, 1)
    log_none = special.xlog1py(model.nulls, -cdfs[0]) + special.xlog1py(model.n - model.nulls, -cdfs[1])
    return np.asarray(np.average(-np.expm1(log_none), axis=1, weights=np.exp(-(factor**2) / 2)))


def cdf_given(threshold: jax.Array, mean: Array, rho: Scalar, sides: int) -> jax.Array:
    """P(p ≤ threshold) for a normal statistic whose mean, given W, is `mean`."""
    z, inside = normal_score(threshold, sides)
    return jnp.where(inside, normal_tail(z, mean, jnp.sqrt(1 - rho), sides), threshold >= 1)
