"""Labels, in one place: users' containers are unwrapped to float64, aligned with each other, and wrapped again.

pandas, xarray, dask, AnnData and SciPy's sparse arrays are recognised only if the user has imported them.
"""

import math
import numbers
import sys
from collections.abc import Hashable, Iterable, Iterator, Mapping, Set, ValuesView
from decimal import Decimal
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from jaxmt import _checks
from jaxmt._runtime import optional_import, warn
from jaxmt._text import listing

if TYPE_CHECKING:
    import pandas

AxisNumbers = int | tuple[int, ...] | None
MAX_DENSE_VALUES = 2**28  # of a sparse matrix, which is spelled out in float64
_MISSING_LABELS = "", "nan", "NaN", "<NA>"  # what a missing value turns into as text


def _is(value: object, package: str, *kinds: str) -> bool:
    module = sys.modules.get(package)  # if it is not imported, the value cannot come from it
    return module is not None and isinstance(value, tuple(getattr(module, kind) for kind in kinds))


def position(index: Any) -> Any:
    return int(index[0]) if len(index) == 1 else tuple(map(int, index))


def is_missing(item: object) -> bool:
    pandas = sys.modules.get("pandas")
    markers = (None, np.ma.masked, getattr(pandas, "NA", None), getattr(pandas, "NaT", None))
    return any(item is marker for marker in markers) or (isinstance(item, float | np.floating) and item != item)


def is_missing_label(label: object) -> bool:
    return label.strip() in _MISSING_LABELS if isinstance(label, str) else is_missing(label)


def _from_objects(items: np.ndarray, what: str, booleans: bool) -> np.ndarray:
    values = np.empty(items.shape)
    for index, item in np.ndenumerate(items):
        if is_missing(item):
            values[index] = np.nan
        elif booleans and isinstance(item, bool | np.bool_):
            values[index] = item
        elif isinstance(item, numbers.Real | Decimal) and not isinstance(item, bool):
            values[index] = float(Decimal(item) if isinstance(item, int) else item)  # a huge int must not overflow
        else:
            raise ValueError(f"{what} must be numbers, but the one at position {position(index)} is {item!r}")
    return values


def computed(p: Any) -> Any:
    """A lazy collection, such as dask's, as what it stands for. `np.asarray` would drop a mask."""
    if _is(p, "xarray", "DataArray"):  # xarray can hold pandas' strings, but not index them
        return p.copy(data=np.asarray(p.data, object)) if _is(p.dtype, "pandas", "StringDtype") else p
    return p.compute() if hasattr(p, "__dask_graph__") else p


def dense(x: Any) -> Any:
    """Raw data: AnnData as a frame, a sparse matrix as an array, and anything else as `computed`."""
    is_annotated = _is(x, "anndata", "AnnData")
    if not (is_annotated or _is(x, "scipy.sparse", "sparray", "spmatrix")):
        return computed(x)
    if math.prod(x.shape) > MAX_DENSE_VALUES:
        raise ValueError(
            f"x of shape {x.shape} would take {math.prod(x.shape) / 2**27:,.1f} GiB once it is dense, above the limit "
            f"of {MAX_DENSE_VALUES // 2**27} GiB of memory; keep fewer features, or sum the cells of each sample"
        )
    if not is_annotated:
        return x.toarray()
    if x.X is None:
        raise ValueError("this AnnData has no X; pass one of its layers, as x.to_df(layer)")
    values = dense(x.X.to_memory() if hasattr(x.X, "to_memory") else x.X)
    return sys.modules["pandas"].DataFrame(np.asarray(dense(values)), x.obs_names, x.var_names, copy=False)


