"""`correct` on traced input: static shapes, the caller's dtype and sharding, and no callback.

Invalid values cannot raise, so their family gets NaN and no rejection.
"""

import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxmt._host import checks, containers
from jaxmt._host.duck_typing import dtype_of
from jaxmt._jax.sharding import in_callers_program
from jaxmt._jax.types import Array, Axis, Data, Number, Scalar, Values
from jaxmt.core.criterion import as_floats
from jaxmt.core.procedure import check_alpha
from jaxmt.core.scales import Scale
from jaxmt.correction.concrete import checked_weights
from jaxmt.correction.pipeline import decide, prepare, to_mean_one, weigh
from jaxmt.correction.result import Result
from jaxmt.methods import Method
from jaxmt.methods.choice import Choice
from jaxmt.methods.family import Families, Family, Setting
from jaxmt.methods.kinds import Stepwise, Tabulated


def as_jax_values(p: Data, scale: Scale) -> jax.Array:
    """P-values in the caller's precision. Those on the host are checked as in a concrete call."""
    if isinstance(p, jax.Array) or checks.is_traced(p):
        return as_floats(p)
    values = scale.check(containers.to_floats(p))
    return as_floats(values.astype(np.float32 if dtype_of(p) == np.float32 else np.float64))


def as_level(alpha: Scalar, dtype: DTypeLike) -> tuple[jax.Array, jax.Array]:
    """α in this dtype, such that comparing with it is comparing with α, and whether it is valid."""
    alpha = jnp.asarray(check_alpha(alpha))
    level = lax.stop_gradient(alpha).astype(dtype)
    if not jax.typeof(alpha).weak_type and alpha.dtype.itemsize > level.dtype.itemsize:
        level = jnp.where(level.astype(alpha.dtype) > alpha, jnp.nextafter(level, jnp.zeros_like(level)), level)
    return level, (alpha > 0) & (alpha < 1)


def as_weights(p: Data, weights: Data | None, shape: tuple[int, ...], method: Method) -> Array | None:
    """Check and convert the weights. Concrete ones stay on the host, where an LP can use them."""
    if weights is None:
        return None
    if not checks.is_traced(weights):
        return checked_weights(p, weights, is_missing=np.ones(shape, bool))
    if method.without_lp:
        raise ValueError(
            f"{method.name} solves an LP for its weights, so they cannot be traced; use {method.without_lp}"
        )
    weights = as_floats(weights)
    if weights.shape != shape:
        raise ValueError(f"weights must have the shape of p, {shape}, got {weights.shape}")
    return weights


def are_valid_weights(weights: Array, is_missing: jax.Array, families: Families, axis: int) -> jax.Array:
    """Whether each family's weights would pass in a concrete call."""
    weights = jnp.asarray(weights)
    is_bad = (weights < 0) | jnp.isinf(weights) | (jnp.isnan(weights) & ~is_missing)
    return ~is_bad.any(axis) & ((families.weights > 0).any(axis) | is_missing.all(axis))


def _constants_by_family(method: Stepwise, setting: Setting, weights: np.ndarray, axis: int) -> np.ndarray:
    """Solve an LP for each family's concrete weights."""
    rows = np.moveaxis(np.nan_to_num(weights), axis, -1)
    flat = rows.reshape(-1, rows.shape[-1])
    flat = to_mean_one(np.where(flat.any(axis=1, keepdims=True), flat, 1), np.ones(flat.shape, bool), axis=1)
    constants = method.weighted_constants(Family(flat.shape[1], setting.rate), flat)
    return np.moveaxis(np.reshape(constants, rows.shape), -1, axis)


def _tabulated(method: Stepwise, setting: Setting, length: int, dtype: DTypeLike) -> Tabulated:
    constants = method.constants(Family(setting.n, setting.rate), min(setting.n or 0, length))
    constants = jnp.pad(jnp.asarray(constants, dtype), (0, length - constants.size))  # past n are only missing values
    # The barrier keeps XLA from folding what follows, which takes time in proportion to n.
    return Tabulated.of(lax.optimization_barrier(constants), method.step)


