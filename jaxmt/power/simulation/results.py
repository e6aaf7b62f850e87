"""What `simulate` and `sweep` return."""

from __future__ import annotations

import csv
import io
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle, islice
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxmt._host import display
from jaxmt._host.atomic import atomic_write
from jaxmt._host.runtime import optional_import
from jaxmt._host.text import aligned, spreadsheet_safe
from jaxmt._jax.types import Count, Number
from jaxmt.core.rates import Rate
from jaxmt.power.models.effects import mean_effect
from jaxmt.power.simulation.accumulator import MEASURES

if TYPE_CHECKING:
    import pandas

_ESTIMATES = tuple(name for measure in MEASURES for name in (measure, f"{measure}_se"))


def with_error(value: float, error: float) -> str:
    """Four decimals, or as many as it takes for a small error not to read as none."""
    decimals = max(4, math.ceil(-math.log10(error))) if error > 1e-9 else 4
    return f"{value:.{decimals}f} ({error:.{decimals}f})"


@dataclass(frozen=True, eq=False)
class Difference:
    """One power minus another: numbers, or arrays over a sweep's grid.

    Attributes:
        value: the difference.
        se: its paired standard error.
    """

    value: Number
    se: Number

    def __str__(self) -> str:
        return repr(self) if np.ndim(self.value) else with_error(self.value, self.se)


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Means over the replicates of `simulate`, with one entry for each procedure.

    V is the number of false rejections, and R the number of all rejections.

    Attributes:
        names: those of the procedures.
        alpha: their levels.
        n: the number of hypotheses.
        nulls: how many have no effect.
        effect: the model's effect; NaN if it has none.
        reps: the number of replicates.
        power: the share of the real effects that is rejected; NaN if there are none.
        power_se: its standard error.
        error: each procedure's own error rate.
        error_se: its standard error.
        fdr: the mean of V / max(R, 1).
        fdr_se: its standard error.
        fwer: P(V ≥ k).
        fwer_se: its standard error.
        exceedance: P(V > γR).
        exceedance_se: its standard error.
        rejections: the mean of R.
        rejections_se: its standard error.
        rates: what `error` measures, for each procedure.
        sampler: the one that was used.
        rho: a sweep's correlations, if it had `rhos`; otherwise None.
        difference_se: the standard errors of the differences in power, as [..., procedure, procedure].
        false_rejections: with `keep=True`, each replicate's V, as [..., procedure, replicate]; otherwise None.
        true_rejections: likewise, R − V.
    """

    names: tuple[str, ...]
    alpha: np.ndarray
    n: int
    nulls: Count
    effect: Number
    reps: int
    power: np.ndarray
    power_se: np.ndarray
    error: np.ndarray
    error_se: np.ndarray
    fdr: np.ndarray
    fdr_se: np.ndarray
    fwer: np.ndarray
    fwer_se: np.ndarray
    exceedance: np.ndarray
    exceedance_se: np.ndarray
    rejections: np.ndarray
    rejections_se: np.ndarray
    rates: tuple[Rate, ...] = ()
    sampler: str = "draws"
    rho: np.ndarray | None = None
    difference_se: np.ndarray | None = None
    false_rejections: np.ndarray | None = None
    true_rejections: np.ndarray | None = None

    def position(self, procedure: str | int) -> int:
        """Find a procedure on the last axis.

        Args:
            procedure: its name, or that position.

        Returns:
            The position.

        Raises:
            ValueError: if no procedure, or several, have that name.
        """
        count = len(self.names)
        if isinstance(procedure, int | np.integer) and -count <= procedure < count:
            return int(procedure) % count
        if procedure not in self.names:
            raise ValueError(f"a method must be one of {self.names} or a position among them, got {procedure!r}")
        if self.names.count(procedure) > 1:
            raise ValueError(f"several procedures are called {procedure!r}; give a position instead")
        return self.names.index(procedure)

    def difference(self, a: str | int, b: str | int) -> Difference:
        """Compare two powers. They saw the same replicates, so the error is far smaller than theirs.

        Args:
            a: a procedure's name or position.
            b: another's.

        Returns:
            The power of `a` minus that of `b`, with its standard error.

        Raises:
            ValueError: if no procedure, or several, have that name.
        """
        i, j = self.position(a), self.position(b)
        assert self.difference_se is not None
        both = self.power[..., i] - self.power[..., j], self.difference_se[..., i, j]
        return Difference(*(cast(Number, values[()]) for values in both))

    def _effects(self) -> np.ndarray:
        return np.array([mean_effect(self.effect)])

    def rows(self) -> list[dict[str, Any]]:
        """Lay the results out as a tidy table.

        Returns:
            A dict for each design point and procedure.
        """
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
        """Write the tidy table as CSV.

        Args:
            path: a file to write it to, if any.

        Returns:
            The text.

        Raises:
            OSError: if the file cannot be written.
        """
        rows, text = self.rows(), io.StringIO()
        writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(row | {"method": spreadsheet_safe(row["method"])} for row in rows)
        if path is not None:
            with atomic_write(path) as stream:
                stream.write(text.getvalue().encode())
        return text.getvalue()

    def to_frame(self) -> pandas.DataFrame:
        """Convert the tidy table to pandas.

        Returns:
            A DataFrame with a row for each design point and procedure.

        Raises:
            ImportError: if pandas is not installed.
        """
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
        header, *lines = islice(self._lines(), 1 + 2 * display.ROWS_SHOWN)
        statement = f"Means over {self.reps:,} replicates of {self.n:,} tests, with standard errors in brackets."
        return display.page(statement, header, lines, self.power.size)


class Sweep(Simulation):
    """A `Simulation` over a grid, from `sweep`. Estimates are [nulls, effect, procedure].

    Given `rhos`, they are [rho, nulls, effect, procedure].

    Attributes:
        nulls: the grid's numbers of true null hypotheses.
        effect: its effects; for a `RandomEffect` or a vector, the mean.
        rho: its correlations, or None.
    """

    def _effects(self) -> np.ndarray:
        return np.atleast_1d(self.effect)
