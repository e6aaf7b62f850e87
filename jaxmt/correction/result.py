"""What `correct` returns, and how it reads."""

import html
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmt.core.rates import FDP, FDR, Rate
from jaxmt.core.scales import SCALES

_ROWS_SHOWN = 10


def _percent(share: float) -> str:
    return f"{100 * share:.14g}%"


def guarantee(rate: Rate, alpha: float, assumes: str | None) -> str:
    """The guarantee in plain words."""
    if isinstance(rate, FDR):
        claim = f"on average, at most {_percent(alpha)} of the rejections are false"
    else:
        few = "none of the rejections is false" if rate.k == 1 else f"fewer than {rate.k} of the rejections are false"
        if isinstance(rate, FDP) and rate.gamma > 0:
            share = f"at most {_percent(float(rate.gamma))} of the rejections are false"
            few = share if rate.k == 1 else f"{share}, or fewer than {rate.k} are"
        confidence = _percent(1 - alpha) if alpha > 1e-12 else f"1 - {alpha:g}"
        claim = f"with probability at least {confidence}, {few}"
    return f"{claim}, " + ("under any dependence" if assumes is None else f"assuming {assumes}")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """`reject` and `adjusted` have the input's shape, order and labels; the next four have one entry per family."""

    reject: Any
    adjusted: Any
    count: Any
    threshold: Any  # the least significant p-value rejected, NaN if there is none
    n: Any
    missing: Any
    p: Any  # the input, as float64
    method: str
    rate: Rate
    alpha: float
    assumes: str | None
    scale: str
    on_log_scale: "Result | None" = None  # the same again, for a table with p-values past float64's range

    def __repr__(self) -> str:
        count, n = (int(np.sum(np.asarray(values, dtype=object))) for values in (self.count, self.n))
        several = np.ndim(self.count) > 0
        return (
            f"{self.method} rejects {count:,} of {n:,} hypotheses"
            + (f" in {np.size(self.count):,} families; in each family, " if several else ": ")
            + f"{guarantee(self.rate, self.alpha, self.assumes)}."
        )

    def _repr_html_(self) -> str:
        if np.ndim(self.count) > 0:
            header, labelled = ("family", "n", "rejected", "threshold"), self.count
            columns = [np.ravel(values) for values in (self.n, self.count, self.threshold)]
            shown = np.arange(min(columns[0].size, _ROWS_SHOWN))
        else:
            header, labelled = ("hypothesis", self.scale, "adjusted", "rejected"), self.p
            columns = [np.asarray(values).ravel() for values in (self.p, self.adjusted, self.reject)]
            shown = np.argsort(SCALES[self.scale].flip(columns[0]), kind="stable")[:_ROWS_SHOWN]
        axes = getattr(labelled, "axes", None) or [range(size) for size in np.shape(labelled)]
        rows: list[tuple[str, ...]] = [header]
        for i in shown:
            label = ", ".join(
                str(axis[j]) for axis, j in zip(axes, np.unravel_index(i, np.shape(labelled)), strict=True)
            )
            rows.append((label, *(f"{c[i]:.4g}" if c.dtype.kind == "f" else str(c[i]) for c in columns)))
        cells = "".join(
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for row, tag in zip(rows, ["th"] + ["td"] * shown.size, strict=True)
        )
        more = f"<p>and {columns[0].size - shown.size:,} more</p>" if columns[0].size > shown.size else ""
        return f"<p>{html.escape(repr(self))}</p><table>{cells}</table>{more}"
