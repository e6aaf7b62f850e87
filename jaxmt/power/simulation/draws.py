"""The sampler that draws every replicate whole.

It runs as a sequence of small kernels: noise, each design's keys or entries, decisions. They compile side by side,
designs draw the noise that they share once, and a new model or rule compiles only its own stage.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmt._jax.arrays import padded_size, power_of_two_below
from jaxmt._jax.cpu.host import sort_on_host
from jaxmt._jax.devices import Devices
from jaxmt._jax.types import PyTree
from jaxmt._jax.user_functions import largest_array
from jaxmt.methods.kinds import ByCutoff
from jaxmt.power.models.effects import RandomEffect
from jaxmt.power.models.generated import Drawn, is_array
from jaxmt.power.models.traced import in_float32
from jaxmt.power.simulation import decisions, host_rules, noise, stepping
from jaxmt.power.simulation.compared import ComparedMethod
from jaxmt.power.simulation.decisions import Entries, Found
from jaxmt.power.simulation.measures import Outcomes
from jaxmt.power.simulation.noise import Noise, Point
from jaxmt.power.simulation.scenario import Scenario

MOST_VALUES = 2**24  # in a block on an accelerator
_VALUES_ON_A_CORE = 2**19, 2**21  # in its cache, and at most
_WORTH_A_COMPILATION = 2**26  # padded values, which take about half a second
_WORTH_NARROW_KERNELS = 10**5  # replicates


class Block(NamedTuple):
    """What one scenario's kernels give for a block of replicates."""

    found: dict[tuple[int, ...], Found]  # by the places of its methods
    effects: Any  # if the truth is random
    for_the_host: Entries | None  # if a rule runs there


def padded_width(n: int, rows: int) -> int:
    if n <= stepping.NARROW and rows >= _WORTH_NARROW_KERNELS:
        return 4 if n <= 4 else stepping.NARROW
    coarse, fine = (padded_size(n, least=16, coarse=coarse) for coarse in (True, False))
    return fine if n > 2**14 or (coarse - fine) * rows > _WORTH_A_COMPILATION else coarse


