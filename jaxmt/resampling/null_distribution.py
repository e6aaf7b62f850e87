"""The scores under all arrangements, reduced block by block on all devices. They are never all held at once."""

import threading
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmt._host.runtime import progress_bar
from jaxmt._jax.arrays import padded_size, power_of_two_below
from jaxmt._jax.cpu import screening
from jaxmt._jax.devices import Devices, Schedule
from jaxmt._jax.types import PyTree
from jaxmt.resampling import tiled_kernels
from jaxmt.resampling.scores import LinearScores, Scores, UsersScores
from jaxmt.resampling.tiled_kernels import KernelInput

_CPU_TILE, _ACCELERATOR_TILE = 128, 2048
_LANES_IN_CACHE, _WORTH_A_CALL = 128, 2**26  # the second in multiplications
_WORTH_SCREENING = 2**28  # multiplications; below this, one compiled kernel for all small jobs is worth more
_CPU_FLOATS, _ACCELERATOR_FLOATS = 2**22, 2**24  # in a block's largest array
_FEWEST_ROWS, _SMALL_TABLE = 2**14, 2**24
Launch = Callable[[np.ndarray], PyTree]  # from the numbers of a block's arrangements to a kernel's result


def _tile(devices: Devices) -> int:
    return _CPU_TILE if devices.cpu else _ACCELERATOR_TILE


def in_tiles(by_feature: np.ndarray, devices: Devices) -> np.ndarray:
    """Padded with the last feature to one of the few sizes that get compiled."""
    tile, features = _tile(devices), len(by_feature)
    places = np.minimum(np.arange(padded_size(features, least=tile, coarse=False)), features - 1)
    return by_feature[places.reshape(-1, tile)]


def _devices_for(scorer: Scores) -> Devices:
    return Devices.all(x64=isinstance(scorer, LinearScores) or scorer.x.dtype == np.float64)


