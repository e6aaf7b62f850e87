"""Step-up and step-down decisions over the last axis.

`adjust_by_sorting` is the definition, and gives the derivatives. It and `reject_by_sorting` run on accelerators.
The CPU has faster kernels, in `jaxmt._jax.cpu`, with the same results to the last bit.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jaxmt._jax.arrays import arange_like, running_max, running_min_from_right
from jaxmt._jax.cpu import families, lanes
from jaxmt._jax.cpu.families import CHUNK_BYTES, ChunkKernel
from jaxmt._jax.sharding import left_to_compiler
from jaxmt._jax.types import PyTree, Step

Formula = Callable[[jax.Array, jax.Array], jax.Array]  # the critical value at a rank, in a family of n


def _ratio(p: jax.Array, c: jax.Array) -> jax.Array:
    """min(1, p / c), with 0 / 0 = 0 and NaN counting as 1. No branch divides by zero, for the gradient's sake."""
    below = p < c
    # The divisor depends on p, which also keeps XLA from multiplying by a rounded reciprocal.
    ratio = jnp.where(below, p, 1) / jnp.where(below, c, 1)
    return jnp.where((p < 0) | ((p == 0) & ~below), 0, ratio)


def _thresholds(c: jax.Array, alpha: jax.Array) -> jax.Array:
    """The largest floats t with ratio(t, c) ≤ α, so that comparing with them is the same as adjusting."""
    product = lanes.bits(jnp.abs(alpha.astype(c.dtype) * c))
    steps = lax.broadcasted_iota(product.dtype, (9, *product.shape), 0) - 4
    nearby = lax.bitcast_convert_type(jnp.maximum(product[None] + steps, 0), c.dtype)
    largest = jnp.where(_ratio(nearby, c[None]) <= jnp.broadcast_to(alpha, nearby.shape), nearby, 0).max(axis=0)
    return jnp.where(alpha >= 1, jnp.inf, jnp.where(alpha >= 0, largest, -jnp.inf))