def _rows_on_a_core(values: int) -> int:
    """What fits its cache. Wide rows get more, since the host spends a while on each block, and vectors need 16."""
    in_cache, worth_a_call = (power_of_two_below(room // padded_size(values)) for room in _VALUES_ON_A_CORE)
    return min(
        4096 if values > stepping.NARROW else 2**15, max(in_cache, min(worth_a_call, 64) if worth_a_call >= 16 else 1)
    )


def _as_they_are(shared: PyTree, block: Entries) -> Entries:
    return block


def _places(methods: Sequence[ComparedMethod], has: Callable[[ComparedMethod], object]) -> list[int]:
    return [place for place, method in enumerate(methods) if has(method)]


def _runs_on_the_host(method: ComparedMethod) -> bool:
    return method.rule is not None and not method.rule.jit


class _Stages:
    """One scenario's kernels, from the noise on, with their data on the devices."""

    def __init__(self, sampler: "DrawSampler", scenario: Scenario) -> None:
        self.sampler, self.devices, self.scenario = sampler, sampler.devices, scenario
        self.methods, self.n = scenario.with_controls, scenario.model.n
        self.point, self.metrics = self.devices.place((Point.of(scenario.model, sampler.model.n), scenario.metrics))
        self.entry_kernels: dict[Any, Callable[[Noise], Entries]] = {}
        self.step = self._stepping(_places(self.methods, lambda method: method.thresholds is not None))
        self.deciders = {
            (place,): self._adaptive(method) if method.rule is None else self._by_rule(method)
            for place, method in enumerate(self.methods)
            if method.thresholds is None and not _runs_on_the_host(method)
        }
        self.count_effects = (
            self._on_entries(noise.count_effects, (), *self._to_check()) if scenario.model.nulls is None else None
        )
        on_host = [name for method in self.methods if _runs_on_the_host(method) for name in ("null", *method.inputs)]
        self.to_the_host = self._on_entries(_as_they_are, (), on_host, self._users_dtype) if on_host else None

    @property
    def _users_dtype(self) -> np.dtype:
        return np.dtype(np.float64 if self.devices.x64 else np.float32)

    def _to_check(self) -> tuple[list[str], np.dtype]:
        """Only a user's own p-values can be out of range."""
        return ["p"] if isinstance(self.sampler.model, Drawn) else [], self._users_dtype

    def _entries(self, dtype: np.dtype | None) -> tuple[Entries, Callable[[Noise], Entries]]:
        """Their shapes, and the way to them from the noise. A `Generated` model's noise is its entries already."""
        model, like = self.sampler.model, self.sampler.noise.out
        if isinstance(model, Drawn):
            return like.own, lambda drawn: drawn.own
        kernel = self.devices.kernel(noise.entries, (model, self.point), like, width=self.sampler.width, dtype=dtype)
        return kernel.out, self.entry_kernels.setdefault(dtype, partial(kernel, (model, self.point)))

    def _on_entries(
        self, function: Callable[..., Any], shared: PyTree, names: Sequence[str], dtype: np.dtype, **static: Any
    ) -> Callable[[Noise, dict[Any, Entries]], Any]:
        """`function(shared, entries)` on the truth and the named entries, which a block works out only once."""
        key = dtype if "p" in names else None
        like, entries_of = self._entries(key)
        more = {"key": self.sampler.noise.out.for_rules, "sorted": like.get("p")}
        like = {name: (more | like)[name] for name in ("null", *names) if (more | like).get(name) is not None}
        shared = self.devices.place(shared) if shared else ()
        kernel = self.devices.kernel(function, shared, like, gather=True, **static)

        def run(drawn: Noise, known: dict[Any, Any]) -> Any:
            if key not in known:
                known[key] = {"key": drawn.for_rules} | entries_of(drawn)
            entries = known[key]
            if "sorted" in like and "sorted" not in entries:
                entries["sorted"] = sort_on_host(entries["p"])
            return kernel(shared, {name: entries[name] for name in like})

        return run

    def _adaptive(self, method: ComparedMethod) -> Callable[..., Found]:
        names = ["p", "sorted"] if self.devices.cpu and isinstance(method.adaptive, ByCutoff) else ["p"]
        shared = method.adaptive, np.int32(self.n), method.alpha, self.scenario.metrics
        dtype = jax.tree.leaves(self.sampler.noise.out)[0].dtype
        return self._on_entries(
            decisions.adaptive, shared, names, dtype, n=self.n if self.metrics else None, rate=method.rate
        )

    def _by_rule(self, method: ComparedMethod) -> Callable[..., Found]:
        parameters = {
            name: value for name, value in self.scenario.parameters.items() if name in method.inputs and is_array(value)
        }
        shared = method.traced_rule, parameters, method.alpha, self.scenario.metrics
        return self._on_entries(
            decisions.by_rule, shared, method.inputs, self._users_dtype, n=self.n, inputs=method.inputs
        )

    def _stepping(self, places: list[int]) -> Callable[[Noise], dict[tuple[int, ...], Found]]:
        if not places:
            return lambda drawn: {}
        devices, sampler = self.devices, self.sampler
        batches, loosest = sampler.batches([self.methods[place] for place in places])
        shared, capacity = (sampler.model, self.point, loosest), batches[0].step_up.size
        keys = devices.kernel(stepping.keys, shared, sampler.noise.out, width=sampler.width, cpu=devices.cpu)
        decide = stepping.deciding(devices, batches[0], keys.out)
        groups = [tuple(places[first : first + capacity]) for first in range(0, len(places), capacity)]
        measures = [self._measuring(steps, group, keys.out[0]) for steps, group in zip(batches, groups, strict=True)]

        def step(drawn: Noise) -> dict[tuple[int, ...], Found]:
            block = keys(shared, drawn)
            counted = zip(groups, decide(batches, block), measures, strict=True)
            return {group: Found(counts, measure((block[0], counts))) for group, counts, measure in counted}

        return step

    def _measuring(
        self, steps: decisions.Steps, places: tuple[int, ...], keys: jax.ShapeDtypeStruct
    ) -> Callable[..., Any]:
        measured = sum(place < len(self.scenario.methods) for place in places)  # not the controls
        if not (self.metrics and measured):
            return lambda block: {}
        like = keys, jax.ShapeDtypeStruct((keys.shape[0], steps.step_up.size, 2), np.int32)
        shared = steps, self.metrics
        return partial(
            self.devices.kernel(decisions.stepwise_metrics, shared, like, gather=True, n=self.n, procedures=measured),
            shared,
        )

    def __call__(self, drawn: Noise) -> Block:
        known: dict[Any, Entries] = {}
        found = self.step(drawn) | {places: decide(drawn, known) for places, decide in self.deciders.items()}
        return Block(found, *(stage and stage(drawn, known) for stage in (self.count_effects, self.to_the_host)))


def _assembled(scenario: Scenario, found: dict[tuple[int, ...], Found], effects: np.ndarray | None) -> Outcomes:
    """With the methods in their order, and the replicates last."""
    size, methods = len(next(iter(found.values())).counts), len(scenario.methods)
    counts = np.empty((2, len(scenario.with_controls), size), np.int32)
    metrics = {
        name: np.empty((*metric.result.shape, methods, size), metric.result.dtype)
        for name, metric in scenario.metrics.items()
    }
    for places, each in found.items():
        counts[:, places] = each.counts[:, : len(places)].T
        for name, values in each.metrics.items():
            metrics[name][..., places[: values.shape[1]], :] = np.moveaxis(values, (0, 1), (-1, -2))
    return Outcomes(counts[0], counts[1], effects, metrics)


class DrawSampler:
    """The kernels of some scenarios that share their noise."""

    x64 = None  # the user's

    def __init__(
        self,
        scenarios: Sequence[Scenario],
        devices: Devices,
        seed: np.ndarray,
        start: int,
        stop: int,
        chunk: int | None,
    ) -> None:
        first, self.devices = scenarios[0], devices
        self.cutoffs, self.width = first.model.cutoffs, padded_width(first.model.n, (stop - start) * len(scenarios))
        users_code = first.traced_model, first.metrics, [method.traced_rule for method in first.methods]
        values = max(self.width, largest_array(users_code))  # of one replicate
        in_memory = max(MOST_VALUES // max(values, 2 * stepping.CAPACITY), 1)
        self.schedule = devices.schedule(
            start, stop, in_cache=_rows_on_a_core(values), in_memory=in_memory, chunk=chunk
        )
        drawn = first.traced_model or jax.tree.map(in_float32, noise.without_design(first.model.widened(self.width)))
        self.source = devices.place((drawn, seed, np.uint32(first.strata)))
        self.model = self.source[0]
        random_effects = isinstance(getattr(first.model, "effect", None), RandomEffect)
        for_rules = any("key" in method.inputs for method in first.methods)
        self.noise = devices.kernel(
            noise.draw, self.source, self.schedule.numbers, random_effects=random_effects, for_rules=for_rules
        )
        self._known: dict[Any, Any] = {}
        self.stages = [_Stages(self, scenario) for scenario in scenarios]

    def batches(self, methods: list[ComparedMethod]) -> tuple[list[decisions.Steps], jax.Array]:
        """Scenarios mostly share their methods, whose cutoffs can be slow to work out."""

        def cutoffs_of(method: ComparedMethod) -> np.ndarray:
            if id(method) not in self._known:
                self._known[id(method)] = self.cutoffs(method.thresholds)  # type: ignore[arg-type]
            return self._known[id(method)]

        if (key := tuple(map(id, methods))) not in self._known:
            self._known[key] = self.devices.place(stepping.batches_of(methods, cutoffs_of, self.width))
        return self._known[key]

    def __call__(self, numbers: np.ndarray) -> list[Block]:
        drawn = self.noise(self.source, numbers)
        return [stages(drawn) for stages in self.stages]

    @staticmethod
    def outcomes(scenario: Scenario, block: Block) -> Iterator[Outcomes]:
        found, effects, for_the_host = block
        if effects is not None and effects.min() < 0:
            raise ValueError(
                "the model's entry 'p' has values outside [0, 1]; it must hold p-values, and not statistics"
            )
        if for_the_host is None:
            yield _assembled(scenario, found, effects)
            return
        places = _places(scenario.methods, _runs_on_the_host)
        for piece, on_host in host_rules.in_pieces(
            scenario, [scenario.methods[place] for place in places], for_the_host
        ):
            others, their_effects = jax.tree.map(lambda array, piece=piece: array[piece], (found, effects))
            yield _assembled(scenario, others | {tuple(places): on_host}, their_effects)
