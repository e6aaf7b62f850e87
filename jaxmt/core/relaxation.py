"""A smooth stand-in for the step-up and step-down decisions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxmt import _checks
from jaxmt.core.criterion import as_floats
from jaxmt.core.procedure import Procedure, check_alpha
from jaxmt.core.rates import Step


def safe_log(x: jax.Array) -> jax.Array:
    """The logarithm, with a finite value and gradient at 0."""
    return jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny ** 0.9))


def soft_reject_sorted(log_p: jax.Array, log_thresholds: jax.Array, step: Step, temperature: Any) -> jax.Array:
    """The sigmoid of a soft maximum of the margins at later ranks, or of a soft minimum at earlier ones."""
    margin, last = (jnp.broadcast_to(log_thresholds, log_p.shape) - log_p) / temperature, log_p.ndim - 1
    if step == "up":
        return jax.nn.sigmoid(lax.cumlogsumexp(margin, last, reverse=True))
    return jax.nn.sigmoid(-lax.cumlogsumexp(-margin, last))


def soft_reject(procedure: Procedure, p: Any, alpha: Any, *, temperature: Any = 0.1, axis: int = -1) -> jax.Array:
    """Values in [0, 1] that tend to `procedure.reject(p, alpha)` as the temperature falls.

    They are differentiable in the constants, `p` and `alpha`. The temperature is on the scale of log p: at 0.1,
    a decision turns over as a p-value moves by some tens of percent. They carry no guarantee.
    """
    if not _checks.is_traced(temperature):
        temperature = _checks.positive(temperature, "temperature")
    p = jnp.moveaxis(as_floats(procedure.check_p(p, axis)), axis, -1)
    if p.size == 0:
        return jnp.moveaxis(p, -1, axis)
    thresholds = jnp.asarray(check_alpha(alpha), p.dtype) * jnp.asarray(procedure.constants, p.dtype)
    # 0 passes a threshold of 0 and NaN passes none, so both lie clear of every threshold.
    log_p = jnp.where(p > 0, safe_log(jnp.where(p > 0, p, 1)), jnp.where(jnp.isnan(p), 1e3, -1e3).astype(p.dtype))
    order = jnp.argsort(log_p, axis=-1)
    soft = soft_reject_sorted(jnp.take_along_axis(log_p, order, -1), safe_log(thresholds), procedure.step, temperature)
    soft = jnp.put_along_axis(p, order, soft, -1, inplace=False)
    return jnp.moveaxis(jnp.where(jnp.isnan(p), 0, soft), -1, axis)
