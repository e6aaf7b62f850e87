"""Least squares for every feature at once, in NumPy or JAX, by Gram and Schmidt's method.

Values are (sample, feature), so that sums over the samples vectorise along the features. A basis is (column, sample),
or with gaps (column, sample, feature).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmt._jax.arrays import matmul, namespace, stop_gradient
from jaxmt._jax.types import Array, ArrayT
from jaxmt.linear.strata import Strata

EXPLAINED = 1e-10  # what is left of a column of length 1 that the others explain, apart from its own rounding
_VALUES_AT_ONCE = 2**16  # they stay in a core's cache
_FEW_SAMPLES = 64  # with more, NumPy is faster where each feature's values lie together


class LinearModel(NamedTuple):
    """The tested columns and the covariates of a design.

    Together the columns are orthonormal, and orthogonal to the strata. A traced design may have columns of zeros.
    """

    tested: Any  # (column, sample): what the groups or the predictor add to the covariates
    covariates: Any  # (column, sample)
    strata: Strata | None  # None if a mean is tested
    df: Any  # of the residuals
    length: Any  # that of the first tested column in its own units, once the covariates are taken out
    readings: tuple[str, ...] = ()  # how each covariate was read, in words

    def with_strata_as_columns(self) -> "LinearModel":
        """The model with a column for each stratum, for arrangements that do not keep the strata's means."""
        if self.strata is None:
            return self
        xp, (codes, sizes) = namespace(self.covariates), (self.strata.codes, self.strata.sizes)
        means = (np.arange(sizes.size)[:, None] == codes) / np.sqrt(sizes)[:, None]
        return self._replace(
            covariates=xp.concatenate([xp.asarray(means, self.tested.dtype), self.covariates]), strata=None
        )

    @property
    def leverages(self) -> np.ndarray:
        """The diagonal of the full model's hat matrix."""
        of_strata = 0 if self.strata is None else 1 / self.strata.sizes[self.strata.codes]
        return np.asarray(of_strata + (self.tested**2).sum(axis=0) + (self.covariates**2).sum(axis=0))


class LeastSquares(NamedTuple):
    """The least-squares fit of all features.

    Each field has the features along its first axis, or is a number that they share.
    """

    residuals: Any  # on the covariates, with a length of 1 or 0; 0 in a gap
    present: Any  # None without gaps
    length: Any  # of those residuals, in the data's units; 0 if nothing is left
    products: Array  # (feature, tested column)
    left: Any  # the length of what the full model leaves of `residuals`
    unscaled: Array  # the effect's standard error, for errors of variance 1
    df: Any
    numerator_df: float | Array  # the tested columns that add something
    samples: Any  # 0 for a feature with a gap that is not omitted
    errors: Any = None  # what the full model leaves, if that was asked for
    baselines: Array | None = None  # for ANCOVA, each feature's own covariate: centred, and with a length of 1 or 0

    @property
    def has_an_effect_to_test(self) -> Array:
        return (self.samples > 0) & (self.df > 0) & (self.numerator_df > 0)


def safe_divide(dividend: ArrayT, divisor: Array) -> ArrayT:
    """Divide, with 0 for a divisor of 0, and no NaN in the gradient."""
    xp = namespace(dividend)
    return dividend * xp.where(divisor > 0, 1 / xp.where(divisor > 0, divisor, 1), 0)


def safe_sqrt(squares: ArrayT) -> ArrayT:
    """The square root, with no NaN in the gradient at 0."""
    xp = namespace(squares)
    return xp.where(squares > 0, xp.sqrt(xp.where(squares > 0, squares, 1)), 0)


def inner_products(a: ArrayT, b: Array) -> ArrayT:
    """The inner products over the samples."""
    return np.einsum("s...,s...->...", a, b) if isinstance(a, np.ndarray) else (a * b).sum(axis=0)


def column_norms(values: ArrayT) -> ArrayT:
    return safe_sqrt(inner_products(values, values))


def epsilon(like: ArrayT) -> float:
    return float(np.finfo(like.dtype).eps)


def _products(values: ArrayT, basis: ArrayT) -> ArrayT:
    """The inner products with each column of the basis, as (column, feature)."""
    if basis.ndim > values.ndim:
        return (basis * values[None]).sum(axis=1)
    return matmul(basis, values) if len(basis) > 1 else inner_products(values, basis.T)[None]


def _combined(products: ArrayT, basis: ArrayT) -> ArrayT:
    if basis.ndim > products.ndim:
        return (basis * products[:, None]).sum(axis=0)
    if isinstance(products, np.ndarray) and basis.shape[1] > _FEW_SAMPLES:
        return matmul(products.T, basis).T
    return matmul(basis.T, products) if len(basis) > 1 else basis.T * products


