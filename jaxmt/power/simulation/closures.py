"""The plain values that a Python function reads from outside, by which a checkpoint knows that it has changed."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType

import numpy as np

from jaxmt._host.duck_typing import is_array_like

_MOST_ITEMS = 10_000


def _as_text(value: object) -> str | None:
    """A value as text; None unless it is plain data throughout."""
    if isinstance(value, int | float | complex | str | bytes | np.generic | None):
        return repr(value)
    if isinstance(value, list | tuple | dict) and len(value) <= _MOST_ITEMS:
        parts = [_as_text(item) for item in (value.items() if isinstance(value, dict) else value)]
        return None if None in parts else repr(parts)
    if is_array_like(value) and not isinstance(value, type) and (array := np.asarray(value)).dtype != object:
        return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
    return None


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names_in(inner) if isinstance(inner, CodeType) else ()


def _read_by(function: object) -> dict[str, object]:
    if isinstance(function, partial):
        return {"function": function.func, "arguments": function.args} | function.keywords
    if isinstance(function, MethodType):
        return {"function": function.__func__, "self": function.__self__}
    if not isinstance(function, FunctionType):
        return dict(getattr(function, "__dict__", {}))
    code = function.__code__
    found = {name: function.__globals__[name] for name in _names_in(code) if name in function.__globals__}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # an empty cell
            found[name] = cell.cell_contents
    defaults = zip(reversed(code.co_varnames[: code.co_argcount]), reversed(function.__defaults__ or ()), strict=False)
    return found | dict(defaults) | (function.__kwdefaults__ or {})


def outside_values(function: object) -> dict[str, str]:
    """Digest each value that a function reads from outside, by name. Helpers and objects of its module are followed."""
    found: dict[str, str] = {}
    module, seen = getattr(getattr(function, "func", function), "__module__", None), set()

    def follow(holder: object, prefix: str) -> None:
        seen.add(id(holder))
        for name, value in _read_by(holder).items():
            with suppress(RecursionError):  # a list that holds itself
                if (text := _as_text(value)) is not None:
                    found[prefix + name] = hashlib.sha256(text.encode()).hexdigest()[:20]
            is_own = isinstance(value, partial) or getattr(value, "__module__", None) == module
            if is_own and id(value) not in seen and not isinstance(value, type):
                follow(value, f"{prefix}{name}.")

    follow(function, "")
    return found
