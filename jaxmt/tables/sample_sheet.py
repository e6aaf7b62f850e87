"""The sheet that says which columns of a matrix are samples, and what is known of each."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxmt._host.options import option
from jaxmt._host.text import listing
from jaxmt.tables import columns
from jaxmt.tables.grid import Grid
from jaxmt.tables.notation import MISSING, Written, read_number, tidy

_NO_ENTRY = frozenset(MISSING) - {"none", "null"}  # those two may name a group
_REMARKS = re.compile(r"(?:remark|comment|note|description|annotation|info|memo|bemerkung|kommentar)(?:s|en|e)?")


class SheetColumns(NamedTuple):
    """The columns that the user has named."""

    sample: str | None = None
    group: str | None = None
    blocks: str | None = None
    predictor: str | None = None
    covariates: Sequence[str] | None = None


class Sheet(NamedTuple):
    """The samples that have a group, by their columns in the matrix. The others are `left_out`."""

    samples: list[int]
    groups: Sequence[str | float | None] | None = None
    blocks: list[str] | None = None
    left_out: Sequence[int] = ()
    predictor: dict[str, Sequence[str | float | None]] | None = None  # by the column's name
    covariates: dict[str, Sequence[str | float | None]] | None = None


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def finder(names: Sequence[str]) -> Callable[[str], list[int]]:
    """From a name to the matrix's columns that have it: exactly, or else in another case."""
    exact: dict[str, list[int]] = {}
    folded: dict[str, list[int]] = {}
    for at, name in enumerate(names):
        if name:
            exact.setdefault(name, []).append(at)
            folded.setdefault(_folded(name), []).append(at)
    return lambda name: exact.get(name) or folded.get(_folded(name), [])


def _is_absent(cell: str) -> bool:
    return tidy(cell) in _NO_ENTRY


def _as_numbers(labels: list[str]) -> Sequence[str | float | None]:
    """Numbers, if all are distinct ones, so that 10 comes after 2."""
    read = {label: read_number(label) for label in labels}
    values = {label: float(each.number) for label, each in read.items() if each and not each.relation}
    return [values[label] for label in labels] if len(set(values.values())) == len(read) else list(labels)


def _as_variable(cells: list[str]) -> Sequence[str | float | None]:
    """None for a missing value. Among numbers, stray text stays as it is, to be refused by name."""
    read = [None if _is_absent(cell) else read_number(cell) or cell for cell in cells]
    are_numbers = [isinstance(each, Written) and not each.relation for each in read]
    mostly_numbers = 2 * sum(are_numbers) > sum(each is not None for each in read)
    return [
        float(each.number) if isinstance(each, Written) and is_number and mostly_numbers else each and cell
        for each, cell, is_number in zip(read, cells, are_numbers, strict=True)
    ]


def _sample_column(table: list[list[str]], find: Callable[[str], list[int]], wanted: str | None) -> int:
    """The one whose cells name the most columns of the matrix. `table` has a list for each column."""
    header = [cells[0] for cells in table]
    if wanted is not None:
        return columns.find(header, wanted, "sample")
    matches = [len({cell for cell in cells[1:] if find(cell)}) for cells in table]
    if not any(matches):
        return next((at for at, name in enumerate(header) if name), 0)  # row numbers have no name
    best = [at for at, count in enumerate(matches) if count == max(matches)]
    named = [at for at in best if header[at]] or best
    if any(table[at][1:] != table[named[0]][1:] for at in named):
        raise ValueError(
            f"the columns {listing([header[at] for at in named])} of the sample sheet could each name the samples; "
            f"choose one with {option('sample')}"
        )
    return named[0]


def _group_column(table: list[list[str]], sample: int, taken: list[int]) -> int:
    """The only one left, apart from row numbers, empty columns and remarks."""
    header = [cells[0] for cells in table]
    left = [at for at in range(len(table)) if at not in (sample, *taken) and any(table[at][1:])]

    def could_be_groups(at: int) -> bool:
        cells = table[at][1:]
        is_remark = _REMARKS.fullmatch(columns.words(header[at])) or 2 * cells.count("") > len(cells)
        return not is_remark and len(set(cells)) < len(cells)

    likely = left if len(left) < 2 else [at for at in left if could_be_groups(at)]
    if len(likely) != 1:
        remedy = f"; name the group's with {option('group')}" if left else ""
        raise ValueError(
            f"the sample sheet must have a sample's name and its group, but its columns are {listing(header)}{remedy}"
        )
    return likely[0]


