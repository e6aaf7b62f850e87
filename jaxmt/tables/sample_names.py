"""Matching the names of samples between a sheet and a matrix."""

import re
import unicodedata
from collections.abc import Sequence

from jaxmt._host.options import option
from jaxmt._host.text import listing
from jaxmt.tables import columns

_CALLED_SAMPLE = re.compile(r"sample(?: ?(?:id|name))?")


def _folded(name: str) -> str:
    folded = unicodedata.normalize("NFKC", name).casefold()
    return folded.lstrip("0") or "0" if folded.isdecimal() else folded


class Finder:
    """From a name to the places in a matrix that have it: exactly, or else in another case or without leading zeros."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self.exact: dict[str, list[int]] = {}
        self.folded: dict[str, list[int]] = {}
        for at, name in enumerate(names):
            if name:
                self.exact.setdefault(name, []).append(at)
                self.folded.setdefault(_folded(name), []).append(at)

    def __call__(self, name: str) -> list[int]:
        return self.exact.get(name) or self.folded.get(_folded(name), [])

    def matches(self, cells: Sequence[str]) -> int:
        return len({cell for cell in cells if self(cell)})

    def places(self, samples: list[str], unit: str) -> list[int]:
        """Find each sample's place. `unit` is "column" or "row"."""
        if absent := [sample for sample in samples if not self(sample)]:
            alike = [name for name in self.names if any(_folded(each) in _folded(name) for each in absent[:5] if each)]
            hint = f"it has {listing(alike, 5, 200)}" if alike else f"its {unit}s are {listing(self.names, 8)}"
            raise ValueError(f"the matrix has no {unit} for the samples {listing(absent, 5)} of the sheet; {hint}")
        if repeated := [sample for sample in samples if len(self(sample)) > 1]:
            raise ValueError(f"the matrix has more than one {unit} called {listing(repeated, 5)}")
        return [self(sample)[0] for sample in samples]


def are_row_numbers(column: Sequence[str]) -> bool:
    """Whether a column numbers the rows as R and pandas do: in order, under no name. `column` starts with its name."""
    name, *cells = column
    return not name and any(cells == list(map(str, range(first, first + len(cells)))) for first in (0, 1))


def sample_column(table: list[list[str]], find: Finder, wanted: str | None, notes: list[str]) -> int:
    """Find the column that names the most samples of the matrix.

    `table` has a list for each column, from its name on.
    """
    header = [cells[0] for cells in table]
    if wanted is not None:
        return columns.find(header, wanted, "sample")
    called_sample = [at for at, name in enumerate(header) if _CALLED_SAMPLE.fullmatch(columns.words(name))]
    distinct = [at for at, cells in enumerate(table) if len(set(cells[1:])) == len(cells) - 1]
    matches = [find.matches(cells[1:]) for cells in table]
    best = [at for at, count in enumerate(matches) if count == max(matches)]
    if not any(matches) or (called_sample and not set(best) & set(distinct) and called_sample[0] in distinct):
        return next(iter(called_sample + [at for at, name in enumerate(header) if name]), 0)
    named = [at for at in best if header[at]] or best
    if any(table[at][1:] != table[named[0]][1:] for at in named):
        raise ValueError(
            f"the columns {listing([header[at] for at in named])} of the sample sheet could each name the samples; "
            f"choose one with {option('sample')}"
        )
    if are_row_numbers(table[named[0]]) and (others := [header[at] for at in called_sample or distinct if header[at]]):
        notes.append(
            f"the samples were matched by the sheet's row numbers, since the matrix has none of the names in "
            f"{listing(others, 3)}; if that is right give {option('sample', named[0] + 1)}, and else use the same "
            "names in both"
        )
    return named[0]
