"""A study in progress: it draws more replicates on request, and knows its estimates so far."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby

import jax
import numpy as np

from jaxmt._host import checks
from jaxmt.power.models import Model, RandomEffect
from jaxmt.power.models.traced import trace_model
from jaxmt.power.simulation import counts, draws
from jaxmt.power.simulation.accumulator import Accumulator, Estimates, Losses
from jaxmt.power.simulation.compared import NEEDS_CONCRETE, Job
from jaxmt.power.simulation.control_variates import control_variates

SAMPLERS = {"draws": draws.sample, "counts": counts.sample}
_BATCH = 4096  # sums are rounded batch by batch, so its size is fixed
_POINTS_AT_ONCE = 32  # they share one draw of the noise; more would only take memory
MAX_KEPT = 2**28  # replicates × procedures × design points, at 8 bytes each


def _in_batches(blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    held, count = [], 0
    for block in blocks:
        held.append(block)
        count += block.shape[-1]
        if count >= _BATCH:
            *whole, rest = np.split(np.concatenate(held, axis=-1), range(_BATCH, count + 1, _BATCH), axis=-1)
            yield from whole
            held, count = [rest], rest.shape[-1]
    if count:
        yield np.concatenate(held, axis=-1)


def _traced(model: Model) -> Model:
    traced = trace_model(model)
    if checks.is_traced(jax.tree.leaves(traced)):
        raise ValueError(NEEDS_CONCRETE)
    return traced


def _kind_of_noise(model: Model) -> tuple[object, ...]:
    effect = getattr(model, "effect", None)
    return getattr(model, "rho", None), np.size(effect.values) if isinstance(effect, RandomEffect) else None


class Study:
    def __init__(
        self,
        job: Job,
        points: Sequence[Model],
        sampler: str,
        gamma: float | None,
        k: int | None,
        keep: bool = False,
        at_least: int | None = None,
    ) -> None:
        losses = Losses([each.rate for each in job.methods], points[0].n, gamma, k)
        self.points, self.sampler, self.size, self.reps = points, sampler, len(job.methods), 0
        hidden, means = control_variates(job.methods, points) if job.strata > 1 else ([], np.zeros((len(points), 0)))
        self.job = job._replace(methods=[*job.methods, *hidden])
        self.accumulators = [
            Accumulator(losses, point.n - point.nulls, job.strata, known, at_least)
            for point, known in zip(points, means, strict=True)
        ]
        self.traced_models = [None if point.built_in else _traced(point) for point in points]
        self.kept: list[list[np.ndarray]] | None = [[] for _ in points] if keep else None

    def _sharing_noise(self) -> Iterator[range]:
        """A user's own noise may depend on the design, so each of their points draws its own."""
        kinds = [_kind_of_noise(point) if point.built_in else i for i, point in enumerate(self.points)]
        for _, run in groupby(range(len(kinds)), kinds.__getitem__):
            places = list(run)
            for first in range(places[0], places[-1] + 1, _POINTS_AT_ONCE):
                yield range(first, min(first + _POINTS_AT_ONCE, places[-1] + 1))

    def extend(self, reps: int, advance: Callable[..., object] = lambda amount, total=None: None) -> None:
        """Go on to `reps` replicates in all, a whole number of units."""
        if self.kept is not None and reps * self.size * len(self.points) > MAX_KEPT:
            raise ValueError(
                f"keep=True holds at most {MAX_KEPT:,} results, but this run needs {reps:,} replicates of "
                f"{self.size * len(self.points):,} procedures and design points; ask for fewer"
            )
        advance(0, total=reps)
        for places in self._sharing_noise():
            job = self.job._replace(traced_model=self.traced_models[places[0]])
            blocks = SAMPLERS[self.sampler](job, [self.points[i] for i in places], self.reps, reps)
            for batch in _in_batches(self._counted(blocks, advance)):
                for place, found in zip(places, batch, strict=True):
                    self.accumulators[place].add(*found)
                    if self.kept is not None:
                        self.kept[place].append(found[:, : self.size])
        self.reps = reps

    def _counted(self, blocks: Iterator[np.ndarray], advance: Callable[[float], object]) -> Iterator[np.ndarray]:
        for block in blocks:
            advance(block.shape[-1] * len(block) / len(self.points))
            yield block

    def estimates(self) -> Estimates:
        """With the design points along the first axis."""
        return Estimates(
            *map(np.stack, zip(*(accumulator.estimates() for accumulator in self.accumulators), strict=True))
        )
