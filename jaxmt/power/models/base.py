"""What every model offers, and the model that wraps a user's function."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmt._host import checks
from jaxmt._jax.examination import examine
from jaxmt._jax.pytree import pytree
from jaxmt._jax.seeds import key_words
from jaxmt._jax.sharding import in_callers_program
from jaxmt._jax.types import Array, Scalar
from jaxmt._jax.user_functions import TracedFunction, UserFunctionError, checked_result, trace
from jaxmt.power.models.effects import RandomEffect, count_below_zero, effect_uniforms, is_no_effect
from jaxmt.power.models.labels import ModelLabels
from jaxmt.power.models.random import Key, Stratum

_GENERATORS = {"random", "default_rng", "RandomState", "rvs"}
DRAW_WITH_JAX = (
    "a model is compiled, so NumPy's draws would be frozen into one replicate: "
    "draw from the key with jax.random, and compute with jax.numpy"
)


def refuse_ignored_key(function: Callable[..., object], traced: TracedFunction) -> None:
    """Refuse a model that draws from a generator with a fixed seed.

    Constant p-values are a fair model. Ones from a generator with a fixed seed are a slip.
    """
    names = getattr(getattr(function, "__code__", None), "co_names", ())
    if not traced.reads_its_first_argument and not _GENERATORS.isdisjoint(names):
        raise UserFunctionError(f"the function draws random numbers but ignores its key; {DRAW_WITH_JAX}")


def as_jax_key(key: Key) -> jax.Array:
    return jax.random.wrap_key_data(jnp.stack(key, axis=-1), impl="threefry2x32")


class Traits(NamedTuple):
    """What a model may have beyond its counts. Each is None if it has not."""

    effect: Any  # an `Effect`
    sides: int | None
    rho: Scalar | None
    df: float | None


class Model(ABC):
    """A law of p-values. Use one of the models here, or wrap your own function in `Custom`.

    A replicate is drawn in two steps, noise and then scores, so that a sweep can reuse the costly first one at every
    design point. Scores rise with the p-values, and are whatever is cheapest to compute; by default the p-values
    themselves.

    Attributes:
        n: the number of hypotheses.
        nulls: how many of them have no effect. They come first. With None, `truth` says which they are.
    """

    n: int
    nulls: Any
    _labels = ModelLabels()

    def _set_fields(self, **fields: object) -> None:
        vars(self).update(fields)

    @property
    def _traits(self) -> Traits:
        """The model's optional attributes.

        A subclass declares these by having them. Defaults here would become those of its dataclass's fields.
        """
        return Traits(*(getattr(self, name, None) for name in Traits._fields))

    @property
    def _named_parameters(self) -> dict[str, Any]:
        """The parameters that a `Rule` may take."""
        return {name: value for name, value in vars(self).items() if name[0] != "_"}

    def _in_order_of(self, names: tuple[str, ...]) -> Self:
        """The model with whatever has labels in the order of a graph's hypotheses."""
        return self

    def _is_in_range(self) -> bool | Array:
        """Whether a concrete model would accept these traced parameters."""
        return True

    def _check_counts(self, n: int) -> None:
        n = checks.whole_number(n, "n", 1)
        follows_effects = self.nulls is None and self._traits.effect is not None
        nulls = None if follows_effects else checks.whole_number(self.nulls, "nulls", 0)
        if nulls is not None and nulls > n:
            raise ValueError(f"nulls must be at most n = {n}, got {nulls}")
        self._set_fields(n=n, nulls=nulls)

    @property
    def built_in(self) -> bool:
        """Whether it is one of jaxmt's. A user's model may draw in any way, so it is neither widened nor stratified."""
        return type(self).__module__.startswith("jaxmt.")

    @abstractmethod
    def noise(self, key: Key, stratum: Stratum | None = None) -> jax.Array:
        """Draw the random part of one replicate.

        Args:
            key: two words of 32 bits.
            stratum: where the one draw that moves all p-values is to lie, if there is such a draw.

        Returns:
            What `scores` takes.
        """

    def widened(self, width: int) -> Self:
        """Pad the model, so that nearby sizes share compiled code.

        Args:
            width: the number of hypotheses.

        Returns:
            A model of that width whose first n draws are this one's, or else this model.
        """
        return self

    def scores(self, noise: jax.Array, nulls: int | Array, effect: Scalar) -> jax.Array:
        """Turn noise into scores, at one design point.

        Args:
            noise: from `noise`.
            nulls: the number of true null hypotheses.
            effect: that of the others.

        Returns:
            A score for each hypothesis.
        """
        return noise

    def truth(self, noise: Array | None, nulls: int | Array, effect: Any) -> jax.Array:
        """Say which hypotheses of one replicate are null.

        Args:
            noise: from `noise`.
            nulls: the number of true null hypotheses, if the model has one.
            effect: if it has none, that of each hypothesis.

        Returns:
            A boolean for each, which is True where there is no effect.
        """
        if self.nulls is not None:
            return jnp.arange(self.n, dtype=jnp.int32) < nulls
        return jnp.broadcast_to(is_no_effect(effect, self._traits.sides or 2), (self.n,))

    def cutoffs(self, thresholds: np.ndarray) -> np.ndarray:
        """Bring thresholds to the scale of the scores.

        Args:
            thresholds: for p-values.

        Returns:
            The scores there, in float64.
        """
        return thresholds

    def p_values(self, scores: jax.Array) -> jax.Array:
        """Bring scores to the scale of p.

        Args:
            scores: from `scores`.

        Returns:
            The p-values.
        """
        return scores

    def sample(self, key: jax.Array) -> jax.Array:
        """Draw one replicate. It runs under `jit` and `vmap`, and under `grad` in the model's parameters.

        Args:
            key: one JAX key.

        Returns:
            n p-values, the nulls first.

        Raises:
            ValueError: if `key` is not one key.

        Examples:
            >>> import jaxmt
            >>> import jax, jaxmt
            >>> jaxmt.models.Equicorrelated(100, 50, 3).sample(jax.random.key(0)).shape
            (100,)
        """
        with in_callers_program():
            words, effect = key_words(key), 0.0 if self._traits.effect is None else self._traits.effect
            if isinstance(effect, RandomEffect):
                effect = effect.pick(effect_uniforms(words, self.n))
            return self.p_values(self.scores(self.noise(words).astype(float), self.nulls or 0, effect))


