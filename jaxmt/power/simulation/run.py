"""A scenario under way: its model, methods and metrics as they were at the start, and its sums so far."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmt._host import checks
from jaxmt._jax.user_functions import TracedFunction, largest_array
from jaxmt.core.rates import exact_gamma
from jaxmt.methods import Method
from jaxmt.methods.graphical import GraphAtLevel
from jaxmt.power.models import Model
from jaxmt.power.models.draws import Draw
from jaxmt.power.models.generated import is_array
from jaxmt.power.models.sequential import SequentialDraw
from jaxmt.power.simulation.compared import ComparedMethod
from jaxmt.power.simulation.decisions import (
    AtEachLook,
    ByGraph,
    ByGraphWithLooks,
    ByMethod,
    ByRule,
    ByThresholds,
    Decision,
)
from jaxmt.power.simulation.estimates import Estimate, estimates_from
from jaxmt.power.simulation.measures import Criteria, Outcomes, criteria_for
from jaxmt.power.simulation.metrics import Metric, as_applied
from jaxmt.power.simulation.scenario import Scenario
from jaxmt.power.simulation.study import Stream, Study
from jaxmt.power.simulation.sums import Sums
from jaxmt.sequential.looks import Looks
from jaxmt.sequential.tables import bounds_of_sets

T = TypeVar("T")
_SMALL_GRAPH, _FEW_LOOKS = 8, 6


def stacked(trees: Sequence[T]) -> T:
    """Stack pytrees along a new first axis."""
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)


def unstacked(tree: T) -> list[T]:
    leaves, structure = jax.tree.flatten(tree)
    return [jax.tree.unflatten(structure, own) for own in zip(*leaves, strict=True)]


def _levels_of_a_small_graph(method: Method, model: Model) -> Any:
    """A small graph's table of levels; None for other methods, and where the table is too large to convert."""
    is_small_graph = isinstance(method, GraphAtLevel) and method.pooled is None and model.n <= _SMALL_GRAPH
    return method.levels if is_small_graph and model.built_in else None  # type: ignore[attr-defined]


