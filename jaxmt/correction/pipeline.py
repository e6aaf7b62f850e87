"""What every correction does: prepare, weigh, decide. It serves NumPy and JAX, with the families along `axis`.

Nothing here checks a value. A concrete call has raised before, and a traced one withholds its result afterwards.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxmt._jax.arrays import namespace, stop_gradient
from jaxmt._jax.types import Array, ArrayT, Scalar, Values
from jaxmt.methods import Method
from jaxmt.methods.family import Families, Setting


class Decisions(NamedTuple):
    """What a method decided. Adjusted values and thresholds are on the user's scale."""

    reject: Any
    adjusted: Any
    count: Any
    threshold: Any


def prepare(values: ArrayT, setting: Setting, *, missing_count_as_one: bool = False) -> Families:
    """Bring p-values to the inner scale, on which smaller is always more significant."""
    xp, scale = namespace(values), setting.scale
    inner = scale.flip(values)
    inner = inner if xp is np else scale.clipped(inner)
    return Families(xp.where(xp.isnan(inner), scale.one, inner) if missing_count_as_one else inner)


def to_mean_one(weights: ArrayT, members: ArrayT, axis: int) -> ArrayT:
    """Scale weights to a mean of 1 over each family's `members`. Equal ones become exactly 1, and none overflows."""
    xp = namespace(weights)
    weights = xp.where(members & (weights >= 0) & (weights < xp.inf), weights, 0)
    largest = stop_gradient(weights.max(axis=axis, keepdims=True, initial=0))  # it cancels
    shares = weights / xp.where(largest > 0, largest, 1)
    total = shares.sum(axis=axis, keepdims=True)
    return shares * (members.sum(axis=axis, keepdims=True).astype(weights.dtype) / xp.where(total > 0, total, 1))


def weigh(families: Families, weights: ArrayT | None, setting: Setting, axis: int) -> Families:
    """Divide the p-values by their weights, which gives infinity at a weight of 0."""
    if weights is None:
        return families
    xp, scale = namespace(weights), setting.scale
    is_missing = xp.isnan(families.values)
    weights = to_mean_one(weights, ~is_missing, axis)
    ratio = scale.over(xp.where(is_missing, scale.one, families.values), weights)  # a NaN would reach the gradient
    return families._replace(values=xp.where(is_missing, xp.nan, xp.where(weights > 0, ratio, xp.inf)), weights=weights)


def _adjusted(families: Families, method: Method, setting: Setting) -> Array:
    return method.adjust(families, setting)


def _quickly_rejected(p: Values, method: Method, alpha: Values, setting: Setting) -> Array | None:
    return method.reject(p, setting, alpha)


def _decide_in_jax(
    families: Families, method: Method, setting: Setting, level: Scalar, axis: int
) -> tuple[Values, Values]:
    """Compute the decisions and the adjusted values.

    The two are computed apart wherever that is quicker, so that what the caller does not use costs nothing.
    """
    from jaxmt._jax.sharding import over_families

    xp = namespace(families.values)
    if not families.values.size or setting.n == 0:
        return xp.zeros_like(families.values, bool), xp.full_like(families.values, xp.nan)
    adjusted, reject = over_families(_adjusted, families, (method,), axis, setting), None
    if setting.scale.log is None and families.weights is None:
        reject = over_families(_quickly_rejected, families.values, (method, level), axis, setting)
    if reject is None:
        return adjusted <= level, adjusted
    # Where rounding makes the two forms disagree, the adjusted value moves by that rounding.
    just_above = xp.nextafter(level, xp.full_like(level, 2))
    adjusted = xp.where(reject & (adjusted > level), level, adjusted)
    return reject, xp.where(~reject & (adjusted <= level), just_above, adjusted)


def decide(
    families: Families, method: Method, setting: Setting, alpha: Scalar, axis: int, decided: Array | None = None
) -> Decisions:
    """Run the method at level α.

    Outside the mask `decided`, if there is one, nothing is rejected and the adjusted value is NaN.
    """
    xp, scale = namespace(families.values), setting.scale
    method = method.for_level(level := scale.of(alpha))
    if xp is np:
        adjusted = method.adjust(families, setting)
        reject = adjusted <= level
    else:
        reject, adjusted = _decide_in_jax(families, method, setting, level, axis)
    if decided is not None:
        reject, adjusted = reject & decided, xp.where(decided, adjusted, xp.nan)
    count = reject.sum(axis, dtype=None if xp is np else xp.int32)
    threshold = xp.where(count > 0, families.values.max(axis, where=reject, initial=-xp.inf), xp.nan)
    return Decisions(reject, scale.flip(adjusted), count, scale.flip(threshold))
