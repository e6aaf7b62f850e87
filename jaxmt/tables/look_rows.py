"""A table with a row for each hypothesis and look, as a matrix of p-values, and the results back in its rows."""

import re
import warnings
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmt._host.labels import Labels
from jaxmt._host.options import option
from jaxmt._host.text import listing
from jaxmt.correction import Result
from jaxmt.sequential.looks import Looks
from jaxmt.tables import TableWarning, columns
from jaxmt.tables.grid import Grid
from jaxmt.tables.notation import read_number

_LOOK = re.compile(r"\D*?(\d{1,6})(?:[.,]0*)?")


def _cells(grid: Grid, column: int) -> list[str]:
    return [(cell or "").strip() for cell in grid.columns[column].to_pylist()]


def _look_numbers(grid: Grid, column: int, rows: np.ndarray, planned: int) -> np.ndarray:
    """Each row's look, counted from 0. A cell is a number from 1, perhaps after a word, as in "week 3"."""
    cells, numbers = _cells(grid, column), []
    for row in rows.tolist():
        match = None if cells[row].startswith(("-", "−", ".", ",")) else _LOOK.fullmatch(cells[row])
        if match is None or not 1 <= int(match[1]) <= planned:
            raise ValueError(
                f"{grid.place(row)} has {cells[row]!r} in {grid.label(column)}, but a look must be a whole number from "
                f"1 to the {planned} that were planned"
            )
        numbers.append(int(match[1]) - 1)
    return np.array(numbers, np.int64)


def _is_a_name(cell: str) -> bool:
    return cell.isdecimal() or (bool(cell) and read_number(cell) is None)


def _column_of_hypotheses(
    grid: Grid, rows: np.ndarray, look: np.ndarray, others: set[int], names: tuple[str, ...] | None
) -> int:
    """Find the column that holds the given names, or else the one that names each row of a look once."""
    cells = {at: np.array(_cells(grid, at), object)[rows] for at in range(len(grid.columns)) if at not in others}
    if names is not None:
        shared = {at: len(set(own) & set(names)) for at, own in cells.items()}
        if not any(shared.values()):
            raise ValueError(
                f"no column holds the names {listing(names, 12)}; add one that names each row's hypothesis"
            )
        fitting = [at for at, count in shared.items() if count == max(shared.values())]
    else:
        named = [at for at, own in cells.items() if all(map(_is_a_name, set(own)))]
        fitting = [at for at in named if len(set(zip(cells[at], look, strict=True))) == rows.size]
        recurring = [at for at in fitting if len(set(cells[at])) < rows.size]
        fitting = recurring if np.ptp(look) else fitting[:1]
    groupings = {Labels.of(cells[at], rows.size, "names", "row").codes.tobytes() for at in fitting}
    if len(groupings) == 1:
        return fitting[0]
    problem = "no column names each hypothesis just once for each look"
    if fitting:
        problem = f"the columns {listing([grid.layout.names[at] for at in fitting])} could each name the hypotheses"
    raise ValueError(f"{problem}; say which do with {option('id')}, or pick the rows with {option('where')}")


class LookRows(NamedTuple):
    """Where the rows of the family stand in the matrix."""

    rows: np.ndarray
    hypothesis: np.ndarray
    look: np.ndarray
    names: tuple[str, ...]
    size: int  # of the whole table

    @staticmethod
    def of(
        grid: Grid, rows: np.ndarray, looks: Looks, names: tuple[str, ...] | None, columns_given: "GivenColumns"
    ) -> "LookRows":
        """Lay the rows out. `names` are those of the looks or the method, which the family must then have."""
        headers = grid.layout.names
        at_look = columns.find(headers, columns_given.look, "look")
        look = _look_numbers(grid, at_look, rows, looks.count)
        naming = [columns.find(headers, each, "id") for each in columns_given.hypothesis]
        others = {at_look, *columns.named(headers, columns_given.p)}
        naming = naming or [_column_of_hypotheses(grid, rows, look, others, names)]
        labels = [", ".join(parts) for parts in zip(*(_cells(grid, at) for at in naming), strict=True)]
        labels = [labels[row] for row in rows]
        _check_family(labels, look, names)
        names = names or tuple(dict.fromkeys(labels))
        places = {name: place for place, name in enumerate(names)}
        return LookRows(rows, np.array([places[each] for each in labels]), look, names, grid.rows)

    def matrix(self, values: np.ndarray) -> np.ndarray:
        """Arrange values as (hypothesis, look so far), with NaN where there is no row."""
        matrix = np.full((len(self.names), self.look.max() + 1), np.nan)
        matrix[self.hypothesis, self.look] = values[self.rows]
        return matrix

    def of_hypotheses(self, values: np.ndarray, what: str) -> np.ndarray:
        """Each hypothesis's value of something that each row has, which must be the same at all looks."""
        first = np.zeros(len(self.names), values.dtype)
        first[self.hypothesis[::-1]] = values[self.rows[::-1]]
        if (differs := first[self.hypothesis] != values[self.rows]).any():
            name = self.names[self.hypothesis[differs.argmax()]]
            raise ValueError(f"{what} must be fixed before the first look, but those of {name!r} change")
        return first

    def new_columns(self, result_at: Callable[[int], Result]) -> dict[str, np.ndarray]:
        """Each row's results as of its own look."""
        new = {name: np.full(self.size, np.nan) for name in ("p_sequential", "p_adjusted")}
        new["rejected"] = np.zeros(self.size, bool)
        for look in np.unique(self.look).tolist():
            result, is_here = result_at(look), self.look == look
            for column, values in zip(new.values(), (result.p, result.adjusted, result.reject), strict=True):
                column[self.rows[is_here]] = values[self.hypothesis[is_here]]
        return new


class GivenColumns(NamedTuple):
    p: str
    look: str
    hypothesis: list[str]


def _check_family(labels: list[str], look: np.ndarray, names: tuple[str, ...] | None) -> None:
    if repeated := [pair for pair, count in Counter(zip(labels, look.tolist(), strict=True)).items() if count > 1]:
        name, number = repeated[0]
        raise ValueError(f"{name!r} has several rows at look {number + 1}; pick the rows with {option('where')}")
    if names is None:
        if look.min() > 0:
            warnings.warn(
                f"the table starts at look {look.min() + 1}. It must hold every hypothesis of the plan, also those "
                "that were dropped on the way",
                TableWarning,
                stacklevel=2,
            )
        return
    if others := sorted(set(labels) - set(names)):
        raise ValueError(
            f"the table has {listing(others, 5)}, which the plan lacks; the family is fixed before the first look, so "
            f"pick its rows with {option('where')}"
        )
    if lacking := sorted(set(names) - set(labels)):
        raise ValueError(
            f"the table has no row for {listing(lacking, 5)}; the family is fixed before the first look, so add one, "
            "with NA for a missing p-value"
        )
