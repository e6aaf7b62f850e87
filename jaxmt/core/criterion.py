"""Döhler's criterion in JAX: with i true hypotheses, the error rate at level α is at most α · (Ac)_i."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxmt._host import checks
from jaxmt._jax.pytree import detached
from jaxmt._jax.sharding import in_callers_program, over_families
from jaxmt._jax.types import Data, Step
from jaxmt.core.rates import Rate, check_criterion
from jaxmt.core.staircase import Staircase, staircase

MAX_DENSE_BYTES = 4 * 2**30


def as_floats(values: Data) -> jax.Array:
    """A JAX array in the caller's precision, and at least float32."""
    with in_callers_program():
        array = jnp.asarray(values)
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(float)
    return array.astype(jnp.float32 if array.dtype.itemsize < 4 else array.dtype)


def _tables(n: int, rate: Rate, step: Step, dtype: DTypeLike) -> Staircase:
    return jax.tree.map(lambda t: t.astype(dtype if t.dtype == np.float64 else t.dtype), staircase(n, rate, step))


@jax.jit
def _dense(a: Staircase) -> jax.Array:
    a = jax.tree.map(jnp.asarray, a)
    index = jnp.arange(a.chain.size)
    return a.entries(index[:, None], index[None, :])


def _products(c: jax.Array, a: Staircase) -> jax.Array:
    return jnp.vectorize(a.matvec, signature="(n)->(n)")(c)


def _rescaled(c: jax.Array, a: Staircase) -> jax.Array:
    largest = _products(c, a).max(axis=-1, keepdims=True)
    return c / jnp.where(largest > 0, largest, 1)


def _with_matrix(
    function: Callable[[jax.Array, Staircase], jax.Array], c: ArrayLike, rate: Rate, step: Step
) -> jax.Array:
    check_criterion(rate, step)
    c = as_floats(detached(c))
    if c.ndim == 0:
        raise ValueError("constants must be a vector or a batch of vectors, got one number")
    return over_families(function, c, (_tables(c.shape[-1], rate, step, c.dtype),), -1) if c.size else c


def matrix(n: int, rate: Rate, step: Step) -> jax.Array:
    """Build the dense matrix A of Döhler's criterion.

    With i true null hypotheses and any dependence, the error rate of thresholds α·c is at most α·(Ac)ᵢ. A k above n
    counts as n.

    Args:
        n: the number of hypotheses.
        rate: the error rate: `FWER(k)`, `FDP(gamma, k)` or `FDR()`.
        step: "up" or "down".

    Returns:
        The n × n matrix, in JAX's precision. Row i − 1 is for i true null hypotheses.

    Raises:
        ValueError: if it would take more than 4 GiB; `bounds` needs no matrix.

    Examples:
        >>> import jaxmt
        >>> jaxmt.matrix(3, jaxmt.FWER(), "down").tolist()
        [[0.0, 0.0, 1.0], [0.0, 2.0, 0.0], [3.0, 0.0, 0.0]]

    References:
        Döhler, A sufficient criterion for control of generalised error rates in multiple testing.
    """
    n = checks.whole_number(n, "n", 0)
    check_criterion(rate, step)
    dtype = jnp.result_type(float)
    if n * n * dtype.itemsize > MAX_DENSE_BYTES:
        raise ValueError(
            f"the dense matrix for n = {n:,} would take {n * n * dtype.itemsize / 2**30:,.1f} GiB of memory, "
            f"above the limit of {MAX_DENSE_BYTES // 2**30} GiB; jaxmt.bounds computes A @ c without it"
        )
    with in_callers_program():
        return _dense(_tables(n, rate, step, dtype)) if n else jnp.zeros((0, 0), dtype)


def bounds(c: ArrayLike, rate: Rate, step: Step) -> jax.Array:
    """Compute Ac without the matrix, in time and memory close to linear in n.

    Constants with max(Ac) ≤ 1 control the rate under any dependence. It runs under `jit`, `vmap` and `grad`.

    Args:
        c: nondecreasing constants, along the last axis.
        rate: the error rate: `FWER(k)`, `FDP(gamma, k)` or `FDR()`.
        step: "up" or "down".

    Returns:
        In the shape of `c`: the bound on the error rate over α, for 1, ..., n true null hypotheses.

    Raises:
        ValueError: if `c` is one number, or `rate` or `step` is unknown.

    Examples:
        >>> import jaxmt
        >>> jaxmt.bounds([0.25, 0.25, 1.0], jaxmt.FWER(), "down").tolist()
        [1.0, 0.5, 0.75]

    References:
        Döhler, A sufficient criterion for control of generalised error rates in multiple testing.
    """
    return _with_matrix(_products, c, rate, step)


def rescale(c: ArrayLike, rate: Rate, step: Step) -> jax.Array:
    """Scale constants to the largest multiple that controls the rate under any dependence.

    It runs under `jit`, `vmap` and `grad`.

    Args:
        c: nondecreasing constants, along the last axis.
        rate: the error rate: `FWER(k)`, `FDP(gamma, k)` or `FDR()`.
        step: "up" or "down".

    Returns:
        c / max(Ac). Constants with Ac = 0 come back as they are.

    Raises:
        ValueError: if `c` is one number, or `rate` or `step` is unknown.

    Examples:
        >>> import jaxmt
        >>> jaxmt.rescale([1.0, 2.0, 4.0], jaxmt.FWER(), "down").tolist()
        [0.25, 0.5, 1.0]

    References:
        Döhler, A sufficient criterion for control of generalised error rates in multiple testing.
    """
    return _with_matrix(_rescaled, c, rate, step)
