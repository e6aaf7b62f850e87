"""Figures with matplotlib. Each function draws on `ax`, or on new axes, and returns them."""

from jaxmt.plot.clusters import clusters
from jaxmt.plot.effects import forest
from jaxmt.plot.graphs import graph
from jaxmt.plot.procedures import bounds, ratio, thresholds
from jaxmt.plot.sequential import looks
from jaxmt.plot.sets import curve, volcano
from jaxmt.plot.studies import plan, power

__all__ = ["bounds", "clusters", "curve", "forest", "graph", "looks", "plan", "power", "ratio", "thresholds", "volcano"]
