"""t statistics as a real study has them, where a model's short cuts would change a plan."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmt._jax.arrays import matmul
from jaxmt._jax.pytree import pytree, replace_unchecked
from jaxmt.power.models import Factor, Model, StudentT, random
from jaxmt.power.models.effects import is_per_hypothesis
from jaxmt.power.models.shifted import normals

if TYPE_CHECKING:
    from jaxmt.power.models.effects import Effect

_FOR_A_KEY, _PLACES = 2**30, 2**30 + 1  # random streams


def scatters_effects(model: Model, effect: "Effect") -> bool:
    """Whether the effects are to fall on random features.

    The order of a pilot's columns is arbitrary, unless the user has given each its own effect.
    """
    return isinstance(model, Factor) and model.is_from_a_pilot and not is_per_hypothesis(effect)


def with_shuffled_features(model: Factor) -> Factor:
    """Shuffle a model's features, so that a run of neighbours is a random set."""
    loadings = np.asarray(model.loadings)
    by_content = np.argsort(loadings[0], kind="stable")
    return replace_unchecked(model, loadings=loadings[:, by_content[np.random.default_rng(0).permutation(model.n)]])


def rotated_at_random(values: jax.Array, uniform: jax.Array) -> jax.Array:
    """Rotate the last axis by a random step, so that every feature gets the effects equally often."""
    return jnp.roll(values, (uniform * values.shape[-1]).astype(jnp.int32), axis=-1)


@pytree("effect", "df", "loadings")
@dataclass(frozen=True, eq=False, init=False)
class RealStudy(Factor):
    scatters: bool = False
    shares_variances: bool = False

    def _squares(self, key: random.Key) -> jax.Array:
        """The residual sums of squares of raw data. Given the factors' Wishart matrix, they are noncentral χ²."""
        loadings, df = jnp.asarray(self.loadings, jnp.float32), jnp.asarray(self.df, jnp.float32)
        count, keys = len(loadings), [random.threefry(key, _FOR_A_KEY, number) for number in range(2)]
        places = jnp.arange(count)
        own_keys = random.threefry(keys[0], _FOR_A_KEY, places)
        left = jnp.maximum(df - places, 1)
        diagonal = jax.vmap(lambda own, df: random.chi_square(own, 0, 1, df)[0])(own_keys, left)
        root = jnp.triu(normals(keys[0], 0, count * count).reshape(count, count), 1) + jnp.diag(jnp.sqrt(diagonal))
        shared = (matmul(root * (places < df)[:, None], loadings) ** 2).sum(axis=0)  # by Bartlett's decomposition
        own = jnp.maximum(1 - (loadings * loadings).sum(axis=0), 0)
        others = jnp.where(df > 1, random.chi_square(keys[1], 1, self.n, jnp.maximum(df - 1, 1)), 0)
        return (jnp.sqrt(shared) + jnp.sqrt(own) * normals(keys[1], 0, self.n)) ** 2 + own * others

    def noise(self, key: random.Key, stratum: random.Stratum | None = None) -> jax.Array:
        if self.shares_variances:
            numerator = Factor.noise(replace_unchecked(self, df=None), key, stratum)
            both = jnp.stack([numerator, lax.rsqrt(self._squares(key) / jnp.asarray(self.df)).astype(numerator.dtype)])
        else:
            both = Factor.noise(self, key, stratum)
        return rotated_at_random(both, random.uniform(key, _PLACES, 0)) if self.scatters else both


def with_correlated_variances(model: Model, is_an_event: bool) -> Model:
    """Give a model the correlated variances of raw data, where they matter.

    Correlated data have correlated variances. That moves the chance of an event, but hardly the average power.
    """
    if type(model) not in (Factor, StudentT):
        return model
    fields = {name: getattr(model, name) for name in ("n", "nulls", "effect", "df", "sides")}
    scatters = scatters_effects(model, fields["effect"])
    if isinstance(model, Factor) and (scatters or is_an_event):
        loadings = with_shuffled_features(model).loadings if scatters else model.loadings
    elif isinstance(model, StudentT) and is_an_event and model.rho:
        loadings = np.full((1, model.n), np.sqrt(model.rho))
    else:
        return model
    study = object.__new__(RealStudy)
    return replace_unchecked(study, **fields, loadings=loadings, scatters=scatters, shares_variances=is_an_event)
