"""Figures with matplotlib. Each function draws on `ax`, or on new axes, and returns them.

The colours are Okabe and Ito's, which colour-blind readers can tell apart, and no two lines differ by colour alone.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmt import _checks
from jaxmt._runtime import optional_import
from jaxmt.core.procedure import Procedure
from jaxmt.core.staircase import staircase
from jaxmt.correction.containers import to_floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxmt.power.results import Sweep

__all__ = ["bounds", "power", "ratio", "thresholds"]

_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
_DASHES = "-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1))
_MARKERS = "osD^vPX<>*"


def _axes(ax: "Axes | None") -> "Axes":
    return ax if ax is not None else optional_import("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def _style(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def _constants_of_pair(original: Procedure, improved: Procedure) -> tuple[np.ndarray, np.ndarray]:
    if original.n != improved.n:
        raise ValueError(f"the procedures differ in n: {original.n} and {improved.n}")
    return _checks.constants(original.constants), _checks.constants(improved.constants)


def ratio(original: Procedure, improved: Procedure, ax: "Axes | None" = None) -> "Axes":
    """ξ / c by rank: where the improved procedure gains."""
    (c, xi), ax = _constants_of_pair(original, improved), _axes(ax)
    ax.axhline(1, color="0.6", linewidth=0.8)
    gain = np.divide(xi, c, out=np.full(c.size, np.nan), where=c > 0)
    ax.plot(np.arange(1, c.size + 1), gain, marker="." if c.size <= 100 else "", **_style(0))
    ax.set(xlabel="rank", ylabel="ξ / c", title=f"{improved.label} over {original.label}")
    return ax


def bounds(original: Procedure, improved: Procedure, ax: "Axes | None" = None) -> "Axes":
    """Ac and Aξ: the share of α that each procedure may use, by the number of true hypotheses."""
    pair, ax = _constants_of_pair(original, improved), _axes(ax)
    ax.axhline(1, color="0.6", linewidth=0.8)
    for index, (procedure, c) in enumerate(zip((original, improved), pair, strict=True)):
        values = staircase(c.size, procedure.rate, procedure.step).matvec(c)
        ax.plot(np.arange(1, c.size + 1), values, label=procedure.label, **_style(index))
    ax.set(xlabel="true hypotheses", ylabel="error bound / α", ylim=(0, None))
    ax.legend()
    return ax


def thresholds(
    p: Any,
    procedures: Procedure | Sequence[Procedure],
    *,
    alpha: Any,
    first: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The sorted p-values, or the `first` of them, against each procedure's thresholds at its α."""
    procedures = [procedures] if isinstance(procedures, Procedure) else procedures
    values = to_floats(p).ravel()
    _checks.within(values, 0, 1, "p-values")
    ordered = np.sort(values[~np.isnan(values)])
    if any(procedure.n < ordered.size for procedure in procedures):
        raise ValueError(f"there are {ordered.size} p-values, more than a procedure's n")
    ordered, ax = ordered[:first], _axes(ax)
    rank = np.arange(1, ordered.size + 1)
    for index, (procedure, level) in enumerate(zip(procedures, np.broadcast_to(alpha, len(procedures)), strict=True)):
        limits = _checks.level(level) * np.asarray(procedure.constants)[: rank.size]
        ax.plot(rank, limits, drawstyle="steps-mid", label=procedure.label, **_style(index))
    ax.plot(rank, ordered, "^", color="black", markersize=4, label="p-values")
    ax.set(xlabel="rank", ylabel="p-value", yscale="log", xscale="log" if rank.size > 200 else "linear")
    ax.legend(fontsize="small")
    return ax


def power(
    sweep: "Sweep",
    *,
    effect: float | None = None,
    nulls: int | None = None,
    methods: Sequence[str] | None = None,
    baselines: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Power curves with bands of two standard errors: over nulls at one `effect`, or over effects at one `nulls`.

    Neither is needed if the sweep varies only one of them. With `baselines`, one per method, the curves are gains in
    power; their bands add the two errors in quadrature, which overstates them since the replicates are shared.
    """
    grids = {"nulls": np.atleast_1d(sweep.nulls), "effect": np.atleast_1d(sweep.effect)}
    if (effect is None) == (nulls is None) and (effect is not None or min(map(len, grids.values())) > 1):
        raise ValueError("give either effect= or nulls=, to say which of the two to hold fixed")
    fixed, value = (
        ("effect", effect) if nulls is None and (effect is not None or grids["effect"].size == 1) else ("nulls", nulls)
    )
    value = grids[fixed][0] if value is None else value
    _checks.one_of(value, fixed, tuple(grids[fixed].tolist()))
    x = grids["nulls" if fixed == "effect" else "effect"]
    order, ax = np.argsort(x), _axes(ax)

    def curve(column: int) -> np.ndarray:
        both = np.reshape([sweep.power, sweep.power_se], (2, *map(len, grids.values()), -1))[..., column]
        return both.take(grids[fixed].tolist().index(value), axis=2 if fixed == "effect" else 1)[:, order]

    def column_of(name: str) -> int:
        _checks.one_of(name, "a method", sweep.names)
        return sweep.names.index(name)

    for index, column in enumerate(range(len(sweep.names)) if methods is None else map(column_of, methods)):
        mean, error = curve(column)
        if baselines is not None:
            base, base_error = curve(column_of(baselines[index]))
            mean, error = mean - base, np.hypot(error, base_error)
        marker, style = _MARKERS[index % len(_MARKERS)], _style(index)
        ax.plot(x[order], mean, marker=marker, markersize=3.5, label=sweep.names[column], **style)
        ax.fill_between(x[order], mean - 2 * error, mean + 2 * error, color=style["color"], alpha=0.18, linewidth=0)
    ax.set(
        xlabel="true hypotheses" if fixed == "effect" else "effect",
        ylabel="average power" if baselines is None else "gain in average power",
        title=f"n = {sweep.n}, {fixed} = {value:g}",
    )
    ax.legend(fontsize="small")
    return ax
