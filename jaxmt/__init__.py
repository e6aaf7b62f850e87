"""Multiple testing in JAX, with guarantees that hold under any dependence between the p-values.

Names are imported on first use, so `import jaxmt` is instant and touches no JAX setting.
"""

import importlib
import threading
from typing import TYPE_CHECKING

from jaxmt._host.released.modules import forward_old_modules
from jaxmt._jax.fork import watch_for_forks

if TYPE_CHECKING:
    from jaxmt import compat, datasets, metrics, models, plot
    from jaxmt import typing as typing  # not in __all__, where it would hide Python's own
    from jaxmt._host.runtime import DataWarning
    from jaxmt.core.criterion import bounds, matrix, rescale
    from jaxmt.core.procedure import Procedure
    from jaxmt.core.rates import FDP, FDR, FWER
    from jaxmt.core.rule import Rule
    from jaxmt.correction import Result
    from jaxmt.correction.correct import correct
    from jaxmt.correction.qvalue import QValues, qvalue
    from jaxmt.correction.soft import soft_reject
    from jaxmt.envelopes import Bound, posthoc
    from jaxmt.evidence.evalue import evalue
    from jaxmt.evidence.exact_tests import ExactTests, binomial, fisher
    from jaxmt.graphs.graph import Graph
    from jaxmt.linear.fit import fit
    from jaxmt.linear.result import Fit
    from jaxmt.lp import ConvergenceWarning
    from jaxmt.lp.improve import Improvement, improve
    from jaxmt.methods import procedure
    from jaxmt.methods.gatekeeping import Gatekeeping
    from jaxmt.power.exact.average_power import exact_power
    from jaxmt.power.exact.joint_law import Exact, exact
    from jaxmt.power.optimize import Optimum, graph_power
    from jaxmt.power.optimize.optimize import optimize
    from jaxmt.power.planning.plan import detectable_effect, plan, sample_size
    from jaxmt.power.planning.result import Plan
    from jaxmt.power.simulation.results import Difference, Simulation, Sweep
    from jaxmt.power.simulation.simulate import simulate, sweep
    from jaxmt.resampling import Resampled, from_draws, resample
    from jaxmt.resampling.clusters.result import Clusters
    from jaxmt.sequential.looks import Looks
    from jaxmt.tables import TableWarning
    from jaxmt.tables.reader import Table, read_table

__version__ = "0.1.0"

forward_old_modules()
watch_for_forks()

__all__ = [
    "FDP",
    "FDR",
    "FWER",
    "Bound",
    "Clusters",
    "ConvergenceWarning",
    "DataWarning",
    "Difference",
    "Exact",
    "ExactTests",
    "Fit",
    "Gatekeeping",
    "Graph",
    "Improvement",
    "Looks",
    "Optimum",
    "Plan",
    "Procedure",
    "QValues",
    "Resampled",
    "Result",
    "Rule",
    "Simulation",
    "Sweep",
    "Table",
    "TableWarning",
    "binomial",
    "bounds",
    "compat",
    "correct",
    "datasets",
    "detectable_effect",
    "evalue",
    "exact",
    "exact_power",
    "fisher",
    "fit",
    "from_draws",
    "graph_power",
    "improve",
    "matrix",
    "metrics",
    "models",
    "optimize",
    "plan",
    "plot",
    "posthoc",
    "procedure",
    "qvalue",
    "read_table",
    "resample",
    "rescale",
    "sample_size",
    "simulate",
    "soft_reject",
    "sweep",
]  # fmt: skip

_MODULES = "compat", "datasets", "metrics", "models", "plot", "typing"
_NAMES = {
    "_host.runtime": ("DataWarning",),
    "core.criterion": ("bounds", "matrix", "rescale"),
    "core.procedure": ("Procedure",),
    "core.rates": ("FDP", "FDR", "FWER"),
    "correction.soft": ("soft_reject",),
    "core.rule": ("Rule",),
    "correction": ("Result", "correct"),
    "correction.qvalue": ("QValues", "qvalue"),
    "envelopes": ("Bound", "posthoc"),
    "evidence.evalue": ("evalue",),
    "evidence.exact_tests": ("ExactTests", "binomial", "fisher"),
    "graphs.graph": ("Graph",),
    "linear.fit": ("fit",),
    "linear.result": ("Fit",),
    "lp": ("ConvergenceWarning",),
    "lp.improve": ("Improvement", "improve"),
    "methods": ("procedure",),
    "methods.gatekeeping": ("Gatekeeping",),
    "power.exact": ("Exact", "exact", "exact_power"),
    "power.optimize": ("Optimum", "graph_power", "optimize"),
    "power.planning": ("Plan", "detectable_effect", "plan", "sample_size"),
    "power.simulation": ("Difference", "Simulation", "Sweep", "simulate", "sweep"),
    "resampling": ("Resampled", "from_draws", "resample"),
    "resampling.clusters.result": ("Clusters",),
    "sequential.looks": ("Looks",),
    "tables": ("TableWarning",),
    "tables.reader": ("Table", "read_table"),
}


# Python locks each module by itself, so two threads that enter a package by different modules get half of it each.
_importing = threading.RLock()


def _imported(module: str) -> object:
    with _importing:
        return importlib.import_module(f"jaxmt.{module}")


def _load(name: str) -> object:
    if name in _MODULES:
        return _imported(name)
    for module, names in _NAMES.items():
        if name in names:
            globals()[name] = getattr(_imported(module), name)
            return globals()[name]
    raise AttributeError(f"module 'jaxmt' has no attribute {name!r}")


if not TYPE_CHECKING:  # a checker would take any misspelt name for one that is loaded
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
