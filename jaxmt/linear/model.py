"""The linear model of a design, as orthonormal columns, and each feature's residuals on its covariates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmt._host.labels import is_constant_within
from jaxmt._host.runtime import warn
from jaxmt._host.text import counted, listing
from jaxmt.linear.design import Design
from jaxmt.linear.variables import Variable

FEATURES_AT_ONCE = 4096
_EXPLAINED = 1e-10  # what is left of a column of length 1 that the others explain, apart from its own rounding
_EPSILON = np.finfo(np.float64).eps


class LinearModel(NamedTuple):
    """Together the columns are orthonormal, and unless a mean is tested, orthogonal to a constant."""

    tested: np.ndarray  # (column, sample): what the groups or the predictor add to the covariates
    covariates: np.ndarray  # (column, sample)
    df: int  # of the residuals
    readings: tuple[str, ...] = ()  # how each covariate was read, in words


def unit_rows(columns: np.ndarray, *, centred: bool) -> np.ndarray:
    """Each column as a row of length 1, without losing digits to a large offset or scale."""
    exponents = np.frexp(np.abs(columns).max(axis=0))[1]
    rows = np.ldexp(columns.T, -exponents[:, None], order="C")  # exact, and squares stay finite
    if centred:
        rows -= rows[:, :1].copy()  # exact for a large offset, which a mean is not
        rows -= rows.mean(axis=1, keepdims=True)
    return rows / lengths(rows)[:, None]


def lengths(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("fs,fs->f", rows, rows))


def _rounding(columns: np.ndarray) -> np.ndarray:
    """Of each column once it is centred and has length 1: a large offset leaves it few digits."""
    return np.asarray(16 * _EPSILON * np.abs(columns).max(axis=0) / np.ptp(columns, axis=0))


def _apart_from(basis: np.ndarray, rows: np.ndarray) -> np.ndarray:
    for _ in range(2):  # the second pass takes out the rounding of the first
        rows = rows - rows @ basis.T @ basis
        rows -= rows.mean(axis=1, keepdims=True)
    return rows


def _extended(basis: np.ndarray, columns: np.ndarray, tolerance: float) -> np.ndarray:
    """By Gram and Schmidt's method. A column that adds nothing is dropped."""
    for row in unit_rows(columns, centred=True):
        left = _apart_from(basis, row[None])
        if lengths(left)[0] > tolerance:
            basis = np.vstack([basis, left / lengths(left)])
    return basis


def _reading(variable: Variable, columns_added: int) -> str:
    if not columns_added:
        return f"{variable.name!r} dropped as redundant"
    if variable.categories is not None:
        return f"{variable.name!r} as {len(variable.categories)} categories"
    values = np.unique(variable.values)
    may_be_categories = 2 < values.size <= min(10, len(variable.values) / 2) and (values == values.round()).all()
    return f"{variable.name!r} as a number" + (
        f" (with {values.size} values, not categories)" if may_be_categories else ""
    )


def _no_degrees_of_freedom(what: str, columns: int, readings: list[str], samples: int) -> ValueError:
    return ValueError(
        f"no degrees of freedom are left: {what}, a constant and {counted(columns, 'column')} of covariates "
        f"({', '.join(readings[:8]) or 'none'}{', ...' if readings[8:] else ''}) use up all {samples:,} samples"
    )


def _nothing_to_test(what: str, covariates: Sequence[Variable]) -> ValueError:
    names = listing([variable.name for variable in covariates], 8)
    return ValueError(f"the covariates {names} explain {what} entirely, so nothing is left to test")


def _refuse_identifiers(design: Design, what: str) -> None:
    """Before any work, which for thousands of categories would take minutes."""
    tested = design.groups if design.predictor is None else design.predictor.values
    for variable in (each for each in design.covariates if each.categories is not None):
        if (columns := int(variable.values.max())) + 2 >= design.samples:
            raise _no_degrees_of_freedom(what, columns, [_reading(variable, columns)], design.samples)
        if is_constant_within(tested, variable.values):
            raise _nothing_to_test(what, [variable])


def linear_model(design: Design) -> LinearModel:
    samples, basis = design.samples, np.zeros((0, design.samples))
    if design.is_one_sample:
        return LinearModel(np.full((1, samples), samples**-0.5), basis, samples - 1)
    what = design.predictor.name if design.predictor else "the groups"
    _refuse_identifiers(design, what)
    if design.predictor is None:
        tested = (design.groups[:, None] == np.arange(1, design.sizes.size)).astype(np.float64)
    else:
        tested = design.predictor.columns
    tolerance = _EXPLAINED + max(_rounding(each).max() for each in (tested, *(v.columns for v in design.covariates)))
    readings = []
    for variable in design.covariates:
        before, basis = len(basis), _extended(basis, variable.columns, tolerance)
        readings.append(_reading(variable, len(basis) - before))
    whole = _extended(basis, tested, tolerance)
    added = len(whole) - len(basis)
    if 1 + len(basis) + max(added, 1) >= samples:
        raise _no_degrees_of_freedom(what, len(basis), readings, samples)
    if not added:
        raise _nothing_to_test(what, design.covariates)
    if added < tested.shape[1]:
        names = listing([variable.name for variable in design.covariates], 8)
        warn(f"the covariates {names} explain some differences between the groups entirely; F tests the others")
    return LinearModel(whole[len(basis) :], basis, samples - 1 - len(whole), tuple(readings))


def residuals_of(x: np.ndarray, features: np.ndarray, design: Design, model: LinearModel) -> tuple[np.ndarray, ...]:
    """The features that the covariates do not explain entirely, and their residuals as rows of length 1."""
    residuals, kept = np.empty((features.size, len(x))), np.ones(features.size, bool)
    for start in range(0, features.size, FEATURES_AT_ONCE):
        part = slice(start, start + FEATURES_AT_ONCE)
        columns = x[:, features[part]]
        residuals[part] = unit_rows(columns, centred=not design.is_one_sample)
        if len(model.covariates):
            left = _apart_from(model.covariates, residuals[part])
            kept[part] = lengths(left) > _EXPLAINED + _rounding(columns)
            residuals[part] = left / np.where(kept[part], lengths(left), 1)[:, None]
    return (features, residuals) if kept.all() else (features[kept], residuals[kept])


def left_by(model: LinearModel, residuals: np.ndarray) -> np.ndarray:
    """The residuals of the full model."""
    return residuals - residuals @ model.tested.T @ model.tested
