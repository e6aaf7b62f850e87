"""`simulate` and `sweep`: power and error rates from replicates."""

from jaxmt.power.simulation.results import Difference, Simulation, Sweep
from jaxmt.power.simulation.simulate import simulate, sweep

__all__ = ["Difference", "Simulation", "Sweep", "simulate", "sweep"]
