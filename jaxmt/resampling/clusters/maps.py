"""Any statistic as maps: under each arrangement, its signed values in the order of the features."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from jaxmt._jax.arrays import namespace
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array, PyTree
from jaxmt.linear.scores import Reference
from jaxmt.resampling.clusters import definition, host
from jaxmt.resampling.clusters.definition import ClusterScore
from jaxmt.resampling.observed import Observed
from jaxmt.resampling.scores import Scorer

_LARGEST = {8: 1e30, 4: 1e9}  # by the size of a float; TFCE takes the cube of an infinite statistic


class StatisticKind(NamedTuple):
    """What clusters need to know of a result's statistic."""

    sides: int
    assumes: str  # beside what the tests do
    name: str | None = None  # "t" or "F"; None for a user's statistic or draws
    df: tuple[tuple[int, int], ...] = ()  # of each comparison's numerator and denominator

    def usual_thresholds(self) -> np.ndarray:
        """The t or F with p = 0.05, for each comparison."""
        from scipy.special import fdtri, stdtrit

        if self.name is None:
            raise ValueError("your own statistic or draws have no usual threshold; give threshold, on their scale")
        numerator, denominator = np.array(self.df).T
        return -stdtrit(denominator, 0.05 / self.sides) if self.name == "t" else fdtri(numerator, denominator, 0.95)


def rows_of_the_features(observed: Observed, features: int) -> Array:
    """Each feature's place in the ranking. One that was not scored gets any."""
    xp = namespace(observed.limits)
    order = xp.argsort(observed.features)
    return order[xp.minimum(xp.searchsorted(observed.features[order], xp.arange(features)), order.size - 1)]


@pytree("by_feature", "scorer", "reference")
@dataclass(frozen=True, eq=False)
class Maps:
    """A scorer that gives maps. A feature that is missing or masked has the statistic 0, and so links nothing."""

    by_feature: tuple[PyTree, Array]  # the scorer's, and whether each feature counts
    scorer: Scorer  # its scores stand for t·|t|, for F, or for the user's own values
    reference: Reference | None
    kind: StatisticKind

    multiplications = 0

    @staticmethod
    def of(observed: Observed, kind: StatisticKind, is_included: np.ndarray) -> "Maps":
        xp, row = namespace(observed.limits), rows_of_the_features(observed, is_included.size)
        is_scored = observed.features[row] == xp.arange(is_included.size)
        is_scored &= xp is np or observed.limits[row] > -np.inf
        scorer = observed.scorer.for_statistics(signed=kind.name != "F")
        by_feature = jax.tree.map(lambda array: array[row], scorer.by_feature), is_scored & is_included
        return Maps(by_feature, replace(scorer, by_feature=None), observed.reference, kind)

    @property
    def columns(self) -> PyTree:
        return self.scorer.columns

    @property
    def _whole(self) -> Scorer:
        return replace(self.scorer, by_feature=self.by_feature[0])  # type: ignore[type-var]

    @property
    def dtype(self) -> np.dtype:
        return self._whole.dtype

    def floats(self, features: int) -> int:
        return max(self._whole.floats(features), features)

    def for_statistics(self, signed: bool) -> "Maps":
        return self

    def as_map(self, statistics: Array, counts: Array) -> Array:
        xp, largest = namespace(statistics), _LARGEST[statistics.dtype.itemsize]
        statistics = xp.where(counts & ~xp.isnan(statistics), statistics, 0)
        return xp.clip(statistics, 0 if self.kind.sides == 1 else -largest, largest)

    def under(self, arranged: PyTree) -> Callable[[tuple[PyTree, Array]], Array]:
        scores_of = self._whole.under(arranged)

        def maps(part: tuple[PyTree, Array]) -> Array:
            scores = scores_of(part[0])
            xp, values = namespace(scores), scores if self.reference is None else self.reference.squares(scores)
            values = xp.copysign(xp.sqrt(xp.abs(values)), values) if self.kind.name == "t" else values
            return self.as_map(values, part[1][:, None])

        return maps


@pytree("score")
@dataclass(frozen=True, eq=False)
class LargestScore:
    """The reduction of a block of maps, which may be padded with further features."""

    score: ClusterScore
    features: int

    @property
    def floats(self) -> int:
        return max(self.features, self.score.links.shape[1])

    def __call__(self, scores: jax.Array) -> jax.Array:
        return definition.largest_scores(self.score, scores[: self.features])

    def on_the_host(self, scores: np.ndarray) -> np.ndarray:
        return host.largest_scores(self.score, scores[: self.features])
