"""Step-up and step-down decisions over the last axis, in JAX.

`adjust_by_sorting` and `reject_by_sorting` are the definitions. They run on accelerators, and give the derivatives. On
a CPU `adjust` and `reject` take substitutes from `jaxmt._jax.cpu`, with the same results to the last bit.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxmt._jax.arrays import running_max, running_min_from_right
from jaxmt._jax.cpu import families, lanes
from jaxmt._jax.cpu.families import CHUNK_BYTES, ChunkKernel
from jaxmt._jax.sharding import left_to_compiler
from jaxmt._jax.types import PyTree, Scalar, Step


class Steps(NamedTuple):
    """A stepwise procedure: its direction, and its constants as a formula of the rank and n, or else as a table."""

    step: Step
    formula: Callable[[jax.Array, jax.Array], jax.Array] | None = None

    def constants(self, rank: jax.Array, n: jax.Array | None, table: jax.Array | None) -> jax.Array:
        if self.formula is None:
            assert table is not None
            return lanes.take(table, rank - 1)
        assert n is not None
        rank, n = jnp.broadcast_arrays(rank.astype(n.dtype), n)
        return self.formula(rank, n)

    def by_rank(self, p: jax.Array, n: jax.Array | None, table: jax.Array | None) -> jax.Array:
        """The constant of each rank, in the shape of `p`."""
        if n is not None:
            return self.constants(lax.iota(jnp.int32, p.shape[-1]) + 1, n[..., None], table)
        assert table is not None
        return jnp.broadcast_to(table, p.shape)


def _ratio(p: jax.Array, c: jax.Array) -> jax.Array:
    """min(1, p / c), with 0 / 0 = 0 and NaN counting as 1. No branch divides by zero, for the gradient's sake."""
    below = p < c
    # The divisor depends on p, which also keeps XLA from multiplying by a rounded reciprocal.
    ratio = jnp.where(below, p, 1) / jnp.where(below, c, 1)
    return jnp.where((p < 0) | ((p == 0) & ~below), 0, ratio)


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


def reject_by_sorting(p: jax.Array, c: jax.Array, alpha: Scalar, step: Step) -> jax.Array:
    """Decide by sorting.

    Tied p-values share their fate, so one value in each family divides the rejected from the rest.
    """
    ordered = lax.sort(p, is_stable=False)
    passes = (_ratio(ordered, jnp.broadcast_to(c, p.shape)) <= alpha) & ~jnp.isnan(ordered)
    if step == "up":
        return p <= jnp.where(passes, ordered, -jnp.inf).max(axis=-1, keepdims=True)
    first_failure = jnp.where(passes | jnp.isnan(ordered), jnp.inf, ordered).min(axis=-1, keepdims=True)
    return (p < first_failure) | (jnp.isinf(p) & (alpha >= 1))


def _thresholds(c: jax.Array, alpha: jax.Array) -> jax.Array:
    """The largest floats t with ratio(t, c) ≤ α, so that comparing with them is the same as adjusting."""
    product = lanes.bits(jnp.abs(alpha.astype(c.dtype) * c))
    steps = lax.broadcasted_iota(product.dtype, (9, *product.shape), 0) - 4
    nearby = lax.bitcast_convert_type(jnp.maximum(product[None] + steps, 0), c.dtype)
    largest = jnp.where(_ratio(nearby, c[None]) <= jnp.broadcast_to(alpha, nearby.shape), nearby, 0).max(axis=0)
    return jnp.where(alpha >= 1, jnp.inf, jnp.where(alpha >= 0, largest, -jnp.inf))


def _by_platform(on_cpu: ChunkKernel, chunk_bytes: int, plain: ChunkKernel, p: jax.Array, *rest: PyTree) -> jax.Array:
    if left_to_compiler(p):
        return plain(p, *rest)
    return lax.platform_dependent(p, *rest, cpu=families.in_chunks(on_cpu, chunk_bytes), default=plain)


def _plain_adjust(steps: Steps, p: jax.Array, n: jax.Array | None, table: jax.Array | None) -> jax.Array:
    return adjust_by_sorting(p, steps.by_rank(p, n, table), steps.step)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def adjust(steps: Steps, p: jax.Array, n: jax.Array | None, table: jax.Array | None) -> jax.Array:
    """Compute adjusted p-values. `n` has an entry for each family, in the dtype of `p`."""

    def on_cpu(p: jax.Array, n: jax.Array | None, table: jax.Array | None) -> jax.Array:
        return families.adjust(p, lambda ordered: _ratio(ordered, steps.by_rank(p, n, table).T), steps.step == "up")

    return _by_platform(on_cpu, CHUNK_BYTES, partial(_plain_adjust, steps), p, n, table)


@adjust.defjvp
def _adjust_jvp(steps: Steps, primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    return jax.jvp(partial(_plain_adjust, steps), primals, tangents)


def reject(steps: Steps, p: jax.Array, n: jax.Array | None, table: jax.Array | None, alpha: jax.Array) -> jax.Array:
    """Decide which hypotheses have adjust(p) ≤ α."""

    def on_cpu(p: jax.Array, by_family: PyTree, table: jax.Array | None) -> jax.Array:
        n, alpha = by_family

        def threshold_at(rank: jax.Array) -> jax.Array:
            rank, level = jnp.broadcast_arrays(rank, alpha)
            return _thresholds(steps.constants(rank, n, table), level)

        return families.reject(p, threshold_at, steps.step == "up")

    def plain(p: jax.Array, by_family: PyTree, table: jax.Array | None) -> jax.Array:
        n, alpha = by_family
        return reject_by_sorting(p, steps.by_rank(p, n, table), alpha[..., None], steps.step)

    p, n, table, alpha = lax.stop_gradient((p, n, table, alpha))
    return _by_platform(on_cpu, CHUNK_BYTES // 2, plain, p, (n, jnp.broadcast_to(alpha, p.shape[:-1])), table)


def reject_by_cutoff(p: jax.Array, cutoff: Callable[..., jax.Array], n: jax.Array, alpha: jax.Array) -> jax.Array:
    """Reject all p-values up to a cutoff.

    `cutoff` gives the p-value to reject up to, from the sorted values as (rank, ...), and each n and α.
    """

    def on_cpu(p: jax.Array, by_family: PyTree, _: PyTree) -> jax.Array:
        return p <= cutoff(families.sorted_columns(p), *by_family)[:, None]

    def plain(p: jax.Array, by_family: PyTree, _: PyTree) -> jax.Array:
        ordered = lax.sort(jnp.where(jnp.isnan(p), jnp.inf, p), is_stable=False)
        return p <= cutoff(jnp.moveaxis(ordered, -1, 0), *by_family)[..., None]

    p, n, alpha = lax.stop_gradient((p, n, alpha))
    return _by_platform(on_cpu, CHUNK_BYTES, plain, p, (n, jnp.broadcast_to(alpha.astype(n.dtype), n.shape)), ())
