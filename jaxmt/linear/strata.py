"""Sets of samples whose means are taken out, in place of a column for each."""

from typing import Any, NamedTuple

import numpy as np

from jaxmt._jax.arrays import matmul, namespace
from jaxmt._jax.types import ArrayT


class Strata(NamedTuple):
    """Rows have an entry for each sample along their last axis. One stratum stands for a constant."""

    codes: np.ndarray  # from 0, with none left out

    @staticmethod
    def of(labels: np.ndarray) -> "Strata":
        return Strata(np.unique(labels, return_inverse=True)[1])

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.codes)

    def sums(self, rows: ArrayT) -> ArrayT:
        sizes, xp = self.sizes, namespace(rows)
        if sizes.size == 1:
            return rows.sum(axis=-1, keepdims=True)
        if isinstance(rows, np.ndarray):
            in_order = rows.take(np.argsort(self.codes, kind="stable"), axis=-1)
            return np.add.reduceat(in_order, np.cumsum(sizes) - sizes, axis=-1)
        return matmul(rows, (xp.asarray(self.codes)[:, None] == xp.arange(sizes.size)).astype(rows.dtype))

    def counts(self, like: ArrayT, present: Any = None) -> Any:
        """Of the samples that are `present`."""
        return self.sizes.astype(like.dtype) if present is None else self.sums(present.astype(like.dtype))

    def means(self, rows: ArrayT, present: Any = None) -> ArrayT:
        """The rows must be 0 where they are not `present`."""
        return self.sums(rows) / namespace(rows).maximum(self.counts(rows, present), 1)

    def for_each_sample(self, values: ArrayT) -> ArrayT:
        return values if values.shape[-1] == 1 else values[..., self.codes]

    def centred(self, rows: ArrayT, present: Any = None) -> ArrayT:
        centred = rows - self.for_each_sample(self.means(rows, present))
        return centred if present is None else centred * present
