"""The commands that simulate: `simulate` and `plan`."""

import json
import os
import sys
from argparse import Namespace
from itertools import product
from typing import Any

import jaxmt
from jaxmt._atomic import atomic_write
from jaxmt._runtime import optional_import
from jaxmt.cli.options import check_destination, checked_output, paper_level, rate_options, warn_of_idle_rates
from jaxmt.correction.result import guarantee
from jaxmt.methods import PAPER_METHODS, find_method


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
        rho=arguments.rho[0],
        sides=arguments.sides,
    )


def _draw(sweep: "jaxmt.Sweep", path: str) -> None:
    """The curves run over the first grid that varies, with a panel for each point of the others."""
    grids = {name: getattr(sweep, name) for name in ("nulls", "rho", "effect") if getattr(sweep, name) is not None}
    del grids[next((name for name, grid in grids.items() if grid.size > 1), "effect")]
    panels = [dict(zip(grids, point, strict=True)) for point in product(*grids.values())]
    columns = max(grid.size for grid in grids.values())
    rows = len(panels) // columns
    figure = optional_import("matplotlib.figure", "plot").Figure((6 * columns, 4.4 * rows), layout="constrained")
    for ax, panel in zip(figure.subplots(rows, columns, squeeze=False).flat, panels, strict=True):
        jaxmt.plot.power(sweep, ax=ax, **panel)
    with atomic_write(path) as stream:
        figure.savefig(stream, format=os.path.splitext(path)[1][1:] or "png")


def simulate(arguments: Namespace) -> None:
    output = checked_output(arguments, unknown=".csv") if arguments.output else None
    check_destination(arguments.plot)
    if arguments.plot:
        optional_import("matplotlib", "plot")
    names = arguments.method or PAPER_METHODS
    gamma_is_a_level = arguments.alpha is None and any(find_method(name).controls == "FDR" for name in names)
    warn_of_idle_rates(arguments, names, ("gamma", "k") if arguments.output else ("gamma",) if gamma_is_a_level else ())
    sweep = jaxmt.sweep(
        names,
        _model(arguments),
        alpha=[paper_level(name, arguments) for name in names],
        nulls=arguments.nulls,
        effects=arguments.effect,
        rhos=arguments.rho if len(arguments.rho) > 1 else None,
        se=arguments.max_se,
        reps=arguments.reps,
        seed=arguments.seed,
        sampler=arguments.sampler,
        **rate_options(arguments),
    )
    if arguments.output:
        from jaxmt.tables.writer import write_rows

        write_rows(sweep.rows(), output)
    print(sweep, file=sys.stderr if arguments.output == "-" else sys.stdout)
    if arguments.plot:
        _draw(sweep, arguments.plot)


def plan(arguments: Namespace) -> None:
    method, options = find_method(arguments.method), rate_options(arguments)
    warn_of_idle_rates(arguments, [method.name])
    model = jaxmt.models.StudentT(arguments.n, arguments.nulls, 0, 1, arguments.rho, arguments.sides)
    goal = {name: getattr(arguments, name) for name in ("alpha", "effect_size", "power", "groups", "reps", "seed")}
    size = jaxmt.sample_size(method.name, model, **goal, **options)
    rate = method.rate(options.get("gamma", 0.05), options.get("k", 1))
    statement = (
        f"{size:,} observations{' in each of two groups' * (arguments.groups == 2)} give t tests with {method.name} "
        f"an average power of {arguments.power:g} for effects of {arguments.effect_size:g} standard deviations, "
        f"at a correlation of {arguments.rho:g}. Then {guarantee(rate, arguments.alpha, method.assumes)}."
    )
    design = {"method": method.name, "rate": str(rate), "n": model.n, "nulls": model.nulls, "rho": model.rho}
    print(json.dumps({"sample_size": size, **design, **goal, "statement": statement}) if arguments.json else statement)
