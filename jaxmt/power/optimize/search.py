"""What `optimize` is asked, and what it answers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import optax

from jaxmt._jax.types import Seed
from jaxmt.core.procedure import Procedure
from jaxmt.power.models import Model


class Search(NamedTuple):
    models: list[Model]
    weights: np.ndarray  # of the models; they add up to 1
    alpha: float
    keep_discoveries: bool
    optimizer: optax.GradientTransformation | None
    steps: int
    seed: Seed
    progress: bool | None


@dataclass(frozen=True, eq=False)
class Optimum:
    """What `optimize` found.

    Attributes:
        procedure: the best one, with float64 constants that were checked like the LP's.
        history: the working estimate of the power before each of the last `steps` steps.
        power: that of `procedure`. It is exact where possible, and otherwise simulated on replicates that the search
            did not use.
        start_power: that of the starting procedure, by the same method.
    """

    procedure: Procedure
    history: np.ndarray
    power: float
    start_power: float
