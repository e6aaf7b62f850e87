"""Angles and logarithms in float64 by polynomials, which XLA vectorises; its own are scalar calls on a CPU."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_ARCTANGENT = [(-1) ** k / (2 * k + 1) for k in range(17)]
_SINE, _COSINE = ([(-1) ** k / math.factorial(2 * k + odd) for k in range(9)] for odd in (1, 0))
_HYPERBOLIC_ARCTANGENT = [1 / (2 * k + 1) for k in range(10)]
_MANTISSA_BITS = 52
_BITS_OF_ROOT_HALF, _BITS_OF_2_TO_THE_52 = np.array([0.5**0.5, 2.0**_MANTISSA_BITS]).view(np.int64).tolist()


def _series(terms: list[float], square: jax.Array) -> jax.Array:
    total = jnp.full_like(square, terms[-1])
    for term in terms[-2::-1]:
        total = total * square + term
    return total


def angle(real: jax.Array, imaginary: jax.Array, modulus: jax.Array) -> jax.Array:
    """The angle of a complex number off the negative real axis. Halved three times, its tangent is at most 0.42."""
    side = modulus + real
    for _ in range(2):
        side += jnp.sqrt(side * side + imaginary * imaginary)
    tangent = imaginary / side
    return 8 * tangent * _series(_ARCTANGENT, tangent * tangent)


def cosine_and_sine(angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    quarter = (angle - 2 * math.pi * jnp.floor(angle / (2 * math.pi) + 0.5)) / 4
    cosine, sine = _series(_COSINE, quarter * quarter), quarter * _series(_SINE, quarter * quarter)
    for _ in range(2):
        cosine, sine = (cosine - sine) * (cosine + sine), 2 * sine * cosine
    return cosine, sine


def log1p(x: jax.Array) -> jax.Array:
    """log(1 + x) for finite x ≥ 0. 1 + x is 2ᵉ·m with m near 1, and log m is 2·artanh((m − 1) / (m + 1))."""
    bits = lax.bitcast_convert_type(1 + x, jnp.int64)
    exponent = lax.shift_right_logical(bits - _BITS_OF_ROOT_HALF, jnp.int64(_MANTISSA_BITS))
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), x.dtype)
    excess = jnp.where(exponent > 0, mantissa - 1, x)  # 1 + x has lost the digits of a small x
    tangent = excess / (excess + 2)
    # Without AVX-512 a 64-bit integer is converted by a scalar instruction, so it is put into a float's last bits.
    power = lax.bitcast_convert_type(exponent | _BITS_OF_2_TO_THE_52, x.dtype) - 2.0**_MANTISSA_BITS
    square = tangent * tangent
    even, odd = (_series(_HYPERBOLIC_ARCTANGENT[first::2], square * square) for first in (0, 1))  # a core overlaps them
    return power * math.log(2) + 2 * tangent * (even + square * odd)
