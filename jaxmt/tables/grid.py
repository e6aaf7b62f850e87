"""A table's cells as text, from a delimited file or a worksheet."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import pyarrow as pa

from jaxmt.tables.layout import Layout, Record, is_blank, is_comment

_ROWS_PER_CHUNK = 2**16


class Grid(NamedTuple):
    layout: Layout
    columns: list[pa.ChunkedArray]
    line_of: Callable[[int], int]  # from a row's index to its line in the file; slow, and meant for messages
    typed_rows: list[tuple[Any, ...]] | None = None  # a worksheet's own values


def data_rows(records: Iterator[Record], width: int) -> Iterator[Record]:
    """The rows that hold data, at the table's width. A short row is refused: nothing says which cell it lacks."""
    for line, cells in records:
        if is_blank(cells) or is_comment(cells):
            continue
        if len(cells) < width or not is_blank(cells[width:]):
            if cells[0].startswith("#"):
                continue
            raise ValueError(
                f"line {line} has {len(cells)} field{'s' * (len(cells) != 1)} where the table has {width}: "
                f"{' '.join(cells)[:60]!r}; mend the line, or name the separator with --separator"
            )
        yield Record(line, cells[:width])


def grid_from_records(
    layout: Layout, records: Callable[[], Iterator[Record]], columns: list[pa.ChunkedArray] | None = None
) -> Grid:
    """`columns`, if given, are these same records parsed by faster means."""
    width = len(layout.names)

    def rows() -> Iterator[Record]:
        return data_rows(records(), width)

    if columns is None:
        chunks, remaining = [], rows()
        while batch := [record.cells for record in islice(remaining, _ROWS_PER_CHUNK)]:
            chunks.append([pa.array(cells, pa.string()) for cells in zip(*batch, strict=True)])
        columns = [pa.chunked_array([chunk[index] for chunk in chunks], pa.string()) for index in range(width)]
    return Grid(layout, columns, lambda row: next(islice(rows(), row, None)).line)
