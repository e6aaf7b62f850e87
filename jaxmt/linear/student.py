"""p-values of Student's t and of F in JAX, in the caller's precision and at any degrees of freedom.

With w² = df · log(1 + t² / df), the p-value is exp(−w² / 2) times a slowly varying function of w, which a short
Chebyshev series holds. The incomplete beta function is far slower, and loses its digits as df grows.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln

from jaxmt._jax.arrays import matmul
from jaxmt._jax.types import Scalar
from jaxmt._jax.versions import varying_like

_LARGEST_W = 40.0  # p has underflowed by then
_BEND = 5.0  # the series is in w / (w + _BEND)
_SPAN = _LARGEST_W / (_LARGEST_W + _BEND)


def _series(df: jax.Array, terms: int) -> jax.Array:
    """Chebyshev coefficients of exp(w² / 2) · p, by integrating the density of w beyond each node."""
    angles = np.pi * (np.arange(terms) + 0.5) / terms
    share = _SPAN * (1 + np.cos(angles)) / 2
    w = np.append(_BEND * share / (1 - share), 0)[:, None]
    nodes, weights = np.polynomial.legendre.leggauss(2 * terms)
    reach = np.sqrt(w**2 + 80) - w
    step = reach * (1 + nodes) / 2
    square, weight, transform = (
        jnp.asarray(table, df.dtype)
        for table in (
            (w + step) ** 2,
            reach * weights * np.exp(-step * (w + step / 2)),
            np.cos(np.outer(np.arange(terms), angles)) * 2 / terms,
        )
    )
    tails = jnp.sum(weight * jnp.sqrt(square / df / -jnp.expm1(-square / df)), axis=1)
    return matmul(transform, tails[:-1] / tails[-1])


def two_sided_p(t: jax.Array, df: Scalar) -> jax.Array:
    df, largest = jnp.asarray(df, t.dtype), jnp.finfo(t.dtype).max ** 0.45
    infinite, t = jnp.isinf(t), jnp.minimum(jnp.abs(t), largest)
    ratio = jnp.maximum(t * t / df, 1e-18)  # so that w, and its derivative, are right at t = 0
    w = jnp.minimum(t * jnp.sqrt(jnp.log1p(ratio) / ratio), _LARGEST_W)
    x = 2 / _SPAN * w / (w + _BEND) - 1
    series = _series(df, 20 if t.dtype == jnp.float32 else 56)
    later = last = jnp.zeros_like(x)
    for term in jnp.unstack(series)[:0:-1]:  # Clenshaw's recurrence
        later, last = term + 2 * x * later - last, later
    return jnp.where(infinite, 0, jnp.minimum(jnp.exp(-w * w / 2) * (series[0] / 2 + x * later - last), 1))


def two_sided_quantile(p: jax.Array, df: jax.Array) -> jax.Array:
    """The t ≥ 0 with this two-sided p-value, by bisection in w. A last Newton step gives it its slope in df."""
    fixed = lax.stop_gradient(df)

    def t_at(w: jax.Array) -> jax.Array:
        return jnp.sqrt(fixed * jnp.expm1(jnp.minimum(w * w / fixed, 600)))

    def narrow(done: jax.Array, w: jax.Array) -> jax.Array:
        trial = w + _LARGEST_W * 0.5 ** (done + 1)
        return jnp.where(two_sided_p(t_at(trial), fixed) >= p, trial, w)

    t = t_at(lax.fori_loop(0, 50, narrow, varying_like(jnp.zeros_like(p), fixed)))
    log_density = gammaln((fixed + 1) / 2) - gammaln(fixed / 2) - (fixed + 1) / 2 * jnp.log1p(t * t / fixed)
    change = two_sided_p(t, df)
    return t + (change - lax.stop_gradient(change)) * jnp.sqrt(np.pi * fixed) / jnp.maximum(
        2 * jnp.exp(log_density), 1e-300
    )


def _beyond(w: jax.Array, df: jax.Array, numerator_df: jax.Array, most: int) -> jax.Array:
    """The integral of the density of w from there on, up to a factor that depends on the degrees of freedom alone."""
    count, depth = (12, 26) if w.dtype == jnp.float32 else (48, 64)
    nodes, weights = (
        jnp.asarray(each, w.dtype).reshape(-1, *[1] * w.ndim)
        for each in np.polynomial.legendre.leggauss(count + 2 * (most - 1))
    )
    w, df, numerator_df = (jnp.broadcast_to(each, w.shape)[None] for each in (w, df, numerator_df))
    reach = jnp.sqrt(w * w + depth + 4 * (most - 1)) - w
    u = w + reach * (1 + nodes) / 2
    square = u * u
    share = -jnp.expm1(-square / df)  # of the sum of squares, that the effect explains
    if most == 1:
        return reach[0] * jnp.sum(weights * u * jnp.exp(-square / 2) * lax.rsqrt(share * df), axis=0)
    typical = numerator_df / (numerator_df + df)
    log_density = (numerator_df / 2 - 1) * jnp.log(share / typical) - (square + df * jnp.log1p(-typical)) / 2
    return reach[0] * jnp.sum(weights * u * jnp.exp(log_density), axis=0)


def tail_of_f(root: jax.Array, numerator_df: jax.Array, df: jax.Array, most: int) -> jax.Array:
    """P(F ≥ root²), where each feature may have its own degrees of freedom. `most` bounds those of the numerator."""
    infinite, root = jnp.isinf(root), jnp.minimum(jnp.abs(root), jnp.finfo(root.dtype).max ** 0.45)
    ratio = jnp.maximum(numerator_df * root * root / df, 1e-18)
    w = root * jnp.sqrt(numerator_df * jnp.log1p(ratio) / ratio)
    p = _beyond(w, df, numerator_df, most) / _beyond(jnp.zeros_like(w), df, numerator_df, most)
    return jnp.where(infinite, 0, jnp.minimum(p, 1))
