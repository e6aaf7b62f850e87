"""Skew that the design does not cancel. The check is our own; docs/mathematics.md has the argument."""

import numpy as np

from jaxmt.linear.diagnostics.sampling import USUAL_ALPHA, SampledResiduals
from jaxmt.linear.least_squares import safe_divide

_OWN_ERRORS, _POOLED_ERRORS = 4, 3  # standard errors by which a skewness must stand out
_LOST_DF = 3  # for the mean, the variance and the skewness
_HARM = 2  # times the claimed error rate


def _skewness(residuals: SampledResiduals, variances: np.ndarray) -> np.ndarray:
    """Each feature's skewness, as far as it is beyond chance."""
    from scipy.special import ndtr, stdtrit

    z = safe_divide(residuals.of_full_model, np.sqrt(variances))
    samples = z.shape[1]
    # With few samples the standard errors are uncertain too, and an outlier makes them too small.
    own_errors, pooled_errors = stdtrit(max(samples - _LOST_DF, 1), ndtr([_OWN_ERRORS, _POOLED_ERRORS]))
    z = safe_divide(z, np.sqrt((z * z).sum(axis=1, keepdims=True) / residuals.share_present.sum()))
    terms = z * (z * z - 3)
    own = np.maximum(np.abs(terms.mean(axis=1)) - own_errors * terms.std(axis=1) / np.sqrt(samples), 0)
    by_sample = terms.mean(axis=0)  # the features may be correlated, so the samples are the units
    pooled = abs(by_sample.mean())
    is_real = pooled > pooled_errors * by_sample.std(ddof=1) / np.sqrt(samples)
    return np.maximum(own, pooled * is_real) / residuals.share_present.mean()


def _asymmetry(tested: np.ndarray, variances: np.ndarray) -> float:
    """Σc³, which is 0 for two equal groups of one spread; for F, that of the most lopsided direction of a sample."""
    directions = tested
    if len(tested) > 1:
        leverages = (tested * tested).sum(axis=0)
        directions = tested[:, np.argsort(leverages)[[0, -1]]].T @ tested
    weights = directions * np.sqrt(variances)
    return float(safe_divide(np.abs((weights**3).sum(axis=1)), (weights**2).sum(axis=1) ** 1.5).max())


def inflates_the_tail(residuals: SampledResiduals, tested: np.ndarray, variances: np.ndarray, family: int) -> bool:
    """Whether the first term of Cramér's expansion doubles the tail of t, at Bonferroni's level for the family."""
    from scipy.special import ndtri

    if (asymmetry := _asymmetry(tested, variances)) < 1e-6:
        return False
    exponents = _skewness(residuals, variances) * asymmetry * abs(ndtri(USUAL_ALPHA / family)) ** 3 / 3
    return bool(np.cosh(np.minimum(exponents, 50)).mean() > _HARM)
