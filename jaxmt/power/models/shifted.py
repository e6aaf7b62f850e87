"""Test statistics that are correlated normal noise, shifted by `effect` for the false hypotheses."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from numpy.typing import ArrayLike
from scipy import special

from jaxmt._host import alignment, checks
from jaxmt._host.text import listing
from jaxmt._jax.arrays import ceil_div, matmul, namespace
from jaxmt._jax.pytree import pytree, replace_unchecked
from jaxmt._jax.seeds import key_words
from jaxmt._jax.sharding import in_callers_program
from jaxmt._jax.types import Array, Scalar, Sides
from jaxmt.linear.student import two_sided_p
from jaxmt.power.models import conditional, random
from jaxmt.power.models.base import Model
from jaxmt.power.models.effects import (
    Effect,
    RandomEffect,
    checked_effect,
    effect_law,
    is_no_effect,
    warn_of_no_effects,
)
from jaxmt.power.models.labels import ModelLabels, labels_of, order_for

OWN_STREAM, SHARED_STREAM, _VARIANCE_STREAM = 0, 1, 2  # random streams
_SAMPLES_STREAM = 2**30 + 2  # far from those that `jax.random` uses, so that a key may serve both
_TOO_FEW_FOR_A_VECTOR = 12
_NEARLY_NORMAL_DF = 1e6
_MATRIX_ROUNDING = 1e-6  # matrices often arrive in float32


def normals(key: random.Key, stream: int, count: int) -> jax.Array:
    draw, indices = partial(random.normal, key, stream), lax.iota(jnp.uint32, count)
    if not 1 < count <= _TOO_FEW_FOR_A_VECTOR:
        return draw(indices)
    # One at a time, a CPU's vectors run along the replicates.
    return lax.platform_dependent(indices, cpu=partial(lax.map, draw), default=draw)


def raw_samples(key: jax.Array, samples: int, draw: Callable[[random.Key], jax.Array]) -> jax.Array:
    """Independent rows, each of which depends on its number alone."""
    numbers = jnp.arange(checks.whole_number(samples, "samples", 1), dtype=jnp.uint32)
    with in_callers_program():
        return jax.vmap(draw)(random.threefry(key_words(key), _SAMPLES_STREAM, numbers)).astype(float)


def _mix(rho: Scalar, shared: jax.Array, own: jax.Array) -> jax.Array:
    return jnp.sqrt(rho) * shared + jnp.sqrt(1 - rho) * own


class Shifted(Model):
    """The base of the models with an `effect`. A score is minus the statistic, or minus its absolute value.

    Attributes:
        effect: the mean of the other statistics: one number, one for each, or a `RandomEffect`.
        sides: 2 for two-sided tests, or 1 if only large statistics are significant.
    """

    effect: Effect
    sides: int

    least_rho: ClassVar[float] = 0
    fixed_fields: ClassVar[tuple[str, ...]] = ()
    _static_attributes = ("_labels",)

    def _check(self, n: int) -> None:
        self._check_counts(n)
        checks.one_of(self.sides, "sides", (1, 2))
        self._set_fields(sides=int(self.sides))
        if (labels := labels_of(self.effect)) is not None:
            self._set_fields(_labels=self._labels._replace(effects=labels))
        self._set_fields(effect=checked_effect(self.effect, self.n, self.nulls))
        if self.nulls is not None:
            warn_of_no_effects(self.effect, self.sides)
        rho = self._traits.rho
        if "rho" in vars(self) and not checks.is_traced(rho):
            if not self.least_rho <= checks.number(rho, "rho") <= 1:
                raise ValueError(f"the correlation rho must lie in [{self.least_rho}, 1], got {rho}")
            self._set_fields(rho=checks.number(rho, "rho"))

    def _with_dependence_in_order(self, order: np.ndarray) -> Self:
        raise NotImplementedError

    def _in_order_of(self, names: tuple[str, ...]) -> Self:
        if not any(self._labels) or len(names) != self.n:
            return self
        model = replace_unchecked(self, _labels=ModelLabels())
        if (order := order_for(names, self._labels.effects, "the effects")) is not None:
            model = replace_unchecked(model, effect=cast(Array, self.effect)[order])
        order = order_for(names, self._labels.dependence, "the correlations")
        return model if order is None else model._with_dependence_in_order(order)

    def _is_in_range(self) -> bool | Array:
        effect, _, rho, df = self._traits
        in_range = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(effect)]).all()
        if isinstance(effect, RandomEffect):
            in_range &= (effect.weights >= 0).all()
        if rho is not None:
            in_range &= (self.least_rho <= rho) & (rho <= 1)
        return in_range if df is None else in_range & (df > 0) & (df < np.inf)

    def at(self, **design: Any) -> Self:
        """Move the model to another design.

        Args:
            **design: new values of its fields, such as `nulls`, `effect` or `rho`.

        Returns:
            The new model.

        Raises:
            ValueError: if it has no such field to change, or a value is out of range.
        """
        known = [name for name in self._named_parameters if name not in self.fixed_fields]
        if unknown := [name for name in design if name not in known]:
            raise ValueError(f"{type(self).__name__} has no {unknown[0]!r} to change; it has {listing(known)}")
        moved = replace_unchecked(self, **design)
        if "effect" in design and self._labels.effects:
            moved._set_fields(_labels=self._labels._replace(effects=None))
        moved._check(moved.n)
        return moved

    def widened(self, width: int) -> Self:
        return replace_unchecked(self, n=width) if self.built_in else self

    def sample_data(self, key: jax.Array, samples: int) -> jax.Array:
        """Draw raw data with this dependence, for a study of your own. It runs under `jit` and `vmap`.

        Args:
            key: one JAX key.
            samples: how many.

        Returns:
            Normal noise of variance 1, as (sample, n), with no effect in it.

        Raises:
            ValueError: if `key` is not one key, or `samples` is no whole number.
        """
        normal = self if self._traits.df is None else replace_unchecked(self, df=None)
        return raw_samples(key, samples, normal.noise)

    def _correlation(self) -> Array:
        """The correlation of the noise, as (n, n), for a small n."""
        raise NotImplementedError

    def _statistics(self, noise: jax.Array, shift: jax.Array) -> jax.Array:
        return noise + shift

    def _shift(self, nulls: int | Array, effect: Any) -> jax.Array:
        if jnp.ndim(effect):
            effect = jnp.pad(effect, (self.n - len(effect), 0))
        return jnp.where(lax.iota(jnp.int32, self.n) < nulls, 0, effect)

    def scores(self, noise: jax.Array, nulls: int | Array, effect: Scalar) -> jax.Array:
        statistics = self._statistics(noise, self._shift(nulls, effect).astype(noise.dtype))
        return -statistics if self.sides == 1 else -jnp.abs(statistics)

    def cutoffs(self, thresholds: np.ndarray) -> np.ndarray:
        return special.ndtri(np.minimum(thresholds, 1) / self.sides)

    def p_values(self, scores: jax.Array) -> jax.Array:
        return self.sides * ndtr(scores)

    def _below(self, cutoffs: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The distribution function of one statistic."""
        return special.ndtr(cutoffs - mean)

    def expected_within(self, thresholds: np.ndarray) -> np.ndarray:
        """Compute the mean number of real effects whose p-values lie within a threshold.

        Args:
            thresholds: for p-values.

        Returns:
            The mean for each.
        """
        effects, shares = effect_law(self.effect)
        if self.nulls is None:
            shares = np.where(is_no_effect(effects, self.sides), 0, shares)
        cutoffs = self.cutoffs(thresholds)[:, None]
        return (
            sum(self._below(cutoffs, sign * effects) for sign in (-1, 1)[: self.sides])
            @ shares
            * (self.n - (self.nulls or 0))
        )


