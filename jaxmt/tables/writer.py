"""A table with its results appended, as TSV, CSV, a workbook, Parquet or Feather."""

import gzip
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmt._host.atomic import atomic_write
from jaxmt._host.text import FORMULA_STARTS
from jaxmt.core.scales import E_SCALES, SCALES
from jaxmt.correction import Result
from jaxmt.tables import columns, workbook
from jaxmt.tables.columnar import write_columnar
from jaxmt.tables.grid import Grid
from jaxmt.tables.notation import NUMBER
from jaxmt.tables.numbers import SMALLEST_PLAIN
from jaxmt.tables.typed import for_arrow, for_workbook

_LOG_DIGITS = 13  # what survives the trip through a logarithm
_ROWS_PER_BATCH = 2**16
_FORMATS = {
    ".tsv": ".tsv",
    ".csv": ".csv",
    ".xlsx": ".xlsx",
    ".parquet": ".parquet",
    ".pq": ".parquet",
    ".feather": ".feather",
}
NOT_WRITTEN = {".xls", ".xlsm", ".ods", ".json", ".zip", ".bz2", ".xz", ".zst", ".html", ".pdf"}


def output_format(path: str | os.PathLike[str] | None, unknown: str = ".tsv") -> tuple[str, bool]:
    """The format's extension, and whether to gzip it. Standard output gets TSV."""
    name = Path(path or "").name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    if suffix in NOT_WRITTEN and unknown == ".tsv":
        raise ValueError(
            f"cannot write {suffix} files; use .tsv, .csv, .xlsx, .parquet or .feather, with .gz if you like"
        )
    return _FORMATS.get(suffix, unknown) if path else ".tsv", name.endswith(".gz")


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
    text = pc.cast(pa.array(shown, mask=np.isnan(p)), pa.string())
    fine, tiny = result.on_log_scale or result, p < SMALLEST_PLAIN
    if fine.scale == "p" or not tiny.any():
        return text
    scale = SCALES[fine.scale]
    return pc.replace_with_mask(text, tiny, pa.array([scale.text(value) for value in scale.flip(fine.adjusted[tiny])]))


def _characters(cells: pa.Array) -> bytes:
    offsets = np.frombuffer(cells.buffers()[1], np.int32)[cells.offset :]
    return bytes(memoryview(cells.buffers()[2] or b"")[offsets[0] : offsets[len(cells)]])


def _escape(cells: pa.Array, separator: str) -> pa.Array:
    """Escape text for a delimited file.

    CSV is opened in spreadsheets, so text must not start a formula. TSV is quoted only where it would break.
    """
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


def _write_workbook(stream: IO[bytes], table: pa.Table, typed: list[object]) -> None:
    if table.num_rows >= workbook.MAX_ROWS or table.num_columns > workbook.MAX_COLUMNS:
        raise ValueError(f"the table is past Excel's limit of {workbook.MAX_ROWS:,} rows; write .tsv or .csv instead")
    cells = map(for_workbook, table.columns, table.column_names, typed)
    workbook.write_workbook(stream, chain([table.column_names], zip(*cells, strict=True)))


def _write_columnar(stream: IO[bytes], table: pa.Table, typed: list[pa.ChunkedArray | None], suffix: str) -> None:
    names: list[str] = []
    for name in table.column_names:  # few programs open such a file if two columns share a name
        names.append(name if name not in names else columns.unused(name, [*names, *table.column_names]))
    cells = list(map(for_arrow, table.columns, names, typed))
    write_columnar(stream, pa.table(cells, names), suffix)


@contextmanager
def _output_stream(path: str | os.PathLike[str] | None) -> Iterator[IO[bytes]]:
    """Standard output, or a file that appears only when it is whole, packed if its name says so."""
    with ExitStack() as stack:
        stream: Any = sys.stdout.buffer if path is None else stack.enter_context(atomic_write(path))
        if output_format(path, ".csv")[1]:
            stream = stack.enter_context(gzip.GzipFile("", "wb", 4, stream, mtime=0))
        yield stream
        stream.flush()


def _making_room(names: list[str], new: list[str]) -> list[str]:
    """Rename older results, so that the usual names always mean the latest."""
    names = list(names)
    for at, name in enumerate(names):
        if name.strip() in new:
            names[at] = columns.unused(name.strip(), [*names, *new])
    return names + new


def write_columns(grid: Grid, new: Mapping[str, Any], path: str | os.PathLike[str] | None) -> None:
    """The grid, followed by `new` columns: NumPy arrays of numbers or flags, or Arrow arrays of text."""
    suffix, cells, typed = output_format(path)[0], list(grid.columns), list(grid.typed or [None] * len(grid.columns))
    for values in new.values():
        array = pa.chunked_array([pa.array(values, from_pandas=True) if isinstance(values, np.ndarray) else values])
        cells.append(pc.fill_null(pc.cast(array, pa.string()), "NA"))
        flags = suffix == ".xlsx" and array.type == pa.bool_()
        typed.append(values.tolist() if flags else array if isinstance(values, np.ndarray) else None)
    _write(pa.table(cells, _making_room(grid.layout.names, list(new))), typed, path, suffix)


def _write(table: pa.Table, typed: list[object], path: str | os.PathLike[str] | None, suffix: str) -> None:
    """Write a table in the format of its suffix.

    `table` holds the text, and `typed` each column in its own type, where that is known.
    """
    with _output_stream(path) as stream:
        if suffix == ".xlsx":
            _write_workbook(stream, table, typed)
        elif suffix in (".parquet", ".feather"):
            _write_columnar(stream, table, typed, suffix)
        else:
            _write_delimited(stream, table, "," if suffix == ".csv" else "\t")


def write_rows(rows: Sequence[Mapping[str, object]], path: str | os.PathLike[str] | None) -> None:
    """A table of jaxmt's own, which is CSV under an unknown suffix."""
    suffix, own = output_format(path, ".csv")[0], {name: [row[name] for row in rows] for name in rows[0]}
    table = pa.table({name: list(map(str, values)) for name, values in own.items()})
    _write(table, list(own.values()) if suffix == ".xlsx" else pa.table(own).columns, path, suffix)


def write_table(grid: Grid, result: Result, path: str | os.PathLike[str] | None) -> None:
    if result.scale in E_SCALES:
        return write_columns(grid, {f"{result.scale}_adjusted": result.adjusted, "rejected": result.reject}, path)
    new = {"p_adjusted": _adjusted_text(result), "rejected": np.asarray(result.reject)}
    if output_format(path)[0] in (".parquet", ".feather"):
        new["p_adjusted"] = pc.cast(new["p_adjusted"], pa.float64()).to_numpy(zero_copy_only=False)
        fine = result.on_log_scale or result
        scale = SCALES[fine.scale]
        exponents = 0 - scale.to_log(scale.flip(np.asarray(fine.adjusted))) / np.log(10)
        if (np.isfinite(exponents) & (new["p_adjusted"] < SMALLEST_PLAIN)).any():
            new["neglog10_p_adjusted"] = exponents
    write_columns(grid, new, path)