def _places_in_matrix(samples: list[str], find: Callable[[str], list[int]], matrix: Grid) -> list[int]:
    if absent := [sample for sample in samples if not find(sample)]:
        names = [name.strip() for name in matrix.layout.names]
        alike = [name for name in names if any(_folded(sample) in _folded(name) for sample in absent[:5] if sample)]
        hint = f"it has {listing(alike, 5, 200)}" if alike else f"its columns are {listing(names, 8)}"
        if set(absent) <= set(matrix.stripped(0).to_pylist()):
            hint = "it has them in its rows, so give its transpose"
        raise ValueError(f"the matrix has no column for the samples {listing(absent, 5)} of the sheet; {hint}")
    if repeated := [sample for sample in samples if len(find(sample)) > 1]:
        raise ValueError(f"the matrix has more than one column called {listing(repeated, 5)}")
    return [find(sample)[0] for sample in samples]


def _first_sample_row(samples: list[str], groups: list[str], find: Callable[[str], list[int]]) -> int:
    """0 without a header. A title may have been taken for the header, which then follows it."""

    def is_header(row: int) -> bool:
        # A header may share its name with the matrix's identifiers, and a group may share its name with the header.
        names_a_sample = bool(find(samples[row])) and (find(samples[row]) != [0] or groups.count(groups[row]) > 1)
        return not names_a_sample

    if not is_header(0):
        return 0
    follows_a_title = len(samples) > 2 and is_header(1) and find(samples[2]) and groups.count(groups[1]) == 1
    return 2 if follows_a_title and not _is_absent(groups[1]) and not re.search(r"\d", samples[1]) else 1


def read_sheet(grid: Grid, matrix: Grid, named: SheetColumns) -> Sheet:
    header, find = [name.strip() for name in grid.layout.names], finder([n.strip() for n in matrix.layout.names])
    table = [[name, *grid.stripped(at).to_pylist()] for at, name in enumerate(header)]
    sample = _sample_column(table, find, named.sample)
    block = None if named.blocks is None else columns.find(header, named.blocks, "blocks")
    covariates = [columns.find(header, name, "covariates") for name in named.covariates or ()]
    if named.predictor is not None:
        group = columns.find(header, named.predictor, "predictor")
    elif named.group is None:
        group = _group_column(table, sample, [*covariates, *([] if block is None else [block])])
    else:
        group = columns.find(header, named.group, "group")

    rows = range(_first_sample_row(table[sample], table[group], find), len(table[sample]))
    counts = Counter(tuple(find(table[sample][row])) or table[sample][row] for row in rows)
    if repeated := {name for row in rows if counts[tuple(find(name := table[sample][row])) or name] > 1 and name}:
        raise ValueError(f"the sample sheet names {listing(sorted(repeated), 5)} more than once")
    # A missing predictor is refused later, as a missing covariate is.
    used = [row for row in rows if not _is_absent(table[group if named.predictor is None else sample][row])]
    if not used:
        raise ValueError(f"the sample sheet has no sample with an entry in the column {header[group]!r}")

    def variables(places: list[int]) -> dict[str, Sequence[str | float | None]] | None:
        return {header[at]: _as_variable([table[at][row] for row in used]) for at in places} or None

    if block is not None and (lacking := [table[sample][row] for row in used if _is_absent(table[block][row])]):
        raise ValueError(f"the sample sheet gives no block for {listing(lacking, 5)}")
    return Sheet(
        _places_in_matrix([table[sample][row] for row in used], find, matrix),
        _as_numbers([table[group][row] for row in used]) if named.predictor is None else None,
        None if block is None else [table[block][row] for row in used],
        [at for row in sorted(set(rows) - set(used)) for at in find(table[sample][row])],
        variables([] if named.predictor is None else [group]),
        variables(covariates),
    )
