"""Hommel's method: closed testing with Simes' test, in O(n log n)."""

from typing import TYPE_CHECKING

import numpy as np

from jaxmt._jax.arrays import arange_like, namespace, running_max
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array, ArrayT, Scalar
from jaxmt.core.scales import Scale
from jaxmt.methods.family import Ranked
from jaxmt.methods.kinds import ByCutoff

if TYPE_CHECKING:
    import jax


def _best_ranks(ordered: np.ndarray, scale: Scale) -> np.ndarray:
    """For each s, the i ≥ s with the least p_i / (i + 1 − s), counting from 0.

    The best i does not fall as s rises, so halving the range of s finds them all in O(m log m).
    """
    m = ordered.size
    found = np.empty(m, np.int64)
    first, last, low, high = (np.array([value]) for value in (0, m - 1, 0, m - 1))
    while first.size:
        s = (first + last) // 2
        begin = np.maximum(low, s)
        lengths = high - begin + 1
        offsets = np.cumsum(lengths) - lengths
        i = np.arange(lengths.sum()) + np.repeat(begin - offsets, lengths)
        # Compared as logarithms, or scaled up, since a subnormal ratio has too few digits to choose by.
        values = ordered[i] * 2.0**200 if scale.log is None else ordered[i]
        ratio = scale.over(values, i + 1.0 - np.repeat(s, lengths))
        is_least = ratio == np.repeat(np.minimum.reduceat(ratio, offsets), lengths)
        found[s] = best = np.maximum.reduceat(np.where(is_least, i, 0), offsets)
        first, last, low, high = (
            np.concatenate(pair) for pair in ((first, s + 1), (s - 1, last), (low, best), (best, high))
        )
        first, last, low, high = (bound[first <= last] for bound in (first, last, low, high))
    return found


def _traced_best_ranks(ordered: "jax.Array", n: Scalar, scale: Scale) -> "jax.Array":
    """`_best_ranks` in arrays of one shape. Each round halves the stride, and each i competes for one new s."""
    import jax.numpy as jnp
    from jax import lax

    from jaxmt._jax.versions import varying_like

    m, rounds = ordered.size, ordered.size.bit_length()
    i = lax.iota(jnp.int32, m)
    values = lax.stop_gradient(jnp.where(i < n, ordered * 2.0**60 if scale.log is None else ordered, jnp.inf))

    def ratio(i: "jax.Array", s: "jax.Array") -> "jax.Array":
        return jnp.where(i >= s, scale.over(values[i], jnp.maximum(i + 1 - s, 1).astype(values.dtype)), jnp.inf)

    def halve(done: "jax.Array", state: "tuple[jax.Array, jax.Array]") -> "tuple[jax.Array, jax.Array]":
        # `below` is the largest s so far whose best rank is below i, or −1.
        best, below = state
        stride = jnp.int32(1) << (rounds - 1 - done).astype(jnp.int32)
        s, is_new = below + stride, (i + 1) & (2 * stride - 1) == stride
        lowest = jnp.where(i >= stride, best[jnp.maximum(i - stride, 0)], 0)  # the best rank of the s before
        own, at_lowest = ratio(i, s), ratio(lowest, i)
        least = at_lowest.at[s].min(own, mode="drop")
        # XLA may compute a ratio twice, and round it in two ways.
        size = jnp.abs(least) + (0 if scale.log is None else float(scale.of(m)))
        least += jnp.where(jnp.isfinite(least), 2 * jnp.finfo(least.dtype).eps * size, 0)
        winners = lowest.at[s].max(jnp.where(own <= least[jnp.minimum(s, m - 1)], i, 0), mode="drop")
        best = jnp.where(is_new, jnp.maximum(winners, i), best)
        return best, jnp.where((s < m) & (best[jnp.minimum(s, m - 1)] < i), s, below)

    return lax.fori_loop(0, rounds, halve, varying_like((i, jnp.full_like(i, -1)), values))[0]


def simes_of_largest(ordered: ArrayT, n: Scalar, scale: Scale) -> ArrayT:
    """For s = 0, ..., m − 1: Simes' p-value of all but the s smallest, (n − s) · min over i > s of p_i / (i − s)."""
    xp, s = namespace(ordered), arange_like(ordered.size, ordered)
    best = _best_ranks(ordered, scale) if isinstance(ordered, np.ndarray) else _traced_best_ranks(ordered, n, scale)
    factor = xp.maximum(n - s, 1) / (best.astype(ordered.dtype) + 1 - s)
    return xp.minimum(scale.times(ordered[best], factor), scale.one)


def _hommel_of_family(ordered: ArrayT, n: Scalar, scale: Scale) -> ArrayT:
    """min over s of max((n − s) · p, the largest Simes p-value of a set of more than n − s of the largest values)."""
    xp, m = namespace(ordered), ordered.size
    size = xp.maximum(n - arange_like(m + 1, ordered), 0)  # smaller sets hold only absent values, which count as 1
    larger = xp.pad(running_max(simes_of_largest(ordered, n, scale)), (1, 0), constant_values=scale.zero)
    break_even = xp.where(size > 0, scale.over(larger, xp.maximum(size, 1)), xp.inf)
    cross = xp.searchsorted(break_even, ordered, side="right")  # the first s at which (n − s) · p is the lesser term

    def bound_at(s: ArrayT) -> ArrayT:
        s = xp.clip(s, 0, m)
        own = xp.where(size[s] > 0, scale.times(ordered, xp.maximum(size[s], 1)), scale.zero)
        return xp.maximum(own, larger[s])

    return xp.minimum(xp.minimum(bound_at(cross - 1), bound_at(cross)), scale.one)


@pytree()
class Hommel(ByCutoff):
    def adjust_sorted(self, ranked: Ranked) -> Array:
        if ranked.values.ndim == 1:
            return _hommel_of_family(ranked.values, ranked.family.n, ranked.scale)
        return np.stack([_hommel_of_family(row, float(ranked.family.n), ranked.scale) for row in ranked.values])

    @staticmethod
    def cutoff(ordered: ArrayT, n: ArrayT, alpha: ArrayT) -> ArrayT:
        """α / h, where h is the largest i whose i largest p-values pass Simes' test.

        Rank j rejects the set of size i once p_j ≤ α (i − n + j) / i, which can be solved for i, so one pass finds h.
        """
        xp = namespace(ordered)
        above = n[None] - 1 - xp.expand_dims(arange_like(len(ordered), ordered), range(1, ordered.ndim))
        gap = xp.where(ordered < alpha[None], alpha[None] - ordered, 1e-30)
        place = xp.where(above > 0, xp.ceil(above * ordered / gap), 1)
        smallest_rejected = xp.where(ordered <= alpha[None], above + xp.maximum(place, 1), xp.inf).min(axis=0)
        return alpha / xp.clip(smallest_rejected - 1, 1, n)
