"""An old module's name is answered by the modules that now hold its contents, or by stand-ins for pickles."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

from jaxmt._host.plain_data import KIND

MOVED = {
    "jaxmt.catalogue": ["jaxmt.methods"],
    "jaxmt.core.relaxation": ["jaxmt.correction.soft"],
    "jaxmt.correction.front_door": ["jaxmt.correction.correct"],
    "jaxmt.linear.front_door": ["jaxmt.linear.fit"],
    "jaxmt.power.optimize.front_door": ["jaxmt.power.optimize.optimize"],
    "jaxmt.power.planning.front_door": ["jaxmt.power.planning.plan"],
    "jaxmt.power.simulation.front_door": ["jaxmt.power.simulation.simulate"],
    "jaxmt.power.average_power": ["jaxmt.power.exact.average_power"],
    "jaxmt.power.plan": ["jaxmt.power.planning.result"],
    "jaxmt.power.results": ["jaxmt.power.simulation.results"],
}


class _Fields:
    """Stands in for a dataclass that is gone, and only holds its fields."""


def _tuple_of(fields: str, **marks: str) -> type:
    """Stands in for a named tuple that is gone. It opens as a dict."""

    def as_dict(cls: type, *values: object) -> dict[str, object]:
        return marks | dict(zip(fields.split(), values, strict=False))

    return type("Gone", (), {"__new__": as_dict})


def _part_of(kind: str, fields: str) -> type:
    """Stands in for a named tuple that is now pickled as plain data."""
    return _tuple_of(fields, **{KIND: kind})


# What old pickles name, and no module holds any longer.
GONE: dict[str, dict[str, type | None]] = {
    "jaxmt._labels": {"Labels": _part_of("Labels", "names codes")},
    "jaxmt.methods.fdr": {"_bh_formula": None, "_storey": None},
    "jaxmt.methods.hommel": {"adjust": None, "cutoff": None},
    "jaxmt.methods.record": {"Method": _Fields},
    "jaxmt.power.compared": {
        "ComparedMethod": _tuple_of("name rate alpha thresholds step_up adaptive rule traced_rule assumes")
    },
    "jaxmt.power.estimates": {"Goal": _tuple_of("method power at_least reps seed")},
    "jaxmt.power.plan": {"Sampling": _part_of("Sampling", "model groups ratio")},
    "jaxmt.resampling.design": {"Design": _tuple_of("labels codes blocks")},
    "jaxmt.resampling.kernels": {"Contrasts": _Fields, "UsersStatistic": _Fields},
    "jaxmt.resampling.passes": {"Passes": _tuple_of("statistic features floats table x64 chunk progress")},
    "jaxmt.resampling.statistics": {
        "Scored": _tuple_of("statistic order scores limits passes tail"),
        "_classical_tail": _tuple_of("kappa contrasts df signed"),
        "_empirical_tail": _tuple_of("passes design seed"),
    },
    "jaxmt.tables.extent": {"Doubts": _part_of("FamilyWarnings", "part several")},
}


class _Forwarder:
    """An import hook, which is asked only for modules that do not exist."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED or name in GONE else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED.get(module.__name__, ()):
            contents = vars(importlib.import_module(home)).items()
            vars(module).update((name, value) for name, value in contents if not name.startswith("__"))
        vars(module).update(GONE.get(module.__name__, {}))


def forward_old_modules() -> None:
    sys.meta_path.append(_Forwarder())
