"""The one way from columns of text to numbers: settle the decimal mark, drop thousands separators, read the cells."""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxmt._host.options import option
from jaxmt.tables.digit_groups import (
    DECIMAL_MARKS,
    Guess,
    guessed_mark,
    proven_mark,
    without_digit_groups,
    without_gaps,
)
from jaxmt.tables.grid import Grid
from jaxmt.tables.notation import read_number
from jaxmt.tables.numbers import Cells, read_cells

_WITNESS_ROWS, _WITNESS_COLUMNS = 200, 50


class Notation(NamedTuple):
    """What the user says about a file's numbers."""

    na: Sequence[str] = ()
    decimal: str | None = None

    def with_zero_as_a_value(self) -> "Notation":
        """The notation without 0 as a code for missing, which suits intensities and not a dose or a weight."""
        return self._replace(na=[code for code in self.na if not (read := read_number(code)) or float(read.number)])


def _example(grid: Grid, indices: Sequence[int], guess: Guess) -> str:
    column, row = indices[guess.example[0]], guess.example[1]
    return f"{grid.place_in(column)(row)}: {grid.columns[column][row].as_py()!r}"


def _reading(grid: Grid, indices: Sequence[int], guess: Guess) -> str:
    cell = grid.columns[indices[guess.example[0]]][guess.example[1]].as_py()
    name, other = ("point", "comma") if guess.mark == "." else ("comma", "point")
    how = f"a decimal {name}" if guess.mark in cell else "a thousands separator"
    return (
        f"{_example(grid, indices, guess)} was read with {how}; if the file has decimal {other}s, give "
        f"{option('decimal', other)}"
    )


def read_measurements(grid: Grid, indices: Sequence[int], notation: Notation, notes: list[str]) -> np.ndarray:
    """A matrix's columns, as the rows of an array. They decide on their decimal mark together, or are refused."""
    texts = [without_gaps(grid.columns[at]) for at in indices]
    mark = DECIMAL_MARKS[notation.decimal] if notation.decimal else proven_mark(texts)
    if mark is None and (guess := guessed_mark(texts)):
        mark = guess.mark
        if guess.doubt == "open":
            raise ValueError(
                f"{_example(grid, indices, guess)} may have a thousands separator or a decimal mark, and the file "
                f"leaves that open; give {option('decimal', 'point')} or {option('decimal', 'comma')}"
            )
        if guess.doubt == "some":
            notes.append(_reading(grid, indices, guess))
    values = np.empty((len(indices), grid.rows))
    problem = (
        f"is not a number; if it marks a missing value give {option('na')}, or leave the row out with {option('where')}"
    )
    for row, text, at in zip(values, texts, indices, strict=True):
        cells = read_cells(without_digit_groups(text, mark), notation.na)
        cells.refuse(cells.unreadable | (cells.relation != 0), grid.place_in(at), problem)
        row[:] = cells.values
    return values


def _mark_of_the_file(grid: Grid) -> str | None:
    heads = (without_gaps(column[:_WITNESS_ROWS]) for column in grid.columns)
    numeric = (head for head in heads if not read_cells(without_digit_groups(head, None)).unreadable.any())
    return proven_mark(list(islice(numeric, _WITNESS_COLUMNS)))


def decimal_mark(grid: Grid, index: int, notation: Notation, notes: list[str]) -> str | None:
    """Settle a column's decimal mark.

    By its cells, by the user, by the other columns, or else by a guess with a warning.
    """
    text = without_gaps(grid.columns[index])
    mark = proven_mark([text]) or DECIMAL_MARKS.get(notation.decimal or "")
    if mark is not None:
        return mark
    mark, guess = _mark_of_the_file(grid), guessed_mark([text])
    if mark is not None or guess is None:
        return mark
    if guess.doubt != "none":
        notes.append(_reading(grid, [index], guess))
    return guess.mark


def read_column(grid: Grid, index: int, notation: Notation, notes: list[str]) -> Cells:
    text = without_digit_groups(without_gaps(grid.columns[index]), decimal_mark(grid, index, notation, notes))
    return read_cells(text, notation.na)._replace(original=grid.columns[index])


def read_value(value: str, grid: Grid, index: int, notation: Notation) -> float | None:
    """A number that the user typed, to compare with a column. A comma before three digits means what it does there."""
    text = without_gaps(pa.chunked_array([[value]]))
    mark = proven_mark([text]) or ("," in value and decimal_mark(grid, index, notation, [])) or "."
    number = read_number(without_digit_groups(text, mark)[0].as_py())
    return None if number is None or number.relation else float(number.number)
