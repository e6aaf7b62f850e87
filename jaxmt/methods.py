"""From a method's name and n to its constants. JAX is imported only where an LP or a `Procedure` needs it."""

import math
import time
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxmt import _checks, lp
from jaxmt.catalogue import METHODS, Method, find_method
from jaxmt.core.rates import FDR, Rate
from jaxmt.core.staircase import levels
from jaxmt.core.validity import largest_bound

if TYPE_CHECKING:
    from jaxmt.core.procedure import Procedure

MAX_N = 20_000_000


class _Budget(NamedTuple):
    max_iterations: int | None = None
    deadline: float | None = None
    progress: bool | None = None


def _harmonic(n: int) -> float:
    if n < 1000:
        return math.fsum(1 / i for i in range(1, n + 1))
    return math.log(n) + np.euler_gamma + 1 / (2 * n) - 1 / (12 * n**2) + 1 / (120 * n**4)


def _base_constants(base: str, n: int, rate: Rate, count: int) -> np.ndarray:
    rank = np.arange(1.0, count + 1)
    if base == "rs":
        assert not isinstance(rate, FDR)
        m = levels(n, rate)[:count]
        return m / (n + m - np.maximum(rank, min(rate.k, n)))
    if base in ("bh", "by"):
        return np.divide(rank, float(n) if base == "bh" else n * _harmonic(n), out=rank)
    if base == "holm":
        return 1 / (float(n + 1) - rank)
    return np.full(count, 0.0 if base == "zero" else 1 / n)


def check_size(method: Method, n: int) -> None:
    if method.improved and n > lp.MAX_N:
        plain = method.name.removesuffix("-mod") if method.name.endswith("-mod") else "fdp-rs-sd"
        raise ValueError(
            f"{method.name} needs an LP, which has a limit of n = {lp.MAX_N:,}, got {n:,}; "
            f"use {plain if n <= MAX_N else 'holm or by'} instead"
        )
    if n > MAX_N:
        raise ValueError(
            f"{method.name} holds all n constants here, with a limit of n = {MAX_N:,}, got {n:,}; "
            "jaxmt.correct with holm, by or bh takes any n"
        )


def _compute(method: Method, n: int, rate: Rate, budget: _Budget) -> np.ndarray:
    if n == 0:
        return np.zeros(0)
    if method.base == "blend":
        free, best = (_constants(METHODS[name], n, rate, budget) for name in ("fdp-free-sd", "fdp-bh-sd-mod"))
        constants = (free + best) / 2
    else:
        constants = _base_constants(method.base, n, rate, n)
    if method.rescaled:
        constants /= largest_bound(constants, rate, method.step)
    if method.improved:
        from jaxmt.lp.improve import improve

        seconds = None if budget.deadline is None else max(budget.deadline - time.monotonic(), 1e-9)
        constants = improve(
            constants,
            rate,
            method.step,
            max_iterations=budget.max_iterations,
            max_seconds=seconds,
            progress=budget.progress,
        ).constants
    constants.flags.writeable = False
    return constants


def _make_procedure(method: Method, n: int, rate: Rate, budget: _Budget) -> "Procedure":
    from jaxmt.core.procedure import Procedure

    return Procedure(_constants(method, n, rate, budget), rate, method.step, name=method.name, assumes=method.assumes)


def _memoised(function: Any) -> Any:
    """Remember many small results and a few large ones, but none that depends on the clock."""
    small, large, huge = (lru_cache(maxsize=size)(function) for size in (512, 32, 2))

    def choose(method: Method, n: int, rate: Rate, budget: _Budget) -> Any:
        limited = budget.deadline is not None or budget.max_iterations is not None
        return (function if limited else small if n <= 50_000 else large if n <= lp.MAX_N else huge)(
            method, n, rate, budget
        )

    return choose


_constants, _procedure = _memoised(_compute), _memoised(_make_procedure)


def first_constants(method: Method, n: int, rate: Rate, count: int) -> np.ndarray:
    """The first `count` of the n constants. The classical methods never build the rest, so n may be huge."""
    if not (method.rescaled or method.improved):
        return _base_constants(method.base, n, rate, count)
    check_size(method, n)
    return _constants(method, n, rate, _Budget())[:count]


def procedure(
    method: str,
    n: int,
    *,
    gamma: float = 0.05,
    k: int = 1,
    max_iterations: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> "Procedure":
    """The named procedure for n hypotheses, with float64 constants. Results are memoised.

    `gamma` applies to the `fdp-*` methods, and `k` to those and the `kfwer-*` ones. The budgets and `progress`
    go to `jaxmt.improve`; a call with a budget is solved afresh.
    """
    found = find_method(method)
    n, rate = _checks.whole_number(n, "n", 0), found.rate(gamma, k)
    if not found.has_constants:
        raise ValueError(f"{found.name} has no thresholds of the form alpha * c; use it through jaxmt.correct")
    check_size(found, n)
    max_iterations, max_seconds = lp.check_budget(max_iterations, max_seconds)
    deadline = None if max_seconds is None else time.monotonic() + max_seconds
    return _procedure(found, n, rate, _Budget(max_iterations, deadline, progress))
