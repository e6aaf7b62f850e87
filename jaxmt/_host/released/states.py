"""The state that an earlier release pickled for a result, as today's plain data."""

from typing import Any

import numpy as np

from jaxmt._host.plain_data import KIND


def _resampled_without_objects(state: dict[str, Any]) -> dict[str, Any]:
    """Migrate the first release's state, which held the kernels' own objects, to the second's."""
    state = state | {"_observed": None, "_runner": None, "_function": None}
    if (scored := state.pop("_scored")) is None:
        return state
    passes, old, tail = scored["passes"], vars(scored["passes"]["statistic"]), scored["tail"]()
    if "function" in old:
        scorer = {"by_feature": np.concatenate(old["places"]), "x": old["x"]}
        state |= {"_function": old["function"], "_blocks": tail["design"]["blocks"]}
        tail = {KIND: "EmpiricalTail", "seed": tail["seed"]}
    else:
        scorer = {"by_feature": np.concatenate(old["tiles"]), "basis": old["weights"], "spread": old["spread"]}
        tail = {KIND: "ClassicalTail"} | tail
    scorer |= {"by_feature": scorer["by_feature"][: passes["features"]], "signed": old["signed"]}
    runner = {name: passes[name] for name in ("table", "chunk", "progress")}
    return state | {"_observed": scored | {"scorer": scorer, "tail": tail}, "_runner": runner}


def _scorer_by_sample(old: dict[str, Any], codes: np.ndarray) -> dict[str, Any]:
    """Migrate a scorer whose design was kept by each sample's code."""
    if "x" in old:
        return old | {KIND: "UsersScores", "columns": codes[:, None].astype(np.int32), "function": None}
    basis, spread = old.pop("basis"), old.pop("spread")
    if spread is None:
        return old | {KIND: "LinearScores", "columns": basis.T[codes]}
    return old | {KIND: "WelchScores", "columns": np.vstack([basis, spread]).T[codes]}


def resampled_as_today(state: dict[str, Any]) -> dict[str, object]:
    """The state of a pickled `Resampled` of any release."""
    if "_ranking" not in state:
        return state
    state = _resampled_without_objects(state) if "_scored" in state else dict(state)
    runner, old = state["_runner"] or {"table": np.zeros((1, 0), np.int8)}, state["_observed"]
    codes, ranking = runner["table"][0], state.pop("_ranking")
    blocks = np.zeros(codes.size, np.int64)
    for number, samples in enumerate(state.pop("_blocks", ())):
        blocks[samples] = number
    scheme = {KIND: "SignFlips", "observed": codes}
    if state["labels"] is not None or state.get("predictor") is not None:
        scheme |= {KIND: "Permutations", "blocks": blocks, "examples": np.unique(codes, return_index=True)[1]}
    state["_runner"] = runner | {KIND: "Runner", "scheme": scheme}
    if old is not None:
        tail = old["tail"]
        state["_observed"] = {
            KIND: "Observed",
            "features": ranking[::-1],
            "statistic": old["statistic"][old["order"]],
            "scores": old["scores"],
            "limits": old["limits"],
            "scorer": _scorer_by_sample(old["scorer"], codes),
            "tail": tail if isinstance(tail, dict) else {KIND: "KnownTail", "scores": tail[0], "log_p": tail[1]},
        }
    return state


def plan_as_today(state: dict[str, Any]) -> dict[str, Any]:
    """Migrate a pickled `Plan`.

    The goal held its method as it was set up for a study. Now it holds the method as a user would give it.
    """
    goal = state["_goal"]
    if KIND in goal:
        return state
    old = goal["method"]
    method = old["rule"] or (old["adaptive"] and old["adaptive"].name)
    if method is None:
        method = {name: old[name] for name in ("rate", "name", "assumes")}
        method |= {
            KIND: "Procedure",
            "constants": old["thresholds"] / old["alpha"],
            "step": "up" if old["step_up"] else "down",
        }
    return state | {"_goal": goal | {KIND: "Goal", "method": method, "alpha": old["alpha"], "gamma": None, "k": None}}


def simulation_as_today(state: dict[str, object]) -> dict[str, object]:
    """Migrate a pickled `Simulation`, which may lack metrics, looks, and paired errors other than the power's."""
    by_look: dict[str, dict[str, np.ndarray]] = {"metrics_by_look": {}, "metrics_by_look_se": {}}
    paired = {"power": state.get("difference_se")}
    return {"metrics": {}, "metrics_se": {}, "counted": {}, "_difference_errors": paired} | by_look | state
