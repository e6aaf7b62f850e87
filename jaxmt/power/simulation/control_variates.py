"""Control variates: hidden procedures whose mean number of true rejections is known.

They see the same replicates as the methods, so their deviations can be regressed out of each power.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmt._jax.types import Step
from jaxmt.core.rates import FWER
from jaxmt.methods.choice import Choice
from jaxmt.methods.kinds import Tabulated
from jaxmt.power.models import Model, Shifted, conditional, one_factor
from jaxmt.power.simulation.compared import ComparedMethod

_OF_EACH_KIND = 3
_MOST_WORK = 20_000
_LARGEST_RHO = 0.9999  # the quadrature's nodes grow as 1 / √(1 − ρ)


def _spread_thresholds(methods: Sequence[ComparedMethod], model: Shifted) -> np.ndarray:
    """A few fixed thresholds, spread over the range in which the methods stop."""
    rank = model.n - model.nulls or 1
    ends = [
        np.array([1, rank]) * each.alpha / model.n if each.thresholds is None else each.thresholds[[0, rank - 1]]
        for each in methods
    ]
    low, high = np.clip(np.median(ends, axis=0), 1e-12, 0.5)
    return np.geomspace(low, high, _OF_EACH_KIND)


def _first_thresholds(methods: Sequence[ComparedMethod], model: Any) -> np.ndarray:
    """The methods' first thresholds.

    Under strong correlation they decide whether a step-down rejects much or nothing.
    """
    firsts = [each.thresholds[0] for each in methods if each.thresholds is not None and not each.step_up]
    gates = np.unique(np.clip(firsts, 1e-12, 0.5).astype(np.float32))[:_OF_EACH_KIND].astype(np.float64)
    if not gates.size or one_factor.why_not_one_factor(model) or model.rho > _LARGEST_RHO:
        return np.zeros(0)
    work = conditional.host_cost(model, conditional.host_scores(gates, model.sides)) / np.sqrt(1 - model.rho)
    return gates if work <= _MOST_WORK else np.zeros(0)


def _control(thresholds: np.ndarray, step: Step) -> ComparedMethod:
    return ComparedMethod(Choice("control", FWER(), None, Tabulated.of(thresholds, step)), thresholds[0], thresholds)


def control_variates(methods: Sequence[ComparedMethod], model: Model) -> tuple[list[ComparedMethod], np.ndarray]:
    """The controls, and their means.

    One kind rejects all within a fixed threshold. The other rejects everything if anything is within it.
    """
    if not (isinstance(model, Shifted) and model.built_in) or model.nulls is None:
        return [], np.zeros(0)
    fixed, gates = _spread_thresholds(methods, model), _first_thresholds(methods, model)
    hidden = [_control(np.broadcast_to(t, model.n), "up") for t in fixed]
    hidden += [_control(np.append(t, np.ones(model.n - 1)), "down") for t in gates]
    opened = conditional.chance_of_any_within(model, gates) if gates.size else gates
    return hidden, np.append(model.expected_within(fixed), (model.n - model.nulls) * opened)
