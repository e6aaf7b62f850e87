"""Weights for hypotheses: checked, scaled to a mean of 1, and applied."""

from typing import Any

import numpy as np

from jaxmt import _labels
from jaxmt.core.scales import Scale


def checked(p: Any, values: np.ndarray, weights: Any) -> np.ndarray:
    """In float64, with 0 beside each missing p-value."""
    weights = _labels.to_floats(_labels.aligned_with(p, weights, "weights"), "weights")
    if weights.shape != values.shape:
        raise ValueError(f"weights must have the shape of p, {values.shape}, got {weights.shape}")
    for bad, problem in (
        ((weights < 0) | np.isinf(weights), "is {}; weights must be finite and not negative"),
        (np.isnan(weights) & ~np.isnan(values), "is missing, but its p-value is not"),
    ):
        if bad.any():
            index = np.unravel_index(bad.argmax(), bad.shape)
            raise ValueError(f"the weight at position {_labels.position(index)} {problem.format(weights[index])}")
    return np.where(np.isnan(values), 0, weights)


def to_mean_one(weights: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Each row over its `present` values. Equal weights become exactly 1, and large ones cannot overflow."""
    largest = weights.max(axis=1, keepdims=True, initial=0)
    shares = weights / np.where(largest > 0, largest, 1)
    return shares * (present[:, None] / np.maximum(shares.sum(axis=1, keepdims=True), 1))


def divided(families: np.ndarray, weights: np.ndarray, scale: Scale) -> np.ndarray:
    """p / w, which is infinite at a weight of 0."""
    return np.where((weights > 0) | np.isnan(families), scale.over(families, weights), np.inf)
