"""A CPU's substitute for long studies of a few tests with a fixed truth: a histogram of the patterns of rejections.

A replicate comes down to one whole number, with a bit for each method and hypothesis. Each pattern is measured once,
and counts as often as it occurred. With looks, each has a histogram of its own.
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
from jaxmt.power.models.sequential import SequentialDraw
from jaxmt.power.simulation import stepping
from jaxmt.power.simulation.decisions import ByGraph, ByGraphWithLooks, ByThresholds, Decision
from jaxmt.power.simulation.measures import BY_LOOK, Outcomes
from jaxmt.power.simulation.pieces import FIRST_REPLICATES, Call, Piece, spans
from jaxmt.power.simulation.run import Run, stacked
from jaxmt.power.simulation.sampling import Job
from jaxmt.power.simulation.stages import noise_from
from jaxmt.power.simulation.study import Study, measure
from jaxmt.power.simulation.sums import LARGEST_BATCH, Sums, fold

_MOST_BITS = 10
_MOST_FOR_A_CLOSURE = 4  # hypotheses; with more, the sets are too many
_ROWS, _BLOCKS_IN_A_CALL = 2**15, 8


def has_few_outcomes(run: Run) -> bool:
    """Whether the study has so few possible outcomes that each can be measured beforehand."""
    model = run.model
    has_fixed_truth = model.nulls is not None or not isinstance(model._traits.effect, RandomEffect)
    return (
        model.built_in and has_fixed_truth and model.n <= stepping.NARROW and model.n * len(run.methods) <= _MOST_BITS
    )


def serve(job: Job) -> bool:
    is_long = job.batch == LARGEST_BATCH and job.width <= stepping.NARROW
    if not (job.devices.cpu and is_long) or job.singly or job.runs[0].of_all_looks:
        return False
    return all(isinstance(each, ByThresholds | ByGraph | ByGraphWithLooks) for each in job.studies[0].methods)


def _as_mask(flags: Sequence[jax.Array]) -> jax.Array:
    return reduce(operator.or_, (each.astype(jnp.int32) << place for place, each in enumerate(flags)))


def _by_thresholds(decision: ByThresholds, scores: Sequence[jax.Array]) -> jax.Array:
    """Decide by a stepwise procedure.

    Rank r passes if at least r scores are within its cutoff. They are compared as in `stepping`.
    """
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
    """Decide by a graph's closed test, which needs no look-up: a hypothesis is kept if any set that holds it is."""
    cutoffs, everything = jnp.asarray(decision.cutoffs, scores[0].dtype), 2 ** len(scores) - 1
    if len(scores) > _MOST_FOR_A_CLOSURE:
        return masks.cascade(cutoffs, scores)
    kept = jnp.zeros(scores[0].shape, jnp.int32)
    for gone in range(everything):
        members = [place for place in range(len(scores)) if not gone >> place & 1]
        falls = reduce(operator.or_, (scores[place] <= cutoffs[gone, place] for place in members))
        kept |= jnp.where(falls, 0, everything ^ gone)
    return everything ^ kept


def _by_look(decision: Decision, scores: jax.Array) -> Sequence[jax.Array]:
    """The mask at each look, of which a study without looks has one."""
    if isinstance(decision, ByGraphWithLooks):
        return decision.masks_by_look(scores)
    if isinstance(decision, ByGraph):
        return [_by_graph(decision, jnp.unstack(scores))]
    assert isinstance(decision, ByThresholds)
    return [_by_thresholds(decision, jnp.unstack(scores))]


def _patterns(shared: tuple[Draw, tuple[Decision, ...]], noise: Noise, *, n: int) -> tuple[jax.Array, ...]:
    """Each replicate's pattern of rejections, at each look."""
    model, decisions = shared
    scores = jax.vmap(lambda each: jnp.asarray(model.replicate(each).score), out_axes=-1)(noise)[..., :n, :]
    by_look = zip(*(_by_look(each, scores) for each in decisions), strict=True)
    return tuple(
        reduce(operator.or_, (mask << n * place for place, mask in enumerate(found))).astype(jnp.uint16)
        for found in by_look
    )


