"""What a statistic hands to the kernels and to the result."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmt.resampling.scores import Scores

Tail = tuple[np.ndarray, np.ndarray]  # rising scores, and roughly the logarithms of their p-values


class Observed(NamedTuple):
    """The features under the observed arrangement. All but `statistic` are sorted, from the least significant."""

    statistic: np.ndarray
    order: np.ndarray
    scores: np.ndarray
    limits: np.ndarray  # a score from here on ties with the observed one, or beats it
    scorer: Scores
    tail: Callable[[], Tail]
