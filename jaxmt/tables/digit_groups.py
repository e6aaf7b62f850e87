"""Thousands separators. `1,100` may be 1100 or 1.1, so many cells decide together."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmt.tables.notation import SPACES

DECIMAL_MARKS = {"point": ".", "comma": ","}
_GAPS = "[ \u00a0\u202f\u2009'’]"
_MANY = 100  # among so many decimal fractions, some would end in a zero that was dropped, or be below 1
_WHOLE = r"^[-+]?[1-9][0-9]*$"


def _either_way(mark: str) -> str:
    return rf"^[-+]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}$"


def _grouped(separator: str, decimal: str) -> str:
    return rf"^[-+]?[1-9][0-9]{{0,2}}(?:{separator}[0-9]{{2,3}})*{separator}[0-9]{{3}}(?:[{decimal}][0-9]*)?$"


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def _holds(column: pa.ChunkedArray, characters: str) -> bool:
    """Whether a column holds any of these characters, by its raw bytes, which is far quicker than a pattern."""
    buffers = (chunk.buffers()[2] for chunk in column.chunks)
    texts = (buffer.to_pybytes() for buffer in buffers if buffer is not None)
    return any(character.encode() in text for text in texts for character in characters)


def _matching(column: pa.ChunkedArray, pattern: str) -> pa.ChunkedArray:
    return pc.match_substring_regex(column, pattern)


def _proves_decimal(column: pa.ChunkedArray, mark: str) -> bool:
    """Whether a cell can be read only with `mark` as the decimal mark."""
    other = _other(mark)
    fraction = rf"^[-+]?[0-9]*[{mark}][0-9]+(?:[eE][-+]?[0-9]+)?$"
    return any(
        _holds(part, held) and pc.any(pc.and_not(_matching(part, sure), _matching(part, _either_way(held)))).as_py()
        for part in (column[:_MANY], column)  # the first cells usually do
        for held, sure in ((mark, fraction), (other, _grouped(f"[{other}]", mark)))
    )


def without_gaps(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if not _holds(column, SPACES + "'’"):
        return column
    column = pc.utf8_trim(column, SPACES)
    grouped = _matching(column, _grouped(_GAPS, ".,"))
    return pc.if_else(grouped, pc.replace_substring_regex(column, _GAPS, ""), column)


class _OpenCells(NamedTuple):
    """The ambiguous cells, which have three digits after one mark."""

    column: int
    row: int  # of the first
    as_decimals: np.ndarray


def _values(columns: Sequence[pa.ChunkedArray], pattern: str) -> np.ndarray:
    parts = (pc.replace_substring(column.filter(_matching(column, pattern)), ",", ".") for column in columns)
    return np.abs(np.concatenate([pc.cast(part, pa.float64()).to_numpy() for part in parts]))


def _open_cells(columns: Sequence[pa.ChunkedArray], mark: str) -> _OpenCells | None:
    for at, column in enumerate(columns):
        if _holds(column, mark) and (row := pc.index(_matching(column, _either_way(mark)), True).as_py()) >= 0:
            return _OpenCells(at, row, _values(columns[at:], _either_way(mark)))
    return None


def proven_mark(columns: Sequence[pa.ChunkedArray]) -> str | None:
    """The decimal mark, if some cell proves one, and none the other."""
    proven = [mark for mark in ".," if any(_proves_decimal(column, mark) for column in columns)]
    return proven[0] if len(proven) == 1 else None


class Guess(NamedTuple):
    mark: str  # the likelier decimal mark
    example: tuple[int, int]  # the column and the row of a cell that could be read either way
    doubt: Literal["none", "of scale", "some", "open"]


def guessed_mark(columns: Sequence[pa.ChunkedArray]) -> Guess | None:
    """Guess the decimal mark of cells that prove none. None if no cell could be read either way."""
    found = {mark: cells for mark in ",." if (cells := _open_cells(columns, mark))}
    if not found:
        return None
    mark, cells = next(iter(found.items()))
    example, whole = (cells.column, cells.row), _values(columns, _WHOLE)
    if len(found) > 1 or any(_proves_decimal(column, mark) for column in columns):  # as in a table typed by hand
        return Guess(mark, example, "open")
    if not whole.size:  # either reading only scales the data
        return Guess(mark, example, "of scale" if mark == "," else "none")
    if whole.max() >= 1000:  # with that written plainly, digits are not grouped
        return Guess(mark, example, "none")
    are_many = cells.as_decimals.size >= _MANY
    thousands_fit = np.median(whole) > np.sqrt(1000) * np.median(cells.as_decimals)
    if mark == ",":
        return (
            Guess(".", example, "none" if are_many else "some")
            if are_many or thousands_fit
            else Guess(",", example, "open")
        )
    return Guess("," if thousands_fit else ".", example, "open" if are_many or thousands_fit else "none")


def without_digit_groups(column: pa.ChunkedArray, mark: str | None) -> pa.ChunkedArray:
    """The same text without thousands separators. Without a decimal `mark`, each cell may have its own."""
    for separator in ".," if mark is None else _other(mark):
        if _holds(column, separator):
            is_grouped = _matching(column, _grouped(re.escape(separator), _other(separator)))
            column = pc.if_else(is_grouped, pc.replace_substring(column, separator, ""), column)
    return column
