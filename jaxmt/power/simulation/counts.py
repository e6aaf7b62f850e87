"""The sampler that never draws a p-value, for the models with one shared factor.

Given that factor, the numbers of null and of alternative p-values within a threshold are binomial, and stay so
between two thresholds where they are known. R ← number within the threshold at R falls from n to the step-up
R, and R ← number within the threshold at R + 1 rises from 0 to the step-down R. All step-up procedures descend
together and leave a trail of counts; the step-down ones then ascend between its points. So all see one replicate.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmt._jax.arrays import namespace, padded_size
from jaxmt._jax.cpu import lanes
from jaxmt._jax.devices import Kernel
from jaxmt._jax.types import Array, ArrayT, PyTree
from jaxmt.power.models import conditional, one_factor, random
from jaxmt.power.simulation import count_laws
from jaxmt.power.simulation.compared import ComparedMethod
from jaxmt.power.simulation.measures import Outcomes
from jaxmt.power.simulation.run import Run
from jaxmt.power.simulation.sampling import Block, Job, numbers_from
from jaxmt.power.simulation.study import Stream

_BLOCK, _GROUP = 1024, 128
_MOST_AT_ONCE = 2**14  # on an accelerator; each has a trail of 40 KB
FIRST_TRAIL_LENGTH = 1024
_UPWARD_STREAMS = 2**30

# The counts at one threshold are an array of (5, replicate), with these rows.
_THRESHOLD, _CDFS, _WITHIN = 0, slice(1, 3), slice(3, 5)  # the last two each have the nulls, then the alternatives


class Procedures(NamedTuple, Generic[ArrayT]):
    """The procedures of a study, padded like their thresholds, so that other sizes share the compiled code."""

    thresholds: ArrayT  # n for each procedure, end to end
    n: np.int64
    step_up: ArrayT
    step_down: ArrayT  # a procedure that is padding steps neither way


class _Search(NamedTuple):
    counts: jax.Array  # at the latest threshold
    found: jax.Array  # (procedure, 2, replicate): V, and the bound on R so far
    searching: jax.Array  # (procedure, replicate)
    descents: jax.Array  # the steps so far, of each kind
    ascents: jax.Array
    trail: jax.Array  # (step, 5, replicate); what lies past the descents is left from other replicates


def _between(
    cdfs: Callable[..., jax.Array],
    key: random.Key,
    stream: int | jax.Array,
    low: jax.Array,
    high: jax.Array,
    threshold: jax.Array,
) -> jax.Array:
    """The counts at a threshold, given those at a lower and a higher one."""
    cdf, width = jnp.clip(cdfs(threshold), low[_CDFS], high[_CDFS]), high[_CDFS] - low[_CDFS]
    share = jnp.where(width > 0, (cdf - low[_CDFS]) / width, 1)
    more = random.binomial(key, stream, jnp.arange(2)[:, None], high[_WITHIN] - low[_WITHIN], share)
    return jnp.concatenate([threshold[None], cdf, low[_WITHIN] + more])


def _v_and_r(counts: jax.Array) -> jax.Array:
    nulls, alternatives = counts[_WITHIN]
    return jnp.stack([nulls, nulls + alternatives]).astype(jnp.int32)


def _neighbours(trail: jax.Array, descents: jax.Array, threshold: jax.Array, bottom: jax.Array) -> tuple[Array, Array]:
    """The first point of the trail at or below each threshold, and the one before it."""
    lane = lax.iota(jnp.int32, threshold.size)

    def narrow(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        above, stride = state
        trial = jnp.minimum(above + stride, descents)
        return jnp.where(lanes.take(trail, (trial, _THRESHOLD, lane)) > threshold, trial, above), stride >> 1

    stride = jnp.int32(2**30) >> (lax.clz(descents | 1) - 1)
    above = lax.while_loop(lambda state: state[1] > 0, narrow, (jnp.zeros_like(lane), stride))[0]
    high, low = lanes.take(trail, (above + jnp.arange(2)[:, None, None], jnp.arange(5)[:, None], lane))
    return jnp.where(above < descents, low, bottom), high


def _search(
    cdfs: Callable[..., jax.Array], key: random.Key, procedures: Procedures, nulls: jax.Array, trail: jax.Array
) -> _Search:
    """Find where each procedure stops.

    One loop serves both directions, since most of the time to compile goes into the binomial draws.
    """
    thresholds, n, step_up, step_down = procedures
    size, up = trail.shape[-1], step_up[:, None]
    first = jnp.where(step_up | step_down, n * jnp.arange(step_up.size), 0)[:, None]
    top, bottom = (
        jnp.broadcast_to(jnp.array(rows, trail.dtype)[:, None], (5, size))
        for rows in ([jnp.inf, 1, 1, nulls, n - nulls], [-1, 0, 0, 0, 0])
    )

    def step(state: _Search) -> _Search:
        counts, found, searching, descents, ascents, trail = state
        descending = (searching & up).any()
        moving = searching & (up == descending)
        wanted = lanes.take(thresholds, first + jnp.clip(found[:, 1] - descending, 0, n - 1))
        # Descending, the highest threshold that any procedure wants comes next. Ascending, the lowest.
        sign, counts = jnp.where(descending, 1.0, -1.0), jnp.where(descending | (ascents > 0), counts, bottom)
        threshold = sign * jnp.where(moving, sign * wanted, -jnp.inf).max(axis=0)
        threshold = jnp.where(jnp.isinf(threshold), counts[_THRESHOLD], threshold)

        low, high = _neighbours(trail, jnp.where(descending, 0, descents), threshold, bottom)
        low = jnp.where(~descending & (counts[_THRESHOLD] > low[_THRESHOLD]), counts, low)
        stream = jnp.where(descending, 1 + descents, _UPWARD_STREAMS + ascents)
        counts = _between(cdfs, key, stream, low, jnp.where(descending, counts, high), threshold)

        now = _v_and_r(counts)
        has_fallen, has_risen = now[1] <= found[:, 1], now[1] >= found[:, 1]
        settled = (wanted == threshold) & jnp.where(up, has_risen, has_fallen) | (now[1] == jnp.where(up, 0, n))
        found = jnp.where((moving & (has_fallen | ~up))[:, None], now, found)
        trail = lax.dynamic_update_index_in_dim(trail, counts, descents + 1, 0)  # an ascent's lies past the end
        return _Search(
            counts, found, searching & ~(moving & settled), descents + descending, ascents + ~descending, trail
        )

    def goes_on(state: _Search) -> jax.Array:
        return state.searching.any() & (state.descents < len(trail) - 2)

    found = jnp.where(up[..., None], _v_and_r(top), 0)
    searching = jnp.broadcast_to((step_up | step_down)[:, None], (step_up.size, size))
    return lax.while_loop(
        goes_on, step, _Search(top, found, searching, jnp.int32(0), jnp.int32(0), trail.at[0].set(top))
    )


class _Replicates(NamedTuple):
    key: random.Key
    factor: jax.Array
    order: jax.Array  # in which to work on them

    @staticmethod
    def shapes(size: int) -> PyTree:
        word, real, place = (jax.ShapeDtypeStruct((size,), dtype) for dtype in (np.uint32, np.float64, np.int64))
        return _Replicates((word, word), real, place)  # type: ignore[arg-type]


def _replicates(stream: Stream, firsts: jax.Array, *, rows: int, cpu: bool) -> _Replicates:
    """Draw the replicates' keys and factors, in a kernel of its own, which is traced while the search compiles."""
    key, stratum = stream.for_the_model(numbers_from(firsts, rows))
    factor = random.normal(key, 0, 0, stratum).astype(jnp.float64)
    # A group goes on until its slowest member is done, and the shared factor decides who is slow.
    return _Replicates(key, factor, jnp.argsort(factor) if cpu else jnp.arange(rows))


