"""The named statistics: t and F of one linear model, by Freedman and Lane's scheme, and Welch's t.

The residuals of each feature on the covariates and a constant are permuted, and the full model is fitted to them.
Permuting the rows of the design instead is the same thing. Without covariates the test is exact.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxmt._host.runtime import warn
from jaxmt._host.text import counted, listing
from jaxmt.resampling.covariates import Variable
from jaxmt.resampling.design import Design
from jaxmt.resampling.observed import Observed, Tail
from jaxmt.resampling.scores import LinearScores

_TIE = 1e-10  # on the scale of a correlation
_FEATURES_AT_ONCE = 4096
_EXPLAINED = 1e-10  # what is left of a column of length 1 that the others explain, apart from its own rounding
_EPSILON = np.finfo(np.float64).eps


class LinearModel(NamedTuple):
    """Together the columns are orthonormal, and unless signs are flipped, orthogonal to a constant."""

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
    return rows / _lengths(rows)[:, None]


def _lengths(rows: np.ndarray) -> np.ndarray:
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
        if _lengths(left)[0] > tolerance:
            basis = np.vstack([basis, left / _lengths(left)])
    return basis


def _reading(variable: Variable, columns_added: int) -> str:
    if not columns_added:
        return f"{variable.name!r} dropped as redundant"
    if variable.categories is not None:
        return f"{variable.name!r} as {len(variable.categories)} categories"
    values = np.unique(variable.columns)
    may_be_categories = 2 < values.size <= min(10, len(variable.columns) / 2) and (values == values.round()).all()
    return f"{variable.name!r} as a number" + (
        f" (with {values.size} values, not categories)" if may_be_categories else ""
    )


def linear_model(design: Design) -> LinearModel:
    samples = design.codes.size
    basis = np.zeros((0, samples))
    if design.flips_signs:
        return LinearModel(np.full((1, samples), samples**-0.5), basis, samples - 1)
    if design.predictor is None:
        tested = (design.groups[:, None] == np.arange(1, design.sizes.size)).astype(np.float64)
    else:
        tested = design.predictor.columns
    tolerance = _EXPLAINED + max(_rounding(each).max() for each in (tested, *(v.columns for v in design.covariates)))
    readings = []
    for variable in design.covariates:
        before, basis = len(basis), _extended(basis, variable.columns, tolerance)
        readings.append(_reading(variable, len(basis) - before))
    whole, what = _extended(basis, tested, tolerance), design.predictor.name if design.predictor else "the groups"
    covariates, added = listing([variable.name for variable in design.covariates], 8), len(whole) - len(basis)
    if 1 + len(basis) + max(added, 1) >= samples:
        raise ValueError(
            f"no degrees of freedom are left: {what}, a constant and {counted(len(basis), 'column')} of covariates "
            f"({', '.join(readings[:8]) or 'none'}{', ...' if readings[8:] else ''}) use up all {samples:,} samples"
        )
    if not added:
        raise ValueError(f"the covariates {covariates} explain {what} entirely, so nothing is left to test")
    if added < tested.shape[1]:
        warn(f"the covariates {covariates} explain some differences between the groups entirely; F tests the others")
    return LinearModel(whole[len(basis) :], basis, samples - 1 - len(whole), tuple(readings))


def _student_or_f(residuals: np.ndarray, model: LinearModel, name: str) -> np.ndarray:
    """From what the full model leaves, so that even a huge statistic has all its digits."""
    products = residuals @ model.tested.T
    left = _lengths(residuals - products @ model.tested)
    scale = np.where(left > 8 * _EPSILON, left, 0) / np.sqrt(model.df)
    with np.errstate(divide="ignore"):
        return np.asarray((products**2).mean(axis=1) / scale**2 if name == "f" else products[:, 0] / scale)


def _welch(residuals: np.ndarray, design: Design) -> np.ndarray:
    first, second = (residuals[:, design.groups == group] for group in (0, 1))
    variance = sum((part - part[:, :1]).var(axis=1) / (part.shape[1] - 1) for part in (first, second))
    with np.errstate(divide="ignore"):
        return np.asarray((second.mean(axis=1) - first.mean(axis=1)) / np.sqrt(variance))


def _welch_weights(design: Design) -> tuple[np.ndarray, float]:
    """The weight of each group's squares, and the κ with which a score u gives t² as κ·u / (1 − u)."""
    sizes = design.sizes.astype(float)
    spread, harmonic = 1 / (sizes * (sizes - 1)), 1 / (1 / sizes).sum()
    explained = harmonic * (spread / sizes).sum()
    return spread / explained, 1 / (harmonic * explained)


def _by_code(columns: np.ndarray, design: Design) -> np.ndarray:
    if design.flips_signs:
        return columns[:, :1] * np.array([[0, 1, -1]])  # the codes 1 and -1 index it
    return columns[:, np.unique(design.codes, return_index=True)[1]]


def classical_tail(kappa: float, contrasts: int, df: int, signed: bool) -> Tail:
    from scipy.special import fdtrc, stdtr

    t = np.sinh(np.linspace(-2 if signed else 0, 8, 1000))
    p = stdtr(df, -t) if signed else fdtrc(contrasts, df, t**2)
    usable = (p > 1e-300) & (np.diff(p, prepend=2) < 0)
    return (t * np.abs(t) / (kappa + t**2))[usable], np.log(p[usable])


def residuals_of(x: np.ndarray, features: np.ndarray, design: Design, model: LinearModel) -> tuple[np.ndarray, ...]:
    """The features that the covariates do not explain entirely, and their residuals as rows of length 1."""
    residuals, kept = np.empty((features.size, len(x))), np.ones(features.size, bool)
    for start in range(0, features.size, _FEATURES_AT_ONCE):
        part = slice(start, start + _FEATURES_AT_ONCE)
        columns = x[:, features[part]]
        residuals[part] = unit_rows(columns, centred=not design.flips_signs)
        if len(model.covariates):
            left = _apart_from(model.covariates, residuals[part])
            kept[part] = _lengths(left) > _EXPLAINED + _rounding(columns)
            residuals[part] = left / np.where(kept[part], _lengths(left), 1)[:, None]
    return (features, residuals) if kept.all() else (features[kept], residuals[kept])


def left_by(model: LinearModel, residuals: np.ndarray) -> np.ndarray:
    """The residuals of the full model."""
    return residuals - residuals @ model.tested.T @ model.tested


def observe(residuals: np.ndarray, design: Design, model: LinearModel, name: str, sides: int) -> Observed:
    parts = np.split(residuals, range(_FEATURES_AT_ONCE, len(residuals), _FEATURES_AT_ONCE))
    statistic = [_welch(part, design) if name == "welch" else _student_or_f(part, model, name) for part in parts]
    spread, kappa = _welch_weights(design) if name == "welch" else (None, model.df / len(model.tested))
    signed = bool(sides == 1) and name != "f"
    basis = _by_code(np.vstack([model.tested, model.covariates]), design)
    scorer = partial(LinearScores, basis=basis, spread=spread, signed=signed, covariates=len(model.covariates))
    scores = np.concatenate([scorer(part).under(design.codes[:, None])(part)[:, 0] for part in parts])
    order = np.argsort(scores, kind="stable")
    roots = np.sign(scores[order]) * np.sqrt(np.abs(scores[order])) - _TIE
    tail = partial(classical_tail, kappa, len(model.tested), model.df, signed)
    return Observed(
        np.concatenate(statistic), order, scores[order], roots * np.abs(roots), scorer(residuals[order]), tail
    )