@pytree("effect", "rho")
@dataclass(frozen=True)
class Equicorrelated(Shifted):
    """The paper's model: Tᵢ = √ρ · W + √(1 − ρ) · Eᵢ + μᵢ, with standard normal W and E.

    Attributes:
        n: the number of hypotheses.
        nulls: how many of them have no effect. They come first. With None, all get an `effect`, and are null where that
            is 0, or with one side at most 0.
        effect: the mean of the other statistics: one number, one for each, or a `RandomEffect`.
        rho: the correlation of any two statistics, from 0 to 1.
        sides: 2 for two-sided tests, or 1 if only large statistics are significant.

    Raises:
        ValueError: if a count, an effect or ρ is out of range.

    Examples:
        >>> import jaxmt
        >>> jaxmt.models.Equicorrelated(100, 50, 3).at(rho=0.2)
        Equicorrelated(n=100, nulls=50, effect=3.0, rho=0.2, sides=2)

    References:
        Döhler, A sufficient criterion for control of generalised error rates in multiple testing.
    """

    n: int
    nulls: int | None
    effect: Effect
    rho: Scalar = 0.5
    sides: Sides = 2

    def __post_init__(self) -> None:
        self._check(self.n)

    def noise(self, key: random.Key, stratum: random.Stratum | None = None) -> jax.Array:
        return _mix(self.rho, random.normal(key, SHARED_STREAM, 0, stratum), normals(key, OWN_STREAM, self.n))

    def _correlation(self) -> Array:
        return np.eye(self.n) + self.rho * (1 - np.eye(self.n))

    def chance_of_any_within(self, threshold: float) -> float:
        """Compute the chance that any p-value is within a threshold, for ρ < 1.

        Args:
            threshold: for the p-values.

        Returns:
            The probability.
        """
        return float(conditional.chance_of_any_within(self, np.array([threshold], np.float64))[0])

    def conditional_cdf(self, threshold: jax.Array, shared: jax.Array, shift: Scalar) -> jax.Array:
        """Compute P(p ≤ threshold) given the shared factor. The arguments broadcast.

        Args:
            threshold: for the p-value.
            shared: the value of W.
            shift: the statistic's mean.

        Returns:
            The probability.
        """
        return conditional.cdf_given(threshold, shift + jnp.sqrt(self.rho) * shared, self.rho, self.sides)


