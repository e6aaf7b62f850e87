"""Runs the scenarios of one call, some at a time: each to its replicates or precision, and through any checkpoint."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxmt._host import checks
from jaxmt._host.runtime import progress_bar
from jaxmt._jax.seeds import seed_words
from jaxmt._jax.types import Seed
from jaxmt.power.simulation import precision
from jaxmt.power.simulation.accumulator import joined
from jaxmt.power.simulation.checkpoint import Checkpoint
from jaxmt.power.simulation.engine import SAMPLERS, Study, cheaper_sampler, set_up
from jaxmt.power.simulation.grids import Base
from jaxmt.power.simulation.measures import Outcomes
from jaxmt.power.simulation.scenario import Preparation, Scenario, Setup
from jaxmt.power.simulation.summary import Summary, summarise

DEFAULT_REPS = 20_000
MAX_KEPT = 2**28  # replicates × procedures × scenarios, at 8 bytes each
_SCENARIOS_AT_ONCE, _HYPOTHESES_AT_ONCE = 256, 2**22  # their thresholds and sums take memory


class Options(NamedTuple):
    se: float | None
    reps: int | None
    seed: Seed
    sampler: str | None
    keep: bool
    chunk: int | None
    progress: bool | None
    checkpoint: str | os.PathLike[str] | None

    def checked(self) -> "Options":
        if self.sampler is not None:
            checks.one_of(self.sampler, "sampler", tuple(SAMPLERS))
        if self.checkpoint is not None and not isinstance(self.checkpoint, str | os.PathLike):
            raise ValueError(f"checkpoint must be the path of a folder, got {self.checkpoint!r}")
        if self.keep and self.checkpoint is not None:
            raise ValueError(
                "keep=True cannot be used with a checkpoint, which stores sums and not replicates; use metrics"
            )
        return self._replace(
            se=None if self.se is None else checks.positive(self.se, "se"),
            reps=None if self.reps is None else precision.check_reps(self.reps),
            chunk=None if self.chunk is None else checks.whole_number(self.chunk, "chunk", 1),
        )

    @property
    def most_reps(self) -> int:
        return self.reps or (DEFAULT_REPS if self.se is None else precision.MAX_REPS)

    @property
    def strata(self) -> int:
        return precision.STRATA if self.se is not None and self.most_reps >= precision.FEWEST_REPS else 1


class Run:
    def __init__(self, preparation: Preparation, base: Base, options: Options) -> None:
        self.preparation, self.base, self.options = preparation, base, options.checked()
        self.seed = seed_words(options.seed)
        self.summaries: dict[int, Summary] = {}  # by the id of the design
        self.kept: dict[int, list[Outcomes]] = {}
        self.checkpoint: Checkpoint | None = None
        self.advance: Callable[..., object] = lambda amount, total=None: None
        self.planned = 0  # replicates, for the bar

    def _finish(self, scenario: Scenario) -> None:
        self.summaries[id(scenario.design)] = summary = summarise(scenario, self.options.se is not None)
        if self.checkpoint is not None:
            self.checkpoint.finish(scenario, summary)

    def _watch(self, scenario: Scenario, outcomes: Outcomes, goal: int) -> None:
        self.advance(outcomes.rejections.shape[-1])
        if self.options.keep:
            self.kept.setdefault(id(scenario.design), []).append(outcomes._replace(effects=None, metrics={}))
        if self.checkpoint is not None:
            self.checkpoint.note(scenario, outcomes, goal)
        if self.options.se is None and scenario.accumulator.reps == goal:
            self._finish(scenario)

    def _before_a_stage(self, study: Study, scenarios: int, reps: int) -> None:
        results = len(self.preparation.procedures) * scenarios
        if self.options.keep and reps * results > MAX_KEPT:
            raise ValueError(
                f"keep=True holds at most {MAX_KEPT:,} results, but this run needs {reps:,} replicates of "
                f"{results:,} procedures and design points; ask for fewer"
            )
        lacking = sum(max(reps - scenario.accumulator.reps, 0) for scenario in study.scenarios)
        runs_host_code = any(method.rule and not method.rule.jit for method in study.scenarios[0].methods)
        if self.checkpoint is not None and (lacking or runs_host_code):
            self.checkpoint.replay()
        if self.options.se is None:
            self.advance(reps * len(study.scenarios) - lacking, total=reps * scenarios)
        else:
            self.planned += lacking
            self.advance(0, total=self.planned)

    def _together(self, scenarios: list[Scenario], of_all: int, chunk: int | None) -> None:
        """With `se`, all of these get as many replicates as the hardest needs."""
        se, sampler = self.options.se, self.options.sampler
        sampler = sampler or ("draws" if se is None else cheaper_sampler(scenarios))
        study = Study([set_up(each, sampler, self.options.strata) for each in scenarios], self.seed, chunk, self._watch)
        goals = [0] if self.checkpoint is None else [self.checkpoint.restore(scenario) for scenario in scenarios]
        if se is None:
            self._before_a_stage(study, of_all, self.options.most_reps)
            study.extend(self.options.most_reps)
        else:
            precision.run_to(study, se, self.options.reps, max(goals), partial(self._before_a_stage, study, of_all))
        for scenario in scenarios:
            if id(scenario.design) not in self.summaries:
                self._finish(scenario)

    def _check_metrics(self, designs: Sequence[Setup]) -> None:
        """Before any work. A metric's shape can change only with n."""
        shapes = [(n, self.preparation.metrics_for(n)) for n in dict.fromkeys(design.model.n for design in designs)]
        for name in self.preparation.metrics:
            (first_n, first), *others = ((n, metrics[name].result.shape) for n, metrics in shapes)
            if changed := next(((n, shape) for n, shape in others if shape != first), None):
                raise ValueError(
                    f"the metric {name!r} changes its shape, from {first} at n = {first_n:,} to {changed[1]} at n = "
                    f"{changed[0]:,}; give it one shape, or sweep each n by itself"
                )

    def over(self, designs: Sequence[Setup], *, to_the_hardest: bool) -> list[Summary]:
        """With `to_the_hardest` and `se`, the scenarios stop together. Otherwise none depends on another."""
        options, size = self.options, 1
        self._check_metrics(designs)
        if options.se is None:
            size = int(np.clip(_HYPOTHESES_AT_ONCE // max(design.model.n for design in designs), 1, _SCENARIOS_AT_ONCE))
        size, chunk = len(designs) if to_the_hardest else size, options.chunk
        if not to_the_hardest and len(designs) > 1:  # many small jobs are worth a block of their own size
            chunk = min(chunk or options.most_reps, options.most_reps)
        with progress_bar(None, "simulate", "rep", options.progress) as self.advance:
            for first in range(0, len(designs), size):
                scenarios = [self.preparation.scenario(design) for design in designs[first : first + size]]
                if options.checkpoint is not None and self.checkpoint is None:
                    self.checkpoint = Checkpoint(
                        options.checkpoint, self.seed, options.se, options.most_reps, self._rebuild
                    )
                self._together(scenarios, len(designs), chunk)
                self.preparation.forget_thresholds()
        return [self.summaries[id(design)] for design in designs]

    def _rebuild(self, values: dict[str, Any]) -> Scenario:
        return self.preparation.scenario(self.base.design(values))

    def replicates(self, designs: Sequence[Setup], shape: tuple[int, ...]) -> dict[str, Any]:
        """The fields of a result for `keep`. A scenario with fewer replicates than another has −1 for the rest."""
        if not self.options.keep:
            return {}
        methods, kept = len(self.preparation.procedures), [joined(self.kept[id(design)]) for design in designs]
        reps = max(outcomes.rejections.shape[-1] for outcomes in kept)
        fields = {
            name: np.full((len(kept), methods, reps), -1, np.int32) for name in ("false_rejections", "true_rejections")
        }
        for place, outcomes in enumerate(kept):
            for name, values in fields.items():
                values[place, :, : outcomes.rejections.shape[-1]] = getattr(outcomes, name)[:methods]
        return {name: values.reshape(*shape, methods, reps) for name, values in fields.items()}
