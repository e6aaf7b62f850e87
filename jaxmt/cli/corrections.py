"""The commands that correct a table."""

import sys
from argparse import Namespace
from functools import partial
from typing import Any

import jaxmt
from jaxmt._host import checks
from jaxmt._host.text import aligned
from jaxmt.cli.counts import correct_counts
from jaxmt.cli.interim import correct_by_look, saved_looks
from jaxmt.cli.options import checked_output, paper_level, rate_options, warn_if_given, warn_of_idle_rates
from jaxmt.cli.reading import Digits, describe, held_warnings, read, to_json
from jaxmt.core.scales import SCALES
from jaxmt.methods import COMPARED_METHODS, find_method

_COUNTS = "n", "missing", "count"
_GROUPS_SHOWN = 20


def _method(arguments: Namespace) -> Any:
    saved = "procedure" if arguments.procedure else "graph" if arguments.graph is not None else None
    if saved is None:
        warn_of_idle_rates(arguments, [name := find_method(arguments.method).name])
        return name
    if rate_options(arguments):
        raise ValueError(f"a saved {saved} has its own gamma and k; leave out --gamma and --k")
    if saved == "procedure":
        return jaxmt.Procedure.load(arguments.procedure)
    if arguments.by or arguments.weights:
        raise ValueError("a graph has its own weights and is one family; leave out --weights and --by")
    return jaxmt.Graph.load(arguments.graph)


def _threshold(result: "jaxmt.Result", label: str | None = None) -> Digits | float | None:
    """The result's threshold as a plain p-value, or as an e-value on its scale."""

    def of(values: Any) -> Any:
        return values if label is None else values[label]

    if result.scale not in SCALES:
        return float(of(result.threshold))
    fine = result.on_log_scale if result.on_log_scale and of(result.threshold) < sys.float_info.min else result
    scale = SCALES[fine.scale]
    return Digits(scale.text(scale.flip(of(fine.threshold)))) if of(result.count) else None


def _summary(table: "jaxmt.Table", result: "jaxmt.Result") -> dict[str, object]:
    fields: dict[str, object] = {"method": result.method, **{name: result.total(name) for name in _COUNTS}}
    fields |= {"missing": table.missing, "alpha": result.alpha, "assumes": result.assumes, "rate": str(result.rate)}
    fields |= {"column": table.column, "scale": table.scale, "left_out": table.left_out, "statement": str(result)}
    if result._looks is not None:
        fields |= dict(zip(("look", "looks"), result._looks, strict=True))
    if table.groups is None:
        return fields | {"threshold": _threshold(result)}
    groups = {
        label: {**{name: getattr(result, name)[label] for name in _COUNTS}, "threshold": _threshold(result, label)}
        for label in result.count
    }
    return fields | {"threshold": None, "groups": groups}


def correct(arguments: Namespace) -> None:
    output = checked_output(arguments)
    checks.level(arguments.alpha)
    if arguments.fisher or arguments.binomial:
        return correct_counts(arguments, _method(arguments), output)
    warn_if_given(arguments, ("alternative", "chance"), "without --fisher or --binomial")
    with held_warnings() as said:
        method, looks = _method(arguments), saved_looks(arguments)
        table = read(arguments, by=arguments.by, weights=arguments.weights)
        if looks is None:
            result = table.correct(method, alpha=arguments.alpha, n=arguments.n, **rate_options(arguments))
            write = partial(table.write, result)
        else:
            from jaxmt.tables.writer import write_columns

            result, new = correct_by_look(arguments, table, method, looks)
            write = partial(write_columns, table.grid, new)
        if output or not arguments.json:
            write(output)
    if arguments.json:
        print(to_json(_summary(table, result) | {"remarks": table.remarks, "warnings": said}))
    describe(table)
    if table.groups is not None and len(result.count) <= _GROUPS_SHOWN:
        rows = [(label, f"{result.n[label]:,}", f"{count:,}") for label, count in result.count.items()]
        print(aligned([("group", "n", "rejected"), *rows]), file=sys.stderr)
    print(result, file=sys.stderr)


def compare(arguments: Namespace) -> None:
    with held_warnings():
        table, rows = read(arguments, by=arguments.by), [("method", "guarantee", "rejections")]
        for method in COMPARED_METHODS:
            level = paper_level(method, arguments)
            result = table.correct(method, alpha=level, n=arguments.n, **rate_options(arguments))
            rows.append((method, f"{result.rate} <= {result.alpha:g}", str(result.total("count"))))
    describe(table)
    print(aligned(rows))
    print("\nEach guarantee holds for a method chosen beforehand, not for the one that rejects most in this table.")
    if table.groups is not None:
        print("The counts are totals, and each guarantee holds for each group alone.")
