"""The exact law of the rejections under the equicorrelated model, differentiable in everything.

Given the shared factor, true and false p-values are two independent samples. Taken as Poisson processes, their
counts move from one threshold to the next by a convolution, with no division by a probability that may be 0;
conditioning on the totals at the end gives the samples back. Step-up is step-down seen from the other end.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import gammaln

from jaxmt._host import checks
from jaxmt._jax.arrays import ceil_div, matmul
from jaxmt._jax.pytree import detached, pytree, replace_unchecked
from jaxmt._jax.sharding import in_callers_program
from jaxmt._jax.types import Scalar
from jaxmt._jax.versions import varying_like
from jaxmt.core.criterion import as_floats
from jaxmt.core.procedure import Procedure, check_alpha
from jaxmt.core.rates import FDR, Rate, check_criterion, fewest_errors
from jaxmt.methods.choice import ProcedureLike, choose_method
from jaxmt.power.models import Equicorrelated, RandomEffect
from jaxmt.power.models.base import check_counted_model

MAX_N = 250
MAX_RHO = 0.999
_REACH = 6.0  # the shared factor lies beyond with probability 2e-9
_LEAST_RHO = {"float32": 1e-6, "float64": 1e-9}
_LEAST_MEAN = 1e-15
_BATCH_ENTRIES = 2**24  # bounds the memory that a gradient holds at once


@pytree("law", "power", "error")
@dataclass(frozen=True, eq=False)
class Exact:
    """The law of the rejections, from `exact`. It is a pytree.

    Attributes:
        law: the probabilities, as [false rejections, true rejections].
        power: the mean share of the real effects that is rejected; NaN if there are none.
        error: the procedure's own error rate.
    """

    law: jax.Array
    power: jax.Array
    error: jax.Array

    def rate(self, rate: Rate) -> jax.Array:
        """Compute any error rate from the law.

        Args:
            rate: the error rate: `FWER(k)`, `FDP(gamma, k)` or `FDR()`.

        Returns:
            Its value.

        Raises:
            ValueError: if `rate` is none of the error rates.
        """
        check_criterion(rate, "up")
        return _expected(self.law, _loss(rate, self.law.shape[-2:]))

    @property
    def rejections(self) -> jax.Array:
        """The mean number of rejections."""
        return _expected(self.law, np.indices(self.law.shape[-2:]).sum(axis=0))


def _loss(rate: Rate, shape: tuple[int, ...]) -> np.ndarray:
    false_rejections, true_rejections = np.indices(shape)
    if isinstance(rate, FDR):
        return false_rejections / np.maximum(false_rejections + true_rejections, 1)
    return false_rejections >= fewest_errors(rate, false_rejections + true_rejections, sum(shape))


def _expected(law: jax.Array, values: np.ndarray) -> jax.Array:
    with in_callers_program():
        return jnp.sum(law * jnp.broadcast_to(jnp.asarray(values, law.dtype), law.shape), axis=(-2, -1))


def _poisson(mean: jax.Array, largest: int) -> jax.Array:
    """P(0), ..., P(largest) for each of a vector of means.

    Equal neighbours among the constants give a mean of 0. The first three terms are spelled out, so that two
    derivatives are right there too.
    """
    k, mean = np.arange(largest + 1.0, dtype=mean.dtype)[None], mean[:, None]
    mean -= lax.stop_gradient(jnp.minimum(mean, 0))
    visible = mean > _LEAST_MEAN
    later = jnp.exp(k * jnp.log(jnp.where(visible, mean, 1)) - mean - gammaln(k + 1).astype(mean.dtype))
    first = jnp.exp(-mean) * jnp.where(k == 0, 1, jnp.where(k == 1, mean, mean * mean / 2))
    return jnp.where(k < 3, first, jnp.where(visible, later, 0))


def _convolution(mass: jax.Array) -> jax.Array:
    """The matrix with mass[j − i] at (i, j). Rereading repeated rows at another width needs no gather."""
    size = mass.size
    repeated = jnp.tile(jnp.pad(mass, (0, size)), size)
    return repeated[: size * (2 * size - 1)].reshape(size, -1)[:, :size]


def _stopping_law(beyond: jax.Array, sizes: tuple[int, int]) -> jax.Array:
    """The law of each group's count where the total first falls behind the number of thresholds passed.

    `beyond[g, j]` is the chance that a value of group g lies beyond the j-th threshold, from 1 down to 0.
    """
    total = jnp.asarray(np.indices((sizes[0] + 1, sizes[1] + 1)).sum(axis=0), jnp.int32)
    arriving = [_poisson(size * -jnp.diff(beyond[g]), size) for g, size in enumerate(sizes)]
    remaining = [_poisson(size * beyond[g, 1:], size)[:, ::-1] for g, size in enumerate(sizes)]

    def step(
        carry: tuple[jax.Array, jax.Array], inputs: tuple[jax.Array, list[jax.Array], list[jax.Array]]
    ) -> tuple[tuple[jax.Array, jax.Array], None]:
        (walking, stopped), (passed, arrive, remain) = carry, inputs
        walking = matmul(_convolution(arrive[0]).T, matmul(walking, _convolution(arrive[1])))
        stopped = jnp.where(total == passed, walking * jnp.outer(remain[0], remain[1]), stopped)
        return (jnp.where(total > passed, walking, 0), stopped), None

    start = (total == 0).astype(beyond.dtype), jnp.zeros(total.shape, beyond.dtype)
    law = lax.scan(
        step, varying_like(start, beyond), (jnp.arange(sum(sizes) + 1, dtype=jnp.int32), arriving, remaining)
    )[0][1]
    return law / law.sum()


@partial(jax.jit, static_argnames="nodes")
def _exact(procedure: Procedure, model: Equicorrelated, alpha: Scalar, nodes: int) -> Exact:
    assert model.nulls is not None
    constants = as_floats(procedure.constants)
    dtype, sizes = constants.dtype, (model.nulls, model.n - model.nulls)
    model, alpha = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), (model, alpha))

    # The law is smooth in ρ, but it is reached through √ρ, whose slope at 0 is not finite.
    lift = jnp.maximum(_LEAST_RHO[dtype.name] - model.rho, 0) if nodes > 1 else 0
    model = replace_unchecked(model, rho=model.rho + lax.stop_gradient(lift))

    def law_given(shared: jax.Array) -> jax.Array:
        cdf = jnp.stack([model.conditional_cdf(alpha * constants, shared, shift) for shift in (0, model.effect)])
        beyond = cdf[:, ::-1] if procedure.step == "up" else 1 - cdf
        law = _stopping_law(jnp.pad(beyond, ((0, 0), (1, 1)), constant_values=((0, 0), (1, 0))), sizes)
        return law[::-1, ::-1] if procedure.step == "up" else law

    # Nodes come in equal batches, which may add a few.
    batches = ceil_div(nodes * model.n * (max(sizes) + 1) ** 2, _BATCH_ENTRIES)
    batches = min(batches, nodes)
    count = ceil_div(nodes, batches) * batches
    reach = min(_REACH, 1.05 * math.sqrt(count - 1))  # few nodes do better on a shorter range
    shared = np.linspace(-reach, reach, count).reshape(batches, -1)
    weights = np.exp(-(shared**2) / 2)

    def batch_share(batch: tuple[jax.Array, jax.Array]) -> jax.Array:
        return jnp.sum(batch[1][:, None, None] * jax.vmap(law_given)(batch[0]), axis=0)

    grid = jnp.asarray(shared, dtype), jnp.asarray(weights / weights.sum(), dtype)
    law = lax.map(jax.checkpoint(batch_share) if batches > 1 else batch_share, grid).sum(axis=0)
    power = _expected(law, np.indices(law.shape)[1] / sizes[1]) if sizes[1] else jnp.full((), jnp.nan, dtype)
    return Exact(law, power, _expected(law, _loss(procedure.rate, law.shape)))


def enough_nodes(n: int, rho: float) -> int:
    """Quadrature nodes for an error below 1e-6. The integrand's features narrow as √((1 − ρ) / (ρ n))."""
    return 1 if rho == 0 else max(35, math.ceil(2 * _REACH * math.sqrt(2 + rho / (1 - rho) * (9 + 0.55 * n))))


