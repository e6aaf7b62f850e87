"""What a scenario has shown so far, as plain data: all that a result or a checkpoint's reader needs."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxmt._jax.arrays import namespace
from jaxmt._jax.types import Array
from jaxmt.core.rates import Rate
from jaxmt.power.models.base import nulls_below_zero
from jaxmt.power.models.effects import mean_effect
from jaxmt.power.simulation.estimates import Estimate
from jaxmt.power.simulation.measures import MEASURES, POWER_BY_LOOK
from jaxmt.power.simulation.precision import sequential_standard_errors
from jaxmt.power.simulation.rare_events import standard_error_floors
from jaxmt.power.simulation.run import Run, estimates_of


class Figures(NamedTuple):
    """Estimates and their errors. Each has the measures and the metrics, as (scenario, method, *the metric's shape)."""

    means: dict[str, Array]
    errors: dict[str, Array]
    difference_errors: dict[str, Array]  # with two axes of methods
    counted: dict[str, Array]


class Summary(NamedTuple):
    """The summary of one scenario. The four dicts are its `Figures`."""

    values: Mapping[str, object]
    names: tuple[str, ...]
    rates: tuple[Rate, ...]
    alpha: np.ndarray
    n: int
    nulls: float  # the mean, if the truth is random
    effect: float
    reps: int
    sampler: str
    means: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    difference_errors: dict[str, np.ndarray]
    counted: dict[str, np.ndarray]
    failed: int = 0
    nulls_below_zero: int = 0


def figures_of(
    estimates: dict[str, Estimate], least: dict[str, Array], cautiously: Callable[[Array], Array] | None = None
) -> Figures:
    """Turn estimates into figures.

    `cautiously` gives the standard errors from the variances, for a run that stopped at a precision.
    """
    figures = Figures({}, {}, {}, {})
    for name in (*MEASURES, *(name for name in estimates if name not in MEASURES)):
        estimate = estimates[name]
        xp, methods = namespace(estimate.mean), estimate.mean.shape[-1]
        own, paired = map(cautiously or xp.sqrt, (estimate.variance, estimate.difference_variance))
        is_allowed_for = (
            cautiously and name in (*MEASURES, POWER_BY_LOOK) and name != "rejections"
        )  # these lie between 0 and 1
        figures.means[name] = xp.moveaxis(estimate.mean, -1, 1)
        figures.errors[name] = xp.moveaxis(own if is_allowed_for else xp.maximum(own, least[name]), -1, 1)
        figures.difference_errors[name] = xp.moveaxis(paired * (1 - np.eye(methods)), (-2, -1), (1, 2))
        figures.counted[name] = xp.moveaxis(estimate.counted, -1, 1)
    return figures


def _nulls(run: Run) -> float:
    if run.model.nulls is not None:
        return int(run.model.nulls)
    assert run.sums is not None
    total, fewest, most = (np.asarray(each.effects).item() for each in run.sums)
    return run.model.n - (int(most) if fewest == most else total / run.reps)


def _summaries_of_one_shape(runs: Sequence[Run], to_precision: bool) -> list[Summary]:
    (sums, estimates), reps, strata = estimates_of(runs), runs[0].reps, runs[0].strata
    cautiously = (lambda variance: sequential_standard_errors(variance, reps, strata)) if to_precision else None
    with np.errstate(invalid="ignore"):  # a metric may be infinite
        figures = figures_of(estimates, standard_error_floors(runs, sums, estimates), cautiously)
    names = [*MEASURES, *runs[0].applied_metrics, *[POWER_BY_LOOK] * runs[0].has_looks]
    return [
        Summary(
            run.scenario.values,
            tuple(method.name for method in run.methods),
            tuple(method.rate for method in run.methods),
            np.array([method.alpha for method in run.methods]),
            run.model.n,
            _nulls(run),
            mean_effect(run.model._traits.effect),
            reps,
            run.sampler,
            **{
                field: {name: np.asarray(part[name][place]) for name in names}
                for field, part in figures._asdict().items()
            },
            failed=0 if sums.totals.failed is None else int(sums.totals.failed[place]),
            nulls_below_zero=nulls_below_zero(run.model),
        )
        for place, run in enumerate(runs)
    ]


def summaries_of(runs: Sequence[Run], to_precision: bool) -> list[Summary]:
    """Summarise runs. Those of one shape are worked out together."""
    alike: dict[Hashable, list[Run]] = {}
    for run in runs:
        leaves, structure = jax.tree.flatten(run.sums)
        alike.setdefault((run.reps, structure, *(leaf.shape for leaf in leaves)), []).append(run)
    found = {
        run: summary
        for group in alike.values()
        for run, summary in zip(group, _summaries_of_one_shape(group, to_precision), strict=True)
    }
    return [found[run] for run in runs]
