"""The one contract between a method and a study: `decide(replicate)` gives a boolean for each hypothesis.

Each kind is a pytree, so that new thresholds, levels and parameters compile nothing, and may be traced.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri

from jaxmt._jax.cpu import families, lanes
from jaxmt._jax.pytree import pytree
from jaxmt._jax.sharding import left_to_compiler
from jaxmt._jax.types import Array
from jaxmt._jax.user_functions import TracedFunction
from jaxmt.core.rates import Rate
from jaxmt.core.scales import SCALES
from jaxmt.graphs import masks
from jaxmt.methods.family import Families, Setting
from jaxmt.methods.kinds import Method
from jaxmt.power.models import Model
from jaxmt.power.models.draws import Replicate

MOST_SCALARS = 64  # in which a study has a derivative


def reject_stepwise(values: jax.Array, cutoffs: jax.Array, step_up: bool) -> jax.Array:
    """Reject the R least values: up to the last rank within its cutoff, or until the first that is not."""
    ordered = lax.sort(values, is_stable=False)
    passes = ordered <= cutoffs
    rank = jnp.arange(1, len(values) + 1, dtype=jnp.int32)
    rejections = jnp.where(passes, rank, 0).max() if step_up else jnp.where(passes, len(values), rank - 1).min()
    return (values <= ordered[rejections - 1]) & (rejections > 0)


def _reject_by_counting(values: jax.Array, cutoffs: jax.Array, step_up: bool) -> jax.Array:
    """The substitute for a CPU inside a caller's program, where NumPy cannot sort. The cutoffs must not fall."""

    def of_rows(rows: jax.Array, _: object, table: jax.Array) -> jax.Array:
        return families.reject(rows, lambda rank: lanes.take(table, rank - 1), step_up)

    return families.in_chunks(of_rows, families.CHUNK_BYTES // 2)(values, (), cutoffs)


@pytree("cutoffs")
@dataclass(frozen=True, eq=False)
class ByThresholds:
    """A step-up or step-down procedure."""

    cutoffs: Array  # by rank; −∞ for padding
    step_up: bool
    on_scores: bool = True  # or else the cutoffs are for p-values
    may_fall: bool = False  # as they do at the padding, and when a derivative moves a constant past its neighbour

    @staticmethod
    def traced(thresholds: Array, step_up: bool, model: Model, is_users: bool) -> "ByThresholds":
        """Build it from thresholds or a law that the host cannot see.

        Only normal scores have a quantile function in JAX.
        """
        may_fall, (_, sides, _, df) = is_users and len(thresholds) <= MOST_SCALARS, model._traits
        if not model.built_in or sides is None or df is not None:
            return ByThresholds(thresholds, step_up, on_scores=False, may_fall=may_fall)
        return ByThresholds(ndtri(jnp.minimum(thresholds, 1) / sides), step_up, may_fall=may_fall)

    def decide(self, replicate: Replicate) -> jax.Array:
        values = replicate.score if self.on_scores else replicate.p
        assert values is not None
        cutoffs = jnp.asarray(self.cutoffs[: len(values)], values.dtype)
        plainly, by_counting = (partial(each, step_up=self.step_up) for each in (reject_stepwise, _reject_by_counting))
        if self.may_fall or left_to_compiler(values):
            return plainly(values, cutoffs)
        return lax.platform_dependent(values, cutoffs, cpu=by_counting, default=plainly)


@pytree("cutoffs")
@dataclass(frozen=True, eq=False)
class ByGraph:
    """A small graph with Bonferroni's test, which needs no p-values."""

    cutoffs: Array  # for the scores, once each set of hypotheses is rejected: as (2ⁿ, n)

    def reject(self, scores: jax.Array) -> jax.Array:
        """Decide for replicates in rows."""
        cutoffs, n = jnp.asarray(self.cutoffs, scores.dtype), self.cutoffs.shape[1]
        return jnp.pad(
            masks.as_flags(masks.cascade(cutoffs, jnp.unstack(scores[:, :n].T)), n), ((0, 0), (0, scores.shape[1] - n))
        )

    def decide(self, replicate: Replicate) -> jax.Array:
        assert replicate.score is not None
        return self.reject(replicate.score[None])[0]


@pytree("method", "n", "alpha")
@dataclass(frozen=True, eq=False)
class ByMethod:
    """A method whose thresholds depend on the data, such as Hommel's."""

    method: Method
    n: Array
    alpha: Array
    rate: Rate

    def reject(self, p: jax.Array) -> jax.Array:
        """Decide for replicates in rows."""
        setting = Setting(self.rate, SCALES["p"], self.n.astype(p.dtype))  # type: ignore[arg-type]
        alpha = jnp.asarray(self.alpha, p.dtype)
        reject = self.method.reject(p, setting, alpha)
        if reject is None:
            reject = jnp.asarray(self.method.adjust(Families(p), setting) <= alpha)
        return jnp.pad(reject, ((0, 0), (0, p.shape[1] - reject.shape[1])))  # a graph knows no padding

    def decide(self, replicate: Replicate) -> jax.Array:
        assert replicate.p is not None
        return self.reject(replicate.p[None])[0]


@pytree("rule", "parameters", "alpha")
@dataclass(frozen=True, eq=False)
class ByRule:
    """A user's `Rule`. One that runs on the host rejects nothing here, and has its results filled in afterwards."""

    rule: TracedFunction | None
    parameters: dict[str, Array]  # those of the model that it takes
    alpha: Array
    inputs: tuple[str, ...]
    n: int

    def inputs_from(self, replicate: Replicate) -> dict[str, jax.Array]:
        own = {name: values for name, values in replicate.inputs.items() if name in self.inputs}
        return {name: values[: self.n] if name in ("p", "null") else values for name, values in own.items()}

    def decide(self, replicate: Replicate) -> jax.Array:
        if self.rule is None:
            return jnp.zeros_like(replicate.null)
        reject = self.rule(self.parameters | self.inputs_from(replicate), self.alpha)
        return jnp.pad(reject, (0, len(replicate.null) - self.n))


@pytree("decision")
@dataclass(frozen=True, eq=False)
class AtEachLook:
    """A decision that is made anew on each look's sequential p-values. The result is (look, hypothesis)."""

    decision: ByThresholds | ByMethod | ByRule

    def decide(self, replicate: Replicate) -> jax.Array:
        def at_a_look(p: jax.Array) -> jax.Array:
            return self.decision.decide(Replicate(replicate.null, p, p, replicate.inputs | {"p": p}))

        return jax.vmap(at_a_look)(replicate.inputs["p"])


@pytree("cutoffs")
@dataclass(frozen=True, eq=False)
class ByGraphWithLooks:
    """Maurer and Bretz's form of a small graph, which needs no p-values: any look so far may meet its own bound."""

    cutoffs: Array  # for the scores, as (2ⁿ, n, look)

    def masks_by_look(self, scores: jax.Array) -> list[jax.Array]:
        """The mask of rejections at each look, for scores as (look, hypothesis, ...)."""
        cutoffs, found = jnp.asarray(self.cutoffs, scores.dtype), list[jax.Array]()
        for so_far in range(1, len(scores) + 1):
            found.append(masks.cascade(cutoffs, jnp.unstack(scores[:so_far], axis=1), found[-1] if found else 0))
        return found

    def decide(self, replicate: Replicate) -> jax.Array:
        assert replicate.score is not None
        return masks.as_flags(jnp.stack(self.masks_by_look(replicate.score)), self.cutoffs.shape[1])


Decision = ByThresholds | ByGraph | ByMethod | ByRule | AtEachLook | ByGraphWithLooks
