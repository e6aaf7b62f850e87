"""The one contract between a model and a study: `draw(key, stratum)` gives a `Replicate`.

A draw has two steps, `noise` and `replicate`, so that the scenarios of a sweep can share the costly first one. Its
parameters are the leaves of a pytree, so that new values compile nothing, and may be traced.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmt._jax.arrays import namespace
from jaxmt._jax.pytree import pytree, replace_unchecked
from jaxmt._jax.types import Array, PyTree
from jaxmt._jax.user_functions import TracedFunction
from jaxmt.power.models.base import Model, as_jax_key
from jaxmt.power.models.effects import RandomEffect, effect_uniforms, is_per_hypothesis
from jaxmt.power.models.labels import ModelLabels
from jaxmt.power.models.random import Key, Stratum
from jaxmt.power.models.traced import in_float32, trace_model


class Replicate(NamedTuple):
    """One simulated study. Each array has an entry for each hypothesis. What no method uses is never computed."""

    null: jax.Array  # True where there is no effect
    p: jax.Array | None  # None if the model has no p-values
    score: jax.Array | None  # it rises with p, and is cheaper
    inputs: dict[str, jax.Array]  # what a `Rule` may take, by name


class Noise(NamedTuple):
    own: PyTree  # the model's
    for_effects: jax.Array | None  # uniform numbers, if the effects are random


def _without_nulls_and_effect(model: Model) -> Model:
    effect = {} if model._traits.effect is None else {"effect": 0.0}
    return replace_unchecked(model, nulls=model.nulls and 0, _labels=ModelLabels(), **effect)


def law_of(model: Model) -> Model:
    """All that a model's noise depends on. A user's own noise may depend on anything."""
    return jax.tree.map(in_float32, _without_nulls_and_effect(model)) if model.built_in else trace_model(model)


def law_key(model: Model) -> Hashable:
    """A key that is equal for two live models only if their laws are."""
    if not model.built_in:
        return id(model)
    leaves, structure = jax.tree.flatten(_without_nulls_and_effect(model))
    return structure, *(leaf if isinstance(leaf, float) else (id(leaf),) for leaf in leaves)


@pytree("law", "n", "nulls", "effect")
@dataclass(frozen=True, eq=False)
class StatisticsDraw:
    """The draw of a model that has `noise`, `scores` and `truth`."""

    law: Model  # from `law_of`
    n: Array
    nulls: Array
    effect: Array | RandomEffect
    width: int  # hypotheses from n on are padding: null, and never rejected

    has_users_p = False

    @staticmethod
    def of(model: Model, law: Model) -> "StatisticsDraw":
        effect, nulls = model._traits.effect, model.nulls or 0
        effect = jax.tree.map(in_float32, 0.0 if effect is None else effect)
        if is_per_hypothesis(effect):  # one shape, whatever the number of false hypotheses
            effect = namespace(effect).pad(effect, (nulls, 0))
        return StatisticsDraw(law, np.array(model.n, np.int32), np.array(nulls, np.int32), effect, model.n)

    @property
    def has_random_truth(self) -> bool:
        """Whether each replicate must count its own effects."""
        return self.law.nulls is None

    @property
    def may_fail(self) -> bool:
        """Whether a p-value may be NaN."""
        return not self.law.built_in

    def widened(self, width: int) -> Self:
        """The same draws, padded, so that nearby sizes share compiled code."""
        law, effect = self.law.widened(width), self.effect
        if is_per_hypothesis(effect):
            effect = np.pad(effect, (0, law.n - self.law.n))  # type: ignore[arg-type]
        return replace(self, law=law, effect=effect, width=width)

    def noise(self, key: Key, stratum: Stratum | None) -> Noise:
        is_random = isinstance(self.effect, RandomEffect)
        return Noise(self.law.noise(key, stratum), effect_uniforms(key, self.law.n) if is_random else None)

    def effects(self, noise: Noise) -> Array:
        return self.effect.pick(noise.for_effects) if isinstance(self.effect, RandomEffect) else self.effect  # type: ignore[arg-type]

    def _padded(self, values: jax.Array, filler: float) -> jax.Array:
        values = jnp.pad(values, (0, self.width - len(values)))
        return jnp.where(lax.iota(jnp.int32, self.width) < self.n, values, filler)

    def replicate(self, noise: Noise) -> Replicate:
        law, effects = self.law, self.effects(noise)
        null = self._padded(law.truth(noise.own, self.nulls, effects), True)
        score = law.scores(noise.own, self.nulls, effects)
        # A user's rule gets its p-values in the user's precision.
        finer = law.scores(jax.tree.map(lambda part: part.astype(float), noise.own), self.nulls, effects)
        p, finer_p = (self._padded(law.p_values(each), jnp.inf) for each in (score, finer))
        return Replicate(null, p, self._padded(score, jnp.nan), {"null": null, "p": finer_p})

    def draw(self, key: Key, stratum: Stratum | None) -> Replicate:
        return self.replicate(self.noise(key, stratum))


@pytree("function", "parameters")
@dataclass(frozen=True, eq=False)
class GeneratedDraw:
    """The draw of a `Generated` model. Its noise is already the whole replicate, or the part that is `wanted`."""

    function: TracedFunction
    parameters: dict[str, Array]
    wanted: tuple[str, ...]

    has_random_truth = has_users_p = True

    @property
    def may_fail(self) -> bool:
        return "p" in self.wanted

    def widened(self, width: int) -> Self:
        return self

    def noise(self, key: Key, stratum: Stratum | None) -> Noise:
        entries = self.function(as_jax_key(key), self.parameters)
        return Noise({name: entries[name] for name in self.wanted}, None)

    def replicate(self, noise: Noise) -> Replicate:
        p = noise.own.get("p")
        return Replicate(noise.own["null"], p, p, noise.own)

    def draw(self, key: Key, stratum: Stratum | None) -> Replicate:
        return self.replicate(self.noise(key, stratum))


Draw = StatisticsDraw | GeneratedDraw
