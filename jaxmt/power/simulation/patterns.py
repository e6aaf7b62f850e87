"""A CPU's substitute for long studies of a few tests with a fixed truth: a histogram of the patterns of rejections.

A replicate comes down to one whole number, with a bit for each method and hypothesis. Each pattern is measured once,
and counts as often as it occurred.
"""

import operator
from collections.abc import Iterator, Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._jax.cpu import lanes
from jaxmt._jax.devices import own_jit
from jaxmt._jax.types import Array
from jaxmt.graphs import masks
from jaxmt.power.models import RandomEffect
from jaxmt.power.models.draws import Draw, Noise, Replicate, StatisticsDraw
from jaxmt.power.simulation import stepping
from jaxmt.power.simulation.decisions import ByGraph, ByThresholds
from jaxmt.power.simulation.measures import Outcomes
from jaxmt.power.simulation.pieces import FIRST_REPLICATES, Call, Piece, spans
from jaxmt.power.simulation.run import Run, stacked
from jaxmt.power.simulation.sampling import Job
from jaxmt.power.simulation.stages import noise_from
from jaxmt.power.simulation.study import Study, measure
from jaxmt.power.simulation.sums import LARGEST_BATCH, fold

_MOST_BITS = 10
_MOST_FOR_A_CLOSURE = 4  # hypotheses; with more, the sets are too many
_ROWS, _BLOCKS_IN_A_CALL = 2**15, 8


def are_few(run: Run) -> bool:
    """Whether the study has so few possible outcomes that each can be measured beforehand."""
    model = run.model
    has_fixed_truth = model.nulls is not None or not isinstance(model._traits.effect, RandomEffect)
    return (
        model.built_in and has_fixed_truth and model.n <= stepping.NARROW and model.n * len(run.methods) <= _MOST_BITS
    )


def serve(job: Job) -> bool:
    is_long = job.batch == LARGEST_BATCH and job.width <= stepping.NARROW
    if not (job.devices.cpu and is_long) or job.singly:
        return False
    return all(isinstance(each, ByThresholds | ByGraph) for each in job.studies[0].methods)


def _as_mask(flags: Sequence[jax.Array]) -> jax.Array:
    return reduce(operator.or_, (each.astype(jnp.int32) << place for place, each in enumerate(flags)))


def _by_thresholds(decision: ByThresholds, scores: Sequence[jax.Array]) -> jax.Array:
    """Rank r passes if at least r scores are within its cutoff. They are compared as in `stepping`."""
    keys = [lanes.signed_bits(each) & ~1 for each in scores]
    last, goes_on = jnp.full_like(keys[0], jnp.iinfo(keys[0].dtype).min), jnp.bool_(True)
    for rank, cutoff in enumerate(
        jnp.unstack(stepping.cutoff_keys(jnp.asarray(decision.cutoffs[: len(keys)]), keys[0])), 1
    ):
        passes = sum((key <= cutoff).astype(jnp.int32) for key in keys) >= rank
        goes_on = passes if decision.step_up else goes_on & passes
        last = jnp.where(goes_on, cutoff, last)
    return _as_mask([key <= last for key in keys])


def _by_graph(decision: ByGraph, scores: Sequence[jax.Array]) -> jax.Array:
    """By its closed test, which needs no look-up: a hypothesis is kept if any set that holds it is."""
    cutoffs, everything = jnp.asarray(decision.cutoffs, scores[0].dtype), 2 ** len(scores) - 1
    if len(scores) > _MOST_FOR_A_CLOSURE:
        return masks.cascade(cutoffs, scores)
    kept = jnp.zeros(scores[0].shape, jnp.int32)
    for gone in range(everything):
        members = [place for place in range(len(scores)) if not gone >> place & 1]
        falls = reduce(operator.or_, (scores[place] <= cutoffs[gone, place] for place in members))
        kept |= jnp.where(falls, 0, everything ^ gone)
    return everything ^ kept


def _patterns(shared: tuple[Draw, tuple[ByGraph | ByThresholds, ...]], noise: Noise, *, n: int) -> jax.Array:
    model, decisions = shared
    scores = jnp.unstack(jax.vmap(lambda each: jnp.asarray(model.replicate(each).score), out_axes=-1)(noise))[:n]
    found = (
        _by_graph(each, scores) if isinstance(each, ByGraph) else _by_thresholds(each, scores) for each in decisions
    )
    return reduce(operator.or_, (mask << n * place for place, mask in enumerate(found))).astype(jnp.uint16)


def _outcome_of_each_pattern(study: Study, n: int) -> Outcomes:
    model, methods = study.model, len(study.methods)
    assert isinstance(model, StatisticsDraw)
    null = model.law.truth(None, model.nulls, model.effect)[:n]
    reject = masks.as_flags(jnp.arange(2 ** (n * methods), dtype=jnp.int32), n * methods).reshape(-1, methods, n)
    return jax.vmap(partial(measure, study, Replicate(null, None, None, {})), out_axes=-1)(reject)


def calls(job: Job) -> Iterator[Call]:
    devices, n, first = job.devices, job.runs[0].model.n, job.studies[0]
    rows = job.rows_on_a_device(in_cache=_ROWS, in_memory=_ROWS)
    source = devices.place((first.model, first.stream))
    noise = devices.kernel(noise_from, source, job.firsts, rows=rows, stratifies=False)
    points = [devices.place((study.model, study.methods)) for study in job.studies]
    patterns = devices.kernel(_patterns, points[0], noise.out[0], gather=True, n=n)
    with devices.context():
        table = stacked([own_jit(_outcome_of_each_pattern, "n")(study, n) for study in job.studies])
    criteria, cells = stacked([run.criteria for run in job.runs]), table.rejections.shape[-1]

    def of_block(first: int) -> list[Array]:
        drawn, _ = noise(source, devices.firsts(first, rows))
        return [patterns(point, drawn) for point in points]

    def call(start: int, stop: int) -> Piece:
        with devices.context():
            blocks = [of_block(first) for first in range(start, stop, rows * devices.mesh.size)]
            found = [np.concatenate(list(map(np.asarray, own)))[: stop - start] for own in zip(*blocks, strict=True)]
        batches = range(0, stop - start, job.batch)
        weights = np.array(
            [[np.bincount(own[at : at + job.batch], minlength=cells) for own in found] for at in batches]
        )
        outcomes = jax.tree.map(lambda array: np.broadcast_to(array, (len(batches), *array.shape)), table)
        with np.errstate(invalid="ignore", over="ignore"):  # a metric may be infinite
            sums = fold(outcomes, criteria, weights=weights)
        head = jax.tree.map(
            lambda array: np.array([own[..., at[:FIRST_REPLICATES]] for own, at in zip(array, found, strict=True)]),
            table,
        )
        return Piece(job.runs, stop - start, job.batch, sums, head)

    for start, stop in spans(job, rows, _BLOCKS_IN_A_CALL, job.stop):
        yield lambda start=start, stop=stop: partial(iter, [call(start, stop)])  # type: ignore[misc]
