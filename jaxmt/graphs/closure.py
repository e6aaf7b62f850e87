"""A graph's closed test: a hypothesis's adjusted p-value is the largest p-value of a set that holds it."""

from typing import Any, NamedTuple

import numpy as np

from jaxmt._jax.arrays import matmul, namespace
from jaxmt._jax.types import ArrayT
from jaxmt.core.scales import Scale
from jaxmt.graphs.graph import Graph
from jaxmt.graphs.parametric import ParametricGroup
from jaxmt.graphs.shares import members_table, weight_table
from jaxmt.graphs.shortcut import least_level


class Closure(NamedTuple):
    weights: Any  # the `weight_table`
    pooled: np.ndarray  # (n, n): whether two hypotheses are the same, or in one Simes group
    parametric: tuple[ParametricGroup, ...]

    def adjust(self, p: ArrayT, scale: Scale) -> ArrayT:
        """Compute adjusted p-values by closed testing.

        A set's p-value is the least of its groups'. Bonferroni's is Simes' for groups of one.
        """
        xp, pairs = namespace(p), (*p.shape, p.shape[-1])
        lends_to = (p[..., :, None] <= p[..., None, :]) & xp.broadcast_to(self.pooled, pairs)
        table = xp.broadcast_to(xp.asarray(self.weights, p.dtype), (*p.shape[:-1], *self.weights.shape))
        weights = matmul(table, lends_to.astype(p.dtype))
        of_sets = least_level(xp.broadcast_to(p[..., None, :], weights.shape), weights, scale).min(axis=-1)
        for group in self.parametric:
            of_sets = xp.minimum(of_sets, group.p_of_sets(p, scale))
        is_member = xp.broadcast_to(members_table(p.shape[-1]), weights.shape)
        return xp.minimum(xp.where(is_member, of_sets[..., None], scale.zero).max(axis=-2), scale.one)

    def levels(self, alpha: float) -> np.ndarray:
        """In place of α·w, the levels at which Bonferroni's test does what the parametric ones do."""
        levels = alpha * self.weights
        for group in self.parametric:
            levels *= np.where(group.weights.any(axis=0), group.raised_levels(alpha)[:, None], 1)
        return levels


def closure_of(graph: Graph) -> Closure:
    table, pooled, parametric = weight_table(graph._shares()), np.eye(graph.n, dtype=bool), []
    for test, members in graph._groups:
        is_member = np.isin(np.arange(graph.n), members)
        if test == "simes":
            pooled |= np.outer(is_member, is_member)
        elif graph._is_traced:
            raise ValueError(
                "a parametric test is set up for its weights, so only p and alpha can be traced; close over the graph"
            )
        else:
            parametric.append(ParametricGroup.of(np.asarray(table), is_member, np.asarray(graph.correlation)))
    return Closure(table, pooled, tuple(parametric))
