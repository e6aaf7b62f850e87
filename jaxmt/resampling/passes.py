"""Passes over the arrangements, in blocks on all devices. No pass holds more than a few blocks of scores."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmt._devices import Blocks, Devices
from jaxmt._runtime import progress_bar
from jaxmt.core.arrays import padded_size
from jaxmt.resampling import kernels

_CPU_TILE, _ACCELERATOR_TILE, _CPU_LANES = 128, 2048, 512
_CPU_FLOATS, _ACCELERATOR_FLOATS = 2**22, 2**24  # in a block's largest array
_FEWEST_ROWS, _SMALL_TABLE = 2**14, 2**24


def _tile(devices: Devices) -> int:
    return _CPU_TILE if devices.cpu else _ACCELERATOR_TILE


def in_tiles(values: np.ndarray, order: np.ndarray, devices: Devices) -> np.ndarray:
    """The features in that order, padded with the last one to one of the few sizes that get compiled."""
    tile = _tile(devices)
    places = np.pad(order, (0, padded_size(order.size, least=tile, coarse=False) - order.size), "edge")
    return values[places.reshape(-1, tile)]


class Passes(NamedTuple):
    statistic: Any  # as the kernels take it
    features: int
    floats: int  # what it needs for one arrangement, apart from a tile of sums for each contrast
    table: np.ndarray
    x64: bool
    chunk: int | None
    progress: bool | None

    def devices(self) -> Devices:
        return Devices.all(x64=self.x64)

    def _prepare(self, devices: Devices, rows: np.ndarray, start: int, floats: int) -> tuple[kernels.Work, Blocks]:
        """For some rows of the table. Its shape stays, and so does the compiled code."""
        height = padded_size(len(self.table), coarse=self.table.size < _SMALL_TABLE)
        height = max(height, min(_FEWEST_ROWS, _SMALL_TABLE // rows.shape[1]))
        table = np.pad(rows, ((0, height - len(rows)), (0, 0)))
        work = kernels.Work(self.statistic, table, np.uint32(len(rows)), np.int32(self.features))
        floats = max(floats, _tile(devices) * len(getattr(self.statistic, "weights", [0])))
        in_cache, in_memory = (
            1 << max(min(budget // floats, most), 1).bit_length() - 1
            for budget, most in ((_CPU_FLOATS, _CPU_LANES), (_ACCELERATOR_FLOATS, kernels.MAX_LANES))
        )
        blocks = devices.blocks(start, len(self.table), in_cache=in_cache, in_memory=in_memory, chunk=self.chunk)
        return work, blocks._replace(stop=len(rows))

    def _shown(self, blocks: Blocks, results: Iterator[Any], label: str) -> Iterator[Any]:
        with progress_bar(blocks.stop - blocks.start, label, " resamples", self.progress) as advance:
            for result in results:
                advance(blocks.numbers.size)
                yield result

    def plan_exceedances(self, devices: Devices, limits: np.ndarray) -> tuple[Blocks, Callable[[Any], Any]]:
        work, blocks = self._prepare(devices, self.table, 1, self.floats)
        shared = devices.place((work, in_tiles(limits, np.arange(limits.size), devices)))
        kernel = devices.kernel(kernels.exceedances, shared, blocks.numbers, gather=True, by_rows=devices.cpu)
        return blocks, lambda numbers: kernel(shared, numbers)

    def exceedances(self, limits: np.ndarray) -> np.ndarray:
        """`kernels.exceedances` over all arrangements. The observed one counts without being asked."""
        blocks, run = self.plan_exceedances(self.devices(), limits)
        counts = np.ones((2, self.features), np.int64)
        for part in self._shown(blocks, blocks.map(run, summed=True), "resample"):
            counts += part[:, : self.features]
        return counts

    def plan_top_scores(
        self, devices: Devices, rows: np.ndarray, kept: int, count: int
    ) -> tuple[Blocks, Callable[[Any], Any]]:
        work, blocks = self._prepare(devices, rows, 0, max(self.floats, self.features))
        work = devices.place(work._replace(features=np.int32(kept)))
        kernel = devices.kernel(
            kernels.top_scores, work, blocks.numbers, gather=True, count=None if devices.cpu else count
        )
        return blocks, lambda numbers: kernel(work, numbers)

    def of_top_scores(
        self, function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, kept: int, count: int
    ) -> np.ndarray:
        """A function of the `count` largest scores among the first `kept` features, for those rows of the table."""
        blocks, run = self.plan_top_scores(self.devices(), self.table[rows], kept, count)

        def work(numbers: Any) -> np.ndarray:
            largest = np.partition(np.asarray(run(numbers)), -count, axis=1)[:, -count:]
            return function(np.sort(largest, axis=1)[:, ::-1].astype(np.float64))

        return np.concatenate(list(self._shown(blocks, blocks.map(work), "calibrate")))

    def users_values(self, rows: int) -> np.ndarray:
        """A user's statistic under the first arrangements."""
        devices = self.devices()
        work, blocks = self._prepare(devices, self.table[:rows], 0, self.floats)
        work = devices.place(work)
        kernel = devices.kernel(kernels.users_values, work, blocks.numbers, gather=True)
        return np.concatenate(list(blocks.map(lambda numbers: kernel(work, numbers)))).astype(np.float64)
