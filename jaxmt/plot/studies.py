"""Figures of simulations and plans."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmt._host.text import listing, value_as_text
from jaxmt._jax.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxmt.power.planning.result import Plan
    from jaxmt.power.simulation.results import Sweep
from jaxmt.plot.style import AXIS_LABELS, COLOURS, MARKERS, axes_for, error_band, legend, line_style, with_promises

_MOST_ENTRIES = 12
_MEASURE_LABELS = {
    "power": "average power",
    "error": "error rate",
    "fdr": "FDR",
    "fwer": "FWER",
    "exceedance": "P(FDP > γ)",
    "rejections": "rejections",
}


def _distinct(values: np.ndarray) -> list[object]:
    """The distinct values, in order of appearance. A value of a grid may be an array or a function."""
    return list({value_as_text(value, exact=True): value for value in values.tolist()}.values())


def _grids(sweep: Sweep) -> dict[str, np.ndarray]:
    """What each scenario has for every name that a curve can run over."""
    designs = sweep._designs()
    names = [name for name in ("nulls", "effect", "rho") if name in designs] if sweep.over is None else sweep.over
    return {name: np.broadcast_to(designs[name], sweep.power.shape[:-1]).ravel() for name in names}


def _chosen(grids: dict[str, np.ndarray], x: str | None, at: dict[str, object]) -> tuple[str, np.ndarray]:
    """The name on the x axis, and the scenarios along it."""
    for name in [*at, *([] if x is None else [x])]:
        if name not in grids:
            lacks = "rho= needs a sweep over rhos" if name == "rho" else f"the sweep does not vary {name!r}"
            raise ValueError(f"{lacks}; it has {listing(list(grids))}")
    is_kept = np.ones(len(next(iter(grids.values()))), bool)
    for name, value in at.items():
        is_equal = np.array([_are_equal(value, each) for each in grids[name]])
        if not is_equal.any():
            raise ValueError(f"{name} must be one of {tuple(_distinct(grids[name]))}, got {value!r}")
        is_kept &= is_equal
    if not is_kept.any():
        raise ValueError(f"no scenario has all of {at}")
    free = [name for name in grids if name not in at]
    varying = [name for name in free if len(_distinct(grids[name][is_kept])) > 1] or free[:1]
    x = x or (varying[0] if len(varying) == 1 else None)
    if x is None or x in at or (len(_distinct(grids[x][is_kept])) < is_kept.sum() and set(varying) - {x}):
        if set(grids) <= {"nulls", "effect", "rho"}:
            choice = "two of rho=, nulls= and effect=" if len(grids) == 3 else "either effect= or nulls="
            raise ValueError(f"give {choice}, or at=, to say what to hold fixed")
        raise ValueError(f"of {listing(list(grids))}, leave one to be x, and hold the others fixed with at=")
    places = np.flatnonzero(is_kept)
    return x, places[np.argsort(grids[x][places])] if grids[x].dtype != object else places


def _are_equal(asked: object, value: Array) -> bool:
    if isinstance(asked, numbers.Real) and isinstance(value, numbers.Real):
        return math.isclose(asked, value, rel_tol=1e-9)  # as 0.3 is to the 0.30000000000000004 of a linspace
    return value_as_text(asked, exact=True) == value_as_text(value, exact=True)


def _mark_the_level(ax: Axes, x: np.ndarray, levels: np.ndarray) -> None:
    """Draw the level α, where all curves share it."""
    if (levels == levels[:, :1]).all():
        ax.plot(x, levels[:, 0], color="0.5", linewidth=0.9, label="α", zorder=1)


def power(
    sweep: Sweep,
    *,
    measure: str = "power",
    x: str | None = None,
    at: Mapping[str, Any] | None = None,
    effect: float | None = None,
    nulls: int | None = None,
    rho: float | None = None,
    methods: Sequence[str | int] | None = None,
    baselines: Sequence[str | int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a measure against one axis of a sweep, with bands of two standard errors.

    Args:
        sweep: from `jaxmt.sweep`.
        measure: "power", "error", "fdr", "fwer", "exceedance", "rejections", or a metric's name. A metric with several
            entries gets a curve for each.
        x: the name to run over; by default the one that varies and is not held fixed.
        at: the values at which to hold the other names.
        effect: short for `at={"effect": ...}`.
        nulls: likewise.
        rho: likewise.
        methods: those to draw, by name or position; by default all.
        baselines: one for each method. The curves are then differences, with their paired errors.
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: if more than one name is left to vary, a value is not on the grid, or there are too many curves.

    Examples:
        >>> import jaxmt
        >>> model = jaxmt.models.Equicorrelated(100, 50, 3)
        >>> ax = jaxmt.plot.power(jaxmt.sweep(["holm", "bh"], model, alpha=0.05, effects=[2, 3, 4]))
    """
    short = {name: value for name, value in (("rho", rho), ("nulls", nulls), ("effect", effect)) if value is not None}
    grids = _grids(sweep)
    x, places = _chosen(grids, x, {**(at or {}), **short})
    columns = [sweep.position(method) for method in (range(len(sweep.names)) if methods is None else methods)]
    if baselines is not None and len(baselines) < len(columns):
        raise ValueError(f"give a baseline for each of the {len(columns)} methods, got {len(baselines)}")
    shown = columns + [sweep.position(method) for method in (() if baselines is None else baselines)]
    levels = np.broadcast_to(sweep.alpha, sweep.power.shape).reshape(-1, len(sweep.names))[places][:, shown]
    labels = [sweep.names[column] for column in shown]
    if x not in ("alpha", "gamma", "k"):
        rates = (
            sweep.rates
            if sweep._scenario_rates is None
            else sweep._scenario_rates.reshape(-1, len(sweep.names))[places[0]]
        )
        labels = with_promises(labels, [rates[i] for i in shown], list(levels[0]))
    entries = list(np.ndindex(sweep.estimate(measure)[0].shape[sweep.power.ndim :]))
    if len(entries) > _MOST_ENTRIES:
        raise ValueError(f"the metric {measure!r} has {len(entries):,} entries, and a figure takes {_MOST_ENTRIES}")
    along, ax = grids[x][places], axes_for(ax)
    along = np.array([value_as_text(value) for value in along]) if along.dtype.kind in "Ob" else along
    for index, (place, entry) in enumerate(product(range(len(columns)), entries)):
        label, column = labels[place], columns[place]
        curve = [np.take(values, column, sweep.power.ndim - 1) for values in sweep.estimate(measure)]
        if baselines is not None:
            curve = list(astuple(sweep.difference(column, baselines[place], measure)))
            if label != sweep.names[column]:
                label += f" over {labels[len(columns) + place]}"
        mean, error = (np.ravel(np.asarray(values)[(..., *entry)])[places] for values in curve)
        label, style = label + (str(list(entry)) if entry else ""), line_style(index)
        ax.plot(along, mean, marker=MARKERS[index % len(MARKERS)], markersize=3.5, label=label, **style)
        error_band(ax, along, mean, error, style["color"])
    if baselines is None and measure in ("error", "fdr", "fwer", "exceedance"):
        _mark_the_level(ax, along, levels)
    fixed = {"n": np.broadcast_to(sweep.n, sweep.power.shape[:-1]).ravel()} | grids
    fixed = {name: values for name, values in fixed.items() if name != x and len(_distinct(values[places])) == 1}
    ax.set(
        xlabel=AXIS_LABELS.get(x, x),
        ylabel=("" if baselines is None else "gain in ") + _MEASURE_LABELS.get(measure, measure),
        title=", ".join(f"{name} = {value_as_text(values[places[0]])}" for name, values in fixed.items()),
    )
    legend(ax, fontsize="small")
    return ax


