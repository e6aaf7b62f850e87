"""A checkpoint's files, which docs/formats.md describes: one record for each scenario and number of replicates."""

import base64
import hashlib
import inspect
import json
import os
import re
import zlib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxmt
from jaxmt._host.atomic import users_path, with_retries
from jaxmt._host.duck_typing import is_array_like, name_of
from jaxmt._host.runtime import warn
from jaxmt._host.sealed_json import NewerFormat, SealedFormat
from jaxmt._jax.user_functions import digest_of, traced_functions
from jaxmt.core.rates import Rate
from jaxmt.core.storage import decode_rate, encode_rate
from jaxmt.power.models import RandomEffect
from jaxmt.power.models.draws import GeneratedDraw
from jaxmt.power.models.sequential import SequentialDraw
from jaxmt.power.simulation.compared import ComparedMethod
from jaxmt.power.simulation.run import Run
from jaxmt.power.simulation.summary import Summary

FORMAT = SealedFormat("jaxmt-checkpoint", 2, "a record of a jaxmt checkpoint")
CLAIM = "study.json"
_RECORD = re.compile(r"([0-9a-f]{20})-(\d+|running)\.json")


class Described(NamedTuple):
    """Stands for a scenario's value that is no plain data, such as a function."""

    text: str

    def __repr__(self) -> str:
        return self.text


def _source(function: object) -> str:
    if isinstance(function, partial):
        return _source(function.func) + json.dumps(encoded([function.args, function.keywords]))
    try:
        return inspect.getsource(
            function if inspect.isroutine(function) or inspect.isclass(function) else type(function)
        )
    except (OSError, TypeError):  # as for a function that was typed at a prompt
        code = getattr(function, "__code__", None)
        return re.sub(r" at 0x\w+", "", repr((code.co_code, code.co_names, code.co_consts) if code else type(function)))


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(encoded(parts)).encode()).hexdigest()[:20]


