"""A graph's hypotheses among the rows of a table, found by their names."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmt._host.options import option
from jaxmt._host.text import listing
from jaxmt.correction import Result, correct
from jaxmt.graphs.graph import Graph
from jaxmt.graphs.named import NamedHypotheses
from jaxmt.methods.gatekeeping import Gatekeeping
from jaxmt.tables.grid import Grid


def _rows_by(cells: list[str], is_present: np.ndarray, names: tuple[str, ...]) -> tuple[int, ...] | str:
    """The row of each name, or why this column does not give it. A row with a p-value goes before one without."""
    tested = [(cells[row], int(row)) for row in np.flatnonzero(is_present)]
    rows = {cell: row for row, cell in enumerate(cells)} | dict(tested)
    counts = Counter(cell for cell, _ in tested)
    if lacking := [name for name in names if name not in rows]:
        return f"has no row for {listing(lacking, 5)}; add one, with NA for a missing p-value"
    if others := sorted(set(counts) - set(names)):
        return f"also has {listing(others, 5)}, which the graph lacks; pick the rows with {option('where')}"
    if repeated := [name for name, count in counts.items() if count > 1]:
        return f"has {listing(repeated, 5)} more than once; pick the rows with {option('where')}"
    return tuple(rows[name] for name in names)


def rows_of(graph: NamedHypotheses, grid: Grid, is_present: np.ndarray) -> np.ndarray:
    """The row of each hypothesis, in the graph's order. A bare list of p-values is taken to be in that order."""
    if len(grid.columns) == 1:
        return np.arange(is_present.size)
    columns = ([(cell or "").strip() for cell in column.to_pylist()] for column in grid.columns)
    found = [
        (len(set(cells) & set(graph.names)), name, _rows_by(cells, is_present, graph.names))
        for name, cells in zip(grid.layout.names, columns, strict=True)
    ]
    fitting = {rows: name for _, name, rows in found if isinstance(rows, tuple)}
    if len(fitting) > 1:
        raise ValueError(f"the columns {listing(list(fitting.values()))} all hold the graph's names, in other orders")
    if fitting:
        return np.array(next(iter(fitting)))
    shared, name, reason = max(found, key=lambda each: each[0])
    if shared:
        raise ValueError(f"the column {name!r} does not fit the graph: it {reason}")
    raise ValueError(f"no column holds the graph's names, {listing(graph.names, 12)}; add one that names each row")


def correct_rows(rows: np.ndarray, values: np.ndarray, graph: Graph | Gatekeeping, **options: Any) -> Result:
    """Run a graph on a table, with a result for each row."""
    result = correct(values[rows], graph, **options)
    reject, adjusted = np.zeros(values.size, bool), np.full(values.size, np.nan)
    reject[rows], adjusted[rows] = result.reject, result.adjusted
    fields: dict[str, Any] = {"reject": reject, "adjusted": adjusted, "p": values}
    return replace(result, **fields)
