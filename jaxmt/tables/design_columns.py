"""From the columns that describe the samples to the arguments of `resample`. A row is a sample."""

import datetime
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from jaxmt._host.labels import Labels
from jaxmt._host.options import option
from jaxmt._host.text import counted, listing
from jaxmt.tables import columns, conditions, tools
from jaxmt.tables.grid import Grid
from jaxmt.tables.notation import MISSING, read_number, tidy
from jaxmt.tables.number_columns import Notation, read_column

_NO_LABEL = frozenset(MISSING) - {"none", "null"}  # those two may name a group
_REMARKS = re.compile(r"(?:remark|comment|note|description|annotation|info|memo|bemerkung|kommentar)(?:s|en|e)?")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:.*)?")
_NESTED_BY_CHANCE = 0.07  # as four pairs are in two groups


class SheetColumns(NamedTuple):
    """The columns that the user has named."""

    sample: str | None = None
    group: str | None = None
    blocks: str | None = None
    predictor: str | None = None
    covariates: Sequence[str] | None = None
    categorical: Sequence[str] | None = None
    numeric: Sequence[str] | None = None
    subjects: str | None = None
    baseline: str | None = None  # as COLUMN=VALUE


class Roles(NamedTuple):
    """The columns of the design, by their places."""

    tested: int
    is_predictor: bool
    blocks: int | None
    covariates: list[int]
    categorical: list[int]
    numeric: list[int]
    subjects: int | None = None
    baseline: conditions.Condition | None = None

    @property
    def used(self) -> list[int]:
        optional = self.blocks, self.subjects, None if self.baseline is None else self.baseline.column
        return [self.tested, *self.covariates, *(at for at in optional if at is not None)]


def _group_column(sheet: Grid, taken: Sequence[int | None]) -> int:
    """Find the column of groups: the only one left, apart from row numbers, empty columns and remarks."""
    cells = [sheet.stripped(at).to_pylist() for at in range(len(sheet.columns))]
    left = [at for at, column in enumerate(cells) if at not in taken and any(column)]

    def could_be_groups(at: int) -> bool:
        is_remark = _REMARKS.fullmatch(columns.words(sheet.names[at])) or 2 * cells[at].count("") > sheet.rows
        return not is_remark and len(set(cells[at])) < sheet.rows

    likely = left if len(left) < 2 else [at for at in left if could_be_groups(at)]
    if len(likely) != 1:
        remedy = f"; name the group's with {option('group')}" if left else ""
        raise ValueError(
            "the sample sheet must have a sample's name and its group, but its columns are "
            f"{listing(sheet.names)}{remedy}"
        )
    return likely[0]


def find_roles(sheet: Grid, named: SheetColumns, sample: int | None, notes: list[str]) -> Roles:
    def one(argument: str) -> int | None:
        name = named._asdict()[argument]
        return None if name is None else columns.find(sheet.names, name, argument)

    def several(argument: str) -> list[int]:
        return [columns.find(sheet.names, name, argument) for name in named._asdict()[argument] or ()]

    blocks, covariates, tested = one("blocks"), several("covariates"), one("predictor" if named.predictor else "group")
    baseline = conditions.parse(named.baseline, sheet.names, "baseline")
    others = [sample, blocks, one("subjects"), *covariates, *(each.column for each in baseline)]
    tested = _group_column(sheet, others) if tested is None else tested
    roles = Roles(
        tested,
        bool(named.predictor),
        blocks,
        covariates,
        several("categorical"),
        several("numeric"),
        one("subjects"),
        *baseline,
    )
    if both := [sheet.names[at] for at in roles.categorical if at in roles.numeric]:
        raise ValueError(f"{listing(both)} cannot be both {option('categorical')} and {option('numeric')}")
    if idle := [sheet.names[at] for at in roles.categorical + roles.numeric if at not in roles.used]:
        notes.append(
            f"{listing(idle)} is not in the model; to adjust for a column, give it to {option('covariates')} too"
        )
    return roles


def labels_in(sheet: Grid, at: int, notation: Notation) -> list[str | None]:
    """A column's labels, with None for a missing one."""
    codes = {tidy(code) for code in notation.na}
    numbers = {float(read.number) for code in codes if (read := read_number(code))}

    def is_absent(cell: str) -> bool:
        return tidy(cell) in _NO_LABEL | codes or bool(
            numbers and (read := read_number(cell)) and float(read.number) in numbers
        )

    cells = sheet.stripped(at).to_pylist()
    absent = set(filter(is_absent, set(cells)))
    return [None if cell in absent else cell for cell in cells]


def _groups(sheet: Grid, at: int, notation: Notation, notes: list[str]) -> list[Hashable]:
    """The groups' labels; as numbers if all are distinct ones, so that 10 comes after 2."""
    labels, about_numbers = sheet.stripped(at).to_pylist(), list[str]()
    cells = read_column(sheet, at, notation, about_numbers)
    if np.isnan(cells.values).any() or cells.relation.any() or np.unique(cells.values).size < len(set(labels)):
        return list(labels)
    notes += about_numbers
    return list(cells.values.tolist())


def _dates(labels: list[str | None]) -> list[object] | None:
    try:
        if all(label is None or _ISO_DATE.fullmatch(label) for label in labels):
            return [label and datetime.datetime.fromisoformat(label) for label in labels]
    except ValueError:
        pass
    return None


