"""The figure of effects with their intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxmt._host import checks, containers
from jaxmt.correction.result import confidence
from jaxmt.plot.style import COLOURS, as_typed, axes_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxmt.resampling import Resampled

_INCHES_FOR_A_ROW, _INCHES_FOR_A_LETTER = 0.26, 0.09
_LONGEST_NAME = 48


def forest(tests: Resampled, alpha: float = 0.05, *, top: int = 30, ax: Axes | None = None) -> Axes:
    """Draw each effect with its simultaneous interval. A filled mark is one that maxT rejects.

    Args:
        tests: from `jaxmt.resample`.
        alpha: the level of the intervals and of maxT.
        top: the most rows. If there are more features, the most significant are drawn, in their own order.
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: if the tests have no intervals.

    Examples:
        >>> import jaxmt
        >>> data = jaxmt.datasets.golub()
        >>> ax = jaxmt.plot.forest(jaxmt.resample(data.x[:, :12], data.groups, resamples=1000))
    """
    lower, upper = (np.ravel(np.asarray(end)) for end in tests.intervals(alpha))
    assert tests.fit is not None
    effect, adjusted = np.ravel(np.asarray(tests.fit.effect)), tests._adjusted
    ranked = tests._ranking[~np.isnan(adjusted[tests._ranking])]
    shown = np.sort(ranked[: checks.whole_number(top, "top", 1)])
    names = [containers.entry_name(tests.p, at) for at in shown]
    if (contrasts := tests.fit.contrasts) and not containers.axes_of(tests.p):
        names = [f"{contrasts[int(first)]},{rest}" for first, _, rest in (name.partition(",") for name in names)]
    names = [name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…" for name in names]
    is_new, ax, rows = ax is None, axes_for(ax), np.arange(shown.size)
    if is_new:
        width = 5 + _INCHES_FOR_A_LETTER * max([16, *map(len, names)])
        ax.figure.set_size_inches(width, 1.4 + _INCHES_FOR_A_ROW * max(shown.size, 4))  # type: ignore[union-attr]
    ends = np.concatenate([lower[shown], upper[shown], effect[shown], [0]])
    edge = 1.3 * np.abs(ends[np.isfinite(ends)]).max()  # for an end that is open
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.hlines(rows, lower[shown].clip(-edge), upper[shown].clip(None, edge), color=COLOURS[0])
    faces = np.where(adjusted[shown] <= alpha, COLOURS[0], "white").tolist()
    ax.scatter(effect[shown], rows, 28, facecolors=faces, edgecolors=COLOURS[0], zorder=3)
    ax.set_yticks(rows, names, parse_math=False)
    some = f", the top {shown.size} of {tests.n:,}" if shown.size < tests.n else ""
    ax.set(ylim=(shown.size - 0.4, -0.6), xlabel="effect (filled where maxT rejects)")
    ax.set_title(f"Simultaneous {confidence(alpha)} intervals{some}", fontsize="medium")
    return as_typed(ax)
