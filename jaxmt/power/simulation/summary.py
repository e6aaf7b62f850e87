"""What a scenario has shown so far, as plain data: all that a result or a checkpoint's reader needs."""

from typing import Any, NamedTuple

import numpy as np

from jaxmt.core.rates import Rate
from jaxmt.power.models.effects import mean_effect
from jaxmt.power.simulation.measures import MEASURES
from jaxmt.power.simulation.precision import cautious_errors
from jaxmt.power.simulation.rare_events import least_errors
from jaxmt.power.simulation.scenario import Scenario


class Summary(NamedTuple):
    """Each of the dicts has the measures and the metrics, with the methods along the first axis."""

    values: dict[str, Any]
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
    difference_errors: dict[str, np.ndarray]  # along the first two
    counted: dict[str, np.ndarray]


def summarise(scenario: Scenario, to_precision: bool) -> Summary:
    model, methods, accumulator = scenario.model, scenario.methods, scenario.accumulator.settled()
    estimates, reps = accumulator.estimates(), accumulator.reps
    least, errors, between = least_errors(methods, model, accumulator, estimates), {}, {}
    for name, estimate in estimates.items():
        variances = estimate.variance, estimate.difference_variance
        own, paired = (
            cautious_errors(each, reps, scenario.strata) if to_precision else np.sqrt(each) for each in variances
        )
        is_allowed_for = to_precision and name in MEASURES and name != "rejections"  # these lie between 0 and 1
        errors[name] = np.moveaxis(own if is_allowed_for else np.maximum(own, least[name]), -1, 0)
        between[name] = np.moveaxis(paired * (1 - np.eye(len(methods))), (-2, -1), (0, 1))
    nulls = model.nulls
    if nulls is None:
        total, fewest, most = accumulator.effects
        nulls = model.n - (int(most) if fewest == most else float(total / reps))
    return Summary(
        scenario.design.values,
        tuple(method.name for method in methods),
        tuple(method.rate for method in methods),
        np.array([method.alpha for method in methods]),
        model.n,
        nulls,
        mean_effect(model.effect) if hasattr(model, "effect") else np.nan,
        reps,
        scenario.sampler,
        {name: np.moveaxis(estimate.mean, -1, 0) for name, estimate in estimates.items()},
        errors,
        between,
        {name: np.moveaxis(estimate.counted, -1, 0) for name, estimate in estimates.items()},
    )
