"""A table with its results appended, as TSV, CSV or a workbook."""

import gzip
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmt._atomic import atomic_write
from jaxmt._text import FORMULA_STARTS
from jaxmt.core.scales import SCALES
from jaxmt.correction import Result
from jaxmt.tables import workbook
from jaxmt.tables.grid import Grid
from jaxmt.tables.numbers import MISSING, NUMBER, SMALLEST_PLAIN

_LOG_DIGITS = 13  # what survives the trip through a logarithm
_ROWS_PER_BATCH = 2**16
_NOT_WRITTEN = {
    ".xls",
    ".xlsm",
    ".ods",
    ".json",
    ".parquet",
    ".feather",
    ".zip",
    ".bz2",
    ".xz",
    ".zst",
    ".html",
    ".pdf",
}
# Numbers that Excel shows as they are written: not 007, 1E5, a 16-digit identifier, or 1e-400.
_SPREADSHEET_NUMBER = r"^-?(?:0|[1-9][0-9]{0,14})(?:\.[0-9]+)?(?:[eE][-+][0-2]?[0-9]{1,2})?$"


def output_format(path: str | os.PathLike[str] | None) -> tuple[str, bool]:
    """The format's extension, and whether to gzip it."""
    name = Path(path or "").name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    if suffix in _NOT_WRITTEN:
        raise ValueError(f"cannot write {suffix} files; use .tsv, .csv or .xlsx, with .gz if you like")
    return suffix if suffix in (".csv", ".xlsx") else ".tsv", name.endswith(".gz")


def _without_rounding_noise(p: np.ndarray, result: Result) -> np.ndarray:
    """Values that came through a logarithm, cut to the digits that are sure, but never carried across α."""
    power = np.floor(np.log10(np.where(p >= SMALLEST_PLAIN, p, 1))) + 1 - _LOG_DIGITS
    parts = (
        pc.cast(pa.array(np.nan_to_num(part).astype(np.int64)), pa.string())
        for part in (np.round(p * 10**-power), power)
    )
    rounded = pc.cast(pc.binary_join_element_wise(*parts, "e"), pa.float64()).to_numpy()
    limited = np.where(
        result.reject, np.minimum(rounded, result.alpha), np.maximum(rounded, np.nextafter(result.alpha, 1))
    )
    return np.where(np.isnan(p), np.nan, limited)


def _adjusted_text(result: Result) -> pa.Array:
    scale = SCALES[result.scale]
    p = scale.to_p(scale.flip(np.asarray(result.adjusted)))
    shown = p if scale.log is None else _without_rounding_noise(p, result)
    text = pc.fill_null(pc.cast(pa.array(shown, mask=np.isnan(p)), pa.string()), "NA")
    fine, tiny = result.on_log_scale or result, p < SMALLEST_PLAIN
    if fine.scale == "p" or not tiny.any():
        return text
    scale = SCALES[fine.scale]
    return pc.replace_with_mask(text, tiny, pa.array([scale.text(value) for value in scale.flip(fine.adjusted[tiny])]))


def _characters(cells: pa.Array) -> bytes:
    offsets = np.frombuffer(cells.buffers()[1], np.int32)[cells.offset :]
    return bytes(memoryview(cells.buffers()[2] or b"")[offsets[0] : offsets[len(cells)]])


def _escape(cells: pa.Array, separator: str) -> pa.Array:
    """CSV is opened in spreadsheets, so text must not start a formula. TSV is quoted only where it would break."""
    characters, special = _characters(cells), separator + "\r\n" + ('"' if separator == "," else "")
    if separator == "," and any(start.encode() in characters for start in FORMULA_STARTS):
        risky = pc.is_in(pc.utf8_slice_codeunits(cells, 0, 1), pa.array(FORMULA_STARTS))
        number = pc.match_substring_regex(pc.if_else(risky, cells, None), f"^(?:{NUMBER}|-nan) *$", ignore_case=True)
        cells = pc.if_else(pc.fill_null(number, True), cells, pc.binary_join_element_wise("'", cells, ""))
    if any(mark.encode() in characters for mark in special):
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
        cells = pc.if_else(pc.match_substring_regex(cells, f"[{special}]"), quoted, cells)
    return cells


def _write_delimited(stream: IO[bytes], table: pa.Table, separator: str) -> None:
    header = pa.record_batch([pa.array([name]) for name in table.column_names], table.column_names)
    for batch in (header, *table.to_batches(_ROWS_PER_BATCH)):
        if batch.num_rows:
            *cells, last = (_escape(column, separator) for column in batch.columns)
            unwritten = memoryview(
                _characters(pc.binary_join_element_wise(*cells, pc.binary_join_element_wise(last, "\n", ""), separator))
            )
            while unwritten:  # an unbuffered stream may take only a part
                unwritten = unwritten[stream.write(unwritten) :]


def _typed(cells: pa.ChunkedArray) -> list[Any]:
    """Numbers only in a column that holds nothing else, so that an identifier like 1.10 stays as it is."""
    number = pc.match_substring_regex(cells, _SPREADSHEET_NUMBER)
    other = pc.or_(
        pc.is_in(pc.utf8_lower(cells), pa.array(MISSING)),
        pc.match_substring_regex(cells, r"^[0-9.]+[eE]-[0-9]+$"),
    )
    if not pc.all(pc.or_(number, other)).as_py():
        return list(cells.to_pylist())
    return [
        workbook.Number(cell) if is_number else cell
        for cell, is_number in zip(cells.to_pylist(), number.to_pylist(), strict=True)
    ]


def _workbook_rows(grid: Grid, table: pa.Table, reject: np.ndarray) -> Iterator[list[Any]]:
    if table.num_rows >= workbook.MAX_ROWS or table.num_columns > workbook.MAX_COLUMNS:
        raise ValueError(f"the table is past Excel's limit of {workbook.MAX_ROWS:,} rows; write .tsv or .csv instead")
    yield table.column_names
    rows = grid.typed_rows or zip(*map(_typed, grid.columns), strict=True)
    for row, adjusted, rejected in zip(rows, _typed(table.columns[-2]), reject.tolist(), strict=True):
        yield [*row, adjusted, rejected]


@contextmanager
def output_stream(path: str | os.PathLike[str] | None) -> Iterator[IO[bytes]]:
    """Standard output, or a file that appears only when it is whole, packed if its name says so."""
    with ExitStack() as stack:
        stream: Any = sys.stdout.buffer if path is None else stack.enter_context(atomic_write(path))
        if output_format(path)[1]:
            stream = stack.enter_context(gzip.GzipFile("", "wb", 4, stream, mtime=0))
        yield stream
        stream.flush()


def write_table(grid: Grid, result: Result, path: str | os.PathLike[str] | None) -> None:
    suffix, reject = output_format(path)[0], np.asarray(result.reject)
    appended = [_adjusted_text(result), pc.cast(pa.array(reject), pa.string())]
    table = pa.table([*grid.columns, *appended], [*grid.layout.names, "p_adjusted", "rejected"])
    with output_stream(path) as stream:
        if suffix == ".xlsx":
            workbook.write_workbook(stream, _workbook_rows(grid, table, reject))
        else:
            _write_delimited(stream, table, "," if suffix == ".csv" else "\t")
