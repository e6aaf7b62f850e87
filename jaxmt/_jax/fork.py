"""JAX's threads do not survive a fork, so a child that used them would wait for ever. This imports no JAX."""

import os
import sys

_jax_is_lost = False


def _note_fork() -> None:
    global _jax_is_lost
    if "jax" in sys.modules:
        from jaxmt._jax.versions import has_started

        _jax_is_lost = has_started()


def jax_is_usable() -> bool:
    return not _jax_is_lost


def require_jax() -> None:
    if _jax_is_lost:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX would wait for ever in it; start workers with "
            'multiprocessing.get_context("spawn"). One call of simulate or resample already uses every core'
        )


def watch_for_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)
