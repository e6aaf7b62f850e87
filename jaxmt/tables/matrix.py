"""Raw data in files: a matrix with a sheet that describes its samples, or one table with a row for each sample."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmt._host.containers import NamedMatrix
from jaxmt._host.options import option, options_renamed
from jaxmt._host.runtime import warn
from jaxmt._host.text import counted, listing
from jaxmt._jax.types import File
from jaxmt.linear.diagnostics.measurements import bookkeeping_columns
from jaxmt.tables import TableWarning, columns, conditions, sample_columns
from jaxmt.tables.design_columns import Roles, SheetColumns, describe, design_in, find_roles, labels_in
from jaxmt.tables.files import Format, read_grid
from jaxmt.tables.grid import Grid
from jaxmt.tables.layout import HeaderHint, Layout
from jaxmt.tables.number_columns import Notation, read_measurements
from jaxmt.tables.other_rows import note_other_rows
from jaxmt.tables.sample_names import Finder, are_row_numbers
from jaxmt.tables.sample_sheet import as_lists, read_sheet

_ROWS_OF_A_PARAMETER, _EXPLAINED_BY_PARAMETERS = 4, 0.8
_FIRST_COLUMNS = 6  # where a long table has its names


class Reading(NamedTuple):
    """All that the user says about the files."""

    format: Format = Format()
    named: SheetColumns = SheetColumns()
    notation: Notation = Notation()
    columns: Sequence[str] | None = None  # those of the matrix that hold the measurements
    where: Sequence[str] = ()
    sheet_separator: str | None = None
    has_rows_in_time: bool = False  # then there is no design, and a column for each series


class Matrix(NamedTuple):
    x: NamedMatrix  # (sample, feature)
    design: dict[str, Any]  # the keyword arguments of `resample`
    annotation: Grid  # a row for each feature
    remarks: list[str]  # what was guessed


def _read(file: File, given: Format, what: str, notes: list[str]) -> Grid:
    own_notes: list[str] = []
    try:
        grid = read_grid([file], given, own_notes)
    except ValueError as error:
        raise ValueError(f"{what}: {error}") from None
    notes += [f"{what}: {note}" for note in own_notes]
    return grid


def _kept(grid: Grid, where: Sequence[str], notation: Notation, notes: list[str]) -> np.ndarray:
    wanted = conditions.parse(where, grid.layout.names, "where")
    kept = conditions.rows_where(grid, wanted, "where", notation.with_zero_as_a_value(), notes)
    if not kept.any():
        raise ValueError(f"no row meets all of {option('where')}")
    return kept


def _note_choice_by_values(grid: Grid, measured: Sequence[int], where: Sequence[str], notes: list[str]) -> None:
    for condition in conditions.parse(where, grid.layout.names, "where"):
        if condition.column in measured:
            notes.append(
                f"{option('where')} uses the measurements in {grid.label(condition.column)}, but the guarantees hold "
                "only if that choice ignores the results"
            )


def _samples_in_columns(
    grid: Grid, samples: list[int], not_annotation: Sequence[int], reading: Reading, notes: list[str]
) -> tuple[NamedMatrix, Grid]:
    if reading.where:
        _note_choice_by_values(grid, samples, reading.where, notes)
        grid = grid.with_rows(np.flatnonzero(_kept(grid, reading.where, reading.notation, notes)))
    x, names = read_measurements(grid, samples, reading.notation, notes), grid.names
    note_other_rows(grid, samples, x, notes)
    features = list(map(str, range(grid.rows))) if 0 in samples else grid.stripped(0).to_pylist()
    annotation = grid.only(sorted(set(range(len(names))) - set(not_annotation)))
    return NamedMatrix(x, [names[at] for at in samples], features), annotation


def _samples_in_rows(
    grid: Grid, samples: list[str], taken: Sequence[int], reading: Reading, notes: list[str]
) -> tuple[NamedMatrix, Grid, list[int]]:
    """Read a table with a row for each sample. Also gives the columns that are the features."""
    features = (
        sample_columns.named_columns(grid, reading.columns)
        if reading.columns
        else sample_columns.likely_features(grid, taken, notes)
    )
    if both := [grid.names[at] for at in features if at in taken]:
        raise ValueError(f"{listing(both, 5)} cannot be both a feature in {option('columns')} and a part of the design")
    _note_choice_by_values(grid, features, reading.where, notes)
    x, names = read_measurements(grid, features, reading.notation, notes).T, grid.names
    names = [names[at] for at in features]
    annotation = Grid(Layout(["feature"], 0, 1, [], (True, 1, True)), [pa.chunked_array([names], pa.string())])
    if odd := [names[at] for at in bookkeeping_columns(names, x)]:
        notes.append(
            f"the columns {listing(odd, 5)} seem to be no features, but were tested; name the features with "
            f"{option('columns')}"
        )
    return NamedMatrix(x, samples, names), annotation, features


def _in_the_design(sheet: Grid, roles: Roles, kept: np.ndarray, notation: Notation) -> np.ndarray:
    """Which samples the design covers.

    A sample without a group is left out. A missing predictor is refused later, as a missing covariate is.
    """
    if not roles.is_predictor:
        kept = kept & np.array([label is not None for label in labels_in(sheet, roles.tested, notation)], bool)
    if not kept.any():
        raise ValueError(f"the sample sheet has no sample with an entry in the column {sheet.names[roles.tested]!r}")
    return kept


def _about_rows(x: NamedMatrix) -> str:
    features = x.names[1]
    return f"Each row is a sample, with {counted(len(features), 'feature')}: {listing(features, 8)}."


def _from_one_table(grid: Grid, reading: Reading, notes: list[str]) -> Matrix:
    notation, named = reading.notation.with_zero_as_a_value(), reading.named
    sample = None if named.sample is None else columns.find(grid.names, named.sample, "sample")
    roles = find_roles(grid, named, sample, notes)
    rows = np.flatnonzero(_in_the_design(grid, roles, _kept(grid, reading.where, notation, notes), notation))
    grid = grid.with_rows(rows)
    samples = [f"row {row + 1}" for row in rows] if sample is None else grid.stripped(sample).to_pylist()
    chosen_by = [each.column for each in conditions.parse(reading.where, grid.layout.names, "where")]
    taken = [*roles.used, *([] if sample is None else [sample]), *([] if reading.columns else chosen_by)]
    x, annotation, features = _samples_in_rows(grid, samples, taken, reading, notes)
    design = design_in(grid, samples, roles, sorted(set(range(len(grid.columns))) - set(features)), notation, notes)
    if len(features) == 1:
        _note_mixed_parameters(grid, roles, features[0], np.asarray(x.values)[:, 0], notes)
    tested = describe(grid, roles, design)
    return Matrix(x, design, annotation, [_about_rows(x), f"{tested[0].upper()}{tested[1:]}."])


def _from_rows_in_time(grid: Grid, reading: Reading, notes: list[str]) -> Matrix:
    rows = np.flatnonzero(_kept(grid, reading.where, reading.notation, notes))
    taken = [] if reading.named.sample is None else [columns.find(grid.names, reading.named.sample, "sample")]
    x, annotation, _ = _samples_in_rows(grid.with_rows(rows), [f"row {row + 1}" for row in rows], taken, reading, notes)
    return Matrix(x, {}, annotation, [_about_rows(x)])


def _note_mixed_parameters(grid: Grid, roles: Roles, feature: int, values: np.ndarray, notes: list[str]) -> None:
    """Warn of a column that mixes several measurements.

    In a long table, another column says what each row measures, and so explains nearly all of the variance.
    """
    if roles.subjects is None or not (is_present := np.isfinite(values)).any():
        return

    def codes_in(at: int) -> np.ndarray:
        return np.unique(np.array(grid.stripped(at).to_pylist(), str)[is_present], return_inverse=True)[1]

    subjects, centred = codes_in(roles.subjects), values[is_present] - values[is_present].mean()
    for at in sorted(set(range(len(grid.columns))) - {feature, *roles.used}):
        sizes = np.bincount(codes := codes_in(at))
        varies_within_subjects = np.unique(subjects * sizes.size + codes).size > 1.5 * (subjects.max() + 1)
        explained = (np.bincount(codes, centred) ** 2 / sizes).sum()
        is_crossed = varies_within_subjects and np.median(sizes) >= _ROWS_OF_A_PARAMETER
        if is_crossed and explained > _EXPLAINED_BY_PARAMETERS * (centred @ centred):
            notes.append(
                f"{grid.label(feature)} seems to hold several measurements, which {grid.label(at)} tells apart. "
                f"They were averaged for each subject; choose one with {option('where')}, or pivot to a column for each"
            )
            return


def _refuse_long_table(grid: Grid, names: set[str] | None) -> None:
    """Refuse a table with a row for each sample and feature, in one column of which all the samples' `names` repeat."""
    for at in range(min(len(grid.columns), _FIRST_COLUMNS)):
        distinct = set(pc.unique(grid.stripped(at)).to_pylist())
        has_the_names = (
            not sample_columns.holds_numbers(grid, at) if names is None else len(names & distinct) > len(names) / 2
        )
        if has_the_names and 1 < len(distinct) <= grid.rows / 2:
            raise ValueError(
                f"the matrix seems to be a long table, with a row for each sample and feature: the names in "
                f"{grid.label(at)} repeat. Pivot it to a row for each feature and a column for each sample, as "
                "pandas' pivot and tidyr's pivot_wider do"
            )


