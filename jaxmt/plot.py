"""Figures with matplotlib. Each function draws on `ax`, or on new axes, and returns them.

The colours are Okabe and Ito's, which colour-blind readers can tell apart, and no two lines differ by colour alone.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import astuple
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmt._host import checks
from jaxmt._host.alignment import aligned_with
from jaxmt._host.containers import to_floats
from jaxmt._host.runtime import optional_import
from jaxmt._jax.types import Data, Subset
from jaxmt.core.procedure import Procedure
from jaxmt.core.rates import Rate
from jaxmt.core.scales import SCALES
from jaxmt.core.staircase import staircase
from jaxmt.correction.result import confidence, percent
from jaxmt.envelopes import Bound

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxmt.power.planning.result import Plan
    from jaxmt.power.simulation.results import Sweep

__all__ = ["bounds", "curve", "plan", "power", "ratio", "thresholds", "volcano"]

_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
_DASHES = "-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1))
_MARKERS = "osD^vPX<>*"
_AXIS_LABELS = {"nulls": "hypotheses with no effect (nulls)", "effect": "effect", "rho": "correlation ρ"}


def _axes(ax: Axes | None) -> Axes:
    return ax if ax is not None else optional_import("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def _style(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def _error_band(ax: Axes, x: np.ndarray, mean: np.ndarray, error: np.ndarray, colour: str) -> None:
    ax.fill_between(x, mean - 2 * error, mean + 2 * error, color=colour, alpha=0.18, linewidth=0)


def _with_promises(names: Sequence[str], rates: Sequence[Rate], levels: Sequence[float]) -> list[str]:
    """Methods that promise different things are no fair comparison, so the legend then says what each does."""
    promises = [f"{rate} ≤ {level:g}" for rate, level in zip(rates, levels, strict=True)]
    differ = len(set(promises)) > 1
    return [f"{name}: {promise}" if differ else name for name, promise in zip(names, promises, strict=True)]


def _constants_of_pair(original: Procedure, improved: Procedure) -> tuple[np.ndarray, np.ndarray]:
    if original.n != improved.n:
        raise ValueError(f"the procedures differ in n: {original.n} and {improved.n}")
    return checks.constants(original.constants), checks.constants(improved.constants)


def ratio(original: Procedure, improved: Procedure, ax: Axes | None = None) -> Axes:
    """Draw ξ / c by rank: where the improved procedure gains.

    Args:
        original: a procedure.
        improved: another, for the same n.
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: if they differ in n.

    Examples:
        >>> import jaxmt
        >>> pair = [jaxmt.procedure(name, 50) for name in ("fdp-bh-sd", "fdp-bh-sd-mod")]
        >>> ax = jaxmt.plot.ratio(*pair)
    """
    (c, xi), ax = _constants_of_pair(original, improved), _axes(ax)
    ax.axhline(1, color="0.6", linewidth=0.8)
    gain = np.divide(xi, c, out=np.full(c.size, np.nan), where=c > 0)
    ax.plot(np.arange(1, c.size + 1), gain, marker="." if c.size <= 100 else "", **_style(0))
    ax.set(xlabel="rank", ylabel="ξ / c", title=f"{improved.label} over {original.label}")
    return ax


def bounds(original: Procedure, improved: Procedure, ax: Axes | None = None) -> Axes:
    """Draw Ac and Aξ: the share of α that each procedure may use, by the number of nulls.

    Args:
        original: a procedure.
        improved: another, for the same n.
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: if they differ in n.

    Examples:
        >>> import jaxmt
        >>> pair = [jaxmt.procedure(name, 50) for name in ("fdp-bh-sd", "fdp-bh-sd-mod")]
        >>> ax = jaxmt.plot.bounds(*pair)
    """
    pair, ax = _constants_of_pair(original, improved), _axes(ax)
    ax.axhline(1, color="0.6", linewidth=0.8)
    for index, (procedure, c) in enumerate(zip((original, improved), pair, strict=True)):
        values = staircase(c.size, procedure.rate, procedure.step).matvec(c)
        ax.plot(np.arange(1, c.size + 1), values, label=procedure.label, **_style(index))
    ax.set(xlabel=_AXIS_LABELS["nulls"], ylabel="error bound / α", ylim=(0, None))
    ax.legend()
    return ax


def thresholds(
    p: Data,
    procedures: Procedure | Sequence[Procedure],
    *,
    alpha: ArrayLike,
    first: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the sorted p-values against each procedure's thresholds.

    Args:
        p: the p-values.
        procedures: one or several.
        alpha: one level, or one for each.
        first: how many of the smallest p-values to show; by default all.
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: if there are more p-values than a procedure's n.

    Examples:
        >>> import jaxmt
        >>> ax = jaxmt.plot.thresholds(jaxmt.datasets.bh1995(), jaxmt.procedure("bh", 15), alpha=0.05)
    """
    procedures = [procedures] if isinstance(procedures, Procedure) else procedures
    values = SCALES["p"].check(to_floats(p).ravel())
    ordered = np.sort(values[~np.isnan(values)])
    if any(procedure.n < ordered.size for procedure in procedures):
        raise ValueError(f"there are {ordered.size} p-values, more than a procedure's n")
    ordered, ax = ordered[:first], _axes(ax)
    rank = np.arange(1, ordered.size + 1)
    levels = [checks.level(level) for level in np.broadcast_to(alpha, len(procedures))]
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
            if label != sweep.names[column]:
                label += f" over {labels[len(columns) + index]}"
        mean, error = (np.reshape(values, [*map(len, grids.values())])[place] for values in curve)
        x, style = grids[over][order], _style(index)
        ax.plot(x, mean, marker=_MARKERS[index % len(_MARKERS)], markersize=3.5, label=label, **style)
        _error_band(ax, x, mean, error, style["color"])
    ax.set(
        xlabel=_AXIS_LABELS[over],
        ylabel="average power" if baselines is None else "gain in average power",
        title=", ".join(f"{name} = {value:.10g}" for name, value in {"n": sweep.n, **fixed}.items()),
    )
    ax.legend(fontsize="small")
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
    (x, mean, error), ax = plan.curve(sizes), _axes(ax)
    ax.axhline(plan.power, color="0.6", linewidth=0.8)
    ax.plot(x, mean, marker="o", markersize=3.5, **_style(0))
    _error_band(ax, x, mean, error, _COLOURS[0])
    label = f"{plan.sample_size:,} reach {plan.power:g}"
    ax.plot(plan.sample_size, plan.achieved, "D", color=_COLOURS[1], label=label)
    where = {0: "", plan.sample_size: " in each group"}.get(plan.second_group, " in the first group")
    ax.set(
        xlabel=f"observations{where}",
        ylabel="average power" if plan.at_least is None else f"chance of at least {plan.at_least:,} true discoveries",
        title=f"{plan.method}: {plan.rate} ≤ {plan.alpha:g}",
        ylim=(0, 1.02),
    )
    ax.locator_params(axis="x", integer=True)
    ax.legend(loc="lower right")
    return ax


