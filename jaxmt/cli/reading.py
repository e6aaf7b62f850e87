"""What the commands that read users' files share: the reading, its warnings, and the summary."""

import json
import math
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jaxmt
from jaxmt._host.text import counted

_SCALE_WORDS = {
    "p": "plain p-values",
    "log": "natural log p",
    "log10": "log10 p (scale log10)",
    "neglog10": "-log10 p (scale neglog10)",
    "phred": "-10 log10 p (scale phred)",
    "e": "e-values",
    "loge": "natural logarithms of e-values",
}
_READING = "column", "scale", "separator", "encoding", "sheet", "where", "na", "floor", "decimal"


class Digits(str):
    """A number for JSON whose exponent may be beyond a float's."""


def to_json(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)}: {to_json(item)}" for key, item in value.items()) + "}"
    if isinstance(value, float) and not math.isfinite(value):
        return "null"
    return value if isinstance(value, Digits) else json.dumps(value)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Hold warnings back. They are shown, and in the list, once the work has succeeded: an error is to stand alone."""
    sentences: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        yield sentences
    sentences += dict.fromkeys(str(each.message) for each in caught)
    for sentence in sentences:
        warnings.warn(sentence, stacklevel=1)


def read(arguments: Namespace, **more: Any) -> "jaxmt.Table":
    return jaxmt.read_table(arguments.file, **{name: vars(arguments)[name] for name in _READING}, **more)


def describe(table: "jaxmt.Table") -> None:
    outside = f", {table.left_out:,} outside the family" if table.left_out else ""
    counts = f"{counted(table.values.size, 'row')}{outside}, {table.missing:,} missing"
    print(f"Read {table.place} as {_SCALE_WORDS[table.scale]}: {counts}.", *table.remarks, sep="\n", file=sys.stderr)
