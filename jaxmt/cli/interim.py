"""`jaxmt correct --looks`: an interim analysis of a table with a row for each hypothesis and look."""

from argparse import Namespace
from dataclasses import replace
from functools import cache

import numpy as np

import jaxmt
from jaxmt.cli.options import rate_options
from jaxmt.core.scales import find_scale
from jaxmt.graphs.graph import Graph
from jaxmt.methods.choice import ProcedureLike


def saved_looks(arguments: Namespace) -> "jaxmt.Looks | None":
    if (arguments.looks is None) != (arguments.look is None):
        raise ValueError("--looks, the saved plan, and --look, the column that numbers the looks, go together")
    if arguments.looks is None and arguments.id:
        raise ValueError("--id names the hypotheses of a table with looks, so it needs --looks")
    return None if arguments.looks is None else jaxmt.Looks.load(arguments.looks)


def correct_by_look(
    arguments: Namespace, table: "jaxmt.Table", method: ProcedureLike | Graph, looks: "jaxmt.Looks"
) -> tuple["jaxmt.Result", dict[str, np.ndarray]]:
    """The result at the latest look, and the columns to append."""
    from jaxmt.tables.look_rows import GivenColumns, LookRows

    own_names = method.names if isinstance(method, Graph) else None
    names = looks._in_order_of(own_names, "the graph").names or own_names
    if names is None and looks.n is not None:
        raise ValueError("these looks differ between the hypotheses, so they need names to meet the table's rows")
    rows = table._rows_of_the_family()
    if not rows.size:
        raise ValueError("the table has no rows")
    layout = LookRows.of(table.grid, rows, looks, names, GivenColumns(table.column, arguments.look, arguments.id or []))
    scale, present = find_scale(table.scale), ~np.isnan(table.values[rows])
    p, options = layout.matrix(scale.to_p(scale.flip(table.values))), rate_options(arguments)
    tested = layout._replace(rows=rows[present], hypothesis=layout.hypothesis[present], look=layout.look[present])
    if table.weights is not None:
        if np.unique(tested.hypothesis).size < len(layout.names):
            raise ValueError("with --weights and --looks, every hypothesis needs a row with a p-value and its weight")
        options["weights"] = tested.of_hypotheses(table.weights, "weights")
    if table.groups is not None:
        codes = layout.of_hypotheses(table.groups.codes, "the groups")
        options["groups"] = [table.groups.names[code] for code in codes]

    @cache
    def result_at(look: int) -> "jaxmt.Result":
        return jaxmt.correct(p[:, : look + 1], method, alpha=arguments.alpha, n=arguments.n, looks=looks, **options)

    return replace(result_at(p.shape[1] - 1), _names=layout.names), layout.new_columns(result_at)
