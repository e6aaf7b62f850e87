"""Frozen dataclasses as pytrees, without their checks running on gradients or placeholders.

This does not import JAX, which a concrete call never needs. Classes are registered once someone else has imported it.
"""

import dataclasses
import sys
import threading
from collections.abc import Callable, Iterable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

_waiting: list[tuple[Any, ...]] = []
_lock = threading.Lock()


def _register_waiting() -> None:
    from jax import tree_util

    with _lock:
        while _waiting:
            tree_util.register_pytree_node(*_waiting.pop())


class _AfterJax:
    """An import hook that finds JAX as usual, and registers the waiting classes once it has been run."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        others = (finder.find_spec(name, path) for finder in sys.meta_path if finder is not self)
        spec = next(filter(None, others), None) if name == "jax" else None
        if spec is not None and (loader := spec.loader) is not None:
            run = loader.exec_module

            def run_and_register(module: ModuleType) -> None:
                run(module)
                if module.__name__ == "jax":  # a loader may serve other modules too
                    _register_waiting()

            loader.exec_module = run_and_register  # type: ignore[method-assign]
        return spec


if "jax" not in sys.modules:
    sys.meta_path.insert(0, _AfterJax())


def _assemble(cls: type[T], fields: Iterable[tuple[str, object]]) -> T:
    instance = object.__new__(cls)
    vars(instance).update(fields)
    return instance


def replace_unchecked(instance: T, **changes: object) -> T:
    return _assemble(type(instance), (vars(instance) | changes).items())


def pytree(*leaves: str, wrappers: dict[str, Any] | None = None) -> Callable[[type[T]], type[T]]:
    """Register a dataclass with the named fields as its leaves, and the others as static data.

    A static field may travel in a wrapper, which has its own idea of equality and keeps the field as its `value`.
    """
    wrappers = wrappers or {}

    def register(cls: Any) -> Any:
        static = tuple(field.name for field in dataclasses.fields(cls) if field.name not in leaves)
        static += getattr(cls, "_static_attributes", ())  # those that are no fields

        def flatten(self: Any) -> tuple[list[object], tuple[object, ...]]:
            data = (wrappers[name](getattr(self, name)) if name in wrappers else getattr(self, name) for name in static)
            return [getattr(self, name) for name in leaves], tuple(data)

        def unflatten(data: tuple[Any, ...], children: Any) -> object:
            values = (item.value if name in wrappers else item for name, item in zip(static, data, strict=True))
            return _assemble(cls, zip((*leaves, *static), (*children, *values), strict=True))

        _waiting.append((cls, flatten, unflatten))
        if "jax" in sys.modules:
            _register_waiting()
        return cls

    return register


def detached(tree: T) -> T:
    """The tree with a copy of each NumPy array, to hand to JAX.

    JAX remembers an array that a live jitted function has closed over, in that function's precision, and fails when
    the same object comes again in the other one.
    """
    return sys.modules["jax"].tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)
