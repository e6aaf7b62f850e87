"""A smooth stand-in for the step-up and step-down decisions."""

import jax
import jax.numpy as jnp

from jaxmt._jax.arrays import running_max
from jaxmt._jax.types import Scalar, Step


def safe_log(x: jax.Array) -> jax.Array:
    """The logarithm, with a finite value and gradient at 0."""
    return jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny ** 0.9))


def soft_reject_sorted(log_p: jax.Array, log_thresholds: jax.Array, step: Step, temperature: Scalar) -> jax.Array:
    """The sigmoid of the largest margin at later ranks, or of the least at earlier ones.

    A soft maximum would grow with the number of ranks, until many clear failures added up to a pass.
    """
    margin = (jnp.broadcast_to(log_thresholds, log_p.shape) - log_p) / temperature
    return jax.nn.sigmoid(running_max(margin, from_end=True) if step == "up" else -running_max(-margin))
