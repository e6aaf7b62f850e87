"""What all samplers share, and the one that runs the definition as it stands, for accelerators and for looks."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmt._jax.arrays import ceil_div, padded_size, power_of_two_below
from jaxmt._jax.devices import Devices
from jaxmt._jax.types import Array, PyTree
from jaxmt.power.simulation import study as definition
from jaxmt.power.simulation.decisions import AtEachLook, ByRule
from jaxmt.power.simulation.measures import Outcomes
from jaxmt.power.simulation.run import Run
from jaxmt.power.simulation.study import Stream, Study

MOST_VALUES = 2**24  # in a block on an accelerator
_LEAST_ROW = 16  # a narrow replicate still has its keys, counts and measures
_FEW_VALUES = 64
_VALUES_ON_A_CORE = 2**17


class Block(NamedTuple):
    """What a sampler gives for some replicates. Each array is (replicate, scenario, ...)."""

    outcomes: Outcomes
    for_host_rules: Mapping[str, Array]


class Job(NamedTuple):
    """Runs of one shape, which all go from the replicate `start` to `stop`."""

    runs: list[Run]
    studies: list[Study]  # unless the counts sampler draws them
    stream: Stream
    width: int
    devices: Devices
    start: int
    stop: int
    batch: int
    chunk: int | None
    singly: bool  # whether the caller wants every replicate's outcomes

    @property
    def to_the_host(self) -> bool:
        """Whether the replicates go to the host, or else only their sums."""
        return self.singly or self.devices.cpu or self.runs[0].has_host_rules

    @property
    def padded_batch(self) -> int:
        """The size of a padded batch. A job that ends within its first batch needs only a part of it."""
        return min(self.batch, padded_size(self.stop - self.start, least=64))

    def rows_on_a_device(self, *, in_cache: int, in_memory: int) -> int:
        """The replicates that a device gets in one compiled call.

        If they are added up there, they are whole batches.
        """
        size = self.devices.schedule(
            self.start, self.stop, in_cache=in_cache, in_memory=in_memory, chunk=self.chunk
        ).size
        return size if self.to_the_host else ceil_div(size, self.padded_batch) * self.padded_batch

    @property
    def firsts(self) -> jax.ShapeDtypeStruct:
        """All that a sampler gets from the host: the number of each device's first replicate."""
        return jax.ShapeDtypeStruct((self.devices.mesh.size,), np.uint32)


class Sampler(Protocol):
    rows: int  # on each device, in one call
    out: Block  # the shapes of a result, if it stays on the devices

    def __call__(self, firsts: Array) -> Block: ...


def numbers_from(firsts: jax.Array, rows: int) -> jax.Array:
    """The replicates' numbers inside a kernel, where `firsts` is that of one device."""
    return firsts[0] + jnp.arange(rows, dtype=jnp.uint32)


def host_rules_inputs(study: Study) -> tuple[str, ...]:
    decisions = (each.decision if isinstance(each, AtEachLook) else each for each in study.methods)
    on_host = [each.inputs for each in decisions if isinstance(each, ByRule) and each.rule is None]
    return tuple(dict.fromkeys(name for inputs in on_host for name in ("null", *inputs)))


def as_host_arrays(inputs: dict[str, jax.Array], names: tuple[str, ...]) -> dict[str, jax.Array]:
    chosen = {name: values for name, values in inputs.items() if name in names}
    return chosen | ({"key": jax.random.key_data(chosen["key"])} if "key" in chosen else {})


def rows_in_memory(run: Run, width: int) -> int:
    return max(MOST_VALUES // max(run.largest_array, width, _LEAST_ROW), 1)


def _block(
    leaves: list[jax.Array],
    firsts: jax.Array,
    *,
    structure: jax.tree_util.PyTreeDef,
    axes: tuple[int | None, ...],
    sizes: tuple[int, ...],
) -> Block:
    scenarios, rows, at_once = sizes

    def of_one(leaves: list[jax.Array], number: jax.Array) -> Block:
        study = structure.unflatten(leaves)
        inputs = as_host_arrays(definition.draw(study, number).inputs, host_rules_inputs(study))
        return Block(definition.outcome(study, number), inputs)

    def of_all_scenarios(number: jax.Array) -> Block:
        return jax.vmap(of_one, (list(axes), None), axis_size=scenarios)(leaves, number)

    numbers = numbers_from(firsts, rows)
    return (
        jax.vmap(of_all_scenarios)(numbers)
        if rows <= at_once
        else lax.map(of_all_scenarios, numbers, batch_size=at_once)
    )


def _are_equal(leaves: Sequence[Array]) -> bool:
    first = leaves[0]
    return all(leaf is first for leaf in leaves) or (
        np.size(first) <= _FEW_VALUES and (np.array(leaves) == first).all()
    )


def _with_a_scenario_axis(studies: Sequence[Study]) -> tuple[list[PyTree], tuple[int | None, ...]]:
    """The leaves, and their axes for `vmap`. What all scenarios share gets none, and so is worked on only once."""
    columns = list(zip(*map(jax.tree.leaves, studies), strict=True))
    axes = tuple(None if _are_equal(column) else 0 for column in columns)
    return [column[0] if axis is None else np.array(column) for column, axis in zip(columns, axes, strict=True)], axes


class PlainSampler:
    """`study.outcome`, mapped over the replicates and the scenarios."""

    def __init__(self, job: Job) -> None:
        scenarios = len(job.runs)
        in_memory = max(rows_in_memory(job.runs[0], job.width) // scenarios, 1)
        in_cache = power_of_two_below(_VALUES_ON_A_CORE // (scenarios * job.runs[0].largest_array))
        self.rows = job.rows_on_a_device(in_cache=in_cache if job.devices.cpu else 1, in_memory=in_memory)
        at_once = min(2 * in_memory, power_of_two_below(max(job.chunk, 64)) * 2 if job.chunk else self.rows)
        leaves, axes = _with_a_scenario_axis(job.studies)
        self.leaves = job.devices.place(leaves)
        self.kernel = job.devices.kernel(
            _block,
            self.leaves,
            job.firsts,
            gather=job.to_the_host,
            structure=jax.tree.structure(job.studies[0]),
            axes=axes,
            sizes=(scenarios, self.rows, min(at_once, self.rows)),
        )
        self.out = self.kernel.out

    def __call__(self, firsts: Array) -> Block:
        return self.kernel(self.leaves, firsts)
