"""The substitutes for a CPU: SciPy's `csgraph` labels a block of maps as one graph.

Maps are (feature, arrangement), and a point is one entry of them, numbered in that order.
"""

from functools import singledispatch
from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array, csgraph

from jaxmt.resampling.clusters.definition import TFCE, ClusterMass, ClusterScore, heights_below, squares_between

_POINTS_AT_ONCE = {ClusterMass: 2**21, TFCE: 2**18}  # few points are beyond a threshold, but nearly all above a step
_LINKS_AT_ONCE = 2**24


def _linked_points(signs: np.ndarray, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first, second = links
    lanes = signs.shape[1]
    found = np.flatnonzero(signs.take(first, axis=0) * signs.take(second, axis=0) > 0).astype(np.int32)
    link = found // lanes
    lane = found - link * lanes
    return (first * lanes).take(link) + lane, (second * lanes).take(link) + lane


def _components(first: np.ndarray, second: np.ndarray, nodes: int) -> tuple[int, np.ndarray]:
    """Label the connected components, in the order of their first nodes."""
    graph = coo_array((np.ones(first.size), (first, second)), shape=(nodes, nodes))
    graph.has_canonical_format = True  # a search needs no sorted or distinct links, so SciPy need not sort them
    return csgraph.connected_components(graph.tocsr(), directed=False)


def clusters_of(signs: np.ndarray, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points that are in a cluster, and the number of each one's."""
    points, node = np.flatnonzero(signs != 0), np.empty(signs.size, np.int32)
    node[points] = np.arange(points.size)
    first, second = _linked_points(signs, links)
    return points, _components(node.take(first), node.take(second), points.size)[1]


@singledispatch
def scores_at_points(score: ClusterScore, maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some points, outside which the scores are 0, and their absolute scores."""
    raise NotImplementedError


@scores_at_points.register
def _masses(score: ClusterMass, maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    points, cluster = clusters_of(score.signs(maps), np.asarray(score.links))
    return points, np.abs(np.bincount(cluster, maps.take(points))).take(cluster)


class _MergeTree:
    """The clusters at all heights. Its leaves are the points, and clusters that join get a new node as their parent."""

    def __init__(self, heights: np.ndarray) -> None:
        self.count, room = heights.size, 2 * heights.size
        self.parent, self.ancestor = np.arange(room, dtype=np.int32), np.arange(room, dtype=np.int32)
        self.size, self.height = np.ones(room), np.zeros(room)  # the latter is that from which a node exists
        self.height[: self.count] = heights
        self.generations, self._place = [0, self.count], np.empty(room, np.int32)

    def _roots(self, nodes: np.ndarray) -> np.ndarray:
        """Find the nodes' roots, and halve the way there for the next time."""
        roots = self.ancestor.take(nodes)
        climbing = np.flatnonzero(self.ancestor.take(roots) != roots)
        while climbing.size:
            here = roots.take(climbing)
            roots[climbing] = self.ancestor[here] = above = self.ancestor.take(self.ancestor.take(here))
            climbing = climbing[self.ancestor.take(above) != above]
        self.ancestor[nodes] = roots
        return roots

    def join(self, first: np.ndarray, second: np.ndarray, height: float) -> None:
        """Join clusters along links that begin at this height.

        Each cluster so far is shrunk to one node of the graph.
        """
        first, second = self._roots(first), self._roots(second)
        apart = np.flatnonzero(first != second)
        ends = np.concatenate([first.take(apart), second.take(apart)])
        self._place[ends] = places = np.arange(ends.size, dtype=np.int32)
        children = ends.compress(self._place.take(ends) == places)  # each once, without a sort
        self._place[children] = places[: children.size]
        first, second = self._place.take(ends).reshape(2, -1)
        count, joined = _components(first, second, children.size)
        new = slice(self.count, self.count + count)
        self.size[new], self.height[new] = np.bincount(joined, self.size.take(children)), height
        self.parent[children] = self.ancestor[children] = self.count + joined
        self.count += count
        self.generations.append(self.count)

    def scores_of_the_points(self, step: float) -> np.ndarray:
        """Each point's TFCE. A node adds its own heights to its parent's score."""
        parent, height = self.parent[: self.count], self.height[: self.count]
        is_root = parent == np.arange(self.count)
        own = np.sqrt(self.size[: self.count]) * squares_between(
            np.where(is_root, 0, height.take(parent)), height, step
        )
        scores = np.zeros(self.count)
        for start, stop in reversed(list(pairwise(self.generations))):
            scores[start:stop] = own[start:stop] + scores.take(parent[start:stop])
        return scores[: self.generations[1]]


@scores_at_points.register
def _enhanced(score: TFCE, maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    heights = heights_below(maps, score.step).ravel()
    tree, (first, second) = _MergeTree(heights), _linked_points(score.signs(maps), np.asarray(score.links))
    keys = heights.astype(np.int16) if heights.max() < 2**15 else heights  # small integers are sorted by radix
    begins = np.minimum(keys.take(first), keys.take(second))
    order = np.argsort(begins, kind="stable")
    first, second, begins = first.take(order), second.take(order), begins.take(order)
    cuts = [0, *(1 + np.flatnonzero(begins[1:] != begins[:-1])), begins.size] if begins.size else []
    for start, stop in reversed(list(pairwise(cuts))):
        tree.join(first[start:stop], second[start:stop], begins[start])
    return np.arange(maps.size), tree.scores_of_the_points(score.step)


def scores_of(score: ClusterScore, statistics: np.ndarray) -> np.ndarray:
    """The substitute for `score.scores`."""
    scores = np.zeros(statistics.size)
    points, found = scores_at_points(score, statistics[:, None])
    scores[points] = found
    return np.copysign(scores, statistics) + 0.0


def largest_scores(score: ClusterScore, maps: np.ndarray) -> np.ndarray:
    """`definition.largest_scores`, for as many maps at once as stay in the cache."""
    lanes = max(min(_POINTS_AT_ONCE[type(score)] // len(maps), _LINKS_AT_ONCE // max(score.links.shape[1], 1)), 1)
    largest = np.zeros(maps.shape[1])
    for start in range(0, largest.size, lanes):
        part = np.ascontiguousarray(maps[:, start : start + lanes], np.float64)
        points, found = scores_at_points(score, part)
        if points.size == part.size:
            largest[start : start + lanes] = found.reshape(part.shape).max(axis=0)
        else:
            np.maximum.at(largest, start + points % part.shape[1], found)
    return largest
