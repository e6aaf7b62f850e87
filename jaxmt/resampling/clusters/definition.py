"""Cluster mass and TFCE of one map of statistics, in JAX. These are the definitions; `host.py` has their substitutes.

A map has a signed statistic for each feature, which is 0 where it links nothing. The two signs never join.
"""

from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmt._jax.arrays import namespace, scatter_add, while_loop
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array

T = TypeVar("T", np.ndarray, jax.Array)


def connected(signs: jax.Array, links: Array, roots: jax.Array | None = None) -> jax.Array:
    """Each feature's root: the first feature of its cluster. `roots` are those of smaller clusters to start from.

    Each root is hooked to the least that it is linked with, and then pointers jump (Shiloach and Vishkin 1982).
    """
    first, second = jnp.asarray(links)
    is_linked = (signs[first] == signs[second]) & (signs[first] != 0)

    def is_apart(roots: jax.Array) -> jax.Array:
        return (is_linked & (roots[first] != roots[second])).any()

    def joined(roots: jax.Array) -> jax.Array:
        low, high = jnp.minimum(roots[first], roots[second]), jnp.maximum(roots[first], roots[second])
        hooked = roots.at[high].min(jnp.where(is_linked, low, high))
        return lax.while_loop(lambda up: (up[up] != up).any(), lambda up: up[up], hooked)

    start = jnp.arange(signs.size, dtype=jnp.int32) if roots is None else roots
    return while_loop(is_apart, joined, start, like=signs)


def heights_below(statistics: T, step: float) -> T:
    """How many of the heights step, 2 · step, ... lie below each absolute value."""
    xp = namespace(statistics)
    sizes = xp.abs(statistics)
    count = xp.floor(sizes / step)
    return xp.maximum(count - (count * step >= sizes), 0)


def squares_between(low: T, high: T, step: float) -> T:
    """Σ h² · step over the heights with numbers above `low`, up to `high`. So empty heights cost nothing."""
    return step**3 * (high - low) * (2 * (high * high + high * low + low * low) + 3 * (high + low) + 1) / 6


@pytree("links", "threshold")
@dataclass(frozen=True, eq=False)
class ClusterMass:
    """The sum of the statistics in each connected set beyond a threshold."""

    links: Array  # (2, link)
    threshold: Array  # for each feature

    title = "cluster mass"

    @property
    def lowest_height(self) -> float:
        return float(self.threshold.max())

    def signs(self, statistics: T) -> T:
        """±1 for the features that are in a cluster, and else 0. The features lie along the first axis."""
        threshold = self.threshold.reshape(-1, *[1] * (statistics.ndim - 1))
        return (statistics > threshold).astype(np.int8) - (statistics < -threshold).astype(np.int8)

    def scores(self, statistics: jax.Array) -> jax.Array:
        roots = connected(signs := self.signs(statistics), self.links)
        return scatter_add(jnp.where(signs != 0, statistics, 0), roots, statistics.size)[roots]


@pytree("links")
@dataclass(frozen=True, eq=False)
class TFCE:
    """Σ √size · h² · step over the heights h below a feature, where size is that of its cluster at h."""

    links: Array
    step: float

    title = "TFCE"

    @property
    def lowest_height(self) -> float:
        return self.step

    def signs(self, statistics: T) -> T:
        """The signs of the clusters at the lowest height."""
        return (statistics > self.step).astype(np.int8) - (statistics < -self.step).astype(np.int8)

    def scores(self, statistics: jax.Array) -> jax.Array:
        """Enhance the map from the top down. The clusters change only at a height that some feature just passes."""
        heights, signs = heights_below(statistics, self.step), self.signs(statistics)
        State = tuple[jax.Array, jax.Array, jax.Array]

        def down_to_the_next(state: State) -> State:
            height, roots, total = state
            is_above, lower = heights >= height, heights.max(where=heights < height, initial=0)
            roots = connected(signs * is_above, self.links, roots)
            sizes = jnp.zeros_like(roots).at[roots].add(1)[roots].astype(total.dtype)
            return lower, roots, total + jnp.where(is_above, sizes**0.5 * squares_between(lower, height, self.step), 0)

        start = heights.max(), jnp.arange(signs.size, dtype=jnp.int32), jnp.zeros_like(statistics)
        return signs * while_loop(lambda state: state[0] > 0, down_to_the_next, start, like=statistics)[2]


ClusterScore = ClusterMass | TFCE


def largest_scores(score: ClusterScore, maps: jax.Array) -> jax.Array:
    """The largest absolute score of each map, for maps as (feature, arrangement)."""
    return jax.vmap(lambda statistics: jnp.abs(score.scores(statistics)).max(), 1)(maps)
