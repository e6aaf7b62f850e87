"""From the words of a command to its exit status. Bad input exits with 2 and one line."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence

from jaxmt._host.options import options_spelled
from jaxmt.cli.arguments import as_flag, build_parser


def _one_line(kind: str, message: object) -> None:
    print(f"jaxmt: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a terminal may lack Š
    # Given its arguments, this is a call inside someone else's process, whose settings are their own.
    owns_process = argv is None
    if owns_process:  # searching JAX's modules for garbage, on the way in and out, would take a fifth of a short run
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    try:
        arguments = build_parser().parse_args(argv)
        from jaxmt.cli import cache, commands  # not for --help

        with warnings.catch_warnings(), options_spelled(as_flag):
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *rest, **named: _one_line("warning", message)
            with cache.keeping_compiled_code(owns_process and not arguments.no_cache):
                getattr(commands, arguments.command)(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails again
        return 141
    except KeyboardInterrupt:
        os._exit(130)  # an orderly exit crashes if XLA is still compiling; drafts are cleaned up by now
    except OSError as error:
        _one_line("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return 2
    except (ValueError, ImportError, MemoryError) as error:
        _one_line("error", str(error) or "out of memory")
        return 2
    return 0
