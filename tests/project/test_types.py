"""What a type checker makes of a user's script."""

import re
import subprocess
import sys
from typing import get_args, get_type_hints

import pytest
from oracles import ROOT

import jaxmt
from jaxmt import typing
from jaxmt.core.scales import SCALES
from jaxmt.envelopes.post_hoc import SIMES_TESTS, STEP_DOWN
from jaxmt.methods import find_method
from jaxmt.methods.registry import ALL_METHODS

SLIPS = {
    "jaxmt.correct([": "jaxmt.corect([",
    "datasets.golub": "datasets.golab",
    '"holm"': '"hlom"',
    'scale="p"': 'scale="neglog"',
    "result.count": "result.cuont",
    "least: float": "least: str",
    '"simes"': '"sims"',
    'statistic="welch"': 'statistic="wilcoxon"',
    "sides=2": "sides=3",
    '"down"': '"dwon"',
    'sampler="draws"': 'sampler="draw"',
    "effects=": "effect=",
    'solver="highs"': 'solver="high"',
}


@pytest.mark.integration
def test_mypy_accepts_a_right_script_and_reports_each_slip(tmp_path):
    script = (ROOT / "tests/project/typed_script.py").read_text()
    (tmp_path / "right.py").write_text(script)
    expected = set()
    for number, (word, slip) in enumerate(SLIPS.items()):
        (tmp_path / f"slip{number}.py").write_text(script.replace(word, slip, 1))
        expected.add((f"slip{number}", str(script[: script.index(word)].count("\n") + 1)))
    command = sys.executable, "-m", "mypy", *tmp_path.glob("*.py")
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False).stdout
    assert set(re.findall(r"(\w+)\.py:(\d+): error", report)) == expected, report


def test_the_literals_list_what_exists():
    assert {find_method(name).name for name in get_args(typing.MethodName)} == set(ALL_METHODS)
    assert set(get_args(typing.EnvelopeName)) == {*SIMES_TESTS, *STEP_DOWN}
    assert set(get_args(typing.ScaleName)) == set(SCALES)


def test_annotations_resolve_at_run_time():
    assert jaxmt.Procedure in get_args(get_type_hints(jaxmt.correct)["method"])
    assert jaxmt.Rule in get_args(get_type_hints(jaxmt.plan)["procedure"])
