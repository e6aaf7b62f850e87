"""Every criterion matrix in O(n) numbers, with its products. docs/mathematics.md derives the form."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxmt._jax.arrays import namespace, scatter_add, sum_after, sum_before
from jaxmt._jax.types import ArrayT, Step
from jaxmt.core.rates import FDP, FDR, FWER, Rate, fewest_errors, floor_affine
from jaxmt.core.tail import Tail


class Staircase(NamedTuple):
    """A nonnegative matrix whose row i turns at column pivot[i]. Its entry in column j is

    - left of the pivot: scale[i] · chain[j];
    - at the pivot: diagonal[i];
    - right of it: far[i] · suffix[j], plus scale[i] / (h(h + 1)) with h = distance[i] + j − pivot[i] in rows
      whose distance is not 0.

    Fields are all NumPy arrays or all JAX arrays, and so are the vectors to multiply.
    """

    pivot: np.ndarray
    scale: np.ndarray
    diagonal: np.ndarray
    far: np.ndarray
    distance: np.ndarray
    chain: np.ndarray
    suffix: np.ndarray
    tail: Tail | None = None

    def entries(self, row: ArrayT, column: ArrayT) -> ArrayT:
        """The entries at index arrays that broadcast against each other."""
        xp = namespace(self.scale)
        past, scale, distance = column - self.pivot[row], self.scale[row], self.distance[row]
        h = xp.maximum(distance + past, 1).astype(scale.dtype)
        right = self.far[row] * self.suffix[column] + xp.where(distance > 0, scale / (h * (h + 1)), 0)
        return xp.where(past < 0, scale * self.chain[column], xp.where(past == 0, self.diagonal[row], right))

    def matvec(self, x: ArrayT) -> ArrayT:
        out = self.scale * sum_before(self.chain * x)[self.pivot] + self.diagonal * x[self.pivot]
        out += self.far * sum_after(self.suffix * x)[self.pivot]
        return out if self.tail is None else out + self.tail.matvec(x)

    def rmatvec(self, y: ArrayT) -> ArrayT:
        def by_pivot(values: np.ndarray) -> ArrayT:
            return scatter_add(y * values, self.pivot, self.chain.size)

        out = self.chain * sum_after(by_pivot(self.scale)) + by_pivot(self.diagonal)
        out += self.suffix * sum_before(by_pivot(self.far))
        return out if self.tail is None else out + self.tail.rmatvec(y, self.chain.size)

    def with_rows_times(self, factor: np.ndarray) -> "Staircase":
        tail = self.tail and self.tail._replace(scale=self.tail.scale * factor)
        return self._replace(
            scale=self.scale * factor, diagonal=self.diagonal * factor, far=self.far * factor, tail=tail
        )

    def with_tail(self, longest: int) -> "Staircase":
        """Add the tables that products need, given that no h exceeds `longest`."""
        if not self.distance.any():
            return self
        return self._replace(tail=Tail.build(self.pivot, self.distance, self.scale, self.chain.size, longest))


def levels(n: int, rate: Rate) -> np.ndarray:
    """m(1), ..., m(n): the divisor of each increment of the constants, left of a row's pivot.

    With k > n no error is possible and the matrix would be zero; k = n stands in, which is conservative.
    """
    ranks = np.arange(1, n + 1)
    return ranks if isinstance(rate, FDR) else fewest_errors(rate, ranks, n)


def first_error(m: np.ndarray, rate: FWER | FDP) -> np.ndarray:
    """N(1), ..., N(n): with i true hypotheses, a step-down procedure first errs at one of their N(i) smallest."""
    n, (a, b) = m.size, rate.gamma.as_integer_ratio()
    n_null = np.arange(1, n + 1)
    reachable = np.minimum(floor_affine(n - n_null, a, a * (b - a) // b, b - a), n).astype(np.int64) + 1
    return np.minimum(np.minimum(m[-1], n_null), np.maximum(min(rate.k, n), reachable))


def _exceedance(n: int, rate: FWER | FDP, step: Step) -> Staircase:
    n_null = np.arange(1, n + 1)
    n_alt, m = n - n_null, levels(n, rate)
    if step == "up":
        end = np.searchsorted(m, n_null, side="right")
        turn = np.minimum(end, np.searchsorted(n_null - m, n_alt, side="right"))
    else:
        errors = first_error(m, rate)
        end = turn = np.minimum(n_alt + errors, np.searchsorted(m, errors, side="right"))
    has_tail, pivot = turn < end, np.maximum(turn - 1, 0)
    scale = np.where(end > 0, n_null, 0.0)
    return Staircase(
        pivot=pivot,
        scale=scale,
        diagonal=scale / np.where(has_tail, m[pivot] * (m[pivot] + 1.0), m[pivot]),
        far=np.where(has_tail, n_null / (n_null + 1), 0.0),  # brings the last column's entry up to 1
        distance=np.where(has_tail, m[pivot], 0),
        chain=np.diff(m, append=m[-1]) / (m * (m + 1.0)),
        suffix=(n_null == n).astype(np.float64),
    )


def _false_discovery_rate(n: int, step: Step) -> Staircase:
    rank, none = np.arange(1.0, n + 1), np.zeros(n)
    chain, no_tail = 1 / (rank * (rank + 1)), np.zeros(n, np.int64)
    if step == "up" or n == 1:
        return Staircase(np.full(n, n - 1), rank, rank / n, none, no_tail, chain, none)
    n_alt = n - rank
    diagonal = 2 * rank / ((n_alt + 1) * (n_alt + 2))
    diagonal[0] = 1 / n
    suffix = 2 * chain / np.maximum(rank - 1, 1)
    suffix[-1] = 1 / (n * (n - 1))
    return Staircase(n_alt.astype(np.int64), rank, diagonal, rank * n_alt, no_tail, chain, suffix)


def _build(n: int, rate: Rate, step: Step) -> Staircase:
    bare = _false_discovery_rate(n, step) if isinstance(rate, FDR) else _exceedance(n, rate, step)
    return bare.with_tail(n)


_build_cached = lru_cache(maxsize=8)(_build)


def staircase(n: int, rate: Rate, step: Step) -> Staircase:
    """The matrix of a criterion for n ≥ 1, in NumPy float64. Large ones are not kept."""
    return (_build_cached if n <= 100_000 else _build)(n, rate, step)
