"""The one boundary for users' functions: a `Rule`, a model, a metric or a statistic.

JAX caches a trace by the function's identity, and so misses a global that has changed. Here a function is traced on
every call. Compiled code is then looked up by the traced program, and the arrays that it closed over travel as data.
"""

import hashlib
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxmt._host import checks
from jaxmt._host.text import first_line
from jaxmt._jax.types import Array, PyTree
from jaxmt._jax.versions import forward_parameters, setting, without_constants

if TYPE_CHECKING:
    from jax.extend.core import Var


class UserFunctionError(ValueError):
    """A fault in a user's function that already has its message."""


def _is_key(array: object) -> bool:
    return isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def contents_of(constant: Any) -> Hashable:
    if checks.is_traced(constant):
        return object()
    array = np.asarray(jax.random.key_data(constant) if _is_key(constant) else constant)
    return array.dtype, array.shape, array.tobytes() if array.size < 64 else hashlib.sha1(array.tobytes()).digest()


def _parameter(value: object) -> Hashable:
    """Make an equation's parameter comparable.

    What is not understood compares by its own rule, or else with nothing: that costs a compilation, no more.
    """
    if isinstance(value, ClosedJaxpr):
        return _fingerprint(value.jaxpr), tuple(map(contents_of, value.consts))
    if isinstance(value, Jaxpr):
        return _fingerprint(value)
    if isinstance(value, tuple | list):
        return tuple(map(_parameter, value))
    if isinstance(value, np.ndarray | float):
        return contents_of(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value).__name__, value


