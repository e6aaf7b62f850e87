"""The least that a standard error may be, given events too rare for the replicates to show their size."""

import numpy as np
from scipy.special import ndtr

from jaxmt.power.models import Equicorrelated, Model, Shifted, StudentT
from jaxmt.power.models.effects import effect_law
from jaxmt.power.simulation.accumulator import MEASURES, UNSEEN, Accumulator, Estimates
from jaxmt.power.simulation.compared import ComparedMethod

_POWER, _FDR, _REJECTIONS = (MEASURES.index(name) for name in ("power", "fdr", "rejections"))
FEW_EVENTS = 1.5
_FACTOR_STEP, _RANKS, _EFFECTS = 0.2, 48, 5
_FAR_FACTORS = np.outer([-1, 1], np.arange(2.1, 7, _FACTOR_STEP)).ravel()
_FAR_WEIGHTS = _FACTOR_STEP * np.exp(-(_FAR_FACTORS**2) / 2) / np.sqrt(2 * np.pi)


def _thresholds_at(method: ComparedMethod, ranks: np.ndarray, n: int) -> np.ndarray:
    """Bonferroni's stand in for thresholds that depend on the data."""
    return np.full(ranks.size, method.alpha / n) if method.thresholds is None else method.thresholds[ranks - 1]


def _typical_rejections(method: ComparedMethod, model: Equicorrelated | StudentT) -> np.ndarray:
    """S and R at far values of the shared factor, if the count within each threshold were its mean there."""
    ranks = np.unique(np.geomspace(1, model.n, _RANKS).round().astype(int))
    cutoffs = model.cutoffs(_thresholds_at(method, ranks, model.n)).clip(-1e6, 1e6)[:, None, None]
    spread = np.sqrt(max(1 - model.rho, 1e-12) + cutoffs**2 / (2 * getattr(model, "df", np.inf)))
    values, weights = effect_law(model.effect)
    typical = values[np.searchsorted(np.cumsum(weights), (np.arange(_EFFECTS) + 0.5) / _EFFECTS)]
    means = np.sqrt(model.rho) * _FAR_FACTORS[:, None] + np.append(0, np.unique(typical))
    within = np.sum([ndtr((cutoffs + sign * means) / spread) for sign in (1, -1)[: model.sides]], axis=0)
    true_rejections = (model.n - model.nulls) * within[..., 1:].mean(axis=-1)
    total = true_rejections + model.nulls * within[..., 0]
    passes = total >= ranks[:, None] - 0.5
    if method.step_up:
        stop = np.where(passes, np.arange(ranks.size)[:, None], 0).max(axis=0)
    else:
        stop = np.minimum(np.logical_and.accumulate(passes).sum(axis=0), ranks.size - 1)
    return np.stack([np.take_along_axis(counts, stop[None], 0)[0] for counts in (true_rejections, total)])


def _mean_beyond_the_replicates(
    method: ComparedMethod, model: Equicorrelated | StudentT, seen: np.ndarray
) -> np.ndarray:
    """What the far tails of the shared factor add to S and to R, outside the range (least, most) that was `seen`."""
    typical = _typical_rejections(method, model)
    return np.abs(typical - typical.clip(seen[0][:, None], seen[1][:, None])) @ _FAR_WEIGHTS


def least_errors(
    methods: list[ComparedMethod], model: Model, accumulator: Accumulator, estimates: Estimates, reps: int
) -> np.ndarray:
    """As (measure, method). No estimate claims to be exact merely because its replicates all agreed."""
    mean, variance, _ = estimates
    n_alt, rare = model.n - model.nulls, UNSEEN / reps
    # The spread of one or two events understates their mean too often, and that of none says nothing.
    least = np.where(variance > 0, FEW_EVENTS / reps, rare) * (model.nulls > 0)
    is_proportion = np.zeros(mean.shape, bool)
    is_proportion[_FDR], is_proportion[MEASURES.index("error")] = True, accumulator.losses.is_fdr
    least[is_proportion & (variance > 0)] = 0
    least[_REJECTIONS] = rare
    least[_POWER] = np.where(variance[_POWER] > 0, FEW_EVENTS / reps / max(n_alt, 1), rare)
    if not (isinstance(model, Shifted) and model.built_in):
        return least

    # A stepwise method rejects all that is within its first threshold, and the margins of the p-values are known.
    first = np.array([0 if each.thresholds is None else min(each.thresholds[0], 1) for each in methods])
    least_true_rejections = model.expected_within(first)
    least[_POWER] = np.minimum(least[_POWER], (1 - least_true_rejections / max(n_alt, 1)).clip(0))
    shortfall = model.nulls * first + least_true_rejections - mean[_REJECTIONS]
    is_short = shortfall > 2 * np.sqrt(variance[_REJECTIONS])
    least[_REJECTIONS] = np.maximum(least[_REJECTIONS], np.where(is_short, shortfall, 0))
    if isinstance(model, Equicorrelated | StudentT) and model.rho > 0:
        beyond = [
            _mean_beyond_the_replicates(each, model, accumulator.extremes[..., at]) for at, each in enumerate(methods)
        ]
        true_rejections, total = np.transpose(beyond)
        least[_POWER] = np.maximum(least[_POWER], true_rejections / max(n_alt, 1))
        least[_REJECTIONS] = np.maximum(least[_REJECTIONS], total)
    return least
