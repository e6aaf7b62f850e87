"""The examples in the README, the manual and the notebooks run, and print what the pages show."""

import re
import shlex
import shutil
import subprocess
import sys

import nbclient
import nbformat
import pytest
from oracles import ROOT

from jaxmt.cli import main

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = [
    pytest.param(
        path,
        id=path.name,
        marks=[pytest.mark.slow] if path.stem not in ("choosing_by_simulation", "designing_a_trial") else [],
    )
    for path in sorted((ROOT / "examples").glob("*.ipynb"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.integration
def test_examples_and_links(page, tmp_path, monkeypatch, capsys, x64_off):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    text, names, printed = page.read_text(), {}, ""
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "csv":
            (tmp_path / "genes.csv").write_text(block)
        elif language == "python":
            exec(block, names)
            printed = capsys.readouterr().out
        elif language == "text":
            assert printed == block
        elif language == "console":
            command, _, shown = block.partition("\n")
            assert main(shlex.split(command)[2:]) == 0
            assert capsys.readouterr().err == shown
    for target in re.findall(r"\]\((?!https:)([^)#]+)", text):
        assert (page.parent / target).exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_fits_the_page(page):
    blocks = re.findall(r"^```(?:python|py|sh)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    assert [line for block in blocks for line in block.splitlines() if len(line) > 88] == []


@pytest.mark.parametrize("path", NOTEBOOKS)
@pytest.mark.integration
def test_notebooks_run_and_draw(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=400, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
def test_the_accelerators_benchmark_runs_small_on_a_cpu():
    command = [sys.executable, ROOT / "benchmarks" / "accelerator.py", "--small"]
    table = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "the gradient of a study" in table and "not run" not in table


@pytest.mark.integration
def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), tmp_path, "zip")
    demo = shutil.copy(ROOT / "examples" / "demo.py", tmp_path)  # so the unpacked package beside it comes first
    out = subprocess.run([sys.executable, demo], cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    rejections = [int(line.split()[1]) for line in out.splitlines() if line.startswith("fd")]
    assert rejections == [0, 6, 3, 3, 0, 0, 7, 6, 6, 0]  # by the paper's ten methods
    assert out.count("by pdlp") == 4
    from_p_values, by_permutation = map(int, re.findall(r"(\d+) genes from", out))
    assert from_p_values == 128 < 400 <= by_permutation <= 460
    assert (tmp_path / "build" / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "jaxmt" / "py.typed").exists()
    assert (tmp_path / "jaxmt" / "datasets" / "NOTICE.md").exists()
