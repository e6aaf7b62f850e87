"""The sampler that never draws a p-value, for the equicorrelated model.

Given the shared factor, the numbers of true and of false p-values within a threshold are binomial, and stay so
between two thresholds where they are known. R ← number within the threshold at R falls from n to the step-up
R, and R ← number within the threshold at R + 1 rises from 0 to the step-down R. All step-up procedures walk down
together and leave a trail; the step-down ones walk up between its points. So all see the same replicate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxmt.power import random
from jaxmt.power.models import Equicorrelated

BLOCK_SIZE, _GROUP = 1024, 64
FIRST_TRAIL_LENGTH = 1024
_UPWARD_STREAMS = 2**30


class _Point(NamedTuple):
    threshold: jax.Array  # (replicate,)
    cdf: jax.Array  # (2, replicate): of a true and of a false p-value
    within: jax.Array  # (2, replicate): how many of each lie within the threshold


class _Walk(NamedTuple):
    point: _Point
    found: jax.Array  # (procedure, 2, replicate): V, and the bound on R so far
    walking: jax.Array  # (procedure, replicate)
    steps: jax.Array


def _choose(condition: jax.Array, a: _Point, b: _Point) -> _Point:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def _walk(
    model: Equicorrelated,
    key: random.Key,
    shared: jax.Array,
    thresholds: jax.Array,
    step_up: jax.Array,
    design: tuple[jax.Array, jax.Array],
    trail_length: int,
) -> tuple[jax.Array, jax.Array]:
    n, size, group, (nulls, effect) = model.n, shared.size, jnp.arange(2)[:, None], design
    zeros = jnp.zeros((2, size))
    bottom = _Point(zeros[0] - 1, zeros, zeros)
    top = _Point(zeros[0] + jnp.inf, zeros + 1, zeros + jnp.stack([nulls, n - nulls])[:, None])

    def between(low: _Point, high: _Point, threshold: jax.Array, stream: jax.Array) -> _Point:
        cdf = jnp.clip(model.conditional_cdf(threshold, shared, group * effect), low.cdf, high.cdf)
        share = jnp.where(high.cdf > low.cdf, (cdf - low.cdf) / (high.cdf - low.cdf), 1)
        return _Point(threshold, cdf, low.within + random.binomial(key, stream, group, high.within - low.within, share))

    def threshold_at(rank: jax.Array) -> jax.Array:
        return jnp.take_along_axis(thresholds, jnp.clip(rank - 1, 0, n - 1), axis=1)

    def tally(point: _Point) -> jax.Array:
        return jnp.stack([point.within[0], point.within.sum(axis=0)]).astype(jnp.int32)

    def step_down_the_thresholds(state: tuple[_Walk, _Point]) -> tuple[_Walk, _Point]:
        (point, found, walking, steps), trail = state
        wanted = jnp.where(walking, threshold_at(found[:, 1]), -1)
        point = between(bottom, point, jnp.where(walking.any(axis=0), wanted.max(axis=0), point.threshold), 1 + steps)
        now = tally(point)
        settled = walking & (wanted == point.threshold) & (now[1] >= found[:, 1])
        found = jnp.where((walking & (now[1] <= found[:, 1]))[:, None], now, found)
        trail = jax.tree.map(lambda line, value: line.at[steps + 1].set(value), trail, point)
        return _Walk(point, found, walking & ~settled & (now[1] > 0), steps + 1), trail

    def step_up_the_thresholds(state: _Walk) -> _Walk:
        point, found, walking, steps = state
        wanted = jnp.where(walking, threshold_at(found[:, 1] + 1), jnp.inf)
        threshold = jnp.where(walking.any(axis=0), wanted.min(axis=0), point.threshold)
        below = jax.vmap(jnp.searchsorted)(descents, -threshold)
        low, high = (
            jax.tree.map(
                lambda line, i=i: jnp.take_along_axis(line, i.reshape((1,) * (line.ndim - 1) + (-1,)), 0)[0],
                trail,
            )
            for i in (below, below - 1)
        )
        point = between(_choose(point.threshold > low.threshold, point, low), high, threshold, _UPWARD_STREAMS + steps)
        now = tally(point)
        settled = (wanted == threshold) & (now[1] <= found[:, 1])
        return _Walk(point, jnp.where(walking[:, None], now, found), walking & ~settled & (now[1] < n), steps + 1)

    def start(point: _Point, walking: jax.Array) -> _Walk:
        found = jnp.broadcast_to(tally(point), (step_up.size, 2, size))
        return _Walk(point, found, jnp.broadcast_to(walking[:, None], (step_up.size, size)), jnp.int32(0))

    trail = jax.tree.map(lambda a, b: jnp.broadcast_to(b, (trail_length, *b.shape)).at[0].set(a), top, bottom)
    down, trail = lax.while_loop(
        lambda state: state[0].walking.any() & (state[0].steps < trail_length - 2),
        step_down_the_thresholds,
        (start(top, step_up), trail),
    )
    descents = -trail.threshold.T
    up = lax.while_loop(lambda state: state.walking.any(), step_up_the_thresholds, start(bottom, ~step_up))
    return jnp.where(step_up[:, None, None], down.found, up.found), down.walking.any()


def rejections(
    model: Equicorrelated,
    key: random.Key,
    thresholds: jax.Array,
    step_up: jax.Array,
    design: tuple[jax.Array, jax.Array],
    trail_length: int,
) -> tuple[jax.Array, jax.Array]:
    """V and R as (procedure, 2, replicate) at a design (nulls, effect), and whether a short trail voids them."""
    shared = random.normal(key, 0, 0).astype(jnp.float64)
    # A group walks until its slowest member is done, and the shared factor decides who is slow.
    groups = jnp.argsort(shared).reshape(-1, _GROUP)
    found, void = lax.map(
        lambda rows: _walk(
            model, (key[0][rows], key[1][rows]), shared[rows], thresholds, step_up, design, trail_length
        ),
        groups,
    )
    return jnp.moveaxis(found, 0, 2).reshape(step_up.size, 2, -1)[..., jnp.argsort(groups.ravel())], void.any()
