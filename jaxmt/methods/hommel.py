"""Hommel's method: closed testing with Simes' test, in O(n log n)."""

import numpy as np

from jaxmt.core.arrays import Array, namespace
from jaxmt.core.scales import Scale
from jaxmt.methods.record import Family


def simes_of_largest(ordered: np.ndarray, n: int, scale: Scale) -> np.ndarray:
    """For s = 0, ..., m − 1: Simes' p-value of all but the s smallest, (n − s) · min over i > s of p_i / (i − s).

    The best i does not fall as s rises, so halving the range of s finds them all in O(m log m).
    """
    m = ordered.size
    least = np.empty(m)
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
        best = np.maximum.reduceat(np.where(is_least, i, 0), offsets)
        least[s] = scale.times(ordered[best], (n - s) / (best + 1.0 - s))
        first, last, low, high = (
            np.concatenate(pair) for pair in ((first, s + 1), (s - 1, last), (low, best), (best, high))
        )
        first, last, low, high = (bound[first <= last] for bound in (first, last, low, high))
    return np.minimum(least, scale.one)


def _hommel_of_family(ordered: np.ndarray, n: int, scale: Scale) -> np.ndarray:
    """min over j of max(j · p, the largest Simes p-value of a set of the more than j largest values)."""
    m = ordered.size
    size = float(n - m) + np.arange(m + 1)  # smaller sets hold only absent values, which count as 1
    beyond = np.append(np.maximum.accumulate(simes_of_largest(ordered, n, scale))[::-1], scale.zero)
    break_even = scale.over(beyond, size)
    cross = np.searchsorted(-break_even, -ordered)  # the first j at which j · p is the larger term
    options = (np.clip(cross + shift, 0, m) for shift in (-1, 0))
    adjusted = np.minimum(*(np.maximum(scale.times(ordered, size[j]), beyond[j]) for j in options))
    return np.minimum(adjusted, scale.one)


def adjust(ordered: np.ndarray, family: Family, scale: Scale) -> np.ndarray:
    return np.stack([_hommel_of_family(row, family.n, scale) for row in ordered])


def cutoff(ordered: Array, n: Array, alpha: Array) -> Array:
    """α / h, where h is the largest i whose i largest p-values pass Simes' test.

    Rank j rejects the set of size i once p_j ≤ α (i − n + j) / i, which can be solved for i, so one pass finds h.
    """
    xp = namespace(ordered)
    above = (n - 1 - xp.arange(len(ordered), dtype=np.int32)).astype(ordered.dtype)[:, None]
    place = xp.where(above > 0, xp.ceil(above * ordered / xp.where(ordered < alpha, alpha - ordered, 1e-30)), 1)
    smallest_rejected = xp.where(ordered <= alpha, above + xp.maximum(place, 1), xp.inf).min(axis=0)
    return alpha / xp.clip(smallest_rejected - 1, 1, n.astype(ordered.dtype))
