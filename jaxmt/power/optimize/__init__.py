"""`optimize`: the valid procedure with the most power, by gradients."""

from jaxmt.power.optimize.front_door import optimize
from jaxmt.power.optimize.search import Optimum

__all__ = ["Optimum", "optimize"]
