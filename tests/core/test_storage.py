import hashlib
import json
import os

import numpy as np
import pytest
from oracles import DATA

import jaxmt
from jaxmt import FDP, FDR, FWER, Procedure

FIXTURE = DATA / "procedure-v1.json"


def resealed(content):
    body = content[: content.rindex(b'"sha256"')]
    return body + b'"sha256": "%s"\n}\n' % hashlib.sha256(body).hexdigest().encode()


def test_version_one_opens():
    procedure = Procedure.load(FIXTURE)
    assert (procedure.name, procedure.rate, procedure.step, procedure.assumes) == (
        "fdp-bh-sd-mod",
        FDP(0.29, 2),
        "down",
        None,
    )
    assert procedure.constants.tolist() == json.loads(FIXTURE.read_text())["constants"]
    np.testing.assert_allclose(procedure.constants, jaxmt.procedure("fdp-bh-sd-mod", 15, gamma=0.29, k=2).constants)


@pytest.mark.parametrize(
    "make",
    [
        lambda: jaxmt.procedure("fdp-rs-su-mod", 60, gamma=1 / 3),
        lambda: jaxmt.procedure("bh", 7),
        lambda: jaxmt.procedure("kfwer-rs-sd", 0, k=3),
        lambda: Procedure(jaxmt.rescale(np.arange(30, dtype=np.float32), FWER(2), "up"), FWER(2), "up", name='Š "x"\n'),
    ],
)
def test_round_trip_is_bit_for_bit(make, tmp_path):
    saved = make()
    saved.save(tmp_path / "p")
    loaded = Procedure.load(tmp_path / "p")
    assert loaded.constants.tobytes() == saved.constants.tobytes()
    assert (loaded.rate, loaded.step, loaded.name, loaded.assumes) == (
        saved.rate,
        saved.step,
        saved.name,
        saved.assumes,
    )


def test_every_cut_and_every_changed_byte_is_refused(tmp_path):
    content, path = FIXTURE.read_bytes(), tmp_path / "p"
    for at in range(len(content)):
        for damaged in (content[:at], content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(ValueError, match="cannot load"):
                Procedure.load(path)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b'"version": 1', b'"version": 2', "newer"),
        (b'"k": 2', b'"k": 1', "infeasible"),
        (b'"step"', b'"stop"', "missing"),
    ],
)
def test_a_valid_checksum_is_not_enough(old, new, cause, tmp_path):
    (tmp_path / "p").write_bytes(resealed(FIXTURE.read_bytes().replace(old, new)))
    with pytest.raises(ValueError, match=cause):
        Procedure.load(tmp_path / "p")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "p"
    path.write_text("old")
    with pytest.raises(ValueError, match="infeasible"):
        Procedure([1, 1], FDR(), "up").save(path)

    def disk_full(descriptor):
        raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="disk full"):
        jaxmt.procedure("holm", 3).save(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("p", "old")]
