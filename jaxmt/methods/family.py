"""What a method is given: families of p-values, and the facts that its constants may depend on."""

import hashlib
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxmt._jax.arrays import arange_like, cumsum, namespace
from jaxmt._jax.types import Array, ArrayT, Values
from jaxmt.core.rates import Rate
from jaxmt.core.scales import Scale


class Budget(NamedTuple):
    max_iterations: int | None = None
    deadline: float | None = None
    progress: bool | None = None


class LargestWeightMeans:
    """The mean of the i largest weights, for each i. Concrete ones can be a key, so that constants are remembered."""

    def __init__(self, weights: ArrayT) -> None:
        self.means = cumsum(namespace(weights).sort(weights)[::-1]) / (arange_like(weights.size, weights) + 1)

    @cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(self.means.tobytes()).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LargestWeightMeans) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)


class Family(NamedTuple):
    """All that a recipe may depend on, apart from the p-values."""

    n: Any  # an int, or in a traced call a JAX float
    rate: Rate
    budget: Budget = Budget()
    largest_weights: LargestWeightMeans | None = None  # if the hypotheses have unequal weights

    def ranks(self, count: int) -> Values:
        """The first so many ranks.

        A traced family goes on past n, over its missing values. They repeat rank n, at which a 1 cannot pass.
        """
        xp, ranks = namespace(self.n), arange_like(count, self.n) + 1
        return ranks if xp is np else xp.minimum(ranks, self.n)


def ranks(count: int) -> np.ndarray:
    return np.arange(1.0, count + 1)


class Families(NamedTuple):
    """Families along the last axis: rows in NumPy, or any batch in JAX. Each field has an entry for each hypothesis."""

    values: Any  # on the inner scale, and divided by any weights; NaN where missing
    weights: Any = None  # with a mean of 1
    constants: Array | None = None  # by rank, where the host has solved an LP for each traced family's weights


class Setting(NamedTuple):
    """What is static in a call."""

    rate: Rate
    scale: Scale
    n: int | None  # None for each family's number of values

    def sizes(self, values: ArrayT) -> ArrayT:
        """n for each traced family, in the dtype of its values."""
        xp = namespace(values)
        present = (~xp.isnan(values)).sum(axis=-1, dtype=xp.int32).astype(values.dtype)
        return xp.maximum(present, 1) if self.n is None else xp.full_like(present, self.n)


class Ranked(NamedTuple):
    """The smallest values of a family, sorted: rows of NumPy families of one size, or one family in JAX."""

    values: Any
    family: Family
    scale: Scale
    weights: Any = None
    constants: Array | None = None
    can_pass: Any = None  # False at a missing value or a weight of 0, which come last; None if there is none

    @property
    def length(self) -> int:
        return int(self.values.shape[-1])
