"""`correct`: the front door. Users' arrays in, a `Result` out, in float64 whatever JAX's settings are."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxmt import _checks
from jaxmt.core.rates import Rate
from jaxmt.core.scales import Scale, find_scale
from jaxmt.core.validity import valid_constants
from jaxmt.correction import containers
from jaxmt.correction.families import adjust_families
from jaxmt.correction.result import Result
from jaxmt.methods import DEFAULT_METHOD, find_method
from jaxmt.methods.record import Family, monotone

if TYPE_CHECKING:
    from jaxmt.core.procedure import Procedure

__all__ = ["Result", "correct"]

_LARGEST_N = 2**53


class _Plan(NamedTuple):
    name: str
    rate: Rate
    assumes: str | None
    n: int | None  # None: each family's number of values
    rule: Callable[[np.ndarray], np.ndarray]


def _plan_method(name: str, n: int | None, gamma: Any, k: Any, scale: Scale) -> _Plan:
    method = find_method(name)
    rate = method.rate(gamma, k)

    def rule(ordered: np.ndarray) -> np.ndarray:
        return method.adjust(ordered, Family(n or ordered.shape[-1], rate), scale)

    return _Plan(method.name, rate, method.assumes, n, rule)


def _plan_procedure(procedure: Any, n: int | None, scale: Scale) -> _Plan:
    from jaxmt.core.procedure import Procedure, check_own_reject

    if not isinstance(procedure, Procedure):
        raise ValueError(f"method must be a method's name or a jaxmt.Procedure, got {procedure!r}")
    check_own_reject(procedure)
    if n not in (None, procedure.n):
        raise ValueError(f"n = {n} does not match the procedure, which is for n = {procedure.n}")
    if procedure.assumes is None:
        constants = valid_constants(procedure.constants, procedure.rate, procedure.step)
    else:
        constants = _checks.constants(procedure.constants)

    def rule(ordered: np.ndarray) -> np.ndarray:
        return monotone(scale.over(ordered, constants[: ordered.shape[-1]]), procedure.step, scale)

    return _Plan(procedure.name or "the procedure", procedure.rate, procedure.assumes, procedure.n, rule)


def correct(
    p: Any,
    method: "str | Procedure" = DEFAULT_METHOD,
    *,
    alpha: float = 0.05,
    gamma: float = 0.05,
    k: int = 1,
    n: int | None = None,
    axis: Any = ...,
    scale: str = "p",
) -> Result:
    """Correct p-values for multiple testing.

    By default: with probability at least 1 − α, at most a share γ of the rejections are false, under any dependence.

    Args:
        p: a list, a NumPy, masked or JAX array, a Series or a DataFrame. Missing values (NaN, None, masked, NA)
            stay in place, are never rejected, and are left out of n.
        method: a name from `jaxmt methods`, or a `Procedure`, which brings its own n, γ and k.
        gamma: the tolerated share of false rejections, for the `fdp-*` methods.
        k: the number of false rejections that makes an error, for the `fdp-*` and `kfwer-*` methods.
        n: the size of the family, if only some of its p-values are given. The absent ones are never rejected.
        axis: where the families lie; required with two or more dimensions. None pools all values.
        scale: "p", "log" or "neglog10", for `p`, `adjusted` and `threshold`. `alpha` is always a probability.
    """
    alpha, on_scale = _checks.level(alpha), find_scale(scale)
    n = None if n is None else _checks.whole_number(n, "n", 0)
    if n is not None and n > _LARGEST_N:
        raise ValueError(f"n must be at most 2**53, got {n:.3g}")
    plan = (
        _plan_method(method, n, gamma, k, on_scale) if isinstance(method, str) else _plan_procedure(method, n, on_scale)
    )
    values = containers.to_floats(p)
    axis = containers.family_axis(p, values.shape, axis)
    on_scale.check(values)

    moved = values.reshape(-1) if axis is None else np.moveaxis(values, axis, -1)
    families = np.ascontiguousarray(on_scale.flip(moved)).reshape(int(np.prod(moved.shape[:-1])), moved.shape[-1])
    missing = np.isnan(families).sum(axis=1)
    present = families.shape[1] - missing
    if plan.n is not None and present.max(initial=0) > plan.n:
        raise ValueError(f"{plan.name} is set up for n = {plan.n}, but the length of the family is {present.max()}")
    adjusted = adjust_families(families, present, on_scale, plan.rule)
    reject = adjusted <= on_scale.of(alpha)
    count = reject.sum(axis=1)
    threshold = np.where(count > 0, families.max(axis=1, where=reject, initial=-np.inf), np.nan)

    def in_place(rows: np.ndarray) -> Any:
        restored = rows.reshape(values.shape) if axis is None else np.moveaxis(rows.reshape(moved.shape), -1, axis)
        return containers.like(p, restored)

    def by_family(summary: np.ndarray) -> Any:
        return containers.per_family(p, summary, values.shape, axis)

    return Result(
        reject=in_place(reject),
        adjusted=in_place(on_scale.flip(adjusted)),
        count=by_family(count),
        threshold=by_family(on_scale.flip(threshold)),
        n=by_family(present if plan.n is None else np.full(present.size, plan.n)),
        missing=by_family(missing),
        p=containers.like(p, values),
        method=plan.name,
        rate=plan.rate,
        alpha=alpha,
        assumes=plan.assumes,
        scale=scale,
    )
