"""Figures with matplotlib. Each function draws on `ax`, or on new axes, and returns them.

The colours are Okabe and Ito's, which colour-blind readers can tell apart, and no two lines differ by colour alone.
"""

from collections.abc import Sequence
from dataclasses import astuple
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmt import _checks
from jaxmt._runtime import optional_import
from jaxmt.core.procedure import Procedure
from jaxmt.core.scales import SCALES
from jaxmt.core.staircase import staircase
from jaxmt.correction.containers import to_floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxmt.power.results import Sweep

__all__ = ["bounds", "power", "ratio", "thresholds"]

_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
_DASHES = "-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1))
_MARKERS = "osD^vPX<>*"
_AXIS_LABELS = {"nulls": "hypotheses with no effect (nulls)", "effect": "effect", "rho": "correlation ρ"}


def _axes(ax: "Axes | None") -> "Axes":
    return ax if ax is not None else optional_import("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def _style(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def _with_promises(names: Sequence[str], rates: Sequence[Any], levels: Sequence[float]) -> list[str]:
    """Methods that promise different things are no fair comparison, so the legend then says what each does."""
    promises = [f"{rate} ≤ {level:g}" for rate, level in zip(rates, levels, strict=True)]
    differ = len(set(promises)) > 1
    return [f"{name}: {promise}" if differ else name for name, promise in zip(names, promises, strict=True)]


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
    """Ac and Aξ: the share of α that each procedure may use, by the number of nulls."""
    pair, ax = _constants_of_pair(original, improved), _axes(ax)
    ax.axhline(1, color="0.6", linewidth=0.8)
    for index, (procedure, c) in enumerate(zip((original, improved), pair, strict=True)):
        values = staircase(c.size, procedure.rate, procedure.step).matvec(c)
        ax.plot(np.arange(1, c.size + 1), values, label=procedure.label, **_style(index))
    ax.set(xlabel=_AXIS_LABELS["nulls"], ylabel="error bound / α", ylim=(0, None))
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
    values = SCALES["p"].check(to_floats(p).ravel())
    ordered = np.sort(values[~np.isnan(values)])
    if any(procedure.n < ordered.size for procedure in procedures):
        raise ValueError(f"there are {ordered.size} p-values, more than a procedure's n")
    ordered, ax = ordered[:first], _axes(ax)
    rank = np.arange(1, ordered.size + 1)
    levels = [_checks.level(level) for level in np.broadcast_to(alpha, len(procedures))]
    labels = _with_promises([each.label for each in procedures], [each.rate for each in procedures], levels)
    for index, (procedure, level, label) in enumerate(zip(procedures, levels, labels, strict=True)):
        limits = level * np.asarray(procedure.constants)[: rank.size]
        ax.plot(rank, limits, drawstyle="steps-mid", label=label, **_style(index))
    ax.plot(rank, ordered, "^", color="black", markersize=4, label="p-values")
    ax.set(xlabel="rank", ylabel="p-value", yscale="log", xscale="log" if rank.size > 200 else "linear")
    ax.legend(fontsize="small")
    return ax


def _curves_over(grids: dict[str, np.ndarray], given: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The grid that runs along the x axis, and the value of each other one."""
    if given["rho"] is not None and "rho" not in grids:
        raise ValueError("rho= needs a sweep over rhos")
    free = [name for name in ("nulls", "effect", "rho") if name in grids and given[name] is None]
    varying = [name for name in free if grids[name].size > 1] or free[:1]
    if len(varying) != 1:
        choice = "two of rho=, nulls= and effect=" if "rho" in grids else "either effect= or nulls="
        raise ValueError(f"give {choice}, to say what to hold fixed")
    fixed = {
        name: grid[0] if given[name] is None else given[name] for name, grid in grids.items() if name != varying[0]
    }
    for name, value in fixed.items():
        _checks.one_of(value, name, tuple(grids[name].tolist()))
    return varying[0], fixed


def power(
    sweep: "Sweep",
    *,
    effect: float | None = None,
    nulls: int | None = None,
    rho: float | None = None,
    methods: Sequence[str | int] | None = None,
    baselines: Sequence[str | int] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Power curves with bands of two standard errors, over the one of `effect`, `nulls` and `rho` that is not given.

    What the sweep does not vary need not be given. With `baselines`, one per method, the curves are gains in power,
    with their paired errors.
    """
    grids = {name: np.atleast_1d(getattr(sweep, name)) for name in ("rho", "nulls", "effect")[sweep.rho is None :]}
    over, fixed = _curves_over(grids, {"rho": rho, "nulls": nulls, "effect": effect})
    order, ax = np.argsort(grids[over]), _axes(ax)
    place = tuple(order if name == over else grid.tolist().index(fixed[name]) for name, grid in grids.items())
    columns = [sweep.position(method) for method in (range(len(sweep.names)) if methods is None else methods)]
    if baselines is not None and len(baselines) < len(columns):
        raise ValueError(f"give a baseline for each of the {len(columns)} methods, got {len(baselines)}")
    shown = columns + [sweep.position(method) for method in (() if baselines is None else baselines)]
    labels = _with_promises([sweep.names[i] for i in shown], [sweep.rates[i] for i in shown], list(sweep.alpha[shown]))
    for index, column in enumerate(columns):
        curve, label = (sweep.power[..., column], sweep.power_se[..., column]), labels[index]
        if baselines is not None:
            curve = astuple(sweep.difference(column, baselines[index]))
            label += f" over {labels[len(columns) + index]}" * (label != sweep.names[column])
        mean, error = (np.reshape(values, [*map(len, grids.values())])[place] for values in curve)
        x, style = grids[over][order], _style(index)
        ax.plot(x, mean, marker=_MARKERS[index % len(_MARKERS)], markersize=3.5, label=label, **style)
        ax.fill_between(x, mean - 2 * error, mean + 2 * error, color=style["color"], alpha=0.18, linewidth=0)
    ax.set(
        xlabel=_AXIS_LABELS[over],
        ylabel="average power" if baselines is None else "gain in average power",
        title=", ".join(f"{name} = {value:.10g}" for name, value in {"n": sweep.n, **fixed}.items()),
    )
    ax.legend(fontsize="small")
    return ax
