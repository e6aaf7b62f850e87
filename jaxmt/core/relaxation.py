"""A smooth stand-in for the step-up and step-down decisions."""

import jax
import jax.numpy as jnp

from jaxmt._host import checks
from jaxmt._jax.arrays import running_max
from jaxmt._jax.sharding import over_families
from jaxmt._jax.types import Data, Scalar, Step
from jaxmt.core.criterion import as_floats
from jaxmt.core.procedure import Procedure, check_alpha
from jaxmt.core.stepwise import in_sorted_order


def safe_log(x: jax.Array) -> jax.Array:
    """The logarithm, with a finite value and gradient at 0."""
    return jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny ** 0.9))


def checked_temperature(temperature: Scalar) -> Scalar:
    return temperature if checks.is_traced(temperature) else checks.positive(temperature, "temperature")


def soft_reject_sorted(log_p: jax.Array, log_thresholds: jax.Array, step: Step, temperature: Scalar) -> jax.Array:
    """The sigmoid of the largest margin at later ranks, or of the least at earlier ones.

    A soft maximum would grow with the number of ranks, until many clear failures added up to a pass.
    """
    margin = (jnp.broadcast_to(log_thresholds, log_p.shape) - log_p) / temperature
    return jax.nn.sigmoid(running_max(margin, from_end=True) if step == "up" else -running_max(-margin))


def _soft_reject(p: jax.Array, c: jax.Array, alpha: jax.Array, temperature: jax.Array, step: Step) -> jax.Array:
    p = as_floats(p)
    if p.size == 0:
        return p
    log_thresholds, temperature = safe_log(alpha.astype(p.dtype) * c.astype(p.dtype)), temperature.astype(p.dtype)
    # 0 passes a threshold of 0 and NaN passes none, so both lie clear of every threshold.
    log_p = jnp.where(p > 0, safe_log(jnp.where(p > 0, p, 1)), jnp.where(jnp.isnan(p), 1e3, -1e3).astype(p.dtype))
    soft = in_sorted_order(lambda ordered: soft_reject_sorted(ordered, log_thresholds, step, temperature), log_p)
    return jnp.where(jnp.isnan(p), 0, soft)


def soft_reject(
    procedure: Procedure, p: Data, alpha: Scalar, *, temperature: Scalar = 0.1, axis: int = -1
) -> jax.Array:
    """Values in [0, 1] that tend to `procedure.reject(p, alpha)` as the temperature falls.

    They are differentiable in the constants, `p` and `alpha`. The temperature is on the scale of log p: at 0.1,
    a decision turns over as a p-value moves by some tens of percent. They carry no guarantee.
    """
    shared = procedure.constants, check_alpha(alpha), checked_temperature(temperature)
    return over_families(_soft_reject, procedure.check_p(p, axis), shared, axis, procedure.step)
