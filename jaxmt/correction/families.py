"""Sort each family in NumPy float64, adjust it, and put the results back in order."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxmt.core.scales import Scale


def sort_families(families: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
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
    families: np.ndarray,
    present: np.ndarray,
    scale: Scale,
    rule: Callable[..., np.ndarray],
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """Apply a rule to each row's `present` values that are not NaN, and put the results back in order.

    It gets them sorted, and then their weights if there are any.
    """
    order, ordered = sort_families(families, scale)
    for rows, size in _groups(present):
        extra = () if weights is None else (weights.reshape(-1)[order[rows, :size]],)
        ordered[rows, :size] = rule(ordered[rows, :size], *extra)
    adjusted = np.empty(families.size)
    adjusted[order] = ordered
    return adjusted.reshape(families.shape)