def curve(
    bounds: Bound | Sequence[Bound] | Mapping[str, Bound],
    *,
    gamma: float = 0.05,
    first: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the discoveries that each bound guarantees among the top results.

    Args:
        bounds: one, a list, or a dict whose keys are the legend's names.
        gamma: a dot marks each one's largest set with an FDP of at most this.
        first: how many top results to show; by default a little beyond the last rise.
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: if `gamma` is outside [0, 1).

    Examples:
        >>> import jaxmt
        >>> bound = jaxmt.posthoc(jaxmt.datasets.bh1995(), "simes")
        >>> ax = jaxmt.plot.curve(bound)
    """
    bounds = [bounds] if isinstance(bounds, Bound) else bounds
    named = list(bounds.items()) if isinstance(bounds, Mapping) else [(each.method, each) for each in bounds]
    curves, levels, ax = [each.curve() for _, each in named], {each.alpha for _, each in named}, _axes(ax)
    if first is None:  # a little beyond the last rise
        first = max(20, int(1.25 * max((values.argmax() for values in curves if values.size), default=0)))
    for index, ((name, bound), values) in enumerate(zip(named, curves, strict=True)):
        shown, size, style = np.append(0, values[:first]), int(np.sum(bound.largest(gamma))), _style(index)
        level = f" at {confidence(bound.alpha)}" if len(levels) > 1 else ""
        ax.plot(shown, label=f"{name}{level}: {size:,}", **style)
        if 0 < size < shown.size:
            ax.plot(size, shown[size], "o", color=style["color"])
    ax.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
    sure = f", with {confidence(*levels)} confidence" if len(levels) == 1 else ""
    ax.set(xlabel="top results taken", ylabel=f"real effects, at least{sure}", xlim=(0, None), ylim=(0, None))
    ax.legend(fontsize="small", title=f"● most with at most {percent(gamma)} false", title_fontsize="small")
    return ax


def volcano(bound: Bound, effect: Data, subset: Subset = None, *, ax: Axes | None = None) -> Axes:
    """Draw each hypothesis by its effect and p-value, with a set marked and bounded.

    Args:
        bound: from `posthoc`.
        effect: a number for each hypothesis, such as its log fold change.
        subset: the set to mark; by default `bound.largest()`.
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: if `effect` or `subset` does not fit the p-values.

    Examples:
        >>> import jaxmt
        >>> bound = jaxmt.posthoc(jaxmt.datasets.bh1995(), "simes")
        >>> ax = jaxmt.plot.volcano(bound, range(15))
    """
    effect, scale = to_floats(aligned_with(bound.p, effect, "effects"), "effects"), SCALES[bound.scale]
    height = -scale.to_log(scale.flip(to_floats(bound.p))) / np.log(10)
    if effect.shape != height.shape:
        raise ValueError(f"effect must have a value for each of the {height.size:,} p-values, got shape {effect.shape}")
    height[np.isinf(height)] = 1.05 * height.max(where=np.isfinite(height), initial=1)  # p = 0 must not vanish
    chosen, ax = bound.mask(bound.largest() if subset is None else subset), _axes(ax)
    size, real = bound.count(chosen)
    dots = {"markersize": 3, "markeredgewidth": 0, "rasterized": height.size > 10_000}
    ax.plot(effect[~chosen], height[~chosen], "o", color="0.7", **dots)
    ax.plot(effect[chosen], height[chosen], "D", color=_COLOURS[1], **dots)
    title = (
        f"of the {size:,} selected, at least {real:,} are real\n({bound.method}, {confidence(bound.alpha)} confidence)"
    )
    ax.set(xlabel="effect", ylabel="−log10 p", title=title)
    return ax
