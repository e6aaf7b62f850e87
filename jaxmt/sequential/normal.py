"""The standard normal law on the log scale, where the bounds of early looks do not underflow. In NumPy or JAX."""

import math

import numpy as np

from jaxmt._jax.arrays import namespace, special_functions
from jaxmt._jax.types import Array

_LEAST_LOG_IN_FLOAT32 = -80.0


def log_complement(log_p: Array) -> Array:
    """log(1 − p), with its digits kept at both ends."""
    xp = namespace(log_p)
    return xp.where(log_p > -1, xp.log(-xp.expm1(xp.maximum(log_p, -2))), xp.log1p(-xp.exp(xp.minimum(log_p, -0.5))))


def log_density(z: Array) -> Array:
    return -z * z / 2 - math.log(2 * math.pi) / 2


def log_tail(z: Array) -> Array:
    """log P(Z ≥ z)."""
    return special_functions(z).log_ndtr(-z)


def upper_quantile(log_p: Array) -> Array:
    """The z whose `log_tail` is `log_p`."""
    xp, special = namespace(log_p), special_functions(log_p)
    if xp is np:
        return -special.ndtri_exp(log_p)
    # JAX has no such function. In the far tail, Newton's method refines an asymptotic formula.
    moderate, far = xp.maximum(log_p, _LEAST_LOG_IN_FLOAT32), xp.minimum(log_p, _LEAST_LOG_IN_FLOAT32)
    z = xp.sqrt(-2 * far - xp.log(-4 * math.pi * far))
    for _ in range(2):
        z += (log_tail(z) - far) / (z + 1 / z)
    return xp.where(log_p < _LEAST_LOG_IN_FLOAT32, z, -special.ndtri(xp.exp(moderate)))
