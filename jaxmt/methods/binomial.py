"""P(Binomial(trials, p) ≥ least), on any scale and for any number of trials.

JAX's incomplete beta function is wrong in float32 from about a million trials on. Here the terms are summed from the
one at `least`, which is in Loader's (2000) saddle-point form: it subtracts no large logarithms.
"""

import math

import numpy as np

from jaxmt._jax.arrays import namespace, running_max, stop_gradient, while_loop
from jaxmt._jax.types import Array, ArrayT
from jaxmt.core.scales import Scale

_SMALL = np.arange(1.0, 32)
_SMALL_ERRORS = np.array([math.lgamma(n + 1) - (n + 0.5) * math.log(n) + n - math.log(2 * math.pi) / 2 for n in _SMALL])


def _stirling_error(n: ArrayT) -> ArrayT:
    """log n! minus Stirling's formula, for n ≥ 1."""
    xp, square = namespace(n), (1 / n) ** 2
    series = (1 / 12 - (1 / 360 - (1 / 1260 - square / 1680) * square) * square) / n
    small = xp.asarray(_SMALL_ERRORS, n.dtype)[xp.minimum(n, _SMALL.size).astype(xp.int32) - 1]
    return xp.where(n <= _SMALL.size, small, series)


def _log_mass(count: ArrayT, trials: ArrayT, p: ArrayT, log_p: ArrayT) -> ArrayT:
    """log P(Binomial(trials, p) = count), for count ≥ 1 and p < 1. p may have underflowed."""
    xp, mean = namespace(p), trials * p
    rest, excess = xp.maximum(trials - count, 1), count - mean
    is_near = mean > count / 2
    safe_mean = xp.where(is_near, mean, count)
    log_ratio = xp.where(is_near, xp.log1p(excess / safe_mean), xp.log(count / trials) - log_p)
    log_ratio_of_rest = xp.log1p(xp.where(count < trials, -excess / (trials * (1 - p)), 0))
    stirling = _stirling_error(trials) - _stirling_error(count) - _stirling_error(rest)
    saddle = stirling - count * log_ratio - rest * log_ratio_of_rest + xp.log(trials / rest / (2 * math.pi * count)) / 2
    return xp.where(count < trials, saddle, trials * log_p)


def _log_tail(least: ArrayT, trials: ArrayT, p: ArrayT, log_p: ArrayT) -> Array:
    """The logarithm of the binomial tail.

    The terms fall from `least` upwards if the mean is below it. Otherwise the other tail is summed, downwards.
    """
    xp, p, fixed = namespace(p), stop_gradient(p), stop_gradient(log_p)
    is_upper, odds = trials * p < least, p / (1 - p)

    def add_term(state: tuple[ArrayT, ArrayT, ArrayT]) -> tuple[ArrayT, ArrayT, ArrayT]:
        term, total, step = state
        upwards = xp.maximum(trials - least - step, 0) / (least + step + 1) * odds
        downwards = xp.maximum(least - step, 0) / (trials - least + step + 1) / xp.where(is_upper, 1, odds)
        term = term * xp.where(is_upper, upwards, downwards)
        return term, total + term, step + 1

    def goes_on(state: tuple[ArrayT, ArrayT, ArrayT]) -> Array:
        return state[0].max(initial=0) > xp.finfo(p.dtype).eps / 16

    start = xp.ones_like(p), xp.zeros_like(p), xp.zeros((), p.dtype)
    others = while_loop(goes_on, add_term, start, p * trials)[1]  # in units of the term at `least`
    log_mass = _log_mass(least, trials, p, fixed)
    log_tail = xp.where(
        is_upper, log_mass + xp.log1p(others), xp.log1p(-xp.where(is_upper, 0, xp.exp(log_mass) * others))
    )
    # The loop has no reverse derivative, but the slope in log p is known.
    return log_tail + (log_p - fixed) * least * xp.exp(log_mass - log_tail)


def binomial_tail(least: ArrayT, trials: ArrayT, ordered: ArrayT, scale: Scale) -> Array:
    """The binomial tail at sorted p-values, on their scale.

    NumPy uses SciPy's, which is quicker, until that underflows.
    """
    xp, p = namespace(ordered), scale.to_p(ordered)
    least, trials = (xp.broadcast_to(each, ordered.shape).astype(ordered.dtype) for each in (least, trials))
    is_inside = (ordered > scale.zero) & (p < 1)
    if xp is not np:
        safe = xp.where(is_inside, ordered, float(scale.of(1e-30)))
        return xp.where(
            is_inside, scale.from_log(_log_tail(least, trials, scale.to_p(safe), scale.to_log(safe))), ordered
        )
    from scipy.special import betainc

    tail = betainc(least, trials - least + 1, p)
    found, tiny = scale.of(tail), is_inside & (running_max(tail) < np.finfo(np.float64).tiny ** 0.8)
    found[tiny] = scale.from_log(_log_tail(least[tiny], trials[tiny], p[tiny], scale.to_log(ordered[tiny])))
    return found
