"""Delimited text into columns of strings. Arrow parses regular files; the csv module takes the rest, line by line."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from jaxmt.tables.grid import Grid, grid_from_records
from jaxmt.tables.layout import SAMPLE_ROWS, Layout, Record, find_layout, is_blank, is_comment
from jaxmt.tables.numbers import is_number, is_value
from jaxmt.tables.source import MAX_LINE_BYTES

PADDED = "whitespace"
_SEPARATORS = "\t", ";", ",", PADDED, " ", "|"  # among equally good ones, the first wins
_SAMPLE_BYTES, _SAMPLE_LINES, _MOST_LINES_SAMPLED = 2**17, 50, 100_000


class _Dialect(NamedTuple):
    separator: str
    quoted: bool = True
    spaced: bool = False  # a space between the separator and an opening quote


def _squeeze(data: bytes) -> bytes:
    """Runs of blanks outside quotes become one space, and vanish at the ends of lines."""
    data = data.replace(b'\\"', b'""')  # as R's write.table escapes them
    codes = np.frombuffer(b"\n" + data + b"\n", np.uint8)
    blank = (codes == ord(" ")) | (codes == ord("\t"))
    if b'"' in data:
        quotes = np.cumsum(codes == ord('"'), dtype=np.uint8)
        breaks = np.flatnonzero((codes == ord("\n")) | (codes == ord("\r")))
        quotes -= np.repeat(quotes[breaks], np.diff(breaks, append=codes.size))  # a stray quote ends with its line
        blank &= quotes % 2 == 0
    keep = ~(blank & np.roll(blank, 1))
    codes, blank = np.where(blank, np.uint8(ord(" ")), codes)[keep], blank[keep]
    line_end = (codes == ord("\n")) | (codes == ord("\r"))
    return codes[~(blank & (np.roll(line_end, 1) | np.roll(line_end, -1)))][1:-1].tobytes()


def _lines(data: bytes) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")


def _reader(lines: Iterator[str], dialect: _Dialect) -> Any:
    quoting: Any = csv.QUOTE_MINIMAL if dialect.quoted else csv.QUOTE_NONE
    return csv.reader(lines, delimiter=dialect.separator, quoting=quoting, skipinitialspace=dialect.spaced, strict=True)


def _sample_records(lines: list[str], dialect: _Dialect) -> list[Record]:
    """A line with a stray quote, as a title may have, is split as it stands."""
    records: list[Record] = []
    at = 0
    while at < len(lines) and len(records) < SAMPLE_ROWS:
        reader = _reader(iter(lines[at : at + _SAMPLE_LINES]), dialect)
        try:
            cells, length = next(reader), reader.line_num
        except csv.Error:
            cells, length = lines[at].rstrip("\r\n").split(dialect.separator), 1
        if not is_blank(cells) and not cells[0].startswith("##"):
            records.append(Record(at + 1, cells))
        at += length
    return records


def _head(data: bytes) -> bytes:
    """Whole lines from the start, enough to hold the header and some rows."""
    size, counted = 0, 0
    for number, line in enumerate(_lines(data)):
        if number >= _MOST_LINES_SAMPLED:
            if counted < 2:
                raise ValueError(f"no table starts within the limit of {_MOST_LINES_SAMPLED:,} lines")
            break
        size += len(line.encode())
        counted += bool(line.strip(" \t\r\n,;")) and not line.startswith("##")
        if counted >= SAMPLE_ROWS or (size > _SAMPLE_BYTES and counted >= _SAMPLE_LINES):
            break
    return data[:size]


def _detect(data: bytes, separator: str | None, wanted: str | None) -> tuple[str, _Dialect, Layout] | None:
    head = _head(data)
    if declared := re.match(rb'"?sep=([^\w"\r\n])"?[\r\n]', head):  # Excel's way to name it
        separator, head = separator or declared[1].decode("latin-1"), head[declared.end() - 1 :]
    found = []
    for name in _SEPARATORS if separator is None else (separator,):
        mark = " " if name == PADDED else name
        spaced = mark in ",;" and mark.encode() + b' "' in head and mark.encode() + b'"' not in head
        dialect = _Dialect(mark, spaced=spaced)
        records = _sample_records(list(_lines(_squeeze(head) if name == PADDED else head)), dialect)
        if not records:
            return None
        found.append((name, dialect, find_layout(records, wanted)))
    return max(found, key=lambda option: option[2].evidence)


def _is_well_quoted(body: bytes, separator: str) -> bool:
    mark = f"\\x{ord(separator):02x}"
    field = f'(?:"(?:[^"]|"")*"|[^"{mark}\\r\\n][^{mark}\\r\\n]*|)'
    whole = pa.array([body], pa.large_binary())
    return bool(pc.match_substring_regex(whole, f"\\A{field}(?:[{mark}\\r\\n]{field})*\\z")[0].as_py())


def _records(body: bytes, dialect: _Dialect, first_line: int) -> Iterator[Record]:
    reader, line = _reader(_lines(body), dialect), first_line
    try:
        for cells in reader:
            yield Record(line, cells)
            line = first_line + reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {line}: a quoted cell is not closed properly ({error})") from None


def _parse_regular(body: bytes, dialect: _Dialect, width: int, has_quotes: bool) -> list[pa.ChunkedArray]:
    """Raises ArrowInvalid unless every row has `width` cells."""
    names = [str(index) for index in range(width)]
    table = arrow_csv.read_csv(
        pa.BufferReader(body),
        arrow_csv.ReadOptions(column_names=names, block_size=MAX_LINE_BYTES + 2),
        arrow_csv.ParseOptions(
            delimiter=dialect.separator,
            quote_char='"' if dialect.quoted else False,
            newlines_in_values=has_quotes,
        ),
        arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )
    # Only a row that is empty after its first cell can be blank or a comment.
    last = pc.utf8_trim_whitespace(table.column(width - 1))
    suspects = pc.equal(last, "") if width > 1 else pc.or_(pc.equal(last, ""), pc.starts_with(last, "#"))
    for column in table.columns[1:-1] if pc.any(suspects).as_py() else []:
        suspects = pc.and_(suspects, pc.equal(pc.utf8_trim_whitespace(column), ""))
    keep = ~suspects.to_numpy()
    firsts = pc.filter(table.column(0), suspects).to_pylist()
    keep[~keep] = [not (is_blank([cell]) or is_comment([cell])) for cell in firsts]
    return list((table if keep.all() else table.filter(keep)).columns)


def _one_line_list(data: bytes) -> list[str] | None:
    """The items, if the text is a single line of several numbers."""
    text = data.strip().decode() if len(data) <= MAX_LINE_BYTES else "\n"
    if "\n" in text or "\r" in text or is_value(text):
        return None
    for pattern in (r"\s*;\s*", r"\s*,\s*", r"\s+"):
        items = re.split(pattern, text.strip("[]"))
        if all(map(is_value, items)) and any(map(is_number, items)):
            return items
    return None


def read_delimited(data: bytes, separator: str | None, wanted: str | None) -> Grid:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
    if wanted is None and (items := _one_line_list(data)):
        return Grid(Layout(["p"], None, 1, [], (False, 1, False)), [pa.chunked_array([items])], lambda row: 1)
    detected = _detect(data, separator, wanted)
    if detected is None:
        raise ValueError("the file is empty")
    name, dialect, layout = detected
    if layout.body_line is None:
        return grid_from_records(layout, lambda: iter(()))
    body = data[sum(len(line.encode()) for line in islice(_lines(data), layout.body_line - 1)) :]
    body = _squeeze(body) if name == PADDED else body
    has_quotes = b'"' in body
    regular = not dialect.spaced and (not has_quotes or _is_well_quoted(body, dialect.separator))
    if not regular and name == "\t":  # most programs write TSV without quoting, so a quote is just a character
        dialect, regular = dialect._replace(quoted=False), True

    def records() -> Iterator[Record]:
        return _records(body, dialect, layout.body_line or 1)

    try:
        columns = _parse_regular(body, dialect, len(layout.names), has_quotes and dialect.quoted) if regular else None
    except pa.ArrowInvalid:
        columns = None
    return grid_from_records(layout, records, columns)
