"""`optimize`: the valid procedure or the graph with the most power, by gradients."""

from jaxmt.power.optimize.differentiable import graph_power
from jaxmt.power.optimize.optimize import optimize
from jaxmt.power.optimize.search import Optimum

__all__ = ["Optimum", "graph_power", "optimize"]
