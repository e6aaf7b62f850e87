"""Adjusted p-values in NumPy float64. Each rule takes sorted families in rows, the m smallest of n values."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxmt.core.arrays import running_min_from_right
from jaxmt.core.rates import Step
from jaxmt.correction.scales import Scale


def stepwise(ordered: np.ndarray, constants: np.ndarray, step: Step, scale: Scale) -> np.ndarray:
    ratio = scale.over(ordered, constants)
    np.minimum(ratio, scale.one, out=ratio)
    return running_min_from_right(ratio) if step == "up" else np.maximum.accumulate(ratio, axis=-1)


def sidak(ordered: np.ndarray, n: int, scale: Scale, *, step_down: bool) -> np.ndarray:
    tests = float(n) - np.arange(ordered.shape[-1]) * step_down
    p = scale.to_p(ordered)
    with np.errstate(divide="ignore"):
        adjusted = scale.of(-np.expm1(tests * np.log1p(-p)))
    return np.maximum.accumulate(np.where(p < 1e-200, scale.times(ordered, tests), adjusted), axis=-1)


def _simes_of_largest(ordered: np.ndarray, n: int, scale: Scale) -> np.ndarray:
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
    beyond = np.append(np.maximum.accumulate(_simes_of_largest(ordered, n, scale))[::-1], scale.zero)
    break_even = scale.over(beyond, size)
    cross = np.searchsorted(-break_even, -ordered)  # the first j at which j · p is the larger term
    options = (np.clip(cross + shift, 0, m) for shift in (-1, 0))
    adjusted = np.minimum(*(np.maximum(scale.times(ordered, size[j]), beyond[j]) for j in options))
    return np.minimum(adjusted, scale.one)


def hommel(ordered: np.ndarray, n: int, scale: Scale) -> np.ndarray:
    return np.stack([_hommel_of_family(family, n, scale) for family in ordered])


def _sort(families: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
    """Each row's order, as positions in the flattened array, and its sorted values, with NaN last."""
    rows, length = families.shape
    flat = families.reshape(-1)
    if rows > 1 or length < 2**14 or scale.log is not None:
        order = np.argsort(families, axis=-1) + length * np.arange(rows)[:, None]
        return order, flat[order]
    # NumPy sorts values several times faster than it argsorts. So the index rides in the lowest bits, and a
    # stable sort, which is quick on nearly sorted input, mends the few places where those bits mattered.
    index_bits = (1 << length.bit_length()) - 1
    order = flat.view(np.int64) & (np.iinfo(np.int64).max - index_bits)
    order |= np.arange(length)
    order.sort()
    order &= index_bits
    ordered = flat[order]
    if (ordered[1:] < ordered[:-1]).any():
        mended = np.argsort(ordered, kind="stable")
        moved = np.flatnonzero(mended != np.arange(length))
        order[moved], ordered[moved] = order[mended[moved]], ordered[mended[moved]]
    return order[None], ordered[None]


def _groups(present: np.ndarray) -> Iterator[tuple[slice | np.ndarray, int]]:
    sizes = np.unique(present)[::-1]  # the largest first, so that a refusal comes before any work
    for size in sizes[sizes > 0]:
        yield slice(None) if sizes.size == 1 else present == size, int(size)


def adjust_families(
    families: np.ndarray, present: np.ndarray, scale: Scale, rule: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Apply a rule to each row's `present` values that are not NaN, and put the results back in order."""
    order, ordered = _sort(families, scale)
    for rows, size in _groups(present):
        ordered[rows, :size] = rule(ordered[rows, :size])
    adjusted = np.empty(families.size)
    adjusted[order] = ordered
    return adjusted.reshape(families.shape)
