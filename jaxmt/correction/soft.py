"""`soft_reject` for a procedure or a method's name, with weights that may be learned."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxmt._host import checks, containers
from jaxmt._jax.sharding import in_callers_program, over_families
from jaxmt._jax.types import Data, Scalar
from jaxmt.core.criterion import as_floats
from jaxmt.core.procedure import check_alpha
from jaxmt.core.scales import SCALES
from jaxmt.core.soft_steps import safe_log, soft_reject_sorted
from jaxmt.correction.method_checks import fitted_to_the_call
from jaxmt.correction.traced import are_valid_weights, as_jax_values, as_weights, prepared
from jaxmt.methods.choice import ProcedureLike, choose_method
from jaxmt.methods.family import Families, Ranked, Setting
from jaxmt.methods.kinds import Stepwise
from jaxmt.methods.sorting import by_rank

_CLEAR = 1e3  # on the scale of log p, clear of every threshold


def _logarithms(p: jax.Array) -> jax.Array:
    """The logarithms of p-values, such that 0 passes even a threshold of 0."""
    return jnp.where(p > 0, safe_log(jnp.where(p > 0, p, 1)), jnp.where(jnp.isnan(p), jnp.nan, -_CLEAR).astype(p.dtype))


def _decide_softly(
    families: Families, method: Stepwise, alpha: jax.Array, temperature: jax.Array, setting: Setting
) -> jax.Array:
    dtype = families.values.dtype

    def of_sorted(ranked: Ranked) -> jax.Array:
        log_p = jnp.where(ranked.can_pass, ranked.values, _CLEAR)
        log_thresholds = safe_log(alpha.astype(dtype) * jnp.asarray(method.constants_for(ranked), dtype))
        return jnp.where(
            ranked.can_pass, soft_reject_sorted(log_p, log_thresholds, method.step, temperature.astype(dtype)), 0
        )

    return by_rank(of_sorted, families, setting)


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
    if not isinstance(choice.method, Stepwise):
        choice.as_procedure(0, "soft_reject")  # which says why not
    choice, p = fitted_to_the_call(choice, None, "log", weights is not None), containers.computed(p)
    choice.warn_of_idle_rate(gamma, k)
    temperature = temperature if checks.is_traced(temperature) else checks.positive(temperature, "temperature")
    with in_callers_program():
        values = as_jax_values(p, SCALES["p"]) if choice.own is None else as_floats(choice.own.check_p(p, axis))
        checks.axis_of_families(axis, values.shape)
        if not values.size:
            return values
        weights, is_missing = as_weights(p, weights, values.shape, choice.method), jnp.isnan(values)
        families, method, setting = prepared(_logarithms(values), weights, choice.method, choice.setting, axis)
        families = families._replace(values=jnp.where(is_missing, jnp.nan, families.values))
        soft = over_families(_decide_softly, families, (method, check_alpha(alpha), temperature), axis, setting)
        soft = jnp.where(is_missing, 0, soft)
        if weights is None:
            return soft
        return soft * jnp.where(
            jnp.expand_dims(are_valid_weights(weights, is_missing, families, axis), axis), 1, jnp.nan
        )
