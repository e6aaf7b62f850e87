"""The classical methods for the false discovery proportion."""

from typing import Any, Literal, TypeAlias

import numpy as np

from jaxmt._jax.arrays import namespace, running_max, special_functions, stop_gradient, while_loop
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array, ArrayT
from jaxmt.core.rates import FDR, fewest_errors
from jaxmt.core.scales import Scale
from jaxmt.methods.family import Family, Ranked
from jaxmt.methods.kinds import INDEPENDENCE, PRDS, SIMES, ByRank, Stepwise, against_largest_weights
from jaxmt.methods.sorting import from_ratios


def _errors_and_nulls(family: Family, count: int) -> tuple[ArrayT, ArrayT]:
    """At each rank: the false rejections that make an error, and the most nulls that there can then be."""
    n, rate, rank = family.n, family.rate, family.ranks(count)
    assert not isinstance(rate, FDR)
    xp = namespace(rank)
    k = min(rate.k, n) if xp is np else rate.k  # the methods that trace n ignore k
    errors = xp.asarray(fewest_errors(rate, np.arange(1, count + 1), k), rank.dtype)
    return errors, xp.maximum(n + errors - xp.maximum(rank, k), errors)


def lehmann_romano(family: Family, count: int) -> Array:
    errors, n_null = _errors_and_nulls(family, count)
    weights = family.largest_weights
    return errors / n_null / (1 if weights is None else weights.means[n_null.astype(np.int32) - 1])


def _log_binomial_tail(least: ArrayT, trials: ArrayT, log_p: ArrayT) -> ArrayT:
    """log P(Binomial(trials, p) ≥ least), far enough out for the terms to fall from the first on."""
    xp, special, fixed = namespace(log_p), special_functions(log_p), stop_gradient(log_p)
    p = xp.exp(fixed)

    def add_term(state: tuple[ArrayT, ArrayT, ArrayT]) -> tuple[ArrayT, ArrayT, ArrayT]:
        term, total, step = state
        term = term * xp.maximum(trials - least - step, 0) / (least + step + 1) * p / (1 - p)
        return term, total + term, step + 1

    start = xp.ones_like(p), xp.ones_like(p), xp.zeros((), p.dtype)
    total = while_loop(lambda state: state[0].max(initial=0) > 1e-17, add_term, start, p * trials)[1]
    log_choices = -special.betaln(least, trials - least + 1) - xp.log(least)
    if xp is not np and p.dtype == np.float64:  # JAX's betaln has only float32's digits
        log_choices = special.gammaln(trials + 1) - special.gammaln(least + 1) - special.gammaln(trials - least + 1)
    tail = log_choices + least * fixed + special.xlog1py(trials - least, -p) + xp.log(total)
    # The loop has no reverse derivative, but the slope in log p is known.
    return tail + xp.where(xp.isfinite(fixed), log_p - xp.where(xp.isfinite(fixed), fixed, 0), 0) * (least / total)


def _adjust_guo_romano(ordered: ArrayT, family: Family, scale: Scale) -> ArrayT:
    xp, betainc, p = namespace(ordered), special_functions(ordered).betainc, scale.to_p(ordered)
    errors, n_null = (xp.broadcast_to(each, ordered.shape) for each in _errors_and_nulls(family, ordered.shape[-1]))
    inside = (p > 0) & (p < 1)
    tail = xp.where(inside, betainc(errors, n_null - errors + 1, xp.where(inside, p, 0.5)), p)
    is_tiny = running_max(tail) < xp.finfo(p.dtype).tiny ** 0.8  # there the tail is summed in logarithms
    adjusted = scale.of(xp.where(is_tiny | (tail == 0), 1, tail))
    adjusted = xp.where(tail == 0, scale.zero, adjusted)
    if xp is np:
        adjusted[is_tiny] = scale.from_log(
            _log_binomial_tail(errors[is_tiny], n_null[is_tiny], scale.to_log(ordered[is_tiny]))
        )
    else:
        positive = is_tiny & (ordered > scale.zero)
        log_p = xp.where(positive, scale.to_log(xp.where(positive, ordered, scale.one)), -80)
        adjusted = xp.where(positive, scale.from_log(_log_binomial_tail(errors, n_null, log_p)), adjusted)
    return from_ratios(adjusted, "down", scale)


@pytree()
class LehmannRomano(Stepwise):
    def constants(self, family: Family, count: int) -> Array:
        return lehmann_romano(family, count)

    def weighted_constants(self, family: Family, weights: ArrayT) -> Array:
        return against_largest_weights(self, family, weights)


@pytree()
class GuoRomano(ByRank):
    def adjust_sorted(self, ranked: Ranked) -> Any:
        return _adjust_guo_romano(ranked.values, ranked.family, ranked.scale)

    def thresholds(self, family: Family, alpha: float) -> np.ndarray:
        from scipy.special import betaincinv

        errors, n_null = _errors_and_nulls(family, family.n)
        return np.maximum.accumulate(betaincinv(errors, n_null - errors + 1, alpha))


Name: TypeAlias = Literal["lehmann-romano", "guo-romano"]

METHODS = [
    LehmannRomano(
        "lehmann-romano",
        "FDP",
        "down",
        "Lehmann-Romano, not rescaled",
        takes_weights=True,
        assumes=SIMES,
        assumes_with_weights=PRDS,
        ignores_k=True,
    ),
    GuoRomano("guo-romano", "FDP", "down", "Guo-Romano, from binomial tails", assumes=INDEPENDENCE, ignores_k=True),
]