@pytree("effect", "rho")
@dataclass(frozen=True)
class AR1(Shifted):
    """Normal statistics whose correlation falls with their distance, as along a chromosome.

    Attributes:
        n: the number of hypotheses.
        nulls: how many of them have no effect. They come first. With None, all get an `effect`, and are null where that
            is 0, or with one side at most 0.
        effect: the mean of the other statistics: one number, one for each, or a `RandomEffect`.
        rho: the correlation of neighbours, from −1 to 1. At a distance d it is ρ to the power of d.
        sides: 2 for two-sided tests, or 1 if only large statistics are significant.

    Raises:
        ValueError: if a count, an effect or ρ is out of range.
    """

    n: int
    nulls: int | None
    effect: Effect
    rho: Scalar = 0.5
    sides: Sides = 2

    least_rho = -1

    def __post_init__(self) -> None:
        self._check(self.n)

    def noise(self, key: random.Key, stratum: random.Stratum | None = None) -> jax.Array:
        def in_turn(factors: jax.Array, fresh: jax.Array) -> jax.Array:
            return lax.scan(lambda before, new: (factors[0] * before + new,) * 2, jnp.zeros_like(fresh[0]), fresh)[1]

        def by_halves(factors: jax.Array, fresh: jax.Array) -> jax.Array:
            return lax.associative_scan(lambda a, b: (a[0] * b[0], a[1] * b[0] + b[1]), (factors, fresh))[1]

        fresh = jnp.sqrt(1 - self.rho**2) * normals(key, OWN_STREAM, self.n)
        fresh += jnp.where(lax.iota(jnp.int32, self.n) == 0, self.rho * normals(key, SHARED_STREAM, 1), 0)
        # An accelerator would launch a kernel for each of the n steps of a loop.
        return lax.platform_dependent(jnp.full_like(fresh, self.rho), fresh, cpu=in_turn, default=by_halves)

    def _correlation(self) -> Array:
        powers = namespace(self.rho).asarray([self.rho**distance for distance in range(self.n)])
        return powers[np.abs(np.subtract.outer(range(self.n), range(self.n)))]