def _fingerprint(jaxpr: Jaxpr) -> Hashable:
    """A key that two traces share only if they compute the same, from the same arguments and closed-over arrays."""
    numbers: dict[Any, int] = {}

    def define(variable: "Var") -> Hashable:
        numbers[variable] = len(numbers)
        return variable.aval

    def use(atom: object) -> Hashable:
        return (atom.aval, contents_of(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    inputs = tuple(map(define, (*jaxpr.constvars, *jaxpr.invars)))
    equations = tuple(
        (
            equation.primitive,
            tuple(map(use, equation.invars)),
            tuple((name, _parameter(value)) for name, value in forward_parameters(equation)),
            tuple(map(define, equation.outvars)),
        )
        for equation in jaxpr.eqns
    )
    return inputs, equations, tuple(map(use, jaxpr.outvars))


def _following_from(variables: "Iterable[Var]", jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    reached = set(variables)
    for equation in jaxpr.eqns:
        if any(not isinstance(used, Literal) and used in reached for used in equation.invars):
            reached.update(equation.outvars)
            yield equation


def _largest_array(equations: Sequence[JaxprEqn]) -> int:
    own = (getattr(out.aval, "size", 1) for equation in equations for out in equation.outvars)
    parameters = jax.tree.leaves([equation.params for equation in equations])
    inner = (_largest_array(each.eqns) for each in parameters if isinstance(each, ClosedJaxpr | Jaxpr))
    return max((1, *own, *inner))


@dataclass(frozen=True)
class _Program:
    fingerprint: Hashable = field(repr=False)
    output: jax.tree_util.PyTreeDef  # the structure of the result
    key_kinds: tuple[Any, ...]  # for each closed-over array that is a random key, its generator
    jaxpr: Jaxpr = field(compare=False, repr=False)

    @cached_property
    def _hash(self) -> int:
        return hash(self.fingerprint)

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def largest_array(self) -> int:
        return _largest_array(self.jaxpr.eqns)

    @cached_property
    def live_variables(self) -> "set[Var]":
        """The variables on which the result depends."""
        live = {atom for atom in self.jaxpr.outvars if not isinstance(atom, Literal)}
        for equation in reversed(self.jaxpr.eqns):
            if not live.isdisjoint(equation.outvars):
                live.update(atom for atom in equation.invars if not isinstance(atom, Literal))
        return live

    @cached_property
    def digest(self) -> str:
        """A hash that is the same in another process. The fingerprint is not, since it may hold addresses and names."""
        text = re.sub(r" at 0x[0-9a-f]+|\('name', \('str', '[^']*'\)\)", "", repr((self.fingerprint, self.output)))
        return hashlib.sha256(text.encode()).hexdigest()


@dataclass(frozen=True, eq=False)
class TracedFunction:
    """A user's function as it was when it was traced: a pytree whose leaves are the arrays that it closed over."""

    closed_over: list[Any]
    program: _Program
    retrace: Callable[..., "TracedFunction"] | None = None  # it is no part of the pytree, so no cache keeps it alive

    @property
    def result(self) -> Any:
        """The shape and dtype of what it returns."""
        avals: list[Any] = [out.aval for out in self.program.jaxpr.outvars]
        return self.program.output.unflatten(jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals)

    @property
    def arguments(self) -> list[Any]:
        jaxpr = self.program.jaxpr
        return [*jaxpr.constvars, *jaxpr.invars][len(self.closed_over) :]

    @property
    def reads(self) -> list[bool]:
        """For each of its arguments, whether the result depends on it."""
        return [argument in self.program.live_variables for argument in self.arguments]

    @property
    def reads_its_first_argument(self) -> bool:
        return any(True for _ in _following_from(self.arguments[:1], self.program.jaxpr))

    @property
    def largest_array_from_its_arguments(self) -> int:
        """The most values that a `vmap` over them would hold for each."""
        return _largest_array(list(_following_from(self.arguments, self.program.jaxpr)))

    def __call__(self, *arguments: object) -> Any:
        constants = [
            array if kind is None else jax.random.wrap_key_data(array, impl=kind)
            for array, kind in zip(self.closed_over, self.program.key_kinds, strict=True)
        ]
        flat = jax.core.eval_jaxpr(self.program.jaxpr, constants, *jax.tree.leaves(arguments))
        return self.program.output.unflatten(map(jnp.asarray, flat))


jax.tree_util.register_pytree_node(
    TracedFunction,
    lambda traced: ((traced.closed_over,), traced.program),
    lambda program, children: TracedFunction(children[0], program),
)


def _snapshot(constant: jax.Array) -> Array:
    """Copy a closed-over array.

    While JAX's own copy of a NumPy array lives, later traces get it too, and miss an edit in place.
    """
    if _is_key(constant):
        return jax.random.key_data(constant)
    return constant if isinstance(constant, jax.Array) else np.array(constant)


def as_program(function: Callable[..., object], *arguments: object) -> TracedFunction:
    """Trace `function` as it is now, for arguments of these shapes."""

    def afresh(*values: object) -> object:  # a new object, which JAX has not seen
        return function(*values)

    closed, result = jax.make_jaxpr(afresh, return_shape=True)(*arguments)
    kinds = tuple(jax.random.key_impl(array) if _is_key(array) else None for array in closed.consts)
    jaxpr = without_constants(closed)
    program = _Program(_fingerprint(jaxpr), jax.tree.structure(result), kinds, jaxpr)
    return TracedFunction([_snapshot(array) for array in closed.consts], program)


def trace(function: Callable[..., object], *arguments: object, what: str, remedy: str) -> TracedFunction:
    """`as_program` for a user's function. `what` and `remedy` go into the error."""
    try:
        # A GPU would round the operands of a plain product to ten bits.
        with jax.default_matmul_precision(setting("jax_default_matmul_precision") or "highest"):
            traced = as_program(function, *arguments)
    except UserFunctionError:
        raise
    except (TypeError, IndexError, AttributeError, ValueError) as error:
        cause = f"{type(error).__name__}: {first_line(error)}"
        if isinstance(error, jax.errors.TracerBoolConversionError):
            remedy = f"write a & b for `and`, a | b for `or`, ~a for `not` and jnp.where for `if`; otherwise {remedy}"
        raise UserFunctionError(f"JAX cannot trace {what} ({cause}); {remedy}") from error
    return replace(traced, retrace=partial(trace, function, what=what, remedy=remedy))


def checked_result(answer: Any, shape: tuple[int, ...], kinds: str, wanted: str, xp: ModuleType = jnp) -> Any:
    """The answer as an array of this shape, with a dtype of one of these kinds. `wanted` says that in words."""
    try:
        array = xp.asarray(answer)
    except (TypeError, ValueError):
        raise UserFunctionError(f"{wanted}, in one array, but it returned a {type(answer).__name__}") from None
    if array.shape != shape:
        raise UserFunctionError(f"{wanted}, in shape {shape}, but it returned shape {array.shape}")
    if array.dtype.kind not in kinds:
        hint = "; compare adjusted p-values with alpha" if kinds == "b" else ""
        raise UserFunctionError(f"{wanted}, but it returned dtype {array.dtype}{hint}")
    return array


def _is_traced_function(node: object) -> bool:
    return isinstance(node, TracedFunction)


def traced_functions(tree: PyTree) -> list[TracedFunction]:
    return list(filter(_is_traced_function, jax.tree.leaves(tree, _is_traced_function)))


def traced_at_each_call(tree: PyTree) -> PyTree:
    """Have the users' functions in a tree traced anew at each call.

    Inside `shard_map`, a trace fits only arguments that vary over the same mesh axes as its own did.
    """

    def anew(node: Any) -> object:
        return (lambda *arguments: node.retrace(*arguments)(*arguments)) if _is_traced_function(node) else node

    return jax.tree.map(anew, tree, is_leaf=_is_traced_function)


def largest_array(tree: PyTree) -> int:
    """The most values that any of the users' functions in it holds in one array."""
    return max((each.program.largest_array for each in traced_functions(tree)), default=1)


def digest_of(traced: TracedFunction) -> str:
    """A hash of a traced function's program and its arrays."""
    return hashlib.sha256(repr((traced.program.digest, *map(contents_of, traced.closed_over))).encode()).hexdigest()


def same_computation(a: TracedFunction, b: TracedFunction) -> bool:
    return digest_of(a) == digest_of(b)
