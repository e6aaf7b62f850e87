"""Takes runs to more replicates: it groups them into jobs, has a sampler draw blocks, and adds up their batches."""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import jax
import numpy as np

from jaxmt._jax.arrays import ceil_div, padded_size
from jaxmt._jax.devices import Devices
from jaxmt.power.models import StudentT
from jaxmt.power.models.draws import StatisticsDraw
from jaxmt.power.simulation import counts, patterns, pieces, stepping
from jaxmt.power.simulation.control_variates import control_variates
from jaxmt.power.simulation.decisions import Decision
from jaxmt.power.simulation.measures import Outcomes
from jaxmt.power.simulation.pieces import Call, Piece, joined
from jaxmt.power.simulation.run import Run, stacked, unstacked
from jaxmt.power.simulation.sampling import Job, PlainSampler, Sampler, rows_in_memory
from jaxmt.power.simulation.stages import StagedSampler, rows_on_a_core
from jaxmt.power.simulation.study import Stream, Study
from jaxmt.power.simulation.sums import LARGEST_BATCH, LARGEST_STRATIFIED_BATCH, Sums, in_turn

SAMPLERS = "draws", "counts"
_SHARING_NOISE, _THRESHOLDS_AT_ONCE = 32, 2**26  # more scenarios at once would only take memory
_WORTH_A_COMPILATION = 2**26  # padded values, which take about half a second
_WORTH_NARROW_KERNELS = 10**5  # replicates
# The n from which counts are cheaper than draws, as benchmarks/simulation.py measures it.
_CROSSING, _CROSSING_FOR_A_METHOD, _COST_OF_T = 1_500, 150, 4


def cheaper_sampler(runs: Sequence[Run]) -> str:
    """Choose the sampler by the sizes alone, so that the choice is the same on every machine."""
    model, methods = runs[0].model, len(runs[0].methods)
    crossing = (_CROSSING + _CROSSING_FOR_A_METHOD * methods) // (_COST_OF_T if isinstance(model, StudentT) else 1)
    return "counts" if model.n > crossing and not any(map(counts.unmet_requirement, runs)) else "draws"


def set_up(run: Run, sampler: str, strata: int, at_least: int | None = None) -> Run:
    """Prepare a run that starts from its first replicate."""
    if sampler == "counts" and (lacking := counts.unmet_requirement(run)):
        raise ValueError(f'sampler="counts" needs {lacking}')
    if strata > 1 and not run.has_looks:
        run.controls, run.known = control_variates(run.methods, run.model)
    run.sampler, run.strata, run.at_least = sampler, strata, at_least
    return run


def batch_size(run: Run) -> int:
    """The number of replicates in a batch.

    It follows from the study alone. A short batch is drawn again when a run goes on, so costly ones are small.
    """
    if run.has_host_rules:
        return run.strata
    if run.sampler == "counts":
        return LARGEST_STRATIFIED_BATCH
    if run.strata == 1 and patterns.has_few_outcomes(run):
        return LARGEST_BATCH
    least = max(run.strata, 64 if run.metrics else 1)  # a metric's sums may be large
    return min(max(rows_on_a_core(run.largest_array), least), LARGEST_STRATIFIED_BATCH)


def padded_width(n: int, rows: int) -> int:
    if n <= stepping.NARROW and rows >= _WORTH_NARROW_KERNELS:
        return 4 if n <= 4 else stepping.NARROW
    coarse, fine = (padded_size(n, least=16, coarse=coarse) for coarse in (True, False))
    return fine if n > 2**14 or (coarse - fine) * rows > _WORTH_A_COMPILATION else coarse


def _shape_of(run: Run, study: Study | None, devices: Devices) -> Hashable:
    """A key that is equal for runs that can be one job. A CPU takes those together that share their noise."""
    leaves, structure = jax.tree.flatten((study, run.criteria))
    shape = run.sampler, run.strata, run.settled_reps, len(run.controls), structure, tuple(map(np.shape, leaves))
    if not devices.cpu and run.sampler == "draws":
        return shape
    return shape, id(run.draw.law) if isinstance(run.draw, StatisticsDraw) else id(run)


