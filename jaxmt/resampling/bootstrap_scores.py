"""The studentised bootstrap's t, for one sample or Welch's for two groups (Efron and Tibshirani 1993, chapter 16)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from jaxmt._jax.arrays import matmul, namespace
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array, ArrayT
from jaxmt.linear.design import Design
from jaxmt.linear.least_squares import epsilon, safe_divide
from jaxmt.linear.scores import on_common_scale, tie_on_common_scale
from jaxmt.linear.statistics import Residuals


class Centred(NamedTuple):
    rows: Array  # (feature, sample): centred in each group, and 0 in a gap
    present: Array | None  # 1 or 0
    effect: Array  # (feature, 1)
    df: Array  # for the common scale: the smaller group's


@pytree("by_feature", "columns")
@dataclass(frozen=True)
class BootstrapScores:
    """The studentised bootstrap's scores.

    An arrangement counts how often each row is drawn. The observed one draws none, and stands for the data.
    """

    by_feature: Centred
    columns: Array  # (sample, group): 1 for its members
    signed: bool
    is_on_common_scale: bool = True  # or else a score is t·|t|

    multiplications = 0

    @staticmethod
    def of(residuals: Residuals, design: Design, signed: bool) -> "BootstrapScores":
        rows, xp = residuals.rows, namespace(residuals.rows)
        members = xp.asarray(design.groups[:, None] == np.arange(design.group_count), rows.dtype)
        present = None if residuals.present is None else residuals.present.astype(rows.dtype)
        sizes = matmul(xp.ones_like(rows) if present is None else present, members)
        means = safe_divide(matmul(rows, members), sizes)
        centred = rows - matmul(means, members.T) * (1 if present is None else present)
        effect = means[:, -1:] - (means[:, :1] if design.group_count == 2 else 0)
        df = xp.maximum(sizes.min(axis=1, keepdims=True) - 1, 1)
        return BootstrapScores(Centred(centred, present, effect, df), members, signed)

    @property
    def dtype(self) -> np.dtype:
        return self.by_feature.rows.dtype

    @property
    def tie(self) -> float:
        return tie_on_common_scale(self.dtype)

    def floats(self, features: int) -> int:
        return self.columns.shape[1] * max(len(self.columns), features)

    def for_statistics(self, signed: bool) -> Self:
        return replace(self, signed=signed, is_on_common_scale=False)

    def under(self, arranged: ArrayT) -> Callable[[Centred], ArrayT]:
        xp = namespace(arranged)
        is_observed = (arranged == 0).all(axis=(0, 1))
        counts = xp.where(is_observed[None, None], self.columns[:, :, None], arranged)

        def scores(part: Centred) -> ArrayT:
            means, variance, is_testable = [], 0, True
            for own in (counts[:, group] for group in range(counts.shape[1])):
                size = own.sum(axis=0, keepdims=True) if part.present is None else matmul(part.present, own)
                is_testable, size = is_testable & (size > 1), xp.maximum(size, 2)
                total = matmul(part.rows, own)
                means.append(total / size)
                variance += (matmul(part.rows * part.rows, own) - total * means[-1]) / (size * (size - 1))
            effect = means[-1] - (means[0] if len(means) == 2 else 0) + xp.where(is_observed[None], part.effect, 0)
            least = epsilon(effect) / len(counts) ** 2  # a draw may have no variance at all
            ratio = effect * (xp.abs(effect) if self.signed else effect) / (xp.maximum(variance, least) * part.df)
            return xp.where(
                is_testable, on_common_scale(ratio, part.df) if self.is_on_common_scale else ratio * part.df, 0
            )

        return scores
