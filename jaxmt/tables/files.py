"""One file or several, of any format, as one grid."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import pyarrow as pa

from jaxmt._host.atomic import users_path
from jaxmt._host.options import option
from jaxmt._host.text import listing
from jaxmt._jax.types import File
from jaxmt.tables import columns, source, vcf
from jaxmt.tables.columnar import read_columnar
from jaxmt.tables.columnar_metadata import parquet_parts
from jaxmt.tables.delimited import PADDED, read_delimited
from jaxmt.tables.grid import Grid
from jaxmt.tables.layout import HeaderHint
from jaxmt.tables.workbook import read_workbook

SOURCE_COLUMN = "source_file"
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}


class Format(NamedTuple):
    """What the user says about a file; None is to be detected."""

    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header_hint: HeaderHint = HeaderHint()
    fallback_encoding: str | None = None  # for a file that turns out not to be UTF-8


def _separator(given: str | None) -> str | None:
    separator = _SEPARATOR_NAMES.get(given or "", given)
    if separator not in (None, PADDED) and not (
        len(separator or "") == 1 and str(separator).isascii() and str(separator) not in '"\r\n\0'
    ):
        raise ValueError(
            f"the separator must be one character, or tab, comma, semicolon, space or {PADDED}; got {given!r}"
        )
    return separator


def _parse(data: bytes, given: Format, notes: list[str]) -> Grid:
    separator = _separator(given.separator)
    if given.sheet is not None and not source.is_workbook(data):
        raise ValueError(f"{option('sheet')} applies to workbooks, and this file is none")
    if source.is_workbook(data) or source.is_columnar(data):
        idle = [name for name in ("separator", "encoding") if given._asdict()[name] is not None]
        notes += [f"{option(name)} has no effect on a file that is not text" for name in idle]
        if source.is_columnar(data):
            return read_columnar(data, index_first=not given.header_hint.p_values)
        return read_workbook(data, given.sheet, given.header_hint)
    text = source.to_utf8(data, given.encoding, notes, given.fallback_encoding)
    grid = read_delimited(
        text, separator or ("\t" if text.startswith(b"##fileformat=VCF") else None), given.header_hint, notes
    )
    return vcf.with_p_values(grid) if vcf.is_vcf(grid.layout.names) else grid


def _name(file: File, number: int) -> str:
    name = getattr(file, "name", None) if hasattr(file, "read") else os.fsdecode(file)
    return name.encode(errors="replace").decode() if isinstance(name, str) else f"file {number + 1}"


def _refuse_repeats(files: Sequence[File], names: list[str]) -> None:
    seen: dict[Any, int] = {}
    for at, file in enumerate(files):
        facts = None if hasattr(file, "read") or file == "-" else os.stat(file)
        if (first := seen.setdefault((facts.st_dev, facts.st_ino or file) if facts else file, at)) != at:
            raise ValueError(f"{names[first]} and {names[at]} are the same file, whose tests would count twice")


def _order_like(first: Grid, grid: Grid, first_name: str, name: str) -> Sequence[int]:
    """Where each of the first file's columns stands in another."""
    ours, theirs = ([each.strip() for each in one.layout.names] for one in (first, grid))
    if ours == theirs:
        return range(len(ours))
    if sorted(ours) == sorted(theirs) and len(set(ours)) == len(ours):
        return [theirs.index(each) for each in ours]
    lacking, extra = [each for each in ours if each not in theirs], [each for each in theirs if each not in ours]
    how = [f"{verb} {listing(names, 8)}" for verb, names in (("lacks", lacking), ("adds", extra)) if names]
    raise ValueError(
        f"the columns of {name} differ from those of {first_name}: it {' and '.join(how) or 'repeats other names'}"
    )


def _stack_typed(parts: list[pa.ChunkedArray]) -> pa.ChunkedArray | None:
    if all(isinstance(part, list) for part in parts):
        return [cell for part in parts for cell in part]
    if all(isinstance(part, pa.ChunkedArray) and part.type == parts[0].type for part in parts):
        return pa.chunked_array([chunk for part in parts for chunk in part.chunks], parts[0].type)
    return None


def _stack(grids: list[Grid], names: list[str]) -> Grid:
    lead = next((at for at, grid in enumerate(grids) if grid.rows), 0)
    orders = [_order_like(grids[lead], grid, names[lead], name) for grid, name in zip(grids, names, strict=True)]
    cells, typed = [], []
    for places in zip(*orders, strict=True):
        pairs = list(zip(grids, places, strict=True))
        cells.append(pa.chunked_array([chunk for grid, at in pairs for chunk in grid.columns[at].chunks], pa.string()))
        typed.append(_stack_typed([grid.typed and grid.typed[at] for grid, at in pairs]))
    starts = np.cumsum([0] + [grid.rows for grid in grids])

    def place(row: int) -> str:
        at = int(np.searchsorted(starts, row, "right")) - 1
        return f"{names[at]}, {grids[at].place(row - starts[at])}"

    return Grid(grids[lead].layout, cells, place, typed, grids[lead].sheet)


def _read_folder(folder: Path, given: Format, notes: list[str]) -> Grid:
    parts, grids = parquet_parts(folder), []
    source.check_size(sum(path.stat().st_size for path, _ in parts), what="the folder's parts together are")
    for path, keys in parts:
        grid = _parse(source.read_bytes(path), given, notes)
        for key, value in keys.items():
            if key not in grid.layout.names:
                grid = grid.with_column(key, pa.chunked_array([pa.repeat(value, grid.rows)]))
        grids.append(grid)
    return _stack(grids, [path.name for path, _ in parts])


def _is_folder(file: File) -> bool:
    return isinstance(file, str | os.PathLike) and file != "-" and users_path(file).is_dir()


def read_grid(files: Sequence[File], given: Format, notes: list[str]) -> Grid:
    """Read files as one grid. Several files get a last column that says which each row came from."""
    if not files:
        raise ValueError("no file was given")
    if len(files) == 1 and _is_folder(files[0]):
        return _read_folder(users_path(cast(str, files[0])), given, notes)
    if len(files) == 1:
        return _parse(source.read_bytes(files[0]), given, notes)
    names, grids, size = [_name(file, at) for at, file in enumerate(files)], [], 0
    _refuse_repeats(files, names)
    for file, name in zip(files, names, strict=True):
        try:
            data = source.read_bytes(file)
            size += len(data)
            grids.append(_parse(data, given, notes))
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        given = given._replace(header_hint=given.header_hint._replace(likely_separator=grids[-1].separator))
        source.check_size(size, what="the files together are")
    whole = _stack(grids, names)
    origin = pa.chunked_array([pa.repeat(name, grid.rows) for grid, name in zip(grids, names, strict=True)])
    return whole.with_column(columns.unused(SOURCE_COLUMN, whole.layout.names), origin)
