"""The text of a column, as numbers."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmt._host.options import option
from jaxmt._host.text import counted
from jaxmt.core.scales import SCALES, Scale
from jaxmt.tables.notation import MISSING, NUMBER, SPACES, Written, read_number, tidy

SMALLEST_PLAIN = 1e-290  # below this, results come from logarithms


class Cells(NamedTuple):
    """A column, read. Values are NaN where a cell is missing or `unreadable`."""

    original: pa.ChunkedArray
    text: pa.ChunkedArray  # as `float` reads it
    values: np.ndarray
    unreadable: np.ndarray
    relation: np.ndarray  # -1 after "<", 1 after ">"

    def written(self, rows: np.ndarray) -> list[Written]:
        return [Written(text.lower(), "") for text in self.text.take(rows).to_pylist()]

    def half_steps(self, rows: np.ndarray) -> np.ndarray:
        """How far rounding may have moved each of these values."""
        return np.array([each.half_step() for each in self.written(rows)])

    def refuse(self, bad: np.ndarray, place: Callable[[int], str], problem: str) -> None:
        """Raise an error for the first `bad` cell. `place` says where a row is."""
        if bad.any():
            row = int(bad.argmax())
            raise ValueError(f"{place(row)}: {self.original[row].as_py()[:60]!r} {problem}")


def _floats(text: pa.ChunkedArray) -> np.ndarray:
    return pc.cast(text, pa.float64()).to_numpy()


def _without(text: pa.ChunkedArray, codes: Sequence[str]) -> pa.ChunkedArray:
    return pc.if_else(pc.is_in(text, pa.array(codes, pa.string())), None, text)


def _read_any_notation(cells: pa.ChunkedArray, codes: list[str]) -> Cells:
    """Read numbers in any notation. Python sees only the distinct cells that are no plain number."""
    text = _without(pc.utf8_lower(pc.utf8_trim(cells, SPACES)), [*MISSING, *codes])
    odd = ~pc.fill_null(pc.match_substring_regex(text, f"^{NUMBER}$"), True).to_numpy()
    unreadable, relation = np.zeros(len(cells), bool), np.zeros(len(cells), np.int8)
    distinct = pc.dictionary_encode(pc.filter(text, odd).combine_chunks())
    items, places = distinct.dictionary.to_pylist(), distinct.indices.to_numpy()
    text = pc.replace_substring(pc.replace_substring(text, ",", "."), "d", "e")
    if items:
        read = [read_number(item) for item in items]
        known = [each is not None or tidy(item) in codes for each, item in zip(read, items, strict=True)]
        unreadable[odd] = ~np.array(known)[places]
        relation[odd] = np.array([{"<": -1, ">": 1}.get(each.relation, 0) if each else 0 for each in read])[places]
        numbers = pa.array([each and each.number for each in read], pa.string()).take(places)
        text = pa.chunked_array([pc.replace_with_mask(text.combine_chunks(), pa.array(odd), numbers)])
    return Cells(cells, text, _floats(text), unreadable, relation)


def read_cells(cells: pa.ChunkedArray, na: Sequence[str] = (), rows: np.ndarray | None = None) -> Cells:
    """Read a column as numbers.

    `na` are further codes for a missing value; -1 covers -1.0. Cells outside the mask `rows` are missing.
    """
    cells = cells if rows is None else pc.if_else(rows, cells, "")
    codes = [tidy(code) for code in na]
    try:
        text = _without(cells, ["", "NA"])
        read = Cells(cells, text, _floats(text), np.zeros(len(cells), bool), np.zeros(len(cells), np.int8))
    except pa.ArrowInvalid:
        read = _read_any_notation(cells, codes)
    for code in filter(None, map(read_number, codes)):
        if not code.relation:
            read = read._replace(values=np.where(read.values == float(code.number), np.nan, read.values))
    return read


class Numbers(NamedTuple):
    values: np.ndarray
    neglog10: np.ndarray | None = None  # the same again, if some plain p-value is too small for float64


def _with_tiny_values(cells: Cells, values: np.ndarray) -> Numbers:
    """Keep the logarithms of values that underflow.

    A negative number that rounds to zero gets NaN for its logarithm.
    """
    tiny = values < SMALLEST_PLAIN
    distinct = pc.dictionary_encode(pc.filter(cells.text, tiny).combine_chunks())
    exponents = np.array([Written(item.lower(), "").log10() for item in distinct.dictionary.to_pylist()])
    if np.isneginf(exponents).all():
        return Numbers(values)
    logarithms = SCALES["neglog10"].of(values)
    logarithms[tiny] = exponents[distinct.indices.to_numpy()]
    return Numbers(np.where(np.isfinite(logarithms), np.maximum(values, math.ulp(0)), values), 0 - logarithms)


def _bound_rounded_zeros(cells: Cells, values: np.ndarray, notes: list[str]) -> np.ndarray:
    zeros = np.flatnonzero(values == 0)
    text = cells.text.take(zeros)
    rounded = pc.match_substring_regex(text, r"^[-+]?0*\.00{1,280}$").to_numpy()
    if not rounded.any():
        return values
    text, values = text.filter(rounded), values.copy()
    decimals = pc.binary_length(text).to_numpy() - pc.find_substring(text, ".").to_numpy() - 1
    values[zeros[rounded]] = 5 / 10.0 ** (decimals + 1)
    notes.append(
        f"{counted(len(text), 'p-value')} rounded to zero, such as {text[0].as_py()}, got the upper bound, "
        f"{values[zeros[rounded][0]]:g}; if you know a better one, give {option('floor')}"
    )
    return values


def _raised_to(floor: float, numbers: Numbers, scale: Scale, remarks: list[str]) -> Numbers:
    low = scale.flip(numbers.values) < scale.of(floor)
    if low.any():
        remarks.append(f"Raised {counted(int(low.sum()), 'p-value')} to the floor of {floor:g}.")
    fine = None if numbers.neglog10 is None else np.minimum(numbers.neglog10, -math.log10(floor))
    return Numbers(np.where(low, scale.flip(scale.of(floor)), numbers.values), fine)


def p_values(
    cells: Cells, scale: Scale, floor: float | None, place: Callable[[int], str], notes: list[str], remarks: list[str]
) -> Numbers:
    low, high = scale.range
    kind = "a p-value" if scale.log is None else f"a p-value on the {scale.name} scale"
    outside = (
        f"is not {kind}: it lies outside [{low:g}, {high:g}]; "
        f"if it marks a failed test give {option('na')}, and else see {option('column')} and {option('scale')}"
    )
    cells.refuse(cells.unreadable, place, f"is not a number; if it marks a missing value, give {option('na')}")
    cells.refuse(scale.outside(cells.values), place, outside)
    values = np.where(cells.relation == scale.sign, scale.one, cells.values.clip(low, high))
    if bounds := int(np.count_nonzero(cells.relation)):
        notes.append(
            f"{counted(bounds, 'p-value is', 'p-values are')} given only as a bound, such as <.0001; "
            "the upper bound was used, which is conservative"
        )
    numbers = Numbers(values)
    if scale.log is None:
        values = _bound_rounded_zeros(cells, values, notes) if floor is None else values
        numbers = _with_tiny_values(cells, values)
        if numbers.neglog10 is not None:
            cells.refuse(np.isnan(numbers.neglog10) & ~np.isnan(values), place, outside)
    if floor is not None:
        return _raised_to(floor, numbers, scale, remarks)
    if zeros := int((scale.flip(numbers.values) == scale.zero).sum()):
        notes.append(
            f"{counted(zeros, 'p-value is', 'p-values are')} exactly 0, and so rejected at any n; if 0 only means "
            f"below some limit, as 0.001 after 1,000 permutations, give that limit with {option('floor')}"
        )
    return numbers
