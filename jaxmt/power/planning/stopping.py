"""What a trial with looks needs and finds on average, if it stops as soon as it has succeeded."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array
from jaxmt._jax.user_functions import TracedFunction
from jaxmt.power.models import Shifted
from jaxmt.power.models.effects import real_effects
from jaxmt.power.models.sequential import information_shares
from jaxmt.sequential.boundaries import first_crossings
from jaxmt.sequential.looks import Looks

_NEGLIGIBLE = 2e-4
_MOST_EFFECTS = 200


class Stop(NamedTuple):
    share: float  # the expected sample, over the largest
    power: float  # the mean share of the effects that are found by then
    power_se: float


@pytree("shares", "success")
@dataclass(frozen=True, eq=False)
class AtTheStop:
    """A metric of the rejections at all looks: the shares of the sample and of the effects at the first success."""

    shares: Array  # of the sample, at each look
    success: TracedFunction | None
    at_least: int | None  # with neither, success is to find all effects

    def __call__(self, reject: jax.Array, null: jax.Array) -> jax.Array:
        found, effects = (reject & ~null[None]).sum(axis=1), (~null).sum()
        if self.success is not None:
            stops = jax.vmap(self.success, (0, None))(reject, null)
        else:
            stops = found >= (self.at_least or jnp.maximum(effects, 1))
        look = jnp.where(stops.any(), stops.argmax(), len(stops) - 1)
        return jnp.stack([jnp.asarray(self.shares, float)[look], found[look].astype(float) / effects])


def sample_shares(looks: Looks) -> np.ndarray:
    return np.asarray(information_shares(looks), np.float64)[:, 0]


def power_by_look(threshold: float, model: Shifted, looks: Looks) -> tuple[np.ndarray, float] | None:
    """The power by look of testing each hypothesis at one level, by quadrature, with its error; None where that fails.

    It takes the two sides as independent, which errs by less than the chance of crossing on the wrong one.
    """
    effects, weights, _ = real_effects(model.effect, model.n, model.nulls, model.sides)
    designs = looks._designs()
    if len(designs.spending) > 1 or effects.size > _MOST_EFFECTS or not 0 < threshold < 1:
        return None
    means = np.outer(effects, np.sqrt(sample_shares(looks)))
    information, bounds = np.broadcast_to(designs.information, means.shape), np.atleast_2d(looks.bounds(threshold))[:1]
    above, below = (
        first_crossings(bounds - sign * means, information, designs.nodes).cumsum(axis=1).clip(0, 1) for sign in (1, -1)
    )
    below *= model.sides - 1
    error = float(weights @ np.minimum(above, below)[:, -1])
    return (weights @ (1 - (1 - above) * (1 - below)), max(error / 3, 1e-7)) if error < _NEGLIGIBLE else None


def stop_of_one_effect(power: np.ndarray, error: float, looks: Looks) -> Stop:
    """The size and the power at the stop, for a single effect, from its `power_by_look`."""
    goes_on = np.append(1, 1 - power[:-1])
    return Stop(float(np.diff(sample_shares(looks), prepend=0) @ goes_on), float(power[-1]), error)
