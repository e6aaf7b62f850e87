"""A model that runs a user's code, as that code is when a study starts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._host import checks
from jaxmt._jax.examination import examine
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array, Scalar
from jaxmt._jax.user_functions import TracedFunction, trace
from jaxmt.power.models.base import DRAW_WITH_JAX, Custom, Model
from jaxmt.power.models.effects import RandomEffect
from jaxmt.power.models.random import Key, Stratum


def in_float32(leaf: Any) -> Array:
    leaf = leaf if checks.is_traced(leaf) else np.asarray(leaf)
    return leaf.astype(np.float32) if leaf.dtype.kind == "f" else leaf


@pytree("parameters", "to_noise", "to_truth", "to_scores", "to_p_values")
@dataclass(frozen=True, eq=False)
class TracedModel(Model):
    """A user's model after tracing.

    Scores and p-values are traced for the dtype of the noise and for the caller's, and kept by its name.
    """

    n: int
    nulls: int | None  # only whether it is None counts
    parameters: list[Array]
    to_noise: TracedFunction
    to_truth: TracedFunction | None  # None if the nulls come first
    to_scores: dict[str, TracedFunction]
    to_p_values: dict[str, TracedFunction]

    @property
    def built_in(self) -> bool:
        return False

    def noise(self, key: Key, stratum: Stratum | None = None) -> jax.Array:
        return self.to_noise(self.parameters, key)

    def truth(self, noise: Any, nulls: int | Array, effect: Any) -> jax.Array:
        if self.to_truth is None:
            return super().truth(noise, nulls, effect)
        return self.to_truth(self.parameters, noise, nulls, effect)

    def scores(self, noise: jax.Array, nulls: int | Array, effect: Scalar) -> jax.Array:
        return self.to_scores[_dtype_name(noise)](self.parameters, noise, nulls, effect)

    def p_values(self, scores: jax.Array) -> jax.Array:
        return self.to_p_values[scores.dtype.name](self.parameters, scores)


def _dtype_name(noise: object) -> str:
    return str(jax.tree.leaves(noise)[0].dtype.name)


def _parameters_of(model: Model) -> tuple[list[Array], Callable[[list[object]], Model]]:
    """The leaves of a model that is a pytree, and the way back. They are data, so a new value compiles nothing."""
    leaves, structure = jax.tree.flatten(model)
    if any(leaf is model for leaf in leaves):
        return [], lambda _: model
    return [in_float32(leaf) for leaf in leaves], partial(jax.tree.unflatten, structure)


def trace_model(model: Model) -> TracedModel:
    parameters, rebuild = _parameters_of(model)

    def method(name: str, *arguments: object) -> TracedFunction:
        def call(parameters: list[object], *arguments: object) -> Array:
            return getattr(rebuild(parameters), name)(*arguments)

        return trace(call, parameters, *arguments, what=f"{type(model).__name__}.{name}", remedy=DRAW_WITH_JAX)

    word, nulls = jax.ShapeDtypeStruct((), np.uint32), jax.ShapeDtypeStruct((), np.int32)
    own = model._traits.effect
    effect = jax.ShapeDtypeStruct((model.n,) if isinstance(own, RandomEffect) or np.ndim(own) else (), np.float32)
    to_noise = method("noise", (word, word))
    if not isinstance(model, Custom):  # which examines the function that it wraps
        examine(to_noise, type(model).noise, f"{type(model).__name__}.noise")
    to_truth = method("truth", to_noise.result, nulls, effect) if model.nulls is None else None
    in_callers = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape, jnp.result_type(float)), to_noise.result)
    noises = {_dtype_name(noise): noise for noise in (in_callers, to_noise.result)}
    to_scores = {name: method("scores", noise, nulls, effect) for name, noise in noises.items()}
    scores = {traced.result.dtype.name: traced.result for traced in to_scores.values()}
    to_p_values = {name: method("p_values", each) for name, each in scores.items()}
    return TracedModel(model.n, model.nulls and 0, parameters, to_noise, to_truth, to_scores, to_p_values)
