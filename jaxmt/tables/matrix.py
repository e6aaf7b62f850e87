"""Raw data in files: a matrix with a feature in each row, and a sheet that gives each sample its group."""

import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmt._options import option
from jaxmt._text import listing
from jaxmt.tables import TableWarning, columns, numbers
from jaxmt.tables.files import Format, read_grid
from jaxmt.tables.grid import Grid
from jaxmt.tables.layout import Sought
from jaxmt.tables.notation import MISSING, is_number, read_number, tidy

_FIRST_ROW = Sought(p_values=False)


class Sheet(NamedTuple):
    """The samples that have a group. The others are `left_out`."""

    samples: list[str]
    groups: list[Any] | None
    blocks: list[str] | None
    left_out: list[str]


class Matrix(NamedTuple):
    x: np.ndarray  # (sample, feature)
    sheet: Sheet
    annotation: Grid  # the columns that are no samples


def _read(file: Any, given: Format, what: str) -> Grid:
    notes: list[str] = []
    try:
        grid = read_grid([file], given._replace(sought=_FIRST_ROW), notes)
    except ValueError as error:
        raise ValueError(f"{what}: {error}") from None
    for note in notes:
        warnings.warn(f"{what}: {note}", TableWarning, stacklevel=3)
    return grid


def _in_their_order(labels: list[str]) -> list[Any]:
    """Numbers, if all are distinct ones, so that 10 comes after 2."""
    read = {label: read_number(label) for label in labels}
    values = {label: float(each.number) for label, each in read.items() if each and not each.relation}
    return [values[label] for label in labels] if len(set(values.values())) == len(read) else list(labels)


def _sheet(grid: Grid, known: list[str], group: str | None, block: str | None) -> Sheet:
    header = [name.strip() for name in grid.layout.names]
    places = [0, 1 if group is None else columns.find(header, group, "group")]
    places += [] if block is None else [columns.find(header, block, "blocks")]
    if len(header) < 2 or (group is None and (len(header) != len(places) or len(set(places)) < len(places))):
        raise ValueError(
            f"the sample sheet must have two columns, a sample's name and its group, but it has {listing(header)}"
            + f"; name the group's with {option('group')}" * (len(header) > 2)
        )
    rows = list(zip(*(grid.stripped(at).to_pylist() for at in places), strict=True))
    if header[0] in known[1:] or any(row[1] == header[places[1]] for row in rows):  # it has no header
        rows.insert(0, tuple(header[at] for at in places))
    if repeated := [name for name, count in Counter(row[0] for row in rows).items() if count > 1]:
        raise ValueError(f"the sample sheet names {listing(repeated, 5)} more than once")
    used = [row for row in rows if row[1] not in ("", "NA")]
    if block is not None and (lacking := [row[0] for row in used if not row[2]]):
        raise ValueError(f"the sample sheet gives no block for {listing(lacking, 5)}")
    blocks, left_out = block and [row[2] for row in used], [row[0] for row in rows if row[1] in ("", "NA")]
    return Sheet([row[0] for row in used], _in_their_order([row[1] for row in used]), blocks or None, left_out)


def _measured_columns(grid: Grid) -> list[str]:
    """Those after the first that hold numbers."""
    filled = (
        [row[at] for row in grid.layout.sample if tidy(row[at]) not in MISSING] for at in range(len(grid.columns))
    )
    numeric = [bool(cells) and 2 * sum(map(is_number, cells[:10])) > len(cells[:10]) for cells in filled]
    return [name.strip() for name, is_numeric in zip(grid.layout.names[1:], numeric[1:], strict=True) if is_numeric]


def _check_match(grid: Grid, names: list[str], sheet: Sheet) -> None:
    if absent := [sample for sample in sheet.samples if sample not in names]:
        hint = f"its columns are {listing(names, 8)}"
        if set(absent) <= set(grid.stripped(0).to_pylist()):
            hint = "it has them in its rows, so give its transpose"
        raise ValueError(f"the matrix has no column for the samples {listing(absent, 5)} of the sheet; {hint}")
    listed = {*sheet.samples, *sheet.left_out}
    if unlisted := [name for name in _measured_columns(grid) if name not in listed]:
        raise ValueError(
            f"the sample sheet lacks the matrix's columns {listing(unlisted, 5)}; the group NA leaves one out"
        )
    if repeated := [name for name, count in Counter(names).items() if count > 1 and name in sheet.samples]:
        raise ValueError(f"the matrix has more than one column called {listing(repeated, 5)}")


def read_matrix(
    file: Any,
    samples: Any,
    given: Format,
    *,
    na: Sequence[str] = (),
    group: str | None = None,
    block: str | None = None,
) -> Matrix:
    """Without a sheet of `samples`, every column of numbers after the first is a sample."""
    grid = _read(file, given, "the matrix")
    if not grid.rows:
        raise ValueError("the matrix has no rows below its header")
    names = [name.strip() for name in grid.layout.names]
    if samples is None:
        sheet = Sheet(_measured_columns(grid), None, None, [])
    else:
        sheet = _sheet(_read(samples, Format(), "the sample sheet"), names, group, block)
    _check_match(grid, names, sheet)
    x = np.empty((len(sheet.samples), grid.rows))
    for values, at in zip(x, map(names.index, sheet.samples), strict=True):
        cells = numbers.read_cells(grid.columns[at], na)
        problem = f"is not a number; if it marks a missing value, give {option('na')}"
        cells.refuse(cells.unreadable | (cells.relation != 0), grid.place_in(at), problem)
        values[:] = cells.values
    measured = {*sheet.samples, *sheet.left_out}
    return Matrix(x, sheet, grid.only([at for at, name in enumerate(names) if name not in measured]))
