"""Inflates the prior variance of moderated contrasts where features are correlated.

A moderated test takes its prior as known. But among correlated features, a contrast that stands out by chance also gets
a small prior, and would gain twice. The correction is our own; docs/mathematics.md has the argument, under "Contrasts".
"""

import numpy as np

from jaxmt._jax.arrays import matmul, namespace
from jaxmt._jax.types import Array
from jaxmt.linear.fitted import Fitted
from jaxmt.linear.least_squares import apart_from, lengths, over

_MOST_FEATURES = 512
_TYPICAL_SQUARE, _RARE_SQUARE = 0.455, 11  # a normal's square passes these in half of all draws, and in a thousandth


def typical_correlation(fitted: Fitted) -> Array:
    """Between two features' errors: the root of the mean square, beyond what independent ones would show."""
    squares, some = fitted.squares, slice(None, None, len(fitted.squares.residuals) // _MOST_FEATURES + 1)
    xp, dtype = namespace(squares.left), squares.left.dtype
    errors = apart_from(squares.residuals[some].T, xp.asarray(fitted.model.tested, dtype), None)
    is_counted = (fitted.test.testable & (squares.left > 0))[some].astype(dtype)
    errors, count = over(errors, lengths(errors)[None]) * is_counted[None], is_counted.sum()
    gram = matmul(errors, errors.T) if len(errors) < errors.shape[1] else matmul(errors.T, errors)
    mean_square = over((gram * gram).sum() - count, count * (count - 1))
    return xp.sqrt(xp.maximum(mean_square - 1 / xp.maximum(fitted.model.df, 1), 0))


def without_its_luck(fitted: Fitted) -> Fitted:
    """Inflate the prior variance of a moderated contrast where the features are correlated.

    So the prior gets back what the labels explain of the typical feature, as far as shared noise can account for it.
    """
    prior, left, xp = fitted.test.prior, fitted.squares.left, namespace(fitted.squares.left)
    is_counted, df = fitted.test.testable & (left > 0), xp.maximum(fitted.model.df, 1)
    if prior is None or (xp is np and not is_counted.any()):
        return fitted
    typical_left = xp.nanmedian(xp.where(is_counted, left * left, xp.nan))
    excess = xp.nan_to_num(1 / typical_left / (1 + _TYPICAL_SQUARE / df), nan=1)
    most = 1 + typical_correlation(fitted) * xp.expm1(_RARE_SQUARE / (df - 0.5))
    variance = prior.variance * xp.minimum(excess, most).astype(left.dtype)
    return fitted._replace(test=fitted.test._replace(prior=prior._replace(variance=variance)))
