"""Warns of scenarios or rules that are one program, although they were given as several."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from itertools import combinations

import jax

from jaxmt._host.duck_typing import is_array_like
from jaxmt._host.runtime import warn
from jaxmt._host.text import value_as_text
from jaxmt._jax.types import PyTree
from jaxmt._jax.user_functions import contents_of
from jaxmt.power.models.draws import Draw, GeneratedDraw
from jaxmt.power.models.sequential import SequentialDraw
from jaxmt.power.simulation.records import key_of
from jaxmt.power.simulation.run import Run

_LATE_BINDING = "functions that are made in a loop share its variable, unless each takes it as a default"


def _fingerprint(tree: PyTree) -> Hashable:
    """A key of a tree's structure, which holds any traced programs, and of its values."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *(contents_of(leaf) if is_array_like(leaf) else repr(leaf) for leaf in leaves)


def _without_unread_parameters(draw: Draw | SequentialDraw) -> Draw:
    draw = draw.draw_once if isinstance(draw, SequentialDraw) else draw  # all scenarios share their looks
    if not isinstance(draw, GeneratedDraw):
        return draw
    are_read = zip(sorted(draw.parameters), draw.function.reads[1:], strict=True)
    return replace(draw, parameters={name: draw.parameters[name] for name, is_read in are_read if is_read})


def _in_words(values: Mapping[str, object]) -> str:
    return ", ".join(f"{name} = {value_as_text(value)}" for name, value in values.items())


def are_the_same_values(first: Mapping[str, object], second: Mapping[str, object]) -> bool:
    """Whether two scenarios have equal values. Objects that are no plain data are the same only as themselves."""

    def identities(values: Mapping[str, object]) -> list[int]:
        others = (leaf for leaf in jax.tree.leaves(dict(values)) if not isinstance(leaf, int | float | str))
        return [id(leaf) for leaf in others if hasattr(leaf, "index") or not is_array_like(leaf)]

    return key_of(first, "", 0) == key_of(second, "", 0) and identities(first) == identities(second)


class Duplicates:
    """Finds duplicates among the runs of a study, and gives each kind of warning once."""

    def __init__(self, scenarios: int) -> None:
        self.is_a_sweep = scenarios > 1
        self.values: dict[int, Mapping[str, object]] = {}
        self.first_levels: list[float] = []
        self.warned: set[str] = set()

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self.warned:
            self.warned.add(kind)
            warn(message)

    def _check_rules(self, run: Run) -> None:
        compiled = [(method, method.rule.function) for method in run.methods if method.rule and method.rule.jit]
        for (first, its_function), (second, other_function) in combinations(compiled, 2):
            is_alike = its_function is not other_function and (first.rate, first.alpha) == (second.rate, second.alpha)
            if is_alike and _fingerprint(first.traced_rule) == _fingerprint(second.traced_rule):
                self._warn("rules", f"the rules {first.name!r} and {second.name!r} are identical; {_LATE_BINDING}")

    def _check_levels(self, run: Run) -> None:
        self.first_levels = self.first_levels or [method.alpha for method in run.methods]
        for method, first in zip(run.methods, self.first_levels, strict=True):
            if method.alpha != first and method.traced_rule is not None and not method.traced_rule.reads[-1]:
                self._warn("alpha", f"the rule {method.name!r} ignores alpha, so it is identical at every level")

    def _check_scenario(self, run: Run) -> None:
        scenario, methods = run.scenario, [(method.alpha, method.traced_rule) for method in run.methods]
        program = _without_unread_parameters(run.draw), run.parameters, methods, scenario.gamma, scenario.k
        first = self.values.setdefault(hash(_fingerprint(program)), scenario.values)
        if first is not scenario.values and not are_the_same_values(first, scenario.values):
            self._warn(
                "scenarios",
                f"the scenarios with {_in_words(first)} and with {_in_words(scenario.values)} are identical. Nothing "
                f"may read what differs; or {_LATE_BINDING}",
            )

    def check(self, run: Run) -> None:
        if not self.first_levels:
            self._check_rules(run)
        self._check_levels(run)
        if self.is_a_sweep and "scenarios" not in self.warned:
            self._check_scenario(run)
