"""Frozen dataclasses as pytrees, without their checks running on gradients or placeholders."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmt._jax.versions import Label

T = TypeVar("T")


def _assemble(cls: type[T], fields: Iterable[tuple[str, object]]) -> T:
    instance = object.__new__(cls)
    vars(instance).update(fields)
    return instance


def replace_unchecked(instance: T, **changes: object) -> T:
    return _assemble(type(instance), (vars(instance) | changes).items())


def pytree(*leaves: str, label: str | None = None) -> Callable[[type[T]], type[T]]:
    """Register a dataclass with the named fields as its leaves, and the others as static data."""

    def register(cls: Any) -> Any:
        static = tuple(field.name for field in dataclasses.fields(cls) if field.name not in leaves)

        def flatten(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            data = (Label(getattr(self, name)) if name == label else getattr(self, name) for name in static)
            return [getattr(self, name) for name in leaves], tuple(data)

        def unflatten(data: tuple[Any, ...], children: Any) -> Any:
            values = (value.text if isinstance(value, Label) else value for value in data)
            return _assemble(cls, zip((*leaves, *static), (*children, *values), strict=True))

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)
        return cls

    return register


def detached(tree: T) -> T:
    """With a copy of each NumPy array, to hand to JAX.

    JAX remembers an array that a live jitted function has closed over, in that function's precision, and fails when
    the same object comes again in the other one.
    """
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)
