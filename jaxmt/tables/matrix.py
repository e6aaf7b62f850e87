"""Raw data in files: a matrix with a feature in each row, and a sheet that gives each sample its group."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmt._host.options import option
from jaxmt._host.runtime import warn
from jaxmt._host.text import counted, listing
from jaxmt._jax.types import File
from jaxmt.tables import TableWarning, numbers, tools
from jaxmt.tables.digit_groups import without_digit_groups
from jaxmt.tables.files import Format, read_grid
from jaxmt.tables.grid import Grid
from jaxmt.tables.layout import HeaderHint
from jaxmt.tables.sample_columns import holds_numbers, likely_samples, named_columns
from jaxmt.tables.sample_sheet import Sheet, SheetColumns, read_sheet


class Matrix(NamedTuple):
    x: np.ndarray  # (sample, feature)
    names: list[str]  # of the samples
    sheet: Sheet
    annotation: Grid  # the columns that are no samples


def _read(file: File, given: Format, what: str, notes: list[str]) -> Grid:
    own_notes: list[str] = []
    try:
        grid = read_grid([file], given, own_notes)
    except ValueError as error:
        raise ValueError(f"{what}: {error}") from None
    notes += [f"{what}: {note}" for note in own_notes]
    return grid


def _note_unlisted(grid: Grid, sheet: Sheet, notes: list[str]) -> None:
    listed, names = {*sheet.samples, *sheet.left_out}, grid.layout.names
    if unlisted := [names[at].strip() for at in range(1, len(names)) if at not in listed and holds_numbers(grid, at)]:
        notes.append(
            f"the sample sheet lacks the matrix's columns {listing(unlisted, 5)}, so "
            f"{counted(len(unlisted), 'column of numbers was', 'columns of numbers were')} taken as annotation; "
            "if any is a sample add it to the sheet"
            + ("" if sheet.predictor else ", and else the group NA leaves it out in silence")
        )


def _note_summary_rows(grid: Grid, samples: Sequence[int], notes: list[str]) -> None:
    if 0 not in samples:
        ends = {cell.strip() for cell in (*grid.columns[0][:1].to_pylist(), *grid.columns[0][-5:].to_pylist())}
        if summaries := sorted(name for name in ends if name.lower() in tools.SUMMARY_ROWS or name.startswith("__")):
            notes.append(f"the rows {listing(summaries)} were tested as features; if they are summaries, remove them")


def _values(grid: Grid, samples: list[int], na: Sequence[str], decimal: str | None, notes: list[str]) -> np.ndarray:
    texts = without_digit_groups(
        [grid.columns[at] for at in samples], decimal, lambda column, row: grid.place_in(samples[column])(row), notes
    )
    x = np.empty((len(samples), grid.rows))
    for values, text, at in zip(x, texts, samples, strict=True):
        cells = numbers.read_cells(text, na)
        problem = f"is not a number; if it marks a missing value, give {option('na')}"
        cells.refuse(cells.unreadable | (cells.relation != 0), grid.place_in(at), problem)
        values[:] = cells.values
    return x


def read_matrix(
    file: File,
    samples: File | None,
    given: Format,
    *,
    named: SheetColumns,
    columns: Sequence[str] | None = None,
    na: Sequence[str] = (),
    decimal: str | None = None,
) -> Matrix:
    """The samples are those of the sheet `samples`, or else the `columns`, or else those that hold numbers."""
    notes: list[str] = []
    header_hint = HeaderHint(p_values=False, may_lack_header=samples is None)
    grid = _read(file, given._replace(header_hint=header_hint), "the matrix", notes)
    if not grid.rows:
        raise ValueError("the matrix has no rows below its header")
    if samples is not None:
        own_format = Format(header_hint=HeaderHint(p_values=False), fallback_encoding=given.encoding)
        sheet = read_sheet(_read(samples, own_format, "the sample sheet", notes), grid, named)
        _note_unlisted(grid, sheet, notes)
    else:
        sheet = Sheet(named_columns(grid, columns) if columns else likely_samples(grid, notes))
        if not grid.has_header and not columns:
            notes.append("the matrix's first row holds numbers, so it was read as a feature and not as a header")
    _note_summary_rows(grid, sheet.samples, notes)
    x = _values(grid, sheet.samples, na, decimal, notes)
    for note in notes:
        warn(note, TableWarning)
    names, measured = [name.strip() for name in grid.layout.names], {*sheet.samples, *sheet.left_out}
    annotation = grid.only([at for at in range(len(names)) if at not in measured])
    return Matrix(x, [names[at] for at in sheet.samples], sheet, annotation)
