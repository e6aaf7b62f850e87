"""The matrix of samples by features, checked."""

import numpy as np

from jaxmt._host import containers
from jaxmt._host.runtime import warn
from jaxmt._host.text import listing
from jaxmt._jax.types import Data
from jaxmt.linear import measurements


def as_matrix(x: Data) -> np.ndarray:
    values = containers.to_floats(x, "data", booleans=True)
    if values.ndim != 2:
        hint = "; for one feature, pass x[:, None]" if values.ndim == 1 else ""
        raise ValueError(
            f"x must have a row for each sample and a column for each feature, got shape {values.shape}{hint}"
        )
    if len(values) < 2:
        raise ValueError(f"x must have a row for each of at least 2 samples, got shape {values.shape}")
    return values


def _warn_of_gaps(x: Data, absent: np.ndarray) -> None:
    features, incomplete, by_sample = absent.shape[1], int(absent.any(axis=0).sum()), absent.sum(axis=1)
    blank = np.flatnonzero(by_sample == features)
    if 0 < blank.size < len(absent):
        warn(
            f"the samples {listing(list(map(str, containers.names_at(x, 0, blank))), 8)} have no values, which makes "
            "every feature missing; leave them out"
        )
    else:
        (worst,) = containers.names_at(x, 0, [by_sample.argmax()])
        warn(
            f"{incomplete:,} of {features:,} features have a missing or infinite value, and cannot be tested; "
            f"sample {str(worst)!r} lacks the most, {by_sample.max():,}. Leave such samples out, or fill the gaps"
        )


def usable_features(x: Data, values: np.ndarray, *, about_zero: bool) -> np.ndarray:
    """Those that are complete, finite and not constant. In a test `about_zero`, only 0 is a useless constant."""
    low, high = values.min(axis=0), values.max(axis=0)
    complete = np.isfinite(low) & np.isfinite(high)
    if 2 * complete.sum() < complete.size:
        _warn_of_gaps(x, ~np.isfinite(values))
    measurements.warn_of_other_columns(x, values)
    if not about_zero:
        measurements.warn_of_raw_counts(values, low, high)
        measurements.warn_of_zeros_apart(values, low, high)
    return np.flatnonzero(complete & ((low != 0) | (high != 0) if about_zero else low < high))
