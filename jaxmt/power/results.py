"""What `simulate` and `sweep` return."""

import csv
import io
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmt._atomic import atomic_write
from jaxmt._runtime import optional_import
from jaxmt._text import aligned, spreadsheet_safe
from jaxmt.power.engine import MEASURES

_ESTIMATES = tuple(name for measure in MEASURES for name in (measure, f"{measure}_se"))


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Means over the replicates with their standard errors, one entry per procedure."""

    names: tuple[str, ...]
    alpha: np.ndarray
    n: int
    nulls: Any
    effect: Any  # NaN for a model without one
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

    def rows(self) -> list[dict[str, Any]]:
        """A tidy table: one row for each design point and procedure."""
        nulls, effects = np.atleast_1d(self.nulls), np.atleast_1d(self.effect)
        shape = (nulls.size, effects.size, len(self.names))
        return [
            {"method": self.names[k], "n": self.n, "nulls": int(nulls[i]), "effect": float(effects[j])}
            | {"alpha": float(self.alpha[k]), "reps": self.reps}
            | {name: float(getattr(self, name).reshape(shape)[i, j, k]) for name in _ESTIMATES}
            for i, j, k in np.ndindex(shape)
        ]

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

    def to_frame(self) -> Any:
        """The tidy table as a pandas DataFrame."""
        return optional_import("pandas", "pandas").DataFrame(self.rows())

    def __repr__(self) -> str:
        lines = [
            (
                *(row["method"], f"{row['nulls']}", f"{row['effect']:g}", f"{row['alpha']:g}"),
                *(f"{row[name]:.4f} ({row[name + '_se']:.4f})" for name in ("power", "error")),
                f"{row['rejections']:.2f}",
            )
            for row in self.rows()
        ]
        return aligned([("method", "nulls", "effect", "alpha", "power (se)", "error (se)", "rejections"), *lines])


class Sweep(Simulation):
    """A `Simulation` over a grid: `nulls` and `effect` are vectors, and estimates are [nulls, effect, procedure]."""
