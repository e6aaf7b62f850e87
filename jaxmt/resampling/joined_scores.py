"""Several contrasts as one family. Their degrees of freedom may differ, so all scores are brought to one scale."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jaxmt._jax.arrays import namespace
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array, ArrayT
from jaxmt.linear.scores import tie_on_common_scale
from jaxmt.linear.statistics import Scoring


@pytree("by_feature", "parts")
@dataclass(frozen=True)
class JoinedScores:
    by_feature: Array  # each one's place among the features of all parts
    parts: tuple[Scoring, ...]
    is_on_common_scale: bool = True  # or else a score is t·|t|, or F

    multiplications = 0

    @property
    def columns(self) -> tuple[Array, ...]:
        return tuple(part.scorer.columns for part in self.parts)

    @property
    def dtype(self) -> np.dtype:
        return self.parts[0].scorer.dtype

    @property
    def tie(self) -> float:
        return tie_on_common_scale(self.dtype)

    def floats(self, features: int) -> int:
        return max(
            len(self.by_feature), *(part.scorer.floats(len(self.by_feature) // len(self.parts)) for part in self.parts)
        )

    def for_statistics(self, signed: bool) -> Self:
        parts = tuple(part._replace(scorer=part.scorer.for_statistics(signed)) for part in self.parts)
        return replace(self, parts=parts, is_on_common_scale=False)

    def under(self, arranged: tuple[ArrayT, ...]) -> Callable[[ArrayT], ArrayT]:
        def of_part(part: Scoring, own: ArrayT) -> ArrayT:
            scores = part.scorer.under(own)(part.scorer.by_feature)
            if part.reference is None:
                return scores
            return part.reference.common(scores) if self.is_on_common_scale else part.reference.squares(scores)

        scores = namespace(arranged[0]).concatenate(list(map(of_part, self.parts, arranged)))
        return lambda features: scores[features]
