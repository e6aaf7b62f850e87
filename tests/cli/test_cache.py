import os
import subprocess
import sys

import pytest

from jaxmt.cli import cache

pytestmark = pytest.mark.integration
COMMAND = "simulate --n 9 --nulls 4 --effect 3 --method holm --reps 100"


def run(home, extra=""):
    environment = os.environ | {"XDG_CACHE_HOME": str(home), "JAXMT_NO_CACHE": ""}
    done = subprocess.run(
        [sys.executable, "-m", "jaxmt", *f"{COMMAND} {extra}".split()], env=environment, capture_output=True, check=True
    )
    assert done.stderr == b""
    return done.stdout


def test_code_is_kept_in_private_and_damage_is_mended(tmp_path):
    first = run(tmp_path)
    damaged, *whole = entries = list(tmp_path.glob("jaxmt/*/*-cache"))
    assert all(path.stat().st_mode & 0o077 == 0 for path in tmp_path.rglob("*"))
    stamps = [entry.stat().st_mtime_ns for entry in whole]
    damaged.write_bytes(b"rubbish")
    assert run(tmp_path) == first
    assert set(tmp_path.glob("jaxmt/*/*-cache")) == set(entries)
    assert [entry.stat().st_mtime_ns for entry in whole] == stamps != []
    assert damaged.read_bytes() != b"rubbish"


@pytest.mark.slow
def test_it_can_be_turned_off_and_need_not_be_writable(tmp_path):
    expected = run(tmp_path, "--no-cache")
    assert list(tmp_path.iterdir()) == []
    (tmp_path / "jaxmt").write_text("a file in the way")
    assert run(tmp_path) == expected


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    folder = cache._open()
    for age in range(3):
        (folder / f"{age}-cache").write_bytes(bytes(10))
        os.utime(folder / f"{age}-cache", (1000 - age, 1000 - age))
    return folder


def test_the_oldest_entries_go_past_the_bound(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 25)
    cache._close(folder)
    assert sorted(entry.name for entry in cache._open().glob("*-cache")) == ["0-cache", "1-cache"]


def test_a_folder_that_others_could_write_to_is_emptied(folder):
    cache._close(folder)
    folder.parent.chmod(0o777)
    assert list(cache._open().iterdir()) == []
