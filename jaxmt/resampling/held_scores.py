"""Scores that are all at hand, as a user's own draws are. The kernel then needs no blocks and no scheme."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxmt._jax.arrays import namespace, over_rows
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array, Values
from jaxmt.resampling import kernel
from jaxmt.resampling.runner import Pivot
from jaxmt.resampling.scores import Reduction, Scorer

_FLOATS = 2**21


@pytree("by_feature", "is_negative")
@dataclass(frozen=True, eq=False)
class HeldScores:
    by_feature: Values  # (feature, arrangement)
    is_negative: Array | None = None  # the same, where those are absolute values

    columns = None

    @property
    def dtype(self) -> np.dtype:
        return self.by_feature.dtype

    def floats(self, features: int) -> int:
        return features

    def for_statistics(self, signed: bool) -> "HeldScores":
        if self.is_negative is None:
            return self
        return HeldScores(namespace(self.by_feature).where(self.is_negative, -self.by_feature, self.by_feature))

    def under(self, arranged: None) -> Callable[[Array], Array]:
        return lambda held: held


@pytree()
@dataclass(frozen=True)
class HeldRunner:
    resamples: int
    noun = "draws, with the observed one"

    def may_screen(self, scorer: HeldScores) -> bool:
        return False

    def exceedances(self, scorer: HeldScores, limits: Array) -> Array:
        return kernel.exceedances(scorer.by_feature, limits, namespace(limits).ones(self.resamples, bool))

    def pivots(
        self, scorer: HeldScores, pivot: Pivot, count: int, *, numbers: Array | None, kept: int, screening: bool
    ) -> Array:
        scores = scorer.by_feature if numbers is None else scorer.by_feature[:, numbers]
        return pivot(kernel.largest(np.where(np.arange(len(scores))[:, None] < kept, scores, -np.inf), count))

    def fdp_reach(self, scorer: HeldScores, least_erring: Array, limits: Array) -> Array:
        top = kernel.largest(scorer.by_feature, least_erring.size)
        return kernel.limits_reached(kernel.fdp_pivots(top, least_erring), limits)

    def reduced(self, scorer: Scorer, reduction: Reduction) -> Array:
        scores = scorer.under(None)(scorer.by_feature)
        if isinstance(scores, np.ndarray):
            return reduction.on_the_host(scores)
        return over_rows(
            lambda rows: reduction(jnp.atleast_2d(rows).T).reshape(rows.shape[:-1]),
            scores.T,
            at_once=_FLOATS // reduction.floats,
        )
