"""A prior for the variances, learned from all features (Smyth 2004), in NumPy or JAX."""

from typing import Any, NamedTuple

import numpy as np

from jaxmt._jax.arrays import for_so_many_steps, matmul, namespace, special_functions
from jaxmt._jax.types import Array, ArrayT, Size, Values
from jaxmt.linear.least_squares import column_norms, orthonormal, safe_divide

_FEWEST_FEATURES = 3  # as in limma
_ENDLESS_DF = 1e15  # stands for an infinite one
_LEAST_VARIANCE = 1e-5  # of the median


class Prior(NamedTuple):
    df: Any
    variance: Any  # a number, or with a trend one for each feature


def _trigamma(x: ArrayT) -> tuple[ArrayT, ArrayT]:
    """The trigamma function and its slope, by its recurrence and asymptotic series. SciPy's takes a microsecond."""
    y = 1 / (x + 12)
    bernoulli = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66
    value = y + y * y / 2 + sum(each * y ** (2 * j + 3) for j, each in enumerate(bernoulli))
    slope = y * y + y**3 + sum((2 * j + 3) * each * y ** (2 * j + 4) for j, each in enumerate(bernoulli))
    return value + sum((x + j) ** -2 for j in range(12)), -slope - 2 * sum((x + j) ** -3 for j in range(12))


def _inverse_of_trigamma(value: ArrayT) -> ArrayT:
    def newtons_step(x: ArrayT) -> ArrayT:
        height, slope = _trigamma(x)
        return x + height * (1 - height / value) / slope

    return for_so_many_steps(30, newtons_step, 0.5 + 1 / value)


def _bias_of_log(df: ArrayT) -> ArrayT:
    """What log(χ² / df) falls short of 0, on average."""
    return namespace(df).log(df / 2) - special_functions(df).digamma(df / 2)


def _natural_spline(x: Array, counted: Array, coefficients: int) -> list[Array]:
    """A natural spline's columns beside the constant, with knots at evenly spaced quantiles."""
    xp = namespace(x)
    knots = xp.nanquantile(xp.where(counted, x, xp.nan), xp.linspace(0, 1, coefficients, dtype=x.dtype))
    x, knots = (safe_divide(each - knots[0], knots[-1] - knots[0]) for each in (x, knots))
    bends = [safe_divide(xp.maximum(x - knot, 0) ** 3 - xp.maximum(x - 1, 0) ** 3, 1 - knot) for knot in knots[:-1]]
    return [x, *(bend - bends[-1] for bend in bends[:-1])]


def _trend(values: Array, means: Array, counted: Array) -> tuple[Array, Size]:
    """The least-squares fit of a spline in the `means`, and its number of coefficients."""
    xp = namespace(values)
    features = counted.sum() if xp is np else counted.size
    coefficients, means = 1 + sum(int(features >= least) for least in (3, 6, 30)), xp.where(counted, means, 0)
    columns = [xp.ones_like(values), *(_natural_spline(means, counted, coefficients) if coefficients > 1 else ())]
    basis, added = orthonormal(
        [safe_divide(column * counted, column_norms(column * counted)) for column in columns], None
    )
    return matmul(matmul(basis, values * counted), basis), (added > 0).sum()


def prior_of(variances: ArrayT, df: Array, counted: ArrayT, means: ArrayT | None) -> Prior:
    """Estimate the prior of the variances from the `counted` features. With their `means`, it follows a trend."""
    xp = namespace(variances)
    if xp is np and not counted.any():
        return Prior(0.0, 1.0)

    def mean(values: Array) -> Values:
        return safe_divide(xp.where(counted, values, 0).sum(), counted.sum().astype(variances.dtype))

    df = xp.asarray(xp.maximum(df, 1), variances.dtype)
    median = xp.nanmedian(xp.where(counted, variances, xp.nan))
    variances = xp.maximum(xp.where(counted, variances, 1), _LEAST_VARIANCE * xp.where(median > 0, median, 1))
    logarithms = xp.log(variances) + _bias_of_log(df)
    fitted, coefficients = (mean(logarithms), 1) if means is None else _trend(logarithms, means, counted)
    spare = (counted.sum() - coefficients).astype(variances.dtype)
    excess = safe_divide(xp.where(counted, (logarithms - fitted) ** 2, 0).sum(), spare) - mean(_trigamma(df / 2)[0])
    is_finite = excess > 1e-9
    prior_df = 2 * _inverse_of_trigamma(xp.where(is_finite, excess, 1))
    variance = xp.where(
        is_finite, xp.exp(fitted - _bias_of_log(prior_df)), mean(variances) if means is None else xp.exp(fitted)
    )
    return Prior(
        xp.where((spare > 0) & (counted.sum() >= _FEWEST_FEATURES), xp.where(is_finite, prior_df, _ENDLESS_DF), 0),
        variance,
    )
