"""Asks what kind of thing a user's value is, without importing the library that made it."""

import numpy as np


def dtype_of(value: object) -> np.dtype | None:
    """The dtype of an array or a column, which may be its library's own kind; None for a list or a plain number."""
    return getattr(value, "dtype", None)


def shape_of(value: object) -> tuple[int, ...] | None:
    """The shape of an array or a frame; None for a list or a plain number."""
    return getattr(value, "shape", None)


def ndim_of(value: object, default: int = 1) -> int:
    """The number of axes of an array or a frame. Unlike `np.ndim`, it converts nothing."""
    return getattr(value, "ndim", default)


def name_of(function: object, default: str) -> str:
    return str(getattr(function, "__name__", default))


def is_array_like(value: object) -> bool:
    return hasattr(value, "__array__")


def is_pandas(*values: object) -> bool:
    """Whether all are pandas' objects, or imitate them as modin's and cuDF's do."""
    return all(hasattr(value, "iloc") for value in values)
