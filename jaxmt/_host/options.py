"""How a message names an option: as an argument in Python, and as the command line spells it there."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

Spelling = Callable[[str, object], str]


_NO_ARGUMENTS = {
    "select": "Table.select",
    "categorical": "text or a Categorical",
    "numeric": "floats",
    "missing": "NaN",
}


def _as_argument(name: str, value: object) -> str:
    return _NO_ARGUMENTS.get(name) or (f"{name}=" if value is None else f"{name}={value!r}")


_spelling: ContextVar[Spelling] = ContextVar("spelling", default=_as_argument)


def option(name: str, value: object = None) -> str:
    return _spelling.get()(name, value)


@contextmanager
def options_spelled(spelling: Spelling) -> Iterator[None]:
    token = _spelling.set(spelling)
    try:
        yield
    finally:
        _spelling.reset(token)


def options_renamed(**names: str) -> AbstractContextManager[None]:
    """Rename options in messages for a while, as the separator of a second file needs."""
    spelling = _spelling.get()
    return options_spelled(lambda name, value: spelling(names.get(name, name), value))
