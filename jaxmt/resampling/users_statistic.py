"""A user's own statistic, in the user's own precision."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from jaxmt._host.runtime import warn
from jaxmt._jax.arrays import ceil_div
from jaxmt._jax.context import own_jax_context
from jaxmt._jax.user_functions import checked_result, trace
from jaxmt.resampling.arrangements import shuffled
from jaxmt.resampling.design import Design
from jaxmt.resampling.null_distribution import Runner
from jaxmt.resampling.observed import Observed, Tail
from jaxmt.resampling.scores import UsersScores, as_scores

Statistic = Callable[[jax.Array, jax.Array], jax.Array]
_TIE = {np.dtype(np.float64): 1e-10, np.dtype(np.float32): 2.0**-16}  # relative to a statistic's usual size
_ROWS_FOR_SIZE, _NULL_VALUES = 16, 2**16
_LOST_IN_FLOAT32 = 1000  # an offset of so many times the range leaves four digits


def traced_scores(function: Statistic, x: np.ndarray, signed: bool) -> UsersScores:
    """With the features in their own order."""

    def checked(x: jax.Array, codes: jax.Array) -> jax.Array:
        wanted = f"the statistic must return one real number for each of {x.shape[1]:,} features"
        return checked_result(function(x, codes), x.shape[1:], "biufV", wanted).astype(x.dtype)

    with own_jax_context(x64=x.dtype == np.float64):
        traced = trace(
            checked,
            jax.ShapeDtypeStruct(x.shape, x.dtype),
            jax.ShapeDtypeStruct(x.shape[:1], np.int32),
            what=f"the statistic on the usable features, of shape {x.shape}",
            remedy="write it with jax.numpy, and weigh samples by their codes instead of selecting them",
        )
    return UsersScores(np.arange(x.shape[1], dtype=np.int32), traced, x, signed)


def in_precision(x: np.ndarray, x64: bool) -> np.ndarray:
    ranges = np.ptp(x, axis=0)
    if not x64 and ((np.abs(x).max(axis=0) > _LOST_IN_FLOAT32 * ranges) & (ranges > 0)).any():
        warn(
            "the statistic runs in float32, where the large offset of some features costs precision; "
            "centre them, or turn on jax_enable_x64"
        )
    return x.astype(np.float64 if x64 else np.float32)


def empirical_tail(scorer: UsersScores, runner: Runner, design: Design, seed: np.random.SeedSequence) -> Tail:
    """From data in which each feature is shuffled on its own: they no longer know the observed labelling."""
    noise = shuffled(scorer.x.T, design, np.random.default_rng(seed)).T
    rows = runner.table[: ceil_div(_NULL_VALUES, noise.shape[1])]
    scores = as_scores(runner.statistics(replace(scorer, x=noise), rows), scorer.signed)
    scores = np.sort(scores[np.isfinite(scores)])
    from_the_top = np.geomspace(min(8, scores.size), scores.size, 10).astype(int) if scores.size else np.zeros(0, int)
    knots = np.unique(scores[-from_the_top])
    if knots.size < 2:
        return np.array([0.0, 1.0]), np.array([0.0, -1.0])
    return knots, np.log(1 - np.searchsorted(scores, knots) / scores.size)


def observe(scorer: UsersScores, runner: Runner, design: Design, seed: np.random.SeedSequence) -> Observed:
    values = runner.statistics(scorer, runner.table[:_ROWS_FOR_SIZE])
    scores = as_scores(values[0], scorer.signed)
    order = np.argsort(scores, kind="stable")
    usual_size = np.abs(values).max(axis=0, where=np.isfinite(values), initial=0)
    limits = (scores - _TIE[scorer.x.dtype] * usual_size).astype(scorer.x.dtype)
    scorer = replace(scorer, by_feature=order.astype(np.int32))
    tail = partial(empirical_tail, scorer, runner, design, seed)
    return Observed(values[0], order, scores[order], limits[order], scorer, tail)
