"""Users' arrays in as float64 with NaN for missing values, and results out in the same kind of container."""

import numbers
import sys
from collections.abc import Iterator, Mapping, Set, ValuesView
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from jaxmt import _checks

Axis = int | tuple[int, ...] | None


def _is(value: Any, package: str, *kinds: str) -> bool:
    module = sys.modules.get(package)  # if it is not imported, the value cannot come from it
    return module is not None and isinstance(value, tuple(getattr(module, kind) for kind in kinds))


def position(index: Any) -> Any:
    return int(index[0]) if len(index) == 1 else tuple(map(int, index))


def is_missing(item: Any) -> bool:
    pandas = sys.modules.get("pandas")
    markers = (None, np.ma.masked, getattr(pandas, "NA", None), getattr(pandas, "NaT", None))
    return any(item is marker for marker in markers) or (isinstance(item, float | np.floating) and item != item)


def _from_objects(items: np.ndarray, what: str) -> np.ndarray:
    values = np.empty(items.shape)
    for index, item in np.ndenumerate(items):
        if is_missing(item):
            values[index] = np.nan
        elif isinstance(item, numbers.Real | Decimal) and not isinstance(item, bool):
            values[index] = float(Decimal(item) if isinstance(item, int) else item)  # a huge int must not overflow
        else:
            raise ValueError(f"{what} must be numbers, but the one at position {position(index)} is {item!r}")
    return values


def computed(p: Any) -> Any:
    """A lazy collection, such as dask's, as what it stands for. `np.asarray` would drop a mask."""
    return p.compute() if hasattr(p, "__dask_graph__") and not _is(p, "xarray", "DataArray") else p


def to_floats(p: Any, what: str = "p-values") -> np.ndarray:
    if isinstance(p, Mapping | Set) or p is None:
        raise ValueError(f"{what} must come as a list, an array, a Series or a DataFrame, got {type(p).__name__}")
    p = computed(p.data if _is(p, "xarray", "DataArray") else p)
    if isinstance(p, Iterator | ValuesView):
        p = list(p)
    if _checks.is_traced(p):
        raise ValueError(f"this needs concrete {what}; under jit, vmap or grad use jaxmt.procedure(...).reject")
    if np.ma.isMaskedArray(p):
        return np.where(np.ma.getmaskarray(p), np.nan, to_floats(p.filled(0), what))
    if isinstance(p, list | tuple) and any(issubclass(kind, np.ma.MaskedArray | list) for kind in set(map(type, p))):
        p = [to_floats(item, what) if isinstance(item, np.ma.MaskedArray) else _unmask(item) for item in p]
    try:
        array = np.asarray(p)
    except ValueError:
        raise ValueError(f"the rows of {what} differ in length; fill the short ones with NaN") from None
    if array.dtype.kind in "fiu" or array.dtype.name == "bfloat16":
        return array.astype(np.float64, copy=False)
    return _from_objects(np.asarray(p, dtype=object), what)


def aligned_with(p: Any, other: Any, what: str) -> Any:
    """If both have labels, `other` in the order of those of `p`. Matching by position would then be a slip."""
    if _is(p, "xarray", "DataArray") and _is(other, "xarray", "DataArray"):
        if set(p.dims) != set(other.dims):
            raise ValueError(f"{what} have the dimensions {other.dims}, but p has {p.dims}")
        other = other.transpose(*p.dims)
        pairs = {axis: (p.indexes.get(dim), other.indexes.get(dim)) for axis, dim in enumerate(p.dims)}
    elif all(_is(each, "pandas", "Series", "DataFrame") for each in (p, other)) and p.ndim == other.ndim:
        pairs = dict(enumerate(zip(p.axes, other.axes, strict=True)))
    else:
        return other
    for axis, (ours, theirs) in pairs.items():
        if ours is not None and theirs is not None and not ours.equals(theirs):
            if not (theirs.is_unique and len(ours) == len(theirs) and ours.isin(theirs).all()):
                raise ValueError(f"{what} have other labels than p; align them, or pass a plain array")
            order = theirs.get_indexer(ours)
            other = getattr(other, "iloc", other)[(*[slice(None)] * axis, order) if axis else order]
    return other


def one_family(p: Any, caller: str) -> np.ndarray:
    values = to_floats(p)
    if values.ndim > 1:
        raise ValueError(f"{caller} takes one family, but p has shape {values.shape}; pass one row, or flatten it")
    return values


def _unmask(item: Any) -> Any:
    return [np.nan if value is np.ma.masked else value for value in item] if isinstance(item, list) else item


