"""All that the kernels know of a statistic."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np


class Scorer(Protocol):
    """A frozen dataclass and a pytree, which scores each feature under any arrangement. Larger is more significant."""

    @property
    def by_feature(self) -> Any:
        """What it needs of each feature, along the first axis. The kernels reorder, pad and slice it."""

    @property
    def columns(self) -> Any:
        """(sample, column): what an arrangement moves. For several contrasts, a tuple of those."""

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the scores."""

    @property
    def multiplications(self) -> int:
        """The multiplications in its matrix products, for one arrangement; 0 if it has no `float32_error`."""

    def floats(self, features: int) -> int:
        """The size of its largest array, for one arrangement and so many features at once."""

    def for_statistics(self, signed: bool) -> "Scorer":
        """A scorer whose scores stand for t·|t| or F, directly or by their `Reference`; or for a user's values."""

    def under(self, arranged: Any) -> Callable[[Any], Any]:
        """Given (sample, column, arrangement), the function from a slice of `by_feature` to (feature, arrangement)."""


class Reduction(Protocol):
    """A pytree that makes one number of each arrangement's scores, which come as (feature, arrangement)."""

    @property
    def floats(self) -> int:
        """The size of its largest array, for one arrangement."""

    def __call__(self, scores: jax.Array) -> jax.Array:
        """Reduce each arrangement's scores, in JAX. This is the definition."""

    def on_the_host(self, scores: np.ndarray) -> np.ndarray:
        """The substitute for `__call__` on a CPU."""
