"""Angles in float64 by polynomials, which XLA vectorises; its own sine and arctangent are scalar calls on a CPU."""

import math

import jax
import jax.numpy as jnp

_ARCTANGENT = [(-1) ** k / (2 * k + 1) for k in range(17)]
_SINE, _COSINE = ([(-1) ** k / math.factorial(2 * k + odd) for k in range(9)] for odd in (1, 0))


def _series(terms: list[float], square: jax.Array) -> jax.Array:
    total = jnp.full_like(square, terms[-1])
    for term in terms[-2::-1]:
        total = total * square + term
    return total


def angle(real: jax.Array, imaginary: jax.Array, modulus: jax.Array) -> jax.Array:
    """Of a complex number off the negative real axis. Halved three times, its tangent is at most 0.42."""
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
