"""A score for each feature under any arrangement. A larger score is more significant.

Both kinds are pytrees. `by_feature` has an entry for each feature, from the least significant observed score up, and
`under(codes)` gives the function from some of those entries to their scores, with a column for each arrangement.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Generic

import jax
import jax.numpy as jnp

from jaxmt._jax.arrays import matmul, namespace
from jaxmt._jax.types import Array, ArrayT
from jaxmt._jax.user_functions import TracedFunction

_STATIC = {"static": True}
_FEW_COLUMNS = 8
_SAFELY_LEFT = 0.3
_LEAST_LEFT = 1e-12  # under some arrangements the covariates explain all of a feature, and 0 / 0 is then 0


def _sum_of_columns(products: ArrayT, columns: range, lanes: int) -> ArrayT:
    if len(columns) > _FEW_COLUMNS:
        chosen = products[..., columns.start * lanes : columns.stop * lanes]
        return chosen.reshape(*products.shape[:-1], len(columns), lanes).sum(axis=-2)
    first, *others = (products[..., column * lanes : (column + 1) * lanes] for column in columns)
    return reduce(operator.add, others, first)  # XLA fuses slices with what follows, but not a reduction


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LinearScores(Generic[ArrayT]):
    """The share of a feature's sum of squares that the tested columns explain. It rises with |t| and with F.

    With covariates, it is the share of what they leave. Welch's t is a function of such a share too, of a sum of
    squares in which the groups weigh differently. No score subtracts nearly equal numbers, as a variance would.
    """

    by_feature: ArrayT  # (feature, sample): residuals of length 1
    basis: ArrayT  # (column, code): the orthonormal design's value for each code
    spread: ArrayT | None  # for Welch's t, the weight of each code's squares
    signed: bool = field(metadata=_STATIC)  # whether a negative contrast counts as the least significant
    covariates: int = field(default=0, metadata=_STATIC)  # how many of the columns, which come last

    def float32_error(self) -> tuple[float, float]:
        """A bound on the absolute and on the relative error of a score's root, where the covariates leave enough."""
        product = (self.by_feature.shape[-1] + 4) * 2.0**-24  # of two vectors of length 1
        least = _SAFELY_LEFT if self.covariates else 1 if self.spread is None else float(self.spread.min())
        absolute = product * math.sqrt((len(self.basis) - self.covariates) / least)
        relative = product * (1 + math.sqrt(self.covariates) / _SAFELY_LEFT) + len(self.basis) * 2.0**-22
        return 1.01 * absolute, 1.01 * relative

    def under(self, codes: ArrayT) -> Callable[[ArrayT], ArrayT]:
        """`codes` is (..., sample, arrangement), in NumPy or in JAX. In float32 an unsafe score is infinite."""
        xp, lanes, tested = namespace(codes), codes.shape[-1], len(self.basis) - self.covariates
        design = xp.swapaxes(self.basis.T[codes], -1, -2).reshape(*codes.shape[:-1], len(self.basis) * lanes)
        spread = None if self.spread is None else self.spread[codes]

        def scores(residuals: ArrayT) -> ArrayT:
            if spread is None:
                products = matmul(residuals, design)
            else:  # XLA runs one batched product a third faster than two
                products, variance = matmul(xp.stack([residuals, residuals * residuals]), xp.stack([design, spread]))
            squares = products * (xp.abs(products) if self.signed else products)
            explained = _sum_of_columns(squares, range(tested), lanes)
            if not self.covariates:
                return explained if spread is None else explained / variance
            left = 1 - _sum_of_columns(products * products, range(tested, len(self.basis)), lanes)
            if left.dtype == jnp.float32:
                return xp.where(left > _SAFELY_LEFT, explained / left, xp.inf)
            return explained / xp.maximum(left, _LEAST_LEFT)

        return scores


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UsersScores(Generic[ArrayT]):
    """A user's statistic sees all features at once, in the user's order."""

    by_feature: ArrayT  # each feature's column in x
    function: TracedFunction
    x: ArrayT
    signed: bool = field(metadata=_STATIC)

    def statistics(self, codes: jax.Array) -> jax.Array:
        return jax.vmap(lambda each: self.function(self.x, each), in_axes=1, out_axes=1)(codes)

    def under(self, codes: jax.Array) -> Callable[[Array], jax.Array]:
        scores = as_scores(self.statistics(codes), self.signed)
        return lambda columns: scores[columns]


def as_scores(statistics: ArrayT, signed: bool) -> ArrayT:
    xp = namespace(statistics)
    return xp.where(xp.isnan(statistics), -jnp.inf, statistics if signed else xp.abs(statistics))


Scores = LinearScores | UsersScores
