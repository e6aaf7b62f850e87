"""`correct` on concrete input: checked, computed in float64 with NumPy, and with its labels kept."""

from collections.abc import Callable
from functools import partial
from itertools import repeat
from typing import NamedTuple, cast

import numpy as np

from jaxmt._host import alignment, containers
from jaxmt._jax.types import Axis, Data, Number
from jaxmt.correction.partition import AlongAxes, ByLabel
from jaxmt.correction.pipeline import decide, prepare, weigh
from jaxmt.correction.result import Result
from jaxmt.methods.choice import Choice


class _Outcome(NamedTuple):
    """The result for a block of families of one length, each in a row."""

    reject: np.ndarray
    adjusted: np.ndarray
    rejections: np.ndarray
    threshold: np.ndarray
    weights: np.ndarray | None
    n: np.ndarray
    missing: np.ndarray


def checked_weights(p: Data, weights: Data, is_missing: np.ndarray) -> np.ndarray:
    """Check the weights, and give them in float64 in the order of `p`. One may be missing only where its p-value is."""
    weights = containers.to_floats(alignment.aligned_with(p, weights, "weights"), "weights")
    if weights.shape != is_missing.shape:
        raise ValueError(f"weights must have the shape of p, {is_missing.shape}, got {weights.shape}")
    for bad, problem in (
        ((weights < 0) | np.isinf(weights), "is {}; weights must be finite and not negative"),
        (np.isnan(weights) & ~is_missing, "is missing, but its p-value is not"),
    ):
        if bad.any():
            index = np.unravel_index(bad.argmax(), bad.shape)
            raise ValueError(f"the weight at position {containers.position(index)} {problem.format(weights[index])}")
    return weights


def _check_sizes(present: np.ndarray, weights: np.ndarray | None, choice: Choice, name: Callable[[int], str]) -> None:
    n = choice.n
    if n is not None and present.max(initial=0) > n:
        longest = int(present.argmax())
        raise ValueError(
            f"{choice.name} is set up for n = {n}, but the length of {name(longest)} is {present[longest]}"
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
    values: np.ndarray, weights: np.ndarray | None, choice: Choice, alpha: float, name: Callable[[int], str]
) -> _Outcome:
    setting, missing = choice.setting, np.isnan(values).sum(axis=1)
    present = values.shape[1] - missing
    families = weigh(prepare(values, setting), weights, setting, axis=1)
    _check_sizes(present, families.weights, choice, name)
    n = present if setting.n is None else np.full(present.size, setting.n)
    return _Outcome(*decide(families, choice.method, setting, alpha, axis=1), families.weights, n, missing)


def correct_concrete(
    p: Data, choice: Choice, alpha: float, axis: Axis, weights: Data | None, groups: Data | None
) -> Result:
    values = containers.to_floats(p, "e-values" if choice.method.takes_e_values else "p-values")
    scale = choice.scale
    weights, groups = alignment.aligned_with_each_other(p, "p", {"weights": weights, "groups": groups})
    parts = AlongAxes(p, values.shape, axis) if groups is None else ByLabel(p, values, groups, axis)
    values = scale.check(values)
    weights_by_block = repeat(None) if weights is None else parts.split(checked_weights(p, weights, np.isnan(values)))
    outcomes = [
        _correct_rows(rows, next(weights_by_block), choice, alpha, partial(parts.name, block))
        for block, rows in enumerate(parts.split(values))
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
        method=choice.name,
        rate=choice.rate,
        alpha=cast(Number, alpha),
        assumes=choice.assumes,
        scale=scale.name,
    )
