"""Columns of text in the types that a workbook or Parquet stores. `own` is the column as its file had it, if typed."""

import pyarrow as pa
import pyarrow.compute as pc

from jaxmt.tables import columns, workbook
from jaxmt.tables.notation import MISSING

# Numbers that Excel shows as they are written: not 007, 1E5, a 16-digit identifier, or 1e-400.
_SPREADSHEET_NUMBER = r"^-?(?:0|[1-9][0-9]{0,14})(?:\.[0-9]+)?(?:[eE][-+][0-2]?[0-9]{1,2})?$"


def _number_cells(cells: pa.ChunkedArray, name: str) -> pa.ChunkedArray | None:
    """Which cells are numbers, in a column of nothing else. Identifiers such as 250.10 beside 250.1 are text."""
    number = pc.match_substring_regex(cells, _SPREADSHEET_NUMBER)
    other = pc.or_(
        pc.is_in(pc.utf8_lower(cells), pa.array(MISSING)),
        pc.match_substring_regex(cells, r"^[0-9.]+[eE]-[0-9]+$"),
    )
    if not pc.all(pc.or_(number, other)).as_py():
        return None
    distinct = pc.unique(cells.filter(number))
    merges = len(pc.unique(pc.cast(distinct, pa.float64()))) < len(distinct)
    return None if merges and columns.kind_of(name) is None else number


def for_workbook(cells: pa.ChunkedArray, name: str, own: pa.ChunkedArray | None) -> list[object]:
    if isinstance(own, list):
        return own
    number = None if own is not None and own.type in (pa.string(), pa.large_string()) else _number_cells(cells, name)
    if number is None:
        return list(cells.to_pylist())
    pairs = zip(cells.to_pylist(), number.to_pylist(), strict=True)
    return [workbook.Number(cell) if is_number else cell for cell, is_number in pairs]


def for_arrow(cells: pa.ChunkedArray, name: str, own: pa.ChunkedArray | None) -> pa.ChunkedArray:
    if isinstance(own, pa.ChunkedArray):
        return own
    number = _number_cells(cells, name)
    if number is None or not pc.any(number).as_py() or (own and any(isinstance(cell, str) and cell for cell in own)):
        return cells
    absent = pc.is_in(pc.utf8_lower(cells), pa.array(MISSING))
    if not pc.all(pc.or_(number, absent)).as_py():  # 1e-400 is no float
        return cells
    whole = (
        columns.kind_of(name) is None and not pc.any(pc.match_substring_regex(cells.filter(number), "[.eE]")).as_py()
    )
    return pc.cast(pc.if_else(number, cells, None), pa.int64() if whole else pa.float64())
