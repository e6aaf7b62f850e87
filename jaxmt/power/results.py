"""What `simulate` and `sweep` return."""

import csv
import io
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle, islice
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxmt import _display
from jaxmt._atomic import atomic_write
from jaxmt._runtime import optional_import
from jaxmt._text import aligned, spreadsheet_safe
from jaxmt.core.rates import Rate
from jaxmt.power.accumulator import MEASURES
from jaxmt.power.models.effects import mean_effect
from jaxmt.typing import Count, Number

if TYPE_CHECKING:
    import pandas

_ESTIMATES = tuple(name for measure in MEASURES for name in (measure, f"{measure}_se"))


def with_error(value: float, error: float) -> str:
    """Four decimals, or as many as it takes for a small error not to read as none."""
    decimals = max(4, math.ceil(-math.log10(error))) if error > 1e-9 else 4
    return f"{value:.{decimals}f} ({error:.{decimals}f})"


@dataclass(frozen=True, eq=False)
class Difference:
    """One power minus another, and the paired standard error: numbers, or arrays over a sweep's grid."""

    value: Number
    se: Number

    def __str__(self) -> str:
        return repr(self) if np.ndim(self.value) else with_error(self.value, self.se)


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Means over the replicates with their standard errors, one entry per procedure."""

    names: tuple[str, ...]
    alpha: np.ndarray
    n: int
    nulls: Count
    effect: Number  # NaN for a model without one
    reps: int
    power: np.ndarray  # the share of the false hypotheses rejected; NaN if there are none
    power_se: np.ndarray
    error: np.ndarray  # each procedure's own rate
    error_se: np.ndarray
    fdr: np.ndarray
    fdr_se: np.ndarray
    fwer: np.ndarray  # P(V ≥ k)
    fwer_se: np.ndarray
    exceedance: np.ndarray  # P(V > γR)
    exceedance_se: np.ndarray
    rejections: np.ndarray
    rejections_se: np.ndarray
    rates: tuple[Rate, ...] = ()  # what `error` measures, for each procedure
    sampler: str = "draws"
    rho: np.ndarray | None = None  # the grid, if a sweep had one
    difference_se: np.ndarray | None = None  # [..., procedure, procedure]
    false_rejections: np.ndarray | None = None  # [..., procedure, replicate], with keep=True
    true_rejections: np.ndarray | None = None

    def position(self, procedure: str | int) -> int:
        """Where a procedure stands on the last axis, given its name or that position."""
        count = len(self.names)
        if isinstance(procedure, int | np.integer) and -count <= procedure < count:
            return int(procedure) % count
        if procedure not in self.names:
            raise ValueError(f"a method must be one of {self.names} or a position among them, got {procedure!r}")
        if self.names.count(procedure) > 1:
            raise ValueError(f"several procedures are called {procedure!r}; give a position instead")
        return self.names.index(procedure)

    def difference(self, a: str | int, b: str | int) -> Difference:
        """The power of `a` minus that of `b`. They saw the same replicates, so its standard error is the paired one."""
        i, j = self.position(a), self.position(b)
        assert self.difference_se is not None
        both = self.power[..., i] - self.power[..., j], self.difference_se[..., i, j]
        return Difference(*(cast(Number, values[()]) for values in both))

    def _effects(self) -> np.ndarray:
        return np.array([mean_effect(self.effect)])

    def rows(self) -> list[dict[str, Any]]:
        return list(self._rows())

    def _rows(self) -> Iterator[dict[str, Any]]:
        nulls, effects = np.atleast_1d(self.nulls), self._effects()
        shape = (1 if self.rho is None else self.rho.size, nulls.size, effects.size, len(self.names))
        return (
            {"method": self.names[k], "n": self.n}
            | ({} if self.rho is None else {"rho": float(self.rho[h])})
            | {"nulls": int(nulls[i]), "effect": float(effects[j]), "alpha": float(self.alpha[k]), "reps": self.reps}
            | {name: float(getattr(self, name).reshape(shape)[h, i, j, k]) for name in _ESTIMATES}
            for h, i, j, k in np.ndindex(shape)
        )

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """The tidy table as CSV text, which is also written to `path` if there is one."""
        rows, text = self.rows(), io.StringIO()
        writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(row | {"method": spreadsheet_safe(row["method"])} for row in rows)
        if path is not None:
            with atomic_write(path) as stream:
                stream.write(text.getvalue().encode())
        return text.getvalue()

    def to_frame(self) -> "pandas.DataFrame":
        """The tidy table as a pandas DataFrame."""
        return optional_import("pandas", "pandas").DataFrame(self.rows())

    def _lines(self) -> Iterator[tuple[str, ...]]:
        """The table for people, from its header on."""
        design = (*(() if self.rho is None else ("rho",)), "nulls", "effect", "alpha")
        yield "method", *design, "rate", "power (se)", "error (se)", "rejections"
        for row, rate in zip(self._rows(), cycle(self.rates or [""])):
            yield (
                row["method"],
                *(f"{row[name]:.{10 if name == 'nulls' else 6}g}" for name in design),
                str(rate),
                *(with_error(row[name], row[f"{name}_se"]) for name in ("power", "error")),
                f"{row['rejections']:.2f}",
            )

    def __repr__(self) -> str:
        return aligned(list(self._lines()))

    def _repr_html_(self) -> str:
        header, *lines = islice(self._lines(), 1 + 2 * _display.ROWS_SHOWN)
        statement = f"Means over {self.reps:,} replicates of {self.n:,} tests, with standard errors in brackets."
        return _display.page(statement, header, lines, self.power.size)


class Sweep(Simulation):
    """A `Simulation` over a grid: `nulls` and `effect` are vectors, and estimates are [nulls, effect, procedure].

    Given `rhos`, `rho` is a vector too, and estimates are [rho, nulls, effect, procedure].
    """

    def _effects(self) -> np.ndarray:
        return np.atleast_1d(self.effect)