def _variable(sheet: Grid, at: int, roles: Roles, notation: Notation, notes: list[str]) -> list[object]:
    """Text, integers, floats or dates, as the column is written or was declared. `resample` decides what they mean."""
    labels, kind = labels_in(sheet, at, notation), getattr(sheet.typed and sheet.typed[at], "type", pa.null())
    if at in roles.categorical or (pa.types.is_dictionary(kind) and at not in roles.numeric):
        return list(labels)
    if dates := _dates(labels):
        return dates
    about_numbers: list[str] = []
    cells = read_column(sheet, at, notation, about_numbers)
    is_text = cells.unreadable | (cells.relation != 0)
    if at in roles.numeric:
        cells.refuse(is_text, sheet.place_in(at), f"is not a number, although {option('numeric')} names its column")
    elif 2 * np.count_nonzero(~np.isnan(cells.values) & ~is_text) <= sum(label is not None for label in labels):
        return list(labels)
    notes += about_numbers
    written = cells.text.filter(~np.isnan(cells.values)).to_pylist()
    are_integers = (
        at not in roles.numeric
        and not pa.types.is_floating(kind)
        and all(text.lstrip("+-").isdecimal() for text in written)
    )
    # Among numbers, stray text stays as it is, to be refused by name.
    return [
        label if stays else None if value != value else int(value) if are_integers else value
        for label, stays, value in zip(labels, is_text, cells.values.tolist(), strict=True)
    ]


def _nests_in(labels: np.ndarray, tested: np.ndarray) -> bool:
    """Whether each label keeps to one group, each group has several labels, and chance would seldom do that."""
    pairs, sizes = np.unique(np.stack([labels, tested]), axis=1), np.bincount(labels)
    if pairs.shape[1] > sizes.size or np.bincount(pairs[1]).min() < 2 or sizes[sizes > 1].sum() < 0.8 * labels.size:
        return False
    shares = np.bincount(tested) / tested.size
    return bool(np.prod((shares ** sizes[:, None]).sum(axis=1)) < _NESTED_BY_CHANCE)


def _note_subjects(sheet: Grid, others: Sequence[int], roles: Roles, notation: Notation, notes: list[str]) -> None:
    def codes(at: int) -> np.ndarray:
        cells = [row if label is None else label for row, label in enumerate(labels_in(sheet, at, notation))]
        return Labels.of(cells, sheet.rows, "", "").codes

    tested = codes(roles.tested)
    for at in (at for at in others if at != roles.tested):
        labels, words = codes(at), columns.words(sheet.names[at])
        count, cells = int(labels.max()) + 1, np.unique(np.stack([labels, tested]), axis=1).shape[1]
        if re.fullmatch(tools.SUBJECTS, words):
            is_allowed_for = at in roles.used and cells == sheet.rows  # pairs, as blocks or a covariate
            is_suspect = 1 < count < sheet.rows and not is_allowed_for
        else:
            is_suspect = not re.fullmatch(tools.SUBGROUPS, words) and _nests_in(labels, tested)
        if is_suspect:
            notes.append(
                f"column {sheet.names[at]!r} looks like subjects or clusters: its {counted(count, 'label')} share "
                f"{sheet.rows:,} samples. The guarantees need independent samples, and can otherwise fail by far; "
                f"{_remedy_for_subjects(sheet.names[at])}"
            )
            return


def _remedy_for_subjects(name: str) -> str:
    return f"give {option('subjects', name)}"


def design_in(
    sheet: Grid, samples: list[str], roles: Roles, others: Sequence[int], notation: Notation, notes: list[str]
) -> dict[str, object]:
    """The keyword arguments of `resample`. `others` are the columns that may name subjects."""

    def variables(places: list[int]) -> dict[str, list[object]] | None:
        return {sheet.names[at]: _variable(sheet, at, roles, notation, notes) for at in places} or None

    design: dict[str, Any] = {"covariates": variables(roles.covariates)}
    if roles.is_predictor:
        design["predictor"] = variables([roles.tested])
    else:
        design["groups"] = _groups(sheet, roles.tested, notation, notes)
    for argument, at in (("blocks", roles.blocks), ("subjects", roles.subjects)):
        if at is not None:
            design[argument] = labels = labels_in(sheet, at, notation)
            if lacking := [sample for sample, label in zip(samples, labels, strict=True) if label is None]:
                raise ValueError(f"the sample sheet gives no {argument[:-1]} for {listing(lacking, 5)}")
    if roles.baseline is not None:
        visits = labels_in(sheet, roles.baseline.column, notation)
        if lacking := [sample for sample, label in zip(samples, visits, strict=True) if label is None]:
            raise ValueError(f"{sheet.label(roles.baseline.column)} gives no visit for {listing(lacking, 5)}")
        design["baseline"] = conditions.rows_where(sheet, [roles.baseline], "baseline", notation, notes)
    if roles.subjects is None:
        _note_subjects(sheet, others, roles, notation, notes)
    return design


def describe(sheet: Grid, roles: Roles, design: dict[str, Any]) -> str:
    """What is tested, for the summary."""
    column = sheet.label(roles.tested)
    if roles.is_predictor:
        return f"the predictor is in {column}"
    sizes = Counter(design["groups"])
    groups = [
        f"{label if isinstance(label, str) else format(label, 'g')!r} ({sizes[label]:,})" for label in sorted(sizes)
    ]
    return f"the groups are in {column}: {', '.join(groups[:12])}{', ...' if groups[12:] else ''}"
