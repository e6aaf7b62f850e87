"""Finds random keys that a traced function uses twice, or that do not come from its arguments.

Each variable gets a number that stands for how it was computed, so two keys with one number hold the same bits.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

_DRAWS = "random_bits", "random_gamma"
_PERMUTATION = "_shuffle"  # a test may well use the same permutations in each replicate


class _Value(NamedTuple):
    number: Hashable
    follows_the_arguments: bool


def is_key(variable: Any) -> bool:
    return hasattr(variable.aval, "dtype") and jax.dtypes.issubdtype(variable.aval.dtype, jax.dtypes.prng_key)


def _is_a_draw(equation: JaxprEqn) -> bool:
    """Whether an equation is a random draw.

    The samplers of `jax.random` are calls with private names, and count as one draw whatever they do inside.
    """
    is_sampler = str(equation.params.get("name", "")).startswith("_") and not any(map(is_key, equation.outvars))
    return any(map(is_key, equation.invars)) and (equation.primitive.name in _DRAWS or is_sampler)


def _inner_programs(equation: JaxprEqn) -> list[Jaxpr]:
    programs = [each for each in jax.tree.leaves(equation.params) if isinstance(each, ClosedJaxpr | Jaxpr)]
    return [each if isinstance(each, Jaxpr) else each.jaxpr for each in programs]


class KeyUse:
    """How a program uses random keys. Its first inputs are the arrays that it closed over."""

    def __init__(self, jaxpr: Jaxpr, closed_over: int) -> None:
        self._numbers: dict[Hashable, int] = {}
        self._draws = Counter[Hashable]()
        self.has_a_fixed_key = False
        inputs = range(len(jaxpr.constvars) + len(jaxpr.invars))
        self._walk(jaxpr, [_Value(object(), place >= closed_over) for place in inputs])
        self.has_a_reused_key = any(count > 1 for count in self._draws.values())

    def _walk(self, jaxpr: Jaxpr, given: Sequence[_Value]) -> list[_Value]:
        variables = [*jaxpr.constvars, *jaxpr.invars]
        constants = [_Value(object(), False) for _ in range(len(variables) - len(given))]
        values = dict(zip(variables, [*constants, *given], strict=True))

        def value_of(atom: Any) -> _Value:
            return _Value(repr(atom.val), False) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = self._results(equation, list(map(value_of, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(value_of, jaxpr.outvars))

    def _results(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        follows, inner = any(each.follows_the_arguments for each in inputs), _inner_programs(equation)
        if _is_a_draw(equation):
            key = next(value for value, atom in zip(inputs, equation.invars, strict=True) if is_key(atom))
            self._draws[key.number] += 1
            self.has_a_fixed_key |= not key.follows_the_arguments and equation.params.get("name") != _PERMUTATION
        elif equation.primitive.name in ("jit", "pjit"):
            return self._walk(inner[0], inputs)
        else:
            for program in inner:  # loops and branches, each by itself
                self._walk(program, [_Value(object(), follows) for _ in program.invars])
        recipe = object() if inner else (equation.primitive, repr(equation.params), *(each.number for each in inputs))
        number = self._numbers.setdefault(recipe, len(self._numbers))
        return [_Value((number, place), follows) for place in range(len(equation.outvars))]
