"""`read_table`: find the p-values in a user's files, and keep everything else as text."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, Literal, cast

import numpy as np

from jaxmt._host import checks
from jaxmt._host.labels import Labels
from jaxmt._host.options import option
from jaxmt._host.plain_data import packed, unpacked
from jaxmt._jax.types import Count, EnvelopeName, EScaleName, File, ScaleName
from jaxmt.core.scales import E_SCALES, SCALES, find_scale
from jaxmt.correction import Result, correct
from jaxmt.envelopes import Bound, posthoc
from jaxmt.graphs.graph import Graph
from jaxmt.graphs.named import NamedHypotheses
from jaxmt.methods import DEFAULT_METHOD
from jaxmt.methods.choice import ProcedureLike
from jaxmt.methods.gatekeeping import Gatekeeping
from jaxmt.tables import TableWarning, columns, conditions, graph_rows, numbers, terms, tools
from jaxmt.tables.e_column import e_values, find_e_column
from jaxmt.tables.family_checks import FamilyWarnings, family_warnings
from jaxmt.tables.files import Format, read_grid
from jaxmt.tables.grid import Grid, row_number
from jaxmt.tables.layout import HeaderHint, Layout, Record
from jaxmt.tables.number_columns import Notation, read_column
from jaxmt.tables.numbers import Cells
from jaxmt.tables.p_column import find_p_column
from jaxmt.tables.writer import write_table

_PARTS = Grid, Layout, Record, Labels, FamilyWarnings, Notation


@dataclass(frozen=True, eq=False)
class Table:
    """A file's p-values, from `read_table`, with all its other columns kept as text.

    Attributes:
        values: a p-value for each row, on `scale`; NaN where it is missing or outside the family.
        neglog10: the same as −log10 p, if plain p-values such as 1e-400 are past float64's range; otherwise None.
        scale: that of `values`.
        column: the name of the column of p-values.
        place: where they were found, in words.
        notes: every doubt about the file, in a sentence each.
        grid: all cells, for writing.
        remarks: what the file or an option settled.
        left_out: the number of rows outside the family.
        groups: each row's label, if `by` was given.
        weights: each row's weight, if `weights` was given.
        doubts: the notes that an option of `correct` can settle.
        notation: the `na` and `decimal` that it was read with.
    """

    values: np.ndarray = field(repr=False)
    neglog10: np.ndarray | None = field(repr=False)
    scale: ScaleName | EScaleName
    column: str
    place: str
    notes: tuple[str, ...]
    grid: Grid = field(repr=False)
    remarks: tuple[str, ...] = ()
    left_out: int = 0
    groups: Labels | None = field(default=None, repr=False)
    weights: np.ndarray | None = field(default=None, repr=False)
    doubts: FamilyWarnings = field(default=FamilyWarnings(), repr=False)
    notation: Notation = field(default=Notation(), repr=False)
    _is_counted: np.ndarray | None = field(default=None, repr=False)  # for each row, if any is outside the family

    @property
    def names(self) -> list[str]:
        """The names of all columns."""
        return self.grid.layout.names

    @property
    def missing(self) -> int:
        """The number of rows of the family that have no p-value."""
        return int(np.isnan(self.values).sum()) - self.left_out

    def _rows_of_the_family(self) -> np.ndarray:
        return np.arange(self.values.size) if self._is_counted is None else np.flatnonzero(self._is_counted)

    def text(self, name: str | int) -> list[str]:
        """Get a column exactly as it is written.

        Args:
            name: its name, or its number from 1.

        Returns:
            Its cells.

        Raises:
            ValueError: if there is no such column.
        """
        return self.grid.columns[columns.find(self.names, name)].to_pylist()

    def select(self, *wanted: str) -> np.ndarray:
        """Pick rows, as a set for a `Bound`.

        Args:
            *wanted: conditions such as "logFC>1", "abs(logFC)>1" or "pathway=Wnt".

        Returns:
            A mask of the rows that meet all of them.

        Raises:
            ValueError: if a condition cannot be read, or names no column.
        """
        notes: list[str] = []
        rows = conditions.rows_where(
            self.grid, conditions.parse(wanted, self.names, "select"), "select", self.notation, notes
        )
        for note in dict.fromkeys(notes):
            warnings.warn(note, TableWarning, stacklevel=2)
        return rows

    def labels(self, *names: str | int) -> Labels:
        """Label the rows, for `Bound.by` or `groups=`.

        Args:
            *names: the columns, by name or by number from 1.

        Returns:
            Each row's label. An empty cell has none.

        Raises:
            ValueError: if there is no such column.
        """
        return conditions.labels_of(self.grid, [columns.find(self.names, name, "by") for name in names])

    def correct(self, method: ProcedureLike | Graph | Gatekeeping = DEFAULT_METHOD, **options: Any) -> Result:
        """Run `jaxmt.correct` on the values, at their scale, and with the table's groups and weights.

        Args:
            method: a name, a `Procedure`, or a `Graph` or `Gatekeeping`, whose names one of the columns must hold.
            **options: those of `jaxmt.correct`, such as `alpha`, `gamma` and `n`.

        Returns:
            A `Result` with an entry for each row.

        Raises:
            ValueError: as `jaxmt.correct` does.

        Warns:
            TableWarning: if the rows seem to be a part of a family, or several families.
        """
        own_groups = options.get("groups") is None
        own = {"groups": self.groups, "weights": self.weights}
        options |= {name: value for name, value in own.items() if options.get(name) is None}
        run: Any = correct
        if isinstance(method, NamedHypotheses):
            run = partial(graph_rows.correct_rows, graph_rows.rows_of(method, self.grid, ~np.isnan(self.values)))
        result = run(self.values, method, scale=self.scale, **options)
        if self.neglog10 is not None:
            result = replace(result, on_log_scale=run(self.neglog10, method, scale="neglog10", **options))
        if isinstance(method, NamedHypotheses):  # it says itself what the family is
            return result
        if options.get("n") is None:
            self._warn_of_part(result.total("n"))
        if self.doubts.several and own_groups:
            warnings.warn(self.doubts.several, TableWarning, stacklevel=2)
        return replace(result, missing=cast(Count, self.missing)) if options["groups"] is None else result

    def posthoc(self, method: EnvelopeName = "robust", **options: Any) -> Bound:
        """Run `jaxmt.posthoc` on the values, as one family.

        Args:
            method: as in `jaxmt.posthoc`.
            **options: its others, such as `alpha` and `n`.

        Returns:
            A `Bound`. `bound.by(table.labels(name))` bounds each group.

        Raises:
            ValueError: if the table has weights, or as `jaxmt.posthoc` does.
        """
        if self.weights is not None:
            raise ValueError("a post hoc bound takes no weights")
        values, scale = (self.values, self.scale) if self.neglog10 is None else (self.neglog10, "neglog10")
        bound = posthoc(values, method, scale=cast(ScaleName, scale), **options)
        if options.get("n") is None:
            self._warn_of_part(bound.n)
        return bound

    def _warn_of_part(self, n: int) -> None:
        if self.doubts.part and n == np.count_nonzero(~np.isnan(self.values)):
            warnings.warn(self.doubts.part, TableWarning, stacklevel=3)

    def write(self, result: Result, path: str | os.PathLike[str] | None = None) -> None:
        """Write the rows with `p_adjusted` and `rejected` appended; for e-values, `e_adjusted` or `loge_adjusted`.

        Args:
            result: from this table's `correct`.
            path: a file, whose extension picks the format; by default standard output.

        Raises:
            ValueError: if the result is for other rows.
            OSError: if the file cannot be written. An existing one stays whole.
        """
        if np.shape(result.reject) != self.values.shape:
            raise ValueError(
                f"the result has shape {np.shape(result.reject)}, but the table has {self.values.size} rows"
            )
        write_table(self.grid, result, path)

    def __getstate__(self) -> dict[str, Any]:
        return packed(vars(self) | {"grid": self.grid._replace(place=None)}, _PARTS)  # type: ignore[arg-type]

    def __setstate__(self, state: dict[str, object]) -> None:
        state = unpacked(state, _PARTS)
        vars(self).update(state, grid=state["grid"]._replace(place=row_number))


def _groups(grid: Grid, by: list[int], counted: np.ndarray, present: np.ndarray) -> Labels:
    labels = conditions.labels_of(grid, by, counted)
    if (lacking := present & (labels.without_missing(False, "").codes < 0)).any():
        raise ValueError(f"{grid.place(int(lacking.argmax()))} has a p-value, but its cell for {option('by')} is empty")
    return labels


def _weights(cells: Cells, present: np.ndarray, place: Callable[[int], str]) -> np.ndarray:
    cells.refuse(present & (cells.unreadable | (cells.relation != 0)), place, "is not a number, as a weight must be")
    cells.refuse(present & np.isnan(cells.values), place, "is a missing weight beside a p-value")
    weights = np.where(present, cells.values, 0)
    cells.refuse((weights < 0) | np.isinf(weights), place, "is no weight: weights must be finite and not negative")
    return weights


def read_table(
    file: File | Sequence[File],
    *,
    column: str | int | None = None,
    scale: ScaleName | EScaleName | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    where: str | Sequence[str] | Mapping[str, object] | None = None,
    na: str | float | Sequence[str | float] | None = None,
    floor: float | None = None,
    by: str | int | Sequence[str | int] | None = None,
    weights: str | int | None = None,
    decimal: Literal["point", "comma"] | None = None,
) -> Table:
    r"""Read p-values from delimited text (packed or not), a workbook, Parquet, Feather or GWAS-VCF.

    Every option is detected where the file leaves no doubt. A column is given by its name, or by its number from 1.

    Args:
        file: a path, a binary stream, "-" for standard input, or a list of these that hold one family.
        column: that of the p-values.
        scale: "p", "log", "log10", "neglog10" or "phred"; or for a column of e-values "e" or "loge".
        separator: the character between the fields.
        encoding: that of a text file.
        sheet: the name of a workbook's sheet.
        where: the rows of the family, as "TEST=ADD" or "MAF>0.01", a list of such, or a dict. Others stay unadjusted.
        na: a further code for a missing p-value, such as -1, or a list of them.
        floor: smaller p-values are raised to this one, which is plain whatever the scale.
        by: the column, or the columns, whose labels each make a family.
        weights: the column of weights.
        decimal: "point" or "comma", where a weight or a cell for `where` such as 1,100 could be read either way.

    Returns:
        A `Table`, to `correct` and `write`.

    Raises:
        ValueError: if a cell is no p-value, or the file leaves a choice open. It names the option that settles it.
        OSError: if the file cannot be read.

    Warns:
        TableWarning: for each doubt about the file. They are also kept in `notes`.

    Examples:
        >>> import io, jaxmt
        >>> table = jaxmt.read_table(io.BytesIO(b"gene,pvalue\nBRCA1,0.0001\nTP53,0.4\n"))
        >>> table.text("gene"), table.correct("holm").reject
        (['BRCA1', 'TP53'], array([ True, False]))
    """
    if scale is not None:
        find_scale(scale, or_e_values=True)
    if scale in E_SCALES and floor is not None:
        raise ValueError(f"{option('floor')} is for p-values, and not for e-values")
    floor = None if floor is None else checks.level(floor, "floor")
    files, codes = conditions.as_list(file), [str(code) for code in conditions.as_list(na)]
    if decimal is not None:
        checks.one_of(decimal, "decimal", ("point", "comma"))
    notation = Notation(codes, decimal)
    notes: list[str] = []
    remarks = [f"Took {len(files):,} files as one table."] if len(files) > 1 else []
    header_hint = HeaderHint(column if isinstance(column, str) else "e_value" if scale in E_SCALES else None)
    grid = read_grid(files, Format(separator, encoding, sheet, header_hint), notes)
    names = grid.layout.names

    wanted = conditions.parse(where, names, "where")
    grouping = [columns.find(names, each, "by") for each in conditions.as_list(by)]
    counted = conditions.rows_where(grid, wanted, "where", notation, notes)
    if grid.rows and not counted.any():
        raise ValueError(f"no row meets all of {option('where')}")
    counted = terms.main_rows(grid, counted, [*grouping, *(each.column for each in wanted)], notes, remarks)

    @cache
    def read(index: int) -> Cells:
        return numbers.read_cells(grid.columns[index], codes, None if counted.all() else counted)

    if scale is not None and scale in E_SCALES:
        index = find_e_column(grid, column, E_SCALES[scale])
        values, neglog10 = e_values(read(index), E_SCALES[scale], grid.place_in(index)), None
    else:
        index, found = find_p_column(grid, column, scale, read, notes, remarks)
        scale = cast(ScaleName, found)
        values, neglog10 = numbers.p_values(read(index), SCALES[scale], floor, grid.place_in(index), notes, remarks)
    present = ~np.isnan(values)
    if not present.any():
        notes.append(f"{grid.label(index)} holds no p-value at all; if they are elsewhere, give {option('column')}")
    elif present[-1] and (last := grid.summary_at_the_end()):
        notes.append(
            f"the last row, {last!r}, was read as a hypothesis; if it is a summary, leave it out with {option('where')}"
        )
    chosen_by = {"where": [each.column for each in wanted], "by": grouping}
    weight_values = None
    if weights is not None:
        chosen_by["weights"] = [at := columns.find(names, weights, "weights")]
        weight_values = _weights(
            read_column(grid, at, notation.with_zero_as_a_value(), notes), present, grid.place_in(at)
        )
    notes += [
        f"{option(argument)} uses {grid.label(at)}, but the guarantee holds only if that choice ignores the results; "
        f"to choose after looking, use posthoc with {option('select')}"
        for argument, indices in chosen_by.items()
        for at in indices
        if at == index
        or columns.kind_of(names[at]) == "adjusted"
        or re.fullmatch(tools.EFFECTS, columns.words(names[at]))
    ]
    groups = _groups(grid, grouping, counted, present) if grouping else None
    doubts = (
        FamilyWarnings() if scale in E_SCALES else family_warnings(grid, index, SCALES[scale], read, counted, groups)
    )
    for note in (notes := list(dict.fromkeys(notes))):
        warnings.warn(note, TableWarning, stacklevel=2)
    return Table(
        values,
        neglog10,
        scale,
        column=names[index].strip(),
        place=grid.label(index),
        notes=(*notes, *filter(None, doubts)),
        grid=grid._replace(place=row_number),  # lets go of the file's bytes, and pickles
        remarks=tuple(remarks),
        left_out=int((~counted).sum()),
        groups=groups,
        weights=weight_values,
        doubts=doubts,
        notation=notation,
        _is_counted=None if counted.all() else counted,
    )
