"""Columns of counts in a table, for exact tests."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmt._host.options import option
from jaxmt._host.runtime import warn
from jaxmt._jax.types import File
from jaxmt.tables import TableWarning, columns, conditions
from jaxmt.tables.files import Format, read_grid
from jaxmt.tables.grid import Grid
from jaxmt.tables.layout import HeaderHint
from jaxmt.tables.number_columns import Notation, read_column


class Counts(NamedTuple):
    grid: Grid
    values: np.ndarray  # (column, row); NaN where one is missing, or the row is outside the family
    left_out: int


def read_counts(
    files: Sequence[File], names: Sequence[str], argument: str, given: Format, notation: Notation, where: Sequence[str]
) -> Counts:
    """Read columns of counts. `argument` is the option that named them."""
    notes: list[str] = []
    grid = read_grid(files, given._replace(header_hint=HeaderHint(p_values=False)), notes)
    places = [columns.find(grid.layout.names, name, argument) for name in names]
    if len(set(places)) < len(places):
        raise ValueError(f"{option(argument)} names a column twice")
    wanted, notation = conditions.parse(where, grid.layout.names, "where"), notation.with_zero_as_a_value()
    if not (is_kept := conditions.rows_where(grid, wanted, "where", notation, notes)).any():
        raise ValueError(f"no row meets all of {option('where')}" if wanted else "the table has no rows")
    notes += [
        f"{option('where')} uses the counts in {grid.label(each.column)}, but the guarantee holds only if rows are "
        "dropped by their margins alone"
        for each in wanted
        if each.column in places and not (argument == "binomial" and each.column == places[1])
    ]
    if is_kept[-1] and (last := grid.summary_at_the_end()):
        notes.append(
            f"the last row, {last!r}, was read as a test; if it is a summary, leave it out with {option('where')}"
        )
    values = []
    for place in places:
        cells = read_column(grid, place, notation, notes)
        is_count = (cells.values >= 0) & (cells.values == np.floor(cells.values)) & (cells.values < np.inf)
        is_bad = cells.unreadable | (cells.relation != 0) | ~(is_count | np.isnan(cells.values))
        cells.refuse(
            is_kept & is_bad, grid.place_in(place), f"is no count; if it marks a missing one, give {option('na')}"
        )
        values.append(np.where(is_kept, cells.values, np.nan))
    for note in dict.fromkeys(notes):
        warn(note, TableWarning)
    return Counts(grid, np.array(values), int(np.count_nonzero(~is_kept)))
