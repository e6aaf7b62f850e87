"""Opens a `Resampled` that was pickled with the private objects of jaxmt 0.1.0 in it.

This module answers for the three modules that such a pickle names, and turns their objects into today's plain data.
"""

import sys
from collections import namedtuple
from typing import Any

import numpy as np

from jaxmt.resampling.linear_model import classical_tail
from jaxmt.resampling.null_distribution import Runner
from jaxmt.resampling.observed import Tail
from jaxmt.resampling.users_statistic import empirical_tail, traced_scores

Scored = namedtuple("Scored", "statistic order scores limits passes tail")
Passes = namedtuple("Passes", "statistic features floats table x64 chunk progress")
_classical_tail = classical_tail


class Contrasts:
    """It had `tiles`, `weights`, `spread` and `signed`."""


class UsersStatistic:
    """It had `function`, `x`, `places` and `signed`."""


def _empirical_tail(passes: Any, design: Any, seed: np.random.SeedSequence) -> Tail:
    old = passes.statistic
    return empirical_tail(traced_scores(old.function, old.x, old.signed), Runner(passes.table), design, seed)


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    state = state | {"_observed": None, "_runner": None, "_function": None}
    if (scored := state.pop("_scored")) is None:
        return state
    passes, old = scored.passes, scored.passes.statistic
    if hasattr(old, "function"):
        state["_function"] = old.function
        scorer = {"by_feature": np.concatenate(old.places)[: passes.features], "x": old.x}
    else:
        scorer = {
            "by_feature": np.concatenate(old.tiles)[: passes.features],
            "basis": old.weights,
            "spread": old.spread,
        }
    state["_observed"] = {name: getattr(scored, name) for name in ("statistic", "order", "scores", "limits")}
    state["_observed"] |= {"scorer": scorer | {"signed": old.signed}, "tail": scored.tail()}
    state["_runner"] = {"table": passes.table, "chunk": passes.chunk, "progress": passes.progress}
    return state


for _name in ("statistics", "passes", "kernels"):
    sys.modules[f"jaxmt.resampling.{_name}"] = sys.modules[__name__]
