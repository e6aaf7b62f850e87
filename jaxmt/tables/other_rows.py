"""Rows of a matrix that are no features: tallies of reads, decoys, contaminants, totals and labels."""

from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from jaxmt._host.options import option
from jaxmt._host.text import counted, listing
from jaxmt.linear.diagnostics.measurements import bookkeeping_columns
from jaxmt.tables import columns, tools
from jaxmt.tables.grid import Grid

_PREFIXES = "REV__", "CON__", "DECOY_", "__"
_LAST_ROWS = 5


def _by_name(grid: Grid, x: np.ndarray) -> np.ndarray:
    names, is_odd = grid.stripped(0).to_pylist(), np.zeros(grid.rows, bool)
    is_odd[bookkeeping_columns(names, x)] = True
    is_odd[[row for row in (0, *range(grid.rows)[-_LAST_ROWS:]) if names[row].lower() in tools.SUMMARY_ROWS]] = True
    return is_odd


def note_other_rows(grid: Grid, samples: Sequence[int], x: np.ndarray, notes: list[str]) -> None:
    """Warn of rows that are no features.

    The warning has the very conditions that leave them out. `x` is (sample, row).
    """
    is_odd, conditions = np.zeros(grid.rows, bool), []
    for at, name in enumerate(grid.names):
        if columns.words(name) in tools.FLAG_COLUMNS and (flagged := pc.equal(grid.stripped(at), "+").to_numpy()).any():
            is_odd |= flagged
            conditions.append(f"{name}!=+")
    if 0 not in samples:
        named = _by_name(grid, x)
        for name in grid.stripped(0).filter(named & ~is_odd).to_pylist():
            start = next((f"{prefix}*" for prefix in _PREFIXES if name.startswith(prefix)), name)
            conditions.append(f"{grid.names[0] or 1}!={start}")
        is_odd |= named
    if is_odd.any():
        examples = listing(grid.stripped(0).filter(is_odd)[:5].to_pylist(), 4)
        advice = " ".join(option("where", condition) for condition in dict.fromkeys(conditions))
        notes.append(
            f"{counted(int(is_odd.sum()), 'row seems', 'rows seem')} to hold tallies, decoys, contaminants or labels "
            f"({examples}), but counted among the features; to leave that out, give {advice}"
        )
