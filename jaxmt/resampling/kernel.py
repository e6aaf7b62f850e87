"""From scores under arrangements to maxT, the FDP threshold and the envelope. docs/mathematics.md has the arguments.

These are the definitions, as pure functions of arrays. `scores` is (feature, arrangement), for any block of
arrangements. Features come in the order of their observed scores, from the least significant. A feature's `limit` is
the least score that ties with its observed one.
"""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np
from jax import lax

from jaxmt._jax.arrays import namespace, running_max
from jaxmt._jax.types import ArrayT, Scalar


def exceedances(scores: ArrayT, limits: ArrayT, counted: ArrayT) -> ArrayT:
    """For each feature, how many `counted` arrangements reach its limit: with its score, and with any up to it."""
    xp = namespace(scores)
    reached = xp.stack([scores, running_max(scores.T).T]) >= limits[None, :, None]
    return (reached & counted[None, None]).sum(axis=-1, dtype=xp.int32)


def max_t(counts: ArrayT, arrangements: int) -> tuple[ArrayT, ArrayT]:
    """From all `exceedances`, each feature's own p-value and Westfall and Young's step-down adjusted one."""
    own, together = counts.astype(float) / arrangements  # JAX would divide 32-bit integers in float32
    return own, running_max(together, from_end=True)


def is_within(counts: ArrayT, arrangements: int, alpha: Scalar) -> ArrayT:
    """Whether so many arrangements are at most a share α, in the counts' precision. Exactly αB must pass."""
    return counts <= alpha * arrangements * (1 + 4 * np.finfo(counts.dtype).eps)


def largest(scores: ArrayT, count: int) -> ArrayT:
    """Each arrangement's largest scores, as (arrangement, rank), from the top."""
    if isinstance(scores, np.ndarray):
        return np.sort(np.partition(scores.T, -count, axis=1)[:, -count:], axis=1)[:, ::-1]
    return lax.top_k(scores.T, count)[0]


def fdp_critical_scores(limits: ArrayT, gamma: Fraction) -> ArrayT:
    """For each rank j, the least score s with j > γ · #{observed scores above s}. The last is −∞."""
    xp, features = namespace(limits), limits.size
    from_the_top = xp.append(xp.sort(limits)[::-1], -xp.inf)
    ranks = range(1, int(gamma * features) + 2)
    most_above = [min(math.ceil(j / gamma) - 1, features) if gamma else features for j in ranks]
    return from_the_top[np.array(most_above)]


def fdp_pivots(top_scores: ArrayT, least_erring: ArrayT) -> ArrayT:
    """Hemerik's pivots.

    The highest threshold at which an arrangement has more than γ times the observed discoveries.
    """
    xp = namespace(top_scores)
    return xp.where(top_scores >= least_erring[None], top_scores, -xp.inf).max(axis=1)


def limits_reached(pivots: ArrayT, limits: ArrayT) -> ArrayT:
    """For each arrangement, how many of the limits, from the lowest, its pivot reaches."""
    xp = namespace(pivots)
    return xp.searchsorted(xp.sort(limits), pivots, side="right")


def share_reaching(reached: ArrayT, limits: ArrayT) -> ArrayT:
    """For each feature, the share of the arrangements whose pivot reaches its limit: its adjusted p-value."""
    xp = namespace(reached)
    below = xp.searchsorted(xp.sort(limits), limits)
    return (reached.size - xp.searchsorted(xp.sort(reached), below, side="right")).astype(float) / reached.size


def envelope_pivots(top_scores: ArrayT, log_p: Callable[[ArrayT], ArrayT], log_template: ArrayT) -> ArrayT:
    """The logarithm of the largest multiple of the template that an arrangement's sorted p-values stay above."""
    return (log_p(top_scores) - log_template[None]).min(axis=1)
