"""The sums of all measures and metrics at one design, which no block, device or interruption changes."""

import copy
from typing import Any

import jax
import numpy as np

from jaxmt._jax.arrays import power_of_two_below
from jaxmt.power.simulation.measures import Measure, Outcomes
from jaxmt.power.simulation.moments import ControlledMoments, Estimate, Moments

_VALUES_IN_A_BATCH = 2**18
_BATCH_SIZES = 64, 2**15  # the least holds a replicate of each stratum


def joined(parts: list[Outcomes]) -> Outcomes:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *parts)


def sliced(outcomes: Outcomes, start: int, stop: int | None) -> Outcomes:
    return jax.tree.map(lambda array: array[..., start:stop], outcomes)


class Accumulator:
    """Sums are rounded batch by batch. So a batch has a fixed size, and replicates wait until they fill one."""

    def __init__(self, measures: dict[str, Measure], methods: int, strata: int, controls: np.ndarray) -> None:
        """`controls` are the known mean counts of the hidden procedures, which serve the power."""
        self.measures, self.methods, self.strata, self.reps = measures, methods, strata, 0
        self.moments: dict[str, Moments] = {"power": ControlledMoments(strata, controls)} if controls.size else {}
        self.waiting: list[Outcomes] = []
        self.ranges = np.multiply.outer([np.inf, -np.inf], np.ones((2, methods)))  # (least or most, S or R, method)
        self.effects = np.array([0.0, np.inf, -np.inf])  # their total, least and most

    def _fold(self, batch: Outcomes) -> None:
        own = batch._replace(
            false_rejections=batch.false_rejections[: self.methods], rejections=batch.rejections[: self.methods]
        )
        values = {name: measure.of(own) for name, measure in self.measures.items()} | batch.metrics
        if len(batch.rejections) > self.methods:
            values["power"] = np.concatenate([values["power"], batch.true_rejections[self.methods :]])
        for name, each in values.items():
            self.moments.setdefault(name, Moments(self.strata)).add(each)
        counts = own.true_rejections, own.rejections
        least, most = [each.min(axis=-1) for each in counts], [each.max(axis=-1) for each in counts]
        self.ranges = np.stack([np.minimum(self.ranges[0], least), np.maximum(self.ranges[1], most)])
        if batch.effects is not None:
            total, fewest, largest = self.effects
            self.effects = np.array(
                [total + batch.effects.sum(), min(fewest, batch.effects.min()), max(largest, batch.effects.max())]
            )

    def add(self, outcomes: Outcomes) -> None:
        """The next replicates, in any number."""
        self.reps += outcomes.rejections.shape[-1]
        self.waiting.append(outcomes)
        rows = len(outcomes.rejections) + sum(each[..., 0].size for each in outcomes.metrics.values())
        size = int(np.clip(power_of_two_below(_VALUES_IN_A_BATCH // rows), *_BATCH_SIZES))
        if (count := sum(each.rejections.shape[-1] for each in self.waiting)) >= size:
            waiting, whole = joined(self.waiting), count - count % size
            for start in range(0, whole, size):
                self._fold(sliced(waiting, start, start + size))
            self.waiting = [jax.tree.map(np.copy, sliced(waiting, whole, None))] if whole < count else []

    def settled(self) -> "Accumulator":
        """A copy in which the waiting replicates count too, as far as they make whole units."""
        settled = copy.copy(self)
        settled.moments, settled.waiting = copy.deepcopy(self.moments), []
        settled.reps = self.reps - self.reps % self.strata
        if (
            self.waiting
            and (last := sliced(joined(self.waiting), 0, -(self.reps % self.strata) or None)).rejections.size
        ):
            settled._fold(last)
        return settled

    def estimates(self) -> dict[str, Estimate]:
        """Of what has been folded in."""
        units = {name: measure.unit for name, measure in self.measures.items()}
        return {name: moments.estimate(units.get(name, 1)) for name, moments in self.moments.items()}

    def state(self) -> dict[str, Any]:
        """As plain data, from which `restore` goes on exactly."""
        waiting = joined(self.waiting)._asdict() if self.waiting else None
        sums = {name: moments.sums for name, moments in self.moments.items()}
        return {"reps": self.reps, "sums": sums, "waiting": waiting, "ranges": self.ranges, "effects": self.effects}

    def restore(self, state: dict[str, Any]) -> None:
        self.reps, self.ranges, self.effects = state["reps"], state["ranges"], state["effects"]
        self.waiting = [] if state["waiting"] is None else [Outcomes(**state["waiting"])]
        for name, sums in state["sums"].items():
            self.moments.setdefault(name, Moments(self.strata)).sums = dict(sums)
