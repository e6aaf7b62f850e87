"""What all figures share.

The colours are Okabe and Ito's, which colour-blind readers can tell apart, and no two lines differ by colour alone.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmt._host.runtime import optional_import
from jaxmt.core.rates import Rate

if TYPE_CHECKING:
    from matplotlib.axes import Axes


COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
_DASHES = "-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1))
MARKERS = "osD^vPX<>*"
AXIS_LABELS = {"nulls": "hypotheses with no effect (nulls)", "effect": "effect", "rho": "correlation ρ"}


def axes_for(ax: Axes | None) -> Axes:
    return ax if ax is not None else optional_import("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def line_style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def error_band(ax: Axes, x: np.ndarray, mean: np.ndarray, error: np.ndarray, colour: str) -> None:
    ax.fill_between(x, mean - 2 * error, mean + 2 * error, color=colour, alpha=0.18, linewidth=0)


def with_promises(names: Sequence[str], rates: Sequence[Rate], levels: Sequence[float]) -> list[str]:
    """Label the methods for a legend.

    Methods that promise different things are no fair comparison, so the legend then says what each does.
    """
    promises = [f"{rate} ≤ {level:g}" for rate, level in zip(rates, levels, strict=True)]
    differ = len(set(promises)) > 1
    return [f"{name}: {promise}" if differ else name for name, promise in zip(names, promises, strict=True)]


def as_typed(ax: Axes) -> Axes:
    """Show names as typed. They may hold dollar signs, which matplotlib would read as a formula."""
    is_categorical = type(ax.xaxis.get_major_formatter()).__name__ == "StrCategoryFormatter"
    named_ticks = ax.get_xticklabels() if is_categorical else []
    for text in (ax.title, ax.xaxis.label, ax.yaxis.label, *named_ticks):
        text.set_parse_math(False)
    return ax


def legend(ax: Axes, **options: Any) -> None:
    """Add a legend of all labelled lines. matplotlib would leave out a label that starts with an underscore."""
    lines = [line for line in ax.lines if not re.fullmatch(r"_child\d+|_nolegend_", str(line.get_label()))]
    for text, line in zip(ax.legend(lines, ["?"] * len(lines), **options).get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False)
    as_typed(ax)
