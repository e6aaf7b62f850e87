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

from jaxmt._host.text import counted
from jaxmt.tables import tools
from jaxmt.tables.grid import Grid, grid_from_records, holds_no_data
from jaxmt.tables.layout import (
    RULE_CHARACTERS,
    SAMPLE_ROWS,
    HeaderHint,
    Layout,
    Record,
    describes_columns,
    find_layout,
    is_blank,
)
from jaxmt.tables.notation import is_number, is_value
from jaxmt.tables.source import MAX_LINE_BYTES
from jaxmt.tables.vcf import is_vcf

PADDED = "whitespace"
_SEPARATORS = "\t", ";", ",", PADDED, " ", "|"  # among equally good ones, the first wins
_SAMPLE_BYTES, _SAMPLE_LINES, _MOST_LINES_SAMPLED = 2**17, 50, 100_000


class _Dialect(NamedTuple):
    separator: str
    quoted: bool = True
    spaced: bool = False  # a space between the separator and an opening quote


def _squeeze(data: bytes) -> bytes:
    """Turn runs of blanks outside quotes into one space, and drop them at the ends of lines."""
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
    """Split the first lines into cells. One with a stray quote, as a title may have, is split as it stands."""
    records: list[Record] = []
    at = 0
    while at < len(lines) and len(records) < SAMPLE_ROWS:
        reader = _reader(iter(lines[at : at + _SAMPLE_LINES]), dialect)
        try:
            cells, length = next(reader), reader.line_num
        except csv.Error:
            cells, length = lines[at].rstrip("\r\n").split(dialect.separator), 1
        if not (is_blank(cells) or cells[0].startswith("##") or describes_columns(cells)):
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
        counted += bool(line.strip(" \t\r\n,;")) and not re.match(f"##|{tools.GEO_LINE}", line, re.IGNORECASE)
        if counted >= SAMPLE_ROWS or (size > _SAMPLE_BYTES and counted >= _SAMPLE_LINES):
            break
    return data[:size]


def _detect(data: bytes, separator: str | None, header_hint: HeaderHint) -> tuple[str, _Dialect, Layout] | None:
    head = _head(data)
    if declared := re.match(rb'"?sep=([^\w"\r\n])"?[\r\n]', head):  # Excel's way to name it
        separator, head = separator or declared[1].decode("latin-1"), head[declared.end() - 1 :]
    found = []
    for name in (
        sorted(_SEPARATORS, key=lambda each: each != header_hint.likely_separator)
        if separator is None
        else (separator,)
    ):
        mark = " " if name == PADDED else name
        spaced = mark in ",;" and mark.encode() + b' "' in head and mark.encode() + b'"' not in head
        dialect = _Dialect(mark, spaced=spaced)
        records = _sample_records(list(_lines(_squeeze(head) if name == PADDED else head)), dialect)
        if not records:
            return None
        found.append((name, dialect, find_layout(records, header_hint)))
        if found[-1][2].evidence == (True, 1, True):  # none can be better
            break

    def merit(option: tuple[str, _Dialect, Layout]) -> tuple[object, ...]:
        """Rank a candidate separator.

        Where commas and semicolons split all rows equally well, the one that also splits the header wins.
        """
        name, _, layout = option
        by_header = -(layout.header_line or 0) if name in (",", ";") else 0
        return (
            (layout.evidence,)
            if header_hint.p_values
            else (layout.evidence, name == "\t", name in (",", ";"), by_header)
        )

    return max(found, key=merit)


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


def _only_data(table: pa.Table, layout: Layout) -> pa.Table:
    """Drop the rows that hold no data.

    Python judges only the rows whose cell under the first name is empty, or as in a header, a rule or a remark.
    """
    at, name = next(((at, name) for at, name in enumerate(layout.names) if name.strip()), (0, ""))
    starts = "|".join(map(re.escape, ("#", "!", *tools.DESCRIPTIONS)))
    literal = "".join(f"\\x{{{ord(letter):x}}}" for letter in name.strip()[:100])
    odd = pc.match_substring_regex(
        table.column(at), f'^[\\s"\ufeff]*(?:{starts}|{literal}[\\s"]*$|{RULE_CHARACTERS}*$)'
    )
    keep = ~odd.to_numpy()
    if keep.all():
        return table
    suspects = zip(*(column.to_pylist() for column in table.filter(~keep).columns), strict=True)
    keep[~keep] = [not holds_no_data(list(cells), layout) for cells in suspects]
    return table if keep.all() else table.filter(keep)


def _parse_regular(body: bytes, dialect: _Dialect, layout: Layout, has_quotes: bool) -> list[pa.ChunkedArray]:
    """Parse with Arrow, which raises ArrowInvalid unless every row has a cell for each name."""
    names = [str(index) for index in range(len(layout.names))]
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
    return list(_only_data(table, layout).columns)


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


def _without_frame(grid: Grid) -> Grid:
    """Remove Markdown's bars at both ends of a row, and its padding of the cells."""
    layout = grid.layout
    if len(layout.names) < 3 or any(
        layout.names[at].strip() or pc.any(pc.not_equal(grid.stripped(at), "")).as_py() for at in (0, -1)
    ):
        return grid
    names, *sample = ([cell.strip() for cell in row[1:-1]] for row in (layout.names, *layout.sample))
    cells = [grid.stripped(at + 1) for at in range(len(names))]
    return grid._replace(layout=layout._replace(names=names, sample=sample, above=()), columns=cells)


def read_delimited(data: bytes, separator: str | None, header_hint: HeaderHint, notes: list[str]) -> Grid:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
    if header_hint.p_values and header_hint.column is None and (items := _one_line_list(data)):
        return Grid(Layout(["p"], None, 1, [], (False, 1, False)), [pa.chunked_array([items])], lambda row: "line 1")
    detected = _detect(data, separator, header_hint)
    if detected is None:
        raise ValueError("the file is empty")
    name, dialect, layout = detected
    if layout.body_line is None:
        return grid_from_records(layout, lambda: iter(()))
    body = data[sum(len(line.encode()) for line in islice(_lines(data), layout.body_line - 1)) :]
    body = _squeeze(body) if name == PADDED else body
    has_quotes = b'"' in body
    regular = not dialect.spaced and (not has_quotes or _is_well_quoted(body, dialect.separator))
    # Most programs write TSV without quoting, so a quote is just a character. In a VCF it always is.
    is_plain_vcf = is_vcf(layout.names) and not body.startswith(b'"')
    if name == "\t" and (is_plain_vcf or not regular):
        dialect, regular = dialect._replace(quoted=False), True

    def records() -> Iterator[Record]:
        return _records(body, dialect, layout.body_line or 1)

    try:
        columns = _parse_regular(body, dialect, layout, has_quotes and dialect.quoted) if regular else None
    except pa.ArrowInvalid:
        columns = None
    short_lines: set[int] | None = None if header_hint.p_values else set()
    grid = grid_from_records(layout, records, columns, short_lines=short_lines)._replace(separator=name)
    if short_lines:
        notes.append(
            f"{counted(len(short_lines), 'row has', 'rows have')} fewer cells than the header, first at line "
            f"{min(short_lines)}; their last cells were taken to be empty"
        )
    return _without_frame(grid) if name == "|" else grid
