"""What the checks share: a sample of the features, and permutations that say whether a finding is beyond chance.

A check warns only if what it sees is both large and rare among its own permutations, which holds however skewed or
correlated the features are.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxmt._host.labels import permuted_within
from jaxmt.linear.least_squares import least_squares, safe_divide

if TYPE_CHECKING:
    from jaxmt.linear.fitted import Fitted

USUAL_ALPHA = 0.05  # the harm is predicted for Bonferroni's test at this level
_FEATURES, _VALUES, _FEWEST_FEATURES = 512, 2**16, 12
_PERMUTATIONS, _MOST_AS_EXTREME = 499, 2  # a level of 0.6%


def sample_of_features(features: np.ndarray, samples: int) -> np.ndarray:
    """Evenly spaced features, as many as a check looks at."""
    wanted = min(_FEATURES, max(_VALUES // samples, _FEWEST_FEATURES), len(features))
    return features[np.linspace(0, len(features) - 1, wanted).astype(int)]


class SampledResiduals(NamedTuple):
    """The residuals of some features, as (feature, sample). Each row has a length of 1, and is 0 in a gap."""

    of_covariates: np.ndarray  # scaled up where a sample has gaps, which would pass for a small spread
    of_full_model: np.ndarray
    share_present: np.ndarray  # of each sample's values

    @staticmethod
    def of(fitted: "Fitted") -> "SampledResiduals | None":
        """Sample a fit's residuals; None if no feature has any noise."""
        squares, comparison = fitted.squares, fitted.comparison
        if not (noisy := np.flatnonzero((squares.length > 0) & (squares.left > 0))).size:
            return None
        chosen = sample_of_features(noisy, comparison.design.samples)
        rows = squares.residuals[chosen]
        if squares.errors is not None:
            errors, present = squares.errors[chosen], 1 + 0 * rows[0]
        elif squares.present is None:
            errors, present = (
                rows - np.einsum("fc,cs->fs", squares.products[chosen], fitted.model.tested),
                1 + 0 * rows[0],
            )
        else:
            errors = least_squares(comparison.values[:, chosen], fitted.model, omits=True, with_errors=True).errors
            present = squares.present[chosen].mean(axis=0)
        return SampledResiduals(safe_divide(rows, np.sqrt(present)), errors / squares.left[chosen, None], present)


def is_rare(
    measure: Callable[[np.ndarray], np.ndarray], labels: np.ndarray, strata: np.ndarray, margin: float = 1e-9
) -> bool:
    """Whether `measure` is seldom within a margin of its value once the labels are permuted within the strata."""
    generator, least = np.random.default_rng(0), measure(labels[None]) * (1 - margin)
    as_extreme = 0
    for count in (_PERMUTATIONS // 10, _PERMUTATIONS - _PERMUTATIONS // 10):  # the first few mostly settle it
        others = permuted_within(np.tile(labels, (count, 1)), strata, generator)
        if (as_extreme := as_extreme + int(np.count_nonzero(measure(others) >= least))) > _MOST_AS_EXTREME:
            return False
    return True
