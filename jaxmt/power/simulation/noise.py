"""From the numbers of some replicates to what the methods see: the noise once, and then each design's own part."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxmt._jax.pytree import replace_unchecked
from jaxmt._jax.types import PyTree
from jaxmt.power.models import Model, random
from jaxmt.power.models.effects import RandomEffect, effect_uniforms, is_per_hypothesis
from jaxmt.power.models.traced import in_float32

_MODELS_STREAM, _RULES_STREAM = 0, 1


class Point(NamedTuple):
    """A design as data, so that changing it compiles nothing."""

    n: np.int32
    nulls: np.int32
    effect: Any

    @staticmethod
    def of(model: Model, drawn: int) -> "Point":
        effect, nulls = jax.tree.map(in_float32, getattr(model, "effect", 0.0)), model.nulls or 0
        if is_per_hypothesis(effect):  # one shape, whatever the number of false hypotheses
            effect = np.pad(effect, (nulls, drawn - model.n))
        return Point(np.int32(model.n), np.int32(nulls), effect)


def without_design(model: Model) -> Model:
    blank = {"nulls": model.nulls and 0} | ({"effect": 0.0} if hasattr(model, "effect") else {})
    return replace_unchecked(model, **blank)


def same_noise(a: Model, b: Model) -> bool:
    """A user's own noise may depend on the design, so each of their designs draws its own."""
    if not (a.built_in and b.built_in):
        return False
    are_random = [isinstance(getattr(model, "effect", None), RandomEffect) for model in (a, b)]
    ours, theirs = without_design(a), without_design(b)
    are_alike = (
        x is y or np.array_equal(x, y) for x, y in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True)
    )
    kinds = {jax.tree.structure(ours), jax.tree.structure(theirs)}
    return are_random[0] == are_random[1] and len(kinds) == 1 and all(are_alike)


class Noise(NamedTuple):
    own: Any  # the model's
    for_effects: jax.Array | None  # uniform numbers, if the effects are random
    for_rules: jax.Array | None  # the words of a key, if a rule takes one


def draw(shared: PyTree, numbers: jax.Array, *, random_effects: bool, for_rules: bool) -> Noise:
    model, seed, strata = shared

    def of_replicate(number: jax.Array) -> Noise:
        key = random.threefry((seed[0], seed[1]), _MODELS_STREAM, number)
        return Noise(
            model.noise(key, random.Stratum(number % strata, strata)),
            effect_uniforms(key, model.n) if random_effects else None,
            jnp.stack(random.threefry((seed[0], seed[1]), _RULES_STREAM, number)) if for_rules else None,
        )

    return jax.vmap(of_replicate)(numbers)


def padded(values: jax.Array, point: Point, width: int, filler: Any) -> jax.Array:
    values = jnp.pad(values, ((0, 0), (0, width - values.shape[1])))
    return jnp.where(lax.broadcasted_iota(jnp.int32, values.shape, 1) < point.n, values, filler)


def at_point(function: Any, point: Point, noise: Noise) -> jax.Array:
    """A model's `scores` or `truth` for each replicate."""

    def of_replicate(own: Any, uniforms: jax.Array | None) -> jax.Array:
        return function(own, point.nulls, point.effect if uniforms is None else point.effect.pick(uniforms))

    return jax.vmap(of_replicate)(noise.own, noise.for_effects)


def entries(shared: tuple[Model, Point], noise: Noise, *, width: int, dtype: DTypeLike | None) -> dict[str, jax.Array]:
    """The truth, and p-values in `dtype` unless that is None. Padding is null, and never rejected."""
    model, point = shared
    found = {"null": padded(at_point(model.truth, point, noise), point, width, True)}
    if dtype is not None:
        noise = noise._replace(own=jax.tree.map(lambda part: part.astype(dtype), noise.own))
        found["p"] = padded(jax.vmap(model.p_values)(at_point(model.scores, point, noise)), point, width, jnp.inf)
    return found


def count_effects(_: PyTree, block: dict[str, jax.Array]) -> jax.Array:
    """For each replicate; −1 if it has a p-value that is none."""
    effects = (~block["null"]).sum(axis=1, dtype=jnp.int32)
    if "p" not in block:
        return effects
    return jnp.where(((block["p"] < 0) | (block["p"] > 1.000001)).any(axis=1), -1, effects)
