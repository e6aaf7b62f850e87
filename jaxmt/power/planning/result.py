"""What `plan` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmt._host.plain_data import packed, unpacked
from jaxmt._host.released.states import plan_as_today
from jaxmt._host.text import counted
from jaxmt.core.procedure import Procedure
from jaxmt.core.rates import Rate
from jaxmt.correction.result import guarantee
from jaxmt.graphs.graph import Graph
from jaxmt.power.models.effects import Effect, about_effects_below_zero, count_below_zero
from jaxmt.power.planning.estimates import Goal
from jaxmt.power.planning.permutations import Permuting
from jaxmt.power.planning.sampling import Sampling, SizeParameter
from jaxmt.power.simulation.results import with_error
from jaxmt.sequential.looks import LOOKS_ASSUME

_PARTS = Goal, Permuting, Sampling, SizeParameter, Procedure


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A sample size from `plan`, with the evidence for it.

    Attributes:
        sample_size: the observations in the first group.
        achieved: the power there.
        achieved_se: its standard error.
        below: the power with one fewer; 0 if no test is possible there.
        below_se: its standard error.
        settled: False if the goal lies within three standard errors of either, so that another seed may give another
            size.
        second_group: the observations in the second group; 0 without one.
        power: the goal.
        at_least: the number of true discoveries whose chance is the power; otherwise None.
        effect_size: in standard deviations; None for a `Generated` model.
        method: the method's name.
        rate: the error rate that it controls.
        alpha: the level.
        assumes: what its guarantee assumes, in words; None for any dependence.
        error: the measured error rate at this size, if the method has no guarantee or the model breaks it.
        error_se: its standard error.
        expected_size: the first group's observations on average, if a trial with looks stops at the first one with
            `success` or `at_least`, or else with all effects found. `sample_size` is then the largest.
        power_at_stop: with looks, the mean share of the effects that are found by that stop; otherwise None.
        power_at_stop_se: its standard error.
    """

    sample_size: int
    achieved: float
    achieved_se: float
    below: float
    below_se: float
    settled: bool
    second_group: int
    power: float
    at_least: int | None
    effect_size: Effect | None
    method: str
    rate: Rate
    alpha: float
    assumes: str | None
    _goal: Goal = field(repr=False)
    _sampling: Sampling | SizeParameter = field(repr=False)
    error: float | None = None
    error_se: float | None = None
    expected_size: float = np.nan
    power_at_stop: float | None = None
    power_at_stop_se: float | None = None

    @property
    def _has_guarantee(self) -> bool:
        return self._goal.has_guarantee and self.error is None

    def _claim(self) -> str:
        if self._has_guarantee:
            assumes = self.assumes if self._goal.looks is None else LOOKS_ASSUME
            return f"Then {guarantee(self.rate, self.alpha, assumes)}"
        if self.error is None or self.error_se is None:
            return f"{self.method} has no guarantee; measure its error rate with jaxmt.simulate."
        where = " here" if self._goal.has_guarantee else ""
        where = " with looks" if self._goal.looks is not None and self.assumes is not None else where
        at_the_end = "" if self._goal.looks is None else " at the last look"
        above = ", which is above" if self.error - 2 * self.error_se > self.alpha else ", at"
        return (
            f"{self.method} has no guarantee{where}. Under this model its measured {self.rate}{at_the_end} is "
            f"{with_error(self.error, self.error_se)}{above} alpha = {self.alpha:g}."
        )

    def curve(self, sizes: ArrayLike | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Estimate the power at other sample sizes.

        Args:
            sizes: by default, some around the answer.

        Returns:
            The sizes in order, the power at each, and its standard error.

        Raises:
            ValueError: if a size is too small for the tests.
        """
        answer, smallest = self.sample_size, self._sampling.smallest
        if sizes is None:
            count = 6 if self._goal.permutes else 14  # there, each size takes seconds
            sizes = np.append(np.linspace(0.3 * answer, 1.6 * answer + 2, count).round().clip(smallest), answer)
        sizes = np.unique(np.asarray(sizes, np.int64))
        if sizes.size and sizes[0] < smallest:
            raise ValueError(f"sizes must be at least {smallest}, got {sizes[0]}")
        found = {answer: (self.achieved, self.achieved_se), answer - 1: (self.below, self.below_se)}
        for size in set(sizes.tolist()) - set(found):
            estimate = self._goal.estimate_at(self._sampling, size, self.effect_size)
            found[size] = estimate.power, estimate.se
        powers, errors = np.reshape([found[size] for size in sizes.tolist()], (-1, 2)).T
        return sizes, powers, errors

    def __repr__(self) -> str:
        size = self.sample_size
        method = self.method
        if isinstance(graph := self._goal.method, Graph):
            method = "the graph" if graph.title is None else f'the graph "{graph.title}"'
        design = self._sampling.in_words(size, self.effect_size, method, self._goal.in_words())
        evidence = f"The power is {with_error(self.achieved, self.achieved_se)}"
        if size > self._sampling.smallest:
            evidence += f", and {with_error(self.below, self.below_se)} with one fewer"
        doubt = "" if self.settled else "; the goal lies within their errors, so another seed may give another size"
        if self._goal.permutes:
            doubt += f". It comes from permuting each simulated study {self._goal.method.resamples:,} times"
        return "\n".join([design, f"{evidence}{doubt}.", *self._about_looks(), *self._about_signs(), self._claim()])

    def _about_looks(self) -> list[str]:
        goal = self._goal
        if goal.looks is None or self.power_at_stop is None or self.power_at_stop_se is None:
            return []
        reason = "with success" if goal.is_an_event else "with all effects found"
        expected = f"{self.expected_size:,.{0 if self.sample_size > 50 else 1}f}"
        return [
            f"That is the largest size, at the last of {counted(goal.looks.count, 'look')}. If the study stops at the "
            f"first look {reason}, the expected size is {expected}, and the average power at that stop is "
            f"{with_error(self.power_at_stop, self.power_at_stop_se)}."
        ]

    def _about_signs(self) -> list[str]:
        model = self._sampling.model
        if self.effect_size is None or model.nulls is not None:
            return []
        count = count_below_zero(self.effect_size, model._traits.sides or 2)
        return [about_effects_below_zero(count)] if count else []

    def __getstate__(self) -> dict[str, Any]:
        return packed(vars(self), _PARTS)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"expected_size": float(state["sample_size"])} | unpacked(plan_as_today(state), _PARTS))
