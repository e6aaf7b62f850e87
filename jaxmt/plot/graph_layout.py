"""Where a graph's nodes, edges and labels go. Lengths are in inches, and points are complex numbers."""

from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

_MOST_TO_ORDER = 8  # all orders are tried
_BEND = 0.13  # at an edge's middle, where another comes back


class Edge(NamedTuple):
    start: int
    end: int
    share: float
    both_ways: bool  # it stands for two with the same share
    bend: float


def edges_of(transitions: np.ndarray) -> list[Edge]:
    edges = []
    for start, end in np.argwhere(transitions > 0).tolist():
        share, back = transitions[start, end], transitions[end, start]
        both_ways = bool(abs(share - back) <= 1e-9 * share)
        if not (both_ways and start > end):
            edges.append(Edge(start, end, float(share), both_ways, _BEND if back and not both_ways else 0))
    return edges


def _places_on_a_circle(transitions: np.ndarray) -> np.ndarray:
    """The order with the shortest edges, and so with few crossings. Among equals, the given one."""
    n = len(transitions)
    if n > _MOST_TO_ORDER:
        return np.arange(n)
    places = np.array([(0, *others) for others in permutations(range(1, n))])
    lengths = np.zeros(len(places))
    for a, b in combinations(range(n), 2):
        steps = np.abs(places[:, a] - places[:, b])
        if share := transitions[a, b] + transitions[b, a]:
            lengths += (1 + share) * np.minimum(steps, n - steps)
    return places[lengths.round(9).argmin()]


def node_positions(transitions: np.ndarray, node_radius: float, edges: int) -> np.ndarray:
    """Clockwise from the upper left, on a circle that grows with the labels that it must hold."""
    n = len(transitions)
    for_nodes = (node_radius + 0.55) / np.sin(np.pi / max(n, 2))
    radius = max(for_nodes, min(node_radius + 0.44 * np.sqrt(edges), 6))
    return radius * np.exp(1j * (np.pi / 2 + np.pi / n - 2 * np.pi * _places_on_a_circle(transitions) / n))


def path_of(edge: Edge, nodes: np.ndarray, node_radius: float) -> np.ndarray:
    """Points along it, from the rim of one node to that of the other."""
    start, end, along = nodes[edge.start], nodes[edge.end], np.linspace(0, 1, 201)
    points = start + (end - start) * (along + 4j * edge.bend / abs(end - start) * along * (1 - along))
    return points[np.minimum(np.abs(points - start), np.abs(points - end)) >= node_radius + 0.03]


def label_positions(paths: list[np.ndarray], widths: list[float], height: float) -> list[complex]:
    """Each lies on its own edge: off other labels, then off other edges, then near the middle."""
    if not paths:
        return []
    owner = np.repeat(range(len(paths)), [path[::2].size for path in paths])
    on_edges, sizes = np.concatenate([path[::2] for path in paths]), np.array(widths)
    placed = np.full(len(paths), np.inf, complex)
    along = np.linspace(0.14, 0.86, 37)
    for edge in [*range(len(paths))] * 3:  # later rounds see the labels that came after
        tried, placed[edge] = paths[edge][(along * paths[edge].size).astype(int)], np.inf
        to_labels, to_edges = tried[:, None] - placed, tried[:, None] - on_edges[owner != edge]
        overlaps = (np.abs(to_labels.real) < (sizes + sizes[edge]) / 2) & (np.abs(to_labels.imag) < height)
        covers = (np.abs(to_edges.real) < sizes[edge] / 2) & (np.abs(to_edges.imag) < height / 2)
        placed[edge] = tried[np.argmin(1000 * overlaps.sum(axis=1) + covers.sum(axis=1) + np.abs(along - 0.48))]
    return placed.tolist()
