"""Thousands separators. `1,100` may be 1100 or 1.1, so all the cells of a matrix decide together."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmt._host.options import option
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
    """By the raw bytes, which is far quicker than a pattern."""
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
        _holds(column, held)
        and pc.any(pc.and_not(_matching(column, sure), _matching(column, _either_way(held)))).as_py()
        for held, sure in ((mark, fraction), (other, _grouped(f"[{other}]", mark)))
    )


def _without_gaps(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if not _holds(column, SPACES + "'’"):
        return column
    column = pc.utf8_trim(column, SPACES)
    grouped = _matching(column, _grouped(_GAPS, ".,"))
    return pc.if_else(grouped, pc.replace_substring_regex(column, _GAPS, ""), column)


class _OpenCells(NamedTuple):
    """Those with three digits after one mark."""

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


def _decimal_mark(columns: Sequence[pa.ChunkedArray], place: Callable[[int, int], str], notes: list[str]) -> str | None:
    """None if no cell is in doubt and both marks occur, as in a table that was typed by hand."""
    proven = [mark for mark in ".," if any(_proves_decimal(column, mark) for column in columns)]
    if len(proven) == 1:
        return proven[0]
    found = {mark: cells for mark in ",." if (cells := _open_cells(columns, mark))}
    if not found:
        return None
    mark, cells = next(iter(found.items()))
    example = f"{place(cells.column, cells.row)}: {columns[cells.column][cells.row].as_py()!r}"
    if not proven and len(found) == 1:
        whole = _values(columns, _WHOLE)
        # Without whole numbers the reading only scales the data. With 1000 written plainly, digits are not grouped.
        if not whole.size or whole.max() >= 1000:
            return mark
        thousands_fit = np.median(whole) > np.sqrt(1000) * np.median(cells.as_decimals)
        if mark == "." and not thousands_fit and cells.as_decimals.size < _MANY:
            return mark
        if mark == "," and cells.as_decimals.size >= _MANY:
            return "."
        if mark == "," and thousands_fit:
            remedy = option("decimal", "comma")
            notes.append(f"{example} was read with a thousands separator; if it is a decimal comma, give {remedy}")
            return "."
    raise ValueError(
        f"{example} may have a thousands separator or a decimal mark, and the file leaves that open; "
        f"give {option('decimal', 'point')} or {option('decimal', 'comma')}"
    )


def without_digit_groups(
    columns: Sequence[pa.ChunkedArray], decimal: str | None, place: Callable[[int, int], str], notes: list[str]
) -> list[pa.ChunkedArray]:
    """The same text without thousands separators. `place` says where a (column, row) is."""
    columns = [_without_gaps(column) for column in columns]
    mark = DECIMAL_MARKS[decimal] if decimal else _decimal_mark(columns, place, notes)
    if mark is None:
        mixed = [(separator, _grouped(re.escape(separator), _other(separator))) for separator in ".,"]
    else:
        mixed = [(_other(mark), _grouped(re.escape(_other(mark)), mark))]
    for separator, pattern in mixed:
        columns = [
            pc.if_else(_matching(column, pattern), pc.replace_substring(column, separator, ""), column)
            if _holds(column, separator)
            else column
            for column in columns
        ]
    return columns