@pytree("effect", "rho")
@dataclass(frozen=True)
class Blocks(Shifted):
    """Independent blocks of consecutive normal statistics, equicorrelated inside.

    Attributes:
        n: the number of hypotheses.
        nulls: how many of them have no effect. They come first. With None, all get an `effect`, and are null where that
            is 0, or with one side at most 0.
        effect: the mean of the other statistics: one number, one for each, or a `RandomEffect`.
        size: that of a block.
        rho: the correlation inside a block, from 0 to 1.
        sides: 2 for two-sided tests, or 1 if only large statistics are significant.

    Raises:
        ValueError: if a count, an effect or ρ is out of range.
    """

    n: int
    nulls: int | None
    effect: Effect
    size: int
    rho: Scalar = 0.5
    sides: Sides = 2

    def __post_init__(self) -> None:
        self._check(self.n)

    def _check(self, n: int) -> None:
        super()._check(n)
        self._set_fields(size=min(checks.whole_number(self.size, "size", 1), self.n))

    def noise(self, key: random.Key, stratum: random.Stratum | None = None) -> jax.Array:
        shared = jnp.repeat(normals(key, SHARED_STREAM, ceil_div(self.n, self.size)), self.size)[: self.n]
        return _mix(self.rho, shared, normals(key, OWN_STREAM, self.n))

    def _correlation(self) -> Array:
        block = np.arange(self.n) // self.size
        return np.eye(self.n) + self.rho * (np.equal.outer(block, block) - np.eye(self.n))


