"""Rows that follow each other in time: where a call takes them as independent, or its blocks are too short."""

import numpy as np

from jaxmt._host.options import option
from jaxmt._host.runtime import warn
from jaxmt.linear.design import Design
from jaxmt.linear.diagnostics.remedies import NO_REMEDY
from jaxmt.linear.least_squares import column_norms, safe_divide
from jaxmt.linear.serial import block_sums, prewhitened

FINDING = (
    "neighbouring rows are alike, as in a time series. Serial rows are taken as independent, so the test may err far "
    "more often than it claims"
)
_FEWEST_ROWS = 30
_LEAST_CORRELATION, _STANDARD_ERRORS = 0.08, 3
_WORTH_RANKING = 0.02  # a correlation of the values themselves
_OUTER_ROWS_FARTHEST = 0.36  # by chance, that is so in a third of the triples
_LONGER, _LARGEST_RATIO, _REMEDY_BLOCKS = 4, 1.25, 10


def _lag_products(rows: np.ndarray) -> np.ndarray:
    """The lag-1 products of unit rows as (feature, time). They add up to the mean correlation of neighbouring times."""
    return np.einsum("ft,ft->t", rows[:, 1:], rows[:, :-1]) / len(rows)


def is_autocorrelated(residuals: np.ndarray) -> bool:
    """Whether the rows look like a time series.

    In a series the outer of three rows lie farthest apart. That tells it from sorted groups and batches.
    """
    times = residuals.shape[1]
    if times < _FEWEST_ROWS or _lag_products(residuals).sum() < _WORTH_RANKING:
        return False
    from scipy.stats import rankdata

    ranks = rankdata(residuals.round(12), axis=1) - (times + 1) / 2
    ranks = safe_divide(ranks, column_norms(ranks.T)[:, None])
    products = _lag_products(ranks)
    if products.sum() < max(_LEAST_CORRELATION, _STANDARD_ERRORS * np.sqrt(products @ products)):
        return False
    near, far = (((ranks[:, lag:] - ranks[:, :-lag]) ** 2).sum(axis=0) for lag in (1, 2))
    return bool((far > np.maximum(near[1:], near[:-1]) * (1 + 1e-9)).mean() > _OUTER_ROWS_FARTHEST + times**-0.5)


def autocorrelation_warning(residuals: np.ndarray, design: Design, *, permutes: bool, has_subjects: bool) -> str | None:
    """The warning about serial rows, if one is due.

    `residuals` are the full model's, as (feature, row) with unit rows.
    """
    if not is_autocorrelated(residuals):
        return None
    remedy = f"for this design, {NO_REMEDY}"
    if design.is_one_sample and not has_subjects:
        remedy = f"{'give' if permutes else 'use resample with'} {option('errors', 'serial')}"
    return f"{FINDING}; {remedy}"


def warn_of_short_blocks(residuals: np.ndarray, length: int) -> None:
    """Warn if the dependence outlasts a block.

    The variance of a mean still grows when the blocks get longer. With few features, more growth is chance.
    """
    times, longer = residuals.shape[1], _LONGER * length
    if length >= times // _REMEDY_BLOCKS:
        return
    innovations = prewhitened(residuals)[0]
    short, long = (
        (block_sums(innovations, each) ** 2).mean(axis=1) / each / (1 - each / times) for each in (length, longer)
    )
    unit = safe_divide(innovations, column_norms(innovations.T)[:, None])
    overlap = ((unit @ unit.T) ** 2).sum() - len(unit) * (len(unit) - 1) / times
    independent_features = len(unit) ** 2 / max(overlap, len(unit))
    chance = _STANDARD_ERRORS * np.sqrt(_LONGER * length / times / independent_features * 0.75)
    if (ratio := float(np.median(safe_divide(long, short)))) > max(_LARGEST_RATIO, 1 + chance):
        warn(
            f"the dependence between the rows outlasts a block of {length:,}: longer ones give {ratio:.2g} times the "
            "variance. The test may err far more often than it claims; give "
            f"{option('block_length', times // _REMEDY_BLOCKS)}"
        )
