"""Classical p-values that are too small in the far tail, although their model holds or nearly holds."""

from functools import lru_cache

import numpy as np

from jaxmt.linear.diagnostics.sampling import USUAL_ALPHA
from jaxmt.linear.fitted import Fitted

_TOO_HIGH = 0.1
_FAR_QUANTILE, _BEYOND_CHANCE = 0.001, 0.002


@lru_cache(maxsize=64)
def welch_error_rate(first: int, second: int, family: int) -> float:
    """The FWER of Bonferroni's test on Welch's p-values, for groups of these sizes and normal noise of one variance.

    It integrates over the first group's share of the sum of squares, which is Beta.
    """
    from scipy.special import expit, stdtr, stdtrit

    shapes = (first - 1) / 2, (second - 1) / 2
    reach = 24 * np.sqrt(1 / shapes[0] + 1 / shapes[1]) / np.sqrt(min(*shapes, 4))
    logits = np.log(shapes[0] / shapes[1]) + np.linspace(-reach, reach, 121)
    shares, rests = expit(logits), expit(-logits)
    log_density = shapes[0] * np.log(shares) + shapes[1] * np.log(rests)
    variances, df = (shares / (first * (first - 1)), rests / (second * (second - 1))), first + second - 2
    own_df = sum(variances) ** 2 / (variances[0] ** 2 / (first - 1) + variances[1] ** 2 / (second - 1))
    critical = stdtrit(own_df, USUAL_ALPHA / family / 2) * np.sqrt(sum(variances) * df / (1 / first + 1 / second))
    size = np.average(2 * stdtr(df, critical), weights=np.exp(log_density - log_density.max()))
    return float(-np.expm1(family * np.log1p(-size)))


def welch_is_liberal(sizes: np.ndarray, family: int) -> float | None:
    """The FWER of Bonferroni's test on Welch's p-values, if that is too high."""
    rate = welch_error_rate(int(sizes[0]), int(sizes[1]), family)
    return rate if rate > _TOO_HIGH else None


def outliers_of_the_prior(fitted: Fitted) -> int:
    """How many variances lie past the prior's far quantile, if too many do and the prior weighs enough to harm."""
    from scipy.special import bdtrc, fdtrc

    prior, squares, testable = fitted.test.prior, fitted.squares, fitted.test.testable
    df = np.broadcast_to(squares.df, testable.shape)[testable]
    if prior is None or not df.size or prior.df < np.median(df):
        return 0
    ratios = ((squares.left * squares.length) ** 2 / prior.variance)[testable] / df
    is_large = ratios > 2  # the others are never so far out
    count = int((fdtrc(df[is_large], min(prior.df, 1e8), ratios[is_large]) < _FAR_QUANTILE).sum())
    return count if count and bdtrc(count - 1, df.size, _FAR_QUANTILE) < _BEYOND_CHANCE else 0
