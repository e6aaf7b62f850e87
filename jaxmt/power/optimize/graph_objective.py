"""The mean success of a Bonferroni graph under normal statistics, with an unbiased gradient.

A replicate's success is a step function of the weights, so the gradient comes from smoothing one statistic at a time.
Given all others, hypothesis j is rejected exactly if its score is within one cutoff, and the chance of that is a normal
tail. The gradient is the sum over j of what rejecting j is worth, times the gradient of that chance.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr, ndtri

from jaxmt._jax.arrays import matmul
from jaxmt._jax.cpu.lanes import take
from jaxmt._jax.user_functions import TracedFunction
from jaxmt.graphs.masks import Columns, as_flags, cascade
from jaxmt.graphs.shares import weight_table
from jaxmt.power.models import Shifted
from jaxmt.power.models.draws import StatisticsDraw
from jaxmt.power.simulation.study import Stream

_LOWEST_CUTOFF = -1e4  # of a level of 0; an infinite one would put NaN into the gradient


@jax.custom_jvp
def _gradient_only(x: jax.Array) -> jax.Array:
    """Zero, with the gradient of x. So a caller who wants only the value does not pay for x."""
    return jnp.zeros_like(x)


_gradient_only.defjvps(lambda tangent, zero, x: tangent)


def cutoff_table(shares: jax.Array, alpha: Any, sides: int) -> jax.Array:
    """The `weight_table` on the scale of the scores."""
    tails = (alpha * weight_table(shares) / sides).astype(jnp.float32)
    is_used = tails > jnp.finfo(tails.dtype).tiny ** 0.5
    return jnp.where(is_used, ndtri(jnp.where(is_used, tails, 0.5)), _LOWEST_CUTOFF)


def _without_and_with_each(cutoffs: jax.Array, scores: Columns, rejected: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The rejections if j is barred, and if it is granted, as (j, replicate). One of the two is what happened."""
    bit = 1 << jnp.arange(len(scores), dtype=jnp.int32)[:, None]
    was_rejected = rejected & bit != 0
    each = [jnp.broadcast_to(own, was_rejected.shape) for own in scores]
    otherwise = cascade(cutoffs, each, jnp.where(was_rejected, 0, rejected | bit), jnp.where(was_rejected, bit, 0))
    return jnp.where(was_rejected, otherwise, rejected), jnp.where(was_rejected, rejected, otherwise)


class GraphObjective(NamedTuple):
    model: Shifted
    correlation: Any
    success: TracedFunction
    seed: Any

    def _worth(self, rejected: jax.Array, null: jax.Array) -> jax.Array:
        """For each replicate, as (2, replicate): its success, and whether that counts, which a NaN does not."""
        success = jax.vmap(self.success)(as_flags(rejected, self.model.n), null).astype(jnp.float32)
        return jnp.stack([jnp.where(jnp.isnan(success), 0, success), ~jnp.isnan(success)])

    def _draw(self, numbers: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The replicates of `simulate`: their noise and their means as (j, replicate), and their truth."""
        model, stream = self.model, Stream.of(self.seed)
        n, nulls = np.array(model.n, np.int32), np.array(model.nulls or 0, np.int32)
        draw = StatisticsDraw(model, n, nulls, model._traits.effect, model.n)

        def of_replicate(number: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
            noise = draw.noise(*stream.for_the_model(number))
            effects = draw.effects(noise)
            return noise.own, model._shift(draw.nulls, effects), model.truth(noise.own, draw.nulls, effects)

        own, means, null = jax.vmap(of_replicate)(numbers)
        return lax.stop_gradient(own).T.astype(jnp.float32), means.T.astype(jnp.float32), null

    def _chance_within(self, cutoffs: jax.Array, own: jax.Array, means: jax.Array) -> jax.Array:
        """That each score is within its cutoff, given the other statistics."""
        precision = jnp.linalg.inv(lax.stop_gradient(self.correlation)).astype(own.dtype)
        diagonal = jnp.diagonal(precision)[:, None]
        centre = means + own - matmul(precision, own) / diagonal
        above, below = (ndtr((cutoffs + sign * centre) * jnp.sqrt(diagonal)) for sign in (1, -1))
        return above if self.model.sides == 1 else above + below

    def _log_density(self, own: jax.Array) -> jax.Array:
        """Times the success, its gradient is the one in the correlations."""
        precision = jnp.linalg.inv(self.correlation).astype(own.dtype)
        return (jnp.linalg.slogdet(precision)[1] - (own * matmul(precision, own)).sum(axis=0)) / 2

    def of_replicates(self, cutoffs: jax.Array, numbers: jax.Array) -> jax.Array:
        """`_worth`, with the gradient of its mean."""
        (own, means, null), fixed = self._draw(numbers), lax.stop_gradient(cutoffs)
        statistics = lax.stop_gradient(own + means)
        scores = jnp.unstack(-statistics if self.model.sides == 1 else -jnp.abs(statistics))
        rejected = cascade(fixed, scores)
        barred, granted = _without_and_with_each(fixed, scores, rejected)
        worth, worth_of_each = self._worth(rejected, null), jax.vmap(self._worth, (0, None), 1)
        at_stake = lax.stop_gradient(worth_of_each(granted, null) - worth_of_each(barred, null))
        chance = self._chance_within(take(cutoffs, (barred, jnp.arange(self.model.n)[:, None])), own, means)
        smooth = (at_stake * chance).sum(axis=1) + lax.stop_gradient(worth) * self._log_density(own)
        return worth + _gradient_only(smooth)

    def mean(self, shares: jax.Array, alpha: Any, numbers: jax.Array, blocks: int = 1, stop: Any = None) -> jax.Array:
        """Over so many blocks of replicates, of which `numbers` is the first. Those from `stop` on are padding."""
        cutoffs = cutoff_table(shares, alpha, self.model.sides)

        def sums(block: Any) -> jax.Array:
            own = numbers + block * np.uint32(numbers.size)
            return self.of_replicates(cutoffs, own).sum(axis=1, where=None if stop is None else own < stop)

        # The gradient draws each block again, so that memory does not grow with the replicates.
        by_block = sums(0)[None] if blocks == 1 else lax.map(jax.checkpoint(sums), jnp.arange(blocks, dtype=jnp.uint32))
        total, counted = by_block.astype(float).sum(axis=0)
        return total / counted
