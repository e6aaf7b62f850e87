"""The host beside CPU devices: its cores, XLA's options there, and sorting by NumPy."""

import os
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxmt._jax.types import Array

_ALIGNMENT, _LARGE_BLOCK = 64, 2**24
COMPILER_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # AVX-512, where there is any, doubles the speed of the draws
    "xla_cpu_use_fusion_emitters": False,  # the older emitters give code as fast, in two thirds of the time
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # each core has a block of its own
}


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def keep_freed_memory() -> None:
    """Keep glibc from returning freed memory.

    glibc hands freed memory back to the system, unless it has seen a larger block freed.

    Each of NumPy's temporary arrays then faults in anew, which doubles the time of a study's sums.
    """
    np.empty(_LARGE_BLOCK, np.uint8)


def _aligned(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    size = shape[0] * shape[1] * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def sorted_copy(block: Array, rows: Array | None = None, *, count: int | None = None) -> Any:
    """A sorted copy, in memory so aligned that XLA takes it over without another copy.

    With `count`, only so many of each row's least values, which takes a third of the time.
    """
    size, width = block.shape
    rows = np.arange(size) if rows is None else np.asarray(rows)
    rows, out = rows[rows < size], _aligned((size, count or width), block.dtype)
    if count is None:
        np.asarray(block).take(rows, axis=0, out=out[: rows.size], mode="clip")
    else:
        chosen = np.asarray(block).take(rows, axis=0)
        chosen.partition(count - 1)
        out[: rows.size] = chosen[:, :count]
    out[: rows.size].sort()
    return out


def sort_on_host(block: jax.Array, rows: jax.Array | None = None) -> jax.Array:
    """Sort each row of a block on CPU devices: NumPy does it many times as fast as XLA.

    Given `rows`, only those that lie within a device's part are sorted, into its first places.
    """
    arrays = [block] if rows is None else [block, rows]
    if len(block.sharding.device_set) == 1:
        return sorted_copy(*arrays)
    parts = [
        jax.device_put(sorted_copy(*(shard.data for shard in shards)), shards[0].device)
        for shards in zip(*(array.addressable_shards for array in arrays), strict=True)
    ]
    return jax.make_array_from_single_device_arrays(block.shape, block.sharding, parts)
