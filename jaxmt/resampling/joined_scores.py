"""Several contrasts as one family. Their degrees of freedom may differ, so all scores are brought to one scale."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmt._jax.arrays import namespace
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import ArrayT
from jaxmt.linear.statistics import Scoring


@pytree("by_feature", "parts")
@dataclass(frozen=True)
class JoinedScores:
    by_feature: Any  # each one's place among the features of all parts
    parts: tuple[Scoring, ...]

    multiplications = 0

    @property
    def columns(self) -> tuple[Any, ...]:
        return tuple(part.scorer.columns for part in self.parts)

    @property
    def dtype(self) -> np.dtype:
        return self.parts[0].scorer.dtype

    @property
    def tie(self) -> float:
        return 1e-6 if self.dtype == np.float64 else 5e-5

    def floats(self, features: int) -> int:
        return max(
            len(self.by_feature), *(part.scorer.floats(len(self.by_feature) // len(self.parts)) for part in self.parts)
        )

    def under(self, arranged: tuple[ArrayT, ...]) -> Callable[[ArrayT], ArrayT]:
        def of_part(part: Scoring, own: ArrayT) -> ArrayT:
            scores = part.scorer.under(own)(part.scorer.by_feature)
            return scores if part.reference is None else part.reference.common(scores)

        scores = namespace(arranged[0]).concatenate(list(map(of_part, self.parts, arranged)))
        return lambda features: scores[features]
