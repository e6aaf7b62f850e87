"""Figures of simulations and plans."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmt._host import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxmt.power.planning.result import Plan
    from jaxmt.power.simulation.results import Sweep
from jaxmt.plot.style import AXIS_LABELS, COLOURS, MARKERS, axes_for, error_band, legend, line_style, with_promises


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
        checks.one_of(value, name, tuple(grids[name].tolist()))
    return varying[0], fixed


def power(
    sweep: Sweep,
    *,
    effect: float | None = None,
    nulls: int | None = None,
    rho: float | None = None,
    methods: Sequence[str | int] | None = None,
    baselines: Sequence[str | int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw power curves with bands of two standard errors.

    They run over the one of `effect`, `nulls` and `rho` that is not given. What the sweep does not vary need not be
    given.

    Args:
        sweep: from `jaxmt.sweep`.
        effect: the effect to hold fixed.
        nulls: the number of nulls to hold fixed.
        rho: the correlation to hold fixed.
        methods: those to draw, by name or position; by default all.
        baselines: one for each method. The curves are then gains in power, with their paired errors.
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: if more than one of the three is left to vary, or a value is not on the grid.

    Examples:
        >>> import jaxmt
        >>> model = jaxmt.models.Equicorrelated(100, 50, 3)
        >>> ax = jaxmt.plot.power(jaxmt.sweep(["holm", "bh"], model, alpha=0.05, effects=[2, 3, 4]))
    """
    axes = ("nulls", "effect") if sweep.rho is None else ("rho", "nulls", "effect")
    grids = {name: np.atleast_1d(getattr(sweep, name)) for name in axes}
    over, fixed = _curves_over(grids, {"rho": rho, "nulls": nulls, "effect": effect})
    order, ax = np.argsort(grids[over]), axes_for(ax)
    place = tuple(order if name == over else grid.tolist().index(fixed[name]) for name, grid in grids.items())
    columns = [sweep.position(method) for method in (range(len(sweep.names)) if methods is None else methods)]
    if baselines is not None and len(baselines) < len(columns):
        raise ValueError(f"give a baseline for each of the {len(columns)} methods, got {len(baselines)}")
    shown = columns + [sweep.position(method) for method in (() if baselines is None else baselines)]
    labels = with_promises([sweep.names[i] for i in shown], [sweep.rates[i] for i in shown], list(sweep.alpha[shown]))
    for index, column in enumerate(columns):
        curve, label = (sweep.power[..., column], sweep.power_se[..., column]), labels[index]
        if baselines is not None:
            curve = astuple(sweep.difference(column, baselines[index]))
            if label != sweep.names[column]:
                label += f" over {labels[len(columns) + index]}"
        mean, error = (np.reshape(values, [*map(len, grids.values())])[place] for values in curve)
        x, style = grids[over][order], line_style(index)
        ax.plot(x, mean, marker=MARKERS[index % len(MARKERS)], markersize=3.5, label=label, **style)
        error_band(ax, x, mean, error, style["color"])
    ax.set(
        xlabel=AXIS_LABELS[over],
        ylabel="average power" if baselines is None else "gain in average power",
        title=", ".join(f"{name} = {value:.10g}" for name, value in {"n": sweep.n, **fixed}.items()),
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
    where = {0: "", plan.sample_size: " in each group"}.get(plan.second_group, " in the first group")
    ax.set(
        xlabel=f"observations{where}",
        ylabel="average power" if plan.at_least is None else f"chance of at least {plan.at_least:,} true discoveries",
        title=f"{plan.method}: {plan.rate} ≤ {plan.alpha:g}",
        ylim=(0, 1.02),
    )
    ax.locator_params(axis="x", integer=True)
    legend(ax, loc="lower right")
    return ax
