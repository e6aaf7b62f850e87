"""The classical methods for the false discovery proportion."""

import numpy as np

from jaxmt.core.rates import FDR, fewest_errors
from jaxmt.methods.record import Family, ranks


def lehmann_romano(family: Family, count: int) -> np.ndarray:
    n, rate = family.n, family.rate
    assert not isinstance(rate, FDR)
    m = fewest_errors(rate, np.arange(1, count + 1), n)
    return m / (n + m - np.maximum(ranks(count), min(rate.k, n)))
