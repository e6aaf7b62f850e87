"""Rules that run on the host, one replicate after another."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxmt._jax.context import own_jax_context
from jaxmt._jax.devices import own_jit
from jaxmt.power.simulation import decisions
from jaxmt.power.simulation.compared import ComparedMethod
from jaxmt.power.simulation.decisions import Found
from jaxmt.power.simulation.scenario import Scenario

_MOST_AT_ONCE, _SECONDS_AT_ONCE = 256, 1.0  # a checkpoint can be written between two pieces


def _as_numpy(value: Any) -> Any:
    """A copy in float64, which the rule may change. A float that the model was given stays as it is."""
    if not isinstance(value, np.ndarray | np.floating):
        return value
    own = value.astype(np.float64 if value.dtype.kind == "f" else value.dtype)
    return own if own.ndim else own.item()


def _found(reject: np.ndarray, null: np.ndarray, scenario: Scenario) -> Found:
    counts = np.stack([(reject & null[:, None]).sum(axis=-1), reject.sum(axis=-1)], axis=-1)
    if not scenario.metrics:
        return Found(counts, {})
    padded = (np.resize(flags, (_MOST_AT_ONCE, *flags.shape[1:])) for flags in (reject, null))
    with own_jax_context():
        metrics = own_jit(decisions.measured, "n")(scenario.metrics, *padded, None)
    return Found(counts, {name: np.asarray(values)[: len(reject)] for name, values in metrics.items()})


def in_pieces(
    scenario: Scenario, methods: Sequence[ComparedMethod], block: dict[str, Any]
) -> Iterator[tuple[slice, Found]]:
    """Each piece of the block's replicates, and what all these rules found there."""
    n, size, start = scenario.model.n, len(block["null"]), 0
    entries = {name: values[:, :n] if name in ("p", "null") else values for name, values in block.items()}
    given = getattr(scenario.model, "parameters", vars(scenario.model))
    parameters = {
        name: given[name] if isinstance(given[name], float) else value for name, value in scenario.parameters.items()
    }

    def decide(method: ComparedMethod, row: int) -> np.ndarray:
        assert method.rule is not None
        inputs = {
            name: _as_numpy(entries[name][row] if name in entries else parameters[name]) for name in method.inputs
        }
        if "key" in inputs:
            inputs["key"] = jax.random.wrap_key_data(inputs["key"], impl="threefry2x32")
        return method.rule.decide(inputs, method.alpha, n)

    while start < size:
        reject, deadline = list[list[np.ndarray]](), time.monotonic() + _SECONDS_AT_ONCE
        for row in range(start, min(start + _MOST_AT_ONCE, size)):
            reject.append([decide(method, row) for method in methods])
            if time.monotonic() > deadline:
                break
        piece = slice(start, start := start + len(reject))
        yield piece, _found(np.array(reject), entries["null"][piece], scenario)