def _outcome_of_each_pattern(study: Study, n: int) -> Outcomes:
    """The outcome of every possible pattern; with looks, as if it were that of the only look."""
    model, methods, one_look = study.model, len(study.methods), ()
    if isinstance(model, SequentialDraw):
        model, one_look = model.draw_once, (1,)  # type: ignore[assignment]
    assert isinstance(model, StatisticsDraw)
    null = model.law.truth(None, model.nulls, model.effect)[:n]
    reject = masks.as_flags(jnp.arange(2 ** (n * methods), dtype=jnp.int32), n * methods)
    of_a_pattern = partial(measure, study, Replicate(null, None, None, {}))
    return jax.vmap(of_a_pattern, out_axes=-1)(reject.reshape(-1, methods, *one_look, n))


def _sums_of_all_looks(by_look: Sequence[Sums]) -> Sums:
    """The last look's sums, with every look's where a measure is by look.

    Each array is (batch, scenario, look, ...).
    """
    last = by_look[-1]
    joined = {
        name: jax.tree.map(partial(_along, 2), *(each.totals.moments[name] for each in by_look))
        for name in last.totals.moments
        if name.startswith(BY_LOOK)
    }
    return last._replace(totals=last.totals._replace(moments=last.totals.moments | joined))


def _outcomes_of_all_looks(by_look: Sequence[Outcomes]) -> Outcomes:
    """The outcomes of all looks, joined as in `_sums_of_all_looks`, for arrays as (scenario, look, ...)."""
    last, joined = (
        by_look[-1],
        jax.tree.map(partial(_along, 1), *((each.metrics, each.found_by_look) for each in by_look)),
    )
    metrics = {name: joined[0][name] if name.startswith(BY_LOOK) else own for name, own in last.metrics.items()}
    return last._replace(metrics=metrics, found_by_look=joined[1])


def _along(axis: int, *arrays: np.ndarray) -> np.ndarray:
    return np.concatenate(arrays, axis)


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

    def of_block(first: int) -> list[tuple[Array, ...]]:
        drawn, _ = noise(source, devices.firsts(first, rows))
        return [patterns(point, drawn) for point in points]

    def of_a_look(found: Sequence[np.ndarray]) -> tuple[Sums, Outcomes]:
        """From each scenario's patterns: the sums of their batches, and the outcomes of the first few."""
        batches = range(0, found[0].size, job.batch)
        weights = np.array(
            [[np.bincount(own[at : at + job.batch], minlength=cells) for own in found] for at in batches]
        )
        outcomes = jax.tree.map(lambda array: np.broadcast_to(array, (len(batches), *array.shape)), table)
        with np.errstate(invalid="ignore", over="ignore"):  # a metric may be infinite
            sums = fold(outcomes, criteria, weights=weights)
        return sums, jax.tree.map(
            lambda array: np.array([own[..., at[:FIRST_REPLICATES]] for own, at in zip(array, found, strict=True)]),
            table,
        )

    def call(start: int, stop: int) -> Piece:
        with devices.context():
            blocks = [of_block(first) for first in range(start, stop, rows * devices.mesh.size)]
            found = jax.tree.map(lambda *parts: np.concatenate(list(map(np.asarray, parts)))[: stop - start], *blocks)
        sums, heads = zip(*map(of_a_look, zip(*found, strict=True)), strict=True)
        return Piece(job.runs, stop - start, job.batch, _sums_of_all_looks(sums), _outcomes_of_all_looks(heads))

    for start, stop in spans(job, rows, _BLOCKS_IN_A_CALL, job.stop):
        yield lambda start=start, stop=stop: partial(iter, [call(start, stop)])  # type: ignore[misc]
