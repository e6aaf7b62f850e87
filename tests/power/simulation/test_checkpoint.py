import shutil
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import stored_studies

import jaxmt
from jaxmt import FWER, Rule, Sweep, metrics
from jaxmt.cli import main
from jaxmt.models import Generated
from jaxmt.power.simulation import checkpoint, engine, pieces, records

STORED = Path(__file__).parents[2] / "data" / "checkpoint-1"


def draw(key, effect):
    null = jnp.arange(10) >= 4
    z = jax.random.normal(key, (10,), jnp.float32) + effect * ~null
    return {"p": jax.scipy.special.ndtr(-z).astype(jnp.float32), "null": null}


def rule(share=1.0, **options):
    return Rule(lambda p, alpha: p <= share * alpha / 10, FWER(), name="own", **options)


def study(folder, effects=(2.0, 3.0), **changes):
    options = {"procedures": ["bh", rule()], "model": Generated(draw, effect=1.0), "metrics": {"each": metrics.each}}
    options |= {"alpha": 0.05, "reps": 5000, "chunk": 256}
    return jaxmt.sweep(over={"effect": list(effects)}, checkpoint=folder, **options | changes)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def added(monkeypatch):
    """The sizes of all pieces of new replicates. After `added.limit` of them, the run is interrupted."""

    class Sizes(list):
        limit = np.inf

    sizes, add = Sizes(), engine._add

    def counting(piece):
        if len(sizes) >= sizes.limit:
            raise KeyboardInterrupt
        before = sum(run.reps for run in piece.runs)
        add(piece)
        if before or piece.reps > 64:  # not a replay
            sizes.append(sum(run.reps for run in piece.runs) - before)

    monkeypatch.setattr(engine, "_add", counting)
    monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_WRITES", 0)
    return sizes


@pytest.mark.parametrize("precision", [{}, {"se": 0.004, "reps": None}])
@pytest.mark.parametrize("blocks", [1, 4, 7])
@pytest.mark.integration
def test_an_interrupted_run_ends_with_exactly_the_uninterrupted_result(tmp_path, added, precision, blocks):
    whole, work = study(None, **precision), sum(added)
    added.clear()
    added.limit = blocks
    with pytest.raises(KeyboardInterrupt):
        study(tmp_path, **precision)
    assert Sweep.load(tmp_path).reps.sum() == sum(added)
    added.limit = np.inf
    assert study(tmp_path, **precision).to_csv() == whole.to_csv() == Sweep.load(tmp_path).to_csv()
    assert sum(added) == work


@pytest.mark.integration
def test_more_scenarios_or_replicates_cost_only_the_new_ones(tmp_path, added):
    study(tmp_path)
    for changes, work in (({}, 0), ({"effects": (3.0, 4.0, 2)}, 5000), ({"reps": 6000}, 2000), ({}, 0)):
        added.clear()
        found = study(tmp_path, **changes)
        assert sum(added) == work and found.to_csv() == study(None, **changes).to_csv()
    assert Sweep.load(tmp_path).reps.tolist() == [6000, 6000, 5000]


@pytest.mark.parametrize(
    ("changes", "what"),
    [
        ({"seed": 1}, "the seed"),
        ({"alpha": 0.1}, "alpha"),
        ({"procedures": ["bh", rule(1.0001)]}, "the rule 'own'"),
        ({"procedures": ["by", rule()]}, "the list of methods"),
        ({"metrics": {"each": lambda reject, null: reject & null}}, "the metric 'each'"),
        ({"model": Generated(lambda key, effect: draw(key, effect + 1e-3), effect=1.0)}, "the model"),
    ],
)
@pytest.mark.parametrize("effects", [(2.0,), (5.0,)])
@pytest.mark.integration
def test_another_study_is_refused_and_nothing_is_touched(tmp_path, changes, what, effects):
    study(tmp_path, reps=256)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"another study: {what}"):
        study(tmp_path, effects, reps=256, **changes)
    assert contents(tmp_path) == before


def test_the_replay_sees_what_a_function_on_the_host_closes_over(tmp_path):
    def rule(share, jit):
        settings = SimpleNamespace(share=share)  # no digest looks into it
        return jaxmt.Rule(lambda p, alpha: p <= alpha * settings.share / p.size, jaxmt.FWER(), jit=jit)

    study(tmp_path, procedures=rule(1, jit=False), reps=256)
    with pytest.raises(ValueError, match="decides the first replicates otherwise"):
        study(tmp_path, procedures=rule(20, jit=False), reps=256)


@pytest.mark.integration
def test_after_an_upgrade_the_replay_alone_decides(tmp_path, monkeypatch):
    study(tmp_path, reps=256)
    monkeypatch.setattr(records, "versions", lambda: ["99", "99"])
    same = Generated(lambda key, effect: draw(key, effect + 0.0 * effect), effect=1.0)
    assert study(tmp_path, model=same).to_csv() == study(None).to_csv()
    with pytest.raises(ValueError, match="another study"):
        study(tmp_path, (2.0,), procedures=["bh", rule(20)])


