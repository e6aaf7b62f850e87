import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmt._jax.seeds import seed_words


def test_every_kind_of_key_is_a_seed_and_a_batch_is_refused():
    for seed in (7, np.int8(7), jnp.array(7), jax.random.key(7), jax.random.PRNGKey(7), jax.random.key(7, impl="rbg")):
        assert seed_words(seed).tolist() == [0, 7]
    for batch in (jax.random.split(jax.random.key(0)), jax.random.split(jax.random.PRNGKey(0))):
        with pytest.raises(ValueError, match="batch"):
            seed_words(batch)
    with pytest.raises(ValueError, match="key"):
        seed_words([1, 2])
