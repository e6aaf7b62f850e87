"""The file format of saved graphs, which docs/formats.md describes."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxmt._host.sealed_json import SealedFormat

T = TypeVar("T")
_FORMAT = SealedFormat("jaxmt-graph", 1, "a saved jaxmt graph")
_MAX_BYTES = 2**28


def plain_fields(fields: dict[str, Any]) -> dict[str, object]:
    """A graph's fields, as JSON can hold them."""
    test, correlation = fields["test"], fields["correlation"]
    if correlation is not None:
        correlation = [[value if np.isfinite(value) else None for value in row] for row in correlation.tolist()]
    return {
        "title": fields["title"],
        "names": list(fields["names"]),
        "weights": np.asarray(fields["weights"], np.float64).tolist(),
        "transitions": np.asarray(fields["transitions"], np.float64).tolist(),
        "test": test if isinstance(test, str) else [{"names": list(key), "test": each} for key, each in test.items()],
        "correlation": correlation,
    }


def write(path: str | os.PathLike[str], fields: dict[str, object]) -> None:
    _FORMAT.write(path, plain_fields(fields))


def _arguments(fields: dict[str, Any]) -> dict[str, object]:
    test = fields["test"]
    arguments = {name: fields[name] for name in ("title", "names", "weights", "transitions", "correlation")}
    return arguments | {
        "test": test if isinstance(test, str) else {tuple(each["names"]): each["test"] for each in test}
    }


def read(path: str | os.PathLike[str], build: Callable[..., T]) -> T:
    return _FORMAT.read(path, lambda fields: build(**_arguments(fields)), _MAX_BYTES)
