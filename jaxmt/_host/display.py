"""A result as a short HTML table under its statement. It sets no colour, so it reads in any theme."""

import html
from collections.abc import Iterable, Sequence
from itertools import groupby

import numpy as np

from jaxmt._host.statements import BULLET

ROWS_SHOWN = 10
_LONGEST_CELL = 60


def top_rows(*keys: np.ndarray) -> np.ndarray:
    """The positions of the least values of the first key, with ties broken by the next, in linear time."""
    taken, tied = np.zeros(0, np.int64), np.arange(keys[0].size)
    for key in keys:
        values, room = np.nan_to_num(key[tied], nan=np.inf), ROWS_SHOWN - taken.size
        if values.size > room:
            last = np.partition(values, room - 1)[room - 1]
            taken, tied = np.append(taken, tied[values < last]), tied[values == last]
    chosen = np.sort(np.append(taken, tied[: ROWS_SHOWN - taken.size]))
    return chosen[np.lexsort([key[chosen] for key in reversed(keys)])]


def _cell(value: object, tag: str) -> str:
    text = f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)
    return f"<{tag}>{html.escape(text if len(text) <= _LONGEST_CELL else text[: _LONGEST_CELL - 1] + '…')}</{tag}>"


def _paragraphs(statement: str) -> str:
    """Give each line a paragraph, and each run of bullets a list."""
    parts = []
    for is_list, lines in groupby(html.escape(statement).split("\n"), lambda line: line.startswith(BULLET)):
        if is_list:
            parts.append("<ul>" + "".join(f"<li>{line.removeprefix(BULLET)}</li>" for line in lines) + "</ul>")
        else:
            parts += [f"<p>{line}</p>" for line in lines]
    return "".join(parts)


def page(statement: str, header: Sequence[str] = (), rows: Iterable[Iterable[object]] = (), total: int = 0) -> str:
    """Render a statement and a table as HTML. `rows` are the first of `total`."""
    lines = ["<tr>" + "".join(_cell(value, "td") for value in row) + "</tr>" for row in rows]
    titles = "".join(_cell(title, "th") for title in header)
    table = f"<table><thead><tr>{titles}</tr></thead><tbody>{''.join(lines)}</tbody></table>" if lines else ""
    more = f"<p>and {total - len(lines):,} more</p>" if total > len(lines) else ""
    # The classes keep a notebook from reading a label with dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{_paragraphs(statement)}{table}{more}</div>'