def to_floats(p: Any, what: str = "p-values", *, booleans: bool = False) -> np.ndarray:
    """With NaN for each missing value. True and False count as 1 and 0 only with `booleans`."""
    if isinstance(p, Mapping | Set) or p is None:
        raise ValueError(f"{what} must come as a list, an array, a Series or a DataFrame, got {type(p).__name__}")
    p = computed(p.data if _is(p, "xarray", "DataArray") else p)
    if isinstance(p, Iterator | ValuesView):
        p = list(p)
    if _checks.is_traced(p):
        raise ValueError(f"this needs concrete {what}; call it outside jit, vmap and grad")
    if np.ma.isMaskedArray(p):
        return np.where(np.ma.getmaskarray(p), np.nan, to_floats(p.filled(0), what, booleans=booleans))
    if isinstance(p, list | tuple) and any(issubclass(kind, np.ma.MaskedArray | list) for kind in set(map(type, p))):
        p = [to_floats(item, what) if isinstance(item, np.ma.MaskedArray) else _unmask(item) for item in p]
    try:
        array = np.asarray(p)
    except ValueError:
        raise ValueError(f"the rows of {what} differ in length; fill the short ones with NaN") from None
    if array.dtype.kind in "fiu" or array.dtype.name == "bfloat16" or (booleans and array.dtype == bool):
        return array.astype(np.float64, copy=False)
    return _from_objects(np.asarray(p, dtype=object), what, booleans)


class _AxisLabels(NamedTuple):
    name: Hashable
    index: Any  # a pandas Index, or None for a dimension without coordinates


def _axes(x: Any) -> list[_AxisLabels] | None:
    """None for a container without labels."""
    if _is(x, "xarray", "DataArray"):
        return [_AxisLabels(dim, x.indexes.get(dim)) for dim in x.dims]
    if _is(x, "pandas", "Series", "DataFrame"):
        return [_AxisLabels(index.name, index) for index in x.axes]
    return None


def _is_unnamed_range(index: Any) -> bool:
    """The row numbers that pandas gives to data without labels."""
    return _is(index, "pandas", "RangeIndex") and (index.name, index.start, index.step) == (None, 0, 1)


def _are_among(ours: Any, theirs: Any) -> np.ndarray:
    """For each of our labels. pandas fails on some pairs of indexes of different kinds, but not on plain objects."""
    if (ours.dtype, ours.nlevels) != (theirs.dtype, theirs.nlevels):
        ours, theirs = (index.to_flat_index().astype(object) for index in (ours, theirs))
    return np.asarray(ours.isin(theirs))


def _holds_the_same(ours: Any, theirs: Any) -> bool:
    if ours is None or theirs is None:
        return False
    return bool(
        ours.equals(theirs) or (theirs.is_unique and len(ours) == len(theirs) and _are_among(ours, theirs).all())
    )


def _is_transposed(ours: list[_AxisLabels], theirs: list[_AxisLabels]) -> bool:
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


def _in_order(other: Any, axis: int, ours: Any, what: str, whose: str, both_pandas: bool) -> Any:
    theirs = (_axes(other) or [])[axis].index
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
    """If both have labels, `other` in the order of those of `p`. Matching by position would then be a slip."""
    other = computed(other)
    ours, theirs = _axes(p), _axes(other)
    if ours is None or theirs is None:
        return other
    if _is(p, "xarray", "DataArray") and _is(other, "xarray", "DataArray"):
        if set(p.dims) != set(other.dims):
            raise ValueError(f"{what} have the dimensions {other.dims}, where {p.dims} are those of {whose}")
        other = other.transpose(*p.dims)
    elif len(ours) != len(theirs):
        return other
    elif _is_transposed(ours, theirs):
        other = other.T
    both_pandas = hasattr(p, "iloc") and hasattr(other, "iloc")
    for axis, labels in enumerate(ours):
        other = _in_order(other, axis, labels.index, what, whose, both_pandas)
    return other


def aligned_with_rows(x: Any, other: Any, what: str) -> Any:
    """As `aligned_with`, for something with an entry or a row for each row of the matrix `x`."""
    other = computed(other)
    ours, theirs = _axes(x), _axes(other)
    if not ours or not theirs:
        return other
    if _is(other, "xarray", "DataArray") and ours[0].name in other.dims:
        other = other.transpose(ours[0].name, ...)
    elif _is(other, "xarray", "DataArray") and ours[-1].name in other.dims:
        raise ValueError(
            f"{what} lie along {ours[-1].name!r}, but the samples must be the rows; pass the transpose, x.T"
        )
    return _in_order(other, 0, ours[0].index, what, "the rows of x", hasattr(x, "iloc") and hasattr(other, "iloc"))


