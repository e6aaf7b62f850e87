"""`correct`: the front door. Users' arrays in, a `Result` out, in float64 whatever JAX's settings are."""

from collections.abc import Callable
from functools import partial
from itertools import repeat
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxmt import _checks, _labels
from jaxmt.core.rates import Rate
from jaxmt.core.scales import Scale, find_scale
from jaxmt.core.validity import valid_constants
from jaxmt.correction import weights as weighting
from jaxmt.correction.families import adjust_families
from jaxmt.correction.partition import AlongAxes, ByLabel
from jaxmt.correction.result import Result
from jaxmt.methods import DEFAULT_METHOD, METHODS, find_method
from jaxmt.methods.record import Family, monotone

if TYPE_CHECKING:
    from jaxmt.core.procedure import Procedure


class _Correction(NamedTuple):
    name: str
    rate: Rate
    assumes: str | None
    n: int | None  # None: each family's number of values
    rule: Callable[..., np.ndarray]


def _by_name(name: str, n: int | None, gamma: Any, k: Any, scale: Scale, weighted: bool) -> _Correction:
    method = find_method(name)
    rate = method.rate(gamma, k)
    if weighted and method.weighted is None:
        others = ", ".join(each.name for each in METHODS.values() if each.weighted and each.name.count("-") < 2)
        raise ValueError(f"{method.name} takes no weights; those that do are {others}, fdp-* and kfwer-*")

    def rule(ordered: np.ndarray, weights: Any = None) -> np.ndarray:
        return method.adjust(ordered, Family(n or ordered.shape[-1], rate), scale, weights)

    return _Correction(method.name, rate, (weighted and method.assumes_with_weights) or method.assumes, n, rule)


def _by_procedure(procedure: Any, n: int | None, gamma: Any, k: Any, scale: Scale, weighted: bool) -> _Correction:
    from jaxmt.core.procedure import Procedure, check_own_reject, warn_of_idle_rate

    if not isinstance(procedure, Procedure):
        raise ValueError(f"method must be a method's name or a jaxmt.Procedure, got {procedure!r}")
    check_own_reject(procedure)
    warn_of_idle_rate(procedure, gamma, k)
    if weighted:
        raise ValueError("a Procedure's constants were fixed without weights; give a method's name with weights")
    if n not in (None, procedure.n):
        raise ValueError(f"n = {n} does not match the procedure, which is for n = {procedure.n}")
    if procedure.assumes is None:
        constants = valid_constants(procedure.constants, procedure.rate, procedure.step)
    else:
        constants = _checks.constants(procedure.constants)

    def rule(ordered: np.ndarray) -> np.ndarray:
        return monotone(scale.over(ordered, constants[: ordered.shape[-1]]), procedure.step, scale)

    return _Correction(procedure.name or "the procedure", procedure.rate, procedure.assumes, procedure.n, rule)


class _Outcome(NamedTuple):
    """The result for a block of families of one length, each in a row."""

    adjusted: np.ndarray
    reject: np.ndarray
    weights: Any
    rejections: np.ndarray
    threshold: np.ndarray
    n: np.ndarray
    missing: np.ndarray


def _correct_rows(
    families: np.ndarray, weights: Any, chosen: _Correction, scale: Scale, alpha: float, name: Callable[[int], str]
) -> _Outcome:
    missing = np.isnan(families).sum(axis=1)
    present = families.shape[1] - missing
    if chosen.n is not None and present.max(initial=0) > chosen.n:
        longest = int(present.argmax())
        raise ValueError(
            f"{chosen.name} is set up for n = {chosen.n}, but the length of {name(longest)} is {present[longest]}"
        )
    if weights is not None:
        if chosen.n is not None and (short := (present < chosen.n) & (present > 0)).any():
            raise ValueError(
                f"weights must cover the whole family, but {name(int(short.argmax()))} has only "
                f"{present[short.argmax()]:,} of n = {chosen.n:,} p-values; give them all, or no weights"
            )
        if (all_zero := ~weights.any(axis=1) & (present > 0)).any():
            raise ValueError(f"the weights of {name(int(all_zero.argmax()))} are all zero")
        weights = weighting.to_mean_one(weights, present)
        families = weighting.divided(families, weights, scale)
    adjusted = adjust_families(families, present, scale, chosen.rule, weights)
    reject = adjusted <= scale.of(alpha)
    count = reject.sum(axis=1)
    threshold = np.where(count > 0, families.max(axis=1, where=reject, initial=-np.inf), np.nan)
    n = present if chosen.n is None else np.full(present.size, chosen.n)
    return _Outcome(scale.flip(adjusted), reject, weights, count, scale.flip(threshold), n, missing)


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
    weights: Any = None,
    groups: Any = None,
) -> Result:
    """Correct p-values for multiple testing.

    By default: with probability at least 1 − α, at most a share γ of the rejections are false, under any dependence.

    Args:
        p: a list, a NumPy, masked, JAX, dask or xarray array, a Series or a DataFrame. Missing values (NaN, None,
            masked, NA) stay in place, are never rejected, and are left out of n.
        method: a name from `jaxmt methods`, or a `Procedure`, which brings its own n, γ and k.
        gamma: the tolerated share of false rejections, for the `fdp-*` methods.
        k: the number of false rejections that makes an error, for the `fdp-*` and `kfwer-*` methods.
        n: the size of the family, if only some of its p-values are given. The absent ones are never rejected.
        axis: where the families lie, by number or name; required with two or more dimensions. None pools all values.
        scale: "p", "log", "log10", "neglog10" or "phred", for `p`, `adjusted` and `threshold`; never for `alpha`.
        weights: how promising each hypothesis is, in the shape of `p`. They must not depend on the p-values. Each
            family's are scaled to a mean of 1, the method runs on p / weight, and `threshold` is then of p / weight.
        groups: a label for each p-value. Each group is a family of its own, and the summaries are dicts by label.
    """
    alpha, on_scale = _checks.level(alpha), find_scale(scale)
    n = None if n is None else _checks.family_size(n)
    if isinstance(method, str):
        chosen = _by_name(method, n, gamma, k, on_scale, weights is not None)
    else:
        chosen = _by_procedure(method, n, gamma, k, on_scale, weights is not None)
    p = _labels.computed(p)
    values = _labels.to_floats(p)
    parts = AlongAxes(p, values.shape, axis) if groups is None else ByLabel(p, values, groups, axis)
    values = on_scale.check(values)
    weights_by_block = repeat(None) if weights is None else parts.split(weighting.checked(p, values, weights))
    outcomes = [
        _correct_rows(rows, of_rows, chosen, on_scale, alpha, partial(parts.name, block))
        for block, (rows, of_rows) in enumerate(zip(parts.split(on_scale.flip(values)), weights_by_block, strict=False))
    ]
    blocks = _Outcome(*zip(*outcomes, strict=True))
    return Result(
        reject=_labels.like(p, parts.join(blocks.reject, False)),
        adjusted=_labels.like(p, parts.join(blocks.adjusted, np.nan)),
        count=parts.summary(blocks.rejections),
        threshold=parts.summary(blocks.threshold),
        n=parts.summary(blocks.n),
        missing=parts.summary(blocks.missing),
        weights=None if weights is None else _labels.like(p, parts.join(blocks.weights, 0.0)),
        p=_labels.like(p, values),
        method=chosen.name,
        rate=chosen.rate,
        alpha=alpha,
        assumes=chosen.assumes,
        scale=scale,
    )