def _floats_per_arrangement(scorer: Scores, devices: Devices) -> int:
    if isinstance(scorer, UsersScores):
        return max(scorer.x.size // 2, _tile(devices))
    return len(scorer.basis) * max(scorer.by_feature.shape[1], _tile(devices))


def _lanes_on_a_cpu(scorer: Scores) -> int:
    """Few arrangements at once stay in a core's cache, but a small job needs more to outweigh the host's share."""
    if isinstance(scorer, UsersScores):
        return screening.MAX_LANES
    work = scorer.by_feature.size * len(scorer.basis)
    return min(max(_WORTH_A_CALL // work, _LANES_IN_CACHE), screening.MAX_LANES)


def _is_worth_screening(devices: Devices, scorer: LinearScores, arrangements: int) -> bool:
    work = scorer.by_feature.size * len(scorer.basis) * arrangements
    return (
        devices.cpu and devices.mesh.size == 1 and len(scorer.by_feature) >= 8 * _CPU_TILE and work >= _WORTH_SCREENING
    )


class Runner(NamedTuple):
    """Runs the kernels over a table of arrangements, whose first row is the observed one."""

    table: np.ndarray
    chunk: int | None = None
    progress: bool | None = None

    def _prepare(
        self, devices: Devices, scorer: Scores, rows: np.ndarray, start: int, least_floats: int = 1
    ) -> tuple[KernelInput, Schedule]:
        """For some arrangements. The table keeps its shape, and so the compiled code stays."""
        height = padded_size(len(self.table), coarse=self.table.size < _SMALL_TABLE)
        height = max(height, len(rows), min(_FEWEST_ROWS, _SMALL_TABLE // rows.shape[1]))
        given = KernelInput(
            replace(scorer, by_feature=in_tiles(scorer.by_feature, devices)),
            np.pad(rows, ((0, height - len(rows)), (0, 0))),
            np.uint32(len(rows)),
            np.int32(len(scorer.by_feature)),
        )
        floats = max(_floats_per_arrangement(scorer, devices), least_floats)
        in_cache = power_of_two_below(min(_CPU_FLOATS // floats, _lanes_on_a_cpu(given.scorer)))
        in_memory = power_of_two_below(min(_ACCELERATOR_FLOATS // floats, tiled_kernels.MAX_LANES))
        schedule = devices.schedule(start, len(self.table), in_cache=in_cache, in_memory=in_memory, chunk=self.chunk)
        return given, schedule._replace(stop=len(rows))

    def _with_progress(self, schedule: Schedule, results: Iterator[Any], label: str) -> Iterator[Any]:
        with progress_bar(schedule.stop - schedule.start, label, " resamples", self.progress) as advance:
            for result in results:
                advance(schedule.numbers.size)
                yield result

    def compile_exceedances(self, devices: Devices, scorer: Scores, limits: np.ndarray) -> tuple[Schedule, Launch]:
        given, schedule = self._prepare(devices, scorer, self.table, start=1)
        shared = devices.place((given, in_tiles(limits, devices)))
        kernel = devices.kernel(tiled_kernels.exceedances, shared, schedule.numbers, gather=True, by_rows=devices.cpu)
        return schedule, lambda numbers: kernel(shared, numbers)

    def _compile_screening(self, devices: Devices, scorer: LinearScores, limits: np.ndarray) -> tuple[Schedule, Launch]:
        """The same counts as `compile_exceedances` gives, which takes over if the data have many ties."""
        single = jax.tree.map(lambda array: array.astype(np.float32), scorer)
        given, schedule = self._prepare(devices, single, self.table, start=1)
        edges = screening.brackets(limits, *scorer.float32_error())
        shared = devices.place((given, screening.Brackets(*(in_tiles(edge, devices) for edge in edges))))
        kernel = devices.kernel(tiled_kernels.screened, shared, schedule.numbers, gather=True)
        in_float64, lock = cache(lambda: self.compile_exceedances(devices, scorer, limits)[1]), threading.Lock()
        outcomes: Counter[bool] = Counter()

        def launch(numbers: np.ndarray) -> PyTree:
            if outcomes[False] <= outcomes[True]:
                rows = self.table[numbers[numbers < len(self.table)]]

                def rescore(features: np.ndarray, lanes: np.ndarray) -> np.ndarray:
                    return scorer.under(np.swapaxes(rows[lanes], -1, -2))(scorer.by_feature[features])

                counts = screening.second_look(kernel(shared, numbers), len(rows), limits, edges, rescore)
                outcomes[counts is not None] += 1
                if counts is not None:
                    return counts[None]
            with lock:
                exact = in_float64()
            return exact(numbers)

        return schedule, launch

    def exceedances(self, scorer: Scores, limits: np.ndarray) -> np.ndarray:
        """`tiled_kernels.exceedances` over all arrangements. The observed one counts without being asked."""
        devices, counts = _devices_for(scorer), np.ones((2, limits.size), np.int64)
        if isinstance(scorer, LinearScores) and _is_worth_screening(devices, scorer, len(self.table)):
            schedule, launch = self._compile_screening(devices, scorer, limits)
        else:
            schedule, launch = self.compile_exceedances(devices, scorer, limits)
        for part in self._with_progress(schedule, schedule.map(launch, summed=True), "resample"):
            counts += part[:, : limits.size]
        return counts

    def compile_top_scores(
        self, devices: Devices, scorer: Scores, rows: np.ndarray, kept: int, count: int
    ) -> tuple[Schedule, Launch]:
        given, schedule = self._prepare(devices, scorer, rows, start=0, least_floats=len(scorer.by_feature))
        given = devices.place(given._replace(features=np.int32(kept)))
        selected = None if devices.cpu else count
        kernel = devices.kernel(tiled_kernels.top_scores, given, schedule.numbers, gather=True, count=selected)
        return schedule, lambda numbers: kernel(given, numbers)

    def pivots(
        self, scorer: Scores, pivot: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, kept: int, count: int
    ) -> np.ndarray:
        """For these arrangements, a function of the `count` largest scores among the first `kept` features."""
        schedule, launch = self.compile_top_scores(_devices_for(scorer), scorer, rows, kept, count)

        def of_block(numbers: np.ndarray) -> np.ndarray:
            largest = np.partition(np.asarray(launch(numbers)), -count, axis=1)[:, -count:]
            return pivot(np.sort(largest, axis=1)[:, ::-1].astype(np.float64))

        return np.concatenate(list(self._with_progress(schedule, schedule.map(of_block), "calibrate")))

    def statistics(self, scorer: UsersScores, rows: np.ndarray) -> np.ndarray:
        """A user's statistic under these arrangements, as (arrangement, feature)."""
        devices = _devices_for(scorer)
        given, schedule = self._prepare(devices, scorer, rows, start=0)
        given = devices.place(given)
        kernel = devices.kernel(tiled_kernels.users_statistics, given, schedule.numbers, gather=True)
        return np.concatenate(list(schedule.map(lambda numbers: kernel(given, numbers)))).astype(np.float64)