def jobs_for(
    runs: Sequence[Run], stop: int, seed: np.ndarray, devices: Devices, chunk: int | None = None, singly: bool = False
) -> Iterator[Job]:
    """Group runs of one shape into jobs, as far as the memory allows."""
    alike = Counter(run.model.n for run in runs)
    stream, decisions = Stream.of(seed, runs[0].strata), dict[Hashable, Decision]()
    widths = {run: padded_width(run.model.n, (stop - run.settled_reps) * alike[run.model.n]) for run in runs}
    studies = {run: run.study(stream, widths[run], decisions) for run in runs if run.sampler == "draws"}
    shapes = {run: _shape_of(run, studies.get(run), devices) for run in runs}
    if not runs[0].has_host_rules:  # those see the scenarios in their order
        places = {shape: place for place, shape in enumerate(dict.fromkeys(shapes.values()))}
        runs = sorted(runs, key=lambda run: places[shapes[run]])
    for _, found in groupby(runs, shapes.__getitem__):
        first, *_ = group = list(found)
        start, batch, most = first.settled_reps, batch_size(first), _SHARING_NOISE
        if not devices.cpu and first.sampler == "draws":
            most = rows_in_memory(first, widths[first]) // padded_size(stop - start)
        most = max(min(most, _THRESHOLDS_AT_ONCE // (first.model.n * len(first.with_controls))), 1)
        size = ceil_div(len(group), ceil_div(len(group), most))
        own_devices = devices._replace(x64=True) if first.sampler == "counts" else devices
        for some in (group[place : place + size] for place in range(0, len(group), size)):
            own = [studies[run] for run in some if run in studies]
            yield Job(some, own, stream, widths[first], own_devices, start, stop, batch, chunk, singly)


def sampler_for(job: Job) -> Sampler:
    if job.runs[0].sampler == "counts":
        return counts.CountSampler(job)
    return StagedSampler(job) if job.devices.cpu and not job.runs[0].has_looks else PlainSampler(job)


def _add(piece: Piece) -> None:
    """Add a piece to its runs. A short batch at the end counts in the sums, but is not settled."""
    pieces.check_p_values(piece.sums.least.effects)
    runs, whole = piece.runs, piece.reps // piece.batch

    def plus(before: Sums | None, start: int, stop: int) -> Sums | None:
        if start == stop:
            return before
        batches = jax.tree.map(lambda array: array[start:stop], piece.sums)
        return in_turn([batches] if before is None else [jax.tree.map(lambda array: array[None], before), batches])

    settled = plus(stacked([run.settled for run in runs]), 0, whole)
    sums = plus(settled, whole, ceil_div(piece.reps, piece.batch))
    for run, own in zip(runs, unstacked((settled, sums)), strict=True):
        run.settled, run.sums = own
        run.reps = run.settled_reps + piece.reps
        run.settled_reps += whole * piece.batch


def extend(
    runs: Sequence[Run],
    stop: int,
    seed: np.ndarray,
    chunk: int | None = None,
    *,
    singly: bool = False,
    wants_first: bool = False,
) -> Iterator[tuple[int, Piece]]:
    """Go on to `stop` replicates, a whole number of units. It yields each piece once added, and its first's number.

    With `singly` the pieces have all their outcomes, and with `wants_first` those of the first few replicates.
    """

    def calls(runs: list[Run]) -> Iterator[Call]:
        for job in jobs_for(runs, stop, seed, Devices.all(), chunk, singly):
            if patterns.serve(job):
                yield from patterns.calls(job)
            elif job.to_the_host:
                yield from pieces.calls_with_sums_on_the_host(job, sampler_for(job))
            else:
                yield from pieces.calls_with_sums_on_the_devices(job, sampler_for(job), wants_first)

    if lacking := [run for run in runs if run.reps < stop]:
        for finish in Devices.all().in_order(calls(lacking)):
            for piece in finish():
                start = piece.runs[0].settled_reps
                _add(piece)
                yield start, piece


def first_outcomes(run: Run, count: int, seed: np.ndarray) -> Outcomes:
    """The outcomes of a run's first replicates, drawn anew. The run stays as it is."""
    fresh = replace(run, reps=0, sums=None, settled_reps=0, settled=None)
    found = extend([fresh], ceil_div(count, run.strata) * run.strata, seed, singly=True)
    outcomes = joined([piece.outcomes for _, piece in found if piece.outcomes is not None])
    return jax.tree.map(lambda array: array[0, ..., :count], outcomes)
