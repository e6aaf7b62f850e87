"""How a graph passes α on when a hypothesis is removed (Bretz et al. 2009), in NumPy or JAX.

A graph's `shares` are one matrix: the transitions, then the weights as a last row. A last column holds what each
row leaves unused, so that all rows add up to 1. The paper's denominator, 1 − G_ik·G_ki, is then the sum of a row's
numerators. In that form nothing is subtracted, so an edge of 1e-7 beside one of 1 − 1e-7 loses no digits.
"""

import numpy as np

from jaxmt._jax.arrays import namespace, stop_gradient
from jaxmt._jax.types import Array, ArrayT


def _adding_up_to_one(rows: ArrayT) -> ArrayT:
    """Scale each row to a sum of 1. A row of zeros, which comes from a loop that has closed, leaves all unused."""
    xp, total = namespace(rows), rows.sum(axis=-1, keepdims=True)
    is_empty = total < xp.finfo(rows.dtype).tiny ** 0.5  # a gradient divides by the square
    is_last = np.arange(rows.shape[-1]) == rows.shape[-1] - 1
    return xp.where(is_empty, xp.broadcast_to(is_last, rows.shape), rows / xp.where(is_empty, 1, total))


def as_shares(weights: ArrayT, transitions: ArrayT) -> ArrayT:
    xp = namespace(weights)
    rows = xp.concatenate([transitions, weights[None]])
    rows = xp.where(rows > 0, rows, 0)  # so an entry of 0 has no gradient
    unused = 1 - rows.sum(axis=1, keepdims=True)
    is_rounding = unused <= len(rows) * xp.finfo(rows.dtype).eps
    return _adding_up_to_one(xp.concatenate([rows, xp.where(is_rounding, unused - stop_gradient(unused), unused)], 1))


def weights_of(shares: ArrayT) -> ArrayT:
    return shares[..., -1, :-1]


def remove(shares: ArrayT, hypothesis: int | Array) -> ArrayT:
    """Remove a hypothesis from a graph.

    What pointed to it now points where it did. Leading axes are graphs, which may each lose another hypothesis.

    The first rows may have been cut off, if those hypotheses will never be removed.
    """
    xp, (rows, columns) = namespace(shares), shares.shape[-2:]
    place = xp.broadcast_to(hypothesis, shares.shape[:-2])[..., None, None]
    incoming = xp.take_along_axis(shares, place, axis=-1)
    outgoing = xp.take_along_axis(shares, place - (columns - rows), axis=-2)
    is_loop = np.eye(rows, columns, columns - rows, bool) & (np.arange(columns) < columns - 1)[None]
    is_gone = place == xp.broadcast_to(xp.arange(columns), shares.shape)
    return _adding_up_to_one(
        xp.where(is_gone | xp.broadcast_to(is_loop, shares.shape), 0, shares + incoming * outgoing)
    )


def weight_table(shares: ArrayT) -> ArrayT:
    """The weights once each set of hypotheses is removed, as (2ⁿ, n). Bit k of a row's number says that k is."""
    xp, graphs = namespace(shares), shares[None]
    for hypothesis in range(len(shares) - 1):
        graphs = xp.concatenate([graphs, remove(graphs, hypothesis)])[:, 1:]
    return weights_of(graphs)


def members_table(n: int) -> np.ndarray:
    """For each row of `weight_table`, which hypotheses are left."""
    return (np.arange(2**n)[:, None] >> np.arange(n)) & 1 == 0
