"""The file format of saved procedures, which docs/saved-procedures.md describes."""

import hashlib
import json
import os
import re
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from jaxmt._host import checks
from jaxmt._host.atomic import atomic_write
from jaxmt._jax.types import Array, Step
from jaxmt.core.rates import FDP, FDR, FWER, Rate, check_criterion
from jaxmt.core.validity import valid_constants

VERSION = 1
MAX_BYTES = 2**30
_OPENING = re.compile(rb'\{\s*"format":\s*"jaxmt-procedure",\s*"version":\s*(\d{1,9})')


class SavedProcedure(NamedTuple):
    constants: Array
    rate: Rate
    step: Step
    name: str | None
    assumes: str | None


def _closing(body: bytes) -> bytes:
    return b'"sha256": "%s"\n}\n' % hashlib.sha256(body).hexdigest().encode()


def _check_guarantee(record: SavedProcedure) -> None:
    check_criterion(record.rate, record.step)
    if record.assumes is None:
        valid_constants(record.constants, record.rate, record.step)
    else:
        checks.constants(record.constants)


def _encode_rate(rate: Rate) -> dict[str, Any]:
    fields: dict[str, Any] = {"kind": type(rate).__name__}
    if isinstance(rate, FDP):
        fields["gamma"] = list(rate.gamma.as_integer_ratio())
    return fields if isinstance(rate, FDR) else fields | {"k": rate.k}


def _decode_rate(fields: dict[str, Any]) -> Rate:
    checks.one_of(fields["kind"], "the rate's kind", ("FWER", "FDP", "FDR"))
    if fields["kind"] == "FDP":
        return FDP(Fraction(*fields["gamma"]), fields["k"])
    return FWER(fields["k"]) if fields["kind"] == "FWER" else FDR()


def write(path: str | os.PathLike[str], record: SavedProcedure) -> None:
    _check_guarantee(record)  # or the file would not open
    constants = np.asarray(record.constants)
    fields = {
        "format": "jaxmt-procedure",
        "version": VERSION,
        "name": record.name,
        "rate": _encode_rate(record.rate),
        "step": record.step,
        "assumes": record.assumes,
        "dtype": "float32" if constants.dtype == np.float32 else "float64",
        "n": constants.size,
        "constants": constants.astype(np.float64).tolist(),
    }
    body = ("{\n" + "".join(f'"{key}": {json.dumps(value)},\n' for key, value in fields.items())).encode()
    with atomic_write(path) as stream:
        stream.write(body)
        stream.write(_closing(body))


def _decode(content: bytes) -> SavedProcedure:
    opening = _OPENING.match(content)
    if opening is None:
        raise ValueError("it is not a saved jaxmt procedure, or its start is damaged")
    if int(opening[1]) > VERSION:
        raise ValueError(
            f"it has format version {int(opening[1])}, newer than the version {VERSION} that this jaxmt reads; "
            "upgrade jaxmt"
        )
    body = content[: -len(_closing(b""))]
    if content[len(body) :] != _closing(body):
        raise ValueError("it is truncated or was altered: its checksum does not match")
    fields = json.loads(content)
    checks.one_of(fields["dtype"], "dtype", ("float32", "float64"))
    constants = np.array(fields["constants"], fields["dtype"])
    if constants.shape != (fields["n"],):
        raise ValueError(f"it declares n = {fields['n']} but holds {constants.size} constants")
    record = SavedProcedure(constants, _decode_rate(fields["rate"]), fields["step"], fields["name"], fields["assumes"])
    _check_guarantee(record)
    return record


def read(path: str | os.PathLike[str]) -> SavedProcedure:
    try:
        if os.path.getsize(path) > MAX_BYTES:
            raise ValueError(f"it is larger than the limit of {MAX_BYTES // 2**30} GiB")
        with open(path, "rb") as stream:
            return _decode(stream.read(MAX_BYTES))
    except ValueError as error:
        raise ValueError(f"cannot load {os.fspath(path)}: {error}") from None
    except (KeyError, TypeError, ArithmeticError, RecursionError) as error:
        raise ValueError(f"cannot load {os.fspath(path)}: a field is missing or malformed ({error})") from None
