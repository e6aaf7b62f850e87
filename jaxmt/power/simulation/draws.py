"""The sampler that draws every p-value.

It runs as a sequence of small kernels: noise, scores, decisions. They compile side by side, a sweep draws the noise
once for all its points, and a new model or rule compiles only its own stage.
"""

import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxmt._jax.arrays import ceil_div, padded_size, power_of_two_below
from jaxmt._jax.cpu import replicates
from jaxmt._jax.cpu.host import sort_on_host, sorted_copy
from jaxmt._jax.devices import Devices, Kernel
from jaxmt._jax.pytree import replace_unchecked
from jaxmt._jax.types import Array, PyTree
from jaxmt.methods.kinds import ByCutoff
from jaxmt.power.models import Model, random
from jaxmt.power.models.effects import RandomEffect, effect_uniforms, is_per_hypothesis
from jaxmt.power.models.traced import in_float32
from jaxmt.power.simulation import decisions
from jaxmt.power.simulation.compared import ComparedMethod, Job

MOST_VALUES = 2**24  # p-values in a block on an accelerator
_VALUES_ON_A_CORE = 2**19, 2**21  # in its cache, and at most
_CAPACITY = 16  # procedures to a sort
_WIDE, _HEAD = 2**13, 8  # of rows so wide, the first eighth usually decides
_WORTH_A_COMPILATION = 2**26  # padded values, which take about half a second


class _Design(NamedTuple):
    n: np.int32
    nulls: Any
    effect: Any


class _Noise(NamedTuple):
    own: jax.Array  # the model's
    for_effects: jax.Array | None  # uniform numbers, if the effects are random


def _noise(shared: PyTree, numbers: jax.Array, *, random_effects: bool) -> _Noise:
    model, seed, strata = shared
    keys = random.threefry((seed[0], seed[1]), 0, numbers)

    def draw(key: random.Key, number: jax.Array) -> _Noise:
        own = model.noise(key, random.Stratum(number % strata, strata))
        return _Noise(own, effect_uniforms(key, model.n) if random_effects else None)

    return jax.vmap(draw)(keys, numbers)


def _padded(values: jax.Array, point: _Design, width: int, filler: float) -> jax.Array:
    values = jnp.pad(values, ((0, 0), (0, width - values.shape[1])))
    return jnp.where(lax.broadcasted_iota(jnp.int32, values.shape, 1) < point.n, values, filler)


def _scores(model: Model, point: _Design, noise: _Noise) -> jax.Array:
    def of_replicate(own: jax.Array, uniforms: jax.Array | None) -> jax.Array:
        return model.scores(own, point.nulls, point.effect if uniforms is None else point.effect.pick(uniforms))

    return jax.vmap(of_replicate)(*noise)


def _keys(shared: PyTree, noise: _Noise, *, width: int, cpu: bool) -> Any:
    model, point, loosest = shared
    keys = decisions.marked_keys(_padded(_scores(model, point, noise), point, width, jnp.nan), point.nulls)
    return (keys, *replicates.worth_sorting(keys, decisions.cutoff_keys(loosest, keys))) if cpu else keys


def _p_values(shared: PyTree, noise: _Noise, *, width: int, dtype: DTypeLike) -> jax.Array:
    model, point = shared
    noise = noise._replace(own=jax.tree.map(lambda part: part.astype(dtype), noise.own))
    return _padded(jax.vmap(model.p_values)(_scores(model, point, noise)), point, width, jnp.inf)


def _as_they_are(shared: PyTree, block: tuple[jax.Array, ...]) -> jax.Array:
    return block[0]


def padded_width(n: int, rows: int) -> int:
    coarse, fine = (padded_size(n, least=16, coarse=coarse) for coarse in (True, False))
    return fine if n > 2**14 or (coarse - fine) * rows > _WORTH_A_COMPILATION else coarse


