"""Runs the kernel inside a caller's program, as a loop over blocks of arrangements that JAX draws."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

from jaxmt._jax.arrays import ceil_div, padded_size, power_of_two_below
from jaxmt._jax.cpu import selection, tiles
from jaxmt._jax.pytree import pytree
from jaxmt._jax.seeds import words_of_any_seed
from jaxmt._jax.types import Array, Seed
from jaxmt._jax.versions import varying_like
from jaxmt.resampling import kernel
from jaxmt.resampling.arrangements import check_resamples
from jaxmt.resampling.schemes import Scheme
from jaxmt.resampling.scores import Reduction, Scorer

_FLOATS, _LANES_ON_A_CPU, _MOST_LANES = 2**21, 128, 1024  # in a block


def _as_one_program(function: Callable[..., object], *arguments: object) -> Any:
    """Compile a function.

    On a lone CPU a `vmap` takes its studies in turn, so that each one's scores stay in the cache.
    """
    arguments = lax.stop_gradient(jax.tree.map(jnp.asarray, arguments))
    is_lone_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    return (sequential_vmap(function) if is_lone_cpu else function)(*varying_like(arguments, arguments))


def _padded(scorer: Scorer, limits: jax.Array, height: int) -> tuple[Array, jax.Array]:
    """`by_feature` and the limits. What is added has a limit of −∞, like any feature that is not scored."""

    def pad(array: jax.Array, value: float = 0) -> jax.Array:
        return jnp.pad(array, [(0, height - limits.size), *[(0, 0)] * (array.ndim - 1)], constant_values=value)

    return jax.tree.map(pad, scorer.by_feature), pad(limits, -jnp.inf)


def _where_scored(scores_of: Callable[[object], jax.Array], part: tuple[Array, jax.Array]) -> jax.Array:
    by_feature, limits = part
    return jnp.where(limits[:, None] > -jnp.inf, scores_of(by_feature), -jnp.inf)


@pytree("scheme", "table", "key")
@dataclass(frozen=True, eq=False)
class TracedRunner:
    scheme: Scheme
    table: Array | None  # all arrangements, or None if they are drawn
    key: Any  # its two words
    resamples: int
    chunk: int | None

    @staticmethod
    def of(scheme: Scheme, resamples: int, seed: Seed, chunk: int | None) -> "TracedRunner":
        check_resamples(scheme, resamples)
        table = scheme.enumerated() if scheme.count() <= resamples else None
        return TracedRunner(scheme, table, words_of_any_seed(seed), min(scheme.count(), resamples), chunk)

    @property
    def noun(self) -> str:
        return self.scheme.noun

    def block(self, first: int | jax.Array, lanes: int) -> jax.Array:
        """A block of arrangements, as (sample, arrangement). Each depends on its number alone."""
        numbers = first + jnp.arange(lanes, dtype=jnp.int32)
        if self.table is not None:
            return jnp.asarray(self.table)[jnp.minimum(numbers, self.resamples - 1)].T.astype(jnp.int32)
        drawn = self.scheme.drawn_in_jax((self.key[0], self.key[1]), numbers, 0)
        return jnp.where(numbers == 0, jnp.asarray(self.scheme.observed, jnp.int32)[:, None], drawn)

    def _scan(self, scorer: Scorer, step: Callable[..., object], start: jax.Array | None, features: int) -> Any:
        """`step(carry, function from by_feature to scores, counted)`, for blocks that hold so many features at once."""
        most = _LANES_ON_A_CPU if jax.default_backend() == "cpu" else _MOST_LANES
        lanes = min(
            power_of_two_below(min(_FLOATS // scorer.floats(features), self.chunk or most, most)),
            padded_size(self.resamples),
        )

        def of_block(carry: jax.Array | None, first: jax.Array) -> Any:
            scores_of = scorer.under(self.scheme.move(scorer.columns, self.block(first, lanes)))
            # Under vmap a branch's operands come to vary as its condition does, so they must from the start.
            return step(carry, scores_of, varying_like(first + jnp.arange(lanes) < self.resamples, scorer))

        firsts = lanes * jnp.arange(ceil_div(self.resamples, lanes), dtype=jnp.int32)
        return lax.scan(of_block, varying_like(start, (self, scorer)), firsts)

    def _exceedances(self, scorer: Scorer, limits: jax.Array) -> jax.Array:
        features = limits.size
        height = features + -features % tiles.HEIGHT if features > tiles.HEIGHT else features
        by_feature, limits = _padded(scorer, limits, height)

        def step(counts: jax.Array, scores_of: Callable[..., jax.Array], counted: jax.Array) -> tuple[jax.Array, None]:
            of_scored = partial(_where_scored, scores_of)
            more = lax.platform_dependent(
                (by_feature, limits),
                cpu=lambda all_: tiles.exceedances(of_scored, all_, limits, counted),
                default=lambda all_: kernel.exceedances(of_scored(all_), limits, counted),
            )
            return counts + more, None

        counts = self._scan(scorer, step, jnp.zeros((2, limits.size), jnp.int32), features)[0]
        return jnp.maximum(counts[:, :features], 1)

    def exceedances(self, scorer: Scorer, limits: jax.Array) -> jax.Array:
        return _as_one_program(TracedRunner._exceedances, self, scorer, limits)

    def _fdp_reach(self, scorer: Scorer, least_erring: jax.Array, limits: jax.Array) -> jax.Array:
        padded = _padded(scorer, limits, selection.height_for(limits.size, least_erring.size))

        def plainly(scores: jax.Array) -> jax.Array:
            return kernel.fdp_pivots(kernel.largest(scores, least_erring.size), least_erring)

        def step(_: None, scores_of: Callable[..., jax.Array], counted: jax.Array) -> tuple[None, jax.Array]:
            from_the_top = partial(selection.from_the_top, count=least_erring.size, plainly=plainly)
            pivot = partial(from_the_top, pivot=lambda top: kernel.fdp_pivots(top, least_erring[: top.shape[1]]))
            return None, lax.platform_dependent(_where_scored(scores_of, padded), cpu=pivot, default=plainly)

        pivots = self._scan(scorer, step, None, limits.size)[1].reshape(-1)[: self.resamples]
        return kernel.limits_reached(pivots, limits)

    def fdp_reach(self, scorer: Scorer, least_erring: jax.Array, limits: jax.Array) -> jax.Array:
        return _as_one_program(TracedRunner._fdp_reach, self, scorer, least_erring, limits)

    def _reduced(self, scorer: Scorer, reduction: Reduction) -> jax.Array:
        def step(_: None, scores_of: Callable[..., jax.Array], counted: jax.Array) -> tuple[None, jax.Array]:
            return None, reduction(scores_of(scorer.by_feature))

        return self._scan(scorer, step, None, reduction.floats)[1].reshape(-1)[: self.resamples]

    def reduced(self, scorer: Scorer, reduction: Reduction) -> jax.Array:
        return _as_one_program(TracedRunner._reduced, self, scorer, reduction)
