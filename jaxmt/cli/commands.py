"""What each command does. They import JAX and Arrow only when they need them."""

import json
import sys
import warnings
from argparse import Namespace

import jaxmt
from jaxmt import _checks
from jaxmt._text import aligned
from jaxmt.cli.options import check_destination, paper_level, rate_options, warn_if_given, warn_of_idle_rates
from jaxmt.cli.studies import plan, simulate
from jaxmt.core.scales import SCALES
from jaxmt.methods import COMPARED_METHODS, DEFAULT_METHOD, METHODS, find_method

__all__ = ["compare", "constants", "correct", "methods", "plan", "simulate"]

_SCALE_WORDS = {"p": "plain p-values", "log": "natural log p", "neglog10": "-log10 p (scale neglog10)"}


def _read(arguments: Namespace) -> "jaxmt.Table":
    options = {name: getattr(arguments, name) for name in ("column", "scale", "separator", "encoding", "sheet")}
    return jaxmt.read_table(arguments.file, **options)


def _describe(table: "jaxmt.Table") -> None:
    for note in table.notes:
        warnings.warn(note, stacklevel=1)
    print(
        f"Read {table.place} as {_SCALE_WORDS[table.scale]}: {table.values.size:,} rows, {table.missing:,} missing.",
        file=sys.stderr,
    )


def _saved_procedure(arguments: Namespace) -> "jaxmt.Procedure":
    if rate_options(arguments):
        raise ValueError("a saved procedure has its own gamma and k; leave out --gamma and --k")
    return jaxmt.Procedure.load(arguments.procedure)


def _as_json(table: "jaxmt.Table", result: "jaxmt.Result") -> str:
    fine = result.on_log_scale if result.on_log_scale and result.threshold < sys.float_info.min else result
    scale = SCALES[fine.scale]
    fields = {name: getattr(result, name) for name in ("method", "n", "missing", "count", "alpha", "assumes")}
    fields |= {
        "rate": str(result.rate),
        "column": table.column,
        "scale": table.scale,
        "statement": str(result),
    }
    # Spliced in as text, since its exponent may be beyond a float's.
    threshold = "null" if result.count == 0 else scale.text(scale.flip(fine.threshold))
    return f'{json.dumps(fields)[:-1]}, "threshold": {threshold}}}'


def correct(arguments: Namespace) -> None:
    from jaxmt.tables.writer import output_format

    output = None if arguments.output == "-" else arguments.output
    output_format(output)
    check_destination(output)
    _checks.level(arguments.alpha)
    method = _saved_procedure(arguments) if arguments.procedure else find_method(arguments.method).name
    if isinstance(method, str):
        warn_of_idle_rates(arguments, [method])
    table = _read(arguments)
    result = table.correct(method, alpha=arguments.alpha, n=arguments.n, **rate_options(arguments))
    if output or not arguments.json:
        table.write(result, output)
    if arguments.json:
        print(_as_json(table, result))
    _describe(table)
    print(result, file=sys.stderr)


def compare(arguments: Namespace) -> None:
    table, rows = _read(arguments), [("method", "guarantee", "rejections")]
    for method in COMPARED_METHODS:
        result = table.correct(method, alpha=paper_level(method, arguments), n=arguments.n, **rate_options(arguments))
        rows.append((method, f"{result.rate} <= {result.alpha:g}", str(result.count)))
    _describe(table)
    print(aligned(rows))
    print("\nEach guarantee holds for a method chosen beforehand, not for the one that rejects most in this table.")


def constants(arguments: Namespace) -> None:
    check_destination(arguments.output)
    budget = {"max_iterations": arguments.max_iterations, "max_seconds": arguments.max_seconds}
    warn_of_idle_rates(arguments, [arguments.method])
    if not find_method(arguments.method).without_lp:
        warn_if_given(arguments, budget, f"on {arguments.method}, which solves no LP")
    procedure = jaxmt.procedure(arguments.method, arguments.n, **rate_options(arguments), **budget)
    if arguments.output in (None, "-"):
        sys.stdout.writelines(f"{value!r}\n" for value in procedure.constants.tolist())
    else:
        procedure.save(arguments.output)
        print(
            f"Saved {procedure.name} for n = {procedure.n:,} and the {procedure.rate} to {arguments.output}.",
            file=sys.stderr,
        )


def methods(arguments: Namespace) -> None:
    rows = [(m.name, m.controls, m.summary, m.assumes or "nothing: any dependence") for m in METHODS.values()]
    print(aligned([("method", "controls", "what it is", "assumes"), *rows]))
    print(f"\nThe default is {DEFAULT_METHOD}. su is step-up and sd is step-down.")
