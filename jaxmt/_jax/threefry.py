"""JAX's generator in plain array operations, which fuse with what follows."""

import jax
import jax.numpy as jnp
import numpy as np

Key = tuple[jax.Array, jax.Array]
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def threefry(key: Key, stream: int | jax.Array, index: int | jax.Array) -> Key:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011). The arguments broadcast."""
    schedule = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a, b = jnp.asarray(stream).astype(jnp.uint32) + key[0], jnp.asarray(index).astype(jnp.uint32) + key[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = ((b << turn) | (b >> (32 - turn))) ^ a
        a, b = a + schedule[group % 3], b + schedule[(group + 1) % 3] + np.uint32(group)
    return a, b
