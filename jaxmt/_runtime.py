"""What the front door needs around a long computation: float64, a progress bar, optional packages."""

import importlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType


@contextmanager
def own_jax_context(*, x64: bool) -> Iterator[None]:
    """Step out of any trace and settings of the caller's: switching precision inside a trace is unsafe."""
    import jax

    with (
        jax.core.eval_context(),
        jax.enable_x64(x64),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


@contextmanager
def progress_bar(total: int | None, label: str, unit: str, show: bool | None) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar. By default it appears after a second, and only to a person."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if show is None else show):
        yield lambda amount: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=label, unit=unit, unit_scale=True, leave=False, delay=0 if show else 1) as bar:
        yield bar.update


def optional_import(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"this needs {package}: run `pip install {package}`, or install jaxmt with its `{extra}` extra"
        ) from error
