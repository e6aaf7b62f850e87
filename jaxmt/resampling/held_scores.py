"""Scores that are all at hand, as a user's own draws are. The kernel then needs no blocks and no scheme."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmt._jax.arrays import namespace
from jaxmt._jax.pytree import pytree
from jaxmt.resampling import kernel
from jaxmt.resampling.runner import Pivot


@pytree("by_feature")
@dataclass(frozen=True, eq=False)
class HeldScores:
    by_feature: Any  # (feature, arrangement)


@pytree()
@dataclass(frozen=True)
class HeldRunner:
    resamples: int
    noun = "draws, with the observed one"

    def may_screen(self, scorer: HeldScores) -> bool:
        return False

    def exceedances(self, scorer: HeldScores, limits: Any) -> Any:
        return kernel.exceedances(scorer.by_feature, limits, namespace(limits).ones(self.resamples, bool))

    def pivots(self, scorer: HeldScores, pivot: Pivot, count: int, *, numbers: Any, kept: int, screening: bool) -> Any:
        scores = scorer.by_feature if numbers is None else scorer.by_feature[:, numbers]
        return pivot(kernel.largest(np.where(np.arange(len(scores))[:, None] < kept, scores, -np.inf), count))

    def fdp_reach(self, scorer: HeldScores, least_erring: Any, limits: Any) -> Any:
        top = kernel.largest(scorer.by_feature, least_erring.size)
        return kernel.limits_reached(kernel.fdp_pivots(top, least_erring), limits)
