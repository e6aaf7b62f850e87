"""A study in progress: it draws more replicates on request, for scenarios that each keep their own sums."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxmt._jax.devices import Devices
from jaxmt.power.models import StudentT
from jaxmt.power.simulation import counts
from jaxmt.power.simulation.accumulator import Accumulator
from jaxmt.power.simulation.control_variates import control_variates
from jaxmt.power.simulation.counts import CountSampler
from jaxmt.power.simulation.draws import DrawSampler
from jaxmt.power.simulation.measures import Measure, Outcomes, measures_for
from jaxmt.power.simulation.noise import same_noise
from jaxmt.power.simulation.scenario import Scenario

SAMPLERS: dict[str, type[DrawSampler] | type[CountSampler]] = {"draws": DrawSampler, "counts": CountSampler}
_SHARING_NOISE, _THRESHOLDS_AT_ONCE = 32, 2**26  # more scenarios at once would only take memory


def cheaper_sampler(scenarios: Sequence[Scenario]) -> str:
    """By the sizes alone, so that the choice is the same on every machine. benchmarks/simulation.py times both."""
    first = scenarios[0]
    crossing = (1_500 + 150 * len(first.methods)) // (4 if isinstance(first.model, StudentT) else 1)
    return "counts" if first.model.n > crossing and not any(map(counts.why_not, scenarios)) else "draws"


def set_up(scenario: Scenario, sampler: str, strata: int, power: Measure | None = None) -> Scenario:
    """For a run from its first replicate. A plan may have its own idea of `power`."""
    if sampler == "counts" and (lacking := counts.why_not(scenario)):
        raise ValueError(f'sampler="counts" needs {lacking}')
    model, rates = scenario.model, [method.rate for method in scenario.methods]
    effects = None if model.nulls is None else model.n - model.nulls
    measures = measures_for(rates, model.n, effects, scenario.design.gamma, scenario.design.k)
    scenario.controls, known = control_variates(scenario.methods, model) if strata > 1 else ([], np.zeros(0))
    scenario.accumulator = Accumulator(measures | ({"power": power} if power else {}), len(rates), strata, known)
    scenario.sampler, scenario.strata = sampler, strata
    return scenario


def _sharing_noise(scenarios: Sequence[Scenario]) -> Iterator[list[Scenario]]:
    group: list[Scenario] = []
    for scenario in scenarios:
        most = min(_SHARING_NOISE, _THRESHOLDS_AT_ONCE // (scenario.model.n * len(scenario.with_controls)))
        if group:
            runs = [(each.sampler, each.strata, each.accumulator.reps) for each in (group[0], scenario)]
            if len(group) >= most or runs[0] != runs[1] or not same_noise(group[0].model, scenario.model):
                yield group
                group = []
        group.append(scenario)
    if group:
        yield group


def sample(
    scenarios: Sequence[Scenario], stop: int, seed: np.ndarray, chunk: int | None
) -> Iterator[tuple[Scenario, Outcomes]]:
    """Each scenario's replicates in order, from those that it has up to `stop`."""

    def with_owners(group: list[Scenario], call: Callable[[], list[Any]]) -> list[tuple[Scenario, Any]]:
        return list(zip(group, call(), strict=True))

    def calls(groups: list[list[Scenario]]) -> Iterator[Callable[[], list[tuple[Scenario, Any]]]]:
        for group in groups:
            kind = SAMPLERS[group[0].sampler]
            sampler = kind(group, Devices.all(x64=kind.x64), seed, group[0].accumulator.reps, stop, chunk)
            yield from (partial(with_owners, group, call) for call in sampler.schedule.calls(sampler))

    groups = list(_sharing_noise([scenario for scenario in scenarios if scenario.accumulator.reps < stop]))
    for blocks in Devices.all().in_order(calls(groups)):
        for scenario, block in blocks:
            for outcomes in SAMPLERS[scenario.sampler].outcomes(scenario, block):
                yield scenario, outcomes


class Study:
    """Scenarios that are brought to the same number of replicates."""

    def __init__(
        self,
        scenarios: Sequence[Scenario],
        seed: np.ndarray,
        chunk: int | None = None,
        watch: Callable[[Scenario, Outcomes, int], object] = lambda scenario, outcomes, goal: None,
    ) -> None:
        """`watch` is told of all new replicates, once they are added."""
        self.scenarios, self.seed, self.chunk, self.watch = scenarios, seed, chunk, watch

    @property
    def reps(self) -> int:
        return min(scenario.accumulator.reps for scenario in self.scenarios)

    @property
    def strata(self) -> int:
        return self.scenarios[0].strata

    def extend(self, reps: int) -> None:
        """Go on to `reps` replicates in all, a whole number of units."""
        for scenario, outcomes in sample(self.scenarios, reps, self.seed, self.chunk):
            scenario.accumulator.add(outcomes)
            self.watch(scenario, outcomes, reps)
