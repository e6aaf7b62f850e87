"""Checks a scenario and traces its users' functions, which makes it ready to run."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmt._host import checks
from jaxmt._jax.context import own_jax_context
from jaxmt._jax.types import Scalar
from jaxmt._jax.user_functions import TracedFunction
from jaxmt.core.procedure import check_alpha
from jaxmt.methods.choice import Choice, MethodLike, choose_method
from jaxmt.power.models import Generated, Model, labels
from jaxmt.power.models.draws import GeneratedDraw, StatisticsDraw, law_key, law_of
from jaxmt.power.models.generated import as_parameter, is_array, key_shape, signature_of
from jaxmt.power.models.sequential import SequentialDraw, check_model_for
from jaxmt.power.simulation.compared import ComparedMethod, check_inputs, check_sides, compared_method
from jaxmt.power.simulation.metrics import Metric, checked_metrics, traced_metric
from jaxmt.power.simulation.run import Run
from jaxmt.power.simulation.scenario import Scenario
from jaxmt.sequential.looks import Looks

T = TypeVar("T")


def levels_of(alpha: Any, count: int) -> list[Scalar]:
    if isinstance(alpha, list | tuple) or np.ndim(alpha):
        given = list(alpha if checks.is_traced(alpha) else np.asarray(alpha, object))
    else:
        given = [alpha] * count
    if len(given) != count:
        raise ValueError(f"alpha must be one number or one for each of the {count} procedures, got {len(given)}")
    return [check_alpha(level) if checks.is_traced(level) else checks.level(level) for level in given]


def _plain(value: Scalar | None) -> object:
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
        """Make something only once for a key.

        A key may hold the addresses of objects, which must not be reused meanwhile.
        """
        if key not in self._made:
            self._made[key] = make(), keep_alive
        return self._made[key][0]

    def _function_of(self, model: Generated, parameters: dict[str, object]) -> TracedFunction:
        function = self._once((id(model.function), signature_of(parameters)), model._traced, model)
        if (n := function.result["null"].size) != model.n:
            raise ValueError(
                f"the model had n = {model.n:,} when it was made, but its function now gives {n:,}; make it again"
            )
        return function

    def choices(self, scenario: Scenario) -> list[Choice]:
        has_named_looks = scenario.looks is not None and scenario.looks.names is not None
        leader = self.leading_graph if any(scenario.model._labels) or has_named_looks else None

        def choose() -> list[Choice]:
            procedures = [each if leader is None else labels.in_order_of(leader, each) for each in self.procedures]
            return [choose_method(each, scenario.gamma, scenario.k) for each in procedures]

        return self._once(("choices", _plain(scenario.gamma), _plain(scenario.k), leader is None), choose, scenario)

    def _method(
        self, place: int, choice: Choice, model: Model, alpha: Scalar, offered: dict[str, object]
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
        """Drop cached thresholds and matrices, which for many scenarios would fill the memory."""
        self._made = {key: made for key, made in self._made.items() if not isinstance(made[0], ComparedMethod | Model)}

    def _in_one_order(self, scenario: Scenario) -> Scenario:
        """Put the labelled parts of the model and the looks in the order of the leading graph, or else of the looks."""
        model, looks = scenario.model, scenario.looks
        names = None if self.leading_graph is None else self.leading_graph.names
        if looks is not None:
            check_model_for(looks, model)
            looks = self._once(("in order", id(looks)), partial(looks._in_order_of, names, "the method"), looks)
            names = looks.names or names
        return scenario._replace(model=model if names is None else model._in_order_of(names), looks=looks)

    def run_for(self, scenario: Scenario) -> Run:
        choices, scenario = self.choices(scenario), self._in_one_order(scenario)
        model, looks = scenario.model, scenario.looks
        has_rules, is_generated = any(choice.is_rule for choice in choices), isinstance(model, Generated)
        given = model._named_parameters if has_rules or is_generated else {}
        parameters = {name: as_parameter(value) for name, value in given.items()}
        if is_generated:
            function = self._function_of(model, parameters)
            entries = _entries_at_one_look(function.result, looks)
        else:
            entries = self._once(("entries", model.n), partial(_usual_entries, model.n))
        offered = parameters | entries | {"key": key_shape()}
        methods = [
            self._method(place, choice, model, level, offered)
            for place, (choice, level) in enumerate(zip(choices, levels_of(scenario.alpha, len(choices)), strict=True))
        ]
        taken = {name for method in methods for name in method.inputs}
        taken |= set() if looks is None else {"p"}
        draw: StatisticsDraw | GeneratedDraw
        if is_generated:
            arrays = {name: value for name, value in parameters.items() if is_array(value)}
            draw = GeneratedDraw(function, arrays, tuple(name for name in entries if name in {*taken, "null"}))
        else:
            draw = StatisticsDraw.of(model, self._once(law_key(model), partial(law_of, model), model))
        for_rules = {name: value for name, value in parameters.items() if name in taken and name not in entries}
        if looks is None:
            return Run(scenario, draw, methods, self.metrics_for(model.n), for_rules)
        table = self._once(("looks", id(looks)), looks._table, looks)
        return Run(scenario, SequentialDraw.of(draw, looks, table), methods, self.metrics_for(model.n), for_rules)

    def has_traced_arguments(self, scenario: Scenario) -> bool:
        model = scenario.model
        given = self.procedures, model, model._named_parameters, scenario.alpha, scenario.looks
        return checks.is_traced(jax.tree.leaves(given))

    def concrete_runs(self, scenarios: Iterable[Scenario], caller: str) -> list[Run]:
        """Prepare the runs of a caller that works on the host."""
        runs = []
        with own_jax_context():
            for scenario in scenarios:
                if self.has_traced_arguments(scenario) or (run := self.run_for(scenario)).is_traced:
                    raise ValueError(
                        f"{caller} needs concrete arguments; under jit, vmap or grad use jaxmt.simulate with reps"
                    )
                runs.append(run)
        return runs


def _entries_at_one_look(
    entries: dict[str, jax.ShapeDtypeStruct], looks: Looks | None
) -> dict[str, jax.ShapeDtypeStruct]:
    """The entries of a `Generated` model at one look, as a rule gets them."""
    n, p = entries["null"].size, entries.get("p")
    if looks is None:
        if p is not None and p.shape != (n,):
            raise ValueError(
                f"'p' and 'null' must have one shape, but they have {p.shape} and {(n,)}; if the last axis of 'p' "
                "holds the looks of a trial, give looks"
            )
        return entries
    if p is None or p.size != n * looks.count:
        raise ValueError(
            f"with looks, the model's 'p' must hold the p-values of all data so far at each, as (n, K) = "
            f"{(n, looks.count)}; got {'none' if p is None else p.shape}"
        )
    return entries | {"p": _usual_entries(n)["p"]}


def _usual_entries(n: int) -> dict[str, jax.ShapeDtypeStruct]:
    p = jax.ShapeDtypeStruct((n,), jax.dtypes.canonicalize_dtype(float))
    return {"p": p, "null": jax.ShapeDtypeStruct((n,), bool)}
