"""Random variates with 64 bits behind each, so that float32 tails reach p = 1e-19 and not only 1e-7.

The generator is JAX's Threefry, spelled out in plain array operations: on the CPU that fuses with what follows,
and runs several times faster than the loop behind `jax.random`. A key is a pair of uint32, and a draw is
addressed by a stream and an index, so it does not depend on what else is drawn.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.typing import DTypeLike
from scipy.special import gammaln, ndtri

from jaxmt._jax.arrays import ceil_div
from jaxmt._jax.threefry import Key, threefry
from jaxmt._jax.types import Scalar
from jaxmt._jax.versions import varying_like

_FOLD = 32  # the bits of a word
_RADIUS_RANGE = 2.0, 7.0
_LOG_FACTORIALS = gammaln(np.arange(1.0, 33))


class Stratum(NamedTuple):
    """One of so many equally likely `parts` of a law. They are even in number, or 1, which leaves a draw as it is."""

    number: jax.Array
    parts: jax.Array

    def squeeze(self, unit: jax.Array) -> jax.Array:
        return (self.number.astype(unit.dtype) + unit) / self.parts.astype(unit.dtype)


def _unit(words: Key, dtype: DTypeLike) -> jax.Array:
    """A number in (0, 1] from the top 31 bits of each word. Signed integers convert faster."""
    high, low = ((word >> 1).astype(jnp.int32).astype(dtype) for word in words)
    return (high + (low + 0.5) * 2.0**-31) * 2.0**-31


def uniform(key: Key, stream: int | jax.Array, index: int | jax.Array, dtype: DTypeLike = jnp.float32) -> jax.Array:
    return _unit(threefry(key, stream, index), dtype)


@cache
def _quantile_polynomial() -> np.ndarray:
    """|z| / (1 − p) for a two-sided p, which is smooth in the radius √(4 − log(p(2 − p))), mapped to [−1, 1]."""

    def ratio(t: np.ndarray) -> Any:
        product = np.exp(4 - np.interp(t, (-1, 1), _RADIUS_RANGE) ** 2)
        p = product / (1 + np.sqrt(1 - product))
        return -ndtri(p / 2) / (1 - p)

    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(ratio, 19))


def normal_magnitude(p: jax.Array) -> jax.Array:
    """The |z| with two-sided p-value `p`, for p down to 1e-19, to within 3e-6."""
    low, high = _RADIUS_RANGE
    t = (jnp.sqrt(4 - jnp.log(p * (2 - p))) - (high + low) / 2) * (2 / (high - low))
    terms = _quantile_polynomial().tolist()
    while len(terms) > 1:  # Estrin's scheme: unlike Horner's, its steps need not wait for each other
        terms, t = (
            [even + odd * t for even, odd in zip(terms[::2], terms[1::2], strict=False)] + terms[len(terms) & ~1 :],
            t * t,
        )
    return terms[0] * (1 - p)


def normal(key: Key, stream: int | jax.Array, index: int | jax.Array, stratum: Stratum | None = None) -> jax.Array:
    words = threefry(key, stream, index)
    p, sign = _unit(words, jnp.float32), words[0]
    if stratum is not None:  # odd strata are positive, and both signs cut the two-sided p-value into equal parts
        p = Stratum(stratum.number >> 1, jnp.maximum(stratum.parts >> 1, 1)).squeeze(p)
        sign = jnp.where(stratum.parts > 1, stratum.number, sign)
    magnitude = normal_magnitude(p)
    return jnp.where(sign & 1 == 1, magnitude, -magnitude)


@custom_vmap
def _anywhere(marks: jax.Array) -> jax.Array:
    """`any`, over vmap's axes too: a loop with one condition for the batch is faster, and may be sharded."""
    return marks.any()


_anywhere.def_vmap(lambda size, in_batched, marks: (_anywhere(marks), False))


def _first_accepted(
    key: Key, attempt: Callable[[jax.Array], tuple[jax.Array, jax.Array]], pending: jax.Array, dtype: DTypeLike
) -> jax.Array:
    """Rejection sampling where `pending`: `attempt(number)` gives candidates, and which of them pass."""

    def again(state: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array, jax.Array]:
        value, pending, number = state
        candidate, accepted = attempt(number)
        return jnp.where(pending, candidate, value), pending & ~accepted, number + 1

    start = *varying_like((jnp.zeros(pending.shape, dtype), pending), key), jnp.int32(0)
    return lax.while_loop(lambda state: _anywhere(state[1]), again, start)[0]