def aligned_with_last_columns(x: Any, other: Any, what: str) -> Any:
    """As `aligned_with`, for a vector with an entry for each of the last columns of the matrix `x`."""
    ours, theirs = _axes(x), _axes(other)
    if not ours or not theirs or ours[-1].index is None or len(theirs) != 1 or not len(other):
        return other
    both_pandas = hasattr(x, "iloc") and hasattr(other, "iloc")
    return _in_order(other, 0, ours[-1].index[-len(other) :], what, f"the last {len(other):,} columns", both_pandas)


def _row_labels(x: Any) -> Any:
    axes = _axes(x)
    return axes[0].index if axes else None


def aligned_with_each_other(x: Any, name_of_x: str, given: dict[str, Any]) -> list[Any]:
    """If the rows of `x` have no labels, they get those of the first argument that has some. The others follow it."""
    leader: tuple[str, Any] | None = None

    def follow(what: str, other: Any) -> Any:
        nonlocal leader
        if isinstance(other, Mapping):
            return {name: follow(f"{what}[{name!r}]", column) for name, column in other.items()}
        if (theirs := _row_labels(other := computed(other))) is None:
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

    return [other if _row_labels(x) is not None else follow(what, other) for what, other in given.items()]


class NamedRows:
    """A matrix whose rows have names for messages, without pandas. Results are plain arrays."""

    def __init__(self, values: np.ndarray, names: list[str]) -> None:
        self.values, self.names = values, names

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return self.values


def names_at(x: Any, axis: int, positions: Iterable[int]) -> list[Any]:
    """For people: the labels at these positions along an axis, or else the positions."""
    if isinstance(x, NamedRows):
        return [x.names[at] for at in positions]
    axes = _axes(x)
    index = axes[axis].index if axes else None
    return [int(at) for at in positions] if index is None else index[np.asarray(positions, int)].tolist()


def entry_name(x: Any, flat_position: int | np.integer) -> str:
    if isinstance(x, dict):
        return str(next(islice(x, int(flat_position), None)))
    places = np.unravel_index(flat_position, np.shape(x))
    return ", ".join(str(names_at(x, axis, [at])[0]) for axis, at in enumerate(places))


def named_columns(table: Any, rows: int, what: str) -> list[tuple[str, Any]]:
    """The columns of a frame, a dict, an array or one vector, in their own types. Those without names are numbered."""
    if isinstance(table, Mapping):
        return [(str(name), column) for name, column in table.items()]
    if _is(table, "pandas", "DataFrame"):
        return [(str(name), table.iloc[:, at].array) for at, name in enumerate(table.columns)]
    if _is(table, "pandas", "Series"):
        return [(str(table.name or 0), table.array)]
    if _is(table, "polars", "DataFrame") or _is(table, "pyarrow", "Table"):
        return [(name, table[name]) for name in getattr(table, "column_names", None) or table.columns]
    array = np.asarray(table, object) if isinstance(table, list | tuple) else np.asanyarray(table)
    if array.ndim not in (1, 2) or len(array) != rows:
        hint = "; pass the transpose" if array.shape[1:] == (rows,) else ""
        raise ValueError(f"{what} must have a row for each of the {rows:,} samples, got shape {array.shape}{hint}")
    if array.ndim == 1:
        return [(str(getattr(table, "name", None) or 0), array)]
    return list(zip(map(str, names_at(table, 1, range(array.shape[1]))), array.T, strict=True))


def is_categorical(column: object) -> bool:
    kind = str(getattr(column, "dtype", None) if hasattr(column, "dtype") else getattr(column, "type", None))
    return kind.lower().startswith(("categor", "enum", "dictionary"))


def declared_order(labels: object) -> list[Any] | None:
    """The categories of an ordered Categorical."""
    dtype = getattr(labels, "dtype", None)
    return (
        list(dtype.categories)
        if _is(dtype, "pandas", "CategoricalDtype") and dtype is not None and dtype.ordered
        else None
    )


