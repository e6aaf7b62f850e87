"""`correct` on traced input: static shapes, the caller's dtype and sharding, and no callback.

Invalid values cannot raise, so their family gets NaN and no rejection. The decisions and the adjusted values are
computed apart wherever that is quicker, so that what the caller does not use costs nothing under jit.
"""

import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxmt._host import checks, containers
from jaxmt._jax.sharding import in_callers_program, over_families
from jaxmt._jax.types import Axis, Data, Number, Scalar, Values
from jaxmt.core import stepwise
from jaxmt.core.criterion import as_floats
from jaxmt.core.procedure import check_alpha
from jaxmt.core.rates import Rate
from jaxmt.core.scales import Scale
from jaxmt.correction import weights as weighting
from jaxmt.correction.request import Request
from jaxmt.correction.result import Result
from jaxmt.methods import METHODS, Method, traced
from jaxmt.methods.record import Family


def as_jax_values(p: Data, scale: Scale) -> jax.Array:
    """P-values in the caller's precision. Those on the host are checked as in a concrete call."""
    if isinstance(p, jax.Array) or checks.is_traced(p):
        return as_floats(p)
    values = scale.check(containers.to_floats(p))
    return as_floats(values.astype(np.float32 if getattr(p, "dtype", None) == np.float32 else np.float64))


def as_level(alpha: Scalar, dtype: DTypeLike) -> tuple[jax.Array, jax.Array]:
    """α in this dtype, such that comparing with it is comparing with α, and whether it is valid."""
    alpha = jnp.asarray(check_alpha(alpha))
    level = lax.stop_gradient(alpha).astype(dtype)
    if not jax.typeof(alpha).weak_type and alpha.dtype.itemsize > level.dtype.itemsize:
        level = jnp.where(level.astype(alpha.dtype) > alpha, jnp.nextafter(level, jnp.zeros_like(level)), level)
    return level, (alpha > 0) & (alpha < 1)


class _Static(NamedTuple):
    method: Method  # a named one, or one that only gives its step
    rate: Rate
    scale: Scale
    n: int | None
    is_quick: bool  # whether the values are plain p-values without weights


class _Input(NamedTuple):
    """Each field has an entry for each hypothesis."""

    values: jax.Array
    weights: jax.Array | None
    constants: jax.Array | None  # by rank, if each family has its own


def _sizes(values: jax.Array, static: _Static) -> jax.Array:
    present = (~jnp.isnan(values)).sum(axis=-1, dtype=jnp.int32).astype(values.dtype)
    return jnp.maximum(present, 1) if static.n is None else jnp.full_like(present, static.n)


def _adjusted(given: _Input, constants: jax.Array | None, static: _Static) -> jax.Array:
    method, rate, scale, n, is_quick = static
    if is_quick and constants is not None:
        return stepwise.adjust(given.values, constants, method.step)
    if is_quick and method.formula is not None:
        return traced.adjust_by_formula(method, given.values, _sizes(given.values, static))
    by_rank = given.constants if constants is None else jnp.broadcast_to(constants, given.values.shape)
    sizes = n if method.needs_static_n else _sizes(given.values, static)
    return traced.adjust(method, rate, scale, traced.Families(given.values, sizes, given.weights, by_rank))


def _rejected(given: _Input, constants: jax.Array | None, alpha: jax.Array, static: _Static) -> jax.Array:
    if constants is not None:
        return stepwise.reject(given.values, constants, alpha, static.method.step)
    return traced.reject(static.method, given.values, _sizes(given.values, static), alpha)


def constants_by_family(request: Request, weights: np.ndarray, axis: int) -> np.ndarray:
    """From concrete weights, an LP for each family."""
    rows = np.moveaxis(weights, axis, -1)
    flat = rows.reshape(-1, rows.shape[-1])
    flat = weighting.to_mean_one(np.where(flat.any(axis=1, keepdims=True), flat, 1), np.full(len(flat), flat.shape[1]))
    assert request.method.weighted is not None
    return np.moveaxis(request.method.weighted(Family(flat.shape[1], request.rate), flat).reshape(rows.shape), -1, axis)


def _shared_constants(request: Request, n: int, length: int) -> np.ndarray:
    assert request.method.constants is not None
    constants = request.method.constants(Family(n, request.rate), min(n, length))
    return np.pad(constants, (0, length - constants.size))  # ranks past n can hold only missing values


def checked_weights(p: Data, weights: Any, shape: tuple[int, ...], request: Request) -> Any:
    """Concrete ones stay on the host, where an LP can use them."""
    if not checks.is_traced(weights):
        return weighting.checked(p, np.zeros(shape), weights, allow_missing=True)
    if request.method.without_lp:
        raise ValueError(
            f"{request.name} solves an LP for its weights, so they cannot be traced; use {request.method.without_lp}"
        )
    weights = as_floats(weights)
    if weights.shape != shape:
        raise ValueError(f"weights must have the shape of p, {shape}, got {weights.shape}")
    return weights


