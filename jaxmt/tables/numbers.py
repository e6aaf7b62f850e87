"""The text of a p-value column, as numbers."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmt.core.scales import SCALES

MISSING = ("", ".", "na", "nan", "-nan", "+nan", "#na", "#n/a", "n/a", "<na>", "null", "none")
NUMBER = r"[-+]?(?:(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[ed][-+]?[0-9]+)?|inf|infinity)"
_BOUND = r"(?:<=?|≤) *"
_NEARLY_ONE = r"> *0?[.,]99+"
_SPACES = " \t\r\n\u00a0\u202f\u2009\u200b\ufeff"
_CELL = re.compile(f"(?:{_BOUND})?{NUMBER}|{_NEARLY_ONE}")
SMALLEST_PLAIN = 1e-290  # below this, results come from logarithms


def tidy(cell: str) -> str:
    return cell.strip(_SPACES).lower().replace("−", "-")


def is_number(cell: str) -> bool:
    return len(cell) < 1000 and _CELL.fullmatch(tidy(cell)) is not None


def is_value(cell: str) -> bool:
    return tidy(cell) in MISSING or is_number(cell)


class Numbers(NamedTuple):
    values: np.ndarray
    neglog10: np.ndarray | None = None  # the same again, if some plain p-value is too small for float64


def _log10_of_text(text: str) -> float:
    """NaN for a negative number."""
    mantissa, _, exponent = text.lstrip("+-").partition("e")
    whole, _, fraction = mantissa.partition(".")
    digits = (whole + fraction).lstrip("0")
    if not digits:
        return -math.inf
    if text.startswith("-"):
        return math.nan
    return math.log10(float(f"0.{digits}")) + (float(exponent or 0) + len(digits) - len(fraction))


def _standardise(
    text: pa.ChunkedArray, scale: str, notes: list[str], fail: Callable[[np.ndarray, str], None]
) -> pa.ChunkedArray:
    """Text that Arrow can cast, with nulls for missing values."""
    text = pc.replace_substring(pc.utf8_lower(pc.utf8_trim(text, _SPACES)), "−", "-")
    text = pc.if_else(pc.is_in(text, pa.array(MISSING)), None, text)
    if scale == "p":
        bounded = pc.sum(pc.match_substring_regex(text, f"^(?:{_BOUND}.|{_NEARLY_ONE}$)")).as_py()
        if bounded:
            text = pc.replace_substring_regex(
                pc.replace_substring_regex(text, f"^{_BOUND}", ""), f"^{_NEARLY_ONE}$", "1"
            )
            notes.append(
                f"{bounded:,} p-value{'s are' if bounded > 1 else ' is'} given only as a bound, such as <.0001; "
                "the upper bound was used, which is conservative"
            )
    fail(~pc.fill_null(pc.match_substring_regex(text, f"^{NUMBER}$"), True).to_numpy(), "is not a number")
    return pc.replace_substring(pc.replace_substring(text, ",", "."), "d", "e")


def parse(cells: pa.ChunkedArray, scale: str, notes: list[str], place: Callable[[int], str]) -> Numbers:
    """`place` says where a row is, for messages."""

    def fail(bad: np.ndarray, problem: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            raise ValueError(f"{place(row)}: {cells[row].as_py()[:60]!r} {problem}")

    try:
        text = pc.if_else(pc.is_in(cells, pa.array(["", "NA"])), None, cells)
        values = pc.cast(text, pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        text = _standardise(cells, scale, notes, fail)
        values = pc.cast(text, pa.float64()).to_numpy()
    low, high = SCALES[scale].range
    kind = "a p-value" if scale == "p" else f"a p-value on the {scale} scale"
    outside = f"is not {kind}: it lies outside [{low:g}, {high:g}]; see --column and --scale"
    fail((values < low) | (values > high), outside)

    tiny = values < SMALLEST_PLAIN
    if scale != "p" or not tiny.any():
        return Numbers(values)
    distinct = pc.dictionary_encode(pc.filter(text, tiny).combine_chunks())
    exponents = np.array([_log10_of_text(item.lower()) for item in distinct.dictionary.to_pylist()])
    if np.isneginf(exponents).all():
        return Numbers(values)
    logarithms = SCALES["neglog10"].of(values)
    logarithms[tiny] = exponents[distinct.indices.to_numpy()]
    fail(tiny & np.isnan(logarithms), outside)
    return Numbers(np.where(np.isfinite(logarithms), np.maximum(values, math.ulp(0)), values), 0 - logarithms)