def _correlation_factor(correlation: ArrayLike) -> np.ndarray:
    """F with F Fᵀ = correlation, and rows of length exactly 1 so that null p-values are uniform."""
    if checks.is_traced(correlation):
        raise ValueError(
            "Correlated needs a concrete matrix; for gradients in the dependence, use Factor and its loadings"
        )
    matrix = np.asarray(correlation, dtype=np.float64)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ValueError(f"a correlation matrix must be square, got shape {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise ValueError("a correlation matrix must be finite")
    if np.abs(matrix - matrix.T).max() > _MATRIX_ROUNDING:
        raise ValueError("a correlation matrix must be symmetric")
    if np.abs(np.diag(matrix) - 1).max() > _MATRIX_ROUNDING:
        raise ValueError("a correlation matrix must have ones on its diagonal")
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -_MATRIX_ROUNDING * values[-1]:
        raise ValueError(f"a correlation matrix must be positive semidefinite, but an eigenvalue is {values[0]:.3g}")
    # The symmetric root is unique, so a seed gives the same draws with any LAPACK.
    factor = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    return factor / np.linalg.norm(factor, axis=1, keepdims=True)


@pytree("effect", "factor")
@dataclass(frozen=True, eq=False, init=False)
class Correlated(Shifted):
    """Normal statistics with any correlation matrix. For a large n, use `Factor`.

    Args:
        correlation: the n × n matrix, singular or not.
        nulls: how many of them have no effect. They come first. With None, all get an `effect`, and are null where that
            is 0, or with one side at most 0.
        effect: the mean of the other statistics: one number, one for each, or a `RandomEffect`.
        sides: 2 for two-sided tests, or 1 if only large statistics are significant.

    Attributes:
        n: the number of hypotheses.
        factor: the matrix's symmetric root.

    Raises:
        ValueError: if the matrix is no correlation matrix, or a count or an effect is out of range.
    """

    n: int
    nulls: int | None
    effect: Effect
    sides: int
    factor: Array = field(repr=False)

    fixed_fields = "n", "factor"

    def __init__(self, correlation: ArrayLike, nulls: int | None, effect: Effect, sides: Sides = 2) -> None:
        if (labels := labels_of(correlation, 1)) is not None:
            self._set_fields(_labels=ModelLabels(dependence=labels))
            effect = (
                alignment.aligned_with_last_columns(correlation, effect, "the effects") if labels_of(effect) else effect
            )
        self._set_fields(nulls=nulls, effect=effect, sides=sides, factor=_correlation_factor(correlation))
        self._check(len(self.factor))

    def _with_dependence_in_order(self, order: np.ndarray) -> Self:
        return replace_unchecked(self, factor=self.factor[np.ix_(order, order)])

    def widened(self, width: int) -> Self:
        return self

    def noise(self, key: random.Key, stratum: random.Stratum | None = None) -> jax.Array:
        return matmul(jnp.asarray(self.factor, jnp.float32), normals(key, OWN_STREAM, self.n))

    def _correlation(self) -> Array:
        factor: Any = self.factor
        return matmul(factor, factor.T)


class Studentized(Shifted):
    """The base of the models whose statistics are t statistics if `df` is given, each with its own variance."""

    df: float | None

    def _check(self, n: int) -> None:
        super()._check(n)
        if self.df is not None and not checks.is_traced(self.df):
            self._set_fields(df=checks.positive(self.df, "df"))

    def _with_denominators(self, key: random.Key, numerator: jax.Array) -> jax.Array:
        if self.df is None:
            return numerator
        variance = random.chi_square(key, _VARIANCE_STREAM, self.n, self.df) / self.df
        return jnp.stack([numerator, lax.rsqrt(variance).astype(numerator.dtype)])

    def _statistics(self, noise: jax.Array, shift: jax.Array) -> jax.Array:
        return super()._statistics(noise, shift) if self.df is None else (noise[0] + shift) * noise[1]

    def cutoffs(self, thresholds: np.ndarray) -> np.ndarray:
        if self.df is None:
            return super().cutoffs(thresholds)
        tail, places = np.unique(np.minimum(thresholds, 1) / self.sides, return_inverse=True)
        return np.where(tail > 0, special.stdtrit(self.df, tail), -np.inf)[places].reshape(np.shape(thresholds))

    def _below(self, cutoffs: np.ndarray, mean: np.ndarray) -> np.ndarray:
        if self.df is None:
            return super()._below(cutoffs, mean)
        # A normal law stands in where it is as good. SciPy gives up only far out in a tail.
        finite = cutoffs.clip(-1e100, 1e100)
        normal = special.ndtr(
            (finite * (1 - 1 / (4 * max(self.df, 1))) - mean) / np.sqrt(1 + finite**2 / (2 * self.df))
        )
        below = normal if self.df > _NEARLY_NORMAL_DF else special.nctdtr(self.df, mean, cutoffs)
        return np.where(np.isnan(below) | np.isinf(cutoffs), cutoffs > mean, below)

    def p_values(self, scores: jax.Array) -> jax.Array:
        if self.df is None:
            return super().p_values(scores)
        tail = two_sided_p(scores, self.df) / 2
        return self.sides * jnp.where(scores <= 0, tail, 1 - tail)


@pytree("effect", "df", "rho")
@dataclass(frozen=True)
class StudentT(Studentized):
    """t statistics with equicorrelated numerators, each with its own estimate of the variance.

    Attributes:
        n: the number of hypotheses.
        nulls: how many of them have no effect. They come first. With None, all get an `effect`, and are null where that
            is 0, or with one side at most 0.
        effect: the noncentrality of the others: one number, one for each, or a `RandomEffect`. Groups of N and M that
            differ by d standard deviations give d·√(NM / (N + M)).
        df: the degrees of freedom, N + M − 2 for such groups.
        rho: the correlation of any two numerators, from 0 to 1.
        sides: 2 for two-sided tests, or 1 if only large statistics are significant.

    Raises:
        ValueError: if a count, an effect, `df` or ρ is out of range.
    """

    n: int
    nulls: int | None
    effect: Effect
    df: float
    rho: Scalar = 0.5
    sides: Sides = 2

    def __post_init__(self) -> None:
        self._check(self.n)

    def _check(self, n: int) -> None:
        if self.df is None:
            raise ValueError("df must be a positive number, got None; for normal statistics use Equicorrelated")
        super()._check(n)

    def noise(self, key: random.Key, stratum: random.Stratum | None = None) -> jax.Array:
        shared = random.normal(key, SHARED_STREAM, 0, stratum)
        return self._with_denominators(key, _mix(self.rho, shared, normals(key, OWN_STREAM, self.n)))
