"""A user's subset of a family, as positions."""

import sys
from collections.abc import Set
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmt._host.duck_typing import dtype_of
from jaxmt._host.runtime import warn

if TYPE_CHECKING:
    import pandas

    pass
from jaxmt._host.alignment import aligned_with
from jaxmt._host.containers import axes_of, computed, is_from, is_missing, row_labels, to_floats


def _members_by_label(p: Any, subset: Any, chosen: np.ndarray) -> np.ndarray | None:
    """The positions that have these labels, if p has labels and all of the subset are among them."""
    index = row_labels(p)
    if index is None or chosen.ndim != 1:
        return None
    wanted = subset if is_from(subset, "pandas", "Index") else sys.modules["pandas"].Index(chosen)
    return np.flatnonzero(index.isin(wanted)) if wanted.isin(index).all() else None


def _are_labels(subset: "pandas.Index") -> bool:
    """Whether a subset holds labels, as an Index or a coordinate does. A list of integers may hold positions."""
    return is_from(subset, "pandas", "Index") or (
        is_from(subset, "xarray", "DataArray") and subset.dims == (subset.name,)
    )


def _as_positions(chosen: np.ndarray, size: int) -> np.ndarray:
    if (outside := (chosen < -size) | (chosen >= size)).any():
        raise ValueError(f"position {chosen[outside.argmax()]} does not exist among {size:,} p-values")
    if chosen.size == size > 2 and (distinct := np.unique(chosen)).size < size:
        if set(distinct.tolist()) <= {0, 1}:
            raise ValueError("subset holds only 0 and 1, which would be read as positions; for a mask, pass booleans")
        warn(
            f"subset has an entry for each p-value but only {distinct.size:,} distinct ones, and they were read as "
            "positions; for a mask pass booleans, and for the codes of groups use Bound.by",
        )
    return chosen.astype(np.int64) % size


def subset_positions(p: object, subset: object, size: int) -> np.ndarray:
    """The members of a subset of one family, which is given as a mask, a slice, positions or labels."""
    if isinstance(subset, slice):
        return np.arange(size)[subset]
    subset = computed(list(subset) if isinstance(subset, Set) else subset)
    if _is_mask(subset):
        subset = aligned_with(p, subset, "the flags of subset")
        flags = np.nan_to_num(np.atleast_1d(to_floats(subset, "the flags of subset", booleans=True)))
        if flags.shape != (size,):
            raise ValueError(f"a mask must have a flag for each of the {size:,} p-values, got shape {flags.shape}")
        return np.flatnonzero(flags)
    chosen = np.atleast_1d(subset)
    if not chosen.size:
        return np.zeros(0, np.int64)
    are_integers, has_labels = chosen.dtype.kind in "iu" and chosen.ndim == 1, _has_own_labels(p)
    by_label = _members_by_label(p, subset, chosen) if has_labels else None
    if by_label is not None and (_are_labels(subset) or not are_integers or (chosen >= size).any()):
        return by_label
    if not are_integers or (has_labels and _are_labels(subset)):
        choice = "a list of positions, or labels that p has" if has_labels else "a list of positions"
        raise ValueError(f"subset must be a mask or {choice}, got {chosen.dtype} in shape {chosen.shape}")
    positions = _as_positions(chosen, size)
    if (by_label is not None and set(by_label) != set(positions)) or (_are_labels(subset) and axes_of(p) is None):
        warn(
            "the integers of subset were read as positions, but they may be labels, which would pick other "
            "hypotheses; to leave no doubt pass a mask, such as frame.index.isin(labels)",
        )
    return positions


def _is_mask(subset: Any) -> bool:
    dtype = dtype_of(subset)
    if getattr(dtype, "kind", "O") != "O":
        return bool(getattr(dtype, "kind", None) == "b")
    items = np.asarray(subset, object).ravel() if dtype is not None else np.atleast_1d(subset).ravel()
    flags = [item for item in items[:1000] if not is_missing(item)]
    return bool(flags) and all(isinstance(item, bool | np.bool_) for item in flags)


def _has_own_labels(p: object) -> bool:
    axes = axes_of(p)
    return bool(axes and axes[0].index is not None)
