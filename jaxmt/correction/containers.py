"""Users' arrays in as float64 with NaN for missing values, and results out in the same kind of container."""

import numbers
import sys
from collections.abc import Iterator, Mapping, Set, ValuesView
from decimal import Decimal
from typing import Any

import numpy as np

from jaxmt import _checks


def _is_pandas(value: Any, *kinds: str) -> bool:
    pandas = sys.modules.get("pandas")  # if it is not imported, the value cannot come from it
    return pandas is not None and isinstance(value, tuple(getattr(pandas, kind) for kind in kinds))


def _from_objects(items: np.ndarray) -> np.ndarray:
    missing = (None, np.ma.masked, getattr(sys.modules.get("pandas"), "NA", None))
    values = np.empty(items.shape)
    for index, item in np.ndenumerate(items):
        if any(item is marker for marker in missing):
            values[index] = np.nan
        elif isinstance(item, numbers.Real | Decimal) and not isinstance(item, bool):
            values[index] = float(Decimal(item) if isinstance(item, int) else item)  # a huge int must not overflow
        else:
            position = index[0] if len(index) == 1 else index
            raise ValueError(f"p-values must be numbers, but the one at position {position} is {item!r}")
    return values


def to_floats(p: Any) -> np.ndarray:
    if isinstance(p, Mapping | Set) or p is None:
        raise ValueError(f"p-values must come as a list, an array, a Series or a DataFrame, got {type(p).__name__}")
    if isinstance(p, Iterator | ValuesView):
        p = list(p)
    if _checks.is_traced(p):
        raise ValueError("correct needs concrete p-values; under jit, vmap or grad use jaxmt.procedure(...).reject")
    if np.ma.isMaskedArray(p):
        return np.where(np.ma.getmaskarray(p), np.nan, to_floats(p.filled(0)))
    if isinstance(p, list | tuple) and any(issubclass(kind, np.ma.MaskedArray | list) for kind in set(map(type, p))):
        p = [to_floats(item) if isinstance(item, np.ma.MaskedArray) else _unmask(item) for item in p]
    try:
        array = np.asarray(p)
    except ValueError:
        raise ValueError("the families of p-values differ in length; fill the short ones with NaN") from None
    if array.dtype.kind in "fiu" or array.dtype.name == "bfloat16":
        return array.astype(np.float64, copy=False)
    return _from_objects(np.asarray(p, dtype=object))


def one_family(p: Any, caller: str) -> np.ndarray:
    values = to_floats(p)
    if values.ndim > 1:
        raise ValueError(f"{caller} takes one family, but p has shape {values.shape}; pass one row, or flatten it")
    return values


def _unmask(item: Any) -> Any:
    return [np.nan if value is np.ma.masked else value for value in item] if isinstance(item, list) else item


def family_axis(p: Any, shape: tuple[int, ...], axis: Any) -> int | None:
    """The axis along which the families lie, or None for one family of everything."""
    if axis is ...:
        if len(shape) > 1:
            raise ValueError(
                f"p has shape {shape}, so axis must say where the families lie: axis=0 for each column, "
                "axis=-1 for each row, or axis=None to pool all values"
            )
        return None
    if axis is None:
        return None
    if isinstance(axis, str) and _is_pandas(p, "Series", "DataFrame"):
        axis = {"index": 0, "columns": 1}.get(axis, axis)
    dimensions = max(len(shape), 1)
    if not isinstance(axis, numbers.Integral) or not -dimensions <= int(axis) < dimensions:
        raise ValueError(f"axis {axis!r} does not exist in p-values of shape {shape}")
    return int(axis) % dimensions if dimensions > 1 else None


def like(p: Any, values: np.ndarray) -> Any:
    """One result per p-value, with the labels or the mask of `p`."""
    if _is_pandas(p, "Series"):
        return sys.modules["pandas"].Series(values, index=p.index, name=p.name)
    if _is_pandas(p, "DataFrame"):
        return sys.modules["pandas"].DataFrame(values, index=p.index, columns=p.columns)
    if np.ma.isMaskedArray(p) and values.dtype != bool:
        return np.ma.array(values, mask=np.ma.getmaskarray(p).copy())
    return values


def per_family(p: Any, values: np.ndarray, shape: tuple[int, ...], axis: int | None) -> Any:
    """One result per family: a plain number if there is only the one."""
    if axis is None:
        return values.item()
    if _is_pandas(p, "DataFrame"):
        return sys.modules["pandas"].Series(values, index=p.axes[1 - axis])
    return values.reshape(shape[:axis] + shape[axis + 1 :])