def _axis_number(p: Any, shape: tuple[int, ...], axis: Any) -> int:
    names = {"index": 0, "columns": 1} if _is(p, "pandas", "Series", "DataFrame") else {}
    names |= {dim: number for number, dim in enumerate(p.dims)} if _is(p, "xarray", "DataArray") else {}
    number, dimensions = names.get(axis, axis) if isinstance(axis, str) else axis, max(len(shape), 1)
    if not isinstance(number, numbers.Integral) or not -dimensions <= int(number) < dimensions:
        hint = f", whose axes are {', '.join(map(repr, names))}" if names else ""
        raise ValueError(f"axis {axis!r} does not exist in p-values of shape {shape}{hint}")
    return int(number) % dimensions


def family_axis(p: Any, shape: tuple[int, ...], axis: Any) -> Axis:
    """The axis or axes along which the families lie, or None for one family of everything."""
    if axis is ... and len(shape) > 1:
        raise ValueError(
            f"p has shape {shape}, so axis must say where the families lie: axis=0 for each column, "
            "axis=-1 for each row, or axis=None to pool all values"
        )
    if axis is None or axis is ...:
        return None
    axes = tuple({_axis_number(p, shape, each) for each in (axis if axis and isinstance(axis, tuple) else [axis])})
    return None if len(axes) >= len(shape) else axes if len(axes) > 1 else axes[0]


def like(p: Any, values: np.ndarray) -> Any:
    """One result per p-value, with the labels or the mask of `p`."""
    if _is(p, "pandas", "Series"):
        return sys.modules["pandas"].Series(values, index=p.index, name=p.name)
    if _is(p, "pandas", "DataFrame"):
        return sys.modules["pandas"].DataFrame(values, index=p.index, columns=p.columns)
    if _is(p, "xarray", "DataArray"):
        return sys.modules["xarray"].DataArray(values, p.coords, p.dims, p.name)
    if np.ma.isMaskedArray(p) and values.dtype != bool:
        return np.ma.array(values, mask=np.ma.getmaskarray(p).copy())
    return values


def per_family(p: Any, values: np.ndarray, shape: tuple[int, ...], axis: Axis) -> Any:
    """One result per family: a plain number if there is only the one."""
    if axis is None:
        return values.item()
    kept = np.delete(np.arange(len(shape)), axis)
    values = values.reshape([shape[each] for each in kept])
    if _is(p, "pandas", "DataFrame"):
        return sys.modules["pandas"].Series(values, index=p.axes[kept[0]])
    if _is(p, "xarray", "DataArray"):
        dims = [p.dims[each] for each in kept]
        coords = {name: coord for name, coord in p.coords.items() if set(coord.dims) <= set(dims)}
        return sys.modules["xarray"].DataArray(values, coords, dims)
    return values


class Labels(NamedTuple):
    """A label for each value, as its place among the distinct ones."""

    names: list[Any]
    codes: np.ndarray

    @staticmethod
    def of(labels: Any, size: int, what: str, per: str) -> "Labels":
        """The names come in the order of their first appearance."""
        if isinstance(labels, Labels):
            return labels
        if isinstance(labels, str | bytes | dict | set) or not hasattr(labels, "__iter__"):
            raise ValueError(f"{what} must have a label for each {per}, got {labels!r}")
        if getattr(labels, "ndim", 1) != 1:
            raise ValueError(f"{what} must be one-dimensional, got shape {np.shape(labels)}")
        labels = computed(labels)
        items = labels.tolist() if hasattr(labels, "tolist") else list(getattr(labels, "data", labels))
        if len(items) != size:
            raise ValueError(f"{what} must have a label for each {per}: it has length {len(items):,}, not {size:,}")
        try:
            places = {name: place for place, name in enumerate(dict.fromkeys(items))}
        except TypeError as error:
            raise ValueError(f"{what} must hold labels such as text or numbers: {error}") from None
        names = [name.item() if isinstance(name, np.generic) else name for name in places]
        return Labels(names, np.fromiter(map(places.__getitem__, items), np.int64, size))

    def without_missing(self, needed: Any, what: str) -> "Labels":
        """Values that lack a label get the code −1, which is an error where one is `needed`."""
        known = np.array([not is_missing(name) for name in self.names], bool)
        codes = np.where(known, np.cumsum(known) - 1, -1)[self.codes]
        if (lacking := (codes < 0) & needed).any():
            raise ValueError(f"{what} has no label at position {lacking.argmax()}")
        return Labels([name for name, keep in zip(self.names, known, strict=True) if keep], codes)
