"""The substitute for `study.outcome` on a CPU: the same parts, as a sequence of small kernels.

NumPy can sort between two of them. They compile side by side, scenarios draw the noise that they share once, and a
new model or rule compiles only its own stage.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmt._jax.arrays import padded_size, power_of_two_below
from jaxmt._jax.cpu import replicates
from jaxmt._jax.cpu.host import sort_on_host
from jaxmt._jax.types import Array, PyTree
from jaxmt.methods.kinds import ByCutoff
from jaxmt.power.models.draws import Draw, GeneratedDraw, Noise, Replicate
from jaxmt.power.models.random import Key
from jaxmt.power.simulation import stepping
from jaxmt.power.simulation.decisions import ByGraph, ByMethod, ByRule, ByThresholds, Decision
from jaxmt.power.simulation.measures import Outcomes
from jaxmt.power.simulation.metrics import Metric
from jaxmt.power.simulation.run import stacked
from jaxmt.power.simulation.sampling import Block, Job, as_host_arrays, host_rules_inputs, numbers_from
from jaxmt.power.simulation.study import Stream, Study, apply_metrics, count_effects, has_failed

_VALUES_ON_A_CORE = 2**19, 2**21  # in its cache, and at most
Metrics = dict[str, Metric]


def rows_on_a_core(values: int) -> int:
    """The replicates that fit a core's cache. Wide rows get more, since each block costs time, and vectors need 16."""
    in_cache, worth_a_call = (power_of_two_below(room // padded_size(values)) for room in _VALUES_ON_A_CORE)
    wide_rows = min(worth_a_call, 64) if worth_a_call >= 16 else 1
    return min(2**14 if values > stepping.NARROW else 2**15, max(in_cache, wide_rows))


class Found(NamedTuple):
    """What some methods found in a block."""

    counts: Array  # V and R, as (replicate, method, 2)
    metrics: Mapping[str, Array]  # (replicate, *its shape, method)


class _Seen(NamedTuple):
    """What a stage that decides or counts is given."""

    replicates: Replicate
    numbers: jax.Array
    sorted_p: Array | None


def noise_from(
    shared: tuple[Draw, Stream], firsts: jax.Array, *, rows: int, stratifies: bool = True
) -> tuple[Noise, jax.Array]:
    """The first stage: the noise of a block, and the numbers of its replicates."""
    (model, stream), numbers = shared, numbers_from(firsts, rows)

    def keys() -> Key:
        return stream.for_the_model(numbers)[0]

    def noise(key: Key, number: jax.Array) -> Noise:
        return model.noise(key, stream.for_the_model(number)[1] if stratifies else None)

    # The branch keeps XLA from working out the keys anew for each use.
    return jax.vmap(noise)(lax.cond(firsts[0] > 0, keys, keys), numbers), numbers


def _only(replicate: Replicate, wants: str | None, inputs: tuple[str, ...]) -> Replicate:
    kept = {name: values for name, values in replicate.inputs.items() if name in inputs}
    return Replicate(
        replicate.null, replicate.p if wants == "p" else None, replicate.score if wants == "score" else None, kept
    )


def _replicates(model: Draw, noise: Noise, *, wants: str | None, inputs: tuple[str, ...]) -> Replicate:
    return _only(jax.vmap(model.replicate)(noise), wants, inputs)


def _found(reject: jax.Array, null: jax.Array, metrics: Metrics) -> Found:
    counts = jnp.stack([marks.sum(axis=1, dtype=jnp.int32) for marks in (reject & null, reject)], axis=1)
    return Found(counts[:, None], jax.vmap(partial(apply_metrics, metrics))(reject[:, None], null))


def _by_graph(shared: tuple[ByGraph, Metrics], seen: _Seen) -> Found:
    (decision, metrics), scores = shared, seen.replicates.score
    assert scores is not None
    return _found(decision.reject(scores), seen.replicates.null, metrics)


def _by_method(shared: tuple[ByMethod, Metrics], seen: _Seen) -> Found:
    """Decide by a method that looks at the p-values. One that sorts gets a sorted copy from the host."""
    (decision, metrics), p = shared, seen.replicates.p
    assert p is not None
    if seen.sorted_p is None:
        return _found(decision.reject(p), seen.replicates.null, metrics)
    method, group = decision.method, replicates.lanes_at_once(p)
    assert isinstance(method, ByCutoff)
    n, alpha = (jnp.full(group, each, p.dtype) for each in (decision.n, decision.alpha))

    def cutoffs(rows: jax.Array) -> jax.Array:
        return method.cutoff(jnp.where(jnp.isnan(rows), jnp.inf, rows).T, n, alpha)

    reject = p <= lax.map(cutoffs, seen.sorted_p.reshape(-1, group, p.shape[1])).reshape(-1, 1)
    return _found(reject, seen.replicates.null, metrics)


def _by_rule(shared: tuple[ByRule, Metrics, Stream], seen: _Seen) -> Found:
    decision, metrics, stream = shared
    reject = jax.vmap(decision.decide)(jax.vmap(stream.with_a_key_for_rules)(seen.replicates, seen.numbers))
    return _found(reject, seen.replicates.null, metrics)


def _for_host_rules(stream: Stream, seen: _Seen, *, names: tuple[str, ...]) -> dict[str, jax.Array]:
    return as_host_arrays(jax.vmap(stream.with_a_key_for_rules)(seen.replicates, seen.numbers).inputs, names)


def _effects(_: PyTree, seen: _Seen, *, checks_p: bool) -> jax.Array:
    return jax.vmap(partial(count_effects, checks_p=checks_p))(seen.replicates)


def _failed(_: PyTree, seen: _Seen) -> jax.Array:
    return jax.vmap(has_failed)(seen.replicates)


class _Drawn:
    """A block's noise, and what the stages of one scenario have made of it so far."""

    def __init__(self, noise: Noise, numbers: jax.Array) -> None:
        self.noise, self.numbers, self.made = noise, numbers, dict[Hashable, PyTree]()


Stage = Callable[[_Drawn], Any]


class _Stages:
    """One scenario's kernels, from the noise on, with their data on the devices."""

    def __init__(self, sampler: "StagedSampler", study: Study) -> None:
        self.sampler, self.devices, self.study = sampler, sampler.devices, study
        self.model, self.metrics = self.devices.place((study.model, study.metrics))
        decisions = (*study.methods, *study.controls)
        fixed = {place: each for place, each in enumerate(decisions) if isinstance(each, ByThresholds)}
        self.step = self._stepping(fixed) if fixed else lambda drawn: {}
        deciders = {(place,): self._deciding(each) for place, each in enumerate(decisions)}
        self.deciders = {places: stage for places, stage in deciders.items() if stage is not None}
        self.effects: Stage = lambda drawn: None
        if study.model.has_random_truth:
            checks_p = study.model.has_users_p
            self.effects = self._stage(_effects, (), wants="p" if checks_p else None, static={"checks_p": checks_p})
        self.failed: Stage = self._stage(_failed, (), wants="p") if study.model.may_fail else lambda drawn: None
        self.for_host_rules: Stage = lambda drawn: {}
        if names := host_rules_inputs(study):
            self.for_host_rules = self._stage(_for_host_rules, study.stream, inputs=names, static={"names": names})

    def _stage(
        self,
        function: Callable[..., object],
        shared: PyTree,
        *,
        wants: str | None = None,
        inputs: tuple[str, ...] = (),
        sorts: bool = False,
        static: dict[str, object] | None = None,
    ) -> Stage:
        """`function(shared, seen)`. What it sees is worked out only once for a block."""
        noise, numbers = self.sampler.noise.out
        part: dict[str, Any] = {"wants": wants, "inputs": tuple(name for name in inputs if name == "p")}
        if isinstance(model := self.model, GeneratedDraw):  # its noise is its replicate already
            part["inputs"] = inputs

            def replicates_of(noise: Noise) -> Replicate:
                return _only(model.replicate(noise), **part)

            like = replicates_of(noise)
        else:
            kernel = self.devices.kernel(_replicates, self.model, noise, **part)
            like, replicates_of = kernel.out, partial(kernel, self.model)

        def seen(replicate: Replicate, numbers: jax.Array, sorted_p: Array | None) -> _Seen:
            null = {"null": replicate.null} if "null" in inputs else {}
            return _Seen(replicate._replace(inputs=replicate.inputs | null), numbers, sorted_p if sorts else None)

        shared, key = self.devices.place(shared), tuple(part.values())
        compiled = self.devices.kernel(function, shared, seen(like, numbers, like.p), gather=True, **static or {})

        def run(drawn: _Drawn) -> Any:
            if key not in drawn.made:
                drawn.made[key] = replicates_of(drawn.noise)
            if sorts and "sorted" not in drawn.made:
                drawn.made["sorted"] = sort_on_host(drawn.made[key].p)
            return compiled(shared, seen(drawn.made[key], drawn.numbers, drawn.made.get("sorted")))

        return run

    def _deciding(self, decision: Decision) -> Stage | None:
        """The stage that makes a decision; None for fixed thresholds, which share one, and for a rule on the host."""
        metrics = self.study.metrics
        if isinstance(decision, ByGraph):
            return self._stage(_by_graph, (decision, metrics), wants="score")
        if isinstance(decision, ByMethod):
            return self._stage(_by_method, (decision, metrics), wants="p", sorts=isinstance(decision.method, ByCutoff))
        if isinstance(decision, ByRule) and decision.rule is not None:
            return self._stage(_by_rule, (decision, metrics, self.study.stream), inputs=decision.inputs)
        return None

    def _stepping(self, fixed: dict[int, ByThresholds]) -> Stage:
        devices, sampler, places = self.devices, self.sampler, list(fixed)
        batches, loosest = sampler.batches(list(fixed.values()))
        shared, capacity = (self.model, loosest), batches[0].step_up.size
        keys = devices.kernel(stepping.keys, shared, sampler.noise.out[0], width=sampler.width)
        decide = stepping.deciding(devices, batches[0], keys.out)
        groups = [tuple(places[first : first + capacity]) for first in range(0, len(places), capacity)]
        measures = [self._measuring(steps, group, keys.out[0]) for steps, group in zip(batches, groups, strict=True)]

        def step(drawn: _Drawn) -> dict[tuple[int, ...], Found]:
            block = keys(shared, drawn.noise)
            counted = zip(groups, decide(batches, block), measures, strict=True)
            return {group: Found(counts, measure((block[0], counts))) for group, counts, measure in counted}

        return step

    def _measuring(
        self, steps: stepping.Steps, places: tuple[int, ...], keys: jax.ShapeDtypeStruct
    ) -> Callable[..., Any]:
        measured = sum(place < len(self.study.methods) for place in places)  # not the controls
        if not (self.metrics and measured):
            return lambda block: {}
        like = keys, jax.ShapeDtypeStruct((keys.shape[0], steps.step_up.size, 2), np.int32)
        shared = steps, self.metrics
        return partial(self.devices.kernel(stepping.metrics, shared, like, gather=True, procedures=measured), shared)

    def __call__(self, drawn: _Drawn) -> tuple[dict[tuple[int, ...], Found], object, dict[str, Array]]:
        found = self.step(drawn) | {places: decide(drawn) for places, decide in self.deciders.items()}
        return found, (self.effects(drawn), self.failed(drawn)), self.for_host_rules(drawn)


class StagedSampler:
    """The kernels of some scenarios that share their noise."""

    out: Block

    def __init__(self, job: Job) -> None:
        self.run, self.devices, self.width, first = job.runs[0], job.devices, job.width, job.studies[0]
        in_cache = rows_on_a_core(max(self.run.largest_array, job.width))
        self.rows = job.rows_on_a_device(in_cache=in_cache, in_memory=in_cache)
        self.source = self.devices.place((first.model, first.stream))
        self.noise = self.devices.kernel(noise_from, self.source, job.firsts, rows=self.rows)
        self._batches: dict[tuple[int, ...], Any] = {}
        self.stages = [_Stages(self, study) for study in job.studies]

    def batches(self, decisions: list[ByThresholds]) -> tuple[list[stepping.Steps], jax.Array]:
        if (key := tuple(map(id, decisions))) not in self._batches:
            self._batches[key] = self.devices.place(stepping.batches_of(decisions, self.width))
        return self._batches[key]

    def __call__(self, firsts: Array) -> Block:
        noise = self.noise(self.source, firsts)
        found, of_replicates, inputs = zip(*(stages(_Drawn(*noise)) for stages in self.stages), strict=True)
        run, size = self.run, self.rows * len(firsts)
        # In memory the replicates lie last, where the sums want them.
        counts = np.zeros((len(found), 2, len(run.with_controls), size), np.int32)
        metrics = {
            name: np.zeros((len(found), *metric.result.shape, len(run.methods), size), metric.result.dtype)
            for name, metric in run.metrics.items()
        }
        for scenario, by_places in enumerate(found):
            for places, each in by_places.items():
                counts[scenario][:, places] = np.asarray(each.counts)[:, : len(places)].T
                for name, values in each.metrics.items():
                    metrics[name][scenario][..., places[: values.shape[-1]], :] = np.moveaxis(np.asarray(values), 0, -1)
        effects, failed = stacked(of_replicates)
        outcomes = Outcomes(counts[:, 0], counts[:, 1], effects, metrics, failed)
        for_host_rules = jax.tree.map(lambda *arrays: np.stack(arrays, axis=1), *inputs)
        return Block(jax.tree.map(lambda array: np.moveaxis(array, -1, 0), outcomes), for_host_rules)
