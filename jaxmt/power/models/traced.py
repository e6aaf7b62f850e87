"""A model that runs a user's code, as that code is when a study starts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmt._jax.context import own_jax_context
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array, Scalar
from jaxmt._jax.user_functions import TracedFunction, trace
from jaxmt.power.models.base import DRAW_WITH_JAX, Model
from jaxmt.power.models.effects import RandomEffect
from jaxmt.power.models.random import Key, Stratum


def in_float32(leaf: ArrayLike) -> np.ndarray:
    leaf = np.asarray(leaf)
    return leaf.astype(np.float32) if leaf.dtype.kind == "f" else leaf


@pytree("parameters", "draw", "to_scores", "to_p_values")
@dataclass(frozen=True, eq=False)
class TracedModel(Model):
    """Scores and p-values are traced for the dtype of the noise and for the caller's, and kept by its name."""

    n: int
    nulls: int | None  # only whether it is None counts
    sides: int
    parameters: list[Any]
    draw: TracedFunction
    to_scores: dict[str, TracedFunction]
    to_p_values: dict[str, TracedFunction]

    @property
    def built_in(self) -> bool:
        return False

    def noise(self, key: Key, stratum: Stratum | None = None) -> jax.Array:
        return self.draw(self.parameters, key)

    def scores(self, noise: jax.Array, nulls: int | Array, effect: Scalar) -> jax.Array:
        return self.to_scores[_dtype_name(noise)](self.parameters, noise, nulls, effect)

    def p_values(self, scores: jax.Array) -> jax.Array:
        return self.to_p_values[scores.dtype.name](self.parameters, scores)


def _dtype_name(noise: Any) -> str:
    return str(jax.tree.leaves(noise)[0].dtype.name)


def _parameters_of(model: Model) -> tuple[list[np.ndarray], Callable[[list[Any]], Model]]:
    """The leaves of a model that is a pytree, and the way back. They are data, so a new value compiles nothing."""
    leaves, structure = jax.tree.flatten(model)
    if any(leaf is model for leaf in leaves):
        return [], lambda _: model
    return [in_float32(leaf) for leaf in leaves], partial(jax.tree.unflatten, structure)


def trace_model(model: Model) -> TracedModel:
    parameters, rebuild = _parameters_of(model)

    def method(name: str, *arguments: Any) -> TracedFunction:
        def call(parameters: list[Any], *arguments: Any) -> Any:
            return getattr(rebuild(parameters), name)(*arguments)

        return trace(call, parameters, *arguments, what=f"{type(model).__name__}.{name}", remedy=DRAW_WITH_JAX)

    word, nulls = jax.ShapeDtypeStruct((), np.uint32), jax.ShapeDtypeStruct((), np.int32)
    own = getattr(model, "effect", 0)
    effect = jax.ShapeDtypeStruct((model.n,) if isinstance(own, RandomEffect) or np.ndim(own) else (), np.float32)
    with own_jax_context():
        draw = method("noise", (word, word))
        in_callers = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape, jnp.result_type(float)), draw.result)
        noises = {_dtype_name(noise): noise for noise in (in_callers, draw.result)}
        to_scores = {name: method("scores", noise, nulls, effect) for name, noise in noises.items()}
        scores = {traced.result.dtype.name: traced.result for traced in to_scores.values()}
        to_p_values = {name: method("p_values", each) for name, each in scores.items()}
    return TracedModel(model.n, model.nulls and 0, getattr(model, "sides", 2), parameters, draw, to_scores, to_p_values)
