"""Scores for features with gaps, which move with their residuals. Each arrangement is fitted to the samples present.

Features then differ in their degrees of freedom, and those with few would own every maximum. So all scores are on the
common scale. An arrangement that leaves a feature untestable gives it 0.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from jaxmt._host.labels import members
from jaxmt._jax.arrays import matmul, namespace, padded_size
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array, ArrayT, Values
from jaxmt.linear.least_squares import epsilon, safe_divide
from jaxmt.linear.scores import log1p, on_common_scale, tie_on_common_scale
from jaxmt.linear.strata import Strata

MAX_COLUMNS = 32  # a refit takes their cube


class WithGaps(NamedTuple):
    residuals: Array  # (feature, sample), of length 1, and 0 in a gap
    present: Array  # 1 or 0
    df: Array  # (feature, 1): the samples, less the strata that have any
    weight: float | Array  # of a moderated statistic; else 1
    prior_df: Array


def in_buckets(strata: Strata | None) -> tuple[np.ndarray, ...] | None:
    """Group the strata by size.

    Each is (stratum, member), for strata of like size, and filled up with −1. One stratum needs none.
    """
    if strata is None or strata.sizes.size == 1:
        return None if strata is None else ()
    buckets: dict[int, list[np.ndarray]] = {}
    for samples in members(strata.codes):
        width = padded_size(samples.size)
        buckets.setdefault(width, []).append(np.pad(samples, (0, width - samples.size), constant_values=-1))
    return tuple(np.array(rows, np.int32) for rows in buckets.values())


def _negligible(like: ArrayT) -> float:
    """The rounding error of a sum of squares from which others were subtracted."""
    return float(epsilon(like) ** 0.6)


@pytree("by_feature", "columns", "buckets")
@dataclass(frozen=True)
class GapScores:
    by_feature: WithGaps
    columns: Values  # (sample, column): the covariates, and then the tested ones
    buckets: tuple[Array, ...] | None  # None if a mean is tested
    signed: bool
    covariates: int = 0
    is_on_common_scale: bool = True  # or else a score is t·|t|, or F

    multiplications = 0

    @property
    def dtype(self) -> np.dtype:
        return self.by_feature.residuals.dtype

    @property
    def tie(self) -> float:
        return tie_on_common_scale(self.dtype)

    def floats(self, features: int) -> int:
        (samples, columns), strata = self.columns.shape, sum(map(len, self.buckets or ()))
        return max(columns**2 * max(samples, features), columns * features * strata)

    def for_statistics(self, signed: bool) -> Self:
        return replace(self, signed=signed, is_on_common_scale=False)

    def _of_t(self, ratio: ArrayT, df: ArrayT) -> ArrayT:
        """The score that belongs to t·|t| / df."""
        return on_common_scale(ratio, df) if self.is_on_common_scale else ratio * df

    def _explained_by_strata(self, present: ArrayT, design: ArrayT, columns: int) -> Iterator[ArrayT]:
        """Parts of the columns' Gram matrix, as (feature, column, column, arrangement)."""
        xp = namespace(design)
        for bucket in [None] if self.buckets == () else self.buckets or ():
            counted, rows = present[None], design[None]
            if bucket is not None:
                counted, rows = xp.swapaxes(present[:, bucket] * (bucket >= 0), 0, 1), design[bucket]
            sums = matmul(counted, rows).reshape(*counted.shape[:2], columns, -1)
            means = safe_divide(sums, counted.sum(axis=-1)[..., None, None])
            yield (sums[:, :, :, None] * means[:, :, None]).sum(axis=0)

    def _common(self, share: ArrayT, sign: ArrayT, df: Any, numerator_df: Any) -> ArrayT:
        xp = namespace(share)
        ratio = share / xp.maximum(1 - share, _negligible(share))
        if self.columns.shape[1] - self.covariates == 1:
            return self._of_t(xp.copysign(ratio, sign) if self.signed else ratio, df)
        count = xp.maximum(numerator_df, 1)
        if not self.is_on_common_scale:
            return ratio * df / count
        # Bartlett's χ², and then Wilson and Hilferty's normal score, since a feature may lack whole groups.
        z = (xp.cbrt((df + count / 2 - 1) * log1p(ratio) / count) - 1 + 2 / (9 * count)) * xp.sqrt(4.5 * count)
        return xp.maximum(z, 0) ** 2

    def under(self, arranged: ArrayT) -> Callable[[WithGaps], ArrayT]:
        xp, (samples, columns, lanes) = namespace(arranged), arranged.shape
        design, pairs = arranged.reshape(samples, -1), (arranged[:, :, None] * arranged[:, None]).reshape(samples, -1)

        def scores(part: WithGaps) -> ArrayT:
            squares = matmul(part.present, pairs).reshape(-1, columns, columns, lanes)
            gram = squares - sum(self._explained_by_strata(part.present, design, columns))
            products = matmul(part.residuals, design).reshape(-1, columns, lanes)
            explained, adds = [], []
            for column in range(columns):  # Gaussian elimination
                pivot, sign = gram[:, 0, 0], products[:, 0]
                adds.append(pivot > _negligible(pivot) * (squares[:, column, column] + 1 / samples))
                inverse = xp.where(adds[-1], 1 / xp.where(adds[-1], pivot, 1), 0)
                explained.append(sign * sign * inverse)
                slopes = gram[:, 1:, 0] * inverse[:, None]
                products = products[:, 1:] - slopes * sign[:, None]
                gram = gram[:, 1:, 1:] - slopes[:, :, None] * gram[:, None, 0, 1:]
            first, ranks = self.covariates, [each.astype(part.df.dtype) for each in adds]
            df, numerator_df = part.df - sum(ranks), sum(ranks[first:])
            left = xp.maximum(1 - sum(explained[:first]), _negligible(design)) if first else 1
            share = xp.minimum(sum(explained[first:]) / left, 1) * part.weight
            return xp.where(
                (df > 0) & (numerator_df > 0), self._common(share, sign, df + part.prior_df, numerator_df), 0
            )

        return scores


