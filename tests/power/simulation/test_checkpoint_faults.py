"""A checkpoint keeps scenarios apart, notices changed code, and outlasts the file system's errors."""

import errno
import os
import shutil
from pathlib import Path

import pytest
from scipy import stats

import jaxmt
from jaxmt import Graph, Rule, Sweep
from jaxmt.models import Equicorrelated

FOUR = Equicorrelated(4, 2, 3.0)
SMALL = {"alpha": 0.05, "reps": 256}


def failing(monkeypatch, owner, name, code, times=10**6):
    real, left = getattr(owner, name), iter(range(times))

    def call(*arguments, **options):
        if next(left, None) is not None:
            raise OSError(code, os.strerror(code))
        return real(*arguments, **options)

    monkeypatch.setattr(owner, name, call)


def test_a_value_that_a_host_rule_reads_has_changed(tmp_path):
    factor, calls = 1.0, []

    def limit(alpha):
        return alpha * factor / 4

    def rule(p, alpha):
        calls.append(1)
        return p <= limit(alpha)

    def run():
        return jaxmt.simulate(Rule(rule, jaxmt.FWER(), jit=False), FOUR, checkpoint=tmp_path, **SMALL).power

    assert run() == run()
    factor = 1.0001
    with pytest.raises(ValueError, match=r"'limit.factor'.*has changed"):
        run()


def test_scenarios_never_share_a_name(tmp_path):
    over = {"law": [stats.norm(1), stats.norm(2)]}
    with pytest.raises(ValueError, match="cannot tell the values of 'law' apart"):
        jaxmt.sweep("holm", lambda law: FOUR.at(effect=law.mean()), over=over, checkpoint=tmp_path, **SMALL)
    assert not list(tmp_path.iterdir())
    over = {"big": [2**60, 2**60 + 1]}
    jaxmt.sweep("holm", lambda big: FOUR.at(effect=1 + big % 2), over=over, checkpoint=tmp_path, **SMALL)
    assert Sweep.load(tmp_path).over["big"].tolist() == over["big"]


def test_passing_errors_are_outlasted(tmp_path, monkeypatch):
    failing(monkeypatch, os, "replace", errno.EACCES, times=1)
    found = jaxmt.simulate("holm", FOUR, checkpoint=tmp_path, **SMALL)
    failing(monkeypatch, Path, "read_bytes", errno.ESTALE, times=1)
    assert Sweep.load(tmp_path).power == found.power


def test_a_record_that_cannot_be_written_does_not_end_the_study(tmp_path, monkeypatch):
    failing(monkeypatch, os, "replace", errno.ENOSPC)
    with pytest.warns(UserWarning, match=r"could not be written.*No space"):
        found = jaxmt.simulate("holm", FOUR, checkpoint=tmp_path, **SMALL)
    assert found.power == jaxmt.simulate("holm", FOUR, **SMALL).power


def test_a_full_disk_is_named_and_leaves_no_partial_file(tmp_path, monkeypatch):
    def half(path, content):
        path.write_text("{")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Path, "write_bytes", half)
    with pytest.raises(OSError, match=r"No space.*/study\.json'"):
        jaxmt.simulate("holm", FOUR, checkpoint=tmp_path, **SMALL)
    assert not list(tmp_path.iterdir())


def test_a_save_needs_neither_modes_nor_fsync_and_opens_with_other_line_ends(tmp_path, monkeypatch):
    (path := tmp_path / "graph.json").touch()
    failing(monkeypatch, shutil, "copymode", errno.EPERM)
    failing(monkeypatch, os, "fsync", errno.EINVAL)
    Graph.holm(3).save(path)
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    assert Graph.load(path).n == 3


def test_a_tilde_is_the_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    jaxmt.simulate("holm", FOUR, checkpoint="~/study", **SMALL).to_csv("~/table.csv")
    Graph.holm(3).save("~/graph.json")
    (tmp_path / "p.csv").write_text("p\n0.01\n0.2\n")
    assert (Sweep.load("~/study").reps, Graph.load("~/graph.json").n, jaxmt.read_table("~/p.csv").column) == (
        256,
        3,
        "p",
    )
    assert sorted(os.listdir(tmp_path)) == ["graph.json", "p.csv", "study", "table.csv"]
