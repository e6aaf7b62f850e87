"""Work on numbered items, such as replicates or permutations, in blocks that are shared out over all devices.

An item depends on its number alone, and the host gets the blocks back in order. So neither the size of a block
nor the number of devices or processes changes a result.
"""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmt._jax.arrays import ceil_div, padded_size
from jaxmt._jax.context import own_jax_context
from jaxmt._jax.cpu import host
from jaxmt._jax.cpu.lapack import one_matrix_at_a_time
from jaxmt._jax.cpu.random_bits import bits_without_a_loop
from jaxmt._jax.rewriting import with_substitutes
from jaxmt._jax.types import Array, PyTree
from jaxmt._jax.user_functions import traced_functions
from jaxmt._jax.versions import known_options, setting, x64_enabled

T = TypeVar("T")
Items = Callable[[np.ndarray], PyTree]
_AXIS = "items"
_SENT_WITH_EACH_CALL = 256  # so few values cost less than placing them would

# That pass unrolls a sum along a row of 20,000 values, which then takes minutes to compile for a GPU.
_ACCELERATOR_OPTIONS = {"xla_disable_hlo_passes": "fusion-block-level-rewriter"}
# A GPU adds up a scatter, such as a user's or a gather's gradient, in any order unless it is told not to.
_REPRODUCIBLE = {"xla_gpu_exclude_nondeterministic_ops": True}


class Kernel:
    """A function of (what all items share, a block of items) that compiles while the caller traces the next one."""

    def __init__(self, lowered: jax.stages.Lowered, devices: "Devices") -> None:
        self.out = lowered.out_info
        compiler = ThreadPoolExecutor(1)
        options = known_options(host.COMPILER_OPTIONS if devices.cpu else _ACCELERATOR_OPTIONS | _REPRODUCIBLE)
        self._compiled = compiler.submit(lowered.compile, options)
        compiler.shutdown(wait=jax.process_count() > 1)  # hosts compile in step with each other

    @property
    def compiled(self) -> jax.stages.Compiled:
        return self._compiled.result()

    def __call__(self, shared: PyTree, items: PyTree) -> PyTree:
        return self.compiled(shared, items)


@lru_cache(maxsize=256)
def _kernel(
    devices: "Devices",
    function: Callable[..., PyTree],
    static: tuple[tuple[str, Hashable], ...],
    structure: jax.tree_util.PyTreeDef,
    shapes: Any,
    gather: bool,
    partitionable: bool,  # this setting of JAX's changes a user's draws, but shows only in the compiled code
) -> Kernel:
    body: Callable[..., Any] = partial(function, **dict(static))
    split = PartitionSpec(_AXIS)
    arguments = structure.unflatten(jax.ShapeDtypeStruct(*shape) for shape in shapes)
    if devices.cpu and traced_functions(arguments):
        body = with_substitutes(body, one_matrix_at_a_time, bits_without_a_loop)
    if devices.mesh.size > 1:
        body = jax.shard_map(
            body, mesh=devices.mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
        )
    everywhere, shared_out = devices.sharding(), devices.sharding(_AXIS)
    jitted = jax.jit(body, in_shardings=(everywhere, shared_out), out_shardings=everywhere if gather else shared_out)
    with devices.context():
        return Kernel(jitted.lower(*arguments), devices)


