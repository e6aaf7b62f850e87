import jax
import numpy as np
import pytest

from jaxmt._jax.cpu.random_bits import bits_without_a_loop
from jaxmt._jax.rewriting import with_substitutes


@pytest.mark.every_jax
@pytest.mark.parametrize(("impl", "dtype"), [("threefry2x32", "uint32"), ("threefry2x32", "uint64"), ("rbg", "uint32")])
def test_the_bits_are_those_of_jax(impl, dtype):
    keys = jax.random.split(jax.random.key(3, impl=impl), (2, 3))
    plain = jax.vmap(jax.vmap(lambda key: jax.random.bits(key, (7, 1000), dtype)))
    quick = with_substitutes(plain, bits_without_a_loop)
    assert ("random_bits" in str(jax.make_jaxpr(quick)(keys))) == (impl == "rbg")
    np.testing.assert_array_equal(jax.jit(quick)(keys), plain(keys))
