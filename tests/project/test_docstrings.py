"""Every public name documents all of itself, and its examples run."""

import dataclasses
import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import jaxmt

MODULES = jaxmt, jaxmt.models, jaxmt.metrics, jaxmt.plot, jaxmt.compat, jaxmt.datasets
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if callable(getattr(module, name))
}


def section(documented, title):
    found = re.search(rf"^{title}:\n((?:    .*\n?|\n)+)", inspect.getdoc(documented) or "", re.MULTILINE)
    return found[1] if found else ""


def entries(documented, *titles):
    return {
        name for title in titles for name in re.findall(r"^    \**(\w+): ", section(documented, title), re.MULTILINE)
    }


def doctests(name):
    return [each for each in doctest.DocTestFinder().find(PUBLIC[name], name, globs={}) if each.examples]


def assert_documents_its_signature(function):
    signature = inspect.signature(function)
    assert len(str(signature)) < 600, function  # as help() shows it, with aliases by their names
    assert entries(function, "Args") == set(signature.parameters) - {"self"}, function
    assert bool(section(function, "Returns")) == (signature.return_annotation != "None"), function


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_and_field_is_described(name):
    public = PUBLIC[name]
    assert public.__doc__
    if not inspect.isclass(public):
        assert_documents_its_signature(public)
        assert section(public, "Examples")
        return
    if dataclasses.is_dataclass(public):
        described = {entry for base in public.__mro__ for entry in entries(base, "Args", "Attributes")}
        assert described >= {field.name for field in dataclasses.fields(public) if not field.name.startswith("_")}
    for member in (getattr(public, each) for each in vars(public) if not each.startswith("_")):
        if inspect.isroutine(member):
            assert_documents_its_signature(member)
        elif isinstance(member, property):
            assert inspect.getdoc(member), public


@pytest.mark.parametrize("name", [name for name, public in PUBLIC.items() if doctests(name)])
@pytest.mark.integration
def test_examples_run(name, x64_off):
    report = []
    for example in doctests(name):
        doctest.DocTestRunner().run(example, out=report.append)
    plt.close("all")
    assert not report, "".join(report)
