"""One point of a study, in the user's terms, and the grids that a sweep goes over."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence, Sized
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from jaxmt._host import containers
from jaxmt._host.duck_typing import ndim_of
from jaxmt._host.text import listing
from jaxmt.power.models import Model
from jaxmt.power.models.base import check_model
from jaxmt.power.simulation.measures import MEASURES
from jaxmt.sequential.looks import Looks, check_looks

MAX_SCENARIOS = 100_000
_OF_THE_METHODS = "alpha", "gamma", "k"
Over = Mapping[str, Any] | Sequence[Mapping[str, Any]]


def check_count(scenarios: int) -> None:
    if scenarios > MAX_SCENARIOS:
        raise ValueError(
            f"a sweep takes at most {MAX_SCENARIOS:,} scenarios, got {scenarios:,}; thin the grid, or split it over "
            "calls"
        )


def _plain(value: Any) -> object:
    is_one_number = isinstance(value, np.generic) or (hasattr(value, "item") and np.ndim(value) == 0)
    return value.item() if is_one_number else value


def scenarios_of(over: Any) -> tuple[list[dict[str, object]], tuple[int, ...]]:
    """Each scenario's values, and the shape in which the scenarios lie."""
    if isinstance(over, Mapping):
        for name, values in over.items():
            if isinstance(values, str | bytes | Mapping | set) or not isinstance(values, Sized) or ndim_of(values) == 0:
                raise ValueError(f"over[{name!r}] must be a list of values, got {values!r}")
        shape = tuple(map(len, over.values()))
        check_count(math.prod(shape))
        points = product(*(map(_plain, values) for values in over.values()))
        scenarios = [dict(zip(over, point, strict=True)) for point in points]
    else:
        is_frame = containers.is_from(over, "pandas", "DataFrame")
        if not (is_frame or isinstance(over, list | tuple)):
            raise ValueError(f"over must be a dict of lists, a list of dicts or a DataFrame, got {over!r}")
        check_count(len(over))
        rows, shape = over.to_dict("records") if is_frame else over, (len(over),)
        for place, row in enumerate(rows):
            if not isinstance(row, Mapping):
                raise ValueError(f"scenario {place} of over must be a dict from names to values, got {row!r}")
        scenarios = [{name: _plain(value) for name, value in row.items()} for row in rows]
    if not scenarios or not shape:
        raise ValueError("over is empty: give at least one name, with at least one value")
    names = {name for scenario in scenarios for name in scenario}
    if taken := [name for name in names if not isinstance(name, str) or name in ("method", "reps", *MEASURES)]:
        raise ValueError(f"over cannot vary {taken[0]!r}: a name must be text, and not a column of every result")
    return scenarios, shape


def _made_by(factory: Callable[..., Model], values: dict[str, object]) -> Model:
    """Call a user's factory, which gets alpha, gamma or k only if it asks for them."""
    signature = inspect.signature(factory)
    given = {
        name: value for name, value in values.items() if name not in _OF_THE_METHODS or name in signature.parameters
    }
    try:
        signature.bind(**given)
    except TypeError as error:
        takes = listing(list(signature.parameters)) or "nothing"
        raise ValueError(
            f"the function that makes the model takes {takes}, and over gives {listing(list(given))}: {error}"
        ) from None
    check_model(model := factory(**given))
    return model


class Scenario(NamedTuple):
    model: Any  # a `Model`; at the base of a sweep it may be a function that makes one
    alpha: Any
    gamma: float | None = None
    k: int | None = None
    values: Mapping[str, Any] = {}  # those that a sweep varies
    looks: Looks | None = None

    def _model_at(self, values: dict[str, object]) -> Model:
        if callable(self.model):
            return _made_by(self.model, values)
        check_model(self.model)
        changes = {name: value for name, value in values.items() if name not in _OF_THE_METHODS}
        if changes and not hasattr(self.model, "at"):
            raise ValueError(
                f"{type(self.model).__name__} has no {next(iter(changes))!r} to change; pass a function that makes the "
                "model"
            )
        return self.model.at(**changes) if changes else self.model

    def at(self, values: dict[str, Any]) -> "Scenario":
        """The scenario at these values. What they do not name stays as it is."""
        if self.looks is not None and not isinstance(self.looks, Looks):
            check_looks(self.looks)
        alpha = values.get("alpha", self.alpha)
        if alpha is None:
            raise ValueError("give alpha, or let over vary it in every scenario")
        gamma, k = values.get("gamma", self.gamma), values.get("k", self.k)
        return Scenario(self._model_at(values), alpha, gamma, k, values, self.looks)
