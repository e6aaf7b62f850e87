"""A table of arrangements in blocks, on all devices. The scores of all arrangements are never held at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._jax.arrays import padded_size, power_of_two_below
from jaxmt._jax.cpu import screening, tiles
from jaxmt._jax.devices import Devices, Schedule
from jaxmt._jax.pytree import replace_unchecked
from jaxmt._jax.types import PyTree
from jaxmt.resampling.schemes import Scheme
from jaxmt.resampling.scores import Scorer

_LANES_IN_CACHE = 128
_WORTH_A_CALL = 2**26  # multiplications
_CPU_FLOATS, _ACCELERATOR_FLOATS = 2**22, 2**24  # in a block's largest array
_MOST_LANES = 2**14
_FEWEST_ROWS, _SMALL_TABLE = 2**14, 2**24

Launch = Callable[[np.ndarray], PyTree]  # from the numbers of a block's arrangements to a kernel's result


class Resampling(NamedTuple):
    """What every block shares. Arrays are padded to few sizes, with the true counts as data, so few shapes compile."""

    scorer: Scorer
    scheme: Scheme
    table: np.ndarray  # (arrangement, sample)
    arrangements: np.uint32
    features: np.int32

    def scores_under(self, numbers: jax.Array) -> Callable[[PyTree], jax.Array]:
        return self.scorer.under(self.arranged(numbers))

    def arranged(self, numbers: jax.Array) -> jax.Array:
        arrangements = self.table[jnp.minimum(numbers, self.arrangements - 1)].T.astype(jnp.int32)
        return self.scheme.move(self.scorer.columns, arrangements)


def padded_features(by_feature: PyTree) -> PyTree:
    """The last feature is repeated, which changes no count of those before it."""

    def padded(array: np.ndarray) -> np.ndarray:
        return array[np.minimum(np.arange(padded_size(len(array), least=tiles.HEIGHT, coarse=False)), len(array) - 1)]

    return jax.tree.map(padded, by_feature)


def _padded_table(rows: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Some rows of a table get the shape of the whole, and small tables all get one shape."""
    height = padded_size(len(whole), coarse=whole.size < _SMALL_TABLE)
    height = max(height, len(rows), min(_FEWEST_ROWS, _SMALL_TABLE // rows.shape[1]))
    return np.pad(rows, ((0, height - len(rows)), (0, 0)))


class Blocks(NamedTuple):
    given: Resampling
    schedule: Schedule

    @staticmethod
    def of(
        devices: Devices,
        scorer: Scorer,
        scheme: Scheme,
        table: np.ndarray,
        *,
        rows: np.ndarray | None = None,
        start: int = 0,
        in_tiles: bool = False,
        chunk: int | None = None,
    ) -> "Blocks":
        """For the table from `start` on, or for other `rows`. A kernel `in_tiles` holds few features at once."""
        rows, features = table if rows is None else rows, len(jax.tree.leaves(scorer.by_feature)[0])
        scorer = replace_unchecked(scorer, by_feature=padded_features(scorer.by_feature))
        given = Resampling(scorer, scheme, _padded_table(rows, table), np.uint32(len(rows)), np.int32(features))
        floats = scorer.floats(tiles.HEIGHT if in_tiles else max(features, tiles.HEIGHT))
        # Few arrangements at once stay in a core's cache, but a small job needs more to outweigh the host's share.
        lanes = min(max(_WORTH_A_CALL // max(scorer.multiplications, 1), _LANES_IN_CACHE), screening.MAX_LANES)
        in_cache = power_of_two_below(min(_CPU_FLOATS // floats, lanes))
        in_memory = power_of_two_below(min(_ACCELERATOR_FLOATS // floats, _MOST_LANES))
        schedule = devices.schedule(start, len(table), in_cache=in_cache, in_memory=in_memory, chunk=chunk)
        return Blocks(given, schedule._replace(stop=len(rows)))

    def compile(self, function: Callable[..., PyTree], extra: PyTree = (), **static: Any) -> Launch:
        """For `function((given, extra), numbers, **static)`."""
        devices = self.schedule.devices
        shared = devices.place((self.given, extra))
        kernel = devices.kernel(function, shared, self.schedule.numbers, gather=True, **static)
        return lambda numbers: kernel(shared, numbers)
