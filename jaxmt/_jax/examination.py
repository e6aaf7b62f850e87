"""Examines a user's function for mistakes that would give a wrong number in silence, once for each program."""

import inspect
from collections.abc import Callable, Hashable
from functools import partial

from jaxmt._host import checks
from jaxmt._host.runtime import warn
from jaxmt._jax.key_use import KeyUse, is_key
from jaxmt._jax.user_functions import TracedFunction, UserFunctionError, same_computation
from jaxmt._jax.watched_flags import slips_in

_MOST_REMEMBERED = 256
_doubts: dict[Hashable, list[str]] = {}


def _code_of(function: Callable[..., object]) -> object:
    """Identify a function by its Python code, since two functions may have one program and different mistakes."""
    function = inspect.unwrap(function)
    return _code_of(function.func) if isinstance(function, partial) else getattr(function, "__code__", type(function))


def _doubts_about_keys(traced: TracedFunction) -> list[str]:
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


def _doubts_about_flags(function: Callable[..., object], n: int, what: str) -> list[str]:
    slips = slips_in(function, n)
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
    if (found := _doubts.get(key)) is None:
        if again is not None:
            _refuse_frozen_draws(traced, again(), what)
        found = _doubts_about_keys(traced) + ([] if flags is None else _doubts_about_flags(function, flags, what))
        if len(_doubts) >= _MOST_REMEMBERED:
            _doubts.clear()
        _doubts[key] = found
    for doubt in found:
        warn(f"{what} {doubt}")
