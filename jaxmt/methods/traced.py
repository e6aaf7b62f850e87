"""A method's decisions and adjusted p-values in JAX, for families along the last axis, with NaN for missing values.

`Method.adjust` is the definition. Plain p-values without weights have quicker forms, which need no argsort.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxmt._jax.arrays import for_each_family
from jaxmt._jax.types import Size
from jaxmt.core import stepwise
from jaxmt.core.rates import Rate
from jaxmt.core.scales import SCALES, Scale
from jaxmt.methods.record import Family, Method, from_ratios


def has_quick_reject(method: Method) -> bool:
    return method.formula is not None or method.cutoff is not None


def reject(method: Method, p: jax.Array, n: jax.Array, alpha: jax.Array) -> jax.Array:
    """By the method's `formula` or its `cutoff`. `n` has an entry for each family, in the dtype of `p`."""
    if method.cutoff is not None:
        return stepwise.reject_by_cutoff(p, method.cutoff, n, alpha)
    assert method.formula is not None
    p, n = _adapted(method, p, n)
    return stepwise.reject_by_formula(p, method.formula, n, alpha, method.step)


def adjust_by_formula(method: Method, p: jax.Array, n: jax.Array) -> jax.Array:
    assert method.formula is not None
    p, n = _adapted(method, p, n)
    return stepwise.adjust_by_formula(p, n, method.formula, method.step)


def _adapted(method: Method, p: jax.Array, n: jax.Array) -> tuple[jax.Array, jax.Array]:
    if method.adaptation is None:
        return p, n
    p, n = method.adaptation(p, jnp.expand_dims(n, -1), SCALES["p"])
    return p, n[..., 0]


class Families(NamedTuple):
    """Each field but `n` has an entry for each hypothesis."""

    values: jax.Array  # on the inner scale, and divided by any weights
    n: Size | None  # for each family, or an int
    weights: jax.Array | None = None
    constants: jax.Array | None = None  # by rank, where the host has worked them out


def _adjust_family(method: Method, rate: Rate, scale: Scale, family: Families) -> jax.Array:
    values, n, weights, constants = family
    places = lax.iota(jnp.int32, values.size)
    order = lax.sort_key_val(lax.stop_gradient(values), places)[1]
    # Missing values, and those of weight 0, come last. As 1 they change no other result, and no gradient is NaN.
    ordered = jnp.where(values < jnp.inf, values, scale.one)[order]
    weights = None if weights is None else weights[order]
    if constants is None:
        adjusted = method.adjust(ordered, Family(n, rate), scale, weights)
    else:
        counts = (values < jnp.inf)[order]
        adjusted = from_ratios(jnp.where(counts, scale.over(ordered, constants), scale.one), method.step, scale)
    in_order = lax.sort_key_val(order, adjusted.astype(values.dtype), is_stable=False)[1]
    return jnp.where(jnp.isnan(values), jnp.nan, in_order)


def adjust(method: Method, rate: Rate, scale: Scale, families: Families) -> jax.Array:
    static: dict[str, Any] = {"n": families.n} if isinstance(families.n, int) else {}

    def of_family(family: Families) -> jax.Array:
        return _adjust_family(method, rate, scale, family._replace(**static))

    return for_each_family(of_family, families.values.ndim)(families._replace(n=None) if static else families)