def chi_square(key: Key, first_stream: int, count: int, df: Scalar) -> jax.Array:
    """Draw χ² variates by Marsaglia and Tsang's (2000) method. It uses every stream from `first_stream` on."""
    df = jnp.asarray(df, jnp.float32)
    df = jnp.where((df > 0) & (df < np.inf), df, 1)  # with a traced one out of range, no candidate would ever pass
    d = jnp.where(df < 2, df / 2 + 1, df / 2) - 1 / 3

    def attempt(number: jax.Array, index: jax.Array) -> jax.Array:
        """A candidate, or −1 if it is refused. With one result, XLA does the work once."""
        z = normal(key, first_stream + 1 + 2 * number, index)
        step = z / (9 * d) ** 0.5
        # In this form the large terms cancel on paper, not in float32.
        log_odds = z * z / 2 + d * (3 * (jnp.log1p(step) - step) - step * step * (3 + step))
        return jnp.where(jnp.log(uniform(key, first_stream + 2 + 2 * number, index)) < log_odds, (1 + step) ** 3, -1)

    def retry_some(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """Few are refused, so they are gathered: from each column, the last row whose bit is set in `refused`."""
        cubes, refused = state
        row = _FOLD - 1 - lax.clz(refused).astype(jnp.int32)
        place = row * columns + lax.iota(jnp.int32, columns)

        def later(number: jax.Array) -> tuple[jax.Array, jax.Array]:
            return (cube := attempt(number + 1, place)), cube >= 0

        accepted = _first_accepted(key, later, row >= 0, jnp.float32)
        cubes = jnp.where(lax.broadcasted_iota(jnp.int32, cubes.shape, 0) == row[None], accepted[None], cubes)
        return cubes, refused & ~(jnp.uint32(1) << row.astype(jnp.uint32))

    columns = ceil_div(count, _FOLD)
    cubes = attempt(jnp.int32(0), lax.iota(jnp.uint32, _FOLD * columns)).reshape(_FOLD, columns)
    first, *others = (jnp.where(row < 0, np.uint32(1 << bit), 0) for bit, row in enumerate(jnp.unstack(cubes)))
    start = cubes, sum(others, first)
    gamma = d * lax.while_loop(lambda state: _anywhere(state[1] != 0), retry_some, start)[0].reshape(-1)[:count]

    def with_shape_lowered() -> jax.Array:
        return 2 * gamma * jnp.exp(jnp.log(uniform(key, first_stream, lax.iota(jnp.uint32, count))) * 2 / df)

    return lax.cond(df < 2, with_shape_lowered, lambda: 2 * gamma)


def _binomial_by_search(u: jax.Array, n: jax.Array, p: jax.Array) -> jax.Array:
    def onward(state: tuple[jax.Array, ...]) -> Any:
        k, count, left, mass = state
        for _ in range(4):
            left = left - mass
            count, mass, k = count + (left > 0).astype(n.dtype), mass * odds * (n - k) / (k + 1), k + 1
        return k, count, left, mass

    odds = p / (1 - p)
    start = jnp.zeros((), n.dtype), jnp.zeros_like(n), u, jnp.exp(n * jnp.log1p(-p))
    count = lax.while_loop(lambda state: jnp.any((state[2] > state[3]) & (state[3] > 0)), onward, start)[1]
    return jnp.minimum(count, n)


def _log_factorials(a: jax.Array, b: jax.Array) -> jax.Array:
    """log(a! · b!), by a table and Stirling's series, which compile and run several times faster than gammaln."""
    k = jnp.stack([a, b])
    x = jnp.maximum(k, _LOG_FACTORIALS.size - 1)
    series = (
        (x + 0.5) * jnp.log(x) - x + (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x + np.log(2 * np.pi) / 2
    )
    small = jnp.asarray(_LOG_FACTORIALS).at[k.astype(jnp.int32)].get(mode="clip", wrap_negative_indices=False)
    both = jnp.where(k < _LOG_FACTORIALS.size, small, series)
    return both[0] + both[1]


def binomial(key: Key, stream: int | jax.Array, index: jax.Array, n: jax.Array, p: jax.Array) -> jax.Array:
    """Draw binomials in float64.

    By search for means below 10, else by Hörmann's (1993) BTRS. `index` is below 2**16.
    """
    flipped = p > 0.5
    p = jnp.where(flipped, 1 - p, p)
    large = n * p >= 10
    searched = _binomial_by_search(uniform(key, stream, index, n.dtype), jnp.where(large, 0, n), p)

    spread, mode = jnp.sqrt(n * p * (1 - p)), jnp.floor((n + 1) * p)
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p

    def attempt(number: jax.Array) -> tuple[jax.Array, jax.Array]:
        words = jnp.stack(threefry(key, stream, index + ((number + 1) << 16)))  # or XLA repeats it for each use
        u, v = (words.astype(n.dtype) + 0.5) * 2.0**-32
        edge = 0.5 - jnp.abs(u - 0.5)
        k = jnp.floor((2 * a / edge + b) * (u - 0.5) + n * p + 0.5)
        height = jnp.log(v * (2.83 + 5.1 / b) * spread / (a / edge**2 + b))
        return k, (k >= 0) & (k <= n) & (height <= at_mode - _log_factorials(k, n - k) + (k - mode) * log_odds)

    at_mode, log_odds = _log_factorials(mode, n - mode), jnp.log(p / (1 - p))
    count = jnp.where(large, _first_accepted(key, attempt, large, n.dtype), searched)
    return jnp.where(flipped, n - count, count)
