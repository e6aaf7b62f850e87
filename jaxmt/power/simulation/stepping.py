"""The stage of the draws sampler for all methods with fixed thresholds: one sort serves them all."""

import threading
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._jax.arrays import ceil_div
from jaxmt._jax.cpu import replicates
from jaxmt._jax.cpu.host import sort_on_host, sorted_copy
from jaxmt._jax.devices import Devices, Kernel
from jaxmt._jax.types import Array, PyTree
from jaxmt.power.simulation import decisions, noise
from jaxmt.power.simulation.compared import ComparedMethod
from jaxmt.power.simulation.decisions import Steps

CAPACITY = 16  # procedures to a sort
NARROW = 8  # so few hypotheses need no sort
WIDE, _HEAD = 2**13, 8  # of rows so wide, the first eighth usually decides

Decide = Callable[[list[Steps], Any], list[jax.Array]]


def keys(shared: PyTree, drawn: noise.Noise, *, width: int, cpu: bool) -> Any:
    """On a CPU also the rows that are worth sorting, and a bound on each one's step-up R."""
    model, point, loosest = shared
    scores = noise.padded(noise.at_point(model.scores, point, drawn), point, width, jnp.nan)
    marked = decisions.marked_keys(scores, noise.padded(noise.at_point(model.truth, point, drawn), point, width, False))
    if cpu and width > NARROW:
        return marked, *replicates.worth_sorting(marked, decisions.cutoff_keys(loosest, marked))
    return (marked,)


def batches_of(
    methods: Sequence[ComparedMethod], cutoffs_of: Callable[[ComparedMethod], np.ndarray], width: int
) -> tuple[list[Steps], np.ndarray]:
    """The procedures in batches, and the most generous cutoff up to each rank."""
    capacity = CAPACITY if NARROW < width <= 2**16 else len(methods)
    rows = ceil_div(len(methods), capacity) * capacity
    cutoffs, step_up = np.full((rows, width), -np.inf), np.zeros(rows, bool)
    for row, method in enumerate(methods):
        own = cutoffs_of(method)
        cutoffs[row, : own.size], step_up[row] = own, method.step_up
    batches = [
        Steps(cutoffs[i : i + capacity], step_up[i : i + capacity], np.array(min(len(methods) - i, capacity), np.int32))
        for i in range(0, rows, capacity)
    ]
    return batches, np.maximum.accumulate(np.where(step_up[:, None], cutoffs, cutoffs[:, :1]).max(axis=0))


def _on_a_cpu(devices: Devices, steps: Steps, like: tuple[jax.ShapeDtypeStruct, ...]) -> Decide:
    """NumPy sorts. Of wide rows it sorts only the head, as long as that mostly holds all the rejections."""
    (rows, width), lock = like[0].shape, threading.Lock()
    head = width // _HEAD if width >= WIDE and devices.mesh.size == 1 else 0
    outcomes: Counter[str] = Counter()

    @cache
    def kernel_for(width: int) -> Kernel:
        ordered = jax.ShapeDtypeStruct((rows, width), like[0].dtype)
        return devices.kernel(decisions.stepwise_on_cpu, steps, (ordered, like[1]), gather=True)

    def on_sorted(batches: list[Steps], ordered: Array, rows: jax.Array) -> list[jax.Array]:
        with lock:
            kernel = kernel_for(ordered.shape[1])
        return [kernel(steps, (ordered, rows)) for steps in batches]

    def decide(batches: list[Steps], block: tuple[jax.Array, ...]) -> list[jax.Array]:
        marked, rows, most_by_step_up = block
        if head and outcomes["too short"] <= outcomes["enough"] + 2 and np.max(np.asarray(most_by_step_up)) < head:
            found = on_sorted(batches, sorted_copy(marked, rows, count=head), rows)
            is_enough = all(np.max(np.asarray(each)) < head for each in found)
            outcomes["enough" if is_enough else "too short"] += 1
            if is_enough:
                return found
        return on_sorted(batches, sort_on_host(marked, rows), rows)

    kernel_for(head or width)
    return decide


def deciding(devices: Devices, steps: Steps, like: tuple[jax.ShapeDtypeStruct, ...]) -> Decide:
    """From batches of this shape and the result of `keys`, to each batch's V and R."""
    if len(like) > 1:
        return _on_a_cpu(devices, steps, like)
    function = decisions.stepwise if like[0].shape[1] > NARROW else decisions.stepwise_by_counting
    kernel = devices.kernel(function, steps, like[0], gather=True)
    return lambda batches, block: [kernel(steps, block[0]) for steps in batches]
