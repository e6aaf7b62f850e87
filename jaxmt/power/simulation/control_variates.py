"""Control variates: hidden procedures whose mean number of true rejections is known.

They see the same replicates as the methods, so their deviations can be regressed out of each power.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmt.core.rates import FWER
from jaxmt.power.models import Model, Shifted, one_factor
from jaxmt.power.simulation.compared import ComparedMethod

_OF_EACH_KIND = 3
_MOST_WORK = 20_000
_LARGEST_RHO = 0.9999  # the quadrature's nodes grow as 1 / √(1 − ρ)


def _spread_thresholds(methods: list[ComparedMethod], points: Sequence[Model]) -> np.ndarray:
    """A few fixed thresholds, spread over the range in which the methods stop."""
    n = points[0].n
    rank = int(np.median([n - point.nulls for point in points])) or 1
    ends = [
        np.array([1, rank]) * each.alpha / n if each.thresholds is None else each.thresholds[[0, rank - 1]]
        for each in methods
    ]
    low, high = np.clip(np.median(ends, axis=0), 1e-12, 0.5)
    return np.geomspace(low, high, _OF_EACH_KIND)


def _first_thresholds(methods: list[ComparedMethod], points: Sequence[Model]) -> np.ndarray:
    """Under strong correlation a step-down procedure rejects much or nothing, as its first threshold decides."""
    firsts = [each.thresholds[0] for each in methods if each.thresholds is not None and not each.step_up]
    gates = np.unique(np.clip(firsts, 1e-12, 0.5).astype(np.float32))[:_OF_EACH_KIND].astype(np.float64)

    def is_known(point: Any) -> bool:
        if one_factor.why_not_one_factor(point) or point.rho > _LARGEST_RHO:
            return False
        return one_factor.host_cost(point, one_factor.host_scores(gates, point.sides)) <= _MOST_WORK * np.sqrt(
            1 - point.rho
        )

    return gates if gates.size and all(map(is_known, points)) else np.zeros(0)


def control_variates(methods: list[ComparedMethod], points: Sequence[Any]) -> tuple[list[ComparedMethod], np.ndarray]:
    """The controls, and their means as (point, control).

    One kind rejects all within a fixed threshold. The other rejects everything if anything is within it.
    """
    n = points[0].n
    if not (isinstance(points[0], Shifted) and points[0].built_in):
        return [], np.zeros((len(points), 0))
    fixed, gates = _spread_thresholds(methods, points), _first_thresholds(methods, points)
    hidden = [ComparedMethod("control", FWER(), t, np.broadcast_to(t, n), step_up=True) for t in fixed]
    hidden += [ComparedMethod("control", FWER(), t, np.append(t, np.ones(n - 1))) for t in gates]

    def means(point: Any) -> list[float]:
        opened = one_factor.chance_of_any_within(point, gates) if gates.size else gates
        return [*point.expected_within(fixed), *((n - point.nulls) * opened)]

    return hidden, np.array([means(point) for point in points])
