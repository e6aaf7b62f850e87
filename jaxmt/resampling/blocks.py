"""A table of arrangements in blocks, on all devices. The scores of all arrangements are never held at once."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._jax.arrays import padded_size, power_of_two_below
from jaxmt._jax.cpu import screening, tiles
from jaxmt._jax.devices import Devices, Schedule
from jaxmt._jax.pytree import replace_unchecked
from jaxmt._jax.types import PyTree
from jaxmt.resampling.arrangements import Reader
from jaxmt.resampling.schemes import Scheme
from jaxmt.resampling.scores import Scorer

_LANES_IN_CACHE = 128
_WORTH_A_CALL = 2**26  # multiplications
_CPU_FLOATS, _ACCELERATOR_FLOATS = 2**22, 2**24  # in a block's largest array
_SCORES_IN_CACHE, _FEWEST_LANES = 2**20, 64
_MOST_LANES, _SLAB = 2**14, 2**11
_TALL = 512  # with more samples, a padded feature costs more than a compilation

Launch = Callable[["Block"], PyTree]  # from a block to a kernel's result


class Block(NamedTuple):
    arrangements: Any  # (arrangement, sample)
    counted: Any  # False for padding


class Resampling(NamedTuple):
    """What every block shares. Arrays are padded to few sizes, with the true counts as data, so few shapes compile."""

    scorer: Scorer
    scheme: Scheme
    features: np.int32

    def arranged(self, block: Block) -> jax.Array:
        return self.scheme.move(self.scorer.columns, block.arrangements.T.astype(jnp.int32))

    def scores_under(self, block: Block) -> Callable[[PyTree], jax.Array]:
        return self.scorer.under(self.arranged(block))


def padded_features(by_feature: PyTree, height: int) -> PyTree:
    """Pad the features by repeating the last, which changes no count of those before it."""
    return jax.tree.map(lambda array: array[np.minimum(np.arange(height), len(array) - 1)], by_feature)


def slab_height(scorer: Scorer, height: int) -> int:
    """The features that a CPU scores at once. All of very many would leave room for too few arrangements."""
    is_crowded = scorer.multiplications and scorer.floats(height) * _FEWEST_LANES > _CPU_FLOATS
    return math.gcd(height, _SLAB) if is_crowded and height > _SLAB and scorer.floats(height) > height else height


class Blocks(NamedTuple):
    given: Resampling
    schedule: Schedule
    reader: Reader

    @staticmethod
    def of(
        devices: Devices,
        scorer: Scorer,
        scheme: Scheme,
        reader: Reader,
        numbers: range,
        *,
        in_tiles: bool = False,
        chunk: int | None = None,
    ) -> "Blocks":
        """Choose the size of the blocks. A kernel `in_tiles` holds few features at once."""
        features = len(jax.tree.leaves(scorer.by_feature)[0])
        least = tiles.HEIGHT if scheme.observed.size <= _TALL or features > tiles.HEIGHT else 8
        height = padded_size(features, least=least, coarse=features <= tiles.HEIGHT)
        scorer = replace_unchecked(scorer, by_feature=padded_features(scorer.by_feature, height))
        if in_tiles:
            floats = scorer.floats(min(tiles.HEIGHT, height))
        elif devices.cpu:
            floats = max(scorer.floats(slab_height(scorer, height)), height)
        else:
            floats = scorer.floats(height)
        # Few arrangements at once stay in a core's cache, but a small job needs more to outweigh the host's share.
        lanes = min(max(_WORTH_A_CALL // max(scorer.multiplications, 1), _LANES_IN_CACHE), screening.MAX_LANES)
        lanes = min(lanes, max(_SCORES_IN_CACHE // (floats if in_tiles else height), _FEWEST_LANES))
        in_cache = power_of_two_below(min(_CPU_FLOATS // floats, lanes))
        in_memory = power_of_two_below(min(_ACCELERATOR_FLOATS // floats, _MOST_LANES))
        schedule = devices.schedule(numbers.start, numbers.stop, in_cache=in_cache, in_memory=in_memory, chunk=chunk)
        return Blocks(Resampling(scorer, scheme, np.int32(features)), schedule, reader)

    def padded(self, by_feature: PyTree) -> PyTree:
        return padded_features(by_feature, len(jax.tree.leaves(self.given.scorer.by_feature)[0]))

    def compile(
        self, function: Callable[..., PyTree], extra: PyTree = (), *, gather: bool = True, **static: object
    ) -> Launch:
        """Compile `function((given, extra), block, **static)`."""
        devices, lanes, row = self.schedule.devices, self.schedule.numbers.size, self.given.scheme.observed
        like = Block(jax.ShapeDtypeStruct((lanes, row.size), row.dtype), jax.ShapeDtypeStruct((lanes,), bool))
        shared = devices.place((self.given, extra))
        return partial(devices.kernel(function, shared, like, gather=gather, **static), shared)

    def _block(self, numbers: np.ndarray) -> Block:
        counted = numbers < self.schedule.stop
        rows = self.reader(numbers[counted].astype(np.int64))
        return Block(rows if counted.all() else rows[np.cumsum(counted) - 1], counted)

    def map(self, launch: Launch, *, summed: bool = False) -> Iterator[PyTree]:
        return self.schedule.map(launch, items=self._block, summed=summed)
