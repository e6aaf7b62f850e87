"""The sheet that says which samples a matrix holds, and what is known of each."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxmt._host.text import listing
from jaxmt.tables.design_columns import Roles, SheetColumns, find_roles, labels_in
from jaxmt.tables.grid import Grid
from jaxmt.tables.number_columns import Notation
from jaxmt.tables.sample_names import Finder, sample_column


class Sheet(NamedTuple):
    grid: Grid  # a row for each sample
    sample: int  # the column of their names
    roles: Roles

    @property
    def samples(self) -> list[str]:
        return list(self.grid.stripped(self.sample).to_pylist())


def as_lists(grid: Grid) -> list[list[str]]:
    """Each column from its name on, which may turn out to be a first sample."""
    return [[name, *grid.stripped(at).to_pylist()] for at, name in enumerate(grid.names)]


def _first_sample_row(samples: list[str], groups: list[str | None], find: Finder, identifiers: list[int]) -> int:
    """The first row that holds a sample; 0 without a header. A title may have been taken for the header."""

    def is_header(row: int) -> bool:
        return find(samples[row]) in ([], identifiers)  # a header may share its name with the matrix's identifiers

    if not is_header(0):
        return 0
    follows_a_title = len(samples) > 2 and is_header(1) and find(samples[2]) and groups.count(groups[1]) == 1
    return 2 if follows_a_title and groups[1] is not None and not re.search(r"\d", samples[1]) else 1


def _from_row(grid: Grid, table: list[list[str]], first: int) -> Grid:
    if first == 0:
        columns = [pa.chunked_array([cells], pa.string()) for cells in table]
        layout = grid.layout._replace(header_line=None)
        return Grid(layout, columns, lambda row: grid.place(row - 1) if row else "the first line")
    layout = grid.layout._replace(names=[cells[first - 1] for cells in table])
    return grid.with_rows(np.arange(first - 1, grid.rows))._replace(layout=layout)


def read_sheet(
    grid: Grid, find: Finder, identifiers: list[int], named: SheetColumns, notation: Notation, notes: list[str]
) -> Sheet:
    """Read a sample sheet.

    `identifiers` holds the place in the matrix that is no sample although it has a name, if there is one.
    """
    table = as_lists(grid)
    sample = sample_column(table, find, named.sample, notes)
    roles = find_roles(grid, named, sample, notes)
    groups = [grid.names[roles.tested], *labels_in(grid, roles.tested, notation)]
    sheet = Sheet(_from_row(grid, table, _first_sample_row(table[sample], groups, find, identifiers)), sample, roles)
    counts = Counter(tuple(find(name)) or name for name in sheet.samples)
    if repeated := {name for name in sheet.samples if name and counts[tuple(find(name)) or name] > 1}:
        raise ValueError(
            f"the sample sheet names {listing(sorted(repeated), 5)} more than once, in {sheet.grid.label(sample)}"
        )
    return sheet
