"""The least that a standard error may be, given events too rare for the replicates to show their size."""

import numpy as np

from jaxmt.core.rates import FDR
from jaxmt.power.models import Equicorrelated, Model, Shifted, StudentT
from jaxmt.power.models.conditional import beyond
from jaxmt.power.models.effects import effect_law
from jaxmt.power.simulation.accumulator import Accumulator
from jaxmt.power.simulation.compared import ComparedMethod
from jaxmt.power.simulation.moments import Estimate

UNSEEN = 2.0  # a standard error is at least this over the number of replicates, where events may be too rare to see
FEW_EVENTS = 1.5  # and at least this where only a few were seen, whose spread understates their mean too often
_FACTOR_STEP, _RANKS, _EFFECTS = 0.2, 48, 5
_FAR_FACTORS = np.outer([-1, 1], np.arange(2.1, 7, _FACTOR_STEP)).ravel()
_FAR_WEIGHTS = _FACTOR_STEP * np.exp(-(_FAR_FACTORS**2) / 2) / np.sqrt(2 * np.pi)


def _thresholds_at(method: ComparedMethod, ranks: np.ndarray, n: int) -> np.ndarray:
    """Bonferroni's stand in for thresholds that depend on the data."""
    return np.full(ranks.size, method.alpha / n) if method.thresholds is None else method.thresholds[ranks - 1]


def _typical_rejections(method: ComparedMethod, model: Shifted) -> np.ndarray:
    """S and R at far values of the shared factor, if the count within each threshold were its mean there."""
    rho = vars(model)["rho"]
    ranks = np.unique(np.geomspace(1, model.n, _RANKS).round().astype(int))
    cutoffs = model.cutoffs(_thresholds_at(method, ranks, model.n)).clip(-1e6, 1e6)[:, None, None]
    spread = np.sqrt(max(1 - rho, 1e-12) + cutoffs**2 / (2 * getattr(model, "df", np.inf)))
    values, weights = effect_law(model.effect)
    typical = values[np.searchsorted(np.cumsum(weights), (np.arange(_EFFECTS) + 0.5) / _EFFECTS)]
    means = np.sqrt(rho) * _FAR_FACTORS[:, None] + np.append(0, np.unique(typical))
    within = beyond(-cutoffs, means, spread, model.sides)
    true_rejections = (model.n - model.nulls) * within[..., 1:].mean(axis=-1)
    total = true_rejections + model.nulls * within[..., 0]
    passes = total >= ranks[:, None] - 0.5
    if method.step_up:
        stop = np.where(passes, np.arange(ranks.size)[:, None], 0).max(axis=0)
    else:
        stop = np.minimum(np.logical_and.accumulate(passes).sum(axis=0), ranks.size - 1)
    return np.stack([np.take_along_axis(counts, stop[None], 0)[0] for counts in (true_rejections, total)])


def _mean_beyond_the_replicates(method: ComparedMethod, model: Shifted, seen: np.ndarray) -> np.ndarray:
    """What the far tails of the shared factor add to S and to R, outside the range (least, most) that was `seen`."""
    typical = _typical_rejections(method, model)
    return np.abs(typical - typical.clip(seen[0][:, None], seen[1][:, None])) @ _FAR_WEIGHTS


def _least_for_events(estimate: Estimate) -> np.ndarray:
    return np.where(estimate.variance > 0, FEW_EVENTS, UNSEEN) / np.maximum(estimate.counted, 1)


def _by_the_margins(
    least: dict[str, np.ndarray], methods: list[ComparedMethod], model: Shifted, rejections: Estimate
) -> None:
    """A stepwise method rejects all that is within its first threshold, and the margins of the p-values are known."""
    first = np.array([0 if each.thresholds is None else min(each.thresholds[0], 1) for each in methods])
    least_true_rejections = model.expected_within(first)
    least["power"] = np.minimum(least["power"], (1 - least_true_rejections / max(model.n - model.nulls, 1)).clip(0))
    shortfall = model.nulls * first + least_true_rejections - rejections.mean
    is_short = shortfall > 2 * np.sqrt(rejections.variance)
    least["rejections"] = np.maximum(least["rejections"], np.where(is_short, shortfall, 0))


def least_errors(
    methods: list[ComparedMethod], model: Model, accumulator: Accumulator, estimates: dict[str, Estimate]
) -> dict[str, np.ndarray]:
    """For each measure and metric. No estimate claims to be exact merely because its replicates all agreed."""
    least = {name: _least_for_events(each) * each.is_event for name, each in estimates.items()}
    fewest_effects, most_effects = accumulator.effects[1:] if model.nulls is None else [model.n - model.nulls] * 2
    is_fdr = np.array([isinstance(each.rate, FDR) for each in methods])
    for name, is_proportion in (("error", is_fdr), ("fdr", np.True_), ("fwer", np.False_), ("exceedance", np.False_)):
        has_varied = estimates[name].variance > 0
        least[name] = np.where(is_proportion & has_varied, 0, _least_for_events(estimates[name])) * (
            fewest_effects < model.n
        )
    power = estimates["power"]
    least["power"] = _least_for_events(power) / np.where(power.variance > 0, max(most_effects, 1), 1)
    least["rejections"] = np.full(len(methods), UNSEEN / accumulator.reps)
    if not (isinstance(model, Shifted) and model.built_in) or model.nulls is None:
        return least
    _by_the_margins(least, methods, model, estimates["rejections"])
    if isinstance(model, Equicorrelated | StudentT) and model.rho > 0:
        unseen = [
            _mean_beyond_the_replicates(each, model, accumulator.ranges[..., at]) for at, each in enumerate(methods)
        ]
        true_rejections, total = np.transpose(unseen)
        least["power"] = np.maximum(least["power"], true_rejections / max(most_effects, 1))
        least["rejections"] = np.maximum(least["rejections"], total)
    return least
