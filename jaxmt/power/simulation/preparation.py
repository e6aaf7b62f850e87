"""Checks a scenario and traces its users' functions, which makes it ready to run."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._host import checks
from jaxmt._jax.context import own_jax_context
from jaxmt._jax.examination import examine
from jaxmt._jax.types import Scalar
from jaxmt._jax.user_functions import TracedFunction, UserFunctionError, trace
from jaxmt.core.procedure import check_alpha
from jaxmt.methods.choice import Choice, MethodLike, choose_method
from jaxmt.power.models import Generated, Model, labels
from jaxmt.power.models.draws import Draw, GeneratedDraw, StatisticsDraw, law_key, law_of
from jaxmt.power.models.generated import as_parameter, is_array, key_shape, signature_of
from jaxmt.power.simulation.compared import ComparedMethod, check_inputs, check_sides, compared_method
from jaxmt.power.simulation.measures import MEASURES
from jaxmt.power.simulation.run import Run
from jaxmt.power.simulation.scenario import Scenario

T = TypeVar("T")
Metric = Callable[[jax.Array, jax.Array], Any]
MAX_METRIC_SIZE = 2**20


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
    again = partial(trace, checked, flags, flags, what=f"the metric {name!r}", remedy=remedy)
    examine(traced := again(), metric, f"the metric {name!r}", again=again, flags=n)
    return traced


def levels_of(alpha: Any, count: int) -> list[Scalar]:
    if isinstance(alpha, list | tuple) or np.ndim(alpha):
        given = list(alpha if checks.is_traced(alpha) else np.asarray(alpha, object))
    else:
        given = [alpha] * count
    if len(given) != count:
        raise ValueError(f"alpha must be one number or one for each of the {count} procedures, got {len(given)}")
    return [check_alpha(level) if checks.is_traced(level) else checks.level(level) for level in given]


def _plain(value: Any) -> object:
    """A key that tells 1 from True, and serves for an array too."""
    return (type(value), value) if isinstance(value, int | float | None) else id(value)


class Preparation:
    """Turns scenarios into runs, in the JAX context of its caller.

    A user's function is traced once for all scenarios that differ only in floats.
    """

    def __init__(
        self, procedures: MethodLike | Iterable[MethodLike], metrics: Mapping[str, Metric] | None = None
    ) -> None:
        is_several = isinstance(procedures, Iterable) and not isinstance(procedures, str)
        self.procedures: list[Any] = list(procedures) if is_several else [procedures]  # type: ignore[arg-type]
        if not self.procedures:
            raise ValueError("procedures is empty; give at least one")
        self.metrics, self.leading_graph = checked_metrics(metrics), labels.leading_graph(self.procedures)
        self._made: dict[Hashable, Any] = {}

    def _once(self, key: Hashable, make: Callable[[], T], keep_alive: object = None) -> T:
        """A key may hold the addresses of objects, which must not be reused meanwhile."""
        if key not in self._made:
            self._made[key] = make(), keep_alive
        return self._made[key][0]

    def _function_of(self, model: Generated, parameters: dict[str, Any]) -> TracedFunction:
        function = self._once((id(model.function), signature_of(parameters)), model._traced, model)
        if (n := function.result["null"].size) != model.n:
            raise ValueError(
                f"the model had n = {model.n:,} when it was made, but its function now gives {n:,}; make it again"
            )
        return function

    def choices(self, scenario: Scenario) -> list[Choice]:
        leader = self.leading_graph if any(scenario.model._labels) else None

        def choose() -> list[Choice]:
            procedures = [each if leader is None else labels.in_order_of(leader, each) for each in self.procedures]
            return [choose_method(each, scenario.gamma, scenario.k) for each in procedures]

        return self._once(("choices", _plain(scenario.gamma), _plain(scenario.k), leader is None), choose, scenario)

    def _method(
        self, place: int, choice: Choice, model: Model, alpha: Scalar, offered: dict[str, Any]
    ) -> ComparedMethod:
        check_inputs(choice, offered)
        check_sides(choice, model)
        n = model.n
        method = self._once(
            (id(choice.own), place, choice.rate, n, _plain(alpha)), partial(compared_method, choice, n, alpha), alpha
        )
        if (rule := method.rule) is None or not rule.jit:
            return method
        inputs = {name: offered[name] for name in rule.inputs}
        level = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(float))
        traced = self._once((place, n, signature_of(inputs)), partial(rule.traced, inputs, level, n), inputs)
        return method._replace(traced_rule=traced)

    def metrics_for(self, n: int) -> dict[str, TracedFunction]:
        return {name: self._once((name, n), partial(traced_metric, name, f, n)) for name, f in self.metrics.items()}

    def forget_arrays(self) -> None:
        """The thresholds and matrices of many scenarios would fill the memory."""
        self._made = {key: made for key, made in self._made.items() if not isinstance(made[0], ComparedMethod | Model)}

    def run_for(self, scenario: Scenario) -> Run:
        model, choices = scenario.model, self.choices(scenario)
        if self.leading_graph is not None:
            scenario = scenario._replace(model=(model := model._in_order_of(self.leading_graph.names)))
        has_rules, is_generated = any(choice.method is None for choice in choices), isinstance(model, Generated)
        given = model._named_parameters if has_rules or is_generated else {}
        parameters = {name: as_parameter(value) for name, value in given.items()}
        if is_generated:
            function = self._function_of(model, parameters)
            entries = function.result
        else:
            entries = self._once(("entries", model.n), partial(_usual_entries, model.n))
        offered = parameters | entries | {"key": key_shape()}
        methods = [
            self._method(place, choice, model, level, offered)
            for place, (choice, level) in enumerate(zip(choices, levels_of(scenario.alpha, len(choices)), strict=True))
        ]
        taken = {name for method in methods for name in method.inputs}
        draw: Draw
        if is_generated:
            arrays = {name: value for name, value in parameters.items() if is_array(value)}
            draw = GeneratedDraw(function, arrays, tuple(name for name in entries if name in {*taken, "null"}))
        else:
            draw = StatisticsDraw.of(model, self._once(law_key(model), partial(law_of, model), model))
        for_rules = {name: value for name, value in parameters.items() if name in taken and name not in entries}
        return Run(scenario, draw, methods, self.metrics_for(model.n), for_rules)

    def has_traced_arguments(self, scenario: Scenario) -> bool:
        model = scenario.model
        return checks.is_traced(jax.tree.leaves((self.procedures, model, model._named_parameters, scenario.alpha)))

    def concrete_runs(self, scenarios: Iterable[Scenario], caller: str) -> list[Run]:
        """For a caller that works on the host."""
        runs = []
        with own_jax_context():
            for scenario in scenarios:
                if self.has_traced_arguments(scenario) or (run := self.run_for(scenario)).is_traced:
                    raise ValueError(
                        f"{caller} needs concrete arguments; under jit, vmap or grad use jaxmt.simulate with reps"
                    )
                runs.append(run)
        return runs


def _usual_entries(n: int) -> dict[str, jax.ShapeDtypeStruct]:
    p = jax.ShapeDtypeStruct((n,), jax.dtypes.canonicalize_dtype(float))
    return {"p": p, "null": jax.ShapeDtypeStruct((n,), bool)}
