"""What each command does. They import JAX and Arrow only when they need them."""

import errno
import json
import os
import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import jaxmt
from jaxmt import _checks
from jaxmt._atomic import atomic_write
from jaxmt._runtime import optional_import
from jaxmt._text import aligned
from jaxmt.core.scales import SCALES
from jaxmt.methods import COMPARED_METHODS, DEFAULT_METHOD, METHODS, PAPER_METHODS, find_method

_SCALE_WORDS = {"p": "plain p-values", "log": "natural log p", "neglog10": "-log10 p (scale neglog10)"}


def _rate_options(arguments: Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("gamma", "k") if getattr(arguments, name) is not None}


def _check_destination(path: str | None) -> None:
    """Before the work, not after it."""
    if path is not None and not Path(path).resolve().parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "its folder does not exist", path)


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
    if _rate_options(arguments):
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
    _check_destination(output)
    _checks.level(arguments.alpha)
    method = _saved_procedure(arguments) if arguments.procedure else find_method(arguments.method).name
    table = _read(arguments)
    result = table.correct(method, alpha=arguments.alpha, n=arguments.n, **_rate_options(arguments))
    if output or not arguments.json:
        table.write(result, output)
    if arguments.json:
        print(_as_json(table, result))
    _describe(table)
    print(result, file=sys.stderr)


def _paper_level(method: str, arguments: Namespace) -> float:
    if arguments.alpha is not None:
        return _checks.level(arguments.alpha)
    return find_method(method).paper_level(arguments.gamma)


def compare(arguments: Namespace) -> None:
    table, rows = _read(arguments), [("method", "guarantee", "rejections")]
    for method in COMPARED_METHODS:
        result = table.correct(method, alpha=_paper_level(method, arguments), n=arguments.n, **_rate_options(arguments))
        rows.append((method, f"{result.rate} <= {result.alpha:g}", str(result.count)))
    _describe(table)
    print(aligned(rows))
    print("\nEach guarantee holds for a method chosen beforehand, not for the one that rejects most in this table.")


def constants(arguments: Namespace) -> None:
    _check_destination(arguments.output)
    budget = {"max_iterations": arguments.max_iterations, "max_seconds": arguments.max_seconds}
    procedure = jaxmt.procedure(arguments.method, arguments.n, **_rate_options(arguments), **budget)
    if arguments.output in (None, "-"):
        sys.stdout.writelines(f"{value!r}\n" for value in procedure.constants.tolist())
    else:
        procedure.save(arguments.output)
        print(
            f"Saved {procedure.name} for n = {procedure.n:,} and the {procedure.rate} to {arguments.output}.",
            file=sys.stderr,
        )


def _model(arguments: Namespace) -> "jaxmt.models.Shifted":
    models, extra = jaxmt.models, []
    for model, option, value in (
        ("blocks", "--block-size", arguments.block_size),
        ("t", "--df", arguments.df),
    ):
        if (arguments.model == model) != (value is not None):
            raise ValueError(f"--model {model} and {option} go together")
        extra += [] if value is None else [value]
    kinds: dict[str, Any] = {
        "equicorrelated": models.Equicorrelated,
        "ar1": models.AR1,
        "blocks": models.Blocks,
        "t": models.StudentT,
    }
    return kinds[arguments.model](
        arguments.n,
        max(arguments.nulls),
        arguments.effect[0],
        *extra,
        rho=arguments.rho,
        sides=arguments.sides,
    )


def _draw(sweep: "jaxmt.Sweep", path: str) -> None:
    panels = [{"effect": effect} for effect in sweep.effect] if sweep.nulls.size > 1 else [{"nulls": sweep.nulls[0]}]
    figure = optional_import("matplotlib.figure", "plot").Figure((5.5 * len(panels), 4.2), layout="constrained")
    for ax, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        jaxmt.plot.power(sweep, ax=ax, **panel)
    with atomic_write(path) as stream:
        figure.savefig(stream, format=os.path.splitext(path)[1][1:] or "png")


def simulate(arguments: Namespace) -> None:
    _check_destination(arguments.output)
    _check_destination(arguments.plot)
    if arguments.plot:
        optional_import("matplotlib", "plot")
    model, names = _model(arguments), arguments.method or PAPER_METHODS
    alpha, reps = (
        [_paper_level(name, arguments) for name in names],
        _checks.whole_number(arguments.reps, "reps", 1),
    )
    procedures = (jaxmt.procedure(name, model.n, **_rate_options(arguments)) for name in names)
    sweep = jaxmt.sweep(
        procedures,
        model,
        alpha=alpha,
        nulls=arguments.nulls,
        effects=arguments.effect,
        reps=reps,
        seed=arguments.seed,
        sampler=arguments.sampler,
        **_rate_options(arguments),
    )
    if arguments.output:
        sweep.to_csv(arguments.output)
    print(sweep)
    if arguments.plot:
        _draw(sweep, arguments.plot)


def methods(arguments: Namespace) -> None:
    rows = [(m.name, m.controls, m.summary, m.assumes or "nothing: any dependence") for m in METHODS.values()]
    print(aligned([("method", "controls", "what it is", "assumes"), *rows]))
    print(f"\nThe default is {DEFAULT_METHOD}. su is step-up and sd is step-down.")
