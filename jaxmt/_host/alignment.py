"""Arguments that both have labels are paired by them, or refused."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmt._host.duck_typing import is_pandas
from jaxmt._host.runtime import warn
from jaxmt._host.text import listing

if TYPE_CHECKING:
    import pandas

    pass
from jaxmt._host.containers import AxisLabels, axes_of, computed, is_from, row_labels


def _is_unnamed_range(index: "pandas.Index") -> bool:
    """Whether this is the index of row numbers that pandas gives to data without labels."""
    return is_from(index, "pandas", "RangeIndex") and (index.name, index.start, index.step) == (None, 0, 1)


def _are_among(ours: "pandas.Index", theirs: "pandas.Index") -> np.ndarray:
    """Whether each of our labels is among theirs. They are compared as objects, since pandas fails on mixed indexes."""
    if (ours.dtype, ours.nlevels) != (theirs.dtype, theirs.nlevels):
        ours, theirs = (index.to_flat_index().astype(object) for index in (ours, theirs))
    return np.asarray(ours.isin(theirs))


def _holds_the_same(ours: "pandas.Index", theirs: "pandas.Index") -> bool:
    if ours is None or theirs is None:
        return False
    return bool(
        ours.equals(theirs) or (theirs.is_unique and len(ours) == len(theirs) and _are_among(ours, theirs).all())
    )


def _is_transposed(ours: list[AxisLabels], theirs: list[AxisLabels]) -> bool:
    """Whether the names of two axes, or else their labels, match only crosswise."""
    if len(ours) != 2:
        return False
    if ours[0].name != ours[1].name and [each.name for each in ours] == [each.name for each in theirs[::-1]]:
        return True
    straight, crosswise = (
        all(_holds_the_same(a.index, b.index) for a, b in zip(ours, other, strict=True))
        for other in (theirs, theirs[::-1])
    )
    return crosswise and not straight


def _in_order(other: Any, axis: int, ours: "pandas.Index", what: str, whose: str, both_pandas: bool) -> object:
    theirs = (axes_of(other) or [])[axis].index
    if ours is None or theirs is None or ours.equals(theirs):
        return other
    if _holds_the_same(ours, theirs):
        order = theirs.get_indexer(ours)
        return getattr(other, "iloc", other)[(*[slice(None)] * axis, order) if axis else order]
    if not both_pandas and len(ours) == len(theirs) and (_is_unnamed_range(ours) or _is_unnamed_range(theirs)):
        warn(
            f"{what} were paired with {whose} by position, since one of them has only row numbers for labels; "
            "give both the same labels, or pass a plain array",
        )
        return other
    lacking = ours[~_are_among(ours, theirs)].tolist()
    cause = f"they lack {listing(list(map(str, lacking)), 3)}" if lacking else "they repeat or add some"
    raise ValueError(f"{what} have other labels than {whose}: {cause}; align them, or pass a plain array")


def aligned_with(p: Any, other: Any, what: str, whose: str = "p") -> Any:
    """Reorder `other` to match the labels of `p`, if both have labels."""
    other = computed(other)
    ours, theirs = axes_of(p), axes_of(other)
    if ours is None or theirs is None:
        return other
    if is_from(p, "xarray", "DataArray") and is_from(other, "xarray", "DataArray"):
        if set(p.dims) != set(other.dims):
            raise ValueError(f"{what} have the dimensions {other.dims}, where {p.dims} are those of {whose}")
        other = other.transpose(*p.dims)
    elif len(ours) != len(theirs):
        return other
    elif _is_transposed(ours, theirs):
        other = other.T
    both_pandas = is_pandas(p, other)
    for axis, labels in enumerate(ours):
        other = _in_order(other, axis, labels.index, what, whose, both_pandas)
    return other


def aligned_with_rows(x: object, other: object, what: str) -> Any:
    """Align something that has an entry or a row for each row of the matrix `x`, as `aligned_with` does."""
    other = computed(other)
    ours, theirs = axes_of(x), axes_of(other)
    if not ours or not theirs:
        return other
    if is_from(other, "xarray", "DataArray") and ours[0].name in other.dims:
        other = other.transpose(ours[0].name, ...)
    elif is_from(other, "xarray", "DataArray") and ours[-1].name in other.dims:
        raise ValueError(
            f"{what} lie along {ours[-1].name!r}, but the samples must be the rows; pass the transpose, x.T"
        )
    return _in_order(other, 0, ours[0].index, what, "the rows of x", is_pandas(x, other))


def aligned_with_last_columns(x: object, other: Any, what: str) -> Any:
    """Align a vector that has an entry for each of the last columns of the matrix `x`, as `aligned_with` does."""
    ours, theirs = axes_of(x), axes_of(other)
    if not ours or not theirs or ours[-1].index is None or len(theirs) != 1 or not len(other):
        return other
    both_pandas = is_pandas(x, other)
    return _in_order(other, 0, ours[-1].index[-len(other) :], what, f"the last {len(other):,} columns", both_pandas)


def aligned_with_each_other(x: object, name_of_x: str, given: dict[str, object]) -> list[Any]:
    """Align several arguments with the rows of `x`.

    If the rows of `x` have no labels, they get those of the first argument that has some. The others follow it.
    """
    leader: tuple[str, pandas.Index] | None = None

    def follow(what: str, other: object) -> Any:
        nonlocal leader
        if isinstance(other, Mapping):
            return {name: follow(f"{what}[{name!r}]", column) for name, column in other.items()}
        if (theirs := row_labels(other := computed(other))) is None:
            return other
        first, ours = leader = leader or (what, theirs)
        if ours.equals(theirs) or len(ours) != len(theirs) or not _are_among(ours, theirs).any():
            return other
        if not (ours.is_unique and _holds_the_same(ours, theirs)):
            warn(f"{first} and {what} have partly the same labels, but were paired by position; align them")
            return other
        warn(
            f"{what} came in another order than {first}, and was matched to it by label. {name_of_x} has no labels, so "
            f"it must be in the order of {first}; give it labels to have it matched too"
        )
        return getattr(other, "iloc", other)[theirs.get_indexer(ours)]

    return [other if row_labels(x) is not None else follow(what, other) for what, other in given.items()]
