"""Solving (Aᵀ D A + a tridiagonal matrix) x = g for a staircase A, in linear time.

Columns are cut into blocks. The rows that turn in a block see the later columns only through a short state: the
exponential sums of `core.tail`, the sum along `suffix`, and the next x. They see the earlier ones through one sum
along `chain`, which joins the state as a total minus its later terms. Cholesky's elimination then runs from left to
right on small dense matrices, and a multiplier makes that total come out right.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from jaxmt.core.staircase import Staircase
from jaxmt.core.tail import exponentials

_BLOCK = 64
_CHAIN, _SUFFIX, _NEXT = range(3)  # the first states; the exponential sums follow
_PIVOT_FLOORS = 1e-15, 1e-12, 1e-9, 1e-6, 1e-3  # shares of the diagonal to add, until rounding leaves it positive


def _decay(exponents: np.ndarray) -> np.ndarray:
    return np.exp(-np.minimum(exponents, 80)) * (exponents < 80)  # subnormal numbers are slow


class _Block(NamedTuple):
    columns: slice
    rows: np.ndarray
    entries: np.ndarray  # of its rows, for its own x and then for the state on its right
    feed: np.ndarray  # the state on its left is feed @ x + carry · the state on its right


class NormalEquations:
    """The normal equations of these `rows` of a padded staircase, with its columns in units of `unit`."""

    def __init__(self, a: Staircase, rows: np.ndarray, unit: np.ndarray) -> None:
        self.unit, self.scale = unit, a.scale
        size = unit.size
        rates, weights = exponentials(int(a.distance.max()) + size) if a.distance.any() else (np.zeros(0),) * 2
        self.carry = np.append([1, 1, 0], _decay(rates * _BLOCK))
        powers = _decay(np.outer(rates, np.arange(_BLOCK)))
        rows = rows[np.argsort(a.pivot[rows], kind="stable")]
        ends = np.searchsorted(a.pivot[rows], np.arange(0, size + 1, _BLOCK))
        self.blocks = []
        for number in range(max(np.flatnonzero(unit)[-1], a.pivot[rows].max(initial=0)) // _BLOCK + 1):
            own, columns = rows[ends[number] : ends[number + 1]], slice(number * _BLOCK, (number + 1) * _BLOCK)
            index, scale, distance = np.arange(columns.start, columns.stop), a.scale[own, None], a.distance[own, None]
            inside = a.entries(own[:, None], index[None]) - scale * a.chain[columns]
            beyond = scale * (distance > 0) * weights * _decay((distance + columns.stop - a.pivot[own, None]) * rates)
            entries = np.hstack([inside * unit[columns], scale, a.far[own, None], 0 * scale, beyond])
            feed = np.vstack([-a.chain[columns], a.suffix[columns], index == columns.start, powers]) * unit[columns]
            self.blocks.append(_Block(columns, own, entries, feed))

    def _eliminate(self, by_row: np.ndarray, by_order: np.ndarray, by_column: np.ndarray) -> tuple[list, float]:
        """For each block the inverse of its Cholesky factor, and its coupling with the state. Then the last pivot."""
        carry, inner, factors = self.carry, np.arange(_BLOCK), []
        gram = np.zeros((carry.size, carry.size))
        gram[_CHAIN, _CHAIN] = by_row @ self.scale**2  # holds the total near its value, which steadies the multiplier
        both_carried = np.outer(carry, carry)
        for columns, rows, entries, feed in self.blocks:
            weighted, fed = entries * np.sqrt(by_row[rows, None]), gram @ feed
            whole, unit, order = weighted.T @ weighted, self.unit[columns], by_order[columns]
            own, across = whole[:_BLOCK, :_BLOCK] + fed.T @ feed, whole[:_BLOCK, _BLOCK:] + fed.T * carry
            gram = whole[_BLOCK:, _BLOCK:] + gram * both_carried
            own[inner, inner] += by_column[columns] + (order + np.append(0, order[:-1])) * unit**2
            own[inner[1:], inner[:-1]] -= order[:-1] * unit[1:] * unit[:-1]
            across[-1, _NEXT] -= order[-1] * unit[-1]
            gram[_NEXT, _NEXT] += order[-1]
            diagonal = np.abs(own.diagonal())
            for floor in _PIVOT_FLOORS:
                factor, failed = lapack.dpotrf(own + np.diag(floor * diagonal), lower=True)
                if not failed:
                    break
            else:
                raise np.linalg.LinAlgError("the normal equations are not positive definite")
            # A triangular solve would wake the threads of SciPy's BLAS, which then fight with NumPy's.
            factor = lapack.dtrtri(factor, lower=True)[0]
            coupling = factor @ across
            gram -= coupling.T @ coupling
            factors.append((factor, coupling))
        return factors, gram[_CHAIN, _CHAIN]

    def factor(self, by_row: np.ndarray, by_order: np.ndarray, by_column: np.ndarray) -> Callable[..., np.ndarray]:
        """Solves with the Hessian of ½ Σ by_row (Az)² + by_order (z_j − z_(j+1))² + by_column x², z = unit · x."""
        (factors, last_pivot), carry = self._eliminate(by_row, by_order, by_column), self.carry

        def sweep(g: np.ndarray, pull: float) -> tuple[np.ndarray, float]:
            """The solution, and by how much the total is then off."""
            x, state = np.zeros(g.size), pull * (np.arange(carry.size) == _CHAIN)
            for block, (factor, coupling) in zip(self.blocks, factors, strict=True):
                x[block.columns] = part = factor @ (g[block.columns] + state @ block.feed)
                state = carry * state - part @ coupling
            state = state * (np.arange(carry.size) == _CHAIN) / (last_pivot or 1)
            for block, (factor, coupling) in zip(self.blocks[::-1], factors[::-1], strict=True):
                x[block.columns] = part = (x[block.columns] - coupling @ state) @ factor
                state = carry * state + block.feed @ part
            return x, state[_CHAIN]

        response, off_per_pull = sweep(np.zeros(self.unit.size), 1.0)

        def solve(g: np.ndarray) -> np.ndarray:
            x, off = sweep(g, 0.0)
            return x - off / off_per_pull * response

        return solve
