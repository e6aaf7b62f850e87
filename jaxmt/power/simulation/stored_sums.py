"""A run's sums as a checkpoint stores them, and the way on from those of version 1. docs/formats.md has both."""

from typing import Any

import jax
import numpy as np

from jaxmt._jax.types import Array
from jaxmt.power.simulation.measures import Outcomes
from jaxmt.power.simulation.pieces import folded_on_the_host, replicates_in
from jaxmt.power.simulation.run import Run, stacked
from jaxmt.power.simulation.sums import (
    LARGEST_STRATIFIED_BATCH,
    Extremes,
    Moments,
    Sums,
    Totals,
    WithControls,
    fold,
    in_turn,
)

State = dict[str, Any]


def _as_plain_data(sums: Sums | None) -> State | None:
    if sums is None:
        return None
    moments, with_controls, effects, failed = sums.totals
    return {
        "moments": {name: each._asdict() for name, each in moments.items()},
        "with_controls": with_controls and with_controls._asdict(),
        "effects": effects,
        "failed": failed,
        "least": sums.least._asdict(),
        "most": sums.most._asdict(),
    }


def _from_plain_data(data: State | None) -> Sums | None:
    if data is None:
        return None
    moments = {name: Moments(**each) for name, each in data["moments"].items()}
    totals = Totals(
        moments, data["with_controls"] and WithControls(**data["with_controls"]), data["effects"], data["failed"]
    )
    return jax.tree.map(np.asarray, Sums(totals, Extremes(**data["least"]), Extremes(**data["most"])))


def state_of(run: Run) -> State:
    """A run's state, from which `restore` goes on exactly."""
    unsettled = run.sums if run.reps > run.settled_reps else None
    return {
        "reps": run.reps,
        "sums": _as_plain_data(unsettled),
        "settled_reps": run.settled_reps,
        "settled": _as_plain_data(run.settled),
    }


def _folded_in_version_1(state: State, empty: Sums) -> Sums:
    """Migrate the sums of version 1, which had no rows for NaN until one came, and no sums before its first batch."""

    def filled(old: Array | None, like: Array | None) -> Any:
        if old is None or like is None:
            return like
        return np.pad(old, [(0, new - size) for size, new in zip(old.shape, like.shape, strict=True)])

    moments = {
        name: Moments(*(filled(state["sums"].get(name, {}).get(part), like) for part, like in each._asdict().items()))
        for name, each in empty.totals.moments.items()
    }
    with_controls, power = empty.totals.with_controls, state["sums"].get("power", {})
    if with_controls is not None:
        with_controls = WithControls(*map(filled, (power.get("with controls"), power.get("by stratum")), with_controls))
    effects = [None] * 3 if empty.totals.effects is None else state["effects"]
    least, most = (
        Extremes(counts[0], counts[1], end) for counts, end in zip(state["ranges"], effects[1:], strict=True)
    )
    return Sums(Totals(moments, with_controls, effects[0], empty.totals.failed), least, most)


def _outcomes_in(stored: State, run: Run) -> Outcomes:
    """Migrate the single outcomes of version 1, which did not count the replicates that failed."""
    outcomes = Outcomes(**stored)
    is_lacking = run.draw.may_fail and outcomes.failed is None
    return outcomes._replace(failed=np.zeros(outcomes.rejections.shape[-1], bool)) if is_lacking else outcomes


def _from_version_1(run: Run, state: State, first: Outcomes) -> tuple[int, Sums | None]:
    """Restore a run from version 1.

    It kept the replicates of a short batch singly. They are added now, as far as they make whole units.
    """
    strata, reps = run.strata, state["reps"] - state["reps"] % run.strata
    unit = jax.tree.map(lambda array: np.repeat(array[..., :1], strata, axis=-1), first)
    parts = [stacked([stacked([_folded_in_version_1(state, fold(unit, run.criteria, strata, np.zeros(strata)))])])]
    if state["waiting"] is not None:
        waiting = replicates_in(_outcomes_in(state["waiting"], run), 0, reps - state["reps"] or None)
        if waiting.rejections.size:
            parts.append(folded_on_the_host([run], stacked([waiting]), run.criteria, LARGEST_STRATIFIED_BATCH).sums)
    return reps, jax.tree.map(lambda array: array[0], in_turn(parts)) if reps else None


def restore(run: Run, record: dict[str, Any]) -> None:
    state, run.first = record["state"], _outcomes_in(record["first"], run)
    if record["version"] == 1:
        run.reps, run.sums = run.settled_reps, run.settled = _from_version_1(run, state, run.first)
        return
    run.reps, run.settled_reps = state["reps"], state["settled_reps"]
    run.settled = _from_plain_data(state["settled"])
    run.sums = _from_plain_data(state["sums"]) or run.settled
