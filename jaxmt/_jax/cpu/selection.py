"""The largest few scores in each lane, for a CPU, where XLA's `top_k` is scalar."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxmt._jax.arrays import padded_size
from jaxmt._jax.cpu import lanes
from jaxmt._jax.versions import varying_like

_DEPTH = 8
_FEWEST_FEATURES = 512


def _keys(scores: jax.Array) -> jax.Array:
    """Integers of the same order, which compare faster. Applied to those, it gives the bits back."""
    return jnp.where(scores < 0, scores ^ jnp.iinfo(scores.dtype).max, scores)


def from_the_top(
    scores: jax.Array, count: int, pivot: Callable[[jax.Array], jax.Array], plainly: Callable[[jax.Array], jax.Array]
) -> jax.Array:
    """The `pivot` of the `count` largest of (feature, lane): the first of them, from the top, that meets a condition.

    The features are dealt into groups, each of which keeps its largest few. Sorted, those are the true largest down
    to where a group runs out. If a pivot lies below that, the block is done `plainly`.
    """
    features, width = scores.shape
    if features < _FEWEST_FEATURES:
        return plainly(scores)
    groups = padded_size(max(count // 4, 16)) if count > 256 else 32
    keys = _keys(lanes.bits(scores))
    lowest, highest = jnp.iinfo(keys.dtype).min, jnp.iinfo(keys.dtype).max
    dealt = jnp.pad(keys, ((0, -features % groups), (0, 0)), constant_values=lowest).reshape(-1, groups * width)

    def insert(kept: jax.Array, new: jax.Array) -> tuple[jax.Array, None]:
        above = jnp.pad(kept[:-1], ((1, 0), (0, 0)), constant_values=highest)
        return jnp.maximum(kept, jnp.minimum(above, new[None])), None

    kept = lax.scan(insert, varying_like(jnp.full((_DEPTH, groups * width), lowest, keys.dtype), keys), dealt)[0]
    ordered = lanes.sort(kept.reshape(-1, width))[::-1][:count]
    top, floor = (
        lax.bitcast_convert_type(_keys(each), scores.dtype)
        for each in (ordered, kept[-1].reshape(groups, width).max(axis=0))
    )
    found = pivot(top.T)
    return lax.cond((found >= floor).all(), lambda: found, lambda: plainly(scores))
