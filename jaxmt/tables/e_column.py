"""The column of e-values in a table."""

import re
from collections.abc import Callable

import numpy as np

from jaxmt._host.options import option
from jaxmt._host.text import listing
from jaxmt.core.scales import EScale
from jaxmt.tables import columns
from jaxmt.tables.grid import Grid
from jaxmt.tables.numbers import Cells

_NAME = re.compile(r"(?P<log>log|ln)?e(?:vals?|values?)?")


def find_e_column(grid: Grid, column: str | int | None, scale: EScale) -> int:
    """Find the column that was named, or that is called e or e-value, or the only one."""
    names = grid.layout.names
    if column is not None:
        index = columns.find(names, column)
    else:
        matches = [_NAME.fullmatch(columns.words(name).replace(" ", "")) for name in names]
        found = [at for at, match in enumerate(matches) if match and bool(match["log"]) == bool(scale.log)]
        if len(found) != 1 and len(names) > 1:
            raise ValueError(f"say which column holds the e-values, with {option('column')}: {listing(names)}")
        index = found[0] if found else 0
    if columns.is_plainly_p(names[index]):
        raise ValueError(f"{grid.label(index)} holds p-values, by its name, and those are no e-values")
    return index


def e_values(cells: Cells, scale: EScale, place: Callable[[int], str]) -> np.ndarray:
    """Read e-values. One that is given as a bound, such as >1000, gets the least that it can be."""
    is_infinite = np.zeros(cells.values.size, bool)
    for row in np.flatnonzero(cells.unreadable):
        is_infinite[row] = cells.original[int(row)].as_py().strip().lower().lstrip("+") in ("inf", "infinity")
    cells.refuse(
        cells.unreadable & ~is_infinite, place, f"is not a number; if it marks a missing value, give {option('na')}"
    )
    cells.refuse(scale.outside(cells.values), place, f"is no e-value, since it is negative; see {option('scale')}")
    return np.where(is_infinite, np.inf, np.where(cells.relation < 0, scale.of_e(0.0), cells.values))
