"""Replaces single operations in a user's traced program, however deep they lie."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn

Substitute = Callable[[Any], Callable[..., Any] | None]  # from an equation to a function of its operands, if it applies


def _rewritten_equation(equation: Any, substitutes: Sequence[Substitute]) -> "JaxprEqn":
    for substitute in substitutes:
        if (function := substitute(equation)) is not None:
            shapes = [jax.ShapeDtypeStruct(operand.aval.shape, operand.aval.dtype) for operand in equation.invars]
            (call,) = jax.make_jaxpr(jax.jit(function))(*shapes).eqns
            return call.replace(invars=equation.invars, outvars=equation.outvars)
    parameters = {name: _rewritten(value, substitutes) for name, value in equation.params.items()}
    unchanged = all(parameters[name] is value for name, value in equation.params.items())
    return equation if unchanged else equation.replace(params=parameters)


def _rewritten(value: object, substitutes: Sequence[Substitute]) -> Any:
    """Apply the substitutes to a program, or a tuple of them. Anything to which none applies is returned itself."""
    if isinstance(value, Jaxpr):
        equations = [_rewritten_equation(equation, substitutes) for equation in value.eqns]
        unchanged = all(new is old for new, old in zip(equations, value.eqns, strict=True))
        return value if unchanged else value.replace(eqns=equations)
    if isinstance(value, ClosedJaxpr):
        inner = _rewritten(value.jaxpr, substitutes)
        return value if inner is value.jaxpr else ClosedJaxpr(inner, value.consts)
    if isinstance(value, tuple):
        parts = [_rewritten(part, substitutes) for part in value]
        if any(new is not old for new, old in zip(parts, value, strict=True)):
            return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    return value


def with_substitutes(function: Callable[..., object], *substitutes: Substitute) -> Callable[..., Any]:
    def rewritten(*arguments: object) -> object:
        closed, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
        flat = jax.core.eval_jaxpr(_rewritten(closed.jaxpr, substitutes), closed.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(result), flat)

    return rewritten
