"""Signs that a table holds only a part of its family, or several families."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from jaxmt._host.labels import Labels
from jaxmt._host.options import option
from jaxmt.core.scales import Scale
from jaxmt.tables import columns, tools
from jaxmt.tables.conditions import labels_of
from jaxmt.tables.files import SOURCE_COLUMN
from jaxmt.tables.grid import Grid
from jaxmt.tables.numbers import Cells

_GROUPS_TRIED, _COLUMNS_TRIED, _MOST_LABELS, _ROWS_SAMPLED = 20, 6, 100, 1000
_SOME, _MANY = 20, 50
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


class FamilyWarnings(NamedTuple):
    part: str | None = None  # settled by n
    several: str | None = None  # settled by groups


def _stop_short(p: np.ndarray) -> str | None:
    """Whether the p-values stop short of 1. A whole family nearly always has one that is large."""
    p = p[~np.isnan(p)]
    largest = p.max(initial=0)
    if p.size < _SOME or not 1e-300 < largest <= 0.25 or np.unique(p[:_ROWS_SAMPLED]).size < _SOME // 2:
        return None
    power = math.floor(math.log10(largest))
    steps = (f"1e{power}", f"5e{power}", f"1e{power + 1}") if largest <= 0.1 else ("0.2", "0.25")
    cutoff = next(cutoff for cutoff in map(float, steps) if largest <= cutoff * (1 + 1e-9))
    near, many = largest > 0.7 * cutoff, p.size >= _MANY
    if not ((near or many) if cutoff <= 0.1 else (near and many)):
        return None
    return (
        f"none of the {p.size:,} p-values is above {cutoff:g}, as if the rows had been filtered; "
        f"give the number of tests that were run with {option('n')}"
    )


def _members(labels: Labels) -> Iterator[tuple[str, np.ndarray]]:
    """The largest groups, and the smallest."""
    sizes = np.bincount(labels.codes, minlength=len(labels.names))
    order = [code for code in np.argsort(-sizes, kind="stable") if labels.names[code] is not None]
    for code in dict.fromkeys(order[: _GROUPS_TRIED // 2] + order[-_GROUPS_TRIED // 2 :]):
        yield labels.names[code], np.flatnonzero(labels.codes == code)


def _grouping_columns(grid: Grid, by_name_only: bool) -> list[int]:
    named = [at for at, name in enumerate(grid.layout.names) if columns.words(name) in tools.GROUP_COLUMNS]
    if by_name_only:
        return named
    sample = np.arange(0, grid.rows, grid.rows // _ROWS_SAMPLED + 1)
    others = (
        at
        for at, name in enumerate(grid.layout.names[:_MOST_LABELS])
        if at not in named and name != SOURCE_COLUMN and columns.kind_of(name) is None
        if 2 <= pc.count_distinct(grid.columns[at].take(sample)).as_py() <= min(_MOST_LABELS, sample.size // 3)
    )
    return [*named, *others][:_COLUMNS_TRIED]


class _AdjustedColumn(NamedTuple):
    """One column of adjusted p-values."""

    name: str
    cells: Cells
    p: Cells
    scale: Scale

    def size(self, rows: np.ndarray) -> Size | None:
        return implied_size(self.p, self.scale, self.cells, rows)

    def is_for(self, size: Size, rows: np.ndarray) -> bool:
        """Whether it was computed for these rows. Benjamini and Yekutieli multiply n by a harmonic sum."""
        present = np.count_nonzero(~np.isnan(self.cells.values[rows]))
        return size.low - 0.5 <= rows.size or size.allows(present * (1 / np.arange(1, present + 1)).sum())

    def shortfall(self, size: Size, rows: np.ndarray, group: str | None) -> str | None:
        if self.is_for(size, rows):
            return None
        held = f"the file has {rows.size:,} rows" if group is None else f"group {group!r} has {rows.size:,} rows"
        about = "about " if size.high - size.low > 1 + 1e-5 * size.n else ""
        remedy = option("n", size.n) + ("" if group is None else " for each group")
        adjusted = f"column {self.name!r} was adjusted for {about}{size.n:,} tests"
        return f"{adjusted}, but {held}; if rows were filtered out, give {remedy}"

    def within(self, labels: Labels) -> FamilyWarnings | None:
        """The warnings if the column was adjusted within groups; None unless it fits inside them."""
        members = list(_members(labels))
        fits = [(size, rows, name) for name, rows in members if (size := self.size(rows))]
        if not fits or 2 * len(fits) < sum(rows.size > 2 for _, rows in members):
            return None
        return FamilyWarnings(next(filter(None, (self.shortfall(*fit) for fit in fits)), None))


def _check_against(
    column: _AdjustedColumn, grid: Grid, counted: np.ndarray, groups: Labels | None
) -> FamilyWarnings | None:
    """Check the family against a column of adjusted p-values; None if that follows no known recipe."""
    rows = np.flatnonzero(counted)
    pooled = column.size(rows)
    if pooled and (pooled.allows(grid.rows) or pooled.allows(rows.size)):
        return FamilyWarnings()
    if groups is not None and (found := column.within(groups)):
        return found
    for index in _grouping_columns(grid, by_name_only=pooled is not None) if groups is None else ():
        labels, name = labels_of(grid, [index], counted), grid.layout.names[index].strip()
        if len(set(labels.names) - {None}) > 1 and (found := column.within(labels)):
            return found._replace(
                several=f"all rows were taken as one family, but column {column.name!r} was adjusted within each "
                f"{name!r}; for a family each, give {option('by', name)}"
            )
    return pooled and FamilyWarnings(column.shortfall(pooled, rows, None))


def family_warnings(
    grid: Grid, index: int, scale: Scale, read: Callable[[int], Cells], counted: np.ndarray, groups: Labels | None
) -> FamilyWarnings:
    """Find the warnings about the family.

    `index` is the column of p-values, and `counted` the mask of the family's rows.
    """
    names, p = [name.strip() for name in grid.layout.names], read(index)
    adjusted = [
        at
        for at, name in enumerate(names)
        if at != index and columns.kind_of(name) == "adjusted" and columns.scale_by_name(names, at) == "p"
        # jaxmt's own methods rescale BH's constants, which would read as a larger n.
        if not (name.startswith("p_adjusted") and name.replace("p_adjusted", "rejected") in names)
    ]
    for at in adjusted[:_COLUMNS_TRIED]:
        if found := _check_against(_AdjustedColumn(names[at], read(at), p, scale), grid, counted, groups):
            return found
    return FamilyWarnings(_stop_short(scale.to_p(scale.flip(p.values))))
