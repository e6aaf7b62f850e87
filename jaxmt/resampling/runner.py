"""Runs the kernel over a table of arrangements, block by block."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._host.runtime import progress_bar
from jaxmt._jax.devices import Devices
from jaxmt.resampling import kernel, substitutes
from jaxmt.resampling.blocks import Blocks, Launch, Resampling, padded_features
from jaxmt.resampling.schemes import Scheme
from jaxmt.resampling.scores import Scorer


def _exceedances(shared: tuple[Resampling, jax.Array], numbers: jax.Array) -> jax.Array:
    given, limits = shared
    scores = given.scores_under(numbers)(given.scorer.by_feature)
    return kernel.exceedances(scores, limits, numbers < given.arrangements)[None]


def _top_scores(shared: tuple[Resampling, np.int32], numbers: jax.Array, *, count: int | None) -> jax.Array:
    """Among the first so many features. Without a `count`, all scores come back, for the host to select from."""
    given, kept = shared
    scores = given.scores_under(numbers)(given.scorer.by_feature)
    scores = jnp.where(jnp.arange(len(scores))[:, None] < kept, scores, -jnp.inf)
    return scores.T if count is None else kernel.largest(scores, count)


def devices_for(scorer: Scorer) -> Devices:
    return Devices.all(x64=scorer.dtype == np.float64)


class Runner(NamedTuple):
    scheme: Scheme
    table: np.ndarray  # (arrangement, sample), from the observed one
    chunk: int | None = None
    progress: bool | None = None

    def blocks(self, devices: Devices, scorer: Scorer, **options: Any) -> Blocks:
        return Blocks.of(devices, scorer, self.scheme, self.table, chunk=self.chunk, **options)

    def _results(self, blocks: Blocks, launch: Launch, label: str, *, summed: bool = False) -> Iterator[Any]:
        schedule = blocks.schedule
        with progress_bar(schedule.stop - schedule.start, label, " resamples", self.progress) as advance:
            for result in schedule.map(launch, summed=summed):
                advance(schedule.numbers.size)
                yield result

    def compile_exceedances(self, devices: Devices, scorer: Scorer, limits: np.ndarray) -> tuple[Blocks, Launch]:
        blocks = self.blocks(devices, scorer, start=1, in_tiles=devices.cpu)

        def unscreened() -> Launch:
            function = substitutes.tiled_exceedances if devices.cpu else _exceedances
            return blocks.compile(function, padded_features(limits))

        if substitutes.is_worth_screening(devices, scorer, limits.size, len(self.table)):
            return blocks, substitutes.screened_exceedances(blocks, scorer, limits, unscreened)
        return blocks, unscreened()

    def exceedances(self, scorer: Scorer, limits: np.ndarray) -> np.ndarray:
        """`kernel.exceedances` over all arrangements. The observed one counts without being asked."""
        counts = np.ones((2, limits.size), np.int64)
        for part in self._results(
            *self.compile_exceedances(devices_for(scorer), scorer, limits), "resample", summed=True
        ):
            counts += part[:, : limits.size]
        return counts

    def compile_top_scores(
        self, devices: Devices, scorer: Scorer, count: int, rows: np.ndarray | None = None, kept: int | None = None
    ) -> tuple[Blocks, Launch]:
        blocks = self.blocks(devices, scorer, rows=rows)
        features = blocks.given.features if kept is None else np.int32(kept)
        if not devices.cpu:
            return blocks, blocks.compile(_top_scores, features, count=count)
        all_scores = blocks.compile(_top_scores, features, count=None)  # NumPy selects many times as fast as XLA
        return blocks, lambda numbers: kernel.largest(np.asarray(all_scores(numbers)).T, count)

    def pivots(
        self,
        scorer: Scorer,
        pivot: Callable[[np.ndarray], np.ndarray],
        count: int,
        *,
        rows: np.ndarray | None = None,
        kept: int | None = None,
    ) -> np.ndarray:
        """A function of each arrangement's `count` largest scores; for some `rows`, or the first `kept` features."""
        blocks, top_scores = self.compile_top_scores(devices_for(scorer), scorer, count, rows, kept)

        def of_block(numbers: np.ndarray) -> np.ndarray:
            return pivot(np.asarray(top_scores(numbers), np.float64))

        return np.concatenate(list(self._results(blocks, of_block, "calibrate")))

    def each(self, function: Callable[..., jax.Array], scorer: Scorer, rows: np.ndarray) -> np.ndarray:
        """The whole result of a kernel for a few arrangements, with a row for each."""
        blocks = self.blocks(devices_for(scorer), scorer, rows=rows)
        return np.concatenate(list(blocks.schedule.map(blocks.compile(function))))
