"""The sampler that never draws a p-value, for the equicorrelated model.

Given the shared factor, the numbers of true and of false p-values within a threshold are binomial, and stay so
between two thresholds where they are known. R ← number within the threshold at R falls from n to the step-up
R, and R ← number within the threshold at R + 1 rises from 0 to the step-down R. All step-up procedures walk down
together and leave a trail; the step-down ones walk up between its points. So all see the same replicate.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmt._cpu import lanes
from jaxmt._devices import Devices
from jaxmt.core.arrays import padded_size
from jaxmt.power import random
from jaxmt.power.compared import Job
from jaxmt.power.models import Equicorrelated

_BLOCK, _GROUP = 1024, 64
_MOST_AT_ONCE = 2**14  # on an accelerator; each has a trail of 40 KB
FIRST_TRAIL_LENGTH = 1024
_UPWARD_STREAMS = 2**30


class Procedures(NamedTuple):
    """Padded, like their thresholds, so that other sizes and numbers share the compiled code."""

    thresholds: Any  # n for each procedure, end to end
    n: Any
    step_up: Any
    step_down: Any  # a procedure that is padding steps neither way


class _ThresholdCounts(NamedTuple):
    threshold: jax.Array  # (replicate,)
    cdf: jax.Array  # (2, replicate): of a true and of a false p-value
    within: jax.Array  # (2, replicate): how many of each lie within the threshold


class _Search(NamedTuple):
    point: _ThresholdCounts
    found: jax.Array  # (procedure, 2, replicate): V, and the bound on R so far
    searching: jax.Array  # (procedure, replicate)
    steps: jax.Array


def _select(condition: jax.Array, a: _ThresholdCounts, b: _ThresholdCounts) -> _ThresholdCounts:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def _search(
    model: Equicorrelated,
    key: random.Key,
    shared: jax.Array,
    procedures: Procedures,
    nulls: jax.Array,
    trail_length: int,
) -> tuple[jax.Array, jax.Array]:
    (thresholds, n, step_up, step_down), size, group = procedures, shared.size, jnp.arange(2)[:, None]
    first = jnp.where(step_up | step_down, n * jnp.arange(step_up.size), 0)[:, None]
    zeros = jnp.zeros((2, size)) + 0 * shared  # XLA would fold a trail of constants, very slowly
    bottom = _ThresholdCounts(zeros[0] - 1, zeros, zeros)
    top = _ThresholdCounts(zeros[0] + jnp.inf, zeros + 1, zeros + jnp.stack([nulls, n - nulls])[:, None])

    def between(
        low: _ThresholdCounts, high: _ThresholdCounts, threshold: jax.Array, stream: jax.Array
    ) -> _ThresholdCounts:
        cdf = jnp.clip(model.conditional_cdf(threshold, shared, group * model.effect), low.cdf, high.cdf)
        share = jnp.where(high.cdf > low.cdf, (cdf - low.cdf) / (high.cdf - low.cdf), 1)
        return _ThresholdCounts(
            threshold, cdf, low.within + random.binomial(key, stream, group, high.within - low.within, share)
        )

    def threshold_at(rank: jax.Array) -> jax.Array:
        return lanes.take(thresholds, first + jnp.clip(rank - 1, 0, n - 1))

    def v_and_r(point: _ThresholdCounts) -> jax.Array:
        return jnp.stack([point.within[0], point.within.sum(axis=0)]).astype(jnp.int32)

    def step_down_the_thresholds(state: tuple[_Search, _ThresholdCounts]) -> tuple[_Search, _ThresholdCounts]:
        (point, found, searching, steps), trail = state
        wanted = jnp.where(searching, threshold_at(found[:, 1]), -1)
        point = between(bottom, point, jnp.where(searching.any(axis=0), wanted.max(axis=0), point.threshold), 1 + steps)
        now = v_and_r(point)
        settled = searching & (wanted == point.threshold) & (now[1] >= found[:, 1])
        found = jnp.where((searching & (now[1] <= found[:, 1]))[:, None], now, found)
        trail = jax.tree.map(lambda line, value: line.at[steps + 1].set(value), trail, point)
        return _Search(point, found, searching & ~settled & (now[1] > 0), steps + 1), trail

    def step_up_the_thresholds(state: _Search) -> _Search:
        point, found, searching, steps = state
        wanted = jnp.where(searching, threshold_at(found[:, 1] + 1), jnp.inf)
        threshold = jnp.where(searching.any(axis=0), wanted.min(axis=0), point.threshold)
        below = jax.vmap(jnp.searchsorted)(descents, -threshold)
        low, high = (
            jax.tree.map(
                lambda line, i=i: jnp.take_along_axis(line, i.reshape((1,) * (line.ndim - 1) + (-1,)), 0)[0],
                trail,
            )
            for i in (below, below - 1)
        )
        point = between(_select(point.threshold > low.threshold, point, low), high, threshold, _UPWARD_STREAMS + steps)
        now = v_and_r(point)
        settled = (wanted == threshold) & (now[1] <= found[:, 1])
        return _Search(point, jnp.where(searching[:, None], now, found), searching & ~settled & (now[1] < n), steps + 1)

    def start(point: _ThresholdCounts, searching: jax.Array) -> _Search:
        found = jnp.broadcast_to(v_and_r(point), (step_up.size, 2, size))
        return _Search(point, found, jnp.broadcast_to(searching[:, None], (step_up.size, size)), jnp.int32(0))

    trail = jax.tree.map(lambda a, b: jnp.broadcast_to(b, (trail_length, *b.shape)).at[0].set(a), top, bottom)
    down, trail = lax.while_loop(
        lambda state: state[0].searching.any() & (state[0].steps < trail_length - 2),
        step_down_the_thresholds,
        (start(top, step_up), trail),
    )
    descents = -trail.threshold.T
    up = lax.while_loop(lambda state: state.searching.any(), step_up_the_thresholds, start(bottom, step_down))
    return jnp.where(step_up[:, None, None], down.found, up.found), down.searching.any()


def _rejections(shared: Any, numbers: jax.Array, *, trail_length: int, cpu: bool) -> jax.Array:
    """V and R as (replicate, procedure, 2), or −1 where the trail was too short."""
    model, nulls, procedures, seed, strata = shared
    key = random.threefry((seed[0], seed[1]), 0, numbers)
    factor = random.normal(key, 0, 0, random.Stratum(numbers % strata, strata)).astype(jnp.float64)

    def search(rows: jax.Array) -> jax.Array:
        found, overran = _search(model, (key[0][rows], key[1][rows]), factor[rows], procedures, nulls, trail_length)
        return jnp.moveaxis(jnp.where(overran, -1, found), 2, 0)

    if not cpu:
        return search(jnp.arange(numbers.size))
    # A group walks until its slowest member is done, and the shared factor decides who is slow.
    order = jnp.argsort(factor)
    return lax.map(search, order.reshape(-1, _GROUP)).reshape(numbers.size, -1, 2)[jnp.argsort(order)]


def _procedures(job: Job, n: int) -> Procedures:
    thresholds = np.concatenate([method.thresholds for method in job.methods])
    step_up = np.array([method.step_up for method in job.methods])
    spare = padded_size(thresholds.size, least=2**18) - thresholds.size
    idle = padded_size(step_up.size, least=16) - step_up.size
    return Procedures(np.pad(thresholds, (0, spare)), np.int64(n), *(np.pad(s, (0, idle)) for s in (step_up, ~step_up)))


class CountSampler:
    """The kernel of one study, with its data on the devices."""

    def __init__(self, job: Job, points: Sequence[Any], devices: Devices, start: int, stop: int) -> None:
        self.devices, self.trail_length = devices, FIRST_TRAIL_LENGTH
        self.schedule = devices.schedule(start, stop, in_cache=_BLOCK, in_memory=_MOST_AT_ONCE, chunk=job.chunk)
        common = devices.place((_procedures(job, points[0].n), job.seed, np.uint32(job.strata)))
        # The sizes travel as data, so the model's own are left blank.
        designs = [(Equicorrelated(1, 0, point.effect, point.rho, point.sides), point.nulls) for point in points]
        self.points = [(*design, *common) for design in devices.place(designs)]
        self.kernel = self._kernel(self.trail_length)

    def _kernel(self, trail_length: int) -> Any:
        static = {"trail_length": trail_length, "cpu": self.devices.cpu}
        return self.devices.kernel(_rejections, self.points[0], self.schedule.numbers, gather=True, **static)

    def _at(self, point: Any, numbers: Any) -> jax.Array:
        length = self.trail_length
        while np.min(np.asarray(found := self._kernel(length)(point, numbers))) < 0:
            self.trail_length = length = 8 * length
        return found

    def __call__(self, numbers: Any) -> list[jax.Array]:
        return [self._at(point, numbers) for point in self.points]


def sample(job: Job, points: Sequence[Any], start: int, stop: int) -> Iterator[np.ndarray]:
    """V and R of these replicates, block by block, as (point, 2, method, replicate)."""
    sampler = CountSampler(job, points, Devices.all(x64=True), start, stop)
    for block in sampler.schedule.map(sampler):
        yield np.stack([found[:, : len(job.methods)].T for found in block])
