"""One design of a study, made ready to run: its model, methods and metrics as they are now, and its sums so far."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmt._host import checks
from jaxmt._jax.context import own_jax_context
from jaxmt._jax.user_functions import TracedFunction, UserFunctionError, trace
from jaxmt.methods.choice import MethodLike, choose_method
from jaxmt.power.models import Generated, Model
from jaxmt.power.models.generated import Drawn, as_parameter, is_array, key_shape, signature_of
from jaxmt.power.models.traced import trace_model
from jaxmt.power.simulation.accumulator import Accumulator
from jaxmt.power.simulation.compared import (
    NEEDS_CONCRETE,
    ComparedMethod,
    check_inputs,
    check_sides,
    compared_method,
    traced_rule,
)
from jaxmt.power.simulation.measures import MEASURES, Outcomes

T = TypeVar("T")
Metric = Callable[[jax.Array, jax.Array], Any]
MAX_METRIC_SIZE = 2**20


class Setup(NamedTuple):
    """What a scenario is, in the user's terms."""

    values: dict[str, Any]  # those that a sweep varies
    model: Model
    alpha: Any
    gamma: float | None
    k: int | None


@dataclass(eq=False)
class Scenario:
    design: Setup
    methods: list[ComparedMethod]
    metrics: dict[str, TracedFunction]
    traced_model: Model | None  # in place of a model that runs a user's code
    parameters: dict[str, Any]  # those of the model that a rule takes
    sampler: str = "draws"
    strata: int = 1  # replicate r takes its shared factor from stratum r mod this; 1 for plain Monte Carlo
    controls: list[ComparedMethod] = field(default_factory=list)
    accumulator: Accumulator = field(init=False)
    first: Outcomes | None = None  # its first replicates, by which a checkpoint knows it again

    @property
    def model(self) -> Model:
        return self.design.model

    @property
    def with_controls(self) -> list[ComparedMethod]:
        return [*self.methods, *self.controls]


def checked_metrics(metrics: Mapping[str, Metric] | None) -> dict[str, Metric]:
    if metrics is None:
        return {}
    if not isinstance(metrics, Mapping) or not all(
        isinstance(name, str) and callable(f) for name, f in metrics.items()
    ):
        raise ValueError(f"metrics must be a dict from names to functions of (reject, null), got {metrics!r}")
    taken = {"method", "n", "nulls", "effect", "alpha", "reps", *MEASURES}
    for name in metrics:
        if name in taken or (name.endswith("_se") and name.removesuffix("_se") in {*MEASURES, *metrics}):
            raise ValueError(f"a metric cannot be called {name!r}, which is a column of every result")
    return dict(metrics)


def traced_metric(name: str, metric: Metric, n: int) -> TracedFunction:
    def checked(reject: jax.Array, null: jax.Array) -> jax.Array:
        answer = metric(reject, null)
        try:
            value = jnp.asarray(answer)
        except (TypeError, ValueError):
            value = None
        if value is None or jnp.iscomplexobj(value) or not 0 < value.size <= MAX_METRIC_SIZE:
            got = f"a {type(answer).__name__}" if value is None else f"{value.dtype} in shape {value.shape}"
            raise UserFunctionError(
                f"the metric {name!r} must return a number, a boolean or one array of up to {MAX_METRIC_SIZE:,}, got "
                f"{got}"
            )
        return value.astype(float) if value.dtype.itemsize < 4 and jnp.issubdtype(value.dtype, jnp.floating) else value

    flags = jax.ShapeDtypeStruct((n,), bool)
    remedy = "write it with jax.numpy, and with a shape that does not depend on the rejections"
    return trace(checked, flags, flags, what=f"the metric {name!r}", remedy=remedy)


def _levels(alpha: ArrayLike, count: int) -> list[float]:
    levels = [checks.level(level) for level in (list(np.asarray(alpha, object)) if np.ndim(alpha) else [alpha] * count)]
    if len(levels) != count:
        raise ValueError(f"alpha must be one number or one for each of the {count} procedures, got {len(levels)}")
    return levels


