"""Examines a user's function for mistakes that would give a wrong number in silence, once for each program."""

import inspect
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxmt._host import checks
from jaxmt._host.runtime import warn
from jaxmt._jax.key_use import KeyUse, is_key
from jaxmt._jax.user_functions import TracedFunction, UserFunctionError, same_computation

_MOST_REMEMBERED = 256
_mistakes: dict[Hashable, list[str]] = {}


class Slips:
    def __init__(self) -> None:
        self.index_past_the_end: str | None = None  # JAX would take the last entry
        self.doubts: dict[str, None] = {}


def _watched(n: int, slips: Slips) -> np.ndarray:
    class Watched(np.ndarray):
        def __getitem__(self, index: Any) -> Any:
            try:
                part = np.asarray(np.asarray(self)[index])
            except IndexError as error:
                if "out of bounds" in str(error):
                    slips.index_past_the_end = str(error)
                raise
            if isinstance(index, slice) and not part.size and (index.start or 0) >= len(self) > 0:
                slips.doubts[f"takes a slice from {index.start} of only {len(self):,} entries, which is empty"] = None
            return part.view(Watched)

        def __iter__(self) -> Any:
            return (self[place] for place in range(len(self)))

        def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> object:
            plain = [np.asarray(each) if isinstance(each, Watched) else each for each in inputs]
            if ufunc is np.add and method == "__call__" and all(np.result_type(each) == np.bool_ for each in plain):
                slips.doubts['adds booleans, which gives their "or"; count with sum([a, b]), or write a | b'] = None
            return np.asarray(getattr(ufunc, method)(*plain, **options)).view(Watched)

    return np.ones(n, bool).view(Watched)


def mistakes_in(function: Callable[..., object], n: int) -> Slips:
    """Describe the likely mistakes in a `function` of two vectors of n booleans."""
    slips = Slips()

    def call() -> None:
        function(_watched(n, slips), _watched(n, slips))

    # What works only on JAX's arrays ends the call early. In a trace, `jax.numpy` compiles nothing.
    with suppress(Exception), np.errstate(all="ignore"):
        jax.eval_shape(call)
    return slips


def _code_of(function: Callable[..., object]) -> object:
    """Identify a function by its Python code, since two functions may have one program and different mistakes."""
    function = inspect.unwrap(function)
    return _code_of(function.func) if isinstance(function, partial) else getattr(function, "__code__", type(function))


def _mistakes_with_keys(traced: TracedFunction) -> list[str]:
    use, found = KeyUse(traced.program.jaxpr, len(traced.closed_over)), []
    if use.has_a_reused_key:
        found.append(
            "draws twice from one random key, so the draws are not independent; give each its own, from "
            "jax.random.split"
        )
    if use.has_a_fixed_key and any(map(is_key, traced.arguments)):
        found.append(
            "draws from a fixed random key, so those draws are the same in every replicate; derive every key from the "
            "one that it is given, and draw a fixed design beforehand"
        )
    return found


def _refuse_frozen_draws(traced: TracedFunction, again: TracedFunction, what: str) -> None:
    if not checks.is_traced(traced.closed_over) and not same_computation(traced, again):
        raise UserFunctionError(
            f"{what} gives other values each time for the same arguments. It is compiled, so NumPy's draws would be "
            "frozen into one replicate; a Rule may take a `key` for jax.random, or have jit=False"
        )


def _mistakes_with_flags(function: Callable[..., object], n: int, what: str) -> list[str]:
    slips = mistakes_in(function, n)
    if slips.index_past_the_end:
        raise UserFunctionError(f"{what} takes an index past the end ({slips.index_past_the_end}); indices start at 0")
    return list(slips.doubts)


def examine(
    traced: TracedFunction,
    function: Callable[..., object],
    what: str,
    *,
    again: Callable[[], TracedFunction] | None = None,
    flags: int | None = None,
) -> None:
    """Refuse what is plainly invalid, and warn of the rest.

    Args:
        traced: the function's trace.
        function: as the user gave it.
        what: how a message names it.
        again: makes a second trace, which shows frozen draws.
        flags: for a function of (reject, null), their length.
    """
    key = traced.program, _code_of(function)
    if (found := _mistakes.get(key)) is None:
        if again is not None:
            _refuse_frozen_draws(traced, again(), what)
        found = _mistakes_with_keys(traced) + ([] if flags is None else _mistakes_with_flags(function, flags, what))
        if len(_mistakes) >= _MOST_REMEMBERED:
            _mistakes.clear()
        _mistakes[key] = found
    for mistake in found:
        warn(f"{what} {mistake}")