def _has_samples_in_rows(grid: Grid, sheet: Grid) -> bool:
    """Whether its first column has more of the sheet's names than its header has."""
    table = as_lists(sheet)
    in_header = max(Finder(grid.names).matches(cells[1:]) for cells in table)
    if 2 * in_header > sheet.rows:
        return False
    candidates = [
        set(cells[1:]) for cells in table if not are_row_numbers(cells) and 2 * len(set(cells[1:])) > sheet.rows
    ]
    for names in candidates:
        _refuse_long_table(grid, names)
    find = Finder(grid.stripped(0).to_pylist())
    in_rows = max((find.matches(list(names)) for names in candidates), default=0)
    is_chance = sample_columns.holds_numbers(grid, 0) and 2 * in_rows < grid.rows  # features are often numbered too
    if is_chance and in_rows == sheet.rows and not in_header:
        raise ValueError(
            f"the matrix has no column for the sheet's samples; {in_rows:,} of its {grid.rows:,} rows have their "
            "numbers. If its rows are samples, list most of them in the sheet, or give its transpose"
        )
    return in_rows > in_header and not is_chance


def _note_unlisted(unlisted: list[str], unit: str, is_predictor: bool, notes: list[str]) -> None:
    if unlisted:
        fate = "left out" if unit == "row" else "taken as annotation"
        notes.append(
            f"the sample sheet lacks the matrix's {unit}s {listing(unlisted, 5)}, so "
            f"{counted(len(unlisted), f'{unit} of numbers was', f'{unit}s of numbers were')} {fate}; "
            "if any is a sample add it to the sheet"
            + ("" if is_predictor else ", and else the group NA leaves it out in silence")
        )


