"""Figures of discoveries."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmt._host.alignment import aligned_with
from jaxmt._host.containers import to_floats
from jaxmt._jax.types import Data, Subset
from jaxmt.core.scales import E_SCALES, SCALES
from jaxmt.correction import Result
from jaxmt.correction.result import confidence, percent, plain_level
from jaxmt.envelopes import Bound
from jaxmt.plot.style import (
    COLOURS,
    as_typed,
    axes_for,
    legend,
    line_style,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    curves, levels, ax = [each.curve() for _, each in named], {each.alpha for _, each in named}, axes_for(ax)
    if first is None:  # a little beyond the last rise
        first = max(20, int(1.25 * max((values.argmax() for values in curves if values.size), default=0)))
    for index, ((name, bound), values) in enumerate(zip(named, curves, strict=True)):
        shown, size, style = np.append(0, values[:first]), int(np.sum(bound.largest(gamma))), line_style(index)
        level = f" at {confidence(bound.alpha)}" if len(levels) > 1 else ""
        ax.plot(shown, label=f"{name}{level}: {size:,}", **style)
        if 0 < size < shown.size:
            ax.plot(size, shown[size], "o", color=style["color"])
    ax.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
    sure = f", with {confidence(*levels)} confidence" if len(levels) == 1 else ""
    ax.set(xlabel="top results taken", ylabel=f"real effects, at least{sure}", xlim=(0, None), ylim=(0, None))
    legend(ax, fontsize="small", title=f"● most with at most {percent(gamma)} false", title_fontsize="small")
    return ax


def _heights(found: Bound | Result) -> tuple[np.ndarray, str]:
    """Each hypothesis's height in a volcano plot, and the axis's label.

    Permutation p-values stop at one over the number of arrangements, so there the statistic stands in.
    """
    if found.scale in E_SCALES:
        with np.errstate(divide="ignore"):
            heights, label = np.asarray(E_SCALES[found.scale].to_log_e(to_floats(found.p))) / np.log(10), "log10 e"
    elif found.statistic is None:
        scale = SCALES[found.scale]
        heights, label = -scale.to_log(scale.flip(to_floats(found.p))) / np.log(10), "−log10 p"
    elif found.direction is None:
        heights, label = np.abs(to_floats(found.statistic)), "|statistic|"
    else:
        heights, label = to_floats(found.statistic), "statistic"
    return np.where(heights == np.inf, 1.05 * heights.max(where=np.isfinite(heights), initial=1), heights), label


def _marked(found: Bound | Result, subset: Subset) -> tuple[np.ndarray, str]:
    """The set to mark, and what can be said of it."""
    if isinstance(found, Bound):
        chosen = found.mask(found.largest() if subset is None else subset)
        size, real = found.count(chosen)
        how = f"{found.method}, {confidence(found.alpha)} confidence"
        return chosen, f"of the {size:,} selected, at least {real:,} are real\n({how})"
    if subset is not None:
        raise ValueError(
            "a Result's guarantee is about its own rejections; to mark another set, pass a bound from posthoc"
        )
    title = (
        f"{found.method} rejects {found.total('count'):,} of {found.total('n'):,}\n({found.rate} ≤ "
        f"{plain_level(found.alpha):g})"
    )
    return np.asarray(found.reject), title


def volcano(bound: Bound | Result, effect: Data, subset: Subset = None, *, ax: Axes | None = None) -> Axes:
    """Draw each hypothesis by its effect and its p-value, or after permutations its statistic, with a set marked.

    Args:
        bound: from `posthoc`; or a `Result`, whose rejections are marked.
        effect: a number for each hypothesis, such as its log fold change.
        subset: the set to mark and to bound; by default `bound.largest()`.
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
    if not isinstance(bound, Bound | Result):
        raise ValueError(f"volcano draws a result of correct or of posthoc, got a {type(bound).__name__}")
    effect, (height, label) = to_floats(aligned_with(bound.p, effect, "effects"), "effects"), _heights(bound)
    if effect.shape != height.shape:
        raise ValueError(f"effect must have a value for each of the {height.size:,} p-values, got shape {effect.shape}")
    (chosen, title), ax = _marked(bound, subset), axes_for(ax)
    dots: dict[str, Any] = {"markersize": 3, "markeredgewidth": 0, "rasterized": height.size > 10_000}
    ax.plot(effect[~chosen], height[~chosen], "o", color="0.7", **dots)
    ax.plot(effect[chosen], height[chosen], "D", color=COLOURS[1], **dots)
    ax.set(xlabel="effect", ylabel=label, title=title)
    return as_typed(ax)
