import numpy as np
import pytest

from jaxmt._jax.cpu import polynomials


@pytest.mark.every_jax
def test_the_logarithm_has_all_digits_at_every_size():
    x = np.concatenate([[0], np.geomspace(1e-300, 1e300, 5000), np.linspace(0, 8, 5000)])
    np.testing.assert_allclose(polynomials.log1p(x), np.log1p(x), rtol=1e-15)
