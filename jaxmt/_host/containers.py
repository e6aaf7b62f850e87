"""Users' containers, unwrapped to float64 and wrapped again with their labels.

pandas, xarray, dask, AnnData and SciPy's sparse arrays are recognised only if the user has imported them.
"""

import math
import numbers
import sys
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence, Set, ValuesView
from decimal import Decimal
from itertools import islice
from types import EllipsisType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from jaxmt._host import checks
from jaxmt._host.duck_typing import dtype_of
from jaxmt._host.runtime import optional_import

if TYPE_CHECKING:
    import pandas

AxisNumbers = int | tuple[int, ...] | None
MAX_DENSE_VALUES = 2**28  # of a sparse matrix, which is spelled out in float64


def is_from(value: object, package: str, *kinds: str) -> bool:
    module = sys.modules.get(package)  # if it is not imported, the value cannot come from it
    return module is not None and isinstance(value, tuple(getattr(module, kind, ()) for kind in kinds))


def position(index: Sequence[int | np.integer]) -> int | tuple[int, ...]:
    return int(index[0]) if len(index) == 1 else tuple(map(int, index))


def is_missing(item: object) -> bool:
    pandas = sys.modules.get("pandas")
    markers = (None, np.ma.masked, getattr(pandas, "NA", None), getattr(pandas, "NaT", None))
    return any(item is marker for marker in markers) or (isinstance(item, float | np.floating) and item != item)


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
    """Evaluate a lazy collection, such as dask's. `np.asarray` would drop a mask."""
    if is_from(p, "xarray", "DataArray"):  # xarray can hold pandas' strings, but not index them
        return p.copy(data=np.asarray(p.data, object)) if is_from(p.dtype, "pandas", "StringDtype") else p
    return p.compute() if hasattr(p, "__dask_graph__") else p


def dense(x: Any) -> Any:
    """Make raw data dense: AnnData as a frame, a sparse matrix as an array, and anything else as `computed`."""
    is_annotated = is_from(x, "anndata", "AnnData")
    if not (is_annotated or is_from(x, "scipy.sparse", "sparray", "spmatrix")):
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
    """Convert to float64, with NaN for each missing value. True and False count as 1 and 0 only with `booleans`."""
    if isinstance(p, Mapping | Set) or p is None:
        raise ValueError(f"{what} must come as a list, an array, a Series or a DataFrame, got {type(p).__name__}")
    p = computed(p.data if is_from(p, "xarray", "DataArray") else p)
    if isinstance(p, Iterator | ValuesView):
        p = list(p)
    if checks.is_traced(p):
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


class AxisLabels(NamedTuple):
    name: Hashable
    index: "pandas.Index"  # a pandas Index, or None for a dimension without coordinates


def axes_of(x: Any) -> list[AxisLabels] | None:
    """The labels along each axis, or None for a container without labels."""
    if is_from(x, "xarray", "DataArray"):
        return [AxisLabels(dim, x.indexes.get(dim)) for dim in x.dims]
    if is_from(x, "pandas", "Series", "DataFrame"):
        return [AxisLabels(index.name, index) for index in x.axes]
    return None


def row_labels(x: object) -> "pandas.Index | None":
    axes = axes_of(x)
    return axes[0].index if axes else None


class NamedMatrix:
    """A matrix whose rows and columns have names for messages, without pandas. Results are plain arrays."""

    def __init__(self, values: np.ndarray, rows: Sequence[str], columns: Sequence[str]) -> None:
        self.values, self.names = values, (rows, columns)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return self.values


def names_at(x: object, axis: int, positions: Iterable[int]) -> list[Hashable]:
    """The labels at these positions along an axis, or else the positions, for use in a message."""
    if isinstance(x, NamedMatrix):
        return [x.names[axis][at] for at in positions]
    axes = axes_of(x)
    index = axes[axis].index if axes else None
    return [int(at) for at in positions] if index is None else index[np.asarray(positions, int)].tolist()


def entry_name(x: Any, flat_position: int | np.integer) -> str:
    if isinstance(x, dict):
        return str(next(islice(x, int(flat_position), None)))
    places = np.unravel_index(flat_position, np.shape(x))
    return ", ".join(str(names_at(x, axis, [at])[0]) for axis, at in enumerate(places))


def named_columns(table: Any, rows: int, what: str) -> list[tuple[str, object]]:
    """The columns of a frame, a dict, an array or one vector, in their own types. Those without names are numbered."""
    if isinstance(table, Mapping):
        return [(str(name), column) for name, column in table.items()]
    if is_from(table, "pandas", "DataFrame"):
        return [(str(name), table.iloc[:, at].array) for at, name in enumerate(table.columns)]
    if is_from(table, "pandas", "Series"):
        return [(str(table.name or 0), table.array)]
    if is_from(table, "polars", "DataFrame") or is_from(table, "pyarrow", "Table"):
        return [(name, table[name]) for name in getattr(table, "column_names", None) or table.columns]
    if is_categorical(table) and np.ndim(table) == 1:  # NumPy would drop what was declared
        return [(str(getattr(table, "name", None) or 0), table)]
    array = table
    if isinstance(table, list | tuple) or not checks.is_traced(table):
        array = np.asarray(table, object) if isinstance(table, list | tuple) else np.asanyarray(table)
    if array.ndim not in (1, 2) or len(array) != rows:
        hint = "; pass the transpose" if array.shape[1:] == (rows,) else ""
        raise ValueError(f"{what} must have a row for each of the {rows:,} samples, got shape {array.shape}{hint}")
    if array.ndim == 1:
        return [(str(getattr(table, "name", None) or 0), array)]
    return list(zip(map(str, names_at(table, 1, range(array.shape[1]))), array.T, strict=True))


