"""No import points backwards in the order of the folders that CONTRIBUTING.md gives."""

import ast

import pytest
from oracles import ROOT

ORDER = [
    *(
        "_host",
        "_jax",
        "core",
        "lp",
        "graphs",
        "methods",
        "sequential",
        "correction",
        "envelopes",
        "evidence",
        "linear",
        "resampling",
    ),
    *("power.models", "power.exact", "power.simulation", "power.optimize", "power.planning", "tables"),
    *("datasets", "metrics", "models", "typing", "plot", "compat", "cli", "__main__"),
]
MODULES = sorted(path for path in (ROOT / "jaxmt").rglob("*.py") if path.stat().st_size)


def layer_of(name):
    return next((layer for layer in ORDER if f"{name}.".startswith(f"jaxmt.{layer}.")), None)


def imported_by(path):
    """Within functions too, but not for a type checker alone."""
    tree = ast.parse(path.read_text())
    tree.body = [
        node for node in tree.body if not (isinstance(node, ast.If) and "TYPE_CHECKING" in ast.dump(node.test))
    ]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", ORDER)
def test_a_folder_imports_only_from_those_before_it(layer):
    for path in (path for path in MODULES if layer_of(".".join(path.relative_to(ROOT).with_suffix("").parts)) == layer):
        names = list(imported_by(path))
        later = [name for name in names if layer_of(name) in ORDER[ORDER.index(layer) + 1 :]]
        assert not later, f"{path} imports {later}"
        assert layer != "_host" or not [name for name in names if name.partition(".")[0] == "jax"], path


def test_every_folder_has_its_place_and_its_tests():
    folders = {path.parent.relative_to(ROOT / "jaxmt") for path in MODULES if len(path.relative_to(ROOT).parts) > 2}
    for folder in (folder for folder in folders if folder.name not in ("power", "cpu", "released")):
        assert layer_of(".".join(["jaxmt", *folder.parts]))
        assert (ROOT / "tests" / folder).is_dir(), folder
