"""Linear algebra one matrix at a time, since a batch of it can wait for ever.

jaxlib splits a batched LAPACK call into tasks for XLA's thread pool, and waits for them on a thread of that same
pool. Once as many such calls run as the pool has threads, none is left for the tasks. A call on one matrix waits
for nothing, so a loop over the batch is safe on any number of cores, and gives the same numbers.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive

_LINEAR_ALGEBRA = frozenset(value for value in vars(lax.linalg).values() if isinstance(value, Primitive))


def _as_a_loop(equation: Any, batch_axes: int) -> Any:
    def loop(axes: int, operands: list[jax.Array]) -> Any:
        if axes == 0:
            return equation.primitive.bind(*operands, **equation.params)
        return lax.map(partial(loop, axes - 1), operands)

    shapes = [jax.ShapeDtypeStruct(operand.aval.shape, operand.aval.dtype) for operand in equation.invars]
    (call,) = jax.make_jaxpr(jax.jit(partial(loop, batch_axes)))(shapes).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _rewritten_equation(equation: Any) -> Any:
    if equation.primitive in _LINEAR_ALGEBRA:
        batch_axes = max(operand.aval.ndim for operand in equation.invars) - 2
        return _as_a_loop(equation, batch_axes) if batch_axes > 0 else equation
    parameters = {name: _rewritten(value) for name, value in equation.params.items()}
    unchanged = all(parameters[name] is value for name, value in equation.params.items())
    return equation if unchanged else equation.replace(params=parameters)


def _rewritten(value: Any) -> Any:
    """A program, or a tuple of them, with its batches as loops. Anything without such a batch is returned itself."""
    if isinstance(value, Jaxpr):
        equations = [_rewritten_equation(equation) for equation in value.eqns]
        unchanged = all(new is old for new, old in zip(equations, value.eqns, strict=True))
        return value if unchanged else value.replace(eqns=equations)
    if isinstance(value, ClosedJaxpr):
        inner = _rewritten(value.jaxpr)
        return value if inner is value.jaxpr else ClosedJaxpr(inner, value.consts)
    if isinstance(value, tuple):
        parts = [_rewritten(part) for part in value]
        if any(new is not old for new, old in zip(parts, value, strict=True)):
            return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    return value


def one_matrix_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    def unbatched(*arguments: Any) -> Any:
        closed, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
        flat = jax.core.eval_jaxpr(_rewritten(closed.jaxpr), closed.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(result), flat)

    return unbatched