def exact(
    procedure: ProcedureLike,
    model: Equicorrelated,
    *,
    alpha: Scalar,
    nodes: int | None = None,
    gamma: float = 0.05,
    k: int = 1,
) -> Exact:
    """Compute the joint law of false and true rejections, with no simulation, for n up to 250.

    It runs under `jit`, `vmap`, `grad` and `hessian`, in the constants, α, the effect and ρ, and in JAX's precision.
    For the power alone, `exact_power` is faster and takes any n.

    Args:
        procedure: a `Procedure`, or the name of a method whose thresholds are α times constants.
        model: an `Equicorrelated` model with one effect.
        alpha: the level, strictly between 0 and 1.
        nodes: those of the quadrature over the shared factor. By default enough for 1e-6 in float64 at this n and ρ, or
            at ρ = 0.95 if ρ is traced.
        gamma: the tolerated share of false rejections, for a named `fdp-*` method.
        k: the number of false rejections that makes an error, for a named `fdp-*` or `kfwer-*` method.

    Returns:
        An `Exact`, with the `law`, the `power` and the `error` rate.

    Raises:
        ValueError: for another model, n above 250, or ρ above 0.999.

    Examples:
        >>> import jaxmt
        >>> found = jaxmt.exact("bh", jaxmt.models.Equicorrelated(20, 10, 3, rho=0), alpha=0.1)
        >>> round(float(found.error), 4)  # BH's FDR is α times the share of nulls
        0.05
    """
    check_counted_model(model, "exact")
    choice = choose_method(procedure, gamma, k)
    choice.warn_of_idle_rate(gamma, k)
    if not isinstance(model, Equicorrelated):
        raise ValueError(f"exact needs the Equicorrelated model, got {type(model).__name__}; use jaxmt.simulate")
    if isinstance(model.effect, RandomEffect) or np.ndim(model.effect):
        raise ValueError("exact needs one effect for all false hypotheses; use jaxmt.exact_power or jaxmt.simulate")
    if model.n > MAX_N:
        raise ValueError(f"exact takes n up to {MAX_N}, got {model.n}; use jaxmt.exact_power or jaxmt.simulate")
    procedure = choice.as_procedure(model.n, "exact")
    rho = 0.95 if checks.is_traced(model.rho) else float(model.rho)
    if rho > MAX_RHO:
        raise ValueError(f"exact takes rho up to {MAX_RHO}, got {rho}; use jaxmt.simulate")
    nodes = enough_nodes(model.n, rho) if nodes is None else checks.whole_number(nodes, "nodes", 1)
    # Without its name, one compilation serves every procedure of a kind.
    arguments = detached((replace_unchecked(procedure, name=None, assumes=None), model, check_alpha(alpha)))
    with in_callers_program():
        return _exact(*arguments, nodes)
