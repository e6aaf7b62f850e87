"""The bits of `jax.random`, without the loop in which a CPU gets them. They are the same bits."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxmt._jax.threefry import threefry
from jaxmt._jax.versions import setting

_FEWEST = 2**15  # fewer would not repay the longer compilation


def bits_without_a_loop(equation: Any) -> Callable[..., object] | None:
    """A substitute for a large draw from JAX's default generator."""
    if equation.primitive.name != "random_bits" or not setting("jax_threefry_partitionable"):
        return None
    shape, width = equation.params["shape"], equation.params["bit_width"]
    if str(equation.invars[0].aval.dtype) != "key<fry>" or width < 32:
        return None
    if not _FEWEST <= equation.outvars[0].aval.size < 2**32:
        return None

    def bits(keys: jax.Array) -> jax.Array:
        words = jax.random.key_data(keys).reshape(-1, 2)
        high, low = threefry((words[:, :1], words[:, 1:]), 0, lax.iota(jnp.uint32, math.prod(shape))[None])
        drawn = high ^ low if width == 32 else high.astype(jnp.uint64) << 32 | low.astype(jnp.uint64)
        return drawn.reshape(*keys.shape, *shape)

    # The branch keeps XLA from fusing this with what follows, into a chain too long for a core to overlap.
    return lambda keys: lax.cond(jax.random.key_data(keys).ravel()[0] > 0, bits, bits, keys)
