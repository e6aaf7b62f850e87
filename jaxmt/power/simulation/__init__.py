"""`simulate` and `sweep`: power and error rates from replicates."""

from jaxmt.power.simulation.front_door import simulate, sweep
from jaxmt.power.simulation.results import Difference, Simulation, Sweep

__all__ = ["Difference", "Simulation", "Sweep", "simulate", "sweep"]
