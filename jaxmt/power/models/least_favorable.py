"""The dependence that is worst for a given procedure."""

from __future__ import annotations

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmt._host import checks
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array, Scalar
from jaxmt.core.procedure import Procedure
from jaxmt.core.rates import FDR
from jaxmt.core.staircase import levels, staircase
from jaxmt.power.models import random
from jaxmt.power.models.base import Model


@pytree("thresholds", "floors", "culprits", "chance")
@dataclass(frozen=True, eq=False, init=False)
class LeastFavorable(Model):
    """The worst dependence: uniform null p-values under which a step-up procedure's error rate is exactly α·(Ac)ᵢ.

    At most one event happens per replicate. The event at rank t puts just enough null p-values below the t-th threshold
    to make an error, and sets others to 0 until there are t in all. A step-down procedure stays at or below its bound.

    Args:
        procedure: the one to strain.
        nulls: i, the number of true null hypotheses.
        alpha: the level, strictly between 0 and 1.

    Attributes:
        n: the number of hypotheses.
        thresholds: the upper end of each event's interval.
        floors: its lower end.
        culprits: the number of null p-values in it.
        chance: the probability of an event at each rank or before.

    Raises:
        ValueError: if α is so large that no such law exists.
    """

    n: int
    nulls: int
    thresholds: Array = field(repr=False)
    floors: Array = field(repr=False)
    culprits: Array = field(repr=False)
    chance: Array = field(repr=False)

    def __init__(self, procedure: Procedure, nulls: int, alpha: float) -> None:
        if not isinstance(procedure, Procedure):
            raise ValueError(f"expected a Procedure, got {procedure!r}")
        self._set_fields(nulls=nulls)
        self._check_counts(procedure.n)
        n, n_null, rank = self.n, self.nulls, np.arange(1, self.n + 1)
        thresholds = checks.level(alpha) * checks.constants(procedure.constants)
        if isinstance(procedure.rate, FDR):
            culprits, possible = np.clip(rank, 1, max(n_null, 1)), np.full(n, n_null > 0)
        else:
            culprits = np.maximum(rank - (n - n_null), levels(n, procedure.rate))
            row = staircase(n, procedure.rate, procedure.step).entries(np.full(n, n_null - 1), rank - 1)
            possible = (row > 0) & (n_null > 0)
        thresholds = np.maximum.accumulate(np.where(possible, thresholds, 0))
        floors = np.append(0, thresholds[:-1])
        chance = np.cumsum(n_null * (thresholds - floors) / culprits)
        if chance[-1] > 1 + 1e-9:
            raise ValueError(
                f"no such law exists at alpha = {alpha}: its events would have probability {chance[-1]:.3g} "
                "in all; use a smaller alpha"
            )
        self._set_fields(thresholds=thresholds, floors=floors, culprits=culprits.astype(np.int32), chance=chance)

    def noise(self, key: random.Key, stratum: random.Stratum | None = None) -> jax.Array:
        index = lax.iota(jnp.uint32, self.n + 2)
        u = random.uniform(key, 0, index)
        return u if stratum is None else jnp.where(index == 0, stratum.squeeze(u), u)

    def scores(self, noise: jax.Array, nulls: int | Array, effect: Scalar) -> jax.Array:
        thresholds, floors, chance = (jnp.asarray(t, noise.dtype) for t in (self.thresholds, self.floors, self.chance))
        u, index = noise[2:], lax.iota(jnp.int32, self.n)
        event = jnp.sum(chance < noise[0], dtype=jnp.int32)
        happens, event = event < self.n, jnp.minimum(event, self.n - 1)
        culprits = jnp.where(happens, jnp.asarray(self.culprits)[event], 0)
        # A random turn of the circle gives each true hypothesis the same chance to be among them.
        turned = (index + (noise[1] * jnp.asarray(nulls, noise.dtype)).astype(jnp.int32)) % jnp.maximum(nulls, 1)
        inside = thresholds[event] - (1 - u) * (thresholds[event] - floors[event])
        null_p = jnp.where(turned < culprits, inside, thresholds[-1] + u * (1 - thresholds[-1]))
        alternative_p = jnp.where(happens & (index - nulls < event + 1 - culprits), 0, 1).astype(noise.dtype)
        return jnp.where(index < nulls, null_p, alternative_p)
