"""Tables with a row for each term of a model, of which only one term is the hypothesis."""

import re
from collections.abc import Collection

import numpy as np

from jaxmt._host.options import option
from jaxmt._host.text import counted, listing
from jaxmt.tables import columns, tools
from jaxmt.tables.conditions import labels_of
from jaxmt.tables.grid import Grid


def _advice(name: str, terms: list[str]) -> str:
    example = next((term for term in terms if term.lower() not in tools.INTERCEPTS), terms[0])
    where = option("where", f"{name}={example}")
    return f"column {name!r} has rows for several terms ({listing(terms, 6)}); pick one, as with {where}"


def _main_term(name: str, counts: dict[str, int], of_variants: bool, notes: list[str]) -> str | None:
    # A main term that was retyped, as `add`, must not pass for a covariate.
    tested = [
        term
        for term in counts
        if re.fullmatch(tools.VARIANT_TERMS, term) or columns.words(term).upper() in tools.MAIN_TERMS
    ]
    if not tested or not (of_variants or max(counts[term] for term in tested) > 1):
        if of_variants and max(counts.values()) > 1:
            notes.append(f"all rows were taken as one family, but {_advice(name, list(counts))}")
        return None
    if len(tested) == len(counts):
        notes.append(f"all rows were taken as one family, but {_advice(name, tested)}")
        return None
    if len(tested) > 1 or tested[0].upper() not in tools.MAIN_TERMS:
        raise ValueError(f"covariates must stay out of the family, and {_advice(name, tested)}")
    return tested[0]


def main_rows(
    grid: Grid, rows: np.ndarray, settled: Collection[int], notes: list[str], remarks: list[str]
) -> np.ndarray:
    """The `rows` that test the main term. The user has spoken about the `settled` columns."""
    names = [columns.words(name) for name in grid.layout.names]
    for index, words in enumerate(names):
        if index in settled or not (words == tools.TERM_COLUMN or words in tools.OTHER_TERM_COLUMNS):
            continue
        name, (terms, codes) = grid.layout.names[index].strip(), labels_of(grid, [index], rows)
        sizes = np.bincount(codes, minlength=len(terms)).tolist()
        counts = {term: size for term, size in zip(terms, sizes, strict=True) if term not in (None, "NA")}
        if len(counts) < 2:
            continue
        if words != tools.TERM_COLUMN:
            if any(term.lower() in tools.INTERCEPTS and size > 1 for term, size in counts.items()):
                notes.append(f"all rows were taken as one family, but {_advice(name, list(counts))}")
        elif main := _main_term(name, counts, bool(tools.VARIANT_COLUMNS & set(names)), notes):
            others = [term for term in counts if term != main]
            remarks.append(
                f"Only the {counted(counts[main], 'row')} with {name}={main} count; "
                f"the others ({listing(others, 6)}) are covariates, and stay unadjusted."
            )
            rows = codes == terms.index(main)
    return rows
