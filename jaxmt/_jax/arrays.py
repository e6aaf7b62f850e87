"""The few operations that NumPy and JAX spell differently, so that one formula can serve both.

A concrete call computes with NumPy: it keeps float64 and subnormals, and compiles nothing.
"""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np

from jaxmt._jax.types import Array, ArrayT, Values

T = TypeVar("T")


def namespace(x: object) -> ModuleType:
    """The array module for `x`: NumPy or jax.numpy. A plain number counts as NumPy's."""
    return x.__array_namespace__() if hasattr(x, "__array_namespace__") else np


def special_functions(x: object) -> ModuleType:
    return importlib.import_module("scipy.special" if namespace(x) is np else "jax.scipy.special")


def arange_like(count: int, like: ArrayT) -> ArrayT:
    """0, ..., count − 1, as floats of the kind and the precision of `like`."""
    xp = namespace(like)
    return xp.arange(count, dtype=float if xp is np else like.dtype)


def stop_gradient(x: T) -> T:
    return x if namespace(x) is np else sys.modules["jax"].lax.stop_gradient(x)


def for_each_family(function: Callable[..., T], ndim: int) -> Callable[..., T]:
    """In JAX, a function of one family mapped over all but the last of `ndim` axes."""
    for _ in range(ndim - 1):
        function = sys.modules["jax"].vmap(function)
    return function


def while_loop(condition: Callable[[T], object], step: Callable[[T], T], state: T, like: Array) -> T:
    if namespace(like) is not np:
        from jax import lax

        from jaxmt._jax.versions import varying_like

        return lax.while_loop(condition, step, varying_like(state, like))
    while condition(state):
        state = step(state)
    return state


def for_so_many_steps(count: int, step: Callable[[T], T], state: T) -> T:
    """Apply `step` a fixed number of times. Unlike `while_loop`, it has a gradient."""
    if namespace(state) is not np:
        return sys.modules["jax"].lax.fori_loop(0, count, lambda _, state: step(state), state)
    for _ in range(count):
        state = step(state)
    return state


def fold(step: Callable[[T, Any], T], state: T, items: Any, like: Array) -> T:
    """`step(state, item)` for each entry along the first axis of `items`, an array or a tuple of them."""
    if namespace(like) is not np:
        from jax import lax

        from jaxmt._jax.versions import varying_like

        return lax.scan(lambda state, item: (step(state, item), None), varying_like(state, like), items)[0]
    for item in zip(*items, strict=True) if isinstance(items, tuple) else items:
        state = step(state, item)
    return state


def over_rows(function: Callable[..., T], *arrays: Array, at_once: int) -> T:
    """A function that takes any leading axes, on a few entries of the first at a time, which bounds its memory."""
    count, at_once = len(arrays[0]), max(at_once, 1)
    if count <= at_once:
        return function(*arrays)
    if namespace(arrays[0]) is not np:
        return sys.modules["jax"].lax.map(lambda rows: function(*rows), arrays, batch_size=at_once)
    starts = range(0, count, at_once)
    parts = [function(*(array[start : start + at_once] for array in arrays)) for start in starts]
    return namespace(parts[0]).concatenate(parts)


def cumsum(x: ArrayT) -> ArrayT:
    if isinstance(x, np.ndarray):
        # NumPy adds from left to right, which loses digits that a certificate needs.
        return np.cumsum(x, dtype=np.longdouble).astype(np.float64)
    return x.cumsum()


def sum_before(x: ArrayT) -> ArrayT:
    """out[j] = Σ_{l < j} x[l]."""
    return namespace(x).pad(cumsum(x), (1, 0))[:-1]


def sum_after(x: ArrayT) -> ArrayT:
    """out[j] = Σ_{l > j} x[l]."""
    return sum_before(x[::-1])[::-1]


def scatter_add(values: ArrayT, index: Array, size: int) -> ArrayT:
    if isinstance(values, np.ndarray):
        return np.bincount(index, values, size)
    from jax import lax

    xp = namespace(values)

    def in_turn(values: ArrayT, index: ArrayT) -> ArrayT:
        return xp.zeros(size, values.dtype).at[index].add(values)

    def by_sorting(values: Values, index: Values) -> Values:
        """Add by sorting, which is reproducible. A GPU's scatter would add in whatever order its threads arrive."""
        places, terms = lax.sort_key_val(index, values)
        _, sums = lax.associative_scan(lambda a, b: (b[0], b[1] + xp.where(a[0] == b[0], a[1], 0)), (places, terms))
        is_last = xp.append(places[1:] != places[:-1], True)
        return xp.zeros(size, values.dtype).at[xp.where(is_last, places, size)].set(sums, mode="drop")

    return lax.platform_dependent(values, index, cpu=in_turn, default=by_sorting)


def matmul(a: Array, b: ArrayT) -> ArrayT:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        # For one column BLAS would start threads, which then spin on the cores that the kernels need.
        return cast(
            np.ndarray, np.einsum("...ij,...jk->...ik", a, b) if min(a.ndim, b.ndim) > 1 == b.shape[-1] else a @ b
        )
    return sys.modules["jax"].numpy.matmul(a, b, precision="highest")  # a GPU would round the operands


def running_max(x: ArrayT, *, from_end: bool = False) -> ArrayT:
    """The running maximum along the last axis."""
    if isinstance(x, np.ndarray):
        return (
            np.maximum.accumulate(x[..., ::-1], axis=-1)[..., ::-1] if from_end else np.maximum.accumulate(x, axis=-1)
        )
    from jaxmt._jax import running

    return running.running_max(x, from_end)


def running_min_from_right(x: ArrayT) -> ArrayT:
    if isinstance(x, np.ndarray):
        return np.minimum.accumulate(x[..., ::-1], axis=-1)[..., ::-1]
    return -running_max(-x, from_end=True)


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each kind, and the kind of each row. It sorts one number a row, which is far quicker."""
    digests = (np.nan_to_num(rows, nan=-1) * np.sqrt(np.arange(rows.shape[1]) + np.pi)).sum(axis=1)
    _, firsts, kinds = np.unique(digests, return_index=True, return_inverse=True)
    if not np.array_equal(rows[firsts][kinds], rows, equal_nan=True):
        _, firsts, kinds = np.unique(np.nan_to_num(rows, nan=-1), axis=0, return_index=True, return_inverse=True)
    return firsts, kinds.ravel()


def ceil_div(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


def power_of_two_below(size: int) -> int:
    """The largest power of two that is at most `size`, and at least 1."""
    return 1 << (max(size, 1).bit_length() - 1)


def padded_size(size: int, *, least: int = 1, coarse: bool = True) -> int:
    """One of the few sizes that get compiled: a power of two, or else a multiple of an eighth of one."""
    power = max(least, 1 << (size - 1).bit_length())
    grain = power if coarse else max(least, power // 8)
    return ceil_div(size, grain) * grain