def _correct_along(values: jax.Array, weights: Any, request: Request, alpha: Scalar, axis: int) -> dict[str, Any]:
    """The fields of a result that are arrays."""
    method, scale, length, dtype = request.method, request.scale, values.shape[axis], values.dtype
    (level, valid), is_missing = as_level(alpha, dtype), jnp.isnan(values)
    missing = is_missing.sum(axis, dtype=jnp.int32)
    valid = valid & ~scale.outside(values).any(axis)
    inner = scale.flip(values)
    inner = jnp.where(inner > scale.one, scale.one, inner)
    n, size = request.n, length - missing
    if n is not None:
        valid &= size <= min(n, length) if weights is None else (size == min(n, length + 1)) | (size == 0)
        size = jnp.full_like(missing, n, jnp.int32 if n < 2**31 else float)
    elif method.needs_static_n:
        n, size, inner = length, jnp.full_like(missing, length), jnp.where(is_missing, scale.one, inner)

    shared = by_family = None
    if weights is not None:
        if method.needs_static_n and n != length:
            raise ValueError(f"weights must cover the whole family, but it has {length:,} of n = {n:,} p-values")
        if method.without_lp and length:
            by_family = jnp.asarray(constants_by_family(request, np.nan_to_num(weights), axis), dtype)
        weights, usable = weighting.normalised(jnp.asarray(weights, dtype), is_missing, jnp.isnan(inner), axis)
        valid, inner = valid & usable, weighting.divided(inner, weights, scale)
    elif method.needs_static_n and n and length:
        # The barrier keeps XLA from folding what follows, which takes time in proportion to n.
        shared = lax.optimization_barrier(jnp.asarray(_shared_constants(request, n, length), dtype))

    is_quick = scale.log is None and weights is None
    named = METHODS.get(method.name) is method
    static = _Static(method if named else _BY_STEP[method.step], request.rate, scale, n, is_quick)
    given, level = _Input(inner, weights, by_family), scale.of(level)
    if not values.size or n == 0:
        adjusted, reject = jnp.full_like(inner, jnp.nan), jnp.zeros_like(is_missing)
    else:
        adjusted = over_families(_adjusted, given, (shared,), axis, static)
        if is_quick and (shared is not None or traced.has_quick_reject(method)):
            reject = over_families(_rejected, given, (shared, level), axis, static)
            # Where rounding makes the two forms disagree, the adjusted value moves by that rounding.
            adjusted = jnp.where(reject & (adjusted > level), level, adjusted)
            adjusted = jnp.where(~reject & (adjusted <= level), jnp.nextafter(level, jnp.full_like(level, 2)), adjusted)
        else:
            reject = adjusted <= level
    counts = jnp.expand_dims(valid, axis) & ~is_missing
    reject &= counts
    count = reject.sum(axis, dtype=jnp.int32)
    threshold = jnp.where(count > 0, jnp.max(inner, axis, where=reject, initial=-jnp.inf), jnp.nan)
    return {
        "reject": reject,
        "adjusted": scale.flip(jnp.where(counts, adjusted, jnp.nan)),
        "weights": weights,
        "count": count,
        "threshold": scale.flip(threshold),
        "n": size,
        "missing": missing,
        "valid": valid,
    }


_BY_STEP = {
    "up": Method("a procedure", "", "up", "", needs_static_n=True),
    "down": Method("a procedure", "", "down", "", needs_static_n=True),
}


def correct_traced(
    p: Data, request: Request, alpha: Scalar, axis: Axis, weights: Data | None, groups: Data | None
) -> Result:
    if groups is not None:
        raise ValueError(
            "groups cannot be used when p, alpha or weights is traced, since shapes must be static; put each group "
            "in a row, fill short ones with NaN, and use jax.vmap or axis="
        )
    with in_callers_program():
        values = as_jax_values(p, request.scale)
        weights = None if weights is None else checked_weights(p, weights, values.shape, request)
        axes = containers.family_axis(p, values.shape, axis)
        if isinstance(axes, int) or values.ndim == 1:
            fields = _correct_along(values, weights, request, alpha, axes if isinstance(axes, int) else 0)
        else:
            pooled = list(range(values.ndim) if axes is None else axes)
            order = [each for each in range(values.ndim) if each not in pooled] + pooled
            shape = [values.shape[each] for each in order]
            rows = (*shape[: values.ndim - len(pooled)], math.prod(values.shape[each] for each in pooled))
            in_rows, their_weights = jax.tree.map(lambda x: x.transpose(order).reshape(rows), (values, weights))
            fields = _correct_along(in_rows, their_weights, request, alpha, len(rows) - 1)
            for name in ("reject", "adjusted", "weights"):
                fields[name] = jax.tree.map(
                    lambda x: x.reshape(shape).transpose(np.argsort(order).tolist()), fields[name]
                )
        facts: dict[str, Any] = {
            "method": request.name,
            "rate": request.rate,
            "assumes": request.assumes,
            "scale": request.scale.name,
        }
        return Result(p=cast(Values, values), alpha=cast(Number, jnp.asarray(alpha)), **fields, **facts)
