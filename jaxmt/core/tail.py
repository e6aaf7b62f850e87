"""Products with the dense part of the step-up matrices, in time close to linear.

Row i sums x_l / (h(h + 1)) over the columns right of its pivot, where h grows by one per column. Columns are
cut into blocks. A row meets its own block directly, and later blocks through

    1 / (h(h + 1)) = ∫ exp(−ht) (1 − exp(−t)) dt,

whose trapezoid rule in log t is a sum of about a hundred exponentials, each one a recurrence over blocks.
Every term is positive, and the relative error is a few units of float64's last place.
"""

from typing import NamedTuple

import numpy as np

from jaxmt._jax.arrays import ceil_div, matmul, namespace, scatter_add
from jaxmt._jax.types import Array, ArrayT

_BLOCK = 32
_LOG_STEP = 0.25


def exponentials(longest: int) -> tuple[np.ndarray, np.ndarray]:
    """Rates and weights with Σ weight · exp(−h · rate) = 1 / (h(h + 1)) for 1 ≤ h ≤ longest."""
    rates = np.exp(np.arange(3.75, np.log(1e-9 / longest), -_LOG_STEP))
    weights = _LOG_STEP * rates * -np.expm1(-rates)
    # The slowest exponentials are straight lines over the whole range, so one stands for them all.
    slow = rates * longest < 2e-4
    total = weights[slow].sum()
    return np.append(rates[~slow], rates[slow] @ weights[slow] / total), np.append(weights[~slow], total)


def _decayed_suffix_sums(x: ArrayT, decay: ArrayT) -> ArrayT:
    """out[:, b] = Σ_{b' ≥ b} x[:, b'] · decay[0] ** (b' − b), by pairs so that rounding does not pile up."""
    xp, (nodes, blocks) = namespace(x), x.shape
    if blocks == 1:
        return x
    x = xp.pad(x, ((0, 0), (0, blocks % 2)))
    even = _decayed_suffix_sums(x[:, ::2] + decay[0] * x[:, 1::2], decay[1:])
    odd = x[:, 1::2] + decay[0] * xp.pad(even[:, 1:], ((0, 0), (0, 1)))
    return xp.stack([even, odd], axis=2).reshape(nodes, -1)[:, :blocks]


def _sums_of_later_blocks(x: ArrayT, decay: ArrayT) -> ArrayT:
    return namespace(x).pad(_decayed_suffix_sums(x, decay)[:, 1:], ((0, 0), (0, 1)))


class Tail(NamedTuple):
    """The tail of a step-up matrix, arranged for fast products.

    Each row sits in the block of its pivot, at a place that equals its extra distance h.
    """

    slot: np.ndarray  # (rows,) place · blocks + block
    scale: np.ndarray  # (rows,) 0 for a row without a tail
    pivot: np.ndarray  # (block, blocks) the pivot of the row at each place, within its block
    near: np.ndarray  # (2 · block, blocks) the kernel at place + column
    powers: np.ndarray  # (block, nodes) exp(−rate · place)
    far: np.ndarray  # (nodes, blocks) weight · exp(−rate · distance from place 0 to the next block)
    decay: np.ndarray  # (levels, nodes, 1) exp(−rate · block · 2 ** level)

    @staticmethod
    def build(pivot: np.ndarray, distance: np.ndarray, scale: np.ndarray, columns: int, longest: int) -> "Tail":
        """Arrange the rows in blocks.

        `distance` is h at the pivot, or 0 for a row without a tail; no h exceeds `longest`.
        """
        blocks = ceil_div(columns, _BLOCK)
        rows = np.flatnonzero(distance)
        block, inside = np.divmod(pivot[rows], _BLOCK)
        at_block_start = distance[rows] - inside
        base = np.full(blocks, longest)
        np.minimum.at(base, block, at_block_start)
        slot = np.zeros(pivot.size, np.int64)
        slot[rows] = (at_block_start - base[block]) * blocks + block
        pivots = np.full(_BLOCK * blocks, _BLOCK, np.int8)
        pivots[slot[rows]] = inside
        h = np.maximum(base + np.arange(2.0 * _BLOCK)[:, None], 1)
        rates, weights = exponentials(longest)
        spans = _BLOCK * 2.0 ** np.arange(blocks.bit_length())
        return Tail(
            slot=slot,
            scale=np.where(distance > 0, scale, 0.0),
            pivot=pivots.reshape(_BLOCK, blocks),
            near=1 / (h * (h + 1)),
            powers=np.exp(-np.outer(np.arange(_BLOCK), rates)),
            far=weights[:, None] * np.exp(-np.outer(rates, base + _BLOCK)),
            decay=np.exp(-np.outer(spans, rates))[:, :, None],
        )

    def _near_column(self, column: int) -> np.ndarray:
        return namespace(self.near).where(self.pivot < column, self.near[column : column + _BLOCK], 0)

    def matvec(self, x: ArrayT) -> ArrayT:
        xp = namespace(x)
        x = xp.pad(x, (0, self.pivot.size - x.size)).reshape(-1, _BLOCK).T.copy()
        out = matmul(self.powers, self.far * _sums_of_later_blocks(matmul(self.powers.T, x), self.decay))
        for column in range(1, _BLOCK):
            out += self._near_column(column) * x[column][None]
        return self.scale * out.reshape(-1)[self.slot]

    def rmatvec(self, y: Array, columns: int) -> np.ndarray:
        xp = namespace(y)
        y = scatter_add(self.scale * y, self.slot, self.pivot.size).reshape(self.pivot.shape)
        sent = self.far * matmul(self.powers.T, y)
        out = matmul(self.powers, _sums_of_later_blocks(sent[:, ::-1], self.decay)[:, ::-1])
        column = xp.arange(_BLOCK, dtype=np.int8)[:, None]
        for place in range(_BLOCK):
            out += xp.where(self.pivot[place][None] < column, self.near[place : place + _BLOCK], 0) * y[place][None]
        return out.T.reshape(-1)[:columns]
