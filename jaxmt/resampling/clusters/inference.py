"""The p-value of a cluster is the share of the arrangements whose largest score reaches its own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._host import checks
from jaxmt._jax.arrays import for_each_family, namespace
from jaxmt._jax.types import Array, Scalar
from jaxmt.resampling import kernel
from jaxmt.resampling.clusters import definition, host
from jaxmt.resampling.clusters.adjacency import Layout
from jaxmt.resampling.clusters.definition import TFCE, ClusterMass, ClusterScore, heights_below
from jaxmt.resampling.clusters.maps import LargestScore, Maps, StatisticKind, rows_of_the_features
from jaxmt.resampling.held_scores import HeldRunner
from jaxmt.resampling.observed import Observed
from jaxmt.resampling.runner import Runner
from jaxmt.resampling.traced_runner import TracedRunner

MOST_HEIGHTS = 10_000  # of TFCE, at which the observed clusters change
_TIE = {8: 1e-9, 4: 2e-5}  # relative, by the size of a float


class Evidence(NamedTuple):
    """Each feature's cluster and score, and how many arrangements reach it."""

    score: Array
    reaching: Array  # the number of arrangements whose largest score reaches it
    root: Array  # the first feature of its cluster; for TFCE, at the lowest height. −1 outside


def cluster_score(
    layout: Layout, comparisons: int, kind: StatisticKind, threshold: float | None, step: float | None
) -> ClusterScore:
    """Build the cluster mass or TFCE. Each comparison has its own copy of the links, so that contrasts never join."""
    features = layout.is_included.size
    links = np.concatenate([layout.links + place * features for place in range(comparisons)], axis=1)
    if step is not None:
        if threshold is not None:
            raise ValueError("TFCE sums over all heights, so it takes no threshold; give threshold or tfce, not both")
        return TFCE(links, checks.positive(step, "tfce, the step between the heights,"))
    if threshold is not None and not 0 <= checks.number(threshold, "threshold") < np.inf:
        raise ValueError(f"threshold must be a finite number of at least 0, for either sign; got {threshold}")
    thresholds = kind.usual_thresholds() if threshold is None else np.full(comparisons, float(threshold))
    return ClusterMass(links, np.repeat(thresholds, features))


def _observed_map(maps: Maps, observed: Observed, runner: Runner | TracedRunner | HeldRunner) -> Array:
    """The observed statistics. A named statistic is taken from its scorer, as under every other arrangement."""
    xp, counts = namespace(observed.limits), maps.by_feature[1]
    given = observed.statistic[rows_of_the_features(observed, counts.size)]
    if maps.kind.name is None or isinstance(runner, HeldRunner):
        return maps.as_map(given, counts)
    unmoved = runner.scheme.move(maps.columns, xp.asarray(runner.scheme.observed)[:, None])
    with np.errstate(invalid="ignore", divide="ignore"):
        return xp.where(xp.isnan(given), 0, maps.under(unmoved)(maps.by_feature)[:, 0])


def _on_the_host(score: ClusterScore, statistics: np.ndarray) -> tuple[Array, Array]:
    if isinstance(score, TFCE) and (heights := np.unique(heights_below(statistics, score.step)).size) > MOST_HEIGHTS:
        raise ValueError(
            f"with a step of {score.step:g} the statistics lie at {heights:,} heights, above the limit of "
            f"{MOST_HEIGHTS:,}; give tfce a step on their scale, such as a fiftieth of a large one"
        )
    points, cluster = host.clusters_of(score.signs(statistics[:, None]), np.asarray(score.links))
    root = np.full(statistics.size, -1)
    root[points] = points[np.unique(cluster, return_index=True)[1]][cluster]
    return host.scores_of(score, statistics), root


def _in_jax(score: ClusterScore, statistics: jax.Array) -> tuple[Array, Array]:
    signs = score.signs(statistics)
    return score.scores(statistics), jnp.where(signs != 0, definition.connected(signs, score.links), -1)


def evidence_of(
    observed: Observed,
    runner: Runner | TracedRunner | HeldRunner,
    kind: StatisticKind,
    score: ClusterScore,
    is_included: np.ndarray,
) -> Evidence:
    xp = namespace(observed.limits)
    observed = observed if xp is np else jax.lax.stop_gradient(observed)
    maps = Maps.of(observed, kind, is_included)
    statistics = _observed_map(maps, observed, runner)
    own, root = _on_the_host(score, statistics) if isinstance(statistics, np.ndarray) else _in_jax(score, statistics)
    others = xp.sort(runner.reduced(maps, LargestScore(score, is_included.size))[1:])
    # The observed arrangement is the first, and counts without being asked.
    below = xp.searchsorted(others, xp.abs(own) * (1 - _TIE[maps.dtype.itemsize]))
    return Evidence(own, runner.resamples - below, root)


def _numbered(root: Array, is_numbered: Array) -> Array:
    """1, 2, ... for the clusters in which any feature `is_numbered`, in the order of their first features; else 0."""
    xp = namespace(root)
    at = xp.where(is_numbered & (root >= 0), root, root.size)
    is_root = xp.bincount(at, minlength=root.size + 1) if xp is np else xp.bincount(at, length=root.size + 1)
    is_root = is_root[:-1] > 0
    return xp.where((root >= 0) & is_root[root], is_root.cumsum()[root], 0)


def decisions_of(
    evidence: Evidence, score: ClusterScore, arrangements: int, alpha: Scalar, is_traced: bool
) -> dict[str, Array]:
    """The arrays of `Clusters`, with the features along one axis. An invalid traced level gives NaN."""
    xp = jnp if is_traced else np
    own, reaching, root = map(xp.asarray, evidence)
    reaching, is_valid = reaching.astype(own.dtype), (alpha > 0) & (alpha < 1)
    adjusted = reaching / arrangements
    reject = (kernel.is_within(reaching, arrangements, alpha) if is_traced else adjusted <= alpha) & is_valid
    adjusted = xp.where(is_valid, xp.where(reject, xp.minimum(adjusted, alpha), adjusted), np.nan).astype(own.dtype)
    numbered = for_each_family(_numbered, root.ndim)
    of_rejected = numbered(root, reject)
    labels = of_rejected if isinstance(score, TFCE) else numbered(root, root >= 0)
    return {"score": own, "adjusted": adjusted, "reject": reject, "labels": labels, "count": of_rejected.max(axis=-1)}
