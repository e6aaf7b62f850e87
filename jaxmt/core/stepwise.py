"""Step-up and step-down decisions over the last axis.

`adjust_by_sorting` is the definition, and gives the derivatives. It and `reject_by_sorting` run on accelerators.
The CPU has faster kernels with the same results to the last bit.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxmt.core import lanes
from jaxmt.core.rates import Step
from jaxmt.core.sharding import left_to_compiler, varying_like

_CHUNK_BYTES = 2**18  # a chunk and its scratch stay in a core's cache
_MOST_PASSES = 64  # counting passes cost about as much as a sort by then


def _ratio(p: jax.Array, c: jax.Array) -> jax.Array:
    """min(1, p / c), with 0 / 0 = 0 and NaN counting as 1. No branch divides by zero, for the gradient's sake."""
    below = p < c
    # The divisor depends on p, which also keeps XLA from multiplying by a rounded reciprocal.
    ratio = jnp.where(below, p, 1) / jnp.where(below, c, 1)
    return jnp.where((p < 0) | ((p == 0) & ~below), 0, ratio)


def _thresholds(c: jax.Array, alpha: jax.Array) -> jax.Array:
    """The largest floats t with ratio(t, c) ≤ α, so that comparing with them is the same as adjusting."""
    product = lanes.bits(jnp.abs(alpha.astype(c.dtype) * c))
    nearby = lax.bitcast_convert_type(
        jnp.maximum(product[None] + jnp.arange(-4, 5, dtype=product.dtype)[:, None], 0), c.dtype
    )
    largest = jnp.where(_ratio(nearby, c[None]) <= alpha, nearby, 0).max(axis=0)
    return jnp.where(alpha >= 1, jnp.inf, jnp.where(alpha >= 0, largest, -jnp.inf))


def _keys(p: jax.Array) -> jax.Array:
    return lanes.bits(jnp.where(p > 0, p, jnp.where(jnp.isnan(p), jnp.inf, 0).astype(p.dtype)))


def running_max(x: jax.Array, *, from_end: bool = False) -> jax.Array:
    """Along the last axis. As a gather, it has a derivative that compiles much faster than that of `cummax`."""
    values, last = lax.stop_gradient(x), x.ndim - 1
    leads, place = values == lax.cummax(values, last, from_end), lax.broadcasted_iota(jnp.int32, x.shape, last)
    if from_end:
        return jnp.take_along_axis(x, lax.cummin(jnp.where(leads, place, x.shape[-1] - 1), last, True), -1)
    return jnp.take_along_axis(x, lax.cummax(jnp.where(leads, place, 0), last), -1)