@pytree("by_feature", "columns", "buckets")
@dataclass(frozen=True)
class TwoGroupGapScores(GapScores):
    """A substitute for two groups and no covariates, which need no refit. The one column marks the second group."""

    def under(self, arranged: ArrayT) -> Callable[[WithGaps], ArrayT]:
        xp, marks = namespace(arranged), arranged[:, 0]

        def scores(part: WithGaps) -> ArrayT:
            size, total, samples = matmul(part.present, marks), matmul(part.residuals, marks), part.df + 1
            whole, explained = size * (samples - size), total * total * (samples * part.weight)
            ratio = explained / xp.maximum(whole - explained, _negligible(total) * xp.maximum(whole, 1))
            common = self._of_t(xp.copysign(ratio, total) if self.signed else ratio, part.df - 1 + part.prior_df)
            return xp.where((part.df > 1) & (whole > 0), common, 0)

        return scores


@pytree("by_feature", "columns", "buckets")
@dataclass(frozen=True)
class WelchGapScores(GapScores):
    """Welch's t for features with gaps.

    The one column marks the second group. The smaller group gives the degrees of freedom: more would err.
    """

    def under(self, arranged: ArrayT) -> Callable[[WithGaps], ArrayT]:
        xp, marks = namespace(arranged), arranged[:, 0]

        def scores(part: WithGaps) -> ArrayT:
            size, total, squares = (matmul(rows, marks) for rows in (part.present, part.residuals, part.residuals**2))
            other = part.df + 1 - size
            df = xp.minimum(size, other) - 1
            size, other = xp.maximum(size, 2), xp.maximum(other, 2)
            # Divisions are slow, so both sides of the ratio are multiplied by all their denominators.
            difference = total * (size + other)
            variance = (squares * size - total**2) * other**2 * (other - 1)
            variance += ((1 - squares) * other - total**2) * size**2 * (size - 1)
            both_df = (size - 1) * (other - 1)
            square = difference * (xp.abs(difference) if self.signed else difference) * both_df
            ratio = square / (xp.maximum(variance, _negligible(total) * other**2 * both_df) * xp.maximum(df, 1))
            return xp.where(df > 0, self._of_t(ratio, df), 0)

        return scores
