"""Weights for hypotheses: checked, scaled to a mean of 1, and applied."""

import numpy as np

from jaxmt._host import alignment, containers
from jaxmt._jax.arrays import namespace, stop_gradient
from jaxmt._jax.types import ArrayT, Data
from jaxmt.core.scales import Scale


def checked(p: Data, values: np.ndarray, weights: Data, *, allow_missing: bool = False) -> np.ndarray:
    """In float64, with 0 beside each missing p-value. With `allow_missing`, the p-values are not known yet."""
    weights = containers.to_floats(alignment.aligned_with(p, weights, "weights"), "weights")
    if weights.shape != values.shape:
        raise ValueError(f"weights must have the shape of p, {values.shape}, got {weights.shape}")
    for bad, problem in (
        ((weights < 0) | np.isinf(weights), "is {}; weights must be finite and not negative"),
        (np.isnan(weights) & ~np.isnan(values) & (not allow_missing), "is missing, but its p-value is not"),
    ):
        if bad.any():
            index = np.unravel_index(bad.argmax(), bad.shape)
            raise ValueError(f"the weight at position {containers.position(index)} {problem.format(weights[index])}")
    return np.where(np.isnan(values), 0, weights)


def to_mean_one(weights: ArrayT, present: ArrayT, axis: int = -1) -> ArrayT:
    """Each family over its `present` values. Equal weights become exactly 1, and large ones cannot overflow."""
    xp = namespace(weights)
    largest = stop_gradient(weights.max(axis=axis, keepdims=True, initial=0))  # it cancels
    shares = weights / xp.where(largest > 0, largest, 1)
    total = shares.sum(axis=axis, keepdims=True)
    return shares * (xp.expand_dims(present, axis) / xp.where(total > 0, total, 1))


def normalised(weights: ArrayT, is_missing: ArrayT, is_left_out: ArrayT, axis: int) -> tuple[ArrayT, ArrayT]:
    """For a traced call: the weights at a mean of 1, and whether each family's would pass in a concrete one."""
    xp = namespace(weights)
    is_bad = (weights < 0) | xp.isinf(weights) | (xp.isnan(weights) & ~is_missing)
    weights = xp.where(is_left_out | is_bad | xp.isnan(weights), 0, weights)
    usable = ~is_bad.any(axis) & ((weights > 0).any(axis) | is_missing.all(axis))
    return to_mean_one(weights, (~is_left_out).sum(axis).astype(weights.dtype), axis), usable


def divided(families: ArrayT, weights: ArrayT, scale: Scale) -> ArrayT:
    """p / w, which is infinite at a weight of 0."""
    xp, is_missing = namespace(families), namespace(families).isnan(families)
    ratio = scale.over(xp.where(is_missing, scale.one, families), weights)  # a NaN would reach the weights' gradient
    return xp.where(is_missing, xp.nan, xp.where(weights > 0, ratio, xp.inf))