class Devices(NamedTuple):
    mesh: Mesh
    x64: bool

    @staticmethod
    def all(*, x64: bool | None = None) -> "Devices":
        return Devices(Mesh(np.array(jax.devices()), (_AXIS,)), x64_enabled() if x64 is None else x64)

    @property
    def cpu(self) -> bool:
        return self.mesh.devices.flat[0].platform == "cpu"

    def context(self) -> AbstractContextManager[None]:
        return own_jax_context(x64=self.x64)

    def sharding(self, *axes: str) -> NamedSharding:
        return NamedSharding(self.mesh, PartitionSpec(*axes))

    def place(self, tree: T) -> T:
        """A copy of each array on every device."""
        with self.context():
            if self.cpu and self.mesh.size == 1 and sum(map(np.size, jax.tree.leaves(tree))) <= _SENT_WITH_EACH_CALL:
                return jax.tree.map(lambda leaf: np.array(leaf, jax.dtypes.result_type(leaf)), tree)
            everywhere = self.sharding()
            if jax.process_count() == 1:
                return jax.device_put(jax.tree.map(np.array, tree), everywhere)
            return jax.tree.map(lambda leaf: jax.make_array_from_process_local_data(everywhere, np.array(leaf)), tree)

    def shared_out_numbers(self, count: int) -> Array:
        """0, 1, ... up to `count` or a few more, for a program that leaves its sharding to the compiler."""
        numbers = np.arange(ceil_div(count, self.mesh.size) * self.mesh.size, dtype=np.uint32)
        if self.mesh.size == 1:
            return numbers
        return jax.make_array_from_callback(numbers.shape, self.sharding(_AXIS), numbers.__getitem__)

    def firsts(self, first: int, rows: int) -> Array:
        """The number of each device's first item, in a block that has so many rows on each."""
        firsts = (first + rows * np.arange(self.mesh.size)).astype(np.uint32)
        if self.mesh.size == 1:
            return firsts
        return jax.make_array_from_callback(firsts.shape, self.sharding(_AXIS), firsts.__getitem__)

    def kernel(
        self, function: Callable[..., PyTree], shared: PyTree, items: PyTree, *, gather: bool = False, **static: object
    ) -> Kernel:
        """Compile `function(shared, items, **static)` for arguments of these shapes, with the items on axis 0.

        With `gather` every host gets the whole result; otherwise it stays where it is, for another kernel.
        """
        leaves, structure = jax.tree.flatten((shared, items))
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        return _kernel(
            self, function, tuple(static.items()), structure, shapes, gather, setting("jax_threefry_partitionable")
        )

    def in_order(self, calls: Iterable[Callable[[], T]]) -> Iterator[T]:
        """Run the calls side by side, and yield their results in turn."""
        # A lone CPU device gets a call for each core, and one to fill the gaps between kernels. Several devices
        # must get their calls in one order.
        workers = host.cores() + 1 if self.cpu and self.mesh.size == 1 else 1
        pool, pending = ThreadPoolExecutor(workers), deque[Future[T]]()
        try:
            for call in calls:
                pending.append(pool.submit(call))
                while len(pending) > 3 * workers or (pending and pending[0].done()):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    def schedule(self, start: int, stop: int, *, in_cache: int, in_memory: int, chunk: int | None = None) -> "Schedule":
        """Blocks of items on each device: what fits a core's cache, or on an accelerator as much of the job as fits."""
        size, count = in_cache, ceil_div(stop - start, self.mesh.size)
        if not self.cpu:
            even_share = ceil_div(count, max(ceil_div(count, in_memory), 1))
            size = min(padded_size(even_share, coarse=count < 256), max(in_memory, in_cache))
        if chunk is not None:
            size = min(size, padded_size(ceil_div(chunk, self.mesh.size), least=64))
        return Schedule(self, start, stop, size)


class Schedule(NamedTuple):
    """The items from `start` to `stop`, in blocks."""

    devices: Devices
    start: int
    stop: int
    size: int  # on each device

    @property
    def numbers(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self.size * self.devices.mesh.size,), np.uint32)

    def _numbers_from(self, first: int) -> tuple[np.ndarray, int, int]:
        """The numbers of one block's items, padded with `stop`; how many are real; and how many a device has."""
        total = self.size * self.devices.mesh.size
        if (count := min(self.stop - first, total)) == total:
            return np.arange(first, first + total, dtype=np.uint32), count, self.size
        share = ceil_div(count, self.devices.mesh.size)  # a last, short call is still shared evenly
        places = share * np.arange(self.devices.mesh.size)[:, None] + np.arange(self.size)
        is_item = (places < count) & (np.arange(self.size) < share)
        return np.where(is_item, first + places, self.stop).astype(np.uint32).ravel(), count, share

    def _call(
        self, work: Callable[[object], PyTree], items: PyTree, count: int, share: int, summed: bool
    ) -> np.ndarray:
        def shared_out(array: np.ndarray) -> jax.Array:
            return jax.make_array_from_callback(array.shape, self.devices.sharding(_AXIS), array.__getitem__)

        def used(block: jax.Array) -> np.ndarray:
            rows = np.asarray(block).reshape(-1, self.size, *block.shape[1:])[:, :share]
            return rows.reshape(-1, *block.shape[1:])[:count]

        with self.devices.context():
            results = work(jax.tree.map(shared_out, items) if self.devices.mesh.size > 1 else items)
            return jax.tree.map((lambda sums: np.asarray(sums).sum(axis=0)) if summed else used, results)

    def calls(
        self, work: Callable[[object], PyTree], *, items: Items = lambda numbers: numbers, summed: bool = False
    ) -> Iterator[Callable[[], PyTree]]:
        """For each block, a call of `work` on its `items` that gives the gathered arrays, without the padding.

        The items are made in turn, from their numbers. With `summed` it returns one row for each device, and they are
        added.
        """
        for first in range(self.start, self.stop, self.numbers.size):
            numbers, count, share = self._numbers_from(first)
            yield partial(self._call, work, items(numbers), count, share, summed)

    def map(self, work: Callable[[Any], PyTree], **options: Any) -> Iterator[PyTree]:
        return self.devices.in_order(self.calls(work, **options))


@cache
def own_jit(function: Callable[..., T], *static: str) -> Callable[..., T]:
    """`jax.jit` for a call outside any trace, which may choose its compiler's options."""
    options = known_options(
        host.COMPILER_OPTIONS if jax.default_backend() == "cpu" else _ACCELERATOR_OPTIONS | _REPRODUCIBLE
    )
    return jax.jit(function, static_argnames=static, compiler_options=options)