def prepared(
    values: jax.Array, weights: Any, method: Method, setting: Setting, axis: int
) -> tuple[Families, Method, Setting]:
    """The first two steps of the pipeline. Constants that need a static n are worked out now, and travel as data."""
    length, dtype = values.shape[axis], values.dtype
    fixes_n = method.needs_static_n and setting.n is None
    setting = setting._replace(n=length) if fixes_n else setting
    families = prepare(values, setting, missing_count_as_one=fixes_n)
    families = weigh(families, None if weights is None else jnp.asarray(weights, dtype), setting, axis)
    if not (method.needs_static_n and isinstance(method, Stepwise) and setting.n and length):
        return families, method, setting
    if weights is None:
        return families, _tabulated(method, setting, length, dtype), setting
    if setting.n != length:
        raise ValueError(f"weights must cover the whole family, but it has {length:,} of n = {setting.n:,} p-values")
    if method.without_lp:
        families = families._replace(constants=jnp.asarray(_constants_by_family(method, setting, weights, axis), dtype))
    return families, method, setting


def _fits(present: jax.Array, n: int, length: int, weighted: bool) -> jax.Array:
    """Whether a family of n may have so many values. n may be too large for JAX's integers."""
    if not weighted:
        return present <= min(n, length)
    is_whole, is_empty = present == min(n, length + 1), present == 0
    return is_whole | is_empty


def _correct_along(
    values: jax.Array, weights: Array | None, choice: Choice, alpha: Scalar, axis: int
) -> dict[str, Any]:
    """The fields of a result that are arrays."""
    families, method, setting = prepared(values, weights, choice.method, choice.setting, axis)
    length, is_missing = values.shape[axis], jnp.isnan(values)
    missing = is_missing.sum(axis, dtype=jnp.int32)
    level, valid = as_level(alpha, values.dtype)
    valid = valid & method.is_valid() & ~setting.scale.outside(values).any(axis)
    if weights is not None:
        valid &= are_valid_weights(weights, is_missing, families, axis)
    if choice.n is not None:
        valid &= _fits(length - missing, choice.n, length, weights is not None)
    decisions = decide(families, method, setting, level, axis, decided=jnp.expand_dims(valid, axis) & ~is_missing)
    n = length - missing
    if setting.n is not None:
        n = jnp.full_like(missing, setting.n, jnp.int32 if setting.n < 2**31 else float)
    return decisions._asdict() | {"weights": families.weights, "n": n, "missing": missing, "valid": valid}


def _correct_pooled(
    values: jax.Array, weights: Array | None, choice: Choice, alpha: Scalar, axes: list[int]
) -> dict[str, Any]:
    """Correct families that span several axes, or none."""
    others = [each for each in range(values.ndim) if each not in axes]
    order = others + axes
    rows = (*(values.shape[each] for each in others), math.prod(values.shape[each] for each in axes))

    def in_rows(array: jax.Array) -> jax.Array:
        return array.transpose(order).reshape(rows)

    def back(array: jax.Array) -> jax.Array:
        return array.reshape([values.shape[each] for each in order]).transpose(np.argsort(order).tolist())

    fields = _correct_along(in_rows(values), jax.tree.map(in_rows, weights), choice, alpha, len(others))
    return fields | {name: jax.tree.map(back, fields[name]) for name in ("reject", "adjusted", "weights")}


def correct_traced(
    p: Data, choice: Choice, alpha: Scalar, axis: Axis, weights: Data | None, groups: Data | None
) -> Result:
    if groups is not None:
        raise ValueError(
            "groups cannot be used when p, alpha or weights is traced, since shapes must be static; put each group "
            "in a row, fill short ones with NaN, and use jax.vmap or axis="
        )
    with in_callers_program():
        rate, scale, _ = choice.setting
        values = as_jax_values(p, scale)
        weights = as_weights(p, weights, values.shape, choice.method)
        axes = containers.family_axis(p, values.shape, axis)
        if isinstance(axes, int) or values.ndim == 1:
            fields = _correct_along(values, weights, choice, alpha, axes if isinstance(axes, int) else 0)
        else:
            fields = _correct_pooled(values, weights, choice, alpha, list(range(values.ndim) if axes is None else axes))
        fields |= {"method": choice.name, "rate": rate, "assumes": choice.assumes, "scale": scale.name}
        return Result(p=cast(Values, values), alpha=cast(Number, jnp.asarray(alpha)), **fields)
