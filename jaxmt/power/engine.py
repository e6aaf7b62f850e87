"""The compiled part of a simulation, and its spread over devices and cores.

Replicate r always has the key fold_in(seed, r) and lies in block r // block size, and each block is reduced on
its own. So neither the chunk size nor the number of devices changes a result.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmt._runtime import own_jax_context
from jaxmt.core.arrays import Array
from jaxmt.power import counts, draws, random

MEASURES = ("power", "error", "fdr", "fwer", "exceedance", "rejections")
_AXIS = "replicates"


class Study(NamedTuple):
    """All that may change without compiling again."""

    model: Any
    key: tuple[Array, Array]
    reps: Array
    nulls: Array  # (point,)
    effects: Array  # (point,)
    cutoffs: Array  # (procedure, n): on the scale of the scores, or of p-values for the counts sampler
    step_up: Array  # (procedure,)
    is_fdr: Array  # (procedure,)
    fewest_errors: Array  # (table, n + 1): the least V that makes an error, for each R
    tables: Array  # (3, procedure): the tables of its own rate, of the k-FWER and of the exceedance


class Layout(NamedTuple):
    block_size: int
    blocks: int  # per device and call
    trail_length: int  # 0 for the draws sampler
    cpu: bool


def _moments(study: Study, found: jax.Array, valid: jax.Array, dtype: Any) -> jax.Array:
    """The sum and the sum of squared deviations of each measure, as (2, measure, procedure)."""
    false, rejections = found[:, 0], found[:, 1]
    own, fwer, exceeds = (false >= study.fewest_errors[study.tables[:, :, None], rejections[None]]).astype(dtype)
    false, rejections = false.astype(dtype), rejections.astype(dtype)
    fdp = false / jnp.maximum(rejections, 1)
    values = jnp.stack([rejections - false, jnp.where(study.is_fdr[:, None], fdp, own), fdp, fwer, exceeds, rejections])
    total = jnp.where(valid, values, 0).sum(axis=-1)
    deviations = jnp.where(valid, values - total[..., None] / jnp.maximum(valid.sum(), 1), 0)
    return jnp.stack([total, (deviations**2).sum(axis=-1)])


def _block(study: Study, number: jax.Array, layout: Layout) -> jax.Array:
    """Moments at each design point. NaN says that the counts sampler needs a longer trail."""
    replicate = number * layout.block_size + lax.iota(jnp.uint32, layout.block_size)
    keys, valid = random.threefry(study.key, 0, replicate), replicate < study.reps

    def by_counts(point: tuple[jax.Array, jax.Array]) -> jax.Array:
        found, void = counts.rejections(study.model, keys, study.cutoffs, study.step_up, point, layout.trail_length)
        return jnp.where(void, jnp.nan, _moments(study, found, valid, jnp.float64))

    def by_draws(point: tuple[jax.Array, jax.Array]) -> jax.Array:
        scores = jax.vmap(study.model.scores, (0, None, None))(noise, *point)
        found = draws.rejections(scores, study.cutoffs, study.step_up, point[0], layout.cpu)
        return _moments(study, found, valid, jnp.float32)

    noise = None if layout.trail_length else jax.vmap(study.model.noise)(keys)
    return lax.map(by_counts if layout.trail_length else by_draws, (study.nulls, study.effects))


def blocks_on_device(study: Study, first: jax.Array, layout: Layout) -> jax.Array:
    numbers = first + lax.iota(jnp.uint32, layout.blocks)
    if not layout.cpu:  # an accelerator wants all blocks at once; a CPU wants one in its cache
        return jax.vmap(lambda number: _block(study, number, layout))(numbers)
    shape = (study.nulls.size, 2, len(MEASURES), study.step_up.size)
    nothing = jnp.zeros(shape, jnp.float64 if layout.trail_length else jnp.float32)

    def unless_past_the_end(number: jax.Array) -> jax.Array:
        return lax.cond(number * layout.block_size < study.reps, lambda: _block(study, number, layout), lambda: nothing)

    return lax.map(unless_past_the_end, numbers)


@cache
def _cpu_options() -> dict[str, Any]:
    """AVX-512, where there is any, doubles the speed of the draws. A later XLA may not know the option."""
    options = {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return {}
    return options


@cache
def _compiled(mesh: Mesh, layout: Layout) -> Callable[[Study, Array], jax.Array]:
    def on_device(study: Study, first: jax.Array) -> jax.Array:
        return blocks_on_device(study, first + lax.axis_index(_AXIS).astype(jnp.uint32) * layout.blocks, layout)

    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(_AXIS), check_vma=False
    )
    options = _cpu_options() if layout.cpu else None
    return jax.jit(sharded, out_shardings=NamedSharding(mesh, PartitionSpec()), compiler_options=options)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run(study: Study, by_counts: bool, chunk: int | None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, call by call, the number of replicates in each block and the blocks' moments."""
    mesh, reps = Mesh(np.array(jax.devices()), (_AXIS,)), int(study.reps)
    cpu, x64 = jax.default_backend() == "cpu", by_counts or jax.dtypes.canonicalize_dtype(float) == np.float64
    size = counts.BLOCK_SIZE if by_counts else draws.block_size(study.model.n)
    blocks = (
        (128 if not cpu else 1 if by_counts else 4) if chunk is None else -(-min(chunk, reps) // (size * mesh.size))
    )
    layout = Layout(size, blocks, counts.FIRST_TRAIL_LENGTH if by_counts else 0, cpu)
    with own_jax_context(x64=x64):
        everywhere = NamedSharding(mesh, PartitionSpec())
        placed = jax.tree.map(lambda leaf: jax.make_array_from_process_local_data(everywhere, np.asarray(leaf)), study)

    def call(first: int) -> tuple[np.ndarray, np.ndarray]:
        nonlocal layout
        while True:
            tried = layout
            with own_jax_context(x64=x64):
                moments = np.asarray(_compiled(mesh, tried)(placed, np.uint32(first)), np.float64)
            if not (by_counts and np.isnan(moments).any()):
                return np.clip(reps - (first + np.arange(len(moments))) * size, 0, size), moments
            layout = tried._replace(trail_length=8 * tried.trail_length)

    firsts = range(0, -(-reps // size), blocks * mesh.size)
    if not cpu or mesh.size > 1:
        yield from map(call, firsts)
        return
    # XLA keeps cache-sized work on one core, so a lone CPU device gets one call per core at a time.
    pool, window = ThreadPoolExecutor(_cores()), 32 * _cores()
    try:
        for start in range(0, len(firsts), window):
            yield from pool.map(call, firsts[start : start + window])
    finally:
        pool.shutdown(cancel_futures=True)
