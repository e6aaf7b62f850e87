"""Runs the kernel over a table of arrangements, block by block."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._host.runtime import progress_bar
from jaxmt._jax.arrays import namespace
from jaxmt._jax.cpu.screening import brackets
from jaxmt._jax.devices import Devices
from jaxmt._jax.types import ArrayT
from jaxmt.resampling import kernel, substitutes
from jaxmt.resampling.arrangements import Table, reader_of
from jaxmt.resampling.blocks import Block, Blocks, Launch, Resampling
from jaxmt.resampling.schemes import Scheme
from jaxmt.resampling.scores import Reduction, Scorer

_REDUCED_AT_ONCE = 2**25  # floats
Pivot = Callable[[Any], Any]  # from each arrangement's largest scores; a pytree, unless it serves only a CPU


def _exceedances(shared: tuple[Resampling, jax.Array], block: Block) -> jax.Array:
    given, limits = shared
    return kernel.exceedances(given.scores_under(block)(given.scorer.by_feature), limits, block.counted)[None]


def _top_scores(shared: tuple[Resampling, np.int32], block: Block, *, count: int) -> jax.Array:
    """Each arrangement's largest scores, among the first so many features."""
    given, kept = shared
    scores = given.scores_under(block)(given.scorer.by_feature)
    return kernel.largest(jnp.where(jnp.arange(len(scores))[:, None] < kept, scores, -jnp.inf), count)


def _scores(shared: tuple[Resampling, tuple[()]], block: Block) -> jax.Array:
    """All scores of a block, with a first axis of one entry for each device."""
    return shared[0].scores_under(block)(shared[0].scorer.by_feature)[None]


def _reduced(shared: tuple[Resampling, Reduction], block: Block) -> jax.Array:
    return shared[1](_scores((shared[0], ()), block)[0])


def _pivots(pivot: Pivot, top_scores: jax.Array) -> jax.Array:
    return pivot(top_scores.astype(float))


def _fdp_reach(least_erring: ArrayT, ordered_limits: ArrayT, top_scores: ArrayT) -> ArrayT:
    return namespace(top_scores).searchsorted(ordered_limits, kernel.fdp_pivots(top_scores, least_erring), side="right")


def devices_for(scorer: Scorer) -> Devices:
    return Devices.all(x64=scorer.dtype == np.float64)


