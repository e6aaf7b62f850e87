"""Figures of procedures."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxmt._host import checks
from jaxmt._host.containers import to_floats
from jaxmt._jax.types import Data
from jaxmt.core.procedure import Procedure
from jaxmt.core.scales import SCALES
from jaxmt.core.staircase import staircase

if TYPE_CHECKING:
    from matplotlib.axes import Axes

from jaxmt.plot.style import AXIS_LABELS, as_typed, axes_for, legend, line_style, with_promises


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
    (c, xi), ax = _constants_of_pair(original, improved), axes_for(ax)
    ax.axhline(1, color="0.6", linewidth=0.8)
    gain = np.divide(xi, c, out=np.full(c.size, np.nan), where=c > 0)
    ax.plot(np.arange(1, c.size + 1), gain, marker="." if c.size <= 100 else "", **line_style(0))
    ax.set(xlabel="rank", ylabel="ξ / c", title=f"{improved.label} over {original.label}")
    return as_typed(ax)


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
    pair, ax = _constants_of_pair(original, improved), axes_for(ax)
    ax.axhline(1, color="0.6", linewidth=0.8)
    for index, (procedure, c) in enumerate(zip((original, improved), pair, strict=True)):
        values = staircase(c.size, procedure.rate, procedure.step).matvec(c)
        ax.plot(np.arange(1, c.size + 1), values, label=procedure.label, **line_style(index))
    ax.set(xlabel=AXIS_LABELS["nulls"], ylabel="error bound / α", ylim=(0, None))
    legend(ax)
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
    ordered, ax = ordered[:first], axes_for(ax)
    rank = np.arange(1, ordered.size + 1)
    levels = [checks.level(level) for level in np.broadcast_to(alpha, len(procedures))]
    labels = with_promises([each.label for each in procedures], [each.rate for each in procedures], levels)
    for index, (procedure, level, label) in enumerate(zip(procedures, levels, labels, strict=True)):
        limits = level * np.asarray(procedure.constants)[: rank.size]
        ax.plot(rank, limits, drawstyle="steps-mid", label=label, **line_style(index))
    ax.plot(rank, ordered, "^", color="black", markersize=4, label="p-values")
    ax.set(xlabel="rank", ylabel="p-value", yscale="log", xscale="log" if rank.size > 200 else "linear")
    legend(ax, fontsize="small")
    return ax
