"""What a statistic hands to the kernels and to the result."""

from typing import NamedTuple, Protocol

import numpy as np

from jaxmt.resampling.runner import Runner
from jaxmt.resampling.scores import Scorer


class Tail(Protocol):
    """A rule from scores to rough p-values, which shapes an envelope. It must not depend on the observed labelling."""

    def knots(self, scorer: Scorer, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        """Rising scores, and the logarithms of their p-values."""


class KnownTail(NamedTuple):
    scores: np.ndarray
    log_p: np.ndarray

    def knots(self, scorer: Scorer, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        return self.scores, self.log_p


class Observed(NamedTuple):
    """The features that can be tested, under the observed arrangement, from the least significant."""

    features: np.ndarray  # their columns in the data
    statistic: np.ndarray
    scores: np.ndarray
    limits: np.ndarray  # a score from here on ties with the observed one, or beats it
    scorer: Scorer
    tail: Tail
    assumes: str = ""  # what the statistic adds to the scheme's assumptions
    always_tied: int = 1  # the arrangements that tie with the observed one whatever the data, itself included
