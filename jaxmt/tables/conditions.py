"""Rows picked by their cells: by a condition such as `TEST=ADD` or `logFC>1`, or by their labels."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmt._host.labels import Labels
from jaxmt._host.options import option
from jaxmt._host.text import listing
from jaxmt.tables import columns
from jaxmt.tables.grid import Grid
from jaxmt.tables.number_columns import Notation, read_column, read_value

_ORDERINGS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}


class Condition(NamedTuple):
    column: int
    relation: str
    value: str
    absolute: bool = False


def as_list(given: object) -> list[Any]:
    """An option that may be left out, given once, or given several times."""
    return [] if given is None else list(given) if isinstance(given, list | tuple | set) else [given]


def _parse(text: str, names: Sequence[str], argument: str) -> Condition:
    """Parse one condition. A name may itself hold a sign, as R's Pr(>|t|) does."""
    signs = list(re.finditer(r"[<>!=]=|[<>=]", text)) if isinstance(text, str) else []
    if not signs:
        raise ValueError(f"{option(argument)} takes COLUMN=VALUE, or the same with !=, <, <=, > or >=; got {text!r}")
    exact = {name.strip() for name in names}
    sign = next((sign for sign in reversed(signs) if text[: sign.start()].strip() in exact), signs[0])
    name = text[: sign.start()].strip()
    inner = None if name in exact else re.fullmatch(r"abs\((.*)\)|\|(.*)\|", name)
    column = columns.find(names, name if inner is None else inner[1] or inner[2] or "", argument)
    return Condition(column, sign[0].replace("==", "="), text[sign.end() :].strip(), inner is not None)


def parse(given: object, names: Sequence[str], argument: str) -> list[Condition]:
    """Parse conditions from text, a list of texts, or a dict from columns to their values."""
    if not isinstance(given, Mapping):
        return [_parse(text, names, argument) for text in as_list(given)]
    return [
        Condition(columns.find(names, name, argument), "=", str(value))
        for name, values in given.items()
        for value in as_list(values)
    ]


def is_about(text: str, names: Sequence[str], and_not: Sequence[str]) -> bool:
    """Whether a condition names a column of one table, and none of another."""

    def fits(names: Sequence[str]) -> bool:
        try:
            return bool(parse(text, names, "where"))
        except ValueError:
            return False

    return fits(names) and not fits(and_not)


def _equal(grid: Grid, condition: Condition, notation: Notation, notes: list[str]) -> np.ndarray:
    """Which cells equal a condition's value.

    As text if any cell is that text, so that 250.10 is not 250.1; else in any case, as a number, or by its start.
    """
    text, value = grid.stripped(condition.column), condition.value
    rows = pc.equal(text, value).to_numpy()
    if not rows.any():
        rows = pc.equal(pc.utf8_lower(text), value.lower()).to_numpy()
    if not rows.any() and (number := read_value(value, grid, condition.column, notation)) is not None:
        rows = read_column(grid, condition.column, notation._replace(na=()), notes).values == number
    if not rows.any() and len(value) > 1 and value.endswith("*"):
        rows = pc.starts_with(text, value[:-1]).to_numpy()
    return rows


def _meets(grid: Grid, condition: Condition, argument: str, notation: Notation, notes: list[str]) -> np.ndarray:
    name = grid.layout.names[condition.column].strip()
    if condition.relation in _ORDERINGS:
        if (number := read_value(condition.value, grid, condition.column, notation)) is None:
            raise ValueError(f"{option(argument)} compares {name!r} with {condition.value!r}, which is not a number")
        cells = read_column(grid, condition.column, notation, notes)
        cells.refuse(
            cells.unreadable, lambda row: f"{grid.place(row)}, column {name!r}", f"is no number for {option(argument)}"
        )
        values = np.abs(cells.values) if condition.absolute else cells.values
        return np.asarray(_ORDERINGS[condition.relation](values, number))
    if condition.absolute:
        raise ValueError(f"{option(argument)} takes an absolute value only with <, <=, > or >=")
    rows = _equal(grid, condition, notation, notes)
    if condition.relation == "=" and grid.rows and not rows.any():
        found = listing(pc.unique(grid.stripped(condition.column))[:11].to_pylist(), 10)
        raise ValueError(f"no row has {name}={condition.value}; give {option(argument)} one of {found}")
    return rows if condition.relation == "=" else ~rows


def rows_where(
    grid: Grid, conditions: list[Condition], argument: str, notation: Notation, notes: list[str]
) -> np.ndarray:
    """The rows that meet all conditions, of which several values for one column are alternatives."""
    parts: dict[Hashable, np.ndarray] = {}
    for condition in conditions:
        key = condition.column if condition.relation == "=" else condition
        parts[key] = parts.get(key, False) | _meets(grid, condition, argument, notation, notes)
    return np.logical_and.reduce([np.ones(grid.rows, bool), *parts.values()])


def labels_of(grid: Grid, indices: Sequence[int], rows: np.ndarray | None = None) -> Labels:
    """Each row's label, from one column or several. An empty cell, or a row outside the mask `rows`, has None."""
    parts = [pc.if_else(pc.equal(text, ""), None, text) for text in map(grid.stripped, indices)]
    text = parts[0] if len(parts) == 1 else pc.binary_join_element_wise(*parts, ", ")
    text = text if rows is None else pc.if_else(rows, text, None)
    distinct = pc.dictionary_encode(pc.cast(text, pa.large_string()).combine_chunks(), null_encoding="encode")
    return Labels(distinct.dictionary.to_pylist(), distinct.indices.to_numpy().astype(np.int64))
