"""Excel workbooks, through openpyxl."""

import datetime
import io
import math
import re
import warnings
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import IO

from jaxmt._host.options import option
from jaxmt._host.runtime import optional_import
from jaxmt.tables.grid import Grid, data_rows, grid_from_records
from jaxmt.tables.layout import SAMPLE_ROWS, HeaderHint, Record, describes_columns, find_layout, is_blank

MAX_ROWS, MAX_COLUMNS, MAX_CHARACTERS = 2**20, 2**14, 2**15 - 1  # Excel's own limits
_MAX_CELLS = 50_000_000
Rows = list[tuple[object, ...]]


class Number(str):
    """Digits to store as a number, exactly as they are written."""


def _text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return "" if value is None else str(value)


def _sheets(data: bytes, *, computed: bool) -> dict[str, Rows]:
    sheets: dict[str, Rows] = {}
    openpyxl, cells = optional_import("openpyxl", "excel"), 0
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed).worksheets:
                sheet.reset_dimensions()  # many writers state them wrongly
                rows: Rows = sheets.setdefault(sheet.title, [])
                for row in sheet.iter_rows():
                    # A formula that gave "" has no value, but it has a type.
                    rows.append(tuple("" if c.value is None and c.data_type == "str" else c.value for c in row))
                    cells += len(row)
                    if cells > _MAX_CELLS or len(rows) > MAX_ROWS:
                        raise ValueError(f"it exceeds the limit of {_MAX_CELLS:,} cells or {MAX_ROWS:,} rows")
    except Exception as error:  # openpyxl passes on whatever its ZIP and XML parsers raise
        raise ValueError(f"the workbook cannot be read: {error}") from None
    return sheets


def _records(rows: Rows, first_line: int = 1) -> Iterator[Record]:
    width = max(map(len, rows), default=0)
    for line, row in enumerate(rows[first_line - 1 :], first_line):
        yield Record(line, [*map(_text, row), *[""] * (width - len(row))])


def read_workbook(data: bytes, sheet: str | None, header_hint: HeaderHint) -> Grid:
    """The cells of the named sheet, or of the only one with p-values."""
    sheets = _sheets(data, computed=True)
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"there is no sheet {sheet!r}; give {option('sheet')} one of {', '.join(map(repr, sheets))}")
    layouts = {}
    for name in sheets if sheet is None else [sheet]:
        filled = (r for r in _records(sheets[name]) if not (is_blank(r.cells) or describes_columns(r.cells)))
        if records := list(islice(filled, SAMPLE_ROWS)):
            layouts[name] = find_layout(records, header_hint)
    likely = [name for name, layout in layouts.items() if layout.evidence[0]] or list(layouts)
    if not likely:
        raise ValueError("the workbook is empty")
    if len(likely) > 1:
        content = "p-values" if header_hint.p_values else "table"
        names = ", ".join(map(repr, likely))
        raise ValueError(f"several sheets could hold the {content}: {names}; choose one with {option('sheet')}")
    rows, layout = sheets[likely[0]], layouts[likely[0]]
    first, width = layout.body_line or len(rows) + 1, len(layout.names)
    if any(None in row for row in rows[first - 1 :]):
        # A formula that no spreadsheet has computed yet must not pass for a missing value.
        written = _sheets(data, computed=False)[likely[0]]
        rows = [
            tuple(b if a is None else a for a, b in zip(*pair, strict=False))
            for pair in zip(rows, written, strict=False)
        ]
    typed = [(rows[record.line - 1] + (None,) * width)[:width] for record in data_rows(_records(rows, first), layout)]
    grid = grid_from_records(layout, lambda: _records(rows, first), unit="row")
    return grid._replace(typed=[[row[at] for row in typed] for at in range(width)], sheet=likely[0])


def write_workbook(stream: IO[bytes], rows: Iterable[Iterable[object]]) -> None:
    openpyxl = optional_import("openpyxl", "excel")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("jaxmt")

    def cell(value: object) -> object:
        if isinstance(value, float) and math.isfinite(value):
            value = Number(repr(value))  # openpyxl would round to 16 digits
        elif isinstance(value, float):
            value = None if math.isnan(value) else str(value)
        if not isinstance(value, str):
            return value
        if len(value) > MAX_CHARACTERS or re.search("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", value):
            raise ValueError(f"a workbook cannot hold the cell {value[:40]!r}; write .tsv or .csv instead")
        out = openpyxl.cell.WriteOnlyCell(sheet, value or None)
        if value:
            out.data_type = "n" if isinstance(value, Number) else "s"  # never a formula
        return out

    try:
        for row in rows:
            sheet.append([cell(value) for value in row])
    finally:
        whole = io.BytesIO()  # a ZIP writer goes back in its file, which a gzip stream or a pipe cannot do
        book.save(whole)  # also after an error: it is what clears openpyxl's temporary file
    stream.write(whole.getbuffer())
