"""A user's own function as a scorer, in the user's own precision."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxmt._jax.arrays import ceil_div, namespace, power_of_two_below
from jaxmt._jax.context import own_jax_context
from jaxmt._jax.types import Array, ArrayT
from jaxmt._jax.user_functions import TracedFunction, UserFunctionError, checked_result, trace
from jaxmt.resampling.blocks import Block, Resampling
from jaxmt.resampling.observed import pooled_tail
from jaxmt.resampling.runner import Runner

Function = Callable[[jax.Array, jax.Array], jax.Array]
_NULL_VALUES = 2**16
_FLOATS_AT_ONCE = {True: 2**23, False: 2**26}  # on a CPU, and on an accelerator


def traced_statistic(function: Function, x: Array) -> TracedFunction:
    def checked(x: jax.Array, codes: jax.Array) -> jax.Array:
        wanted = f"the statistic must return one real number for each of {x.shape[1]:,} features"
        return checked_result(function(x, codes), x.shape[1:], "biufV", wanted).astype(x.dtype)

    with own_jax_context(x64=x.dtype == np.float64) if isinstance(x, np.ndarray) else nullcontext():
        return trace(
            checked,
            jax.ShapeDtypeStruct(x.shape, x.dtype),
            jax.ShapeDtypeStruct(x.shape[:1], np.int32),
            what=f"the statistic on the usable features, of shape {x.shape}",
            remedy="write it with jax.numpy, and weigh samples by their codes instead of selecting them",
        )


def _statistics(shared: tuple[Resampling, object], block: Block) -> jax.Array:
    given, _ = shared
    assert isinstance(given.scorer, UsersScores)
    return given.scorer.statistics(given.arranged(block)).T


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UsersScores:
    """The scores of a user's statistic, which sees all features at once, in the user's order."""

    by_feature: Any  # each feature's column in x
    columns: Any  # the codes that the function gets
    function: TracedFunction | None  # None if it was lost in pickling
    x: Any
    signed: bool = field(metadata={"static": True})
    keeps_nan: bool = field(default=False, metadata={"static": True})

    multiplications = 0

    @property
    def dtype(self) -> np.dtype:
        return self.x.dtype

    def floats(self, features: int) -> int:
        return len(self.by_feature)

    def statistics(self, arranged: jax.Array) -> jax.Array:
        if (function := self.function) is None:
            raise ValueError(
                "the statistic no longer gives the values that it gave when this result was pickled, so only p and "
                "maxT can be had; restore the function and what it reads before unpickling, or run resample again"
            )
        # A block is one launch, but only so many of its arrangements are worked on at once.
        at_once = power_of_two_below(_FLOATS_AT_ONCE[jax.default_backend() == "cpu"] // self.x.size)
        codes = arranged[:, 0].T
        return lax.map(lambda own: function(self.x, own), codes, batch_size=min(at_once, len(codes))).T

    def for_statistics(self, signed: bool) -> "UsersScores":
        return replace(self, signed=signed, keeps_nan=True)

    def as_scores(self, statistics: ArrayT) -> ArrayT:
        xp = namespace(statistics)
        return xp.where(
            xp.isnan(statistics) & (not self.keeps_nan), -xp.inf, statistics if self.signed else xp.abs(statistics)
        )

    def under(self, arranged: jax.Array) -> Callable[[jax.Array], jax.Array]:
        scores = self.as_scores(self.statistics(arranged))
        return lambda features: scores[features]

    def tried(self, runner: Runner, rows: np.ndarray, x: np.ndarray | None = None) -> np.ndarray:
        """The statistic under a few arrangements, as (arrangement, feature); on other data if `x` is given."""
        return runner.each(_statistics, self if x is None else replace(self, x=x), rows).astype(np.float64)


def traced_again(scorer: UsersScores, function: Function, runner: Runner, witnesses: np.ndarray) -> UsersScores:
    """Trace the function as it is now, and refuse it if its first values differ from the `witnesses`."""
    try:
        again = replace(scorer, function=traced_statistic(function, scorer.x))
    except (UserFunctionError, NameError, KeyError):
        return scorer
    now = again.tried(runner, runner.first(len(witnesses)))
    size = np.abs(witnesses).max(axis=0, where=np.isfinite(witnesses), initial=0)
    rounding = 256 * np.finfo(scorer.dtype).eps * (size + np.median(size))  # another processor may round otherwise
    return again if np.isclose(now, witnesses, 0, rounding, equal_nan=True).all() else scorer


class EmpiricalTail(NamedTuple):
    """A tail from data in which each feature is shuffled on its own, so that they forget the observed labelling."""

    seed: np.random.SeedSequence

    def knots(self, scorer: UsersScores, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        noise = runner.scheme.shuffled(scorer.x.T, np.random.default_rng(self.seed)).T
        scores = scorer.as_scores(scorer.tried(runner, runner.first(ceil_div(_NULL_VALUES, noise.shape[1])), noise))
        return pooled_tail(scores)
