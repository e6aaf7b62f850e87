"""A result's private parts as dicts, so that its pickle names no private module, and the code is free to move."""

from collections.abc import Sequence
from typing import Any

KIND = "jaxmt kind"  # the key that marks a part, and holds its class's name


def packed(value: Any, parts: Sequence[type]) -> Any:
    """Turn private objects into plain dicts.

    `parts` are named tuples or dataclasses. They are found within each other, and in dicts, lists and tuples.
    """
    if type(value) in parts:
        fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
        return {KIND: type(value).__name__} | packed(fields, parts)
    if type(value) is dict:
        return {name: packed(item, parts) for name, item in value.items()}
    return type(value)(packed(item, parts) for item in value) if type(value) in (list, tuple) else value


def unpacked(value: Any, parts: Sequence[type]) -> Any:
    if type(value) is dict:
        fields = {name: unpacked(item, parts) for name, item in value.items() if name != KIND}
        return {part.__name__: part for part in parts}[value[KIND]](**fields) if KIND in value else fields
    return type(value)(unpacked(item, parts) for item in value) if type(value) in (list, tuple) else value