@pytest.mark.parametrize(
    "damage", [lambda data: data[:99], lambda data: data.replace(b"5000", b"5001"), lambda data: b""]
)
def test_a_damaged_file_costs_only_its_own_work(tmp_path, added, damage):
    whole, path = study(tmp_path), next(tmp_path.glob("*-5000.json"))
    path.write_bytes(damage(path.read_bytes()))
    added.clear()
    with pytest.warns(UserWarning, match="is damaged"):
        assert Sweep.load(tmp_path).power.shape == (1, 2)
    with pytest.warns(UserWarning, match="is damaged"):
        assert study(tmp_path).to_csv() == whole.to_csv() and sum(added) == 5000


def test_bad_folders_and_keep_are_refused(tmp_path):
    (tmp_path / "file").touch()
    for call, message in (
        (lambda: study(tmp_path / "file"), "is a file"),
        (lambda: study(tmp_path, keep=True), "keep=True"),
        (lambda: Sweep.load(tmp_path), "no results"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.every_jax
def test_a_checkpoint_of_version_1_opens_and_goes_on(tmp_path):
    stored = Sweep.load(STORED)
    assert stored.names == ("bh", "own") and stored.over["effect"].tolist() == [2, 3]
    assert stored.to_csv() == (STORED / "expected.csv").read_text()
    shutil.copytree(STORED, tmp_path / "copy")
    np.testing.assert_allclose(study(tmp_path / "copy", reps=512).power, study(None, reps=512).power, atol=2e-3)


@pytest.mark.parametrize(
    ("name", "run", "more", "tolerance"),
    [
        ("long", stored_studies.long_study, {"reps": 103_000}, 1e-9),
        ("host", stored_studies.study_on_the_host, {"reps": 1100}, 1e-9),
        ("precise", stored_studies.precise_study, {"se": 0.0005}, 0.1),
    ],
)
def test_version_1_goes_on_from_its_sums(tmp_path, added, name, run, more, tolerance):
    folder, estimates = shutil.copytree(f"{STORED}-{name}", tmp_path / "copy"), stored_studies.estimates
    stored, before = Sweep.load(folder), contents(folder)
    np.testing.assert_allclose(estimates(run(folder)), estimates(stored), 1e-9)
    assert not added and contents(folder) == before
    stored_studies.CALLS.clear()
    further = run(folder, **more)
    assert sum(added) == further.reps - stored.reps[0] > 0
    assert len(stored_studies.CALLS) <= 100 + 3 * pieces.FIRST_REPLICATES
    assert b'"version": 2' in next(folder.glob(f"*-{further.reps}.json")).read_bytes()
    assert run(folder, **more).to_csv() == further.to_csv()
    np.testing.assert_allclose(estimates(further), estimates(run(None, **more)), tolerance)


def test_version_1_is_still_refused_to_another_study(tmp_path, monkeypatch):
    folder = shutil.copytree(f"{STORED}-host", tmp_path / "copy")
    monkeypatch.setattr(stored_studies, "MODEL", stored_studies.MODEL.at(effect=3))
    with pytest.raises(ValueError, match="another study"):
        stored_studies.study_on_the_host(folder, reps=1100)


def test_the_command_takes_several_n_and_a_checkpoint(tmp_path, capsys, added):
    line = f"simulate --nulls 5 --effect 3 --method holm --reps 500 --checkpoint {tmp_path / 'run'} --n 10".split()
    main(line)
    main([*line, "12", "--plot", str(tmp_path / "power.png")])
    assert sum(added) == 1000 and Sweep.load(tmp_path / "run").n.tolist() == [10, 12]
    assert capsys.readouterr().out.count("holm") == 3 and (tmp_path / "power.png").exists()


def started(folder, effects, reps):
    code = f"import runpy, sys; sys.path.append({str(Path(__file__).parent)!r}); "
    code += f"runpy.run_path({__file__!r})['study']({str(folder)!r}, {effects}, reps={reps}, chunk=None)"
    return subprocess.Popen([sys.executable, "-c", f"import jax; jax.config.update('jax_enable_x64', True); {code}"])


@pytest.mark.integration
def test_several_processes_fill_one_folder_and_a_last_call_only_reads(tmp_path, added):
    parts = [(2.0, 2.5), (3.0, 3.5), (4.0, 2.0)]
    assert [process.wait() for process in [started(tmp_path, part, 5000) for part in parts]] == [0, 0, 0]
    found = study(tmp_path, (2.0, 2.5, 3.0, 3.5, 4.0))
    assert not added and found.to_csv() == study(None, (2.0, 2.5, 3.0, 3.5, 4.0)).to_csv()


@pytest.mark.integration
def test_a_killed_process_leaves_its_work(tmp_path):
    process, deadline = started(tmp_path, (2.0,), 10**9), time.monotonic() + 120
    try:
        while not list(tmp_path.glob("*-running.json")) and time.monotonic() < deadline:
            time.sleep(0.05)
    finally:
        process.kill()
        process.wait()
    options = {"effects": (2.0,), "reps": int(Sweep.load(tmp_path).reps[0]) + 10_000, "chunk": None}
    assert study(tmp_path, **options).to_csv() == study(None, **options).to_csv()
