"""The matrix of samples by features, checked."""

from typing import Any

import numpy as np

from jaxmt._host import checks, containers
from jaxmt._host.options import option
from jaxmt._host.runtime import warn
from jaxmt._host.text import listing
from jaxmt._jax.types import Data
from jaxmt.linear.diagnostics import measurements


def as_array(x: Data, *, traced: bool) -> Any:
    """Convert the data to an array, samples first.

    A traced call keeps its precision, and a concrete one gets float64.
    """
    values: Any = x if checks.is_traced(x) else containers.to_floats(x, "data", booleans=True)
    if traced:
        import jax.numpy as jnp

        values = jnp.asarray(values)
        values = values.astype(
            jnp.promote_types(values.dtype, "float32") if jnp.issubdtype(values.dtype, jnp.floating) else float
        )
    if values.ndim < 2:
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
            f"sample {str(worst)!r} lacks the most, {by_sample.max():,}. Leave such samples out, or test "
            f"each feature on the samples that it has, with {option('nan_policy', 'omit')}"
        )


def check_values(x: Data, given: np.ndarray, values: np.ndarray, *, omits: bool, are_differences: bool) -> None:
    """Check the data, and warn of values that are missing or look raw.

    `values` are those `given`, once they are transformed.
    """
    low, high = values.min(axis=0), values.max(axis=0)
    complete = np.isfinite(low) & np.isfinite(high)
    if not omits and 2 * complete.sum() < complete.size:
        absent = ~np.isfinite(values) if values is given else ~np.isfinite(values) & given.any(axis=0)
        if 2 * absent.any(axis=0).sum() > complete.size:
            _warn_of_gaps(x, absent)
    measurements.warn_of_other_columns(x, given)
    if values is not given:
        measurements.warn_of_logarithms(given)
    if values is given and not are_differences:
        if omits:
            low, high = (extreme.reduce(values, axis=0) for extreme in (np.fmin, np.fmax))
        measurements.warn_of_raw_counts(values, low, high, complete)
        measurements.warn_of_zeros_apart(values, low, high)
