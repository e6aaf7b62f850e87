"""Sets of samples whose means are taken out, in place of a column for each."""

from typing import NamedTuple

import numpy as np

from jaxmt._jax.arrays import matmul, namespace
from jaxmt._jax.types import Array, ArrayT


class Strata(NamedTuple):
    """A partition of the samples. Values are (sample,) or (sample, feature). One stratum stands for a constant."""

    codes: np.ndarray  # from 0, with none left out

    @staticmethod
    def of(labels: np.ndarray) -> "Strata":
        return Strata(np.unique(labels, return_inverse=True)[1])

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.codes)

    def sums(self, values: ArrayT) -> ArrayT:
        sizes, xp = self.sizes, namespace(values)
        if sizes.size == 1:
            return values.sum(axis=0, keepdims=True)
        if isinstance(values, np.ndarray):
            in_order = values.T.take(np.argsort(self.codes, kind="stable"), axis=-1)
            return np.add.reduceat(in_order, np.cumsum(sizes) - sizes, axis=-1).T
        return matmul((xp.arange(sizes.size)[:, None] == xp.asarray(self.codes)).astype(values.dtype), values)

    def counts(self, like: ArrayT, present: Array | None = None) -> Array:
        """The number of samples that are `present` in each stratum."""
        if present is None:
            return self.sizes.astype(like.dtype).reshape(-1, *[1] * (like.ndim - 1))
        return self.sums(present.astype(like.dtype))

    def means(self, values: ArrayT, present: Array | None = None) -> ArrayT:
        """Each stratum's mean. The values must be 0 where they are not `present`."""
        return self.sums(values) / namespace(values).maximum(self.counts(values, present), 1)

    def for_each_sample(self, values: ArrayT) -> ArrayT:
        return values if len(values) == 1 else values.T[..., self.codes].T

    def centred(self, values: ArrayT, present: Array | None = None) -> ArrayT:
        centred = values - self.for_each_sample(self.means(values, present))
        return centred if present is None else centred * present