def encoded(value: object) -> Any:
    """Encode a value in JSON's types.

    Anything else is a dict with one key, which starts with `$` and names its kind.
    """
    if isinstance(value, np.ndarray | jax.Array):
        array = np.asarray(value)
        data = base64.b64encode(zlib.compress(array.astype(array.dtype.newbyteorder("<")).tobytes(), 1)).decode()
        return {"$array": [array.dtype.name, array.shape, data]}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, RandomEffect):
        return {"$random effect": encoded([value.values, value.weights])}
    if isinstance(value, Rate):
        return {"$rate": encode_rate(value)}
    if isinstance(value, Described):
        return {"$text": value.text}
    if isinstance(value, dict):
        return {str(name).replace("$", "$$"): encoded(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(encoded, value)) if isinstance(value, list) else {"$tuple": list(map(encoded, value))}
    if isinstance(value, str | int | float | None):
        return value
    if callable(value):
        return {"$text": f"{name_of(value, type(value).__name__)} {_digest(_source(value))[:8]}"}
    return encoded(np.asarray(value)) if is_array_like(value) else {"$text": re.sub(r" at 0x\w+", "", repr(value))}


def _array(dtype: str, shape: list[int], data: str) -> np.ndarray:
    return (
        np.frombuffer(zlib.decompress(base64.b64decode(data)), np.dtype(dtype).newbyteorder("<"))
        .reshape(shape)
        .astype(dtype)
    )


_DECODERS: dict[str, Any] = {
    "$array": lambda parts: _array(*parts),
    "$random effect": lambda parts: RandomEffect(*decoded(parts)),
    "$rate": decode_rate,
    "$text": Described,
    "$tuple": lambda parts: tuple(decoded(parts)),
}


def decoded(value: object) -> Any:
    if isinstance(value, list):
        return list(map(decoded, value))
    if not isinstance(value, dict):
        return value
    if len(value) == 1 and (kind := next(iter(value))) in _DECODERS:
        return _DECODERS[kind](value[kind])
    return {name.replace("$$", "$"): decoded(item) for name, item in value.items()}


def _as_a_float(value: object) -> object:
    """A whole number, if a float holds it exactly."""
    return float(value) if type(value) is int and abs(value) < 2**1023 and float(value) == value else value


def key_of(values: Mapping[str, object], sampler: str, strata: int) -> str:
    """The start of a scenario's file names. An effect of 3 is one of 3.0, and the order of the names is nothing."""
    return _digest({name: _as_a_float(value) for name, value in sorted(values.items())}, sampler, strata)


def _of_method(method: ComparedMethod) -> str:
    """Describe a method for a record.

    A named method's constants may differ in their last bits between machines, so its name stands for them.
    """
    if method.rule is None:
        return _digest(
            method.name if method.is_named else [method.thresholds, method.step_up, *jax.tree.leaves(method.adaptive)]
        )
    return _digest(
        method.inputs, _source(method.rule.function) if method.traced_rule is None else digest_of(method.traced_rule)
    )


def _of_model(run: Run) -> str:
    if run.model.built_in:
        return _digest(type(run.model).__name__, run.model._named_parameters)
    draw = run.draw.draw_once if isinstance(run.draw, SequentialDraw) else run.draw
    parameters = draw.parameters if isinstance(draw, GeneratedDraw) else vars(draw.law)["parameters"]
    functions = list(map(digest_of, traced_functions(run.draw)))
    return _digest([run.model.nulls, run.model._traits.effect], parameters, functions)


def facts_of(run: Run, seed: np.ndarray) -> dict[str, str | None]:
    """What must not change in any release, by how a message names it."""
    methods, scenario = run.methods, run.scenario
    return {
        "the seed": _digest(seed.tolist()),
        "the list of methods": _digest([method.name for method in methods]),
        "the list of metrics": _digest(sorted(run.metrics)),
        "a metric's shape": _digest([run.metrics[name].result.shape for name in sorted(run.metrics)]),
        "the plan of looks": None if scenario.looks is None else _digest(scenario.looks._plain_fields()),
        "alpha": _digest([method.alpha for method in methods]),
        "an error rate, gamma or k": _digest(
            [method.rate for method in methods],
            scenario.gamma and float(scenario.gamma),
            scenario.k and int(scenario.k),
        ),
    }


def programs_of(run: Run) -> dict[str, str]:
    """What must not change while JAX and jaxmt stay the same."""
    programs = {"the model": _of_model(run)}
    for place, method in enumerate(run.methods):
        programs[f"the {'method' if method.rule is None else 'rule'} {method.name!r} in place {place}"] = _of_method(
            method
        )
    return programs | {f"the metric {name!r}": digest_of(metric)[:20] for name, metric in run.metrics.items()}


def versions() -> list[str]:
    return [jaxmt.__version__, jax.__version__]


def read(path: Path, *, quietly: bool = False) -> dict[str, Any] | None:
    """Read a record; None for a damaged file, with a warning, and for one that another process has just replaced."""
    try:
        return dict(decoded(FORMAT.decoded(with_retries(path.read_bytes))))
    except FileNotFoundError:
        return None
    except NewerFormat as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    except ValueError as error:
        if not quietly:
            warn(f"{path} is damaged, so what it held is left out, and is done again when needed: {error}")
        return None


def listed(folder: Path) -> dict[str, list[Path]]:
    """Each scenario's files, from the most replicates."""
    files: dict[str, list[tuple[float, Path]]] = {}
    for match in filter(None, map(_RECORD.fullmatch, with_retries(partial(os.listdir, folder)))):
        files.setdefault(match[1], []).append((-1 if match[2] == "running" else int(match[2]), folder / match[0]))
    return {key: [path for _, path in sorted(found, reverse=True)] for key, found in sorted(files.items())}


def summaries_in(folder: str | os.PathLike[str]) -> list[Summary]:
    """Each scenario at its most replicates, in the order in which they were first asked for."""
    records = []
    for paths in listed(users_path(folder)).values():
        if whole := [record for record in map(read, paths) if record and record["summary"]]:
            records.append(max(whole, key=lambda record: record["state"]["reps"]))
    if not records:
        raise ValueError(f"{os.fspath(folder)} holds no results of a checkpoint yet")
    if any(
        record["facts"].get(name) != records[0]["facts"].get(name)
        for record in records
        for name in ("the seed", "the list of methods", "the list of metrics", "the plan of looks")
    ):
        raise ValueError(f"{os.fspath(folder)} holds files of several studies, which cannot be mixed")
    return [Summary(**record["summary"]) for record in sorted(records, key=lambda record: record["order"])]
