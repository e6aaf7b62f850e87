"""JAX's threads do not survive a fork, so a child that used them would wait for ever. This imports no JAX."""

import os
import sys
import threading
from pathlib import Path

_FORKED_WITHOUT_EXEC = 0x40  # among the flags that Linux keeps for a process
_jax_is_lost = False


def _has_started() -> bool:
    if "jax" not in sys.modules:
        return False
    from jaxmt._jax.versions import has_started

    return has_started()


def _note_fork() -> None:
    global _jax_is_lost
    _jax_is_lost = _has_started()


def _was_forked_from_its_threads() -> bool:
    """Whether JAX had started in a parent that forked before jaxmt was imported. Only Linux tells."""
    try:
        flags = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6])
        if not flags & _FORKED_WITHOUT_EXEC or not _has_started():
            return False
        # An older JAX does not name its threads, so any thread that is not Python's may be one of them.
        return len(list(Path("/proc/self/task").iterdir())) <= threading.active_count()
    except (OSError, ValueError, IndexError):
        return False


def watch_for_forks() -> None:
    if "jax" in sys.modules and _was_forked_from_its_threads():
        _note_fork()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)


def jax_is_usable() -> bool:
    return not _jax_is_lost


def require_jax() -> None:
    if _jax_is_lost:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX would wait for ever in it; start workers with "
            'multiprocessing.get_context("spawn"). One call of simulate or resample already uses every core'
        )
