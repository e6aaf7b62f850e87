"""`read_table`: find the p-values in a user's file, and keep everything else as text."""

import os
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmt.core.scales import find_scale
from jaxmt.correction import Result, correct
from jaxmt.methods import DEFAULT_METHOD
from jaxmt.tables import columns, numbers, source
from jaxmt.tables.delimited import PADDED, read_delimited
from jaxmt.tables.grid import Grid
from jaxmt.tables.workbook import read_workbook
from jaxmt.tables.writer import write_table

if TYPE_CHECKING:
    from jaxmt.core.procedure import Procedure

_SUMMARY_ROWS = ("total", "totals", "grand total", "sum", "mean", "average")
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}


@dataclass(frozen=True, eq=False)
class Table:
    values: np.ndarray = field(repr=False)  # one per row, NaN where missing
    neglog10: np.ndarray | None = field(repr=False)  # if plain p-values such as 1e-400 are past float64's range
    scale: str
    column: str  # the name of the column of p-values
    place: str  # where they were found, in words
    notes: tuple[str, ...]  # what the user should know about how the file was read
    grid: Grid = field(repr=False)

    @property
    def names(self) -> list[str]:
        return self.grid.layout.names

    @property
    def missing(self) -> int:
        return int(np.isnan(self.values).sum())

    def text(self, name: str | int) -> list[str]:
        """Any column, by name or by number from 1, exactly as it is written."""
        return self.grid.columns[columns.choose(self.names, [], name, True)].to_pylist()

    def correct(self, method: "str | Procedure" = DEFAULT_METHOD, **options: Any) -> Result:
        """`jaxmt.correct` on the values, at their scale."""
        result = correct(self.values, method, scale=self.scale, **options)
        if self.neglog10 is None:
            return result
        return replace(result, on_log_scale=correct(self.neglog10, method, scale="neglog10", **options))

    def write(self, result: Result, path: str | os.PathLike[str] | None = None) -> None:
        """The rows with `p_adjusted` and `rejected` appended: by the extension of `path`, or to standard output."""
        if np.shape(result.reject) != self.values.shape:
            raise ValueError(
                f"the result has shape {np.shape(result.reject)}, but the table has {self.values.size} rows"
            )
        write_table(self.grid, result, path)


def _separator(given: str | None) -> str | None:
    separator = _SEPARATOR_NAMES.get(given or "", given)
    if separator not in (None, PADDED) and not (
        len(separator or "") == 1 and str(separator).isascii() and str(separator) not in '"\r\n\0'
    ):
        raise ValueError(
            f"the separator must be one character, or tab, comma, semicolon, space or {PADDED}; got {given!r}"
        )
    return separator


def read_table(
    file: Any,
    *,
    column: str | int | None = None,
    scale: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read p-values from a delimited text file, packed or not, or from an .xlsx workbook.

    `file` is a path, a binary stream, or "-" for standard input. Every option is detected where the file leaves no
    doubt; otherwise a ValueError names the one that settles it. `column` is a name, or a number from 1.
    """
    if scale is not None:
        find_scale(scale)
    notes: list[str] = []
    data, wanted, separator = (
        source.read_bytes(file),
        column if isinstance(column, str) else None,
        _separator(separator),
    )
    if source.is_workbook(data):
        grid, sheet = read_workbook(data, sheet, wanted)
    elif sheet is not None:
        raise ValueError("--sheet applies to workbooks, and this file is text")
    else:
        grid = read_delimited(source.to_utf8(data, encoding, notes), separator, wanted)

    layout, has_header = grid.layout, grid.layout.header_line is not None
    index = columns.choose(layout.names, layout.sample, column, has_header)
    name = layout.names[index].strip()
    scale = scale or columns.scale_of(name)
    label = (f"column {name!r}" if has_header else f"column {index + 1}") + (f" of sheet {sheet!r}" if sheet else "")
    if columns.kind_of(name) == "adjusted":
        notes.append(f"{label} looks adjusted already")
    if len(grid.columns[0]) and (last := grid.columns[0][-1].as_py().strip()).lower() in _SUMMARY_ROWS:
        notes.append(f"the last row, {last!r}, was read as a hypothesis; remove it if it is a summary")
    unit = "row" if sheet else "line"
    values, neglog10 = numbers.parse(
        grid.columns[index], scale, notes, lambda row: f"{unit} {grid.line_of(row)}, {label}"
    )
    return Table(values, neglog10, scale, name, label, tuple(notes), grid)
