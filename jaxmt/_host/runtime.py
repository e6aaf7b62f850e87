"""Progress bars, warnings and optional packages."""

import importlib
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType


@contextmanager
def progress_bar(total: int | None, label: str, unit: str, show: bool | None) -> Iterator[Callable[..., object]]:
    """Yield a function that advances a bar, and may set a new `total`.

    By default the bar appears after a second, and only to a person.
    """
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if show is None else show):
        yield lambda amount, total=None: None
        return
    from tqdm import tqdm

    def advance(amount: float, total: int | None = None) -> None:
        bar.total = total or bar.total
        bar.update(min(amount, bar.total - bar.n) if bar.total else amount)

    with tqdm(total=total, desc=label, unit=unit, unit_scale=True, leave=False, delay=0 if show else 1) as bar:
        yield advance


class DataWarning(UserWarning):
    """The data or the study put a claim in doubt, or were read in a way that you may not have meant.

    Silence these with `warnings.simplefilter("ignore", jaxmt.DataWarning)`, or make them errors with "error". An option
    that has no effect gets a plain `UserWarning`.
    """


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the first line outside jaxmt, which is the one that the user can change."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxmt":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def optional_import(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"this needs {package}: run `pip install {package}`, or install jaxmt with its `{extra}` extra"
        ) from error
