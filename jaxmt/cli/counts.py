"""`jaxmt correct --fisher` and `--binomial`: exact tests on columns of counts, corrected with their supports."""

import sys
import warnings
from argparse import Namespace

import numpy as np

import jaxmt
from jaxmt._host.options import option
from jaxmt._host.text import counted, listing
from jaxmt.cli.options import rate_options, warn_if_given
from jaxmt.cli.reading import held_warnings, to_json
from jaxmt.methods import discrete
from jaxmt.methods.choice import ProcedureLike

_FOR_P_VALUES = "column", "scale", "floor", "n", "by", "weights", "graph", "looks", "look", "id"


def _fisher(counts: np.ndarray, alternative: "jaxmt.typing.Alternative") -> "jaxmt.ExactTests":
    """Run Fisher's test on each row. With two columns, each row is set against the sum of all others."""
    if len(counts) == 2:
        is_complete = ~np.isnan(counts).any(axis=0)
        totals = counts.sum(axis=1, keepdims=True, where=is_complete)
        counts = np.concatenate([counts, np.where(is_complete, totals - counts, np.nan)])
    return jaxmt.fisher(*counts, alternative=alternative)


def _corrected(tests: "jaxmt.ExactTests", method: ProcedureLike, arguments: Namespace) -> "jaxmt.Result":
    takes_supports = isinstance(method, str) and method in discrete.BY_NAME
    if not takes_supports:
        warnings.warn(
            "this method has no form for discrete tests, so it gets the plain p-values; --method holm and --method by "
            "use the supports, and may find far more",
            stacklevel=1,
        )
    support = tests.support if takes_supports else None
    result = jaxmt.correct(tests.p, method, alpha=arguments.alpha, support=support, **rate_options(arguments))
    if len(arguments.fisher or ()) == 2 and "independen" in (result.assumes or ""):
        warnings.warn(
            f"each row is set against the sum of the others, so the tables are dependent, but {result.method} assumes "
            "independence; holm and by do not",
            stacklevel=1,
        )
    return result


def correct_counts(arguments: Namespace, method: ProcedureLike, output: str | None) -> None:
    from jaxmt.tables.count_columns import read_counts
    from jaxmt.tables.files import Format
    from jaxmt.tables.number_columns import Notation
    from jaxmt.tables.writer import write_columns

    test = "fisher" if arguments.fisher else "binomial"
    alternative: jaxmt.typing.Alternative = arguments.alternative or "two-sided"
    if given := next((name for name in _FOR_P_VALUES if vars(arguments)[name] is not None), None):
        raise ValueError(f"{option(test)} tests counts as one family, and does not combine with {option(given)}")
    if len(names := arguments.fisher or arguments.binomial) not in (2, 4):
        raise ValueError(f"--fisher takes two or four columns, got {listing(names)}; put FILE before it")
    with held_warnings() as said:
        reading = Format(arguments.separator, arguments.encoding, arguments.sheet)
        notation = Notation(arguments.na or (), arguments.decimal)
        grid, counts, left_out = read_counts(arguments.file, names, test, reading, notation, arguments.where or ())
        if arguments.fisher:
            warn_if_given(arguments, ["chance"], "without --binomial")
            tests = _fisher(counts, alternative)
        else:
            chance = 0.5 if arguments.chance is None else arguments.chance
            tests = jaxmt.binomial(counts[0], counts[1], chance, alternative=alternative)
        result = _corrected(tests, method, arguments)
        if output or not arguments.json:
            write_columns(grid, {"p": tests.p, "p_adjusted": result.adjusted, "rejected": result.reject}, output)
    missing = result.missing - left_out
    remarks = ["Each row was set against the sum of all others."] if len(arguments.fisher or ()) == 2 else []
    if arguments.json:
        fields = {name: getattr(result, name) for name in ("method", "n", "count", "alpha", "assumes", "threshold")}
        fields |= {"missing": missing, "left_out": left_out, "rate": str(result.rate), "statement": str(result)}
        print(to_json(fields | {"test": test, "columns": names, "remarks": remarks, "warnings": said}))
    outside = f", {left_out:,} outside the family" if left_out else ""
    read = f"Read {listing(names)} as counts for {tests.name} ({alternative}): {counted(grid.rows, 'row')}{outside}"
    print(f"{read}, {missing:,} missing.", *remarks, result, sep="\n", file=sys.stderr)