def _rejections(shared: PyTree, replicates: _Replicates, *, sides: int, trail_length: int, cpu: bool) -> jax.Array:
    """V and R as (replicate, procedure, 2), or −1 where the trail was too short."""
    (law, nulls, procedures), (key, factor, order) = shared, replicates

    def of_group(trail: jax.Array, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        at_score = law.given(lanes.take(factor, rows), sides)

        def cdfs(threshold: jax.Array) -> jax.Array:
            z, inside = conditional.normal_score(threshold, sides)
            return jnp.where(inside, at_score(z), threshold >= 1)

        end = _search(cdfs, (lanes.take(key[0], rows), lanes.take(key[1], rows)), procedures, nulls, trail)
        return end.trail, jnp.moveaxis(jnp.where(end.searching.any(), -1, end.found), 2, 0)

    groups = order.reshape(-1, min(_GROUP, order.size) if cpu else order.size)
    trail = jnp.broadcast_to(factor[0], (trail_length, 5, groups.shape[1]))  # XLA would fold constants, very slowly
    found = lax.scan(of_group, trail, groups)[1].reshape(order.size, -1, 2)
    return jnp.empty_like(found).at[order].set(found, unique_indices=True)


def _threshold_range(methods: Sequence[ComparedMethod]) -> tuple[float, float]:
    """The least and the greatest threshold that lie strictly between 0 and 1."""
    ends = [0.01]
    for thresholds in (method.thresholds for method in methods if method.thresholds is not None):
        start, stop = np.searchsorted(thresholds, 0, "right"), np.searchsorted(thresholds, 1)
        ends += [thresholds[start], thresholds[stop - 1]] if start < stop else []
    return float(min(ends)), float(max(ends))


def unmet_requirement(run: Run) -> str | None:
    """What the sampler needs, and this run lacks."""
    model: Any = run.model
    if lacking := one_factor.why_not_one_factor(model):
        return lacking
    if name := next((each.name for each in run.methods if each.thresholds is None), None):
        return f'fixed thresholds, but {name} looks at the p-values; use sampler="draws"'
    if run.has_looks:
        return 'a study without looks; use sampler="draws"'
    if run.metrics:
        return 'a study without metrics, since it knows only how many are rejected; use sampler="draws"'
    if not count_laws.can_tabulate(model, _threshold_range(run.methods)):
        return 'a smaller rho, fewer distinct effects or more degrees of freedom; use sampler="draws"'
    return None


def _procedures(methods: list[ComparedMethod], n: int) -> Procedures:
    step_up = np.array([method.step_up for method in methods])
    thresholds = np.zeros(padded_size(n * step_up.size, least=2**18))
    for place, method in enumerate(methods):
        thresholds[place * n : (place + 1) * n] = method.thresholds
    idle = padded_size(step_up.size, least=16) - step_up.size
    return Procedures(thresholds, np.int64(n), *(np.pad(flags, (0, idle)) for flags in (step_up, ~step_up)))


def _as_block(_: PyTree, found: list[Array], *, procedures: int) -> Block:
    counts = namespace(found[0]).stack([each[:, :procedures] for each in found], axis=1)
    return Block(Outcomes(counts[..., 0], counts[..., 1], None, {}), {})


class CountSampler:
    """The kernels of some scenarios that share their replicates, with their data on the devices."""

    def __init__(self, job: Job) -> None:
        first: Any = job.runs[0].model
        self.job, self.trail_length, self.sides, devices = job, FIRST_TRAIL_LENGTH, first.sides, job.devices
        self.rows = job.rows_on_a_device(in_cache=_BLOCK, in_memory=_MOST_AT_ONCE)
        self.stream, self.points = devices.place(job.stream), []
        placed: dict[tuple[int, ...], Procedures] = {}
        for run in job.runs:
            model: Any = run.model
            methods = run.with_controls
            if (key := tuple(map(id, methods))) not in placed:
                placed[key] = devices.place(_procedures(methods, model.n))
            law = count_laws.law_of(model, _threshold_range(methods))
            self.points.append((*devices.place((law, model.nulls)), placed[key]))
        found = self._kernel(self.points[0], self.trail_length).out
        self.replicates = devices.kernel(_replicates, self.stream, job.firsts, rows=self.rows, cpu=devices.cpu)
        self.as_block: Callable[..., Block] = partial(_as_block, procedures=len(methods))
        if not job.to_the_host:
            self.as_block = kernel = devices.kernel(_as_block, (), [found] * len(job.runs), procedures=len(methods))
            self.out = kernel.out

    def _kernel(self, point: PyTree, trail_length: int) -> Kernel:
        devices = self.job.devices
        static = {"sides": self.sides, "trail_length": trail_length, "cpu": devices.cpu}
        replicates = _Replicates.shapes(self.rows * devices.mesh.size)
        return devices.kernel(_rejections, point, replicates, gather=self.job.to_the_host, **static)

    def _at(self, point: PyTree, replicates: _Replicates) -> Array:
        length = self.trail_length
        while True:
            found = self._kernel(point, length)(point, replicates)
            found = np.asarray(found) if self.job.to_the_host else found
            if found.min() >= 0:
                return found
            self.trail_length = length = 8 * length

    def __call__(self, firsts: Array) -> Block:
        replicates = self.replicates(self.stream, firsts)
        return self.as_block((), [self._at(point, replicates) for point in self.points])
