"""A model's labelled effects and correlations, which meet a graph's hypotheses by name."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxmt.graphs.arguments import Names, has_default_names, labels_along, matched
from jaxmt.graphs.limits import MOST_HYPOTHESES
from jaxmt.graphs.named import NamedHypotheses

_MOST_LABELS = MOST_HYPOTHESES["gatekeeping"]


class ModelLabels(NamedTuple):
    effects: Names | None = None
    dependence: Names | None = None


def labels_of(values: object, axis: int = 0) -> Names | None:
    """The labels along an axis, if someone chose them and they are few enough for a graph; else None."""
    if not hasattr(values, "shape") or len(values.shape) <= axis or values.shape[axis] > _MOST_LABELS:
        return None
    labels = labels_along(values, axis)
    return None if labels == tuple(map(str, range(values.shape[axis]))) else labels


def order_for(names: Names, labels: Names | None, what: str) -> np.ndarray | None:
    """Where each of the graph's last hypotheses stands among the labels. None means that positions count."""
    if labels is None or len(labels) > len(names) or (has_default_names(names) and not set(labels) <= set(names)):
        return None
    return np.argsort(matched(labels, names[len(names) - len(labels) :], what))


def leading_graph(procedures: Iterable[object]) -> NamedHypotheses | None:
    """The graph whose order a study takes: the first that has names of its own, or else the first."""
    graphs = [each for each in procedures if isinstance(each, NamedHypotheses)]
    return min(graphs, key=lambda graph: has_default_names(graph.names), default=None)


def in_order_of(leader: NamedHypotheses, procedure: object) -> Any:
    """Reorder another graph of a study whose model has labels, to follow the leader."""
    if (
        not isinstance(procedure, NamedHypotheses)
        or procedure.names == leader.names
        or has_default_names(procedure.names)
    ):
        return procedure
    return procedure._with_only(matched(leader.names, procedure.names, "the model"))
