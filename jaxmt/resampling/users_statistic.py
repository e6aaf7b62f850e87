"""A user's own statistic, made ready for the kernels, with warnings where it casts doubt on the guarantees."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmt._host.runtime import warn
from jaxmt._jax.arrays import namespace
from jaxmt._jax.types import Array
from jaxmt._jax.versions import x64_enabled
from jaxmt.linear.analysis import Comparison
from jaxmt.linear.design import Design
from jaxmt.linear.diagnostics import serial, spread
from jaxmt.linear.diagnostics.remedies import NO_REMEDY
from jaxmt.linear.diagnostics.sampling import sample_of_features
from jaxmt.linear.model import unit_rows
from jaxmt.linear.strata import Strata
from jaxmt.resampling.observed import Observed, ranking
from jaxmt.resampling.runner import Runner
from jaxmt.resampling.traced_runner import TracedRunner
from jaxmt.resampling.users_scores import EmpiricalTail, Function, UsersScores, traced_statistic

# Both are relative to a statistic's usual size.
_TIE = {np.dtype(np.float64): 1e-10, np.dtype(np.float32): 2.0**-16}
_ROUNDING = {np.dtype(np.float64): 1e-8, np.dtype(np.float32): 2.0**-12}
_ROWS_FOR_SIZE, _PROBES = 16, 32  # arrangements under which it is tried
_LOST_IN_FLOAT32 = 1000  # an offset of so many times the range leaves four digits
_NO_POOLING = ", and no pooling of features in the statistic, although this one pools them"


def _in_users_precision(x: np.ndarray) -> np.ndarray:
    if x64_enabled():
        return x
    ranges = np.nanmax(x, axis=0) - np.nanmin(x, axis=0)
    if ((np.nanmax(np.abs(x), axis=0) > _LOST_IN_FLOAT32 * ranges) & (ranges > 0)).any():
        warn(
            "the statistic runs in float32, where the large offset of some features costs precision; "
            "centre them, or turn on jax_enable_x64"
        )
    return x.astype(np.float32)


def _usual_size(statistics: Array) -> np.ndarray:
    xp = namespace(statistics)
    return xp.where(xp.isfinite(statistics), xp.abs(statistics), 0).max(axis=0)


def _warn_if_constant(plain: np.ndarray, dtype: np.dtype) -> None:
    if np.isclose(plain, plain[0], 0, _TIE[dtype] * _usual_size(plain), equal_nan=True).all():
        warn(
            "the statistic is the same under every arrangement, so nothing can be found. It must use codes, which are "
            "whole numbers: x[codes] picks rows by number, and codes == 1 marks a group"
        )


def _pools_features(scorer: UsersScores, runner: Runner, probes: np.ndarray, plain: np.ndarray) -> bool:
    """Whether a feature's statistic moves when other columns are changed. If so, it warns."""
    generator, features = np.random.default_rng(0), scorer.x.shape[1]
    if features < 2:
        return False
    rounding = _ROUNDING[scorer.dtype] * _usual_size(plain)
    # Shrunk values keep their sign, and stay within the range of a logarithm or a logit.
    changed = 0.37 * generator.permuted(scorer.x, axis=0)
    half = generator.permutation(features) % 2 == 0
    for kept in (half, ~half):
        moved = scorer.tried(runner, probes, np.where(kept, scorer.x, changed))
        if not np.isclose(moved, plain, 0, rounding, equal_nan=True)[:, kept].all():
            warn(
                "the statistic pools features: its value for one changes with the other columns. Real effects then "
                "shift the statistics of features without one, and the guarantees can fail by far; fix any shared "
                "constant, such as a prior variance, beforehand"
            )
            return True
    return False


def _warn_if_off_centre(
    scorer: UsersScores, runner: Runner, probes: np.ndarray, plain: np.ndarray, design: Design
) -> None:
    """Warn of a directional statistic that is not centred at 0.

    A statistic such as F is large at both ends, and needs no centre. A directional one turns over with the data.
    """
    x, plain = scorer.x, np.nan_to_num(plain, posinf=0, neginf=0)
    off_centre = np.abs(plain.mean(axis=0)) > 1.5 * plain.std(axis=0)
    if off_centre.mean() <= 0.5:
        return
    mirrored = -x if design.is_one_sample else np.nanmin(x, axis=0) + np.nanmax(x, axis=0) - x
    turned = np.nan_to_num(scorer.tried(runner, probes, mirrored), posinf=0, neginf=0)
    covariance = ((plain - plain.mean(axis=0)) * turned).mean(axis=0)
    is_directional = covariance < -0.5 * plain.std(axis=0) * turned.std(axis=0)
    if (off_centre & is_directional).mean() > 0.5:
        warn(
            "the statistic is not centred at 0 where there is no effect, so its absolute value makes the test "
            "one-sided; subtract its mean under no effect, or pass sides=1"
        )