def _parameters(model: Model) -> dict[str, Any]:
    given = (
        model.parameters
        if isinstance(model, Generated)
        else {name: value for name, value in vars(model).items() if name[0] != "_"}
    )
    return {name: as_parameter(value) for name, value in given.items()}


class Preparation:
    """Turns designs into scenarios. A user's function is traced once for all designs that differ only in floats."""

    def __init__(
        self, procedures: MethodLike | Iterable[MethodLike], metrics: Mapping[str, Metric] | None = None
    ) -> None:
        is_several = isinstance(procedures, Iterable) and not isinstance(procedures, str)
        self.procedures: list[Any] = list(procedures) if is_several else [procedures]  # type: ignore[arg-type]
        if not self.procedures:
            raise ValueError("procedures is empty; give at least one")
        self.metrics = checked_metrics(metrics)
        self._made: dict[Hashable, Any] = {}

    def _once(self, key: Hashable, make: Callable[[], T], keep_alive: object = None) -> T:
        """A key may hold the addresses of objects, which must not be reused meanwhile."""
        if key not in self._made:
            self._made[key] = make(), keep_alive
        return self._made[key][0]

    def _entries(self, model: Model) -> tuple[dict[str, Any], TracedFunction | None]:
        """The shapes of what a replicate holds, and for a `Generated` model its function."""
        if not isinstance(model, Generated):
            p = jax.ShapeDtypeStruct((model.n,), jax.dtypes.canonicalize_dtype(float))
            return {"p": p, "null": jax.ShapeDtypeStruct((model.n,), bool)}, None
        draw = self._once((id(model.function), signature_of(_parameters(model))), model._traced, model)
        if (n := draw.result["null"].size) != model.n:
            raise ValueError(
                f"the model had n = {model.n:,} when it was made, but its function now gives {n:,}; make it again"
            )
        return draw.result, draw

    def _method(self, place: int, design: Setup, alpha: float, offered: dict[str, Any]) -> ComparedMethod:
        choice, n = choose_method(self.procedures[place], design.gamma, design.k), design.model.n
        check_inputs(choice, offered)
        check_sides(choice, design.model)
        method = self._once((place, choice.rate, n, alpha), lambda: compared_method(choice, n, alpha))
        if (rule := method.rule) is None or not rule.jit:
            return method
        inputs = {name: offered[name] for name in rule.inputs}
        traced = self._once((place, n, signature_of(inputs)), lambda: traced_rule(rule, inputs, n), inputs)
        return method._replace(traced_rule=traced)

    def metrics_for(self, n: int) -> dict[str, TracedFunction]:
        with own_jax_context():
            return {name: self._once((name, n), partial(traced_metric, name, f, n)) for name, f in self.metrics.items()}

    def forget_thresholds(self) -> None:
        """Those of many sizes and levels would fill the memory."""
        self._made = {key: made for key, made in self._made.items() if not isinstance(made[0], ComparedMethod)}

    def scenario(self, design: Setup) -> Scenario:
        model, n = design.model, design.model.n
        if checks.is_traced(jax.tree.leaves((model, getattr(model, "parameters", None)))):
            raise ValueError(NEEDS_CONCRETE)
        with own_jax_context():
            (entries, draw), parameters = self._entries(model), _parameters(model)
            offered = parameters | entries | {"key": key_shape()}
            levels = _levels(design.alpha, len(self.procedures))
            methods = [self._method(place, design, level, offered) for place, level in enumerate(levels)]
            taken = {name for method in methods for name in method.inputs}
            traced: Model | None = None if model.built_in or draw is not None else trace_model(model)
            if draw is not None:
                arrays = {name: value for name, value in parameters.items() if is_array(value)}
                traced = Drawn(n, arrays, draw, tuple(name for name in entries if name in {*taken, "null"}))
        metrics = self.metrics_for(n) if self.metrics else {}
        if checks.is_traced(jax.tree.leaves((traced, metrics))):
            raise ValueError(NEEDS_CONCRETE)
        for_rules = {name: value for name, value in parameters.items() if name in taken and name not in entries}
        return Scenario(design, methods, metrics, traced, for_rules)
