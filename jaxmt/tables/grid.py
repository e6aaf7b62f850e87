"""A table's cells as text, whatever file they came from."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmt._host.options import option
from jaxmt._host.text import counted
from jaxmt.tables.layout import Layout, Record, describes_columns, is_blank, is_comment, repeats
from jaxmt.tables.tools import SUMMARY_ROWS

_ROWS_PER_CHUNK = 2**16


def row_number(row: int) -> str:
    return f"row {row + 1}"


class Grid(NamedTuple):
    layout: Layout
    columns: list[pa.ChunkedArray]
    place: Callable[[int], str] = row_number  # where a row stands in its file; slow, and meant for messages
    typed: list[pa.ChunkedArray | None] | None = (
        None  # each column in the file's own types, as a list or an Arrow array, or None
    )
    sheet: str | None = None
    separator: str | None = None

    @property
    def rows(self) -> int:
        return len(self.columns[0])

    @property
    def names(self) -> list[str]:
        return [name.strip() for name in self.layout.names]

    @property
    def has_header(self) -> bool:
        return self.layout.header_line is not None

    def label(self, index: int) -> str:
        name = repr(self.layout.names[index].strip()) if self.has_header else index + 1
        return f"column {name}" + (f" of sheet {self.sheet!r}" if self.sheet else "")

    def place_in(self, index: int) -> Callable[[int], str]:
        return lambda row: f"{self.place(row)}, {self.label(index)}"

    def only(self, indices: list[int]) -> "Grid":
        layout = self.layout._replace(names=[self.layout.names[at] for at in indices], sample=[])
        typed = self.typed and [self.typed[at] for at in indices]
        return self._replace(layout=layout, columns=[self.columns[at] for at in indices], typed=typed)

    def summary_at_the_end(self) -> str | None:
        """The last row's first cell, if it is a word such as "Total"."""
        last: str = self.columns[0][-1].as_py().strip()
        return last if last.lower() in SUMMARY_ROWS else None

    def with_rows(self, rows: np.ndarray) -> "Grid":
        """The grid with only the rows at these positions."""

        def taken(cells: pa.ChunkedArray) -> pa.ChunkedArray:
            return (
                [cells[row] for row in rows] if isinstance(cells, list) else None if cells is None else cells.take(rows)
            )

        typed = self.typed and list(map(taken, self.typed))
        return self._replace(
            columns=list(map(taken, self.columns)), place=lambda row: self.place(int(rows[row])), typed=typed
        )

    def stripped(self, index: int) -> pa.ChunkedArray:
        return pc.utf8_trim_whitespace(self.columns[index])

    def with_column(self, name: str, cells: pa.ChunkedArray) -> "Grid":
        sample = zip(self.layout.sample, cells[: len(self.layout.sample)].to_pylist(), strict=False)
        layout = self.layout._replace(names=[*self.layout.names, name], sample=[[*row, cell] for row, cell in sample])
        return self._replace(layout=layout, columns=[*self.columns, cells], typed=self.typed and [*self.typed, None])


def holds_no_data(cells: list[str], layout: Layout) -> bool:
    return (
        is_blank(cells)
        or is_comment(cells)
        or describes_columns(cells)
        or (layout.header_line is not None and repeats(layout.names, cells))
    )


def data_rows(records: Iterator[Record], layout: Layout, short_lines: set[int] | None = None) -> Iterator[Record]:
    """The rows that hold data, at the table's width.

    Nothing says which cell a short row lacks. So it is refused, unless `short_lines` collects such rows: then the
    last cells are taken to be empty.
    """
    width = len(layout.names)
    for line, cells in records:
        if holds_no_data(cells, layout):
            continue
        if len(cells) < width or not is_blank(cells[width:]):
            if cells[0].startswith("#") or (cells[0].startswith("!") and is_blank(cells[1:])):
                continue
            if short_lines is not None and len(cells) < width:
                short_lines.add(line)
                yield Record(line, cells + [""] * (width - len(cells)))
                continue
            raise ValueError(
                f"line {line} has {counted(len(cells), 'field')} where the table has {width}: "
                f"{' '.join(cells)[:60]!r}; mend the line, or name the separator with {option('separator')}"
            )
        yield Record(line, cells[:width])


def grid_from_records(
    layout: Layout,
    records: Callable[[], Iterator[Record]],
    columns: list[pa.ChunkedArray] | None = None,
    unit: str = "line",
    short_lines: set[int] | None = None,
) -> Grid:
    """Build a grid from parsed records. `columns`, if given, are these same records parsed by faster means."""
    width = len(layout.names)

    def rows() -> Iterator[Record]:
        return data_rows(records(), layout, short_lines)

    if columns is None:
        chunks, remaining = [], rows()
        while batch := [record.cells for record in islice(remaining, _ROWS_PER_CHUNK)]:
            chunks.append([pa.array(cells, pa.string()) for cells in zip(*batch, strict=True)])
        columns = [pa.chunked_array([chunk[index] for chunk in chunks], pa.string()) for index in range(width)]
    return Grid(layout, columns, lambda row: f"{unit} {next(islice(rows(), row, None)).line}")
