"""What a named statistic is under any arrangement of the design: a score, which is larger the more significant it is.

This is the Freedman-Lane scheme. Each feature's residuals on the covariates are held fixed, and the full model is
fitted with its rows rearranged. No score subtracts nearly equal numbers, as a variance would, so ties stay ties.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np

from jaxmt._jax.arrays import matmul, namespace
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array, ArrayT, Size, Values

_FEW_COLUMNS = 8
_SAFELY_LEFT = 0.3  # where the covariates leave less, float32's error has no useful bound
# By the size of a float. Under some arrangements the covariates explain all of a feature, and 0 / 0 is then 0.
_LEAST_LEFT = {8: 1e-12, 4: 1e-5}

Product = Callable[[Any, Any], Any]  # `matmul`, or one that lays out its result otherwise


def _sum_of_columns(products: ArrayT, columns: range, lanes: int) -> ArrayT:
    if len(columns) > _FEW_COLUMNS:
        chosen = products[..., columns.start * lanes : columns.stop * lanes]
        return chosen.reshape(*products.shape[:-1], len(columns), lanes).sum(axis=-2)
    first, *others = (products[..., column * lanes : (column + 1) * lanes] for column in columns)
    return reduce(operator.add, others, first)  # XLA fuses slices with what follows, but not a reduction


@pytree("by_feature", "columns")
@dataclass(frozen=True)
class LinearScores:
    """The share of what the covariates leave of a feature that the tested columns explain. It rises with |t| and F."""

    by_feature: Values  # (feature, sample): residuals of length 1
    columns: Values  # (sample, column): the orthonormal design
    signed: bool  # whether a negative contrast counts as the least significant
    covariates: int = 0  # how many of the columns, which come last
    is_screening: bool = False  # then a score whose error has no bound is infinite

    @property
    def dtype(self) -> np.dtype:
        return self.by_feature.dtype

    @property
    def multiplications(self) -> int:
        return len(self.by_feature) * self.columns.size

    def floats(self, features: int) -> int:
        return self.columns.shape[1] * max(len(self.columns), features)

    def for_statistics(self, signed: bool) -> Self:
        return replace(self, signed=signed)

    def _squares(self, products: ArrayT) -> ArrayT:
        return products * (namespace(products).abs(products) if self.signed else products)

    @property
    def tie(self) -> float:
        """How far the root of a score may fall short of another by rounding alone."""
        return 1e-10 if self.dtype == np.float64 else 2.0**-19

    def under(self, arranged: ArrayT, product: Product = matmul) -> Callable[[ArrayT], ArrayT]:
        xp = namespace(arranged)
        *batch, samples, columns, lanes = arranged.shape
        design, tested = arranged.reshape(*batch, samples, columns * lanes), columns - self.covariates

        def scores(residuals: ArrayT) -> ArrayT:
            products = product(residuals, design)
            explained = _sum_of_columns(self._squares(products), range(tested), lanes)
            if not self.covariates:
                return explained
            left = 1 - _sum_of_columns(products * products, range(tested, columns), lanes)
            if self.is_screening:
                return xp.where(left > _SAFELY_LEFT, explained / left, xp.inf)
            return explained / xp.maximum(left, _LEAST_LEFT[left.dtype.itemsize])

        return scores

    def _explained_over_least_divisor(self) -> float:
        return (self.columns.shape[1] - self.covariates) / (_SAFELY_LEFT if self.covariates else 1)

    def float32_error(self) -> tuple[float, float]:
        """A bound on the absolute and on the relative error of a score's root."""
        samples, columns = self.columns.shape
        of_a_product = (samples + 4) * 2.0**-24  # of two vectors of length 1
        absolute = of_a_product * math.sqrt(self._explained_over_least_divisor())
        relative = of_a_product * (1 + math.sqrt(self.covariates) / _SAFELY_LEFT) + columns * 2.0**-22
        return 1.01 * absolute, 1.01 * relative


