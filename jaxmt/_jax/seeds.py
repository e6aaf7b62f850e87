"""A user's seed or key, as two words of 32 bits."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._host import checks
from jaxmt._host.duck_typing import dtype_of
from jaxmt._jax.context import own_jax_context
from jaxmt._jax.types import Array, Seed


def key_words(key: Any) -> tuple[jax.Array, jax.Array]:
    """The last 64 bits of one JAX key of any kind, typed or raw."""
    typed = isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not typed and not (dtype_of(key) == np.uint32 and np.shape(key)[-1:] in ((2,), (4,))):
        raise ValueError(f"expected a JAX key, as jax.random.key(seed) makes, got {key!r}")
    data = jax.random.key_data(key) if typed else key
    if data.ndim != 1:
        raise ValueError(f"expected one key, got a batch of shape {data.shape[:-1]}; pick one, or map over them")
    return data[-2], data[-1]


def seed_words(seed: Seed) -> np.ndarray:
    """The data of a key, or of jax.random.key(seed) with all 64 bits whatever the x64 flag says."""
    if checks.is_traced(seed):
        raise ValueError("seed must be concrete here: call this outside jit, vmap and grad")
    if np.ndim(seed) == 0 and not jax.dtypes.issubdtype(getattr(seed, "dtype", np.int64), jax.dtypes.prng_key):
        return np.array(divmod(checks.whole_number(seed, "seed", 0) % 2**64, 2**32), np.uint32)
    with own_jax_context():
        return np.array(key_words(seed), np.uint32)


def words_of_any_seed(seed: Any) -> Array:
    """`seed_words` for a seed that may be traced."""
    if not checks.is_traced(seed):
        return seed_words(seed)
    if not seed.ndim and jnp.issubdtype(seed.dtype, jnp.integer):
        seed = jax.random.key(seed, impl="threefry2x32")
    return jnp.stack(key_words(seed))
