"""Step-up and step-down decisions over the last axis.

`adjust_by_sorting` is the definition, and gives the derivatives. It and `reject_by_sorting` run on accelerators.
The CPU has faster kernels, in `jaxmt._cpu`, with the same results to the last bit.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxmt._cpu import families, lanes
from jaxmt._cpu.families import CHUNK_BYTES, ChunkKernel
from jaxmt.core.rates import Step
from jaxmt.core.sharding import left_to_compiler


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


def _by_platform(on_cpu: ChunkKernel, chunk_bytes: int, elsewhere: ChunkKernel, p: jax.Array, *rest: Any) -> jax.Array:
    if left_to_compiler(p):
        return elsewhere(p, *rest)
    return lax.platform_dependent(p, *rest, cpu=families.in_chunks(on_cpu, chunk_bytes), default=elsewhere)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def adjust(p: jax.Array, c: jax.Array, step: Step) -> jax.Array:
    def on_cpu(p: jax.Array, _: Any, c: jax.Array) -> jax.Array:
        return families.adjust(p, lambda ordered: _ratio(ordered, c[:, None]), step == "up")

    return _by_platform(on_cpu, CHUNK_BYTES, lambda p, _, c: adjust_by_sorting(p, c, step), p, (), c)


@adjust.defjvp
def _adjust_jvp(step: Step, primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> Any:
    return jax.jvp(partial(adjust_by_sorting, step=step), primals, tangents)


def reject(p: jax.Array, c: jax.Array, alpha: jax.Array, step: Step) -> jax.Array:
    """adjust(p) ≤ α."""

    def on_cpu(p: jax.Array, _: Any, thresholds: jax.Array) -> jax.Array:
        return families.reject(p, lambda rank: lanes.take(thresholds, rank - 1), step == "up")

    def elsewhere(p: jax.Array, _: Any, thresholds: jax.Array) -> jax.Array:
        return reject_by_sorting(p, thresholds, step)

    p, c, alpha = lax.stop_gradient((p, c, alpha))
    return _by_platform(on_cpu, CHUNK_BYTES // 2, elsewhere, p, (), _thresholds(c, alpha))
