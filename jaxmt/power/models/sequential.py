"""A model's draw at several looks: the p-values of all data so far, with the looks along a first axis."""

import math
from dataclasses import dataclass
from typing import Self, cast

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr

from jaxmt._jax.arrays import namespace
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array
from jaxmt.power.models.base import Model
from jaxmt.power.models.draws import GeneratedDraw, Noise, Replicate, StatisticsDraw
from jaxmt.power.models.generated import Generated
from jaxmt.power.models.random import Key, Stratum, threefry
from jaxmt.power.models.shifted import Shifted
from jaxmt.power.models.traced import in_float32
from jaxmt.sequential.arguments import latest_before
from jaxmt.sequential.looks import Looks, check_looks
from jaxmt.sequential.tables import SequentialTable

_LOOKS_STREAM = 2**30 + 3


def check_model_for(looks: Looks, model: Model) -> None:
    check_looks(looks)
    looks._check_size(model.n, "the model")
    if isinstance(model, Generated):
        return
    if not (isinstance(model, Shifted) and model.built_in) or model._traits.df is not None:
        raise ValueError(
            "looks need normal statistics: Equicorrelated, Correlated, AR1, Blocks, or Factor without df. For other "
            f"data than this {type(model).__name__}, write a Generated model whose p is (n, K)"
        )
    if model.sides != looks.sides:
        raise ValueError(f"the model has sides={model.sides}, but the looks have sides={looks.sides}; they must agree")


def information_shares(looks: Looks) -> Array:
    """The information so far over that at the hypothesis's last look, as (look, 1 or hypothesis)."""
    xp = namespace(looks.information)
    information = xp.atleast_2d(looks.information)
    is_tested = ~xp.isnan(information)
    so_far = xp.where(is_tested, information, latest_before(information, is_tested))
    return in_float32((so_far / so_far[:, -1:]).T)


def _root(shares: Array) -> jax.Array:
    """The square root, with no NaN in the gradient at 0."""
    return jnp.where(shares > 0, jnp.sqrt(jnp.where(shares > 0, shares, 1)), 0)


def increments_of(shares: Array) -> jax.Array:
    """The weight of each look's fresh noise in the last statistic."""
    return _root(jnp.diff(jnp.asarray(shares), axis=0, prepend=0.0))


def cumulative_statistics(fresh: jax.Array, means: jax.Array, shares: Array) -> tuple[jax.Array, jax.Array]:
    """The points of a Brownian motion whose last has these `means`, from noise as (look, hypothesis), standardised.

    With the root of each share, by which a shift of the last statistic moves the earlier ones.
    """
    roots, sums = _root(shares), list[jax.Array]()
    for step in increments_of(shares) * fresh:  # XLA's cumulative sum is slow on a CPU
        sums.append(step + sums[-1] if sums else step)
    return roots * means[None] + jnp.stack(sums) / jnp.where(roots > 0, roots, 1), roots


def fresh_noise(draw: StatisticsDraw, key: Key, stratum: Stratum | None, looks: int) -> Noise:
    """A draw of the model's noise for each look. The first is that of a study without looks."""
    first = draw.noise(key, stratum)
    later = jax.vmap(draw.law.noise)(threefry(key, _LOOKS_STREAM, jnp.arange(1, looks, dtype=jnp.uint32)))
    return first._replace(own=jnp.concatenate([first.own[None], later]))


@pytree("draw_once", "shares", "is_tested", "table")
@dataclass(frozen=True, eq=False)
class SequentialDraw:
    """A draw with several looks.

    In its replicates `p` and `score` are each look's own, and methods get the sequential p-values as an input.
    """

    draw_once: StatisticsDraw | GeneratedDraw
    shares: Array
    is_tested: Array  # (look, 1 or hypothesis)
    table: SequentialTable

    @staticmethod
    def of(draw: StatisticsDraw | GeneratedDraw, looks: Looks, table: SequentialTable) -> "SequentialDraw":
        xp = namespace(looks.information)
        return SequentialDraw(draw, information_shares(looks), ~xp.isnan(xp.atleast_2d(looks.information)).T, table)

    @property
    def has_random_truth(self) -> bool:
        return self.draw_once.has_random_truth

    @property
    def has_users_p(self) -> bool:
        return self.draw_once.has_users_p

    @property
    def may_fail(self) -> bool:
        return self.draw_once.may_fail

    def widened(self, width: int) -> Self:
        return self

    def noise(self, key: Key, stratum: Stratum | None) -> Noise:
        if isinstance(self.draw_once, GeneratedDraw):
            return self.draw_once.noise(key, stratum)
        return fresh_noise(self.draw_once, key, stratum, len(self.shares))

    def replicate(self, noise: Noise) -> Replicate:
        draw = self.draw_once
        if isinstance(draw, GeneratedDraw):
            null, inputs = noise.own["null"], noise.own
            p = score = jnp.where(self.is_tested, noise.own["p"].reshape(len(null), -1).T, 1)
            log_p = jnp.log(jnp.where(p < 1, p, 1))
        else:
            law, effects = cast(Shifted, draw.law), draw.effects(noise)
            null, means = law.truth(noise.own, draw.nulls, effects), law._shift(draw.nulls, effects)
            z, _ = cumulative_statistics(noise.own, means.astype(noise.own.dtype), self.shares)
            score, inputs = -z if law.sides == 1 else -jnp.abs(z), {"null": null}
            log_p = math.log(law.sides) + log_ndtr(score)  # p itself would underflow before an early bound
            p = jnp.exp(log_p)
        sequential = self.table.sequential(jnp.where(p < 1, p, 1), log_p)
        return Replicate(null, p, score, inputs | {"p": sequential.astype(float)})

    def draw(self, key: Key, stratum: Stratum | None) -> Replicate:
        return self.replicate(self.noise(key, stratum))