def _members_by_label(p: Any, subset: Any, chosen: np.ndarray) -> np.ndarray | None:
    """The positions that have these labels, if p has labels and all of the subset are among them."""
    index = _row_labels(p)
    if index is None or chosen.ndim != 1:
        return None
    wanted = subset if _is(subset, "pandas", "Index") else sys.modules["pandas"].Index(chosen)
    return np.flatnonzero(index.isin(wanted)) if wanted.isin(index).all() else None


def _are_labels(subset: Any) -> bool:
    """An Index or a coordinate holds labels, where a list of integers may hold positions."""
    return _is(subset, "pandas", "Index") or (_is(subset, "xarray", "DataArray") and subset.dims == (subset.name,))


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


def subset_positions(p: Any, subset: Any, size: int) -> np.ndarray:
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
    if (by_label is not None and set(by_label) != set(positions)) or (_are_labels(subset) and _axes(p) is None):
        warn(
            "the integers of subset were read as positions, but they may be labels, which would pick other "
            "hypotheses; to leave no doubt pass a mask, such as frame.index.isin(labels)",
        )
    return positions


def _is_mask(subset: Any) -> bool:
    dtype = getattr(subset, "dtype", None)
    if getattr(dtype, "kind", "O") != "O":
        return bool(getattr(dtype, "kind", None) == "b")
    items = np.asarray(subset, object).ravel() if dtype is not None else np.atleast_1d(subset).ravel()
    flags = [item for item in items[:1000] if not is_missing(item)]
    return bool(flags) and all(isinstance(item, bool | np.bool_) for item in flags)


def _has_own_labels(p: Any) -> bool:
    axes = _axes(p)
    return bool(axes and axes[0].index is not None)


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


def family_axis(p: Any, shape: tuple[int, ...], axis: Any) -> AxisNumbers:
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


def as_frame(p: Any, columns: Mapping[str, Any]) -> "pandas.DataFrame":
    """A row for each p-value, in order, under the labels of `p` or else its positions."""
    if _checks.is_traced([p, *columns.values()]):
        raise ValueError("to_frame needs a concrete result; return it from jit, vmap or grad first")
    pandas, shape = optional_import("pandas", "pandas"), np.shape(p) or (1,)
    axes = _axes(p) or [_AxisLabels(None, None)] * len(shape)
    levels = [
        pandas.RangeIndex(size, name=axis.name) if axis.index is None else axis.index
        for axis, size in zip(axes, shape, strict=True)
    ]
    index = levels[0] if len(levels) == 1 else pandas.MultiIndex.from_product([each.to_flat_index() for each in levels])
    return pandas.DataFrame({name: np.ravel(np.asarray(values)) for name, values in columns.items()}, index)


def per_family(p: Any, values: np.ndarray, shape: tuple[int, ...], axis: AxisNumbers) -> Any:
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


def _items(labels: Any) -> list[Any]:
    labels = computed(labels.data if _is(labels, "xarray", "DataArray") else labels)
    for method in ("tolist", "to_pylist", "to_list"):
        if hasattr(labels, method):
            return list(getattr(labels, method)())
    return [item.as_py() if _is(item, "pyarrow", "Scalar") else item for item in labels]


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
        items = _items(labels)
        if len(items) != size:
            raise ValueError(f"{what} must have a label for each {per}: it has length {len(items):,}, not {size:,}")
        try:
            places = {name: place for place, name in enumerate(dict.fromkeys(items))}
        except TypeError as error:
            raise ValueError(f"{what} must hold labels such as text or numbers: {error}") from None
        names = [name.item() if isinstance(name, np.generic) else name for name in places]
        return Labels(names, np.fromiter(map(places.__getitem__, items), np.int64, size))

    def without_missing(self, needed: bool | np.ndarray, what: str) -> "Labels":
        """Values that lack a label get the code −1, which is an error where one is `needed`."""
        known = np.array([not is_missing_label(name) for name in self.names], bool)
        codes = np.where(known, np.cumsum(known) - 1, -1)[self.codes]
        if (lacking := (codes < 0) & needed).any():
            raise ValueError(f"{what} has no label at position {lacking.argmax()}")
        return Labels([name for name, keep in zip(self.names, known, strict=True) if keep], codes)
