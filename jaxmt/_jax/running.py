"""The running maximum in JAX, with a derivative that compiles much faster than that of `lax.cummax`."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def running_max(x: jax.Array, from_end: bool) -> jax.Array:
    return lax.cummax(x, x.ndim - 1, from_end)


@running_max.defjvp
def _follow_the_leader(
    from_end: bool, primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    (x,), last = primals, primals[0].ndim - 1
    highest, place = running_max(x, from_end), lax.broadcasted_iota(jnp.int32, x.shape, last)
    # XLA may compute x twice and round it in two ways, so a rise of the maximum marks a leader too.
    leads = (x == highest) | (highest != jnp.roll(highest, -1 if from_end else 1, last))
    if from_end:
        leader = lax.cummin(jnp.where(leads, place, x.shape[-1] - 1), last, True)
    else:
        leader = lax.cummax(jnp.where(leads, place, 0), last)
    return highest, jnp.take_along_axis(tangents[0], leader, last)
