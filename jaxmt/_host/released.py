"""All that keeps programs and pickles of earlier releases working. docs/interface.md says what that covers.

An old module's name is answered by the modules that now hold its contents. Only names, as text, and plain data
appear here, so that today's code can move freely.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "jaxmt._labels": ["jaxmt._host.labels"],
    "jaxmt.catalogue": ["jaxmt.methods"],
    "jaxmt.power.average_power": ["jaxmt.power.exact.average_power"],
    "jaxmt.power.compared": ["jaxmt.power.simulation.compared"],
    "jaxmt.power.estimates": ["jaxmt.power.planning.estimates"],
    "jaxmt.power.plan": ["jaxmt.power.planning.result"],
    "jaxmt.power.results": ["jaxmt.power.simulation.results"],
}


class _Forwarder:
    """An import hook, which is asked only for modules that do not exist."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED[module.__name__]:
            contents = vars(importlib.import_module(home)).items()
            vars(module).update((name, value) for name, value in contents if not name.startswith("__"))


def forward_old_modules() -> None:
    sys.meta_path.append(_Forwarder())
