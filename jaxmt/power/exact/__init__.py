"""Power and error rates without simulation, under the models with one shared factor."""

from jaxmt.power.exact.average_power import exact_power
from jaxmt.power.exact.joint_law import Exact, exact

__all__ = ["Exact", "exact", "exact_power"]
