"""The figure of clusters on one or two axes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxmt._host import containers
from jaxmt.correction.result import are_values
from jaxmt.plot.style import COLOURS, as_typed, axes_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxmt.resampling.clusters.result import Clusters

_MOST_TICKS = 12


def _axis(found: Clusters, axis: int) -> tuple[np.ndarray, list[str] | None, str]:
    """The coordinates, any names for them, and the title. Numbers serve as they are if they rise."""
    length, axes = np.shape(found.score)[axis], containers.axes_of(found.score)
    title = str(axes[axis].name) if axes and axes[axis].name is not None else "feature"
    if axis == 0 and found._contrasts is not None:
        return np.arange(length), list(found._contrasts), "contrast"
    names = containers.names_at(found.score, axis, range(length))
    try:
        if (np.diff(numbers := np.array(names, float)) > 0).all():
            return numbers, None, title if axes or np.ndim(found.score) == 1 else f"axis {axis}"
    except (TypeError, ValueError):
        pass
    return np.arange(length), list(map(str, names)), title


def _edges(centres: np.ndarray) -> np.ndarray:
    halves = np.diff(centres) / 2 if centres.size > 1 else np.array([0.5])
    return np.concatenate(
        [centres[:1] - halves[0], centres[:-1] + halves[: centres.size - 1], centres[-1:] + halves[-1]]
    )


def _outline(is_inside: np.ndarray, x: np.ndarray, y: np.ndarray) -> list[list[tuple[float, float]]]:
    """The sides between the cells inside and those outside, from the cells' edges."""
    padded = np.pad(is_inside, 1)
    upright, level = np.diff(padded[1:-1], axis=1), np.diff(padded[:, 1:-1], axis=0)
    sides = [[(x[column], y[row]), (x[column], y[row + 1])] for row, column in np.argwhere(upright)]
    return sides + [[(x[column], y[row]), (x[column + 1], y[row])] for row, column in np.argwhere(level)]


def clusters(found: Clusters, *, ax: Axes | None = None) -> Axes:
    """Draw the statistic along one axis or over two, with the rejected clusters marked.

    With TFCE the marked clusters are those at the lowest height, since the claim is about them.

    Args:
        found: from `Resampled.clusters`.
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: if the features have more than two axes, or the result is traced or stacked.

    Examples:
        >>> import jaxmt, numpy as np
        >>> x = np.random.default_rng(0).normal(size=(12, 50)) + (np.arange(50) > 30)
        >>> ax = jaxmt.plot.clusters(jaxmt.resample(x).clusters())
    """
    if not are_values(found.count) or np.ndim(found.count) or np.ndim(found.score) > 2:
        raise ValueError(
            f"clusters are drawn for one concrete result with one or two axes, got shape {np.shape(found.score)}; "
            "for more, draw a slice of its score"
        )
    ax, (statistic, labels, reject) = axes_for(ax), map(np.asarray, (found.statistic, found.labels, found.reject))
    is_marked = np.isin(labels, labels[reject])
    axes = [_axis(found, axis) for axis in reversed(range(statistic.ndim))]
    x = _edges(axes[0][0])
    if statistic.ndim == 1:
        for number in np.unique(labels[is_marked]):
            places = np.flatnonzero(labels == number)
            for run in np.split(places, 1 + np.flatnonzero(np.diff(places) > 1)):
                ax.axvspan(x[run[0]], x[run[-1] + 1], color=COLOURS[4], alpha=0.3, linewidth=0)
        ax.plot(axes[0][0], statistic, color=COLOURS[0])
        signs = (1, -1) if np.nanmin(statistic, initial=0) < 0 else (1,)
        for height in [sign * found.threshold for sign in signs if found.method != "TFCE"]:
            ax.axhline(height, color="0.5", linewidth=0.8, linestyle="--")
        ax.set(ylabel="statistic", xlim=x[[0, -1]])
    else:
        from matplotlib.collections import LineCollection

        y, edge = _edges(axes[1][0]), np.abs(statistic).max(where=np.isfinite(statistic), initial=1e-300)
        ax.figure.colorbar(
            ax.pcolormesh(x, y, statistic, cmap="RdBu_r", vmin=-edge, vmax=edge), ax=ax, label="statistic"
        )
        ax.add_collection(LineCollection(_outline(is_marked, x, y), colors="black", linewidths=1.2))
    for drawn, (places, names, title) in zip((ax.xaxis, ax.yaxis), axes, strict=False):
        drawn.set_label_text(title)
        if names is not None:
            step = -(-len(names) // _MOST_TICKS)
            drawn.set_ticks(places[::step], names[::step], parse_math=False)
    ax.set_title(f"{found.method}: each marked cluster holds an effect somewhere", fontsize="medium")
    return as_typed(ax)
