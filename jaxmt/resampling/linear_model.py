"""The named statistics: Student's t and F of one linear model, and Welch's t."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxmt.resampling.design import Design
from jaxmt.resampling.observed import Observed, Tail
from jaxmt.resampling.scores import LinearScores

_TIE = 1e-10  # on the scale of a correlation
_FEATURES_AT_ONCE = 4096
_EPSILON = np.finfo(np.float64).eps


class LinearModel(NamedTuple):
    tested: np.ndarray  # (column, sample), orthonormal
    df: int  # of the residuals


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


def linear_model(design: Design) -> LinearModel:
    samples = design.codes.size
    if design.flips_signs:
        return LinearModel(np.full((1, samples), samples**-0.5), samples - 1)
    later, groups = np.arange(1, design.sizes.size)[:, None], design.groups
    helmert = (groups == later) / design.sizes[later] - (groups < later) / np.cumsum(design.sizes)[later - 1]
    return LinearModel(helmert / _lengths(helmert)[:, None], samples - design.sizes.size)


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


def residuals_of(x: np.ndarray, features: np.ndarray, design: Design) -> np.ndarray:
    """(feature, sample), each of length 1."""
    residuals = np.empty((features.size, len(x)))
    for start in range(0, features.size, _FEATURES_AT_ONCE):
        part = slice(start, start + _FEATURES_AT_ONCE)
        residuals[part] = unit_rows(x[:, features[part]], centred=not design.flips_signs)
    return residuals


def left_by(model: LinearModel, residuals: np.ndarray) -> np.ndarray:
    """The residuals of the full model."""
    return residuals - residuals @ model.tested.T @ model.tested


def observe(residuals: np.ndarray, design: Design, model: LinearModel, name: str, sides: int) -> Observed:
    parts = np.split(residuals, range(_FEATURES_AT_ONCE, len(residuals), _FEATURES_AT_ONCE))
    statistic = [_welch(part, design) if name == "welch" else _student_or_f(part, model, name) for part in parts]
    spread, kappa = _welch_weights(design) if name == "welch" else (None, model.df / len(model.tested))
    signed = bool(sides == 1) and name != "f"
    scorer = partial(LinearScores, basis=_by_code(model.tested, design), spread=spread, signed=signed)
    scores = np.concatenate([scorer(part).under(design.codes[:, None])(part)[:, 0] for part in parts])
    order = np.argsort(scores, kind="stable")
    roots = np.sign(scores[order]) * np.sqrt(np.abs(scores[order])) - _TIE
    tail = partial(classical_tail, kappa, len(model.tested), model.df, signed)
    return Observed(
        np.concatenate(statistic), order, scores[order], roots * np.abs(roots), scorer(residuals[order]), tail
    )