def _from_matrix_and_sheet(grid: Grid, sheet_grid: Grid, reading: Reading, notes: list[str]) -> Matrix:
    notation, in_rows = reading.notation.with_zero_as_a_value(), _has_samples_in_rows(grid, sheet_grid)
    find = Finder(grid.stripped(0).to_pylist() if in_rows else grid.names)
    identifiers = [0] if not in_rows and sample_columns.first_holds_identifiers(grid) else []
    sheet = read_sheet(sheet_grid, find, identifiers, reading.named, notation, notes)
    of_sheet = [each for each in reading.where if conditions.is_about(each, sheet.grid.names, grid.names)]
    reading = reading._replace(where=[each for each in reading.where if each not in of_sheet])
    kept = _kept(sheet.grid, of_sheet, notation, notes) if of_sheet else np.ones(sheet.grid.rows, bool)
    if in_rows:
        kept_rows = _kept(grid, reading.where, notation, notes)
        kept &= np.array([kept_rows[find(name)].all() for name in sheet.samples], bool)
    kept &= np.array([bool(name) or not sheet.roles.is_predictor for name in sheet.samples], bool)
    listed = [at for name in sheet.samples for at in find(name)]
    sheet = sheet._replace(
        grid=sheet.grid.with_rows(np.flatnonzero(_in_the_design(sheet.grid, sheet.roles, kept, notation)))
    )
    places, others = (
        find.places(sheet.samples, "row" if in_rows else "column"),
        set(range(len(find.names))) - set(listed),
    )
    if in_rows:
        _note_unlisted(
            [find.names[at] for at in sorted(others) if kept_rows[at]], "row", sheet.roles.is_predictor, notes
        )
        x, annotation, _ = _samples_in_rows(grid.with_rows(np.array(places)), sheet.samples, [0], reading, notes)
    else:
        unlisted = [find.names[at] for at in sorted(others - {0}) if sample_columns.holds_numbers(grid, at)]
        _note_unlisted(unlisted, "column", sheet.roles.is_predictor, notes)
        if reading.columns:
            notes.append(f"{option('columns')} has no effect with {option('samples')}")
        x, annotation = _samples_in_columns(grid, places, listed, reading, notes)
    design = design_in(sheet.grid, sheet.samples, sheet.roles, range(len(sheet.grid.columns)), notation, notes)
    about_sheet = (
        f"The sheet names the samples in {sheet.grid.label(sheet.sample)}, and "
        f"{describe(sheet.grid, sheet.roles, design)}."
    )
    return Matrix(x, design, annotation, [*([_about_rows(x)] if in_rows else []), about_sheet])


