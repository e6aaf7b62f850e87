"""What a model's `effect` may be: one number, one for each false hypothesis, or a `RandomEffect`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from jaxmt._host import alignment, checks
from jaxmt._host.runtime import warn
from jaxmt._host.text import counted
from jaxmt._jax.pytree import pytree, replace_unchecked
from jaxmt._jax.types import Array, Data, Values
from jaxmt.power.models import random

_STREAM = 2**30  # clear of those that a rejection sampler may reach
_FEW_VALUES = 32


def _finite(values: Data, name: str) -> Array:
    if checks.is_traced(values):
        return jnp.asarray(values)
    try:
        values = np.array(values, np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numbers, got {values!r}") from None
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, got {values}")
    values.flags.writeable = False
    return values


@pytree("values", "weights")
@dataclass(frozen=True, eq=False, init=False)
class RandomEffect:
    """As a model's effect: in each replicate, every real effect draws its own size from these values.

    With `nulls=None` all hypotheses draw, so that a value of 0 makes the number of effects random.

    Attributes:
        values: the possible effects.
        weights: their probabilities, which are scaled to add up to 1; equal by default.

    Raises:
        ValueError: if a value is not finite, or the weights do not fit the values.

    Examples:
        >>> import jaxmt
        >>> jaxmt.models.RandomEffect([2, 4, 6], weights=[2, 1, 1]).weights
        array([0.5 , 0.25, 0.25])
    """

    values: Values
    weights: Values

    def __init__(self, values: ArrayLike, weights: ArrayLike | None = None) -> None:
        weights = alignment.aligned_with(values, weights, "weights", "the values")
        values = cast(Values, _finite(values, "values"))
        if values.ndim != 1 or not values.size:
            raise ValueError(f"values must be a list of one or more effects, got shape {values.shape}")
        weights = np.ones(values.size) if weights is None else weights
        if checks.is_traced(weights):
            weights = jnp.broadcast_to(jnp.asarray(weights), values.shape)
        else:
            weights = checks.weights(weights, values.size, "value")
            weights = weights / weights.max()
        vars(self).update(values=values, weights=weights / weights.sum())

    def times(self, factor: float) -> RandomEffect:
        """Scale the effects.

        Args:
            factor: for every value.

        Returns:
            The scaled `RandomEffect`.
        """
        return replace_unchecked(self, values=self.values * factor)

    def pick(self, uniforms: jax.Array) -> jax.Array:
        """Draw effects, by the inverse of the distribution function.

        Args:
            uniforms: numbers in (0, 1].

        Returns:
            An effect for each.
        """
        values, edges = jnp.asarray(self.values), jnp.cumsum(jnp.asarray(self.weights)).astype(uniforms.dtype)[:-1]
        method = "compare_all" if values.size <= _FEW_VALUES else "scan_unrolled"
        return values[jnp.searchsorted(edges, uniforms, method=method)] if edges.size else values[0] + 0 * uniforms


Effect: TypeAlias = ArrayLike | RandomEffect
"""One number, one for each false hypothesis, or a `RandomEffect`."""


def effect_uniforms(key: random.Key, count: int) -> jax.Array:
    """What `RandomEffect.pick` takes, for each hypothesis of one replicate."""
    return random.uniform(key, _STREAM, lax.iota(jnp.uint32, count))


def checked_effect(effect: Effect, n: int, nulls: int | None, name: str = "effect") -> Any:
    if isinstance(effect, RandomEffect):
        return effect
    is_number = not checks.is_traced(effect) and np.ndim(effect) == 0
    effect = _finite(checks.number(effect, name) if is_number else effect, name)
    count, which = (n, "hypotheses") if nulls is None else (n - nulls, "false hypotheses")
    if effect.shape not in ((), (count,)):
        raise ValueError(
            f"{name} must be one number, or one for each of the {count} {which}, got shape {effect.shape}; "
            "for several sizes that are equally likely, use jaxmt.models.RandomEffect"
        )
    return float(effect) if is_number else effect


def is_no_effect(effect: Array, sides: int) -> Array:
    """Whether an effect belongs to the null hypothesis, as a harmful one does in a one-sided test."""
    return effect <= 0 if sides == 1 else effect == 0


def count_below_zero(effect: Effect, sides: int) -> int:
    """The number of concrete effects below 0, for one-sided tests."""
    if sides == 2 or checks.is_traced(jax.tree.leaves(effect)):
        return 0
    values = effect.values[effect.weights > 0] if isinstance(effect, RandomEffect) else effect
    return int(np.count_nonzero(np.asarray(values) < 0))


def about_effects_below_zero(count: int) -> str:
    return (
        f"{counted(count, 'effect is', 'effects are')} below 0, and so null in one-sided tests: a rejection there is "
        "an error. Where lower is better, as for a log hazard ratio, give the effect with its sign changed."
    )


def warn_of_no_effects(effect: Effect, sides: int) -> None:
    """Warn of null effects that a model counts as real. A lone 0 is a placeholder, or the start of a power curve."""
    if checks.is_traced(jax.tree.leaves(effect)):
        return
    values = np.asarray(effect.values[effect.weights > 0] if isinstance(effect, RandomEffect) else effect)
    if (count := np.count_nonzero(is_no_effect(values, sides))) and (values.ndim or values != 0):
        what = "0 or negative, and the tests are one-sided" if sides == 1 and values.min() < 0 else "0"
        warn(
            f"{count:,} of the effects {'is' if count == 1 else 'are'} {what}. They count as false hypotheses, so "
            "rejecting them counts as power and not as an error; pass nulls=None to have the truth follow the effects"
        )


def is_per_hypothesis(effect: Effect | None) -> bool:
    return effect is not None and not isinstance(effect, RandomEffect) and np.ndim(effect) > 0


def effect_law(effect: Effect) -> tuple[np.ndarray, np.ndarray]:
    """The distinct effects in order, and the share of the false hypotheses that has each."""
    if isinstance(effect, RandomEffect):
        values, weights = np.asarray(effect.values), np.asarray(effect.weights)
    else:
        values = np.ravel(effect) if np.size(effect) else np.zeros(1)
        weights = np.full(values.size, 1 / values.size)
    distinct, places = np.unique(values[weights > 0], return_inverse=True)
    return distinct, np.bincount(places, weights[weights > 0])


def real_effects(effect: Effect, n: int, nulls: int | None, sides: int) -> tuple[np.ndarray, np.ndarray, float]:
    """`effect_law` of the false hypotheses alone, and their mean number."""
    values, shares = effect_law(effect)
    if nulls is not None:
        return values, shares, n - nulls
    is_real = ~is_no_effect(values, sides)
    return values[is_real], shares[is_real] / (shares[is_real].sum() or 1), round(n * shares[is_real].sum(), 9)


def mean_effect(effect: Effect | None) -> float:
    """The one number that stands for an effect, in tables and on axes; NaN if there is none."""
    if effect is None or isinstance(effect, float):
        return np.nan if effect is None else effect
    if isinstance(effect, RandomEffect):
        return float(effect.values @ effect.weights)
    return float(np.asarray(effect).mean()) if np.size(effect) else np.nan
