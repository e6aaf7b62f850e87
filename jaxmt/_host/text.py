"""Small tables for people, and cells that a spreadsheet will not run."""

from collections.abc import Sequence

import numpy as np

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def spreadsheet_safe(text: str) -> str:
    return "'" + text if text.startswith(FORMULA_STARTS) else text


def first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".")


def counted(number: int, one: str, several: str | None = None) -> str:
    return f"{number:,} {one if number == 1 else several or one + 's'}"


def listing(names: Sequence[str], most: int = 30, longest: int = 40) -> str:
    return ", ".join(repr(name[:longest]) for name in names[:most]) + (", ..." if len(names) > most else "")


def span(counts: np.ndarray) -> str:
    least, most = (counts.min(), counts.max()) if counts.size else (0, 0)
    return f"{least:,}" if least == most else f"{least:,} to {most:,}"


def value_as_text(value: object, *, exact: bool = False) -> str:
    """A value of a grid, which may be an array or a function. With `exact`, different ones read differently."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if exact:
        return repr(value)
    return f"{value:.6g}" if isinstance(value, float) else " ".join(str(getattr(value, "__name__", value)).split())
