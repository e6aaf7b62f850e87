"""What a CPU runs in place of `kernel.exceedances`, with the same counts: tiles, and screening in float32."""

import threading
from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxmt._jax.cpu import screening, tiles
from jaxmt._jax.devices import Devices
from jaxmt._jax.types import PyTree
from jaxmt.resampling.blocks import Blocks, Launch, Resampling, padded_features
from jaxmt.resampling.scores import Scorer

WORTH_SCREENING = 2**28  # multiplications; below this, one compiled kernel for all small jobs is worth more


def tiled_exceedances(shared: tuple[Resampling, jax.Array], numbers: jax.Array) -> jax.Array:
    given, limits = shared
    return tiles.exceedances(
        given.scores_under(numbers), given.scorer.by_feature, limits, numbers < given.arrangements
    )[None]


def is_worth_screening(devices: Devices, scorer: Scorer, features: int, arrangements: int) -> bool:
    is_large = features >= 8 * tiles.HEIGHT and scorer.multiplications * arrangements > WORTH_SCREENING
    return devices.cpu and devices.mesh.size == 1 and is_large


def _first_look(shared: tuple[Resampling, screening.Brackets], numbers: jax.Array) -> screening.Screened:
    given, edges = shared
    by_feature, edges = tiles.in_tiles((given.scorer.by_feature, edges))
    return screening.screen(
        given.scores_under(numbers), by_feature, edges, numbers < given.arrangements, given.features
    )


def screened_exceedances(blocks: Blocks, scorer: Any, limits: np.ndarray, unscreened: Callable[[], Launch]) -> Launch:
    """The `unscreened` kernel is compiled only if it must take over, as where the data have many ties."""
    given, edges = blocks.given, screening.brackets(limits, *scorer.float32_error())
    in_float32 = given._replace(scorer=jax.tree.map(lambda array: array.astype(np.float32), given.scorer))
    first_look = blocks._replace(given=in_float32).compile(_first_look, padded_features(edges))
    unscreened, lock = cache(unscreened), threading.Lock()
    outcomes: Counter[str] = Counter()

    def launch(numbers: np.ndarray) -> PyTree:
        if outcomes["too close"] <= outcomes["settled"]:
            rows = given.table[numbers[numbers < given.arrangements]]

            def rescore(features: np.ndarray, lanes: np.ndarray) -> np.ndarray:
                arranged = given.scheme.move(scorer.columns, np.swapaxes(rows[lanes], -1, -2))
                return scorer.under(arranged)(scorer.by_feature[features])

            counts = screening.second_look(first_look(numbers), len(rows), limits, edges, rescore)
            outcomes["too close" if counts is None else "settled"] += 1
            if counts is not None:
                return counts[None]
        with lock:
            exact = unscreened()
        return exact(numbers)

    return launch
