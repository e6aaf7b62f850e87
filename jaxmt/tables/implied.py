"""The size of the family that a column of adjusted p-values was computed for.

Each row gives a range for n under a recipe, since its digits are rounded. A recipe fits if nearly all ranges meet.
"""

from typing import NamedTuple

import numpy as np

from jaxmt.core.scales import Scale
from jaxmt.tables.numbers import Cells

_ROWS_USED = 1000
_AGREEING = 0.8  # DAVID, for one, loses digits at its smallest p-values
_SLACK = 1e-6  # for arithmetic in float32


class Size(NamedTuple):
    n: int
    low: float
    high: float
    agreeing: float  # the share of rows

    def allows(self, size: float) -> bool:
        return self.low - 0.5 <= size <= self.high + 0.5


def _consensus(low: np.ndarray, middle: np.ndarray, high: np.ndarray) -> Size | None:
    if middle.size < 2:
        return None
    starts, ends = np.sort(low), np.sort(high)
    depth = np.arange(1, starts.size + 1) - np.searchsorted(ends, starts)
    least = starts[depth.argmax()]
    most = high[(low <= least) & (high >= least)].min(initial=np.inf)
    n = np.clip(np.median(middle), least, most)
    if depth.max() < _AGREEING * middle.size or not n < 2**53:
        return None
    return Size(round(n), float(least), float(most), depth.max() / middle.size)


def _ranges(cells: Cells, rows: np.ndarray, scale: Scale) -> np.ndarray:
    """The least, the written and the greatest value of each, as plain p-values."""
    values = scale.flip(cells.values[rows]) + np.outer([-1, 0, 1], cells.half_steps(rows))
    return (scale.to_p(values) * [[1 - _SLACK], [1], [1 + _SLACK]]).clip(1e-305, 1 - 1e-16)


def implied_size(p: Cells, scale: Scale, adjusted: Cells, rows: np.ndarray) -> Size | None:
    """Infer n by Bonferroni's, Šidák's, Holm's or Benjamini and Hochberg's recipe.

    The last two need the top of the list.
    """
    rows = rows[~np.isnan(p.values[rows] + adjusted.values[rows])]
    raw, q = scale.to_p(scale.flip(p.values[rows])), adjusted.values[rows]
    usable = (raw > 1e-300) & (q > 0) & (q < 1) & (p.relation[rows] == 0) & (adjusted.relation[rows] == 0)
    if usable.sum() < 2 or (q > 1).any():
        return None
    last = min(_ROWS_USED, usable.sum()) - 1
    top = np.flatnonzero(q <= np.partition(q[usable], last)[last])
    top = top[np.lexsort((raw[top], q[top]))]
    steps = np.diff(q[top]) > 0
    # Step-up values are exact at the end of a run of equal ones, and step-down values at its start.
    # The last run may go on beyond the file.
    ends, starts = np.append(steps, q[top[-1]] < q.max()), np.insert(steps, 0, True)
    used = usable[top] & (ends | starts | (np.arange(top.size) >= top.size - _ROWS_USED))
    rank, chosen, ends, starts = np.flatnonzero(used) + 1, rows[top[used]], ends[used], starts[used]
    p_range, q_range = _ranges(p, chosen, scale)[::-1], _ranges(adjusted, chosen, Scale("p"))
    with np.errstate(over="ignore"):
        ratio, sidak = q_range / p_range, np.log1p(-q_range) / np.log1p(-p_range)
        recipes = ratio, (ratio * rank)[:, ends], sidak, (ratio + rank - 1)[:, starts]
    sizes = [size for each in recipes if (size := _consensus(*each))]
    best = max((size.agreeing for size in sizes), default=0)
    sizes = [size for size in sizes if size.agreeing == best]
    return next((size for size in sizes if size.allows(rows.size)), next(iter(sizes), None))
