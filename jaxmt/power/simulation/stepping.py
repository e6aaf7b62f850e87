"""A CPU's substitute for `ByThresholds.decide` on a block of replicates: one sort, by NumPy, serves all methods.

Rows are padded to a width and procedures to a capacity, with the true numbers as data, so that few shapes compile.
"""

import threading
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmt._jax.arrays import ceil_div
from jaxmt._jax.cpu import lanes, replicates
from jaxmt._jax.cpu.host import sort_on_host, sorted_copy
from jaxmt._jax.devices import Devices, Kernel
from jaxmt._jax.types import Array, ArrayT, PyTree
from jaxmt.power.models.draws import Draw, Noise
from jaxmt.power.simulation.decisions import ByThresholds
from jaxmt.power.simulation.metrics import Metric
from jaxmt.power.simulation.study import apply_metrics

CAPACITY = 16  # procedures to a sort
NARROW = 8  # so few hypotheses need no sort
WIDE, _HEAD = 2**13, 8  # of rows so wide, the first eighth usually decides


class Steps(NamedTuple, Generic[ArrayT]):
    """Step-up and step-down procedures. Only the first `used` are real."""

    cutoffs: ArrayT  # (procedure, rank) on the scale of the scores; −∞ past n
    step_up: ArrayT
    used: ArrayT


Decide = Callable[[list[Steps], PyTree], list[jax.Array]]


def cutoff_keys(cutoffs: jax.Array, like: jax.Array) -> jax.Array:
    return lanes.signed_bits(cutoffs.astype(f"float{8 * like.dtype.itemsize}")) | 1


def keys(shared: tuple[Draw, jax.Array], noise: Noise, *, width: int) -> tuple[jax.Array, ...]:
    """Keys to sort by, each of which gives up its last bit to say whether its hypothesis is true.

    Unless they are narrow, also the rows that are worth sorting, and a bound on each one's step-up R.
    """
    model, loosest = shared
    null, _, scores, _ = jax.vmap(model.replicate)(noise)
    assert scores is not None
    padding = (0, 0), (0, width - null.shape[1])
    marked = (lanes.signed_bits(jnp.pad(scores, padding, constant_values=jnp.nan)) & ~1) + jnp.pad(null, padding)
    return (marked,) if width <= NARROW else (marked, *replicates.worth_sorting(marked, cutoff_keys(loosest, marked)))


def _by_sorted_rows(steps: Steps, block: tuple[jax.Array, jax.Array]) -> jax.Array:
    """V and R as (replicate, procedure, 2), from the rows that are worth sorting: their sorted keys and numbers."""
    cutoffs = cutoff_keys(steps.cutoffs[:, : block[0].shape[1]], block[0])
    return replicates.count_stepwise(*block, cutoffs, steps.step_up, steps.used)


def _by_counting(steps: Steps, keys: jax.Array) -> jax.Array:
    """`_by_sorted_rows` for a few hypotheses, with no sort: rank r passes if at least r keys are within its cutoff."""
    cutoffs, columns = cutoff_keys(steps.cutoffs, keys), jnp.unstack(keys, axis=1)

    def within(
        cutoff: jax.Array, only: Callable[[jax.Array], bool | jax.Array] = lambda column: True
    ) -> jax.Array | int:
        return sum(((column <= cutoff) & only(column)).astype(jnp.int32) for column in columns)

    def decide(procedure: tuple[jax.Array, jax.Array]) -> jax.Array:
        (own, step_up), rejections = procedure, jnp.zeros(len(keys), jnp.int32)
        last = jnp.full(len(keys), jnp.iinfo(keys.dtype).min)
        for rank, cutoff in enumerate(jnp.unstack(own), 1):
            goes_on = (within(cutoff) >= rank) & (step_up | (rejections == rank - 1))
            rejections, last = jnp.where(goes_on, rank, rejections), jnp.where(goes_on, cutoff, last)
        # One result, since XLA would do the work again for a second.
        return within(last, lambda column: column & 1 == 1) << 8 | rejections

    packed = lax.map(decide, (cutoffs, steps.step_up)).T
    return jnp.stack([packed >> 8, packed & 255], axis=2)


def metrics(
    shared: tuple[Steps, dict[str, Metric]], block: tuple[jax.Array, jax.Array], *, procedures: int
) -> dict[str, jax.Array]:
    """Compute the metrics from the keys, and V and R: a procedure rejects all that is within its threshold at R."""
    (steps, functions), (keys, counts) = shared, block
    rejections, cutoffs = counts[:, :procedures, 1], cutoff_keys(steps.cutoffs[:procedures], keys)
    last = cutoffs[jnp.arange(procedures), jnp.maximum(rejections - 1, 0)]
    reject = (keys[:, None] <= last[..., None]) & (rejections > 0)[..., None]
    return jax.vmap(partial(apply_metrics, functions))(reject, keys & 1 == 1)


def batches_of(decisions: Sequence[ByThresholds], width: int) -> tuple[list[Steps], np.ndarray]:
    """The procedures in batches, and the most generous cutoff up to each rank."""
    count = len(decisions)
    capacity = CAPACITY if NARROW < width <= 2**16 else count
    rows = ceil_div(count, capacity) * capacity
    cutoffs, step_up = np.full((rows, width), -np.inf), np.zeros(rows, bool)
    for row, decision in enumerate(decisions):
        cutoffs[row], step_up[row] = decision.cutoffs, decision.step_up
    batches = [
        Steps(cutoffs[i : i + capacity], step_up[i : i + capacity], np.array(min(count - i, capacity), np.int32))
        for i in range(0, rows, capacity)
    ]
    return batches, np.maximum.accumulate(np.where(step_up[:, None], cutoffs, cutoffs[:, :1]).max(axis=0))


def _by_sorting(devices: Devices, steps: Steps, like: tuple[jax.ShapeDtypeStruct, ...]) -> Decide:
    """Decide by NumPy's sort. Of wide rows it sorts only the head, as long as that mostly holds all the rejections."""
    (rows, width), lock = like[0].shape, threading.Lock()
    head = width // _HEAD if width >= WIDE and devices.mesh.size == 1 else 0
    outcomes: Counter[str] = Counter()

    @cache
    def kernel_for(width: int) -> Kernel:
        ordered = jax.ShapeDtypeStruct((rows, width), like[0].dtype)
        return devices.kernel(_by_sorted_rows, steps, (ordered, like[1]), gather=True)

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
        return _by_sorting(devices, steps, like)
    kernel = devices.kernel(_by_counting, steps, like[0], gather=True)
    return lambda batches, block: [kernel(steps, block[0]) for steps in batches]