class Runner(NamedTuple):
    scheme: Scheme
    table: Table
    chunk: int | None = None
    progress: bool | None = None

    @property
    def noun(self) -> str:
        return self.scheme.noun

    @property
    def resamples(self) -> int:
        return len(self.table)

    def first(self, count: int) -> np.ndarray:
        """The first so many arrangements, or all if there are fewer."""
        return reader_of(self.table, self.scheme)(np.arange(min(count, self.resamples)))

    def blocks(
        self, devices: Devices, scorer: Scorer, numbers: range | np.ndarray, *, in_tiles: bool = False
    ) -> Blocks:
        """The blocks for a range of the arrangements, or for any rising numbers."""
        read = reader_of(self.table, self.scheme)
        chosen = (read, numbers) if isinstance(numbers, range) else (lambda at: read(numbers[at]), range(len(numbers)))
        return Blocks.of(devices, scorer, self.scheme, *chosen, in_tiles=in_tiles, chunk=self.chunk)

    def _results(self, blocks: Blocks, launch: Launch, label: str, *, summed: bool = False) -> Iterator[np.ndarray]:
        schedule = blocks.schedule
        with progress_bar(schedule.stop - schedule.start, label, " resamples", self.progress) as advance:
            for result in blocks.map(launch, summed=summed):
                advance(schedule.numbers.size)
                yield result

    def may_screen(self, scorer: Scorer) -> bool:
        features = len(jax.tree.leaves(scorer.by_feature)[0])
        return substitutes.is_worth_screening(devices_for(scorer), scorer, features, self.resamples)

    def compile_exceedances(self, devices: Devices, scorer: Scorer, limits: np.ndarray) -> tuple[Blocks, Launch]:
        blocks = self.blocks(devices, scorer, range(1, self.resamples), in_tiles=devices.cpu)

        def unscreened() -> Launch:
            function = substitutes.tiled_exceedances if devices.cpu else _exceedances
            return blocks.compile(function, blocks.padded(limits))

        if devices.cpu and self.may_screen(scorer):
            return blocks, substitutes.screened_exceedances(blocks, scorer, limits, unscreened)
        return blocks, unscreened()

    def exceedances(self, scorer: Scorer, limits: np.ndarray) -> np.ndarray:
        """`kernel.exceedances` over all arrangements. The observed one counts without being asked."""
        counts = np.ones((2, limits.size), np.int64)
        blocks, launch = self.compile_exceedances(devices_for(scorer), scorer, limits)
        for part in self._results(blocks, launch, "resample", summed=True):
            counts += part[:, : limits.size]
        return counts

    def compile_pivots(self, blocks: Blocks, pivot: Pivot, count: int, kept: int | None = None) -> Launch:
        """Compile the kernel of the pivots.

        On an accelerator only the pivots leave the device. They are in float64, whatever the scores are in.
        """
        features, devices = blocks.given.features if kept is None else np.int32(kept), blocks.schedule.devices
        if devices.cpu:
            all_scores = blocks.compile(substitutes.scores_by_arrangement)
            return lambda block: pivot(substitutes.largest_in_rows(np.asarray(all_scores(block))[:, :features], count))
        top_scores, in_float64 = (
            blocks.compile(_top_scores, features, gather=False, count=count),
            devices._replace(x64=True),
        )
        like = jax.ShapeDtypeStruct((blocks.schedule.numbers.size, count), blocks.given.scorer.dtype)
        placed = in_float64.place(pivot)
        pivots = in_float64.kernel(_pivots, placed, like, gather=True)

        def launch(block: Block) -> jax.Array:
            top = top_scores(block)
            with in_float64.context():
                return pivots(placed, top)

        return launch

    def pivots(
        self,
        scorer: Scorer,
        pivot: Pivot,
        count: int,
        *,
        numbers: np.ndarray | None = None,
        kept: int | None = None,
        screening: bool = False,
    ) -> np.ndarray:
        """The pivot of each arrangement's `count` largest scores of the first `kept`; in float32 if `screening`."""
        blocks = self.blocks(devices_for(scorer), scorer, range(self.resamples) if numbers is None else numbers)
        launch = self.compile_pivots(substitutes.in_float32(blocks) if screening else blocks, pivot, count, kept)
        return np.concatenate(list(self._results(blocks, launch, "calibrate")))

    def fdp_reach(self, scorer: Any, least_erring: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """`kernel.limits_reached` by each arrangement's pivot."""
        ordered = np.sort(limits)
        reach = jax.tree_util.Partial(_fdp_reach, least_erring, ordered)
        if not self.may_screen(scorer):
            return self.pivots(scorer, reach, least_erring.size)
        least, edges = (brackets(each, *scorer.float32_error()) for each in (least_erring, ordered))
        roughly = partial(substitutes.screened_fdp_reach, least=least, limits=edges)
        reached = self.pivots(scorer, roughly, least_erring.size, screening=True)
        if (close := np.flatnonzero(reached < 0)).size:
            reached[close] = self.pivots(scorer, reach, least_erring.size, numbers=close)
        return reached

    def reduced(self, scorer: Scorer, reduction: Reduction) -> np.ndarray:
        """One number for each arrangement."""
        devices = devices_for(scorer)
        if not devices.cpu:
            fitting = self._replace(
                chunk=min(self.chunk or self.resamples, max(_REDUCED_AT_ONCE // reduction.floats, 1))
            )
            blocks = fitting.blocks(devices, scorer, range(self.resamples))
            return np.concatenate(list(self._results(blocks, blocks.compile(_reduced, reduction), "clusters")))
        blocks = self.blocks(devices, scorer, range(self.resamples))
        scores = blocks.compile(_scores)

        def launch(block: Block) -> np.ndarray:
            return np.concatenate(list(map(reduction.on_the_host, np.asarray(scores(block)))))

        return np.concatenate(list(self._results(blocks, launch, "clusters")))

    def each(self, function: Callable[..., jax.Array], scorer: Scorer, rows: np.ndarray) -> np.ndarray:
        """The whole result of a kernel for a few arrangements, with a row for each."""
        blocks = Blocks.of(
            devices_for(scorer), scorer, self.scheme, rows.__getitem__, range(len(rows)), chunk=self.chunk
        )
        return np.concatenate(list(blocks.map(blocks.compile(function))))
