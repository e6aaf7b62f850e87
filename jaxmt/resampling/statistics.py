"""The named statistics and the user's own, each made ready for the kernels."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmt._devices import Devices
from jaxmt._user_functions import TracedFunction, checked_result, trace
from jaxmt.resampling import kernels
from jaxmt.resampling.arrangements import shuffled
from jaxmt.resampling.design import Design, require_replicates
from jaxmt.resampling.passes import Passes, in_tiles

NAMES = "welch", "t", "f"
_TIE = {np.dtype(np.float64): 1e-10, np.dtype(np.float32): 2.0**-16}  # relative to a statistic's usual size
_FEATURES_AT_ONCE = 4096
_ROWS_FOR_SIZE, _NULL_VALUES = 16, 2**16
_LOST_IN_FLOAT32 = 1000  # an offset of so many times the range leaves four digits


class Scored(NamedTuple):
    """`scores` and `limits` are sorted, from the least significant feature."""

    statistic: np.ndarray
    order: np.ndarray
    scores: np.ndarray
    limits: np.ndarray  # a score from here on ties with the observed one, or beats it
    passes: Passes
    tail: Callable[[], tuple[np.ndarray, np.ndarray]]  # rising scores, and roughly the logarithms of their p-values


def choose(statistic: Any, design: Design) -> Any:
    groups = 1 if design.labels is None else len(design.labels)
    if callable(statistic):
        return statistic
    name = {1: "t", 2: "welch"}.get(groups, "f") if statistic is None else str(statistic).lower()
    if name not in NAMES:
        raise ValueError(f"statistic must be 'welch', 't', 'f' or a JAX function of (x, codes), got {statistic!r}")
    if groups == 1 and name != "t":
        raise ValueError(f"{name!r} compares groups; without them the statistic is 't'")
    if groups > 2 and name != "f":
        raise ValueError(f"{name!r} compares two groups, but there are {groups}; use 'f', or leave samples out")
    require_replicates(design)
    return name


def _unit_rows(x: np.ndarray, centred: bool) -> np.ndarray:
    rows = np.ldexp(x.T, -np.frexp(np.abs(x).max(axis=0))[1][:, None], order="C")  # exact, and squares stay finite
    if centred:
        rows -= rows[:, :1].copy()  # exact for a large offset, which a mean is not
        rows -= rows.mean(axis=1, keepdims=True)
    return rows / np.sqrt(np.einsum("fs,fs->f", rows, rows))[:, None]


def _textbook(rows: np.ndarray, design: Design, name: str) -> np.ndarray:
    """From the residuals, so that even a huge statistic has all its digits."""
    parts = [rows] if design.labels is None else [rows[:, design.codes == code] for code in range(design.sizes.size)]
    sizes = np.array([part.shape[1] for part in parts])[:, None]
    means = np.stack([part.mean(axis=1) for part in parts])
    squares = np.stack([(part - part[:, :1]).var(axis=1) for part in parts]) * sizes
    pooled = squares.sum(axis=0) / (sizes.sum() - len(parts))
    with np.errstate(divide="ignore"):
        if name == "f":
            return np.asarray((sizes * means**2).sum(axis=0) / (len(parts) - 1) / pooled)
        variance = (squares / (sizes * (sizes - 1))).sum(axis=0) if name == "welch" else pooled * (1 / sizes).sum()
        return np.asarray((means[0] if design.labels is None else means[1] - means[0]) / np.sqrt(variance))


def _contrasts(design: Design, name: str) -> tuple[np.ndarray, np.ndarray | None, float]:
    """Weights and spread for the kernel, and the κ with which a score u gives t² or F as κ·u / (1 − u)."""
    samples = design.codes.size
    if design.labels is None:
        return np.array([[0, 1, -1]]) / np.sqrt(samples), None, samples - 1  # the codes 1 and -1 index it
    sizes = design.sizes.astype(float)
    later, code = np.arange(1, sizes.size)[:, None], np.arange(sizes.size)
    weights = (code == later) / sizes - (code < later) / np.cumsum(sizes)[later - 1]  # Helmert's
    weights /= np.sqrt((weights**2 * sizes).sum(axis=1, keepdims=True))
    if name != "welch":
        return weights, None, (samples - sizes.size) / (sizes.size - 1)
    spread, harmonic = 1 / (sizes * (sizes - 1)), 1 / (1 / sizes).sum()
    explained = harmonic * (spread / sizes).sum()
    return weights, spread / explained, 1 / (harmonic * explained)


def _classical_tail(kappa: float, contrasts: int, residual: int, signed: bool) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import fdtrc, stdtr

    t = np.sinh(np.linspace(-2 if signed else 0, 8, 1000))
    p = stdtr(residual, -t) if signed else fdtrc(contrasts, residual, t**2)
    usable = (p > 1e-300) & (np.diff(p, prepend=2) < 0)
    return (t * np.abs(t) / (kappa + t**2))[usable], np.log(p[usable])


def named(x: np.ndarray, usable: np.ndarray, design: Design, name: str, sides: int, passes: Passes) -> Scored:
    rows, statistic = np.empty((usable.size, len(x))), np.empty(usable.size)
    for start in range(0, usable.size, _FEATURES_AT_ONCE):
        part = slice(start, start + _FEATURES_AT_ONCE)
        rows[part] = _unit_rows(x[:, usable[part]], centred=design.labels is not None)
        statistic[part] = _textbook(rows[part], design, name)
    weights, spread, kappa = _contrasts(design, name)
    signed = bool(sides == 1) and name != "f"
    contrasts = kernels.Contrasts(None, weights, spread, signed)
    scores = contrasts.scorer(design.codes[:, None], np.ones((1, 1)))[1](rows)[:, 0]
    order = np.argsort(scores, kind="stable")
    roots = np.sign(scores[order]) * np.sqrt(np.abs(scores[order])) - _TIE[scores.dtype]
    tiles = in_tiles(rows, order, passes.devices())
    floats = len(weights) * len(x)
    passes = passes._replace(statistic=replace(contrasts, tiles=tiles), floats=floats, x64=True)
    tail = partial(_classical_tail, kappa, len(weights), len(x) - len(design.labels or [0]), signed)
    return Scored(statistic, order, scores[order], roots * np.abs(roots), passes, tail)


def _traced(function: Any, x: np.ndarray, devices: Devices) -> TracedFunction:
    def checked(x: jax.Array, codes: jax.Array) -> jax.Array:
        wanted = f"the statistic must return one real number for each of {x.shape[1]:,} features"
        return checked_result(function(x, codes), x.shape[1:], "biufV", wanted).astype(x.dtype)

    with devices.context():
        return trace(
            checked,
            jax.ShapeDtypeStruct(x.shape, x.dtype),
            jax.ShapeDtypeStruct(x.shape[:1], np.int32),
            what=f"the statistic on the usable features, of shape {x.shape}",
            remedy="write it with jax.numpy, and weigh samples by their codes instead of selecting them",
        )


def _users_scores(values: np.ndarray, signed: bool) -> np.ndarray:
    return np.where(np.isnan(values), -np.inf, values if signed else np.abs(values))


def _empirical_tail(passes: Passes, design: Design, seed: Any) -> tuple[np.ndarray, np.ndarray]:
    """From data in which each feature is shuffled on its own: they no longer know the observed labelling."""
    statistic = passes.statistic
    noise = shuffled(statistic.x.T, design, np.random.default_rng(seed)).T
    values = passes._replace(statistic=replace(statistic, x=noise)).users_values(-(-_NULL_VALUES // passes.features))
    scores = _users_scores(values, statistic.signed)
    scores = np.sort(scores[np.isfinite(scores)])
    knots = (
        np.unique(scores[-np.geomspace(min(8, scores.size), scores.size, 10).astype(int)]) if scores.size else scores
    )
    if knots.size < 2:
        return np.array([0.0, 1.0]), np.array([0.0, -1.0])
    return knots, np.log(1 - np.searchsorted(scores, knots) / scores.size)


def users(x: np.ndarray, design: Design, function: Any, sides: int, passes: Passes, seed: Any) -> Scored:
    """In the user's own precision."""
    devices = passes.devices()
    if not passes.x64 and (np.abs(x).max(axis=0) > _LOST_IN_FLOAT32 * np.ptp(x, axis=0)).any():
        warnings.warn(
            "the statistic runs in float32, where the large offset of some features costs precision; "
            "centre them, or turn on jax_enable_x64",
            stacklevel=3,
        )
    x = x.astype(np.float64 if passes.x64 else np.float32)
    function = _traced(function, x, devices)
    features = np.arange(x.shape[1], dtype=np.int32)
    statistic = kernels.UsersStatistic(function, x, in_tiles(features, features, devices), sides == 1)
    passes = passes._replace(statistic=statistic, floats=max(x.size // 2, 1))
    values = passes.users_values(_ROWS_FOR_SIZE)
    scores = _users_scores(values[0], sides == 1)
    order = np.argsort(scores, kind="stable")
    limits = scores - _TIE[x.dtype] * np.abs(values).max(axis=0, where=np.isfinite(values), initial=0)
    passes = passes._replace(statistic=replace(statistic, places=in_tiles(features, order, devices)))
    tail = partial(_empirical_tail, passes, design, seed)
    return Scored(values[0], order, scores[order], limits[order].astype(x.dtype), passes, tail)
