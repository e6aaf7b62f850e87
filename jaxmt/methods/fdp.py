"""The classical methods for the false discovery proportion."""

import numpy as np

from jaxmt.core.rates import FDR, fewest_errors
from jaxmt.core.scales import Scale
from jaxmt.methods.record import INDEPENDENCE, PRDS, SIMES, Family, Method, by_largest_weights, monotone, ranks

_SMALLEST_TAIL = 1e-250  # below this, a binomial tail is summed in logarithms


def _errors_and_nulls(family: Family, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At each rank: the false rejections that make an error, and the most true hypotheses there can then be."""
    n, rate = family.n, family.rate
    assert not isinstance(rate, FDR)
    errors = fewest_errors(rate, np.arange(1, count + 1), n)
    return errors, n + errors - np.maximum(ranks(count), min(rate.k, n))


def lehmann_romano(family: Family, count: int) -> np.ndarray:
    errors, n_null = _errors_and_nulls(family, count)
    return errors / n_null


def _weighted_lehmann_romano(family: Family, count: int) -> np.ndarray:
    errors, n_null = _errors_and_nulls(family, count)
    return (
        errors
        / n_null
        / (1 if family.largest_weights is None else family.largest_weights.means[n_null.astype(np.int64) - 1])
    )


def _log_binomial_tail(least: np.ndarray, trials: np.ndarray, log_p: np.ndarray) -> np.ndarray:
    """log P(Binomial(trials, p) ≥ least), far enough out for the terms to fall from the first on."""
    from scipy.special import betaln, xlog1py

    p = np.exp(log_p)
    term, total, step = np.ones(p.size), np.ones(p.size), 0
    while term.max(initial=0) > 1e-17:
        term = term * np.maximum(trials - least - step, 0) / (least + step + 1) * p / (1 - p)
        total, step = total + term, step + 1
    log_choices = -betaln(least, trials - least + 1) - np.log(least)
    return log_choices + least * log_p + xlog1py(trials - least, -p) + np.log(total)


def _adjust_guo_romano(ordered: np.ndarray, family: Family, scale: Scale) -> np.ndarray:
    from scipy.special import betainc

    errors, n_null = (np.broadcast_to(v, ordered.shape) for v in _errors_and_nulls(family, ordered.shape[-1]))
    tail = betainc(errors, n_null - errors + 1, scale.to_p(ordered))
    tiny, adjusted = np.maximum.accumulate(tail, axis=-1) < _SMALLEST_TAIL, scale.of(tail)
    adjusted[tiny] = scale.from_log(_log_binomial_tail(errors[tiny], n_null[tiny], scale.to_log(ordered[tiny])))
    return monotone(adjusted, "down", scale)


def _guo_romano_thresholds(family: Family, alpha: float) -> np.ndarray:
    from scipy.special import betaincinv

    errors, n_null = _errors_and_nulls(family, family.n)
    return np.maximum.accumulate(betaincinv(errors, n_null - errors + 1, alpha))


METHODS = [
    Method(
        "lehmann-romano",
        "FDP",
        "down",
        "Lehmann-Romano, not rescaled",
        constants=lehmann_romano,
        weighted=by_largest_weights(_weighted_lehmann_romano),
        assumes=SIMES,
        assumes_with_weights=PRDS,
        ignores_k=True,
    ),
    Method(
        "guo-romano",
        "FDP",
        "down",
        "Guo-Romano, from binomial tails",
        adjustment=_adjust_guo_romano,
        thresholds=_guo_romano_thresholds,
        assumes=INDEPENDENCE,
        ignores_k=True,
    ),
]
