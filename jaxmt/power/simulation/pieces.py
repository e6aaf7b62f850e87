"""From a sampler's blocks to the sums of their batches, which are taken on the devices wherever that saves a copy."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np

from jaxmt._jax.arrays import namespace
from jaxmt._jax.cpu.host import cores, keep_freed_memory
from jaxmt._jax.types import Array
from jaxmt.power.simulation import host_rules
from jaxmt.power.simulation.measures import Criteria, Outcomes
from jaxmt.power.simulation.run import Run, stacked, unstacked
from jaxmt.power.simulation.sampling import Job, Sampler, numbers_from
from jaxmt.power.simulation.study import INVALID
from jaxmt.power.simulation.sums import Sums, fold

FIRST_REPLICATES = 32  # those by which a checkpoint knows a study again
_BLOCKS_IN_A_CALL, _CALLS_FOR_A_CORE = 4, 4
_VALUES_IN_CACHE = 2**17


class Piece(NamedTuple):
    """The next replicates of some runs, which lie along the axis of scenarios."""

    runs: list[Run]
    reps: int
    batch: int
    sums: Sums  # (batch, scenario, ...), perhaps with empty batches at the end
    outcomes: Outcomes | None  # (scenario, ..., replicate): all of them, or from a device only the first few

    def by_run(self) -> Iterator[tuple[Run, Outcomes]]:
        return zip(self.runs, unstacked(self.outcomes) if self.outcomes else (), strict=False)


def _in_batches(outcomes: Outcomes, batch: int) -> Outcomes:
    """Reshape from (..., replicate) to (batch, ..., replicate)."""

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
    """Take the sums of batches in NumPy, which on a CPU compiles nothing."""
    keep_freed_memory()
    reps, strata = outcomes.rejections.shape[-1], runs[0].strata
    whole = reps - reps % batch
    step = batch * max(_VALUES_IN_CACHE * reps // (batch * outcomes.rejections.size), 1)
    cuts = pairwise(sorted({*range(0, whole, step), whole, reps}))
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


def calls_with_sums_on_the_devices(job: Job, sampler: Sampler, wants_first: bool) -> Iterator[Call]:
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


def check_p_values(fewest_effects: Array | None) -> None:
    if fewest_effects is not None and (fewest_effects == INVALID).any():
        raise ValueError("the model's entry 'p' has values outside [0, 1]; it must hold p-values, and not statistics")


def _with_host_rules(job: Job, outcomes: Outcomes, inputs: dict[str, np.ndarray]) -> Iterator[Piece]:
    check_p_values(outcomes.effects)
    for place, run in enumerate(job.runs):
        own = jax.tree.map(lambda array, place=place: array[place], outcomes)
        for piece in host_rules.in_pieces(run, own, {name: values[:, place] for name, values in inputs.items()}):
            yield folded_on_the_host([run], stacked([piece]), run.criteria, job.batch)


def spans(job: Job, rows: int, most_blocks: int, most_reps: int) -> Iterator[tuple[int, int]]:
    """The replicates of each call: whole batches and blocks. A long job takes several, since each call costs a fold."""
    block = rows * job.devices.mesh.size
    step = math.lcm(block, job.batch)
    wanted = min(most_blocks * block, most_reps, (job.stop - job.start) // (_CALLS_FOR_A_CORE * cores()))
    step *= max(wanted // step, 1)
    return ((start, min(start + step, job.stop)) for start in range(job.start, job.stop, step))


def calls_with_sums_on_the_host(job: Job, sampler: Sampler) -> Iterator[Call]:
    block, criteria = sampler.rows * job.devices.mesh.size, stacked([run.criteria for run in job.runs])

    def call(start: int, stop: int) -> Callable[[], Iterator[Piece]]:
        with job.devices.context():
            firsts = (job.devices.firsts(first, sampler.rows) for first in range(start, stop, block))
            blocks = [jax.tree.map(np.asarray, sampler(each)) for each in firsts]
        outcomes = replicates_in(joined([_replicates_last(each.outcomes) for each in blocks]), 0, stop - start)
        if job.runs[0].has_host_rules:
            inputs = jax.tree.map(lambda *parts: np.concatenate(parts)[: stop - start], *(each[1] for each in blocks))
            return partial(_with_host_rules, job, outcomes, inputs)
        return partial(iter, [folded_on_the_host(job.runs, outcomes, criteria, job.batch)])

    most_blocks = 1 if job.runs[0].has_host_rules else _BLOCKS_IN_A_CALL
    in_cache = _VALUES_IN_CACHE // (len(job.runs) * len(job.runs[0].with_controls))
    return (partial(call, *span) for span in spans(job, sampler.rows, most_blocks, in_cache))