def in_sorted_order(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """Apply a function to each family sorted, and put its results back in order."""
    last = x.ndim - 1
    ordered, order = lax.sort_key_val(x, lax.broadcasted_iota(jnp.int32, x.shape, last), last)
    return lax.sort_key_val(order, function(ordered), last, is_stable=False)[1]


def adjust_by_sorting(p: jax.Array, c: jax.Array, step: Step) -> jax.Array:
    def adjust_sorted(ordered: jax.Array) -> jax.Array:
        ratio = _ratio(ordered, jnp.broadcast_to(c, p.shape))
        return running_min_from_right(ratio) if step == "up" else running_max(ratio)

    missing = jnp.isnan(p)
    return jnp.where(missing, jnp.nan, in_sorted_order(adjust_sorted, jnp.where(missing, jnp.finfo(p.dtype).max, p)))


def reject_by_sorting(p: jax.Array, thresholds: jax.Array, step: Step) -> jax.Array:
    """Tied p-values share their fate, so one value in each family divides the rejected from the rest."""
    ordered, limits = lax.sort(p, is_stable=False), jnp.broadcast_to(thresholds, p.shape)
    if step == "up":
        return p <= jnp.where(ordered <= limits, ordered, -jnp.inf).max(axis=-1, keepdims=True)
    return (p < jnp.where(ordered > limits, ordered, jnp.inf).min(axis=-1, keepdims=True)) | (p <= limits[..., :1])


def _by_platform(
    on_cpu: ChunkKernel, chunk_bytes: int, elsewhere: ChunkKernel, p: jax.Array, *rest: PyTree
) -> jax.Array:
    if left_to_compiler(p):
        return elsewhere(p, *rest)
    return lax.platform_dependent(p, *rest, cpu=families.in_chunks(on_cpu, chunk_bytes), default=elsewhere)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def adjust(p: jax.Array, c: jax.Array, step: Step) -> jax.Array:
    def on_cpu(p: jax.Array, _: PyTree, c: jax.Array) -> jax.Array:
        return families.adjust(p, lambda ordered: _ratio(ordered, c[:, None]), step == "up")

    return _by_platform(on_cpu, CHUNK_BYTES, lambda p, _, c: adjust_by_sorting(p, c, step), p, (), c)


@adjust.defjvp
def _adjust_jvp(
    step: Step, primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    return jax.jvp(partial(adjust_by_sorting, step=step), primals, tangents)


def reject(p: jax.Array, c: jax.Array, alpha: jax.Array, step: Step) -> jax.Array:
    """adjust(p) ≤ α."""

    def on_cpu(p: jax.Array, _: PyTree, thresholds: jax.Array) -> jax.Array:
        return families.reject(p, lambda rank: lanes.take(thresholds, rank - 1), step == "up")

    def elsewhere(p: jax.Array, _: PyTree, thresholds: jax.Array) -> jax.Array:
        return reject_by_sorting(p, thresholds, step)

    p, c, alpha = lax.stop_gradient((p, c, alpha))
    return _by_platform(on_cpu, CHUNK_BYTES // 2, elsewhere, p, (), _thresholds(c, alpha))


def _by_rank(formula: Formula, p: jax.Array, n: jax.Array) -> jax.Array:
    """The critical values in the shape of `p`."""
    ranks = jnp.broadcast_to(arange_like(p.shape[-1], p) + 1, p.shape)
    return formula(ranks, jnp.broadcast_to(n[..., None], p.shape))


@partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def adjust_by_formula(p: jax.Array, n: jax.Array, formula: Formula, step: Step) -> jax.Array:
    """As `adjust`, for families that each have their own n."""

    def on_cpu(p: jax.Array, n: jax.Array, _: PyTree) -> jax.Array:
        return families.adjust(p, lambda ordered: _ratio(ordered, _by_rank(formula, p, n).T), step == "up")

    def elsewhere(p: jax.Array, n: jax.Array, _: PyTree) -> jax.Array:
        return adjust_by_sorting(p, _by_rank(formula, p, n), step)

    return _by_platform(on_cpu, CHUNK_BYTES, elsewhere, p, n, ())


@adjust_by_formula.defjvp
def _adjust_by_formula_jvp(
    formula: Formula, step: Step, primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    p, n = primals
    return jax.jvp(lambda p: adjust_by_sorting(p, _by_rank(formula, p, n), step), (p,), tangents[:1])


def reject_by_formula(p: jax.Array, formula: Formula, n: jax.Array, alpha: jax.Array, step: Step) -> jax.Array:
    """As `reject`, for families that each have their own n."""

    def on_cpu(p: jax.Array, by_family: tuple[jax.Array, jax.Array], _: PyTree) -> jax.Array:
        def threshold_at(rank: jax.Array) -> jax.Array:
            shape = (*rank.shape[:-1], len(p))
            rank, n, alpha = (jnp.broadcast_to(x, shape) for x in (rank.astype(p.dtype), *by_family))
            return _thresholds(formula(rank, n), alpha)

        return families.reject(p, threshold_at, step == "up")

    def elsewhere(p: jax.Array, by_family: tuple[jax.Array, jax.Array], _: PyTree) -> jax.Array:
        n, alpha = by_family
        return reject_by_sorting(p, _thresholds(_by_rank(formula, p, n), alpha[..., None]), step)

    p, n, alpha = lax.stop_gradient((p, n, alpha))
    return _by_platform(
        on_cpu, CHUNK_BYTES // 2, elsewhere, p, (n, jnp.broadcast_to(alpha.astype(n.dtype), n.shape)), ()
    )


def reject_by_cutoff(p: jax.Array, cutoff: Callable[..., jax.Array], n: jax.Array, alpha: jax.Array) -> jax.Array:
    """`cutoff` gives the p-value to reject up to, from the sorted values as (rank, ...), and each n and α."""

    def on_cpu(p: jax.Array, by_family: tuple[jax.Array, jax.Array], _: PyTree) -> jax.Array:
        return p <= cutoff(families.sorted_columns(p), *by_family)[:, None]

    def elsewhere(p: jax.Array, by_family: tuple[jax.Array, jax.Array], _: PyTree) -> jax.Array:
        ordered = lax.sort(jnp.where(jnp.isnan(p), jnp.inf, p), is_stable=False)
        return p <= cutoff(jnp.moveaxis(ordered, -1, 0), *by_family)[..., None]

    p, n, alpha = lax.stop_gradient((p, n, alpha))
    return _by_platform(on_cpu, CHUNK_BYTES, elsewhere, p, (n, jnp.broadcast_to(alpha.astype(n.dtype), n.shape)), ())