def plan(plan: Plan, *, sizes: Sequence[int] | None = None, ax: Axes | None = None) -> Axes:
    """Draw power against sample size, with a band of two standard errors, the goal and the answer.

    Args:
        plan: from `jaxmt.plan`.
        sizes: the sample sizes; by default some around the answer.
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: if a size is too small for the tests.

    Examples:
        >>> import jaxmt
        >>> model = jaxmt.models.StudentT(1000, 900, effect=0, df=1)
        >>> ax = jaxmt.plot.plan(jaxmt.plan("bonferroni", model, alpha=0.05, effect_size=1))
    """
    (x, mean, error), ax = plan.curve(sizes), axes_for(ax)
    ax.axhline(plan.power, color="0.6", linewidth=0.8)
    ax.plot(x, mean, marker="o", markersize=3.5, **line_style(0))
    error_band(ax, x, mean, error, COLOURS[0])
    label = f"{plan.sample_size:,} reach {plan.power:g}"
    ax.plot(plan.sample_size, plan.achieved, "D", color=COLOURS[1], label=label)
    ax.set(
        xlabel=plan._sampling.axis_label(plan.sample_size),
        ylabel=plan._goal.measure,
        title=f"{plan.method}: {plan.rate} ≤ {plan.alpha:g}" if plan._has_guarantee else plan.method,
        ylim=(0, 1.02),
    )
    ax.locator_params(axis="x", integer=True)
    legend(ax, loc="lower right")
    return ax