def _rows_on_a_core(width: int) -> int:
    """What fits its cache. Wide rows get more, since the host spends a while on each block, and vectors need 16."""
    in_cache, worth_a_call = (power_of_two_below(values // padded_size(width)) for values in _VALUES_ON_A_CORE)
    return min(4096, max(in_cache, min(worth_a_call, 64) if worth_a_call >= 16 else 1))


def _without_design(model: Model) -> Model:
    blank = {"nulls": 0, "effect": 0.0} if hasattr(model, "effect") else {"nulls": 0}
    return jax.tree.map(in_float32, replace_unchecked(model, **blank))


def _design(point: Model, drawn: int) -> _Design:
    effect = jax.tree.map(in_float32, getattr(point, "effect", 0.0))
    if is_per_hypothesis(effect):  # one shape, whatever the number of false hypotheses
        effect = np.pad(effect, (point.nulls, drawn - point.n))
    return _Design(np.int32(point.n), np.int32(point.nulls), effect)


def _steps(model: Model, stepping: list[ComparedMethod], width: int) -> tuple[list[decisions.Steps], np.ndarray]:
    """The procedures in batches, and the most generous cutoff up to each rank."""
    capacity = _CAPACITY if width <= 2**16 else len(stepping)
    rows = ceil_div(len(stepping), capacity) * capacity
    cutoffs, step_up = np.full((rows, width), -np.inf), np.zeros(rows, bool)
    for row, method in enumerate(stepping):
        assert method.thresholds is not None
        cutoffs[row, : model.n], step_up[row] = model.cutoffs(method.thresholds), method.step_up
    batches = [
        decisions.Steps(
            cutoffs[i : i + capacity], step_up[i : i + capacity], np.array(len(stepping[i : i + capacity]), np.int32)
        )
        for i in range(0, rows, capacity)
    ]
    return batches, np.maximum.accumulate(np.where(step_up[:, None], cutoffs, cutoffs[:, :1]).max(axis=0))


class DrawSampler:
    """The kernels of one study, with their data on the devices."""

    def __init__(self, job: Job, points: Sequence[Model], devices: Devices, start: int, stop: int) -> None:
        model, self.devices = points[0], devices
        self.job, self.n, self.width = job, model.n, padded_width(model.n, (stop - start) * len(points))
        self.schedule = devices.schedule(
            start,
            stop,
            in_cache=_rows_on_a_core(self.width),
            in_memory=max(MOST_VALUES // max(self.width, 2 * _CAPACITY), 1),
            chunk=job.chunk,
        )
        # The design points travel as data, so that changing them compiles nothing.
        drawn = job.traced_model or _without_design(model.widened(self.width))
        self.model, self.points = devices.place((drawn, [_design(point, drawn.n) for point in points]))
        self.source = (self.model, *devices.place((job.seed, np.uint32(job.strata))))
        random_effects = isinstance(self.points[0].effect, RandomEffect)
        self.noise = devices.kernel(_noise, self.source, self.schedule.numbers, random_effects=random_effects)

        def having(field: str) -> list[int]:
            return [i for i, method in enumerate(job.methods) if getattr(method, field) is not None]

        # Each stage gives, for a point and the noise, an array for each of its groups of methods.
        self.groups: list[list[int]] = []
        self.stages: list[Callable[[_Design, _Noise], list[jax.Array]]] = []
        if having("thresholds"):
            self._add_stepwise_stage(model, having("thresholds"))
        if having("adaptive"):
            self._add_stage_on_p_values(having("adaptive"), jax.tree.leaves(self.noise.out)[0].dtype)
        if having("rule"):
            self._add_stage_on_p_values(having("rule"), np.dtype(np.float64 if devices.x64 else np.float32))

    def _add_stepwise_stage(self, model: Model, columns: list[int]) -> None:
        devices = self.devices
        batches, loosest = devices.place(_steps(model, [self.job.methods[i] for i in columns], self.width))
        shared = self.model, self.points[0], loosest
        keys = devices.kernel(_keys, shared, self.noise.out, width=self.width, cpu=devices.cpu)
        if devices.cpu:
            decide = self._deciding_on_cpu(batches, keys.out)
        else:
            kernel = devices.kernel(decisions.stepwise, batches[0], keys.out, gather=True)

            def decide(block: tuple[jax.Array, ...]) -> list[jax.Array]:
                return [kernel(steps, block) for steps in batches]

        capacity = batches[0].step_up.size
        self.groups += [columns[i : i + capacity] for i in range(0, len(columns), capacity)]
        self.stages.append(lambda point, noise: decide(keys((self.model, point, loosest), noise)))

    def _deciding_on_cpu(
        self, batches: list[decisions.Steps], like: tuple[jax.ShapeDtypeStruct, ...]
    ) -> Callable[[tuple[jax.Array, ...]], list[jax.Array]]:
        """Of wide rows only the head is sorted, as long as that mostly holds all the rejections."""
        devices, lock = self.devices, threading.Lock()
        head = self.width // _HEAD if self.width >= _WIDE and devices.mesh.size == 1 else 0
        enough: Counter[bool] = Counter()

        @cache
        def kernel_for(width: int) -> Kernel:
            keys = jax.ShapeDtypeStruct((like[0].shape[0], width), like[0].dtype)
            return devices.kernel(decisions.stepwise_on_cpu, batches[0], (keys, like[1]), gather=True)

        def on_sorted(keys: Array, rows: jax.Array) -> list[jax.Array]:
            with lock:
                kernel = kernel_for(keys.shape[1])
            return [kernel(steps, (keys, rows)) for steps in batches]

        def decide(block: tuple[jax.Array, ...]) -> list[jax.Array]:
            keys, rows, most_by_step_up = block
            if head and enough[True] + 2 >= enough[False] and np.max(np.asarray(most_by_step_up)) < head:
                found = on_sorted(sorted_copy(keys, rows, count=head), rows)
                enough[is_enough := all(np.max(np.asarray(each)) < head for each in found)] += 1
                if is_enough:
                    return found
            return on_sorted(sort_on_host(keys, rows), rows)

        kernel_for(head or self.width)
        return decide

    def _add_stage_on_p_values(self, columns: list[int], dtype: np.dtype) -> None:
        shared = self.model, self.points[0]
        p_values = self.devices.kernel(_p_values, shared, self.noise.out, width=self.width, dtype=dtype)
        records = (self.job.methods[column].adaptive for column in columns)
        with_sorted = self.devices.cpu and any(isinstance(record, ByCutoff) for record in records)
        given = p_values.out, p_values.out if with_sorted else None
        deciders = [self._decider(self.job.methods[i], given) for i in columns]

        def stage(point: _Design, noise: _Noise) -> list[jax.Array]:
            p = p_values((self.model, point), noise)
            block = p, sort_on_host(p) if with_sorted else None
            return [decide(point, block) for decide in deciders]

        self.groups += [[column] for column in columns]
        self.stages.append(stage)

    def _decider(self, method: ComparedMethod, p: Any) -> Callable[[_Design, Any], jax.Array]:
        devices, rule = self.devices, method.rule
        alpha, traced_rule = devices.place((method.alpha, method.traced_rule))
        shared = (self.points[0].n, self.points[0].nulls, alpha, traced_rule)
        if rule is None:
            kernel = devices.kernel(decisions.adaptive, shared, p, gather=True, method=method.adaptive)
        elif rule.jit:
            kernel = devices.kernel(decisions.by_rule, shared, p, gather=True, n=self.n)
        else:
            kernel = devices.kernel(_as_they_are, shared, p, gather=True)
        return lambda point, p: kernel((point.n, point.nulls, alpha, traced_rule), p)

    def __call__(self, numbers: np.ndarray) -> list[list[jax.Array]]:
        noise = self.noise(self.source, numbers)
        return [[found for stage in self.stages for found in stage(point, noise)] for point in self.points]


def _on_host(method: ComparedMethod, p: np.ndarray, point: Model) -> np.ndarray:
    assert method.rule is not None
    rejected = np.array([method.rule.decide(row[: point.n].astype(np.float64), method.alpha) for row in p])
    return np.stack([rejected[:, : point.nulls].sum(axis=1), rejected.sum(axis=1)], axis=1)[:, None]


def sample(job: Job, points: Sequence[Model], start: int, stop: int) -> Iterator[np.ndarray]:
    """V and R of these replicates, block by block, as (point, 2, method, replicate)."""
    sampler = DrawSampler(job, points, Devices.all(), start, stop)
    for block in sampler.schedule.map(sampler):
        found = np.empty((len(points), 2, len(job.methods), len(block[0][0])), np.int32)
        for out, point, arrays in zip(found, points, block, strict=True):
            for columns, array in zip(sampler.groups, arrays, strict=True):
                method = job.methods[columns[0]]
                if method.rule is not None and not method.rule.jit:
                    array = _on_host(method, array, point)
                out[:, columns] = array[:, : len(columns)].T
        yield found
