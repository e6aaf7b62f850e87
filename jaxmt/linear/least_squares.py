"""Least squares for every feature at once, in NumPy or JAX, by Gram and Schmidt's method.

Rows are (feature, sample). A basis is (column, sample), or with gaps (feature, column, sample).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmt._jax.arrays import matmul, namespace, stop_gradient
from jaxmt._jax.types import ArrayT
from jaxmt.linear.strata import Strata

EXPLAINED = 1e-10  # what is left of a column of length 1 that the others explain, apart from its own rounding
_VALUES_AT_ONCE = 2**16  # they stay in a core's cache


class LinearModel(NamedTuple):
    """Together the columns are orthonormal, and orthogonal to the strata. A traced design may have columns of zeros."""

    tested: Any  # (column, sample): what the groups or the predictor add to the covariates
    covariates: Any  # (column, sample)
    strata: Strata | None  # None if a mean is tested
    df: Any  # of the residuals
    length: Any  # that of the first tested column in its own units, once the covariates are taken out
    readings: tuple[str, ...] = ()  # how each covariate was read, in words


class LeastSquares(NamedTuple):
    """Each field has the features along its first axis, or is a number that they share."""

    residuals: Any  # on the covariates, with a length of 1 or 0; 0 in a gap
    present: Any  # None without gaps
    length: Any  # of those residuals, in the data's units; 0 if nothing is left
    products: Any  # (feature, tested column)
    left: Any  # the length of what the full model leaves of `residuals`
    unscaled: Any  # the effect's standard error, for errors of variance 1
    df: Any
    numerator_df: Any  # the tested columns that add something
    samples: Any  # 0 for a feature with a gap that is not omitted
    errors: Any = None  # what the full model leaves, if that was asked for

    @property
    def has_an_effect_to_test(self) -> Any:
        return (self.samples > 0) & (self.df > 0) & (self.numerator_df > 0)


def over(dividend: ArrayT, divisor: Any) -> ArrayT:
    """With 0 for a divisor of 0, and no NaN in the gradient."""
    xp = namespace(dividend)
    return dividend * xp.where(divisor > 0, 1 / xp.where(divisor > 0, divisor, 1), 0)


def root_of(squares: ArrayT) -> ArrayT:
    """With no NaN in the gradient at 0."""
    xp = namespace(squares)
    return xp.where(squares > 0, xp.sqrt(xp.where(squares > 0, squares, 1)), 0)


def lengths(rows: ArrayT) -> ArrayT:
    is_numpy = isinstance(rows, np.ndarray)
    return root_of(np.einsum("...s,...s->...", rows, rows) if is_numpy else (rows * rows).sum(axis=-1))


def epsilon(like: ArrayT) -> float:
    return float(np.finfo(like.dtype).eps)


def _products(rows: ArrayT, basis: ArrayT) -> ArrayT:
    if basis.ndim == 2 and (len(basis) > 1 or isinstance(rows, np.ndarray)):
        return matmul(rows, basis.T)
    return (rows[..., None, :] * basis).sum(axis=-1)


def _combined(products: ArrayT, basis: ArrayT) -> ArrayT:
    return matmul(products, basis) if basis.ndim == 2 and len(basis) > 1 else (products[..., None] * basis).sum(axis=-2)


def apart_from(rows: ArrayT, basis: ArrayT, strata: Strata | None, present: Any = None) -> ArrayT:
    """A second pass takes out the rounding of the first."""
    for _ in range(2 if basis.shape[-2] else 1):
        rows = rows if strata is None else strata.centred(rows, present)
        rows = rows - _combined(_products(rows, basis), basis) if basis.shape[-2] else rows
    return rows


def orthonormal(columns: Sequence[Any], strata: Strata | None, present: Any = None) -> tuple[Any, Any]:
    """From columns of about length 1: a basis, and the length that each column adds. One that adds none becomes 0."""
    xp, added = namespace(columns[0]), []
    columns = columns if present is None else [column * present for column in columns]
    basis = xp.zeros((*columns[0].shape[:-1], 0, columns[0].shape[-1]), columns[0].dtype)
    for column in columns:
        length = lengths(left := apart_from(column, basis, strata, present))
        added.append(xp.where(length > max(EXPLAINED, 64 * epsilon(column)), length, 0))
        basis = xp.concatenate([basis, over(left, added[-1][..., None])[..., None, :]], axis=-2)
    return basis, xp.stack(added, axis=-1)


def _rescaled(rows: ArrayT, present: Any, centred: bool) -> tuple[ArrayT, ArrayT, ArrayT]:
    """Rows from −1 to 1, which lose no digits to a large offset or scale; with that offset and scale."""
    xp = namespace(rows)
    offset = rows[:, :1] if present is None else xp.where(present, rows, -xp.inf).max(axis=-1, keepdims=True)
    offset = stop_gradient(offset) if centred else xp.zeros_like(offset)
    rows = rows - offset if present is None else xp.where(present, rows - offset, 0)
    extent = stop_gradient(xp.abs(rows).max(axis=-1, keepdims=True))
    varies = (extent > 0) & (extent < xp.inf)
    return xp.where(varies, rows, 0) / xp.where(varies, extent, 1), offset[:, 0], extent[:, 0]


def _least_squares(rows: Any, model: LinearModel, omits: bool, with_errors: bool) -> LeastSquares:
    xp, strata, df = namespace(rows), model.strata, model.df
    present = xp.isfinite(rows) if omits else None
    rows, offset, extent = _rescaled(rows, present, strata is not None)
    covariates, tested = xp.asarray(model.covariates, rows.dtype), xp.asarray(model.tested, rows.dtype)
    samples, unscaled, numerator_df = xp.where(extent < xp.inf, rows.shape[1], 0), 1 / model.length, len(tested)
    if present is not None:
        basis, added = orthonormal([*covariates, *tested], strata, present)
        first, samples = len(covariates), present.sum(axis=-1)
        means = 0 if strata is None else (strata.counts(rows, present) > 0).sum(axis=-1)
        df, numerator_df = samples - means - (added > 0).sum(axis=-1), (added[:, first:] > 0).sum(axis=-1)
        covariates, tested, unscaled = basis[:, :first], basis[:, first:], over(unscaled + 0 * extent, added[:, first])
    length = lengths(residuals := apart_from(rows, covariates, strata, present))
    if covariates.shape[-2] or (strata is not None and strata.codes.any()):
        rounding = 16 * epsilon(rows) * (1 + over(xp.abs(offset), extent))  # a large offset leaves few digits
        length = xp.where(length > (EXPLAINED + rounding) * lengths(rows), length, 0)
    residuals = over(residuals, length[:, None])
    products = _products(residuals, tested)
    left = lengths(errors := residuals - _combined(products, tested))
    left = xp.where(left > 8 * epsilon(rows), left, 0)
    length *= xp.where(length > 0, extent, 0)
    kept = errors if with_errors else None
    return LeastSquares(residuals, present, length, products, left, unscaled, df, numerator_df, samples, kept)


def least_squares(x: ArrayT, model: LinearModel, *, omits: bool, with_errors: bool = False) -> LeastSquares:
    """`x` is (sample, feature). If it `omits` gaps, each feature is fitted to the samples that it has."""
    if not isinstance(x, np.ndarray):
        return _least_squares(x.T, model, omits, with_errors)
    step = max(_VALUES_AT_ONCE // len(x), 1 if omits else len(model.covariates) + 1)
    with np.errstate(invalid="ignore", over="ignore"):
        parts = [
            _least_squares(np.ascontiguousarray(x[:, start : start + step].T), model, omits, with_errors)
            for start in range(0, max(x.shape[1], 1), step)
        ]
    return LeastSquares(*(np.concatenate(each) if np.ndim(each[0]) else each[0] for each in zip(*parts, strict=True)))
