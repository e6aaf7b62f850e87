"""Lower bounds on Monte Carlo standard errors, for rare events.

No estimate claims to be exact merely because its replicates all agreed. Scenarios lie along the first axis.
"""

from collections.abc import Sequence

import numpy as np

from jaxmt._jax.arrays import namespace
from jaxmt._jax.types import Array
from jaxmt.power.models import Equicorrelated, Shifted, StudentT
from jaxmt.power.models.conditional import normal_tail
from jaxmt.power.models.effects import effect_law
from jaxmt.power.simulation.compared import ComparedMethod
from jaxmt.power.simulation.estimates import Estimate
from jaxmt.power.simulation.measures import POWER_BY_LOOK
from jaxmt.power.simulation.run import Run
from jaxmt.power.simulation.sums import Sums

UNSEEN = 2.0  # a standard error is at least this over the number of replicates, where events may be too rare to see
FEW_EVENTS = 1.5  # and at least this where only a few were seen, whose spread understates their mean too often
_FACTOR_STEP, _RANKS, _EFFECTS = 0.2, 48, 5
_FAR_FACTORS = np.outer([-1, 1], np.arange(2.1, 7, _FACTOR_STEP)).ravel()
_FAR_WEIGHTS = _FACTOR_STEP * np.exp(-(_FAR_FACTORS**2) / 2) / np.sqrt(2 * np.pi)


def _least_for_events(estimate: Estimate) -> Array:
    xp = namespace(estimate.mean)
    return xp.where(estimate.variance > 0, FEW_EVENTS, UNSEEN) / xp.maximum(estimate.counted, 1)


def model_free_standard_error_floors(
    estimates: dict[str, Estimate], is_fdr: tuple[bool, ...], has_nulls: Array, most_effects: Array
) -> dict[str, Array]:
    """Lower bounds on each measure's and metric's standard error, from the replicates alone, in NumPy or JAX."""
    xp, rejections = namespace(estimates["power"].mean), estimates["rejections"]
    least = {name: _least_for_events(each) * each.is_event for name, each in estimates.items()}
    for name, is_proportion in (("error", np.array(is_fdr)), ("fdr", True), ("fwer", False), ("exceedance", False)):
        least[name] = xp.where(is_proportion & (estimates[name].variance > 0), 0, least[name]) * has_nulls
    for name in {"power", POWER_BY_LOOK} & set(estimates):
        power, effects = estimates[name], xp.maximum(most_effects, 1)
        effects = effects if name == "power" else effects[..., None]
        least[name] = _least_for_events(power) / xp.where(power.variance > 0, effects, 1)
    return least | {"rejections": UNSEEN / rejections.counted}


def _thresholds_at(methods: Sequence[ComparedMethod], ranks: np.ndarray, n: int) -> np.ndarray:
    """Each method's thresholds at these ranks. Bonferroni's stand in for those that depend on the data."""
    return np.array(
        [
            np.full(ranks.size, each.alpha / n) if each.thresholds is None else each.thresholds[ranks - 1]
            for each in methods
        ]
    )