def residualise(values: ArrayT, basis: ArrayT, strata: Strata | None, present: Array | None = None) -> ArrayT:
    """Residualise on a basis and on the strata's means. A second pass takes out the rounding of the first."""
    for _ in range(2 if len(basis) else 1):
        values = values if strata is None else strata.centred(values, present)
        values = values - _combined(_products(values, basis), basis) if len(basis) else values
    return values


def orthonormal(columns: Sequence[Array], strata: Strata | None, present: Array | None = None) -> tuple[Any, Any]:
    """Orthonormalise columns of about length 1, and give the length that each adds. One that adds none becomes 0."""
    xp, added = namespace(columns[0]), []
    columns = columns if present is None else [column[:, None] * present for column in columns]
    basis = columns[0][None][:0]
    for column in columns:
        length = column_norms(left := residualise(column, basis, strata, present))
        added.append(xp.where(length > max(EXPLAINED, 64 * epsilon(column)), length, 0))
        basis = xp.concatenate([basis, safe_divide(left, added[-1][None])[None]])
    return basis, xp.stack(added)


def _rescaled(values: ArrayT, present: Array | None, centred: bool) -> tuple[ArrayT, ArrayT, ArrayT]:
    """Values from −1 to 1, which lose no digits to a large offset or scale; with that offset and scale."""
    xp = namespace(values)
    offset = values[:1] if present is None else xp.where(present, values, -xp.inf).max(axis=0, keepdims=True)
    offset = stop_gradient(offset) if centred else xp.zeros_like(offset)
    values = values - offset if present is None else xp.where(present, values - offset, 0)
    extent = stop_gradient(xp.abs(values).max(axis=0, keepdims=True))
    varies = (extent > 0) & (extent < xp.inf)
    return xp.where(varies, values, 0) / xp.where(varies, extent, 1), offset[0], extent[0]


def _least_squares(values: Any, model: LinearModel, omits: bool, with_errors: bool) -> LeastSquares:
    xp, strata, df = namespace(values), model.strata, model.df
    present = xp.isfinite(values) if omits else None
    values, offset, extent = _rescaled(values, present, strata is not None)
    covariates, tested = xp.asarray(model.covariates, values.dtype), xp.asarray(model.tested, values.dtype)
    samples, unscaled, numerator_df = xp.where(extent < xp.inf, len(values), 0), 1 / model.length, len(tested)
    if present is not None:
        basis, added = orthonormal([*covariates, *tested], strata, present)
        first, samples = len(covariates), present.sum(axis=0)
        means = 0 if strata is None else (strata.counts(values, present) > 0).sum(axis=0)
        df, numerator_df = samples - means - (added > 0).sum(axis=0), (added[first:] > 0).sum(axis=0)
        covariates, tested, unscaled = basis[:first], basis[first:], safe_divide(unscaled + 0 * extent, added[first])
    length = column_norms(residuals := residualise(values, covariates, strata, present))
    if len(covariates) or (strata is not None and strata.codes.any()):
        rounding = 16 * epsilon(values) * (1 + safe_divide(xp.abs(offset), extent))  # a large offset leaves few digits
        length = xp.where(length > (EXPLAINED + rounding) * column_norms(values), length, 0)
    residuals = safe_divide(residuals, length[None])
    products = _products(residuals, tested)
    left = column_norms(errors := residuals - _combined(products, tested))
    left = xp.where(left > 8 * epsilon(values), left, 0)
    length *= xp.where(length > 0, extent, 0)
    present, kept = None if present is None else present.T, errors.T if with_errors else None
    return LeastSquares(residuals.T, present, length, products.T, left, unscaled, df, numerator_df, samples, kept)


def least_squares(x: ArrayT, model: LinearModel, *, omits: bool, with_errors: bool = False) -> LeastSquares:
    """Fit the model to every feature.

    `x` is (sample, feature). If it `omits` gaps, each feature is fitted to the samples that it has.
    """
    if not isinstance(x, np.ndarray):
        return _least_squares(x, model, omits, with_errors)
    step = max(_VALUES_AT_ONCE // len(x), 1 if omits else len(model.covariates) + 1)
    laid_out = np.ascontiguousarray if len(x) <= _FEW_SAMPLES else np.asfortranarray
    with np.errstate(invalid="ignore", over="ignore"):
        parts = [
            _least_squares(laid_out(x[:, start : start + step]), model, omits, with_errors)
            for start in range(0, max(x.shape[1], 1), step)
        ]
    fields = zip(*parts, strict=True)
    return LeastSquares(*(_joined(each) if np.ndim(each[0]) else each[0] for each in fields))


def _joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Join fits of some features each, with each feature's values together, as the kernels read them."""
    return np.concatenate(parts, out=np.empty((sum(map(len, parts)), *parts[0].shape[1:]), parts[0].dtype))
