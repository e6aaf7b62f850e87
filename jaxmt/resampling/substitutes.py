"""What a CPU runs in place of the plain kernel, with the same results: tiles, and screening in float32."""

import threading
from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.lax import optimization_barrier

from jaxmt._jax.arrays import matmul
from jaxmt._jax.cpu import screening, tiles
from jaxmt._jax.devices import Devices
from jaxmt._jax.pytree import replace_unchecked
from jaxmt._jax.types import PyTree
from jaxmt.resampling import kernel
from jaxmt.resampling.blocks import Block, Blocks, Launch, Resampling, slab_height
from jaxmt.resampling.scores import Scorer

_SELECTED_AT_ONCE = 2**17
WORTH_SCREENING = 2**28  # multiplications; below this, one compiled kernel for all small jobs is worth more


def tiled_exceedances(shared: tuple[Resampling, jax.Array], block: Block) -> jax.Array:
    given, limits = shared
    return tiles.exceedances(given.scores_under(block), given.scorer.by_feature, limits, block.counted)[None]


def is_worth_screening(devices: Devices, scorer: Scorer, features: int, arrangements: int) -> bool:
    is_large = features >= 8 * tiles.HEIGHT and scorer.multiplications * arrangements > WORTH_SCREENING
    return devices.cpu and devices.mesh.size == 1 and is_large


def in_float32(blocks: Blocks) -> Blocks:
    scorer = jax.tree.map(
        lambda array: array.astype(np.float32), replace_unchecked(blocks.given.scorer, is_screening=True)
    )
    return blocks._replace(given=blocks.given._replace(scorer=scorer))


def _transposed_product(a: jax.Array, b: jax.Array) -> jax.Array:
    """A matrix product that gives its result transposed.

    The barriers keep XLA from transposing the scores after all, and from a product that is half as fast.
    """
    return optimization_barrier(matmul(optimization_barrier(b.mT), a.mT)).mT


def scores_by_arrangement(shared: tuple[Resampling, tuple[()]], block: Block) -> jax.Array:
    """The scores with a row for each arrangement, for NumPy, which selects many times as fast as XLA."""
    given, _ = shared
    scorer: Any = given.scorer
    options = [_transposed_product] if scorer.multiplications else []
    scores_of = scorer.under(given.arranged(block), *options)
    height = len(jax.tree.leaves(scorer.by_feature)[0])
    if (slab := slab_height(scorer, height)) == height:
        return scores_of(scorer.by_feature).T
    by_slab = jax.lax.map(lambda rows: scores_of(rows).T, scorer.by_feature.reshape(height // slab, slab, -1))
    return by_slab.swapaxes(0, 1).reshape(-1, height)


def largest_in_rows(scores: np.ndarray, count: int) -> np.ndarray:
    """`kernel.largest`, a few rows at a time, whose copy stays in the cache. Past a row's end it is −∞."""
    top, found = np.full((len(scores), count), -np.inf, scores.dtype), min(count, scores.shape[1])
    step = max(_SELECTED_AT_ONCE // scores.shape[1], 1)
    for start in range(0, len(scores), step):
        rows = scores[start : start + step]
        # Integers are selected faster, and from 0 up the bits of floats are in their order.
        bits = kernel.largest(rows.view(f"int{8 * rows.itemsize}").T, found)
        top[start : start + step, :found] = (
            bits.view(rows.dtype) if bits[:, -1].min() >= 0 else kernel.largest(rows.T, found)
        )
    return top


def screened_fdp_reach(top: np.ndarray, least: screening.Brackets, limits: screening.Brackets) -> np.ndarray:
    """`kernel.limits_reached` by the pivots of float32 scores; −1 where float64 might give another count."""
    surely = np.searchsorted(limits.high, kernel.fdp_pivots(top, least.high), "right")
    maybe = np.searchsorted(limits.low, kernel.fdp_pivots(top, least.low), "right")
    return np.where((surely == maybe) & (top[:, 0] < np.inf), surely, -1)


def _first_look(shared: tuple[Resampling, screening.Brackets], block: Block) -> screening.Screened:
    given, edges = shared
    by_feature, edges = tiles.in_tiles((given.scorer.by_feature, edges))
    return screening.screen(given.scores_under(block), by_feature, edges, block.counted, given.features)


def screened_exceedances(blocks: Blocks, scorer: Any, limits: np.ndarray, unscreened: Callable[[], Launch]) -> Launch:
    """Count the exceedances by screening in float32.

    The `unscreened` kernel is compiled only if it must take over, as where the data have many ties.
    """
    given, edges = blocks.given, screening.brackets(limits, *scorer.float32_error())
    first_look = in_float32(blocks).compile(_first_look, blocks.padded(edges))
    unscreened, lock = cache(unscreened), threading.Lock()
    outcomes: Counter[str] = Counter()

    def launch(block: Block) -> PyTree:
        if outcomes["too close"] <= outcomes["settled"]:
            rows = block.arrangements[block.counted]

            def rescore(features: np.ndarray, lanes: np.ndarray) -> np.ndarray:
                arranged = given.scheme.move(scorer.columns, np.swapaxes(rows[lanes], -1, -2))
                return scorer.under(arranged)(scorer.by_feature[features])

            counts = screening.second_look(first_look(block), len(rows), limits, edges, rescore)
            outcomes["too close" if counts is None else "settled"] += 1
            if counts is not None:
                return counts[None]
        with lock:
            exact = unscreened()
        return exact(block)

    return launch
