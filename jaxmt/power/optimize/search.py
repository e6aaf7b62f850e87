"""What `optimize` is asked, and what it answers."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import optax

from jaxmt._jax.types import Seed
from jaxmt.core.procedure import Procedure
from jaxmt.graphs.graph import Graph
from jaxmt.power.models import Model
from jaxmt.power.simulation.results import Simulation, with_error
from jaxmt.sequential.looks import Looks

if TYPE_CHECKING:
    # It is of the start's kind. A union would make every use an error.
    class ProcedureOrGraph(Procedure, Graph):  # type: ignore[misc]
        ...

else:
    ProcedureOrGraph = Procedure | Graph


class Search(NamedTuple):
    models: list[Model]
    weights: np.ndarray  # of the models; they add up to 1
    alpha: float
    keep_discoveries: bool
    optimizer: optax.GradientTransformation | None
    steps: int
    seed: Seed
    progress: bool | None
    looks: Looks | None = None


class RivalPowers(NamedTuple):
    """The estimated powers of some rivals, of which the start is the first."""

    powers: np.ndarray
    gain_se: np.ndarray

    @staticmethod
    def of(study: Simulation, measure: str) -> "RivalPowers":
        powers = study.estimate(measure)[0]
        return RivalPowers(powers, np.array([study.difference(rival, 0, measure).se for rival in range(len(powers))]))

    @staticmethod
    def weighted(
        by_model: list["RivalPowers"], weights: np.ndarray, *, share_replicates: bool = False
    ) -> "RivalPowers":
        """Average over the models. Errors on the same replicates may all go the same way."""
        powers, errors = np.swapaxes(by_model, 0, 1)
        return RivalPowers(weights @ powers, weights @ errors if share_replicates else np.sqrt(weights**2 @ errors**2))


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """What `optimize` found. It prints the gain.

    Attributes:
        procedure: the best `Procedure`, with float64 constants that were checked like the LP's; or the best `Graph`.
        history: the working estimate of the power before each of the last `steps` steps.
        power: that of `procedure`. It is exact where possible, and otherwise simulated on replicates that the search
            did not use.
        start_power: that of the start, by the same method.
        gain_se: the standard error of the gain, which is 0 where both powers are exact. If a graph's gain was within
            twice this, the start is returned.
    """

    procedure: ProcedureOrGraph
    history: np.ndarray
    power: float
    start_power: float
    gain_se: float = np.nan

    @property
    def gain(self) -> float:
        """`power` minus `start_power`."""
        return self.power - self.start_power

    def __repr__(self) -> str:
        if not self.gain:
            error = f" beyond a standard error of {self.gain_se:.2g}" if self.gain_se > 0 else ""
            return f"optimize found no gain{error}; the power stays at {self.power:.4f}."
        gain = with_error(self.gain, self.gain_se) if self.gain_se > 0 else f"{self.gain:.4f}"
        return f"optimize takes the power from {self.start_power:.4f} to {self.power:.4f}, a gain of {gain}."
