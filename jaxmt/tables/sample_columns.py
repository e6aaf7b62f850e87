"""Which columns hold measurements when no sheet says so, and which only look as if they did."""

import re
from collections.abc import Collection, Sequence

from jaxmt._host.options import option
from jaxmt._host.text import listing
from jaxmt.tables import columns, tools
from jaxmt.tables.grid import Grid
from jaxmt.tables.notation import MISSING, is_number, tidy
from jaxmt.tables.sample_names import Finder

_ANNOTATION = re.compile(
    r"(?:gene|transcript|probe|tx|chrom)? ?(?:start|end|stop|length|width|id|pos|position|number)"
    r"|chr|chrom|chromosome|strand|bp|entrez(?: ?gene)?(?: id)?|gc(?: content)?|mz|m z|rt|mass|score|rank|index"
    r"|(?:row )?(?:total|sum|mean|average|median|sd)|base mean|ave expr|log2? ?(?:fc|fold change)|statistic"
)
_IDENTIFIER = re.compile(r"|.*(?:id|code|gene|probe|name|feature|index|number|entrez).*")
_ABOUT_A_SAMPLE = re.compile(rf"|(?:.* )?id|year|(?:pair|block|batch|plate|site|strat[au]m?)(?: .*)?|{tools.SUBJECTS}")
_CELLS_JUDGED = 20


def _cells(grid: Grid, at: int) -> list[str]:
    """A column's first cells that are filled."""
    cells = (cell for cell in grid.columns[at][:2000].to_pylist() if tidy(cell) not in MISSING)
    return [cell for cell, _ in zip(cells, range(_CELLS_JUDGED), strict=False)]


def _is_numeric(cell: str) -> bool:
    return is_number(cell) or re.fullmatch(r"[-+]?\d[\d.,'’\s]*", cell.strip()) is not None


def holds_numbers(grid: Grid, at: int) -> bool:
    cells = _cells(grid, at)
    return 2 * sum(map(_is_numeric, cells)) > len(cells)


def _holds_whole_numbers(grid: Grid, at: int) -> bool:
    return all(cell.strip().isdecimal() for cell in _cells(grid, at))


def _stem(name: str) -> str:
    return re.sub(r"[\d\W_]+", "", name).lower()


def first_holds_identifiers(grid: Grid) -> bool:
    return not holds_numbers(grid, 0) or bool(grid.has_header and _IDENTIFIER.fullmatch(columns.words(grid.names[0])))


def _first_is_a_sample(grid: Grid, names: list[str], others: list[int]) -> bool:
    """Whether the first column is a sample.

    Identifiers may be numbers too, but they are whole and distinct, or are called what they are.
    """
    if first_holds_identifiers(grid):
        return False
    cells = _cells(grid, 0)
    named_alike = grid.has_header and any(_stem(names[0]) == _stem(names[at]) for at in others)
    return named_alike or not (_holds_whole_numbers(grid, 0) and len(set(cells)) == len(cells))


def named_columns(grid: Grid, wanted: Sequence[str]) -> list[int]:
    """Find columns, each by its name or number, or a run of them as FIRST:LAST."""
    find = Finder(grid.names)

    def places(name: str) -> list[int]:
        if len(found := find(name)) == 1:
            return found
        if name.count(":") == 1 and not columns.named(grid.names, name):
            (first,), (last,) = map(places, name.split(":"))
            return list(range(min(first, last), max(first, last) + 1))
        return [columns.find(grid.names, name, "columns")]

    found = [at for name in wanted for at in places(name)]
    if len(set(found)) < len(found):
        raise ValueError(f"{option('columns')} names a column more than once")
    return found


def likely_features(grid: Grid, taken: Collection[int], notes: list[str]) -> list[int]:
    """In a table with a row for each sample: the columns of numbers, but for those that the design has `taken`."""
    numeric = [at for at in range(len(grid.columns)) if at not in taken and holds_numbers(grid, at)]
    annotation = [at for at in numeric if _ABOUT_A_SAMPLE.fullmatch(columns.words(grid.layout.names[at]))]
    if annotation:
        shown = listing([grid.names[at] for at in annotation], 8)
        notes.append(
            f"the columns {shown} seem to describe the samples, and were not tested; to leave no doubt, name the "
            f"features with {option('columns')}"
        )
    if len(annotation) == len(numeric):
        raise ValueError(f"no column of numbers is left to test among {listing(grid.names, 12)}")
    return [at for at in numeric if at not in annotation]


def likely_samples(grid: Grid, notes: list[str]) -> list[int]:
    names, settle = [name.strip() for name in grid.layout.names], f"name the samples with {option('columns')}"
    numeric = [at for at in range(1, len(names)) if holds_numbers(grid, at)]
    if _first_is_a_sample(grid, names, numeric):
        numeric.insert(0, 0)
        notes.append(
            f"the matrix seems to have no identifiers, so {grid.label(0)} was taken as a sample; else {settle}"
        )
    elif not first_holds_identifiers(grid):
        notes.append(f"{grid.label(0)} holds numbers, and was taken as the identifiers; if it is a sample, {settle}")
    annotation = [
        at for at in numeric if _ANNOTATION.fullmatch(columns.words(names[at])) or columns.is_plainly_p(names[at])
    ]
    if annotation:
        shown = listing([names[at] for at in annotation], 8)
        notes.append(f"the columns {shown} look like annotation, and were left out; to leave no doubt, {settle}")
    samples = [at for at in numeric if at not in annotation]
    whole = [at for at in samples if _holds_whole_numbers(grid, at)]
    if 0 < 2 * len(whole) < len(samples) and grid.rows >= 5:
        shown = listing([names[at] for at in whole], 8)
        notes.append(f"only the columns {shown} hold whole numbers; if they are annotation, {settle}")
    return samples
