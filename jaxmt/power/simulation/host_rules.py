"""Rules that run on the host, one replicate after another."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxmt._jax.context import own_jax_context
from jaxmt._jax.devices import own_jit
from jaxmt._jax.types import Array
from jaxmt.power.simulation.compared import ComparedMethod
from jaxmt.power.simulation.measures import Outcomes
from jaxmt.power.simulation.metrics import Metric
from jaxmt.power.simulation.run import Run
from jaxmt.power.simulation.study import apply_metrics

_MOST_AT_ONCE, _SECONDS_AT_ONCE = 1024, 1.0  # a checkpoint can be written between two pieces
_SMALL = 2**10


def _as_numpy(value: Array) -> Any:
    """A copy in float64, which the rule may change. A float that the model was given stays as it is."""
    if not isinstance(value, np.ndarray | np.floating):
        return value
    own = value.astype(np.float64 if value.dtype.kind == "f" else value.dtype)
    return own if own.ndim else own.item()


def _at_once(run: Run) -> int:
    return _MOST_AT_ONCE if run.largest_array <= _SMALL else _MOST_AT_ONCE // 4


def _metrics(metrics: dict[str, Metric], reject: jax.Array, null: jax.Array) -> dict[str, jax.Array]:
    return jax.vmap(partial(apply_metrics, metrics), out_axes=-1)(reject, null)


def _filled_in(run: Run, outcomes: Outcomes, places: list[int], reject: np.ndarray, null: np.ndarray) -> Outcomes:
    """Fill in the outcomes of rules on the host.

    `reject` is (replicate, rule, any look, hypothesis), for the rules at these places among the methods.
    """
    outcomes = jax.tree.map(np.array, outcomes)
    at_the_end = reject[:, :, -1] if run.has_looks else reject
    outcomes.false_rejections[places] = (at_the_end & null[:, None]).sum(axis=-1).T
    outcomes.rejections[places] = at_the_end.sum(axis=-1).T
    if outcomes.found_by_look is not None:
        outcomes.found_by_look[:, places] = (reject & ~null[:, None, None]).sum(axis=-1).T
    if outcomes.metrics:
        padded = (np.resize(flags, (_at_once(run), *flags.shape[1:])) for flags in (reject, null))
        with own_jax_context():
            metrics = own_jit(_metrics)(run.applied_metrics, *padded)
        for name, values in metrics.items():
            outcomes.metrics[name][..., places, :] = np.asarray(values)[..., : len(reject)]
    return outcomes


def in_pieces(run: Run, outcomes: Outcomes, inputs: dict[str, np.ndarray]) -> Iterator[Outcomes]:
    """One scenario's outcomes with those of its rules on the host, some whole units at a time."""
    n, size, start = run.model.n, len(inputs["null"]), 0
    entries = {name: values[..., :n] if name in ("p", "null") else values for name, values in inputs.items()}
    given = run.model._named_parameters
    parameters = {
        name: given[name] if isinstance(given[name], float) else value for name, value in run.parameters.items()
    }
    rules = {place: method for place, method in enumerate(run.methods) if method.runs_on_the_host}

    def decide(method: ComparedMethod, row: int, look: int | None = None) -> np.ndarray:
        assert method.rule is not None
        if look is None and run.scenario.looks is not None:
            return np.array([decide(method, row, each) for each in range(run.scenario.looks.count)])
        own = {name: _as_numpy(entries[name][row] if name in entries else parameters[name]) for name in method.inputs}
        if look is not None and "p" in own:
            own["p"] = own["p"][look]
        if "key" in own:
            own["key"] = jax.random.wrap_key_data(own["key"], impl="threefry2x32")
        return method.rule.decide(own, method.alpha, n)

    while start < size:
        reject, deadline = list[list[np.ndarray]](), time.monotonic() + _SECONDS_AT_ONCE
        for row in range(start, min(start + _at_once(run), size)):
            reject.append([decide(method, row) for method in rules.values()])
            if len(reject) % run.strata == 0 and time.monotonic() > deadline:
                break
        piece = slice(start, start := start + len(reject))
        others = jax.tree.map(lambda array, piece=piece: array[..., piece], outcomes)
        yield _filled_in(run, others, list(rules), np.array(reject), entries["null"][piece])
