"""The mean success of a Bonferroni graph under normal statistics, with an unbiased gradient.

A replicate's success is a step function of the weights, so the gradient comes from smoothing one statistic at a time.
Given all others, hypothesis j is rejected exactly if its score is within one cutoff, and the chance of that is a normal
tail. The gradient is the sum over j of what rejecting j is worth, times the gradient of that chance.

With looks, the smoothing moves the last statistic of j, and its earlier ones along with it. A study without looks has
one look, at which all information has come.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr, ndtri

from jaxmt._jax.arrays import matmul
from jaxmt._jax.cpu.lanes import take
from jaxmt._jax.types import Array, Scalar
from jaxmt._jax.user_functions import TracedFunction
from jaxmt.graphs.masks import Columns, as_flags, cascade
from jaxmt.graphs.shares import weight_table
from jaxmt.power.models import Shifted
from jaxmt.power.models.draws import StatisticsDraw
from jaxmt.power.models.sequential import cumulative_statistics, fresh_noise, increments_of
from jaxmt.power.simulation.study import Stream
from jaxmt.sequential.tables import interpolated_bounds

_LOWEST_CUTOFF = -1e4  # of a level of 0; an infinite one would put NaN into the gradient


@jax.custom_jvp
def _gradient_only(x: jax.Array) -> jax.Array:
    """Zero, with the gradient of x. So a caller who wants only the value does not pay for x."""
    return jnp.zeros_like(x)


_gradient_only.defjvps(lambda tangent, zero, x: tangent)


def cutoff_table(shares: jax.Array, alpha: Scalar, sides: int, known_bounds: Array | None) -> jax.Array:
    """The `weight_table` on the scale of the scores, as (set, hypothesis, look)."""
    tails = (alpha * weight_table(shares) / sides).astype(jnp.float32)
    is_used = tails > jnp.finfo(tails.dtype).tiny ** 0.5
    tails = jnp.where(is_used, tails, 0.5)
    if known_bounds is None:
        cutoffs = ndtri(tails)[..., None]
    else:
        cutoffs = -jnp.asarray(interpolated_bounds(jnp.asarray(known_bounds, tails.dtype), tails))
    return jnp.where(is_used[..., None] & (cutoffs > _LOWEST_CUTOFF), cutoffs, _LOWEST_CUTOFF)


def _without_and_with_each(cutoffs: jax.Array, scores: Columns, rejected: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The rejections if j is barred, and if it is granted, as (j, replicate). One of the two is what happened."""
    bit = 1 << jnp.arange(len(scores), dtype=jnp.int32)[:, None]
    was_rejected = rejected & bit != 0
    each = [jnp.broadcast_to(own[:, None], (len(own), *was_rejected.shape)) for own in scores]
    otherwise = cascade(cutoffs, each, jnp.where(was_rejected, 0, rejected | bit), jnp.where(was_rejected, bit, 0))
    return jnp.where(was_rejected, otherwise, rejected), jnp.where(was_rejected, rejected, otherwise)