@pytree("by_feature", "columns")
@dataclass(frozen=True)
class WelchScores(LinearScores):
    """Scores for Welch's t.

    A share of a sum of squares in which the groups have weights, which the second column holds.
    """

    def under(self, arranged: ArrayT, product: Product = matmul) -> Callable[[ArrayT], ArrayT]:
        xp = namespace(arranged)
        contrast_and_weights = xp.moveaxis(arranged, -2, 0)

        def scores(residuals: ArrayT) -> ArrayT:
            # XLA runs one batched product a third faster than two.
            products, squares = product(xp.stack([residuals, residuals * residuals]), contrast_and_weights)
            return self._squares(products) / xp.maximum(squares, 1e-30)  # a constant feature has none

        return scores

    def _explained_over_least_divisor(self) -> float:
        return 1 / float(self.columns[:, 1].min())


@pytree("by_feature", "columns")
@dataclass(frozen=True)
class ModeratedScores(LinearScores):
    """Scores for the moderated t: the share times a weight of at most 1, which is each feature's last entry."""

    def under(self, arranged: ArrayT, product: Product = matmul) -> Callable[[ArrayT], ArrayT]:
        shares = super().under(arranged, product)
        return lambda rows: shares(rows[..., :-1]) * rows[..., -1:]

    def float32_error(self) -> tuple[float, float]:
        absolute, relative = super().float32_error()
        return absolute, relative + 2.0**-23


@pytree("by_feature", "columns")
@dataclass(frozen=True)
class BaselineScores(LinearScores):
    """ANCOVA's share. `by_feature` is (feature, 2, sample): the residuals on the baseline, and the baseline.

    The arms are permuted, and each baseline stays with its follow-up, which under randomisation is exact.
    """

    multiplications = 0  # there is no bound on float32's error

    def floats(self, features: int) -> int:
        return max(len(self.columns), 2 * features)

    def under(self, arranged: ArrayT, product: Product = matmul) -> Callable[[ArrayT], ArrayT]:
        xp, arm = namespace(arranged), arranged[:, 0]

        def scores(rows: ArrayT) -> ArrayT:
            left = 1 - product(rows[:, 1], arm) ** 2
            return self._squares(product(rows[:, 0], arm)) / xp.maximum(left, _LEAST_LEFT[left.dtype.itemsize])

        return scores


def log1p(x: ArrayT) -> ArrayT:
    """log(1 + x) for finite x ≥ 0."""
    xp = namespace(x)
    if xp is np or x.dtype != np.float64:
        return xp.log1p(x)
    from jax import lax

    from jaxmt._jax.cpu import polynomials

    return lax.platform_dependent(x, cpu=polynomials.log1p, default=xp.log1p)


def on_common_scale(ratio: ArrayT, df: float | Array) -> ArrayT:
    """From t·|t| / df to z·|z|, for a z that is nearly normal whatever the degrees of freedom."""
    xp = namespace(ratio)
    return xp.copysign((df - 0.5) * log1p(xp.abs(ratio)), ratio)


def tie_on_common_scale(dtype: np.dtype) -> float:
    """How far the root of such a score may fall short of another by rounding alone."""
    return 1e-6 if dtype == np.float64 else 5e-5


class Reference(NamedTuple):
    """The map from scores to statistics.

    A score u stands for t², or F, of κ·v / (1 − v), where v is u times the `weight`.
    """

    kappa: float | Array
    df: Size  # for the common scale
    weight: float | Array = 1.0

    def _odds(self, scores: ArrayT) -> ArrayT:
        xp, shares = namespace(scores), scores * self.weight
        return shares / xp.maximum(1 - xp.abs(shares), _LEAST_LEFT[scores.dtype.itemsize] ** 0.75)

    def squares(self, scores: ArrayT) -> ArrayT:
        """t·|t|, or F."""
        return self._odds(scores) * self.kappa

    def common(self, scores: ArrayT) -> ArrayT:
        return on_common_scale(self._odds(scores) * (self.kappa / self.df), self.df)
