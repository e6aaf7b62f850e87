"""Differentiable estimates of a procedure's power under one model, for `optimize`."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._jax.cpu.lapack import one_matrix_at_a_time
from jaxmt._jax.pytree import pytree
from jaxmt._jax.rewriting import with_substitutes
from jaxmt._jax.user_functions import TracedFunction, trace
from jaxmt.core.procedure import Procedure
from jaxmt.core.soft_steps import safe_log, soft_reject_sorted
from jaxmt.power.exact import average_power
from jaxmt.power.models import Model
from jaxmt.power.models.base import DRAW_WITH_JAX
from jaxmt.power.models.one_factor import OneFactor

_POOL_VALUES, _BATCH_VALUES, _FEWEST_REPLICATES = 2**23, 2**16, 16
_TEMPERATURES = 0.1, 0.02
_GRADIENT_TOLERANCE = 1e-2  # a gradient needs far less accuracy than a reported power does


@pytree("design")
@dataclass(frozen=True)
class ExactPower:
    design: average_power.Inputs
    sizes: average_power.Sizes

    @staticmethod
    def of(start: Procedure, model: OneFactor, alpha: float) -> "ExactPower":
        thresholds = alpha * np.geomspace(1e-3 / model.n, 1, model.n)  # a range that holds whatever is tried
        sizes = average_power.sizes_for(model, start.step, thresholds, model.n, _GRADIENT_TOLERANCE)
        return ExactPower(average_power.design_of(None, model), sizes)

    def __call__(self, procedure: Procedure, alpha: float, step: jax.Array, done: jax.Array) -> jax.Array:
        return average_power.estimated_power(self.design._replace(thresholds=alpha * procedure.constants), self.sizes)[
            0
        ]


@jax.jit
def _for_each_key(sample: TracedFunction, keys: jax.Array) -> jax.Array:
    draw = jax.vmap(sample)
    return (with_substitutes(draw, one_matrix_at_a_time) if jax.default_backend() == "cpu" else draw)(keys)


class RelaxedPower(NamedTuple):
    """A smooth estimate of power.

    Replicates are drawn and sorted once, and visited in batches as the temperature falls.
    """

    log_p: jax.Array  # (batch, replicate, rank)
    is_alternative: jax.Array

    @staticmethod
    def draw(model: Model, key: jax.Array) -> "RelaxedPower":
        size = max(_BATCH_VALUES // model.n, _FEWEST_REPLICATES)
        sample = trace(model.sample, key, what=type(model).__name__, remedy=DRAW_WITH_JAX)
        log_p, is_alternative = [], []
        for batch_key in jax.random.split(key, max(_POOL_VALUES // (size * model.n), 1)):
            p = np.asarray(_for_each_key(sample, jax.random.split(batch_key, size)))
            order = np.argsort(p, axis=-1)
            log_p.append(np.log(np.take_along_axis(p, order, -1).astype(np.float64).clip(1e-300)).astype(np.float32))
            is_alternative.append(order >= model.nulls)
        return RelaxedPower(jnp.asarray(np.stack(log_p)), jnp.asarray(np.stack(is_alternative)))

    def __call__(self, procedure: Procedure, alpha: float, step: jax.Array, done: jax.Array) -> jax.Array:
        batch, (first, last) = step % len(self.log_p), _TEMPERATURES
        log_thresholds, temperature = (
            x.astype(jnp.float32)
            for x in (safe_log(alpha * jnp.asarray(procedure.constants)), first * (last / first) ** done)
        )
        soft = soft_reject_sorted(self.log_p[batch], log_thresholds, procedure.step, temperature)
        return jnp.sum(soft * self.is_alternative[batch]) / self.is_alternative[batch].sum()
