"""The file format of saved procedures, which docs/formats.md describes."""

import os
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from jaxmt._host import checks
from jaxmt._host.sealed_json import SealedFormat
from jaxmt._jax.types import Array, Step
from jaxmt.core.rates import FDP, FDR, FWER, Rate, check_criterion
from jaxmt.core.validity import valid_constants

MAX_BYTES = 2**30
_FORMAT = SealedFormat("jaxmt-procedure", 1, "a saved jaxmt procedure")


class SavedProcedure(NamedTuple):
    constants: Array
    rate: Rate
    step: Step
    name: str | None
    assumes: str | None


def _check_guarantee(record: SavedProcedure) -> None:
    check_criterion(record.rate, record.step)
    if record.assumes is None:
        valid_constants(record.constants, record.rate, record.step)
    else:
        checks.constants(record.constants)


def encode_rate(rate: Rate) -> dict[str, object]:
    fields: dict[str, object] = {"kind": type(rate).__name__}
    if isinstance(rate, FDP):
        fields["gamma"] = list(rate.gamma.as_integer_ratio())
    return fields if isinstance(rate, FDR) else fields | {"k": rate.k}


def decode_rate(fields: dict[str, Any]) -> Rate:
    checks.one_of(fields["kind"], "the rate's kind", ("FWER", "FDP", "FDR"))
    if fields["kind"] == "FDP":
        return FDP(Fraction(*fields["gamma"]), fields["k"])
    return FWER(fields["k"]) if fields["kind"] == "FWER" else FDR()


def write(path: str | os.PathLike[str], record: SavedProcedure) -> None:
    _check_guarantee(record)  # or the file would not open
    constants = np.asarray(record.constants)
    fields = {
        "name": record.name,
        "rate": encode_rate(record.rate),
        "step": record.step,
        "assumes": record.assumes,
        "dtype": "float32" if constants.dtype == np.float32 else "float64",
        "n": constants.size,
        "constants": constants.astype(np.float64).tolist(),
    }
    _FORMAT.write(path, fields)


def _decode(fields: dict[str, Any]) -> SavedProcedure:
    checks.one_of(fields["dtype"], "dtype", ("float32", "float64"))
    constants = np.array(fields["constants"], fields["dtype"])
    if constants.shape != (fields["n"],):
        raise ValueError(f"it declares n = {fields['n']} but holds {constants.size} constants")
    record = SavedProcedure(constants, decode_rate(fields["rate"]), fields["step"], fields["name"], fields["assumes"])
    _check_guarantee(record)
    return record


def read(path: str | os.PathLike[str]) -> SavedProcedure:
    return _FORMAT.read(path, _decode, MAX_BYTES)
