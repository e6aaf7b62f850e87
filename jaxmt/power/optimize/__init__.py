"""`optimize`: the valid procedure with the most power, by gradients."""

from jaxmt.power.optimize.front_door import Optimum, optimize

__all__ = ["Optimum", "optimize"]
