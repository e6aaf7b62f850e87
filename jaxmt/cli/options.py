"""What several commands do with their options."""

import errno
import os
import warnings
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxmt._host import checks
from jaxmt._host.atomic import users_path
from jaxmt._host.options import option
from jaxmt._host.runtime import optional_import
from jaxmt.methods import find_method


def rate_options(arguments: Namespace) -> dict[str, Any]:
    return {name: vars(arguments)[name] for name in ("gamma", "k") if vars(arguments)[name] is not None}


def check_destination(path: str | None) -> None:
    """Refuse an output path that cannot be written, before the work and not after it."""
    if path is None:
        return
    place = users_path(path).resolve()
    if place.is_dir() or path.endswith(("/", os.sep)):
        raise IsADirectoryError(errno.EISDIR, "it is a folder; give a file's name", path)
    if not place.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "its folder does not exist", path)
    is_device = os.path.exists(path) and not os.path.isfile(path)
    if not is_device and not os.access(place.parent, os.W_OK):
        raise PermissionError(errno.EACCES, "its folder cannot be written to", path)


def checked_output(arguments: Namespace, unknown: str = ".tsv") -> str | None:
    """The path of `-o`, or None for standard output. `unknown` is the format under a suffix that names none."""
    from jaxmt.tables.writer import NOT_WRITTEN, output_format

    output = None if arguments.output == "-" else arguments.output
    written, _ = output_format(output, unknown)
    check_destination(output)
    if written == ".xlsx":
        optional_import("openpyxl", "excel")
    if output and Path(output.lower()).suffix in NOT_WRITTEN:
        warnings.warn(f"{output} is written as CSV, whatever its suffix says", stacklevel=1)
    return output


def paper_level(method: str, arguments: Namespace) -> float:
    if arguments.alpha is not None:
        return checks.level(arguments.alpha)
    return find_method(method).paper_level(arguments.gamma)


def warn_if_given(arguments: Namespace, options: Iterable[str], reason: str) -> None:
    for name in options:
        if vars(arguments)[name] is not None:
            warnings.warn(f"{option(name)} has no effect {reason}", stacklevel=1)


def warn_of_idle_rates(arguments: Namespace, names: Iterable[str], used: Iterable[str] = ()) -> None:
    """Warn if --gamma or --k has no effect.

    `used` are those of gamma and k that matter to the output in some other way.
    """
    methods = [find_method(name) for name in names]
    used = {*used, *(name for method in methods for name in method.options)}
    idle = [name for name in ("gamma", "k") if name not in used]
    warn_if_given(arguments, idle, "on " + " or ".join(method.name for method in methods))
