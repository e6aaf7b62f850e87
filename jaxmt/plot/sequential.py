"""The figure of a group-sequential test: its bounds, and each hypothesis's path."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxmt._host import containers
from jaxmt._jax.arrays import distinct_rows
from jaxmt._jax.types import Data
from jaxmt.graphs.arguments import labels_along
from jaxmt.plot.style import COLOURS, MARKERS, axes_for, legend
from jaxmt.sequential.looks import Looks, check_looks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED, _MOST_PATHS = 6, 500
_HIGHEST_BOUND = 6.0  # an early O'Brien-Fleming bound would flatten all else
_LARGEST_Z = 38.0


def _line(ax: Axes, z: np.ndarray, **style: object) -> None:
    """Draw a line over the looks that have a value."""
    looks = np.flatnonzero(np.isfinite(z))
    ax.plot(looks + 1, z[looks], **style)  # type: ignore[arg-type]


def looks(looks: Looks, alpha: float | Data, p: Data | None = None, ax: Axes | None = None) -> Axes:
    """Draw the bounds on z at each look, and the path of each hypothesis. A filled mark is at or past its bound.

    Args:
        looks: the plan.
        alpha: the level of each hypothesis, as for `Looks.bounds`. For a family, give each its share, such as α / n.
        p: the p-values at the looks so far, as (k,) or (n, k).
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: if the p-values do not fit the looks, or there are more than 500 hypotheses.

    Examples:
        >>> import jaxmt
        >>> ax = jaxmt.plot.looks(jaxmt.Looks(4, sides=1), 0.025, p=[0.2, 0.03, 0.004])
    """
    from scipy.special import ndtri

    check_looks(looks)
    bounds, names, paths = np.atleast_2d(looks.bounds(alpha)), looks.names, np.zeros((0, looks.count))
    if p is not None:
        given = np.atleast_2d(containers.to_floats(p))
        if np.shape(looks.sequential(p)) not in (given.shape[-2:], given.shape[-1:]) or len(bounds) not in (
            1,
            len(given),
        ):
            raise ValueError(f"p must have a row for each hypothesis and a column for each look, got {given.shape}")
        labels = labels_along(p, 0) if np.ndim(p) == 2 else None  # type: ignore[arg-type]
        if labels and names and set(labels) == set(names):
            given = given[[labels.index(name) for name in names]]
        paths, names = (-ndtri(given / looks.sides)).clip(-_LARGEST_Z, _LARGEST_Z), names or labels
    if (count := max(len(bounds), len(paths))) > _MOST_PATHS:
        raise ValueError(f"at most {_MOST_PATHS} hypotheses can be drawn, got {count:,}")
    ax, distinct = axes_for(ax), distinct_rows(np.nan_to_num(bounds, posinf=-1))[0]
    bounds, are_named = np.broadcast_to(bounds, (count, looks.count)), count <= _MOST_NAMED
    is_shared = distinct.size == 1
    for row in range(count) if are_named and not is_shared else distinct:
        style = {"color": COLOURS[row] if are_named and not is_shared else "black", "linestyle": "--"}
        name = (names[row] if names else f"row {row}") if are_named and not is_shared and not len(paths) else None
        _line(
            ax,
            bounds[row],
            marker="_",
            markersize=min(14, 120 / looks.count),
            linewidth=1.2,
            label=name or "_nolegend_",
            **style,
        )
    ax.plot([], [], color="black", linestyle="--", marker="_", markersize=14, label="bound")
    crosses = paths >= bounds[: len(paths), : paths.shape[1]]
    named = range(len(paths)) if are_named else np.flatnonzero(crosses.any(axis=1))[:_MOST_NAMED].tolist()
    for row, path in enumerate(paths):
        place = named.index(row) if row in named else None
        colour, marker = ("0.7", ".") if place is None else (COLOURS[place], MARKERS[place])
        name = names[row] if names else f"row {row}" if len(paths) > 1 else "path"
        layer = 1 if place is None else 3
        label = "_nolegend_" if place is None else name
        _line(ax, path, color=colour, marker=marker, markerfacecolor="white", label=label, zorder=layer)
        ax.scatter(np.flatnonzero(crosses[row]) + 1, path[crosses[row]], color=colour, marker=marker, zorder=4)
    lowest_bounds = bounds.min(axis=1)
    shown = np.concatenate([[0], paths[np.isfinite(paths)], bounds[bounds <= _HIGHEST_BOUND], lowest_bounds])
    shown = shown[np.isfinite(shown)]
    ax.set(xlabel="look", ylabel="z" if looks.sides == 1 else "|z|", xlim=(0.7, looks.count + 0.3))
    ax.set_ylim(shown.min() - 0.2, shown.max() + 0.5)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    legend(ax, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax
