"""The commands that simulate: `simulate` and `plan`."""

import json
import os
import sys
from argparse import Namespace
from itertools import product
from typing import TYPE_CHECKING, Any, cast

import numpy as np

import jaxmt
from jaxmt._host.atomic import atomic_write
from jaxmt._host.options import options_renamed
from jaxmt._host.runtime import optional_import
from jaxmt.cli.options import (
    check_destination,
    checked_output,
    paper_level,
    rate_options,
    warn_if_given,
    warn_of_idle_rates,
)
from jaxmt.methods import PAPER_METHODS, find_method
from jaxmt.methods.registry import MethodName

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLAN_FIELDS = (
    "sample_size",
    "second_group",
    "achieved",
    "achieved_se",
    "below",
    "below_se",
    "settled",
    "method",
    "assumes",
)


def _looks_and_sides(arguments: Namespace) -> "jaxmt.Looks | None":
    """Read --looks and fill in --sides, which by default is that of the looks."""
    looks = None if arguments.looks is None else jaxmt.Looks.load(arguments.looks)
    arguments.sides = arguments.sides or (2 if looks is None else looks.sides)
    return looks


def _model(arguments: Namespace, n: int) -> "jaxmt.models.Shifted":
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
        n,
        max(arguments.nulls),
        arguments.effect[0],
        *extra,
        rho=arguments.rho[0],
        sides=arguments.sides,
    )


def _grid(arguments: Namespace) -> dict[str, Any]:
    """The model and the scenarios, as `sweep` takes them."""
    rhos = arguments.rho if len(arguments.rho) > 1 else None
    if len(arguments.n) == 1 and not arguments.checkpoint:
        return {
            "model": _model(arguments, *arguments.n),
            "nulls": arguments.nulls,
            "effects": arguments.effect,
            "rhos": rhos,
        }
    # A checkpoint knows a scenario by these values, so all are named, and any of them can be added to later.
    over = {name: vars(arguments)[name] for name in ("n", "rho", "nulls", "effect")}
    return {"model": lambda n, **design: _model(arguments, n).at(**design), "over": over}


def _check_picture(path: str | None) -> None:
    check_destination(path)
    if path:
        optional_import("matplotlib", "plot")


def _figure(rows: int, columns: int) -> "Figure":
    return optional_import("matplotlib.figure", "plot").Figure((6 * columns, 4.4 * rows), layout="constrained")


def _save(figure: "Figure", path: str) -> None:
    with atomic_write(path) as stream:
        figure.savefig(stream, format=os.path.splitext(path)[1][1:] or "png")


def _draw(sweep: "jaxmt.Sweep", path: str) -> None:
    """Plot the power curves.

    The curves run over the first grid that varies, with a panel for each point of the others.
    """
    axes = {"nulls": sweep.nulls, "rho": sweep.rho, "effect": sweep.effect}
    grids = {name: values for name, values in axes.items() if values is not None}
    grids = {name: np.unique(values) for name, values in sweep.over.items()} if sweep.over else grids
    del grids[next((name for name, grid in grids.items() if grid.size > 1), "effect")]
    panels = [dict(zip(grids, point, strict=True)) for point in product(*grids.values())]
    columns = max(grid.size for grid in grids.values())
    rows = len(panels) // columns
    figure = _figure(rows, columns)
    for ax, panel in zip(figure.subplots(rows, columns, squeeze=False).flat, panels, strict=True):
        jaxmt.plot.power(sweep, ax=ax, at=panel)
    _save(figure, path)


def simulate(arguments: Namespace) -> None:
    output = checked_output(arguments, unknown=".csv") if arguments.output else None
    _check_picture(arguments.plot)
    looks = _looks_and_sides(arguments)
    names = arguments.method or PAPER_METHODS
    gamma_is_a_level = arguments.alpha is None and any(find_method(name).controls == "FDR" for name in names)
    warn_of_idle_rates(arguments, names, ("gamma", "k") if arguments.output else ("gamma",) if gamma_is_a_level else ())
    sweep = jaxmt.sweep(
        names,
        **_grid(arguments),
        alpha=[paper_level(name, arguments) for name in names],
        se=arguments.max_se,
        reps=arguments.reps,
        seed=arguments.seed,
        sampler=arguments.sampler,
        checkpoint=arguments.checkpoint,
        looks=looks,
        **rate_options(arguments),
    )
    if arguments.output:
        from jaxmt.power.simulation.results import flat_rows
        from jaxmt.tables.writer import write_rows

        write_rows(flat_rows(sweep), output)
    print(sweep, file=sys.stderr if arguments.output == "-" else sys.stdout)
    if arguments.plot:
        _draw(sweep, arguments.plot)


def _planning_model(arguments: Namespace) -> "jaxmt.models.Shifted":
    if arguments.pilot is None:
        if arguments.n is None:
            raise ValueError("give --n, or a --pilot (see `jaxmt plan --help`)")
        warn_if_given(arguments, ("samples", "pilot_group"), "without --pilot")
        rho = 0.5 if arguments.rho is None else arguments.rho
        if arguments.looks is not None:
            return jaxmt.models.Equicorrelated(arguments.n, arguments.nulls, 0, rho, arguments.sides)
        return jaxmt.models.StudentT(arguments.n, arguments.nulls, 0, 1, rho, arguments.sides)
    from jaxmt.tables.design_columns import SheetColumns
    from jaxmt.tables.matrix import Reading, read_matrix

    warn_if_given(arguments, ["rho"], "with --pilot, which gives the dependence")
    with options_renamed(group="pilot_group"):
        x, design, *_ = read_matrix(
            arguments.pilot, arguments.samples, Reading(named=SheetColumns(group=arguments.pilot_group))
        )
    if arguments.n not in (None, features := len(x.names[1])):
        raise ValueError(f"the pilot has {features:,} features, but --n is {arguments.n:,}; leave --n out")
    model = jaxmt.models.Factor.from_pilot(
        x, design.get("groups"), nulls=arguments.nulls, effect=0, sides=arguments.sides
    )
    return model if arguments.looks is None else model.at(df=None)


def plan(arguments: Namespace) -> None:
    from jaxmt.power.planning.permutations import NAMES, permutation_name

    method = cast(MethodName, permutation_name(arguments.method) or find_method(arguments.method, NAMES).name)
    _check_picture(arguments.plot)
    if method not in NAMES:
        warn_of_idle_rates(arguments, [method])
    elif method == NAMES[0]:
        warn_if_given(arguments, ["gamma"], "on maxt; for a share of false rejections, use fdp-permutation")
    looks = _looks_and_sides(arguments)
    model, sizes = _planning_model(arguments), arguments.effect_size
    goal = {name: vars(arguments)[name] for name in ("alpha", "power", "groups", "ratio", "at_least", "reps", "seed")}
    effect_size = sizes[0] if len(sizes) == 1 else jaxmt.models.RandomEffect(sizes)
    found = jaxmt.plan(
        method,
        model,
        effect_size=effect_size,
        resamples=arguments.resamples,
        looks=looks,
        **goal,
        **rate_options(arguments),
    )
    fields = {name: getattr(found, name) for name in _PLAN_FIELDS} | {"rate": str(found.rate), "statement": str(found)}
    fields |= {"n": model.n, "nulls": model.nulls, "rho": model._traits.rho}
    fields |= {"effect_size": sizes[0] if len(sizes) == 1 else sizes}
    if looks is not None:
        fields |= {"expected_size": found.expected_size, "power_at_stop": found.power_at_stop}
    print(json.dumps(fields | goal) if arguments.json else found)
    if arguments.plot:
        figure = _figure(1, 1)
        jaxmt.plot.plan(found, ax=figure.subplots())
        _save(figure, arguments.plot)
