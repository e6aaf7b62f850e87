"""`correct` on concrete input: checked, computed in float64 with NumPy, and with its labels kept."""

from collections.abc import Callable
from functools import partial
from itertools import repeat
from typing import NamedTuple, cast

import numpy as np

from jaxmt._host import alignment, containers
from jaxmt._jax.types import Axis, Data, Number
from jaxmt.correction import weights as weighting
from jaxmt.correction.families import adjust_families
from jaxmt.correction.partition import AlongAxes, ByLabel
from jaxmt.correction.request import Request
from jaxmt.correction.result import Result
from jaxmt.methods.record import Family


class _Outcome(NamedTuple):
    """The result for a block of families of one length, each in a row."""

    adjusted: np.ndarray
    reject: np.ndarray
    weights: np.ndarray | None
    rejections: np.ndarray
    threshold: np.ndarray
    n: np.ndarray
    missing: np.ndarray


def _check_sizes(present: np.ndarray, weights: np.ndarray | None, request: Request, name: Callable[[int], str]) -> None:
    n = request.n
    if n is not None and present.max(initial=0) > n:
        longest = int(present.argmax())
        raise ValueError(
            f"{request.name} is set up for n = {n}, but the length of {name(longest)} is {present[longest]}"
        )
    if weights is None:
        return
    if n is not None and (short := (present < n) & (present > 0)).any():
        raise ValueError(
            f"weights must cover the whole family, but {name(int(short.argmax()))} has only "
            f"{present[short.argmax()]:,} of n = {n:,} p-values; give them all, or no weights"
        )
    if (all_zero := ~weights.any(axis=1) & (present > 0)).any():
        raise ValueError(f"the weights of {name(int(all_zero.argmax()))} are all zero")


def _correct_rows(
    families: np.ndarray, weights: np.ndarray | None, request: Request, alpha: float, name: Callable[[int], str]
) -> _Outcome:
    scale, missing = request.scale, np.isnan(families).sum(axis=1)
    present = families.shape[1] - missing
    _check_sizes(present, weights, request, name)
    if weights is not None:
        weights = weighting.to_mean_one(weights, present)
        families = weighting.divided(families, weights, scale)

    def adjust_sorted(ordered: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return request.method.adjust(ordered, Family(request.n or ordered.shape[-1], request.rate), scale, weights)

    adjusted = adjust_families(families, present, scale, adjust_sorted, weights)
    reject = adjusted <= scale.of(alpha)
    count = reject.sum(axis=1)
    threshold = np.where(count > 0, families.max(axis=1, where=reject, initial=-np.inf), np.nan)
    n = present if request.n is None else np.full(present.size, request.n)
    return _Outcome(scale.flip(adjusted), reject, weights, count, scale.flip(threshold), n, missing)


def correct_concrete(
    p: Data, request: Request, alpha: float, axis: Axis, weights: Data | None, groups: Data | None
) -> Result:
    values, scale = containers.to_floats(p), request.scale
    weights, groups = alignment.aligned_with_each_other(p, "p", {"weights": weights, "groups": groups})
    parts = AlongAxes(p, values.shape, axis) if groups is None else ByLabel(p, values, groups, axis)
    values = scale.check(values)
    weights_by_block = repeat(None) if weights is None else parts.split(weighting.checked(p, values, weights))
    outcomes = [
        _correct_rows(rows, their_weights, request, alpha, partial(parts.name, block))
        for block, (rows, their_weights) in enumerate(
            zip(parts.split(scale.flip(values)), weights_by_block, strict=False)
        )
    ]
    blocks = _Outcome(*zip(*outcomes, strict=True))
    return Result(
        reject=containers.like(p, parts.join(blocks.reject, False)),
        adjusted=containers.like(p, parts.join(blocks.adjusted, np.nan)),
        count=parts.summary(blocks.rejections),
        threshold=parts.summary(blocks.threshold),
        n=parts.summary(blocks.n),
        missing=parts.summary(blocks.missing),
        weights=None if weights is None else containers.like(p, parts.join(blocks.weights, 0.0)),
        p=containers.like(p, values),
        method=request.name,
        rate=request.rate,
        alpha=cast(Number, alpha),
        assumes=request.assumes,
        scale=scale.name,
    )
