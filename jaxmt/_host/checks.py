"""Checks on concrete arguments, shared by every entry point. Each raises a ValueError that names the cause."""

import sys
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def is_traced(value: object) -> bool:
    """Whether JAX is tracing `value`, or an item of it. Does not import JAX."""
    core = getattr(sys.modules.get("jax"), "core", None)  # another thread may be importing it
    tracer = getattr(core, "Tracer", None)
    if tracer is None or not isinstance(value, list | tuple):
        return tracer is not None and isinstance(value, tracer)
    return not set(map(type, value)) <= {float, int} and any(map(is_traced, value))


def number(value: Any, name: str) -> float:
    try:
        if not isinstance(value, str | bytes | bool) and np.ndim(value) == 0:
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{name} must be one concrete number, got {value!r}")


def whole_number(value: object, name: str, minimum: int) -> int:
    real = number(value, name)
    if not real.is_integer() or real < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value}")
    return int(value) if isinstance(value, int | np.integer) else int(real)


def family_size(value: object) -> int:
    n = whole_number(value, "n", 0)
    if n > 2**53:
        raise ValueError(f"n must be at most 2**53, got {n:.3g}")
    return n


def positive(value: object, name: str) -> float:
    real = number(value, name)
    if not 0 < real < np.inf:
        raise ValueError(f"{name} must be a positive number, got {value}")
    return real


def axis_of_families(axis: int, shape: tuple[int, ...]) -> None:
    if not -len(shape) <= axis < len(shape):
        raise ValueError(f"axis {axis} does not exist in p-values of shape {shape}")


def level(value: object, name: str = "alpha") -> float:
    real = number(value, name)
    if not 0 < real < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value}")
    return real


def one_of(value: Any, name: str, choices: tuple[object, ...]) -> None:
    if np.ndim(value) != 0 or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, got {value!r}")


def within(values: np.ndarray, low: float, high: float, what: str) -> None:
    """Refuse values outside [low, high]. NaN passes, since it stands for a missing value."""
    if values.size and (np.fmin.reduce(values, axis=None) < low or np.fmax.reduce(values, axis=None) > high):
        index = np.unravel_index(np.argmax((values < low) | (values > high)), values.shape)
        position = int(index[0]) if len(index) == 1 else tuple(map(int, index))
        raise ValueError(
            f"{what} must lie in [{low:g}, {high:g}], but the one at position {position} is {values[index]}"
        )


def nonnegative_vector(values: ArrayLike, name: str) -> np.ndarray:
    """A float64 copy of a finite, nonnegative vector."""
    if is_traced(values):
        raise ValueError(f"{name} must be concrete here: call this outside jit, vmap and grad")
    try:
        vector = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers: {error}") from None
    if vector.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, got shape {vector.shape}")
    bad = np.flatnonzero(~np.isfinite(vector) | (vector < 0))
    if bad.size:
        raise ValueError(f"{name} must be finite and not negative, but position {bad[0]} is {vector[bad[0]]}")
    return vector


def constants(values: ArrayLike) -> np.ndarray:
    """A float64 copy of valid critical constants."""
    vector = nonnegative_vector(values, "constants")
    drops = np.flatnonzero(np.diff(vector) < 0)
    if drops.size:
        j = drops[0]
        raise ValueError(
            f"constants must be nondecreasing, but they decrease from {vector[j]} to {vector[j + 1]} "
            f"at position {j + 1}"
        )
    return vector


def weights(values: ArrayLike, size: int, per: str) -> np.ndarray:
    vector = nonnegative_vector(values, "weights")
    if vector.size != size:
        raise ValueError(f"weights must have length {size}, one per {per}, got {vector.size}")
    if size and not vector.any():
        raise ValueError("weights are all zero; at least one must be positive")
    return vector
