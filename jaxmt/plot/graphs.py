"""The figure of a graph."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmt._host.runtime import optional_import
from jaxmt.correction.result import Result
from jaxmt.graphs import arguments
from jaxmt.graphs.graph import Graph, share_as_text
from jaxmt.plot import graph_layout
from jaxmt.plot.style import COLOURS, as_typed, axes_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_HYPOTHESES = 20
_POINTS = 9  # of the text, at full size
_CHARACTER, _LINE = 0.08, 0.17  # inches
_CHARACTERS_IN_A_LINE = 12
_FEW_EDGES = 16  # beyond, an edge and its label share a colour, by the node that it leaves
_FAINT = 0.005  # a smaller share is dashed, as the field draws its ε edges


def _rejected(graph: Graph, result: Result | None) -> np.ndarray:
    if result is None:
        return np.zeros(graph.n, bool)
    if not isinstance(result, Result):
        raise ValueError(f"result must come from jaxmt.correct, got a {type(result).__name__}")
    return np.asarray(arguments.in_order_of(graph.names, result.reject, "the result", 1), bool)


def _draw_edge(ax: Axes, edge: graph_layout.Edge, path: np.ndarray, colour: str, zoom: float) -> None:
    is_faint, width = edge.share < _FAINT, zoom * (0.7 + 1.1 * edge.share)
    line = path[3 * edge.both_ways : -3]
    ax.plot(line.real, line.imag, color=colour, linewidth=width, linestyle="--" if is_faint else "-", zorder=1)
    head = {
        "arrowstyle": "-|>",
        "color": colour,
        "linewidth": 0,
        "shrinkA": 0,
        "shrinkB": 0,
        "mutation_scale": 19 * zoom,
    }
    for tail, tip in [(path[-6], path[-1]), (path[5], path[0])][: 1 + edge.both_ways]:
        ax.annotate("", (tip.real, tip.imag), (tail.real, tail.imag), arrowprops=head, zorder=1)


def _fit(ax: Axes, nodes: np.ndarray, margin: float, is_new: bool) -> float:
    """Set the axes' limits, and give the inches on the page for one inch of the layout."""
    (left, right), (low, high) = ((part.min() - margin, part.max() + margin) for part in (nodes.real, nodes.imag))
    ax.set(xlim=(left, right), ylim=(low, high), aspect="equal")
    ax.set_axis_off()
    if is_new:
        ax.figure.set_size_inches(max(right - left, 3) + 0.1, high - low + 0.4)  # type: ignore[union-attr]
        return 1
    room = np.array(ax.get_position(original=True).size) * ax.figure.bbox.size / ax.figure.dpi
    return float(min(room[0] / (right - left), room[1] / (high - low), 1.3))


def graph(graph: Graph, result: Result | None = None, ax: Axes | None = None) -> Axes:
    """Draw each hypothesis with its weight, and each edge with its share. It is legible up to 8 hypotheses.

    Two edges with the same share are one arrow with two heads, and a share under 0.005 is dashed.

    Args:
        graph: a concrete one, of at most 20 hypotheses.
        result: from `jaxmt.correct` with this graph. The rejected hypotheses are filled.
        ax: the matplotlib axes to draw on; by default new ones, as large as the graph needs.

    Returns:
        The axes.

    Raises:
        ValueError: if the graph is too large, or the result is not for its hypotheses.

    Examples:
        >>> import jaxmt
        >>> graph = jaxmt.Graph.fallback([0.5, 0.3, 0.2])
        >>> ax = jaxmt.plot.graph(graph, jaxmt.correct([0.01, 0.3, 0.004], graph))
    """
    if not isinstance(graph, Graph) or graph._is_traced:
        raise ValueError(f"graph must be a concrete jaxmt.Graph, got {graph!r}")
    if graph.n > _MOST_HYPOTHESES:
        raise ValueError(f"plot.graph draws at most {_MOST_HYPOTHESES} hypotheses, got {graph.n:,}; print the graph")
    graph, rejected = graph._checked(), _rejected(graph, result)
    lines = [
        [*textwrap.wrap(name, _CHARACTERS_IN_A_LINE), share_as_text(weight, 3)]
        for name, weight in zip(graph.names, graph.weights, strict=True)
    ]
    radius = 0.06 + max(0.27, *(np.hypot(_CHARACTER * max(map(len, own)), _LINE * len(own)) / 2 for own in lines))
    edges = graph_layout.edges_of(np.asarray(graph.transitions))
    nodes = graph_layout.node_positions(np.asarray(graph.transitions), radius, len(edges))
    is_new, ax = ax is None, axes_for(ax)
    zoom, circle = _fit(ax, nodes, radius + 0.1, is_new), optional_import("matplotlib.patches", "plot").Circle
    text: dict[str, Any] = {"ha": "center", "va": "center", "parse_math": False}
    for node, own, is_rejected in zip(nodes, lines, rejected, strict=True):
        face, ink = (COLOURS[0], "white") if is_rejected else ("white", "black")
        ax.add_patch(circle((node.real, node.imag), radius, facecolor=face, edgecolor=COLOURS[0], linewidth=1.5))
        ax.text(node.real, node.imag, "\n".join(own), color=ink, fontsize=_POINTS * zoom, **text)
    paths = [graph_layout.path_of(edge, nodes, radius) for edge in edges]
    labels = [share_as_text(edge.share, 3 if edge.share >= _FAINT else 1) for edge in edges]
    spots = graph_layout.label_positions(paths, [_CHARACTER * (len(label) + 0.6) for label in labels], _LINE)
    behind = {"facecolor": "white", "edgecolor": "none", "pad": 0.8}
    for edge, path, label, spot in zip(edges, paths, labels, spots, strict=True):
        ink = (*COLOURS, "#8C510A")[edge.start % 8] if len(edges) > _FEW_EDGES else "0.15"
        ink = "0.5" if edge.share < _FAINT else ink
        _draw_edge(ax, edge, path, ink, zoom)
        ax.text(spot.real, spot.imag, label, color=ink, fontsize=(_POINTS - 1) * zoom, bbox=behind, **text)
    marks = None if result is None else f"filled: rejected at α = {float(result.alpha):g}"
    ax.set_title("; ".join(filter(None, [graph.title, marks])), fontsize=(_POINTS + 1) * zoom)
    return as_typed(ax)