def _from_a_matrix_alone(grid: Grid, reading: Reading, notes: list[str]) -> Matrix:
    samples = (
        sample_columns.named_columns(grid, reading.columns)
        if reading.columns
        else sample_columns.likely_samples(grid, notes)
    )
    if len(samples) < 2:
        _refuse_long_table(grid, None)
    if not grid.has_header and not reading.columns:
        notes.append("the matrix's first row holds numbers, so it was read as a feature and not as a header")
    x, annotation = _samples_in_columns(grid, samples, samples, reading, notes)
    return Matrix(x, {}, annotation, [])


def read_matrix(file: File, sheet: File | None, reading: Reading) -> Matrix:
    """Read raw data and their design. Without a sheet, a named group or predictor says that each row is a sample."""
    notes: list[str] = []
    is_one_table = sheet is None and bool(reading.named.group or reading.named.predictor)
    header_hint = HeaderHint(
        p_values=False, may_lack_header=sheet is None and not (is_one_table or reading.has_rows_in_time)
    )
    grid = _read(file, reading.format._replace(header_hint=header_hint), "the matrix", notes)
    if not grid.rows:
        raise ValueError("the matrix has no rows below its header")
    if sheet is not None:
        own = Format(reading.sheet_separator, header_hint=header_hint, fallback_encoding=reading.format.encoding)
        with options_renamed(separator="samples_separator"):
            sheet_grid = _read(sheet, own, "the sample sheet", notes)
        matrix = _from_matrix_and_sheet(grid, sheet_grid, reading, notes)
    elif reading.has_rows_in_time and not is_one_table:
        matrix = _from_rows_in_time(grid, reading, notes)
    else:
        matrix = (_from_one_table if is_one_table else _from_a_matrix_alone)(grid, reading, notes)
    for note in dict.fromkeys(notes):
        warn(note, TableWarning)
    return matrix
