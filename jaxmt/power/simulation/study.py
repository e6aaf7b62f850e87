"""The definition of a study: draw a replicate from its key, decide, measure, and add up over batches.

These are pure functions of a pytree. A replicate depends on the seed and its number alone, so it is the same in any
block, on any device, and under any of JAX's transformations.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmt._jax.arrays import ceil_div
from jaxmt._jax.types import Array
from jaxmt._jax.versions import varying_like
from jaxmt.power.models.base import as_jax_key
from jaxmt.power.models.draws import Draw, Replicate
from jaxmt.power.models.random import Key, Stratum, threefry
from jaxmt.power.models.sequential import SequentialDraw
from jaxmt.power.simulation.decisions import Decision
from jaxmt.power.simulation.measures import Criteria, Outcomes
from jaxmt.power.simulation.metrics import Metric
from jaxmt.power.simulation.sums import RunningSums, Sums, fold, origins_of

_MODELS_STREAM, _RULES_STREAM = 0, 1
INVALID = -1  # as a replicate's number of effects, if its p-values are none
_LARGEST_P = 1.000001  # a user's formula may round past 1


class Stream(NamedTuple):
    """The source of all randomness in a study."""

    seed: Array  # two words of 32 bits
    strata: Array  # replicate r takes its shared factor from stratum r mod this; a power of two, or 1

    @staticmethod
    def of(seed: Array, strata: int = 1) -> "Stream":
        return Stream(seed, np.array(strata, np.uint32))

    def for_the_model(self, number: jax.Array) -> tuple[Key, Stratum]:
        key = threefry((self.seed[0], self.seed[1]), _MODELS_STREAM, number)
        return key, Stratum(number & (self.strata - 1), jnp.asarray(self.strata))

    def with_a_key_for_rules(self, replicate: Replicate, number: jax.Array) -> Replicate:
        key = as_jax_key(threefry((self.seed[0], self.seed[1]), _RULES_STREAM, number))
        return replicate._replace(inputs=replicate.inputs | {"key": key})


class Study(NamedTuple):
    model: Draw | SequentialDraw
    methods: tuple[Decision, ...]
    controls: tuple[Decision, ...]  # hidden procedures, as control variates for the power
    metrics: dict[str, Metric]  # they are pytrees
    stream: Stream


def draw(study: Study, number: jax.Array) -> Replicate:
    replicate = study.model.draw(*study.stream.for_the_model(number))
    return study.stream.with_a_key_for_rules(replicate, number)


def decide(study: Study, replicate: Replicate) -> jax.Array:
    """A boolean for each method and hypothesis. The controls follow the methods.

    With looks it is (method, look, hypothesis).
    """
    return jnp.stack([method.decide(replicate) for method in (*study.methods, *study.controls)])


def count_effects(replicate: Replicate, checks_p: bool) -> jax.Array:
    effects, p = (~replicate.null).sum(dtype=jnp.int32), replicate.p
    return jnp.where(((p < 0) | (p > _LARGEST_P)).any(), INVALID, effects) if checks_p and p is not None else effects


def has_failed(replicate: Replicate) -> jax.Array:
    assert replicate.p is not None
    return jnp.isnan(replicate.p).any()


def apply_metrics(metrics: Mapping[str, Metric], reject: jax.Array, null: jax.Array) -> dict[str, jax.Array]:
    """Evaluate each metric, as (*its shape, method)."""
    return {name: jax.vmap(metric, (0, None), -1)(reject, null) for name, metric in metrics.items()}


def measure(study: Study, replicate: Replicate, reject: jax.Array) -> Outcomes:
    has_looks, null = reject.ndim == 3, replicate.null
    at_the_end = reject[:, -1] if has_looks else reject
    return Outcomes(
        false_rejections=(at_the_end & null[None]).sum(axis=-1, dtype=jnp.int32),
        rejections=at_the_end.sum(axis=-1, dtype=jnp.int32),
        effects=count_effects(replicate, study.model.has_users_p) if study.model.has_random_truth else None,
        metrics=apply_metrics(study.metrics, reject[: len(study.methods)], null),
        failed=has_failed(replicate) if study.model.may_fail else None,
        found_by_look=(reject & ~null[None, None]).sum(axis=-1, dtype=jnp.int32).T if has_looks else None,
    )


def outcome(study: Study, number: jax.Array) -> Outcomes:
    """The outcome of the replicate with this number."""
    replicate = draw(study, number)
    return measure(study, replicate, decide(study, replicate))


def add_up(
    outcome_of: Callable[[jax.Array], Outcomes], criteria: Criteria, reps: int, batch: int
) -> tuple[Sums, dict[str, Array]]:
    """The sums over all replicates, and the origins that they are taken from, which are the first batch's means.

    Here the loop is a part of the program. A concrete call runs it on the host, which can then stop and go on.
    """

    def outcomes_from(first: jax.Array) -> Outcomes:
        return jax.vmap(outcome_of, out_axes=-1)(first + jnp.arange(batch, dtype=jnp.uint32))

    def add_batch(running: RunningSums, first: jax.Array) -> tuple[RunningSums, None]:
        outcomes, counted = outcomes_from(first), jnp.arange(batch, dtype=jnp.uint32) < jnp.uint32(reps) - first
        origins = lax.cond(
            first == 0, lambda: varying_like(origins_of(outcomes, criteria), running), lambda: running.origins
        )
        return running.plus(fold(outcomes, criteria, weights=counted, origins=origins), origins), None

    firsts = batch * jnp.arange(ceil_div(reps, batch), dtype=jnp.uint32)
    like = jax.eval_shape(outcomes_from, firsts[0])
    start = varying_like(RunningSums.before_any(like, criteria), outcome_of)
    running, _ = lax.scan(add_batch, start, firsts)
    return running.high, running.origins
