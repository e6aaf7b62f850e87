"""Takes runs to more replicates: it groups them into jobs, has a sampler draw blocks, and adds up their batches."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import NamedTuple

import jax
import numpy as np

from jaxmt._jax.arrays import ceil_div, namespace, padded_size
from jaxmt._jax.cpu.host import cores
from jaxmt._jax.devices import Devices
from jaxmt._jax.types import Array
from jaxmt.power.models import StudentT
from jaxmt.power.models.draws import StatisticsDraw
from jaxmt.power.simulation import counts, host_rules, stepping
from jaxmt.power.simulation.control_variates import control_variates
from jaxmt.power.simulation.decisions import Decision
from jaxmt.power.simulation.measures import Criteria, Outcomes
from jaxmt.power.simulation.run import Run, stacked
from jaxmt.power.simulation.sampling import Job, PlainSampler, Sampler, numbers_from, rows_in_memory
from jaxmt.power.simulation.stages import StagedSampler, rows_on_a_core
from jaxmt.power.simulation.study import INVALID, Stream, Study
from jaxmt.power.simulation.sums import LARGEST_BATCH, LARGEST_STRATIFIED_BATCH, Sums, fold, in_turn

SAMPLERS = "draws", "counts"
FIRST_REPLICATES = 32  # those by which a checkpoint knows a study again
_SHARING_NOISE, _THRESHOLDS_AT_ONCE = 32, 2**26  # more scenarios at once would only take memory
_WORTH_A_COMPILATION = 2**26  # padded values, which take about half a second
_WORTH_NARROW_KERNELS = 10**5  # replicates
_BLOCKS_IN_A_CALL = 4  # on a CPU, in a long job; each call costs the host a fold
# The n from which counts are cheaper than draws, as benchmarks/simulation.py measures it.
_CROSSING, _CROSSING_FOR_A_METHOD, _COST_OF_T = 1_500, 150, 4


def cheaper_sampler(runs: Sequence[Run]) -> str:
    """By the sizes alone, so that the choice is the same on every machine."""
    model, methods = runs[0].model, len(runs[0].methods)
    crossing = (_CROSSING + _CROSSING_FOR_A_METHOD * methods) // (_COST_OF_T if isinstance(model, StudentT) else 1)
    return "counts" if model.n > crossing and not any(map(counts.why_not, runs)) else "draws"


def set_up(run: Run, sampler: str, strata: int, at_least: int | None = None) -> Run:
    """For a run from its first replicate."""
    if sampler == "counts" and (lacking := counts.why_not(run)):
        raise ValueError(f'sampler="counts" needs {lacking}')
    if strata > 1:
        run.controls, run.known = control_variates(run.methods, run.model)
    run.sampler, run.strata, run.at_least = sampler, strata, at_least
    return run


def batch_size(run: Run) -> int:
    """It follows from the study alone. A short batch is drawn again when a run goes on, so costly ones are small."""
    if run.has_host_rules:
        return run.strata
    if run.sampler == "counts":
        return LARGEST_STRATIFIED_BATCH
    if run.strata == 1 and run.model.built_in and run.largest_array <= stepping.NARROW:
        return LARGEST_BATCH
    least = max(run.strata, 64 if run.metrics else 1)  # a metric's sums may be large
    return min(max(rows_on_a_core(run.largest_array), least), LARGEST_STRATIFIED_BATCH)


def padded_width(n: int, rows: int) -> int:
    if n <= stepping.NARROW and rows >= _WORTH_NARROW_KERNELS:
        return 4 if n <= 4 else stepping.NARROW
    coarse, fine = (padded_size(n, least=16, coarse=coarse) for coarse in (True, False))
    return fine if n > 2**14 or (coarse - fine) * rows > _WORTH_A_COMPILATION else coarse


class Piece(NamedTuple):
    """The next replicates of some runs, which lie along the axis of scenarios."""

    runs: list[Run]
    reps: int
    batch: int
    sums: Sums  # (batch, scenario, ...), perhaps with empty batches at the end
    outcomes: Outcomes | None  # (scenario, ..., replicate): all of them, or from a device only the first few

    def by_run(self) -> Iterator[tuple[Run, Outcomes]]:
        leaves, structure = jax.tree.flatten(self.outcomes)
        for place, run in enumerate(self.runs if self.outcomes else ()):
            yield run, structure.unflatten([leaf[place] for leaf in leaves])


def _in_batches(outcomes: Outcomes, batch: int) -> Outcomes:
    """From (..., replicate) to (batch, ..., replicate)."""

    def cut(array: Array) -> Array:
        return namespace(array).moveaxis(array.reshape(*array.shape[:-1], -1, batch), -2, 0)

    return jax.tree.map(cut, outcomes)


def replicates_in(outcomes: Outcomes, start: int, stop: int | None) -> Outcomes:
    return jax.tree.map(lambda array: array[..., start:stop], outcomes)


def joined(parts: Sequence[Outcomes]) -> Outcomes:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *parts)


def _replicates_last(outcomes: Outcomes) -> Outcomes:
    return jax.tree.map(lambda array: namespace(array).moveaxis(array, 0, -1), outcomes)


def folded_on_the_host(runs: list[Run], outcomes: Outcomes, criteria: Criteria, batch: int) -> Piece:
    """On a CPU NumPy takes the sums, which compiles nothing."""
    reps, strata = outcomes.rejections.shape[-1], runs[0].strata
    whole = reps - reps % batch
    cuts = [(start, stop) for start, stop in ((0, whole), (whole, reps)) if start < stop]
    with np.errstate(invalid="ignore", over="ignore"):  # a metric may be infinite
        parts = [
            fold(_in_batches(replicates_in(outcomes, start, stop), min(batch, stop - start)), criteria, strata)
            for start, stop in cuts
        ]
    sums = parts[0] if len(parts) == 1 else jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
    return Piece(runs, reps, batch, sums, outcomes)


def _fold_on_a_device(
    shared: tuple[Criteria, jax.Array], block: tuple[Outcomes, jax.Array], *, batch: int, strata: int
) -> tuple[Sums, Outcomes]:
    (criteria, stop), (outcomes, firsts) = shared, block
    counted = numbers_from(firsts, len(outcomes.rejections)) < stop
    sums = fold(_in_batches(_replicates_last(outcomes), batch), criteria, strata, counted.reshape(-1, 1, batch))
    return sums, jax.tree.map(lambda array: array[:FIRST_REPLICATES], outcomes)


Call = Callable[[], Callable[[], Iterator[Piece]]]  # a thread runs it, and then the caller runs what it gives


def _calls_with_sums_on_the_devices(job: Job, sampler: Sampler, wants_first: bool) -> Iterator[Call]:
    devices, total = job.devices._replace(x64=True), sampler.rows * job.devices.mesh.size
    shared = devices.place((stacked([run.criteria for run in job.runs]), np.uint32(job.stop)))
    static = {"batch": job.padded_batch, "strata": job.runs[0].strata}
    kernel = devices.kernel(_fold_on_a_device, shared, (sampler.out.outcomes, job.firsts), gather=True, **static)

    def call(first: int) -> Callable[[], Iterator[Piece]]:
        firsts, reps = job.devices.firsts(first, sampler.rows), min(total, job.stop - first)
        with job.devices.context():
            outcomes = sampler(firsts).outcomes
        with devices.context():
            sums, head = kernel(shared, (outcomes, firsts))

        def fetch() -> Iterator[Piece]:
            with devices.context():
                found = jax.tree.map(np.asarray, (sums, head if wants_first and first == 0 else None))
            outcomes = found[1] and replicates_in(_replicates_last(found[1]), 0, min(reps, FIRST_REPLICATES))
            yield Piece(job.runs, reps, job.batch, found[0], outcomes)

        return fetch

    return (partial(call, first) for first in range(job.start, job.stop, total))


def _check_p_values(fewest_effects: Array | None) -> None:
    if fewest_effects is not None and (fewest_effects == INVALID).any():
        raise ValueError("the model's entry 'p' has values outside [0, 1]; it must hold p-values, and not statistics")


def _with_host_rules(job: Job, outcomes: Outcomes, inputs: dict[str, np.ndarray]) -> Iterator[Piece]:
    _check_p_values(outcomes.effects)
    for place, run in enumerate(job.runs):
        own = jax.tree.map(lambda array, place=place: array[place], outcomes)
        for piece in host_rules.in_pieces(run, own, {name: values[:, place] for name, values in inputs.items()}):
            yield folded_on_the_host([run], stacked([piece]), run.criteria, job.batch)


def _calls_with_sums_on_the_host(job: Job, sampler: Sampler) -> Iterator[Call]:
    block, criteria = sampler.rows * job.devices.mesh.size, stacked([run.criteria for run in job.runs])
    step = math.lcm(block, job.batch)
    if not job.runs[0].has_host_rules and job.stop - job.start > 8 * _BLOCKS_IN_A_CALL * step * cores():
        step *= _BLOCKS_IN_A_CALL

    def call(start: int, stop: int) -> Callable[[], Iterator[Piece]]:
        with job.devices.context():
            firsts = (job.devices.firsts(first, sampler.rows) for first in range(start, stop, block))
            blocks = [jax.tree.map(np.asarray, sampler(each)) for each in firsts]
        outcomes = replicates_in(joined([_replicates_last(each.outcomes) for each in blocks]), 0, stop - start)
        if job.runs[0].has_host_rules:
            inputs = jax.tree.map(lambda *parts: np.concatenate(parts)[: stop - start], *(each[1] for each in blocks))
            return partial(_with_host_rules, job, outcomes, inputs)
        return partial(iter, [folded_on_the_host(job.runs, outcomes, criteria, job.batch)])

    return (partial(call, start, min(start + step, job.stop)) for start in range(job.start, job.stop, step))


def _shape_of(run: Run, study: Study | None, devices: Devices) -> Hashable:
    """Equal for runs that can be one job. A CPU takes those together that share their noise."""
    leaves, structure = jax.tree.flatten((study, run.criteria))
    shape = run.sampler, run.strata, run.settled_reps, len(run.controls), structure, tuple(map(np.shape, leaves))
    if not devices.cpu and run.sampler == "draws":
        return shape
    return shape, id(run.draw.law) if isinstance(run.draw, StatisticsDraw) else id(run)


def _jobs(runs: Sequence[Run], stop: int, seed: np.ndarray, chunk: int | None, singly: bool) -> Iterator[Job]:
    devices, alike = Devices.all(), Counter(run.model.n for run in runs)
    stream, decisions = Stream(seed, np.uint32(runs[0].strata)), dict[Hashable, Decision]()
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
        to_the_host = singly or devices.cpu or first.has_host_rules
        for some in (group[place : place + size] for place in range(0, len(group), size)):
            own = [studies[run] for run in some if run in studies]
            yield Job(some, own, stream, widths[first], own_devices, start, stop, batch, chunk, to_the_host)


def sampler_for(job: Job) -> Sampler:
    if job.runs[0].sampler == "counts":
        return counts.CountSampler(job)
    return StagedSampler(job) if job.devices.cpu else PlainSampler(job)


def _add(piece: Piece) -> None:
    """A short batch at the end counts in the sums, but is not settled."""
    _check_p_values(piece.sums.least.effects)
    runs, whole = piece.runs, piece.reps // piece.batch

    def plus(before: Sums | None, start: int, stop: int) -> Sums | None:
        if start == stop:
            return before
        batches = jax.tree.map(lambda array: array[start:stop], piece.sums)
        return in_turn([batches] if before is None else [jax.tree.map(lambda array: array[None], before), batches])

    settled = plus(stacked([run.settled for run in runs]), 0, whole)
    sums = plus(settled, whole, ceil_div(piece.reps, piece.batch))
    leaves, structure = jax.tree.flatten((settled, sums))
    for place, run in enumerate(runs):
        run.settled, run.sums = structure.unflatten([leaf[place] for leaf in leaves])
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
        for job in _jobs(runs, stop, seed, chunk, singly):
            if job.to_the_host:
                yield from _calls_with_sums_on_the_host(job, sampler_for(job))
            else:
                yield from _calls_with_sums_on_the_devices(job, sampler_for(job), wants_first)

    if lacking := [run for run in runs if run.reps < stop]:
        for pieces in Devices.all().in_order(calls(lacking)):
            for piece in pieces():
                start = piece.runs[0].settled_reps
                _add(piece)
                yield start, piece


def first_outcomes(run: Run, count: int, seed: np.ndarray) -> Outcomes:
    """Of its first replicates, drawn anew. The run stays as it is."""
    fresh = replace(run, reps=0, sums=None, settled_reps=0, settled=None)
    pieces = extend([fresh], ceil_div(count, run.strata) * run.strata, seed, singly=True)
    outcomes = joined([piece.outcomes for _, piece in pieces if piece.outcomes is not None])
    return jax.tree.map(lambda array: array[0, ..., :count], outcomes)
