"""Compiled code, kept between runs of the command line. Whatever goes wrong here only costs time.

JAX writes the entries. They hold code that will be run, so the folder is private, each kind of processor has its
own, and an entry is used only while it matches the checksum beside it.
"""

import hashlib
import os
import platform
import shutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

MAX_BYTES = 32 * 2**20
_ENTRIES = "*-cache"
_PROCESSOR_FIELDS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU implementer", "CPU part")


def _processor() -> str:
    lines = set()
    with suppress(OSError), open("/proc/cpuinfo") as info:
        lines = {line for line in info if line.startswith(_PROCESSOR_FIELDS)}
    described = [platform.machine(), *(sorted(lines) or [platform.node()])]
    return hashlib.sha256("".join(described).encode()).hexdigest()[:16]


def _make_private(folder: Path) -> None:
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if not hasattr(os, "getuid"):
        return
    status = folder.stat()
    if status.st_uid != os.getuid():
        raise PermissionError(folder)
    if status.st_mode & 0o077:
        folder.chmod(0o700)
    if status.st_mode & 0o022:  # anyone may have put code there
        shutil.rmtree(folder)
        folder.mkdir(0o700)


def _seal(entry: Path) -> Path:
    return entry.with_name(entry.name + ".sha256")


def _checksum(entry: Path) -> bytes:
    return hashlib.sha256(entry.name.encode() + entry.read_bytes()).digest()


def _drop(entry: Path) -> None:
    entry.unlink(missing_ok=True)
    _seal(entry).unlink(missing_ok=True)


def _open() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME", ""))
    folder = (home if home.is_absolute() else Path.home() / ".cache") / "jaxmt" / _processor()
    _make_private(folder.parent)
    _make_private(folder)
    for entry in folder.glob(_ENTRIES):
        if not _seal(entry).exists() or _seal(entry).read_bytes() != _checksum(entry):
            _drop(entry)
    return folder


def _close(folder: Path) -> None:
    """Seal the new entries, and drop the oldest ones past the bound."""
    for entry in folder.glob(_ENTRIES):
        if not _seal(entry).exists():
            _seal(entry).write_bytes(_checksum(entry))
            entry.chmod(0o600)
            _seal(entry).chmod(0o600)
    size = 0
    for entry in sorted(folder.parent.glob(f"*/{_ENTRIES}"), key=lambda entry: -entry.stat().st_mtime):
        size += entry.stat().st_size
        if size > MAX_BYTES:
            _drop(entry)


@contextmanager
def keeping_compiled_code(wanted: bool) -> Iterator[None]:
    """Turn on JAX's persistent cache of compiled code.

    JAX reads these settings when it is imported, if ever. A cache of the user's own is left as it is.
    """
    folder = None
    if wanted and "jax" not in sys.modules and not any(map(os.getenv, ("JAXMT_NO_CACHE", "JAX_COMPILATION_CACHE_DIR"))):
        with suppress(OSError, RuntimeError):
            folder = _open()
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    try:
        yield
    finally:
        if folder is not None:
            with suppress(OSError):
                _close(folder)
