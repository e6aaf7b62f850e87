"""Linear algebra one matrix at a time, since a batch of it can wait for ever.

jaxlib splits a batched LAPACK call into tasks for XLA's thread pool, and waits for them on a thread of that same
pool. Once as many such calls run as the pool has threads, none is left for the tasks. A call on one matrix waits
for nothing, so a loop over the batch is safe on any number of cores, and gives the same numbers.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive

_LINEAR_ALGEBRA = frozenset(value for value in vars(lax.linalg).values() if isinstance(value, Primitive))


def one_matrix_at_a_time(equation: Any) -> Callable[..., Sequence[jax.Array]] | None:
    """A substitute for an operation of linear algebra on a batch."""
    if equation.primitive not in _LINEAR_ALGEBRA:
        return None

    def loop(axes: int, operands: tuple[jax.Array, ...]) -> Sequence[jax.Array]:
        if axes == 0:
            return equation.primitive.bind(*operands, **equation.params)
        return lax.map(partial(loop, axes - 1), operands)

    batch_axes = max(operand.aval.ndim for operand in equation.invars) - 2
    return (lambda *operands: loop(batch_axes, operands)) if batch_axes > 0 else None