def _type_of_entries(column: object) -> object:
    """A column's dtype, which Arrow calls its type."""
    return getattr(column, "type", None) if (dtype := dtype_of(column)) is None else dtype


def is_categorical(column: object) -> bool:
    kind = str(_type_of_entries(column))
    return kind.lower().startswith(("categor", "enum", "dictionary"))


def declared_order(labels: Any) -> list[Hashable] | None:
    """The categories, if their order was declared."""
    kind: Any = _type_of_entries(labels)
    if is_from(kind, "polars", "Enum"):
        return list(kind.categories)
    if is_from(kind, "pandas", "CategoricalDtype") and kind.ordered:
        return list(kind.categories)
    if is_from(kind, "pandas", "ArrowDtype"):
        labels, kind = sys.modules["pyarrow"].array(labels), kind.pyarrow_dtype
    if is_from(kind, "pyarrow", "DictionaryType") and kind.ordered:
        return list((labels.combine_chunks() if hasattr(labels, "chunks") else labels).dictionary.to_pylist())
    return None


def one_family(p: object, caller: str) -> np.ndarray:
    values = to_floats(p)
    if values.ndim > 1:
        raise ValueError(f"{caller} takes one family, but p has shape {values.shape}; pass one row, or flatten it")
    return values


def _unmask(item: object) -> object:
    return [np.nan if value is np.ma.masked else value for value in item] if isinstance(item, list) else item


def _axis_number(p: Any, shape: tuple[int, ...], axis: Any) -> int:
    names = {"index": 0, "columns": 1} if is_from(p, "pandas", "Series", "DataFrame") else {}
    names |= {dim: number for number, dim in enumerate(p.dims)} if is_from(p, "xarray", "DataArray") else {}
    number, dimensions = names.get(axis, axis) if isinstance(axis, str) else axis, max(len(shape), 1)
    if not isinstance(number, numbers.Integral) or not -dimensions <= int(number) < dimensions:
        hint = f", whose axes are {', '.join(map(repr, names))}" if names else ""
        raise ValueError(f"axis {axis!r} does not exist in p-values of shape {shape}{hint}")
    return int(number) % dimensions


def family_axis(
    p: object, shape: tuple[int, ...], axis: int | str | tuple[int | str, ...] | EllipsisType | None
) -> AxisNumbers:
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
    """Give one result per p-value the labels or the mask of `p`."""
    if is_from(p, "pandas", "Series"):
        return sys.modules["pandas"].Series(values, index=p.index, name=p.name)
    if is_from(p, "pandas", "DataFrame"):
        return sys.modules["pandas"].DataFrame(values, index=p.index, columns=p.columns)
    if is_from(p, "xarray", "DataArray"):
        return sys.modules["xarray"].DataArray(values, p.coords, p.dims, p.name)
    if np.ma.isMaskedArray(p) and values.dtype != bool:
        return np.ma.array(values, mask=np.ma.getmaskarray(p).copy())
    return values


def as_frame(p: Any, columns: Mapping[str, object]) -> "pandas.DataFrame":
    """A row for each p-value, in order, under the labels of `p` or else its positions."""
    if checks.is_traced([p, *columns.values()]):
        raise ValueError("to_frame needs a concrete result; return it from jit, vmap or grad first")
    pandas, shape = optional_import("pandas", "pandas"), np.shape(p) or (1,)
    axes = axes_of(p) or [AxisLabels(None, None)] * len(shape)
    levels = [
        pandas.RangeIndex(size, name=axis.name) if axis.index is None else axis.index
        for axis, size in zip(axes, shape, strict=True)
    ]
    index = levels[0] if len(levels) == 1 else pandas.MultiIndex.from_product([each.to_flat_index() for each in levels])
    return pandas.DataFrame({name: np.ravel(np.asarray(values)) for name, values in columns.items()}, index)


def per_family(p: Any, values: np.ndarray, shape: tuple[int, ...], axis: AxisNumbers) -> Any:
    """Label one result per family, or give a plain number if there is only one family."""
    if axis is None:
        return values.item()
    kept = np.delete(np.arange(len(shape)), axis)
    values = values.reshape([shape[each] for each in kept])
    if is_from(p, "pandas", "DataFrame"):
        return sys.modules["pandas"].Series(values, index=p.axes[kept[0]])
    if is_from(p, "xarray", "DataArray"):
        dims = [p.dims[each] for each in kept]
        coords = {name: coord for name, coord in p.coords.items() if set(coord.dims) <= set(dims)}
        return sys.modules["xarray"].DataArray(values, coords, dims)
    return values


def stacked(parts: Sequence[Any], names: Sequence[str], axis_name: str) -> object:
    """Results with the same labels, along a new first axis."""
    if is_from(parts[0], "pandas", "Series"):
        pandas = sys.modules["pandas"]
        return pandas.DataFrame(np.stack(parts), pandas.Index(names, name=axis_name), parts[0].index)
    if is_from(parts[0], "xarray", "DataArray"):
        return sys.modules["xarray"].concat(parts, axis_name).assign_coords({axis_name: list(names)})
    return parts[0].__array_namespace__().stack(parts)


def first_along(values: Any) -> Any:
    """The first of the results that `stacked` has joined."""
    return getattr(values, "iloc", values)[0]


def with_one_more_axis(p: Any, values: np.ndarray, name: str) -> Any:
    """A row of results for each entry of the vector `p`, under its labels."""
    if is_from(p, "pandas", "Series"):
        return sys.modules["pandas"].DataFrame(values, p.index, copy=False).rename_axis(columns=name)
    if is_from(p, "xarray", "DataArray"):
        return sys.modules["xarray"].DataArray(values, p.coords, (*p.dims, name))
    return values
