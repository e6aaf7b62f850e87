"""The commands that test raw data."""

import os
import sys
from argparse import Namespace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

import jaxmt
from jaxmt._host.text import counted, listing
from jaxmt._jax.types import Values
from jaxmt.cli.bounds import about_largest_set, checked_options
from jaxmt.cli.options import checked_output, warn_if_given
from jaxmt.cli.reading import held_warnings, to_json
from jaxmt.linear.result import FIELDS

if TYPE_CHECKING:
    from jaxmt.tables.matrix import Matrix

T = TypeVar("T")
_AS_IN_PYTHON = "statistic", "sides", "trend", "nan_policy", "transform", "change"


def _read(arguments: Namespace) -> "Matrix":
    from jaxmt.tables.design_columns import SheetColumns
    from jaxmt.tables.files import Format
    from jaxmt.tables.matrix import Reading, read_matrix
    from jaxmt.tables.number_columns import Notation

    has_no_sheet = arguments.samples is None and not arguments.flip_signs
    has_rows_in_time = has_no_sheet and arguments.command == "resample" and arguments.errors == "serial"
    is_one_table = has_rows_in_time or (has_no_sheet and bool(arguments.group or arguments.predictor))
    if has_no_sheet and arguments.sample is not None and (not is_one_table or os.path.exists(arguments.sample)):
        arguments.samples, arguments.sample = arguments.sample, None  # it has always been short for --samples
    elif has_no_sheet and not is_one_table:
        raise ValueError(
            "give a sheet with --samples, or --flip-signs, or --group for a table with a row for each sample "
            f"(see `jaxmt {arguments.command} --help`)"
        )
    named = SheetColumns(*(vars(arguments)[name] for name in SheetColumns._fields))
    if arguments.flip_signs:
        warn_if_given(arguments, SheetColumns._fields, "without --samples")
        named = SheetColumns()
    if arguments.samples is None:
        warn_if_given(arguments, ["samples_separator"], "without --samples")
    reading = Reading(
        Format(arguments.separator, arguments.encoding, arguments.sheet),
        named,
        Notation(arguments.na or (), arguments.decimal),
        arguments.columns,
        arguments.where or (),
        arguments.samples_separator,
        has_rows_in_time,
    )
    return read_matrix(arguments.matrix, arguments.samples, reading)


def _describe(matrix: "Matrix") -> None:
    samples = matrix.x.names[0]
    names = "" if samples[0].startswith("row ") else f": {listing(samples, 12)}"
    print(
        f"Read {counted(len(samples), 'sample')}{names}" + ("" if names.endswith("...") else "."),
        *matrix.remarks,
        sep="\n",
        file=sys.stderr,
    )


def _one_or_each(values: list[T]) -> T | list[T]:
    return values[0] if len(values) == 1 else values


def _options(arguments: Namespace, matrix: "Matrix") -> dict[str, Any]:
    """The keyword arguments that `fit` and `resample` share."""
    from jaxmt.tables.notation import read_number

    options = matrix.design | {name: vars(arguments)[name] for name in _AS_IN_PYTHON}
    options["better"] = _one_or_each(arguments.better)
    if (control := arguments.control) is not None:
        labels = options.get("groups") or [""]
        number = read_number(control) if not isinstance(labels[0], str) else None
        options["contrasts"] = float(number.number) if number else control
    return options


def _write(matrix: "Matrix", new: dict[str, Values], contrasts: tuple[str, ...] | None, output: str | None) -> None:
    """Write the results beside the matrix's annotation.

    With contrasts, there is a row for each of them and each feature.
    """
    from jaxmt.tables.writer import write_columns

    annotation, columns = matrix.annotation, {name: np.ravel(values) for name, values in new.items()}
    if contrasts is not None:
        columns = {"contrast": np.repeat(contrasts, annotation.rows)} | columns
        annotation = annotation.with_rows(np.tile(np.arange(annotation.rows), len(contrasts)))
    write_columns(annotation, columns, output)


def fit(arguments: Namespace) -> None:
    output = checked_output(arguments)
    with held_warnings() as said:
        matrix = _read(arguments)
        found = jaxmt.fit(matrix.x, margin=_one_or_each(arguments.margin), **_options(arguments, matrix))
        if output or not arguments.json:
            _write(matrix, {name: getattr(found, name) for name in FIELDS}, found.contrasts, output)
    if arguments.json:
        missing, samples = int(np.isnan(found.p).sum()), matrix.x.names[0]
        fields = {
            "n": np.size(found.p) - missing,
            "missing": missing,
            "statistic": found.name,
            "assumes": found.assumes,
        }
        fields |= {"statement": str(found), "samples": len(samples), "columns": samples, "contrasts": found.contrasts}
        print(to_json(fields | {"remarks": matrix.remarks, "warnings": said}))
    _describe(matrix)
    print(found, file=sys.stderr)


def _clusters(arguments: Namespace, tests: "jaxmt.Resampled") -> "jaxmt.Clusters | None":
    if arguments.clusters is None and arguments.tfce is None:
        return None
    threshold = None if arguments.clusters is True else arguments.clusters
    return tests.clusters(arguments.alpha, threshold=threshold, tfce=arguments.tfce)


def resample(arguments: Namespace) -> None:
    output = checked_options(arguments)
    with held_warnings() as said:
        matrix = _read(arguments)
        options = _options(arguments, matrix)
        options |= {"resamples": arguments.resamples, "seed": arguments.seed, "errors": arguments.errors}
        tests = jaxmt.resample(matrix.x, block_length=arguments.block_length, **options)
        assert tests.fit is not None
        result, bound = tests.correct(arguments.alpha), tests.posthoc(arguments.alpha)
        by_fdp, largest = tests.correct(arguments.alpha, arguments.gamma), bound.largest(arguments.gamma)
        clusters = _clusters(arguments, tests)
        about_clusters = [] if clusters is None else [str(clusters)]
        if output or not arguments.json:
            new = {"statistic": tests.statistic, "p": tests.p, "p_adjusted": result.adjusted, "rejected": result.reject}
            new |= {"in_largest_set": largest, "p_adjusted_fdp": by_fdp.adjusted, "rejected_fdp": by_fdp.reject}
            new |= {"effect": tests.fit.effect, "se": tests.fit.se, "samples": tests.fit.samples}
            if clusters is not None:
                new |= {"cluster": clusters.labels, "cluster_score": clusters.score}
                new |= {"p_adjusted_cluster": clusters.adjusted, "rejected_cluster": clusters.reject}
            _write(matrix, new, tests.fit.contrasts, output)
    if arguments.json:
        samples = matrix.x.names[0]
        fields = {
            name: getattr(tests, name) for name in ("n", "missing", "resamples", "complete", "assumes", "covariates")
        }
        fields |= {"count": result.count, "largest": int(largest.sum()), "discoveries": bound.discoveries()}
        fields |= {"statistic": tests.name, "alpha": result.alpha, "gamma": arguments.gamma, "samples": len(samples)}
        fields |= {"count_fdp": by_fdp.count, "statement_fdp": str(by_fdp), "statement": str(result)}
        if clusters is not None:
            fields |= {"count_clusters": clusters.count, "statement_clusters": about_clusters[0]}
        print(
            to_json(fields | {"columns": samples, "groups": tests.labels, "remarks": matrix.remarks, "warnings": said})
        )
    _describe(matrix)
    about_sets = about_largest_set(largest.sum(), arguments.gamma)
    print(tests, result, by_fdp, f"{bound}\n{about_sets}", *about_clusters, sep="\n\n", file=sys.stderr)