@dataclass(eq=False)
class Run:
    scenario: Scenario
    draw: Draw | SequentialDraw
    methods: list[ComparedMethod]
    metrics: dict[str, TracedFunction]
    parameters: dict[str, Any]  # those of the model that a rule takes

    sampler: str = "draws"
    strata: int = 1
    controls: list[ComparedMethod] = field(default_factory=list)
    known: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the controls' means
    at_least: int | None = None  # for a plan whose power is the chance of so many true rejections
    of_all_looks: dict[str, Metric] = field(default_factory=dict)  # a plan's metrics, which see every look at once

    reps: int = 0
    sums: Sums | None = None
    settled_reps: int = 0  # those in whole batches. A run goes on from there, so a short batch is drawn again
    settled: Sums | None = None
    first: Outcomes | None = None  # its first replicates, by which a checkpoint knows it again

    @property
    def model(self) -> Model:
        return self.scenario.model

    @property
    def with_controls(self) -> list[ComparedMethod]:
        return [*self.methods, *self.controls]

    @property
    def has_looks(self) -> bool:
        return self.scenario.looks is not None

    @property
    def applied_metrics(self) -> dict[str, Metric]:
        return as_applied(self.metrics, self.model.n, self.has_looks) | self.of_all_looks

    @property
    def has_host_rules(self) -> bool:
        return any(method.runs_on_the_host for method in self.methods)

    @property
    def is_traced(self) -> bool:
        held = [(each.alpha, each.thresholds, each.adaptive, each.traced_rule) for each in self.methods]
        return checks.is_traced(jax.tree.leaves((self.draw, self.metrics, self.parameters, held)))

    @property
    def criteria(self) -> Criteria:
        rates, scenario = tuple(method.rate for method in self.methods), self.scenario
        gamma = None if scenario.gamma is None else exact_gamma(scenario.gamma)
        k = None if scenario.k is None else checks.whole_number(scenario.k, "k", 1)
        return criteria_for(rates, self.model.n, gamma, k, self.at_least)

    @property
    def power_unit(self) -> float:
        """The number of effects, if the sums count true rejections; otherwise 1."""
        if self.model.nulls is None or self.at_least is not None:
            return 1.0
        return float(self.model.n - self.model.nulls) or np.nan

    @property
    def largest_array(self) -> int:
        """The most values that one replicate holds at once."""
        users_code = self.draw, self.metrics, [method.traced_rule for method in self.methods]
        looks = 1 if self.scenario.looks is None else self.scenario.looks.count
        for_each_look = max(self.model.n, largest_array(users_code[1:]))
        return max(looks * for_each_look, largest_array(users_code[0]))

    def _on_p_values(self, method: ComparedMethod) -> ByThresholds | ByMethod | ByRule:
        alpha = method.alpha if checks.is_traced(method.alpha) else np.array(method.alpha)
        if method.rule is not None:
            taken = {name: value for name, value in self.parameters.items() if name in method.inputs}
            arrays = {name: value for name, value in taken.items() if is_array(value)}
            return ByRule(method.traced_rule, arrays, alpha, method.inputs, self.model.n)
        if method.adaptive is not None:
            return ByMethod(method.adaptive, np.array(self.model.n, np.int32), alpha, method.rate)
        may_fall = not method.is_named and checks.is_traced(method.thresholds)
        return ByThresholds(method.thresholds, method.step_up, on_scores=False, may_fall=may_fall)

    def _decision_with_looks(self, method: ComparedMethod, looks: Looks) -> Decision:
        levels = None if method.adaptive is None else _levels_of_a_small_graph(method.adaptive, self.model)
        if levels is None or checks.is_traced(levels) or looks._is_traced or looks.count > _FEW_LOOKS:
            return AtEachLook(self._on_p_values(method))
        return ByGraphWithLooks(-bounds_of_sets(looks._designs(), levels / looks.sides))

    def _decision(self, method: ComparedMethod, width: int | None, known: dict[Hashable, Decision]) -> Decision:
        model = self.model
        if self.scenario.looks is not None:
            return self._decision_with_looks(method, self.scenario.looks)
        if method.rule is not None:
            return self._on_p_values(method)
        _, sides, _, df = model._traits
        levels = method.thresholds if method.adaptive is None else _levels_of_a_small_graph(method.adaptive, model)
        is_traced = checks.is_traced([levels, df])
        if method.adaptive is not None and (levels is None or is_traced):
            return self._on_p_values(method)
        if is_traced:
            return ByThresholds.traced(levels, method.step_up, model, is_users=not method.is_named)
        # The scenarios of a sweep mostly share their cutoffs, which can be slow to work out.
        key = id(method), width, (type(model), sides, df) if model.built_in else id(model)
        if key not in known:
            cutoffs = model.cutoffs(levels)
            if method.adaptive is None:
                known[key] = ByThresholds(
                    np.pad(cutoffs, (0, (width or model.n) - model.n), constant_values=-np.inf),
                    method.step_up,
                    may_fall=width is not None,
                )
            else:
                known[key] = ByGraph(np.where(levels > 0, cutoffs, -np.inf))
        return known[key]

    def study(self, stream: Stream, width: int | None = None, known: dict[Hashable, Decision] | None = None) -> Study:
        """Its program, which may be padded to a `width`. Runs can share their decisions through `known`."""
        known = {} if known is None else known
        methods, controls = (
            tuple(self._decision(method, width, known) for method in each) for each in (self.methods, self.controls)
        )
        draw = self.draw if width is None else self.draw.widened(width)
        return Study(draw, methods, controls, self.applied_metrics, stream)


def estimates_of(runs: Sequence[Run]) -> tuple[Sums, dict[str, Estimate]]:
    """Their sums and estimates, with the runs along a first axis. They have one shape, and equal replicates."""
    sums, first = stacked([run.sums for run in runs]), runs[0]
    assert sums is not None
    units, known = np.array([[run.power_unit] for run in runs]), np.array([run.known for run in runs])
    return sums, estimates_from(sums.totals, first.reps, first.strata, units, known)
