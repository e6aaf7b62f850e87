"""`soft_reject` for a procedure or a method's name, with weights that may be learned."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmt._host import checks, containers
from jaxmt._jax.arrays import for_each_family
from jaxmt._jax.sharding import in_callers_program, over_families
from jaxmt._jax.types import Data, PyTree, Scalar
from jaxmt.core import relaxation
from jaxmt.core.procedure import check_alpha
from jaxmt.core.rates import Rate
from jaxmt.core.relaxation import checked_temperature, safe_log, soft_reject_sorted
from jaxmt.core.scales import SCALES
from jaxmt.correction import weights as weighting
from jaxmt.correction.request import checked_request
from jaxmt.correction.traced import as_jax_values, checked_weights, constants_by_family
from jaxmt.methods import Method
from jaxmt.methods.choice import ProcedureLike, choose_method
from jaxmt.methods.record import Family

_CLEAR = 1e3  # on the scale of log p, clear of every threshold


def _soft_family(
    p: jax.Array,
    weights: jax.Array,
    constants: jax.Array | None,
    alpha: jax.Array,
    temperature: jax.Array,
    method: Method,
    rate: Rate,
) -> jax.Array:
    is_missing = jnp.isnan(p)
    is_left_out = jnp.zeros_like(is_missing) if method.needs_static_n else is_missing
    weights, is_valid = weighting.normalised(weights, is_missing, is_left_out, -1)
    counts = ~is_missing & (weights > 0)
    log_p = jnp.where(p > 0, safe_log(jnp.where(p > 0, p, 1)), -_CLEAR) - safe_log(jnp.where(counts, weights, 1))
    ordered, order = lax.sort_key_val(jnp.where(counts, log_p, _CLEAR), lax.iota(jnp.int32, p.size))
    if constants is None:
        n = p.size if method.needs_static_n else jnp.maximum((~is_missing).sum(), 1).astype(p.dtype)
        assert method.weighted is not None or method.constants is not None
        constants = (
            method.constants(Family(n, rate), p.size)  # type: ignore[misc]
            if method.weighted is None
            else method.weighted(Family(n, rate), weights[order])
        )
    log_thresholds = safe_log(alpha.astype(p.dtype) * constants.astype(p.dtype))
    soft = soft_reject_sorted(ordered, log_thresholds, method.step, temperature.astype(p.dtype))
    return jnp.where(counts, lax.sort_key_val(order, soft, is_stable=False)[1], 0) * jnp.where(is_valid, 1, jnp.nan)


def _soft_families(given: PyTree, alpha: jax.Array, temperature: jax.Array, method: Method, rate: Rate) -> jax.Array:
    def of_family(given: PyTree) -> jax.Array:
        p, weights, constants = given
        return _soft_family(p, weights, constants, alpha, temperature, method, rate)

    return for_each_family(of_family, given[0].ndim)(given)


def soft_reject(
    procedure: ProcedureLike,
    p: Data,
    alpha: Scalar,
    *,
    weights: Data | None = None,
    gamma: float = 0.05,
    k: int = 1,
    temperature: Scalar = 0.1,
    axis: int = -1,
) -> jax.Array:
    """A smooth stand-in for a method's rejections, to take gradients through.

    The values tend to the decisions of `correct` as the temperature falls. They are differentiable in `p`, `alpha`, the
    weights and a procedure's constants, and carry no guarantee.

    Args:
        procedure: a `Procedure`, or the name of a method whose thresholds are α times constants.
        p: the p-values, in any batch shape.
        alpha: the level, strictly between 0 and 1.
        weights: as in `correct`, for a named method. If traced, for one without `-mod`, which would need an LP.
        gamma: the tolerated share of false rejections, for a named `fdp-*` method.
        k: the number of false rejections that makes an error, for a named `fdp-*` or `kfwer-*` method.
        temperature: on the scale of log p. At 0.1, a decision turns over as a p-value moves by some tens of percent.
        axis: where the families lie.

    Returns:
        Values in [0, 1], in the shape of `p`; 0 where it is missing.

    Raises:
        ValueError: if the method has no such thresholds or takes no weights, or a concrete value is invalid.

    Examples:
        >>> import jax, jaxmt
        >>> p = jax.numpy.array([0.001, 0.03, 0.5])
        >>> def found(weights):
        ...     return jaxmt.soft_reject("bh", p, 0.05, weights=weights).sum()
        >>> (jax.jit(jax.grad(found))(jax.numpy.ones(3)) > 0).tolist()  # the close call gains from more weight
        [False, True, False]
    """
    choice = choose_method(procedure, gamma, k)
    if choice.procedure is not None and weights is None:
        choice.warn_of_idle_rate(gamma, k)
        return relaxation.soft_reject(choice.procedure, p, alpha, temperature=temperature, axis=axis)
    request, p = checked_request(procedure, gamma, k, None, "p", weights is not None), containers.computed(p)
    with in_callers_program():
        values, method = as_jax_values(p, SCALES["p"]), request.method
        checks.axis_of_families(axis, values.shape)
        if (weights is None and method.needs_static_n) or not method.has_constants or not values.size:
            built = choice.as_procedure(values.shape[axis], "soft_reject")
            return relaxation.soft_reject(built, values, alpha, temperature=temperature, axis=axis)
        weights = np.ones(values.shape) if weights is None else checked_weights(p, weights, values.shape, request)
        constants = constants_by_family(request, np.nan_to_num(weights), axis) if method.without_lp else None
        given = jax.tree.map(lambda each: jnp.asarray(each, values.dtype), (values, weights, constants))
        shared = check_alpha(alpha), checked_temperature(temperature)
        return over_families(_soft_families, given, shared, axis, method, request.rate)
