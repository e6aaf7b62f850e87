"""The command that bounds the false discoveries in sets."""

import sys
from argparse import Namespace
from typing import cast

from jaxmt._host import checks
from jaxmt._host.text import aligned
from jaxmt._jax.types import EnvelopeName
from jaxmt.cli.options import checked_output
from jaxmt.cli.reading import describe, held_warnings, read, to_json
from jaxmt.core.rates import exact_gamma
from jaxmt.correction.result import percent
from jaxmt.envelopes import find_envelope


def about_largest_set(size: int, gamma: float) -> str:
    return f"The largest set of top results in which at most {percent(gamma)} are false has {size:,} members."


def _counts(size: int, real: int) -> dict[str, object]:
    return {"n": size, "discoveries": real, "fdp": (size - real) / max(size, 1)}


def checked_options(arguments: Namespace) -> str | None:
    """The output's path, once the options are known to be sound."""
    checks.level(arguments.alpha)
    exact_gamma(arguments.gamma)
    return checked_output(arguments)


def posthoc(arguments: Namespace) -> None:
    from jaxmt.tables.writer import write_columns

    output, method = checked_options(arguments), find_envelope(arguments.method)[0]
    with held_warnings() as said:
        table = read(arguments)
        selected = table.select(*arguments.select) if arguments.select else None
        bound = table.posthoc(cast(EnvelopeName, method), alpha=arguments.alpha, gamma=arguments.gamma, n=arguments.n)
        groups = bound.by(table.labels(*arguments.by), selected) if arguments.by else {}
        largest = bound.largest(arguments.gamma)
        if output or (arguments.output and not arguments.json):
            marks = {} if selected is None else {"selected": bound.mask(selected)}
            write_columns(table.grid, {**marks, "in_largest_set": largest}, output)
    describe(table)
    size, real = bound.count(selected)
    if arguments.json:
        fields = _counts(size, real) | {"n": bound.n, "selected": size, "largest": int(largest.sum())}
        fields |= {"missing": table.missing, "method": method, "alpha": bound.alpha, "gamma": arguments.gamma}
        fields |= {"assumes": bound.assumes, "column": table.column, "statement": bound.statement(selected)}
        fields |= {"groups": {label: _counts(*each) for label, each in groups.items()}} if arguments.by else {}
        print(to_json(fields | {"remarks": table.remarks, "warnings": said}))
        return
    stream = sys.stderr if arguments.output == "-" else sys.stdout
    print(bound.statement(selected), about_largest_set(largest.sum(), arguments.gamma), sep="\n", file=stream)
    if groups:
        rows = [(label, f"{size:,}", f"{real:,}") for label, (size, real) in groups.items()]
        header = ", ".join(arguments.by), "n", "real, at least"
        print("These bounds all hold together:", aligned([header, *rows]), sep="\n", file=stream)
