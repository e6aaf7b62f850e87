"""Step-up and step-down decisions for a chunk of families, one in each row, with the same results as by sorting."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxmt._jax.arrays import ceil_div
from jaxmt._jax.cpu import lanes
from jaxmt._jax.types import PyTree
from jaxmt._jax.versions import varying_like

CHUNK_BYTES = 2**18  # a chunk and its scratch stay in a core's cache
_MOST_PASSES = 64  # counting passes cost about as much as a sort by then

# Of p-values as (family, n), numbers with one entry for each family, and a table that all families share.
ChunkKernel = Callable[[jax.Array, PyTree, PyTree], jax.Array]


def _keys(p: jax.Array) -> jax.Array:
    return lanes.bits(jnp.where(p > 0, p, jnp.where(jnp.isnan(p), jnp.inf, 0).astype(p.dtype)))


def sorted_columns(p: jax.Array) -> jax.Array:
    """Sort each family into a column, as (rank, family), with infinity for NaN."""
    return lax.bitcast_convert_type(lanes.sort(_keys(p).T), p.dtype)


def adjust(p: jax.Array, ratios: Callable[[jax.Array], jax.Array], step_up: bool) -> jax.Array:
    """Compute adjusted p-values.

    `ratios` gives the least level at which each of the `sorted_columns` meets its own threshold.
    """
    keys = _keys(p).T
    ordered = lanes.sort(keys)
    levels = lanes.bits(ratios(lax.bitcast_convert_type(ordered, p.dtype)))
    adjusted = lanes.running_extreme(levels, min_from_end=step_up)
    return jnp.where(jnp.isnan(p), jnp.nan, lax.bitcast_convert_type(lanes.look_up(ordered, adjusted, keys), p.dtype).T)


def reject(p: jax.Array, threshold_at: Callable[[jax.Array], jax.Array], step_up: bool) -> jax.Array:
    """Iterate R ← number of p-values within the threshold at R; sort only if that is slow to settle.

    `threshold_at` takes ranks from 1 to n, with the families along the last axis.
    """
    families, n = p.shape

    def threshold(rank: jax.Array) -> jax.Array:
        return jnp.where(rank > 0, threshold_at(jnp.clip(rank, 1, n)), -jnp.inf)

    def count_again(state: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array, jax.Array]:
        count, _, passes = state
        new = lanes.count_at_most(p, threshold(count if step_up else count + 1))
        return new, jnp.any(new != count), passes + 1

    def count_by_sorting() -> jax.Array:
        ranks = lax.iota(jnp.int32, n)[:, None] + 1
        return lanes.count_rejections(lanes.sort_floats(p.T) <= threshold_at(ranks), step_up)

    start = jnp.full(families, n if step_up else 0, jnp.int32), jnp.array(True), jnp.int32(0)
    count, moving, _ = lax.while_loop(
        lambda state: state[1] & (state[2] < _MOST_PASSES), count_again, varying_like(start, p)
    )
    count = lax.cond(moving, count_by_sorting, lambda: count)
    return p <= threshold(count)[:, None]


def in_chunks(kernel: ChunkKernel, chunk_bytes: int) -> ChunkKernel:
    """Run a kernel on cache-sized groups of families, also for the families that vmap adds."""

    @custom_vmap
    def chunked(p: jax.Array, by_family: PyTree, table: PyTree) -> jax.Array:
        families, n = p.shape
        size = chunk_bytes // (n * p.dtype.itemsize)
        size = min(families, max(size // 16 * 16, 16 if n <= 2**15 else 1))
        if size == families:
            return kernel(p, by_family, table)

        def of_chunk(index: jax.Array | int) -> jax.Array:
            # The slices clamp, so the last chunk overlaps the one before and nothing needs padding.
            rows, numbers = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, index * size, size), (p, by_family))
            return kernel(rows, numbers, table)

        def fill(index: jax.Array, out: jax.Array) -> jax.Array:
            return lax.dynamic_update_slice_in_dim(out, of_chunk(index), index * size, 0)

        dtype = jax.eval_shape(lambda: of_chunk(0)).dtype
        return lax.fori_loop(0, ceil_div(families, size), fill, jnp.zeros_like(p, dtype))

    @chunked.def_vmap
    def batched(
        size: int, is_batched: list[PyTree], p: jax.Array, by_family: PyTree, table: PyTree
    ) -> tuple[jax.Array, bool]:
        if any(jax.tree.leaves(is_batched[2])):

            def of_member(member: jax.Array) -> jax.Array:
                return chunked(
                    *jax.tree.map(lambda x, own: x[member] if own else x, [p, by_family, table], list(is_batched))
                )

            return lax.map(of_member, jnp.arange(size)), True

        def for_all(x: jax.Array, own: bool) -> jax.Array:
            return x if own else jnp.broadcast_to(x, (size, *x.shape))

        p, by_family = jax.tree.map(for_all, [p, by_family], list(is_batched[:2]))
        return in_rows(p, by_family, table), True

    def in_rows(p: jax.Array, by_family: PyTree, table: PyTree) -> jax.Array:
        return chunked(p.reshape(-1, p.shape[-1]), jax.tree.map(jnp.ravel, by_family), table).reshape(p.shape)

    return in_rows
