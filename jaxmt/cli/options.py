"""What several commands do with their options."""

import errno
import warnings
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxmt import _checks
from jaxmt._options import option
from jaxmt.methods import find_method


def rate_options(arguments: Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("gamma", "k") if getattr(arguments, name) is not None}


def check_destination(path: str | None) -> None:
    """Before the work, not after it."""
    if path is not None and not Path(path).resolve().parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "its folder does not exist", path)


def paper_level(method: str, arguments: Namespace) -> float:
    if arguments.alpha is not None:
        return _checks.level(arguments.alpha)
    return find_method(method).paper_level(arguments.gamma)


def warn_if_given(arguments: Namespace, options: Iterable[str], reason: str) -> None:
    for name in options:
        if getattr(arguments, name) is not None:
            warnings.warn(f"{option(name)} has no effect {reason}", stacklevel=1)


def warn_of_idle_rates(arguments: Namespace, names: Iterable[str], used: Iterable[str] = ()) -> None:
    """`used` are those of gamma and k that matter to the output in some other way."""
    methods = [find_method(name) for name in names]
    used = {*used, *(name for method in methods for name in method.options)}
    idle = [name for name in ("gamma", "k") if name not in used]
    warn_if_given(arguments, idle, "on " + " or ".join(method.name for method in methods))