class _FarTails:
    """The share of the statistics within each threshold, at far values of the shared factor, for one ρ."""

    def __init__(self, methods: Sequence[ComparedMethod], model: Equicorrelated | StudentT) -> None:
        self.ranks = np.unique(np.geomspace(1, model.n, _RANKS).round().astype(int))[:, None]
        self.cutoffs = model.cutoffs(_thresholds_at(methods, self.ranks[:, 0], model.n)).clip(-1e6, 1e6)[..., None]
        self.spread = np.sqrt(max(1 - model.rho, 1e-12) + self.cutoffs**2 / (2 * (model._traits.df or np.inf)))
        self.shifts, self.sides = np.sqrt(model.rho) * _FAR_FACTORS, model.sides
        self.step_up = np.array([[each.step_up] for each in methods])
        self.of_nulls = self.share_within(0)

    def share_within(self, effect: float) -> np.ndarray:
        """The share of the statistics within each threshold, as (method, rank, factor)."""
        return normal_tail(-self.cutoffs, self.shifts + effect, self.spread, self.sides)

    def typical_rejections(self, model: Shifted) -> np.ndarray:
        """S and R as (2, method, factor), if the count within each threshold were its mean there."""
        values, weights = effect_law(model.effect)
        typical = np.unique(values[np.searchsorted(np.cumsum(weights), (np.arange(_EFFECTS) + 0.5) / _EFFECTS)])
        true_rejections = (model.n - model.nulls) / typical.size * sum(map(self.share_within, typical))
        total = true_rejections + model.nulls * self.of_nulls
        passes, last = total >= self.ranks - 0.5, len(self.ranks) - 1
        last_pass = np.where(passes.any(axis=1), last - passes[:, ::-1].argmax(axis=1), 0)
        first_failure = np.where(passes.all(axis=1), last, passes.argmin(axis=1))
        at = (
            np.arange(len(passes))[:, None],
            np.where(self.step_up, last_pass, first_failure),
            np.arange(_FAR_FACTORS.size),
        )
        return np.array([true_rejections[at], total[at]])


def _beyond_the_replicates(runs: Sequence[Run], sums: Sums) -> np.ndarray:
    """What the far tails of the shared factor add to S and to R, outside the range that was seen."""
    typical = np.zeros((len(runs), 2, len(runs[0].methods), _FAR_FACTORS.size))
    applies, tails = np.zeros(len(runs), bool), dict[tuple[object, ...], _FarTails]()
    for place, run in enumerate(runs):
        if isinstance(model := run.model, Equicorrelated | StudentT) and _has_margins(run) and model.rho > 0:
            if (key := (*map(id, run.methods), *model._traits[1:])) not in tails:
                tails[key] = _FarTails(run.methods, model)
            typical[place], applies[place] = tails[key].typical_rejections(model), True
    least, most = (np.stack([each.true_rejections, each.rejections], 1)[..., None] for each in (sums.least, sums.most))
    return applies[:, None, None] * (np.abs(typical - typical.clip(least, most)) * _FAR_WEIGHTS).sum(axis=-1)


def _has_margins(run: Run) -> bool:
    """Whether the law of each p-value is known."""
    model = run.model
    return isinstance(model, Shifted) and model.built_in and model.nulls is not None and not run.has_looks


def _within_the_first_threshold(run: Run) -> np.ndarray:
    """A stepwise method rejects at least these: the mean numbers of effects and of all, for each method."""
    if not (isinstance(model := run.model, Shifted) and _has_margins(run)):
        return np.zeros((2, len(run.methods)))
    first = np.array([0 if each.thresholds is None else min(each.thresholds[0], 1) for each in run.methods])
    effects = model.expected_within(first)
    return np.array([effects, effects + model.nulls * first])


def standard_error_floors(runs: Sequence[Run], sums: Sums, estimates: dict[str, Estimate]) -> dict[str, Array]:
    """Lower bounds on the standard errors, which also use what is known of the built-in models."""
    n = np.array([[run.model.n] for run in runs])
    if sums.least.effects is None or sums.most.effects is None:
        fewest = most = n - np.array([[run.model.nulls] for run in runs])
    else:
        fewest, most = sums.least.effects[:, None], sums.most.effects[:, None]
    least = model_free_standard_error_floors(estimates, runs[0].criteria.is_fdr, fewest < n, most)
    if not any(map(_has_margins, runs)):
        return least
    sure_effects, sure_total = np.array(list(map(_within_the_first_threshold, runs))).swapaxes(0, 1)
    unseen_effects, unseen_total = _beyond_the_replicates(runs, sums).swapaxes(0, 1)
    rejections, effects = estimates["rejections"], np.maximum(most, 1)
    shortfall = sure_total - rejections.mean
    shortfall = np.where(shortfall > 2 * np.sqrt(rejections.variance), shortfall, 0)
    return least | {
        "power": np.maximum(np.minimum(least["power"], (1 - sure_effects / effects).clip(0)), unseen_effects / effects),
        "rejections": np.maximum(least["rejections"], np.maximum(shortfall, unseen_total)),
    }