def _is_usable(comparison: Comparison) -> Array:
    """Whether each feature is complete, unless gaps are omitted, and not constant.

    About 0, only 0 is a useless constant.
    """
    x, xp = comparison.values, namespace(comparison.values)
    present = xp.isfinite(x)
    low, high = xp.where(present, x, xp.inf).min(axis=0), xp.where(present, x, -xp.inf).max(axis=0)
    varies = (low < 0) | (high > 0) if comparison.design.is_one_sample else low < high
    return varies if comparison.omits else varies & present.all(axis=0)


def _scorer(function: Function, x: np.ndarray, design: Design, sides: int) -> UsersScores:
    codes = np.ones(design.samples, np.int32) if design.is_one_sample else design.groups.astype(np.int32)
    return UsersScores(
        np.arange(x.shape[1], dtype=np.int32), codes[:, None], traced_statistic(function, x), x, sides == 1
    )


def _observed(scorer: UsersScores, values: Array, is_scored: Array, tail: Any) -> Observed:
    """Build the `Observed` from the statistic under the first few arrangements."""
    order, scores = ranking(scorer.as_scores(values[0]), is_scored)
    limits = (scores - _TIE[scorer.dtype] * _usual_size(values)[order]).astype(scorer.dtype)
    return Observed(order, values[0, order], scores, limits, replace(scorer, by_feature=order.astype(np.int32)), tail)


def _check_assumptions(some: np.ndarray, design: Design) -> None:
    """Warn of unequal spread and of serial rows, judged on some complete features."""
    if design.labels is not None and (unequal := spread.heteroscedastic_groups(unit_rows(some, centred=True), design)):
        warn(f"{unequal.cause}, which a permutation test counts as an effect; with your own statistic, {NO_REMEDY}")
    if serial.is_autocorrelated(unit_rows(Strata.of(design.groups).centred(some), centred=False)):
        warn(f"{serial.FINDING}; with your own statistic, {NO_REMEDY}")


def observe(
    function: Function, comparison: Comparison, sides: int, runner: Runner, seed: np.random.SeedSequence
) -> Observed | None:
    usable, design = np.flatnonzero(_is_usable(comparison)), comparison.design
    if not usable.size:
        return None
    x = comparison.values[:, usable]
    x = np.where(np.isfinite(x), x, np.nan) if comparison.omits else x
    scorer, probes = (
        _scorer(function, _in_users_precision(x), design, sides),
        runner.scheme.drawn(_PROBES, np.random.default_rng(0)),
    )
    if (complete := x[:, ~np.isnan(x).any(axis=0)]).size:
        _check_assumptions(complete[:, sample_of_features(np.arange(complete.shape[1]), len(x))], design)
    plain = scorer.tried(runner, probes)
    _warn_if_constant(plain, scorer.dtype)
    if sides == 2:
        _warn_if_off_centre(scorer, runner, probes, plain, design)
    assumes = _NO_POOLING if _pools_features(scorer, runner, probes, plain) else ""
    values = scorer.tried(runner, runner.first(_ROWS_FOR_SIZE))
    observed = _observed(scorer, values, np.ones(usable.size, bool), EmpiricalTail(seed))
    return observed._replace(features=usable[observed.features], assumes=assumes)


def observe_in_a_trace(function: Function, comparison: Comparison, sides: int, runner: TracedRunner) -> Observed:
    """Evaluate a user's statistic in a traced call. It sees all features, also those that cannot be tested."""
    scorer, is_usable = _scorer(function, comparison.values, comparison.design, sides), _is_usable(comparison)
    scorer = replace(scorer, columns=jnp.asarray(scorer.columns))
    values = scorer.statistics(runner.scheme.move(scorer.columns, runner.block(0, _ROWS_FOR_SIZE))).T
    return _observed(scorer, jnp.where(is_usable, values, jnp.nan), is_usable, None)
