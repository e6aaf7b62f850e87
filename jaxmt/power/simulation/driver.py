"""The host's part of a concrete call: it takes scenarios to their replicates or precision, through any checkpoint."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxmt._host import checks
from jaxmt._host.runtime import progress_bar, warn
from jaxmt._jax.context import own_jax_context
from jaxmt._jax.seeds import seed_words
from jaxmt._jax.types import Seed
from jaxmt.power.models.effects import about_effects_below_zero
from jaxmt.power.simulation import engine, precision
from jaxmt.power.simulation.checkpoint import Checkpoint, refuse_shared_names
from jaxmt.power.simulation.duplicates import Duplicates
from jaxmt.power.simulation.measures import Outcomes
from jaxmt.power.simulation.preparation import Preparation
from jaxmt.power.simulation.run import Run
from jaxmt.power.simulation.scenario import Scenario
from jaxmt.power.simulation.summary import Summary, summaries_of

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
            checks.one_of(self.sampler, "sampler", engine.SAMPLERS)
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


@dataclass(eq=False)
class _Driver:
    preparation: Preparation
    base: Scenario
    options: Options
    count: int  # of all scenarios
    advance: Callable[..., object]  # the progress bar

    def __post_init__(self) -> None:
        self.seed, self.planned = seed_words(self.options.seed), 0
        self.checkpoint: Checkpoint | None = None
        self.duplicates = Duplicates(self.count)
        self.summaries: dict[Run, Summary] = {}
        self.kept: dict[Run, list[tuple[int, Outcomes]]] = {}  # pieces, each with its first replicate's number

    def _finish(self, runs: Sequence[Run]) -> None:
        runs = [run for run in runs if run not in self.summaries]
        for run, summary in zip(runs, summaries_of(runs, self.options.se is not None), strict=True):
            self.summaries[run] = summary
            if self.checkpoint is not None:
                self.checkpoint.finish(run, summary)

    def _before_a_stage(self, runs: Sequence[Run], reps: int) -> None:
        results = len(self.preparation.procedures) * self.count
        if self.options.keep and reps * results > MAX_KEPT:
            raise ValueError(
                f"keep=True holds at most {MAX_KEPT:,} results, but this run needs {reps:,} replicates of "
                f"{results:,} procedures and design points; ask for fewer"
            )
        lacking = sum(reps - run.settled_reps for run in runs if run.reps < reps)
        if self.checkpoint is not None and (lacking or runs[0].has_host_rules):
            self.checkpoint.replay()
        if self.options.se is None:
            self.advance(reps * len(runs) - lacking, total=reps * self.count)
        else:
            self.planned += lacking
            self.advance(0, total=self.planned)

    def _extend(self, runs: Sequence[Run], chunk: int | None, reps: int) -> None:
        self._before_a_stage(runs, reps)
        wanted = {"singly": self.options.keep, "wants_first": self.checkpoint is not None}
        for start, piece in engine.extend(runs, reps, self.seed, chunk, **wanted):
            self.advance(piece.reps * len(piece.runs))
            if self.options.keep:
                for run, outcomes in piece.by_run():
                    self.kept.setdefault(run, []).append((start, outcomes._replace(effects=None, metrics={})))
            if self.checkpoint is not None:
                self.checkpoint.note(piece, start, reps)
                if self.options.se is None and start + piece.reps == reps:
                    self._finish(piece.runs)

    def _together(self, scenarios: Sequence[Scenario], chunk: int | None) -> list[Run]:
        """Run some scenarios to the end. With `se`, all get as many replicates as the hardest needs."""
        options, runs = self.options, self.preparation.concrete_runs(scenarios, "sweep")
        sampler = options.sampler or ("draws" if options.se is None else engine.cheaper_sampler(runs))
        for run in runs:
            self.duplicates.check(run)
            engine.set_up(run, sampler, options.strata)
        if options.checkpoint is not None and self.checkpoint is None:
            self.checkpoint = Checkpoint(options.checkpoint, self.seed, options.se, options.most_reps, self._rebuild)
        goal = 0 if self.checkpoint is None else max(map(self.checkpoint.restore, runs))
        if options.se is None:
            self._extend(runs, chunk, options.most_reps)
        else:
            precision.run_to(runs, options.se, options.reps, goal, partial(self._extend, runs, chunk))
        self._finish(runs)
        return runs

    def _rebuild(self, values: dict[str, object]) -> Run:
        return self.preparation.concrete_runs([self.base.at(values)], "sweep")[0]

    def run(self, scenarios: Sequence[Scenario], to_the_hardest: bool) -> tuple[list[Summary], list[np.ndarray]]:
        options, size, chunk = self.options, 1, self.options.chunk
        if to_the_hardest:
            size = len(scenarios)
        elif options.se is None:
            size = int(np.clip(_HYPOTHESES_AT_ONCE // max(each.model.n for each in scenarios), 1, _SCENARIOS_AT_ONCE))
        if not to_the_hardest and len(scenarios) > 1:  # many small jobs are worth a block of their own size
            chunk = min(chunk or options.most_reps, options.most_reps)
        summaries, kept = [], []
        for first in range(0, len(scenarios), size):
            runs = self._together(scenarios[first : first + size], chunk)
            summaries += [self.summaries.pop(run) for run in runs]
            kept += [_kept_counts(run, self.kept.pop(run)) for run in runs if options.keep]
            self.preparation.forget_arrays()
        return summaries, kept


def _kept_counts(run: Run, pieces: list[tuple[int, Outcomes]]) -> np.ndarray:
    """V and R − V, as (2, method, replicate)."""
    counts = np.empty((2, len(run.methods), run.reps), np.int32)
    for start, outcomes in pieces:
        both = np.array([outcomes.false_rejections, outcomes.true_rejections])[:, : len(run.methods)]
        counts[..., start : start + both.shape[-1]] = both
    return counts


def _check_metrics(preparation: Preparation, scenarios: Sequence[Scenario]) -> None:
    """Check the metrics' shapes before any work. They can change only with n."""
    with own_jax_context():
        shapes = [(n, preparation.metrics_for(n)) for n in dict.fromkeys(each.model.n for each in scenarios)]
    for name in preparation.metrics:
        (first_n, first), *others = ((n, metrics[name].result.shape) for n, metrics in shapes)
        if changed := next(((n, shape) for n, shape in others if shape != first), None):
            raise ValueError(
                f"the metric {name!r} changes its shape, from {first} at n = {first_n:,} to {changed[1]} at n = "
                f"{changed[0]:,}; give it one shape, or sweep each n by itself"
            )


def run_scenarios(
    preparation: Preparation, base: Scenario, scenarios: Sequence[Scenario], options: Options, *, to_the_hardest: bool
) -> tuple[list[Summary], np.ndarray | None]:
    """Run the scenarios. Gives their summaries, and with `keep` the counts as (2, scenario, method, replicate) or −1.

    With `to_the_hardest` and `se`, the scenarios stop together. Otherwise none depends on another.
    """
    _check_metrics(preparation, scenarios)
    if options.checkpoint is not None:
        refuse_shared_names(scenarios)
    with progress_bar(None, "simulate", "rep", options.progress) as advance:
        summaries, kept = _Driver(preparation, base, options, len(scenarios), advance).run(scenarios, to_the_hardest)
    if all(summary.nulls == summary.n and summary.nulls_below_zero for summary in summaries):
        warn(f"all hypotheses are null. {about_effects_below_zero(summaries[0].nulls_below_zero)}")
    if not options.keep:
        return summaries, None
    reps = max(summary.reps for summary in summaries)
    filled = [np.pad(each, ((0, 0), (0, 0), (0, reps - each.shape[-1])), constant_values=-1) for each in kept]
    return summaries, np.stack(filled, axis=1)
