"""Settle on the column of p-values and its scale, by its name and by its values."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from jaxmt._host.options import option
from jaxmt.core.scales import SCALES
from jaxmt.tables import columns
from jaxmt.tables.grid import Grid
from jaxmt.tables.notation import is_meant_as_p
from jaxmt.tables.numbers import Cells

_READINGS = {"log?": ("log", "log10", "neglog10"), "log10?": ("neglog10", "log10")}
_ROWS_COMPARED = 200
_COARSE = 0.004  # the relative error of two digits is at least this


def _as_log10(values: np.ndarray, name: str) -> np.ndarray:
    return SCALES[name].to_log(SCALES[name].flip(values)) / np.log(10)


def _agreeing_scales(plain: Cells, log: Cells, kind: str) -> list[str]:
    """The scales on which a logarithm agrees with the p-values, within the factor of ten by which HOMER rounds."""
    both = (plain.values > 1e-300) & ~np.isnan(log.values)
    if log.unreadable.any() or (np.isnan(log.values) & ~np.isnan(plain.values)).any():
        return []
    return [
        name
        for name in _READINGS.get(kind, (kind,))
        if not SCALES[name].outside(log.values).any()
        and (np.abs(_as_log10(log.values[both], name) - np.log10(plain.values[both])) <= 1.05).all()
    ]


def _is_finer(plain: Cells, log: Cells, scale: str) -> bool:
    zeros = np.flatnonzero((plain.values == 0) & np.isfinite(log.values))[:_ROWS_COMPARED]
    if any(np.isneginf(each.log10()) for each in plain.written(zeros)):
        return True
    rows = np.flatnonzero((plain.values > 1e-300) & (plain.values < 1) & np.isfinite(log.values))[:_ROWS_COMPARED]
    if not rows.size:
        return False
    plain_error = plain.half_steps(rows) / plain.values[rows]
    log_error = np.abs(_as_log10(log.half_steps(rows), scale)) * np.log(10)
    apart = np.abs(_as_log10(log.values[rows], scale) - np.log10(plain.values[rows])) * np.log(10)
    coarse = np.median(plain_error) > _COARSE and np.median(log_error / plain_error) < 0.5
    return bool(coarse and (apart > 2 * log_error + 1e-6).any())


def _finer_logarithm(names: Sequence[str], plain: Cells, read: Callable[[int], Cells]) -> tuple[int, str] | None:
    """The column and scale of a logarithm that holds the same p-values as `plain`, with more digits."""
    found = columns.logarithms(names)
    if len(found) != 1:
        return None
    log = read(found[0])
    scales = _agreeing_scales(plain, log, columns.scale_by_name(names, found[0]))
    return (found[0], scales[0]) if len(scales) == 1 and _is_finer(plain, log, scales[0]) else None


def _scale_of(names: Sequence[str], index: int, read: Callable[[int], Cells]) -> str:
    kind = columns.scale_by_name(names, index)
    if kind == "log10?":  # LOG10P is usually negated. A column of -1 alone holds codes.
        values = read(index).values
        return "log10" if not (values > 0).any() and ((values < 0) & ~np.isin(values, (-1, -9))).any() else "neglog10"
    if kind != "log?":
        return kind
    plain = [at for at, name in enumerate(names) if columns.is_plainly_p(name)]
    if len(plain) == 1 and len(scales := _agreeing_scales(read(plain[0]), read(index), kind)) == 1:
        return scales[0]
    raise ValueError(
        f"column {names[index].strip()!r} holds logarithms, and its name does not give a known base and sign; "
        f"give {option('scale')} log (natural), log10, neglog10 or phred"
    )


def _refuse_data_as_header(grid: Grid, suspects: Sequence[str]) -> None:
    for cell in filter(is_meant_as_p, suspects if grid.has_header else ()):
        raise ValueError(
            f"line {grid.layout.header_line} was taken for the header, but holds a p-value: {cell[:60]!r}; "
            "put a header above it, and one test on each line"
        )


def find_p_column(
    grid: Grid,
    column: str | int | None,
    scale: str | None,
    read: Callable[[int], Cells],
    notes: list[str],
    remarks: list[str],
) -> tuple[int, str]:
    """The index of the column of p-values, and its scale."""
    names = grid.layout.names
    if not grid.rows:
        _refuse_data_as_header(grid, [word for name in names for word in (name, *re.split(r"[\s,;:]+", name))])
    if column is None:
        if not columns.candidates(names):
            _refuse_data_as_header(grid, names)
        index = columns.choose(names, grid.layout.sample, grid.has_header)
    else:
        index = columns.find(names, column)
    if column != names[index]:
        _refuse_data_as_header(grid, [names[index]])
    for line, cells in grid.layout.above:
        if index < len(cells) and is_meant_as_p(cells[index]):
            if not grid.rows:
                raise ValueError(f"line {grid.layout.header_line} reads as a header, but ends the table; remove it")
            notes.append(f"line {line} stands above the header and was left out; if it is a test, move it below")
            break
    if columns.kind_of(names[index]) == "adjusted":
        notes.append(f"{grid.label(index)} looks adjusted already; give {option('column')} the raw p-values")
    if column is None and columns.is_plainly_p(names[index]):
        if scale is None and (finer := _finer_logarithm(names, read(index), read)):
            remarks.append(f"The logarithm was read, since {grid.label(index)} is rounded.")
            return finer
        if scale not in (None, "p") and len(found := columns.logarithms(names)) == 1:
            index = found[0]
    return index, scale or _scale_of(names, index, read)