class GraphObjective(NamedTuple):
    model: Shifted
    correlation: Array
    success: TracedFunction
    seed: Array
    information: Array  # the shares of it, as (look, 1 or hypothesis)
    known_bounds: Array | None  # with looks, `bounds_at_the_levels`

    def _worth(self, rejected: jax.Array, null: jax.Array) -> jax.Array:
        """For each replicate, as (2, replicate): its success, and whether that counts, which a NaN does not."""
        success = jax.vmap(self.success)(as_flags(rejected, self.model.n), null).astype(jnp.float32)
        return jnp.stack([jnp.where(jnp.isnan(success), 0, success), ~jnp.isnan(success)])

    def _draw(self, numbers: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The replicates of `simulate`: their noise as (look, j, replicate), their means, and their truth."""
        model, stream = self.model, Stream.of(self.seed)
        n, nulls = np.array(model.n, np.int32), np.array(model.nulls or 0, np.int32)
        draw = StatisticsDraw(model, n, nulls, model._traits.effect, model.n)

        def of_replicate(number: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
            noise = fresh_noise(draw, *stream.for_the_model(number), len(self.information))
            effects = draw.effects(noise)
            return noise.own, model._shift(draw.nulls, effects), model.truth(noise.own, draw.nulls, effects)

        own, means, null = jax.vmap(of_replicate, out_axes=(-1, -1, 0))(numbers)
        return lax.stop_gradient(own).astype(jnp.float32), means.astype(jnp.float32), null

    def _chance_within(self, cutoffs: jax.Array, own: jax.Array, statistics: jax.Array, roots: jax.Array) -> jax.Array:
        """The chance that any of a hypothesis's scores is within its cutoff, given all but its last statistic."""
        precision = jnp.linalg.inv(lax.stop_gradient(self.correlation)).astype(own.dtype)
        diagonal = jnp.diagonal(precision)[:, None]
        steps = increments_of(self.information)[..., None]
        surprise = sum(step * matmul(precision, fresh) for step, fresh in zip(steps, own, strict=True)) / diagonal
        centres, roots = statistics - roots * surprise[None], jnp.where(roots > 0, roots, 1)
        above, below = (ndtr(((cutoffs + sign * centres) / roots).max(axis=0) * jnp.sqrt(diagonal)) for sign in (1, -1))
        return above if self.model.sides == 1 else jnp.where(above + below <= 1, above + below, 1)

    def _log_density(self, own: jax.Array) -> jax.Array:
        """The log density of the noise. Times the success, its gradient is the one in the correlations."""
        precision = jnp.linalg.inv(self.correlation).astype(own.dtype)
        squares = sum((fresh * matmul(precision, fresh)).sum(axis=0) for fresh in own)
        return (len(own) * jnp.linalg.slogdet(precision)[1] - squares) / 2

    def of_replicates(self, cutoffs: jax.Array, numbers: jax.Array) -> jax.Array:
        """`_worth`, with the gradient of its mean."""
        (own, means, null), fixed = self._draw(numbers), lax.stop_gradient(cutoffs)
        statistics, roots = cumulative_statistics(own, means, self.information[..., None])
        scores = jnp.unstack(lax.stop_gradient(-statistics if self.model.sides == 1 else -jnp.abs(statistics)), axis=1)
        rejected = cascade(fixed, scores)
        barred, granted = _without_and_with_each(fixed, scores, rejected)
        worth, worth_of_each = self._worth(rejected, null), jax.vmap(self._worth, (0, None), 1)
        at_stake = lax.stop_gradient(worth_of_each(granted, null) - worth_of_each(barred, null))
        places = barred, jnp.arange(self.model.n)[:, None]
        to_meet = jnp.stack([take(at_a_look, places) for at_a_look in jnp.unstack(cutoffs, axis=2)])
        chance = self._chance_within(to_meet, own, statistics, roots)
        smooth = (at_stake * chance).sum(axis=1) + lax.stop_gradient(worth) * self._log_density(own)
        return worth + _gradient_only(smooth)

    def mean(
        self, shares: jax.Array, alpha: Scalar, numbers: jax.Array, blocks: int = 1, stop: Array | None = None
    ) -> jax.Array:
        """The mean success over blocks of replicates, of which `numbers` is the first.

        Those from `stop` on are padding.
        """
        cutoffs = cutoff_table(shares, alpha, self.model.sides, self.known_bounds)

        def sums(block: int | jax.Array) -> jax.Array:
            own = numbers + block * np.uint32(numbers.size)
            return self.of_replicates(cutoffs, own).sum(axis=1, where=None if stop is None else own < stop)

        # The gradient draws each block again, so that memory does not grow with the replicates.
        by_block = sums(0)[None] if blocks == 1 else lax.map(jax.checkpoint(sums), jnp.arange(blocks, dtype=jnp.uint32))
        total, counted = by_block.astype(float).sum(axis=0)
        return total / counted
