"""The commands that bound the false discoveries in sets."""

import sys
from argparse import Namespace
from typing import Any, cast

import jaxmt
from jaxmt._host import checks, containers
from jaxmt._host.text import aligned, counted, listing
from jaxmt._jax.types import EnvelopeName
from jaxmt.cli.options import checked_output, warn_if_given
from jaxmt.cli.reading import describe, held_warnings, read, to_json
from jaxmt.core.rates import exact_gamma
from jaxmt.correction.result import percent
from jaxmt.envelopes import find_envelope


def _largest_set(size: int, gamma: float) -> str:
    return f"The largest set of top results in which at most {percent(gamma)} are false has {size:,} members."


def _counts(size: int, real: int) -> dict[str, Any]:
    return {"n": size, "discoveries": real, "fdp": (size - real) / max(size, 1)}


def _checked(arguments: Namespace) -> str | None:
    """The output's path, once the options are known to be sound."""
    checks.level(arguments.alpha)
    exact_gamma(arguments.gamma)
    return checked_output(arguments)


def posthoc(arguments: Namespace) -> None:
    from jaxmt.tables.writer import write_columns

    output, method = _checked(arguments), find_envelope(arguments.method)[0]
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
    print(bound.statement(selected), _largest_set(largest.sum(), arguments.gamma), sep="\n", file=stream)
    if groups:
        rows = [(label, f"{size:,}", f"{real:,}") for label, (size, real) in groups.items()]
        header = ", ".join(arguments.by), "n", "real, at least"
        print("These bounds all hold together:", aligned([header, *rows]), sep="\n", file=stream)


def resample(arguments: Namespace) -> None:
    from jaxmt.tables.files import Format
    from jaxmt.tables.matrix import read_matrix
    from jaxmt.tables.sample_sheet import SheetColumns
    from jaxmt.tables.writer import write_columns

    if arguments.sample is not None and arguments.samples is None and not arguments.flip_signs:
        arguments.samples, arguments.sample = arguments.sample, None  # it has always been short for --samples
    if arguments.samples is None and not arguments.flip_signs:
        raise ValueError("give a sheet with --samples, or --flip-signs (see `jaxmt resample --help`)")
    output, given = _checked(arguments), Format(arguments.separator, arguments.encoding, arguments.sheet)
    with held_warnings() as said:
        if arguments.flip_signs:
            warn_if_given(arguments, SheetColumns._fields, "without --samples")
        else:
            warn_if_given(arguments, ["columns"], "with --samples")
        named = SheetColumns(*(getattr(arguments, name) for name in SheetColumns._fields))
        reading = {"columns": arguments.columns, "na": arguments.na or (), "decimal": arguments.decimal}
        x, names, sheet, annotation = read_matrix(arguments.matrix, arguments.samples, given, named=named, **reading)
        options = {name: getattr(arguments, name) for name in ("statistic", "resamples", "seed", "sides")}
        options |= {name: getattr(sheet, name) for name in ("blocks", "predictor", "covariates")}
        tests = jaxmt.resample(containers.NamedRows(x, names), sheet.groups, **options)
        result, bound = tests.correct(arguments.alpha), tests.posthoc(arguments.alpha)
        by_fdp, largest = tests.correct(arguments.alpha, arguments.gamma), bound.largest(arguments.gamma)
        if output or not arguments.json:
            new = {"statistic": tests.statistic, "p": tests.p, "p_adjusted": result.adjusted, "rejected": result.reject}
            new |= {"in_largest_set": largest, "p_adjusted_fdp": by_fdp.adjusted, "rejected_fdp": by_fdp.reject}
            write_columns(annotation, new, output)
    if arguments.json:
        fields = {
            name: getattr(tests, name) for name in ("n", "missing", "resamples", "complete", "assumes", "covariates")
        }
        fields |= {"count": result.count, "largest": int(largest.sum()), "discoveries": bound.discoveries()}
        fields |= {"statistic": tests.name, "alpha": result.alpha, "gamma": arguments.gamma, "samples": len(x)}
        fields |= {"count_fdp": by_fdp.count, "statement_fdp": str(by_fdp)}
        print(to_json(fields | {"columns": names, "statement": str(result), "warnings": said}))
    print(f"Read {counted(len(names), 'sample')}: {listing(names, 12)}.", file=sys.stderr)
    print(tests, result, by_fdp, bound, _largest_set(largest.sum(), arguments.gamma), sep="\n", file=sys.stderr)