@pytree()
@dataclass(frozen=True, eq=False)
class Custom(Model):
    """A model from your own JAX function, which is traced anew for every study.

    Attributes:
        function: from a JAX key to n p-values. It must draw from the key, and not with NumPy.
        n: the number of hypotheses.
        nulls: how many of them have no effect. They come first.

    Raises:
        ValueError: if the function gives no n p-values, or others each time for the same key.

    Examples:
        >>> import jaxmt
        >>> import jax, jaxmt
        >>> jaxmt.models.Custom(lambda key: jax.random.uniform(key, (100,)), n=100, nulls=100).n
        100
    """

    function: Callable[[jax.Array], ArrayLike]
    n: int
    nulls: int

    def __post_init__(self) -> None:
        self._check_counts(self.n)
        if not callable(self.function):
            raise ValueError(f"function must map a JAX key to p-values, got {self.function!r}")
        with in_callers_program():
            trial, again = (self.function(jax.random.key(0)) for _ in range(2))
        if np.shape(trial) != (self.n,):
            raise ValueError(f"the function must return n = {self.n} p-values, got shape {np.shape(trial)}")
        if not checks.is_traced(trial):
            trial = np.array(trial)
            checks.within(trial, 0, 1, "the function's p-values")
            if not np.allclose(np.array(again), trial, 1e-4, 0, equal_nan=True):
                raise ValueError(f"the function gives other p-values each time for the same key; {DRAW_WITH_JAX}")

    @property
    def built_in(self) -> bool:
        return False

    def _draw(self, key: jax.Array) -> jax.Array:
        wanted = f"the function must return n = {self.n} p-values"
        return checked_result(self.function(key), (self.n,), "biufV", wanted).astype(float)

    def noise(self, key: Key, stratum: Stratum | None = None) -> jax.Array:
        wrapped = as_jax_key(key)
        if not checks.is_traced(wrapped):
            return self._draw(wrapped)
        traced = trace(self._draw, wrapped, what="the function", remedy=DRAW_WITH_JAX)
        refuse_ignored_key(self.function, traced)
        examine(traced, self.function, "the model's function")
        return traced(wrapped)


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        hint = (
            "; wrap a function as jaxmt.models.Generated(function), or Custom(function, n, nulls)"
            if callable(model)
            else ""
        )
        raise ValueError(f"model must come from jaxmt.models, got {model!r}{hint}")


def check_counted_model(model: Model, caller: str) -> None:
    """Refuse a model whose nulls do not come first, for a caller that needs that."""
    check_model(model)
    if model.nulls is None:
        raise ValueError(f"{caller} needs a model with a number of nulls, which this one lacks; use jaxmt.simulate")


def nulls_below_zero(model: Model) -> int:
    """How many of its effects make hypotheses null by being negative. None is counted if they are traced."""
    effect, sides, *_ = model._traits
    return 0 if model.nulls is not None or effect is None else count_below_zero(effect, sides or 2)
