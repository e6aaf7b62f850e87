"""The matrix of samples by features, checked."""

from typing import Any

import numpy as np

from jaxmt import _labels


def as_matrix(x: Any) -> np.ndarray:
    values = _labels.to_floats(x, "data", booleans=True)
    if values.ndim != 2:
        hint = "; for one feature, pass x[:, None]" * (values.ndim == 1)
        raise ValueError(
            f"x must have a row for each sample and a column for each feature, got shape {values.shape}{hint}"
        )
    if len(values) < 2:
        raise ValueError(f"x must have a row for each of at least 2 samples, got shape {values.shape}")
    return values


def usable_features(values: np.ndarray) -> np.ndarray:
    """Those that are complete, finite and not constant."""
    low, high = values.min(axis=0), values.max(axis=0)
    return np.flatnonzero(np.isfinite(low) & np.isfinite(high) & (low < high))