def in_sorted_order(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """Apply a function to each family sorted, and put its results back in order."""
    last = x.ndim - 1
    ordered, order = lax.sort_key_val(x, lax.broadcasted_iota(jnp.int32, x.shape, last), last)
    return lax.sort_key_val(order, function(ordered), last, is_stable=False)[1]


def adjust_by_sorting(p: jax.Array, c: jax.Array, step: Step) -> jax.Array:
    def adjust_sorted(ordered: jax.Array) -> jax.Array:
        ratio = _ratio(ordered, jnp.broadcast_to(c, p.shape))
        return -running_max(-ratio, from_end=True) if step == "up" else running_max(ratio)

    missing = jnp.isnan(p)
    return jnp.where(missing, jnp.nan, in_sorted_order(adjust_sorted, jnp.where(missing, jnp.finfo(p.dtype).max, p)))


def reject_by_sorting(p: jax.Array, thresholds: jax.Array, step: Step) -> jax.Array:
    """Tied p-values share their fate, so one value in each family divides the rejected from the rest."""
    ordered, limits = lax.sort(p, is_stable=False), jnp.broadcast_to(thresholds, p.shape)
    if step == "up":
        return p <= jnp.where(ordered <= limits, ordered, -jnp.inf).max(axis=-1, keepdims=True)
    return (p < jnp.where(ordered > limits, ordered, jnp.inf).min(axis=-1, keepdims=True)) | (p <= thresholds[0])


def _adjust_chunk(p: jax.Array, c: jax.Array, step: Step) -> jax.Array:
    keys = _keys(p).T
    ordered = lanes.sort(keys)
    ratio = _ratio(lax.bitcast_convert_type(ordered, p.dtype), c[:, None])
    adjusted = lanes.running_extreme(lanes.bits(ratio), min_from_end=step == "up")
    return jnp.where(jnp.isnan(p), jnp.nan, lax.bitcast_convert_type(lanes.look_up(ordered, adjusted, keys), p.dtype).T)


def _reject_chunk(p: jax.Array, thresholds: jax.Array, step: Step) -> jax.Array:
    """Iterate R ← number of p-values within the threshold at R; sort only if that is slow to settle."""
    n = thresholds.size
    at_rank = jnp.concatenate([jnp.full(1, -jnp.inf, p.dtype), thresholds, thresholds[-1:]])

    def count_again(state: Any) -> Any:
        count, _, passes = state
        new = lanes.count_at_most(p, lanes.take(at_rank, count if step == "up" else count + 1))
        return new, jnp.any(new != count), passes + 1

    def count_by_sorting() -> jax.Array:
        ordered = lax.bitcast_convert_type(lanes.sort(_keys(p).T), p.dtype)
        return lanes.count_rejections(ordered <= thresholds[:, None], step == "up")

    start = jnp.full(p.shape[0], n if step == "up" else 0, jnp.int32), jnp.array(True), jnp.int32(0)
    count, moving, _ = lax.while_loop(
        lambda state: state[1] & (state[2] < _MOST_PASSES), count_again, varying_like(start, p)
    )
    count = lax.cond(moving, count_by_sorting, lambda: count)
    return p <= lanes.take(at_rank, count)[:, None]


Kernel = Callable[[jax.Array, jax.Array], jax.Array]


def _in_chunks(kernel: Kernel, chunk_bytes: int) -> Kernel:
    """Run a kernel on cache-sized groups of rows, also for the rows that vmap adds."""

    @custom_vmap
    def chunked(p: jax.Array, table: jax.Array) -> jax.Array:
        families, n = p.shape
        size = chunk_bytes // (n * p.dtype.itemsize)
        size = min(families, max(size // 16 * 16, 16 if n <= 2**15 else 1))
        if size == families:
            return kernel(p, table)

        def fill(index: jax.Array, out: jax.Array) -> jax.Array:
            # The slices clamp, so the last chunk overlaps the one before and nothing needs padding.
            chunk = lax.dynamic_slice_in_dim(p, index * size, size)
            return lax.dynamic_update_slice_in_dim(out, kernel(chunk, table), index * size, 0)

        dtype = jax.eval_shape(kernel, p[:size], table).dtype
        return lax.fori_loop(0, -(-families // size), fill, jnp.zeros_like(p, dtype))

    @chunked.def_vmap
    def batched(size: int, in_batched: list[bool], p: jax.Array, table: jax.Array) -> tuple[jax.Array, bool]:
        if not in_batched[1]:
            return in_rows(p, table), True
        return lax.map(lambda i: chunked(p[i] if in_batched[0] else p, table[i]), jnp.arange(size)), True

    def in_rows(p: jax.Array, table: jax.Array) -> jax.Array:
        return chunked(p.reshape(-1, p.shape[-1]), table).reshape(p.shape)

    return in_rows


def _by_platform(p: jax.Array, table: jax.Array, on_cpu: Kernel, chunk_bytes: int, elsewhere: Kernel) -> jax.Array:
    if left_to_compiler(p):
        return elsewhere(p, table)
    return lax.platform_dependent(p, table, cpu=_in_chunks(on_cpu, chunk_bytes), default=elsewhere)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def adjust(p: jax.Array, c: jax.Array, step: Step) -> jax.Array:
    return _by_platform(p, c, partial(_adjust_chunk, step=step), _CHUNK_BYTES, partial(adjust_by_sorting, step=step))


@adjust.defjvp
def _adjust_jvp(step: Step, primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> Any:
    return jax.jvp(partial(adjust_by_sorting, step=step), primals, tangents)


def reject(p: jax.Array, c: jax.Array, alpha: jax.Array, step: Step) -> jax.Array:
    """adjust(p) ≤ α."""
    p, c, alpha = lax.stop_gradient((p, c, alpha))
    kernels = partial(_reject_chunk, step=step), _CHUNK_BYTES // 2, partial(reject_by_sorting, step=step)
    return _by_platform(p, _thresholds(c, alpha), *kernels)
