"""The linear model of a design, as orthonormal columns."""

from collections.abc import Sequence

import numpy as np

from jaxmt._host.labels import is_constant_within
from jaxmt._host.runtime import warn
from jaxmt._host.text import counted, listing
from jaxmt.linear.design import Design
from jaxmt.linear.least_squares import EXPLAINED, LinearModel, column_norms, orthonormal, residualise, safe_divide
from jaxmt.linear.strata import Strata
from jaxmt.linear.variables import Variable

_EPSILON = np.finfo(np.float64).eps


def unit_rows(columns: np.ndarray, *, centred: bool) -> np.ndarray:
    """Each column as a row of length 1, without losing digits to a large offset or scale."""
    exponents = np.frexp(np.abs(columns).max(axis=0))[1]
    rows = np.ldexp(columns.T, -exponents[:, None], order="C")  # exact, and squares stay finite
    if centred:
        rows -= rows[:, :1].copy()  # exact for a large offset, which a mean is not
        rows -= rows.mean(axis=1, keepdims=True)
    return safe_divide(rows, column_norms(rows.T)[:, None])


def _rounding(variable: Variable) -> float:
    """The rounding error of a variable once it is centred and has length 1. A large offset leaves it few digits."""
    values = variable.values
    return 16 * _EPSILON * (1 if variable.categories is not None else np.abs(values).max() / np.ptp(values))


def _extended(basis: np.ndarray, columns: np.ndarray, strata: Strata, tolerance: float) -> np.ndarray:
    """Extend an orthonormal basis by columns. One that adds nothing is dropped."""
    for row in unit_rows(columns, centred=True):
        left = residualise(row[:, None], basis, strata)
        if column_norms(left)[0] > tolerance:
            basis = np.vstack([basis, left.T / column_norms(left)])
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
    """Refuse a covariate that identifies the samples, before any work: thousands of categories take minutes."""
    for variable in (each for each in design.covariates if each.categories is not None):
        if (columns := int(variable.values.max())) + 2 >= design.samples:
            raise _no_degrees_of_freedom(what, columns, [_reading(variable, columns)], design.samples)
        if is_constant_within(design.tested, variable.values):
            raise _nothing_to_test(what, [variable])


def _absorbed(design: Design, permutes: bool) -> tuple[Variable | None, Strata]:
    """Choose the covariate to absorb into strata.

    The covariate with the most categories needs no columns, as long as no sample is permuted out of its own.
    """
    able = [
        variable
        for variable in design.covariates
        if variable.categories is not None and (not permutes or is_constant_within(variable.values, design.blocks))
    ]
    largest = max(able, key=lambda variable: len(variable.categories or ()), default=None)
    return largest, Strata.of(np.zeros(design.samples) if largest is None else largest.values)


def _traced_model(design: Design, absorbed: Variable | None, strata: Strata, dtype: np.dtype) -> LinearModel:
    """Build the model of a traced design.

    Nothing can be refused here. Where nothing is left to test, the results are NaN.
    """
    import jax.numpy as jnp

    given = [variable.columns for variable in design.covariates if variable is not absorbed]
    columns = jnp.concatenate(
        [jnp.asarray(each - each[:1], dtype) for each in (*given, design.tested_columns)], axis=1
    ).T
    scales, first = column_norms(columns.T), len(columns) - design.tested_columns.shape[1]
    basis, added = orthonormal(list(safe_divide(columns, scales[:, None])), strata)
    is_sound = (added[first:] > 0).all() & jnp.isfinite(columns).all()
    df = jnp.where(is_sound, design.samples - strata.sizes.size - (added > 0).sum(), 0)
    readings = tuple(repr(variable.name) for variable in design.covariates)
    return LinearModel(basis[first:], basis[:first], strata, df, added[first] * scales[first], readings)


def linear_model(design: Design, *, permutes: bool, dtype: np.dtype) -> LinearModel:
    samples, basis = design.samples, np.zeros((0, design.samples))
    if design.is_one_sample:
        return LinearModel(np.full((1, samples), samples**-0.5), basis, None, samples - 1, samples**0.5)
    absorbed, strata = _absorbed(design, permutes)
    if design.is_traced:
        return _traced_model(design, absorbed, strata, dtype)
    what, tested = design.predictor.name if design.predictor else "the groups", design.tested_columns
    _refuse_identifiers(design, what)
    numbers = [*design.covariates, *filter(None, [design.predictor])]
    tolerance, readings = EXPLAINED + max(map(_rounding, numbers), default=0), []
    for variable in design.covariates:
        before = len(basis)
        basis = basis if variable is absorbed else _extended(basis, variable.columns, strata, tolerance)
        readings.append(_reading(variable, strata.sizes.size - 1 if variable is absorbed else len(basis) - before))
    whole = _extended(basis, tested, strata, tolerance)
    added = len(whole) - len(basis)
    if strata.sizes.size + len(basis) + max(added, 1) >= samples:
        raise _no_degrees_of_freedom(what, strata.sizes.size - 1 + len(basis), readings, samples)
    if not added:
        raise _nothing_to_test(what, design.covariates)
    if added < tested.shape[1]:
        names = listing([variable.name for variable in design.covariates], 8)
        warn(f"the covariates {names} explain some differences between the groups entirely; F tests the others")
    length = float(whole[len(basis)] @ (tested[:, 0] - tested[0, 0])) or 1.0
    return LinearModel(
        whole[len(basis) :], basis, strata, samples - strata.sizes.size - len(whole), length, tuple(readings)
    )
