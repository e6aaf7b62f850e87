"""Find a table's header among its first rows, whatever stands above it."""

import re
from collections import Counter
from itertools import islice
from typing import NamedTuple

from jaxmt.tables import columns, tools
from jaxmt.tables.notation import SPACES, is_meant_as_p, is_number, is_value

SAMPLE_ROWS = 400
_ROWS_AFTER_HEADER = 100
RULE_CHARACTERS = r"[\s:|+=─━-]"


class Record(NamedTuple):
    line: int  # its first line, from 1
    cells: list[str]


class HeaderHint(NamedTuple):
    """What marks the header."""

    column: str | None = None  # a name that the user gave
    p_values: bool = True  # without them, it is simply the first full row
    likely_separator: str | None = None  # that of the file before, which saves trying the others
    may_lack_header: bool = False  # whether a first full row of fractions is data


class Layout(NamedTuple):
    names: list[str]
    header_line: int | None
    body_line: int | None  # the line of the first record after the header
    sample: list[list[str]]
    # To compare separators by: a known name, the share of rows that fit, a header that splits.
    evidence: tuple[bool, float, bool]
    above: tuple[Record, ...] = ()  # rows of the table's width above its header


def is_blank(cells: list[str]) -> bool:
    return not any(cell.strip() for cell in cells)


def is_comment(cells: list[str]) -> bool:
    """Whether a row is a comment: not #DIV/0! or #CHROM, and not a row with further cells."""
    return re.match(r"#(?:[\s#]|$)", cells[0]) is not None and is_blank(cells[1:])


def describes_columns(cells: list[str]) -> bool:
    """Whether a row holds types or a fence, or a rule such as Markdown has under its header."""
    if cells[0].lstrip().startswith(tools.DESCRIPTIONS) or re.match(tools.GEO_LINE, cells[0], re.IGNORECASE):
        return True
    if not all(re.fullmatch(f"{RULE_CHARACTERS}*", cell) for cell in cells):
        return False
    return re.search(r"[-=─━]{3}|-:|:-|^\s*\|[\s|-]*-", "|".join(cells)) is not None


def _filled(cells: list[str]) -> list[str]:
    return [text for cell in cells if (text := cell.strip(SPACES + '"'))]


def repeats(header: list[str], cells: list[str]) -> bool:
    """Whether a row repeats the header, as in files that were joined."""
    return _filled(cells) == _filled(header)


def _width(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell.strip()), default=0)


def _align(header: list[str], rows: list[list[str]]) -> list[str]:
    """The header's names, matched to the width of the rows."""
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else len(header)
    filled = max((_width(row) for row in rows if len(row) == width), default=0)
    if _width(header) + 1 == filled and (len(header) < width or header[0].strip()) and len(header) <= width - 1:
        header = ["", *header]  # R leaves out the name of its row names
    elif filled > len(header):
        return header
    return (header + [""] * width)[: max(width, _width(header))]


def _under_header(records: list[Record], at: int, wanted: str | None, known: bool) -> Layout:
    rows = (record.cells for record in records[at + 1 :])
    after = list(
        islice((r for r in rows if not is_comment(r) and not repeats(records[at].cells, r)), _ROWS_AFTER_HEADER)
    )
    names = _align(records[at].cells, after)
    sample = [row for row in after if len(row) == len(names)]
    places = (_p_columns(names, wanted) if known else None) or range(len(names))
    fitting = sum(any(is_value(row[place]) for place in places) for row in sample)
    share = fitting / len(after) if after else 0.5
    body_line = records[at + 1].line if at + 1 < len(records) else None
    above = tuple(row for row in records[:at] if len(row.cells) == len(names) and not row.cells[0].startswith("#"))
    evidence = known and share > 0, share, len(records[at].cells) > 1
    return Layout(names, records[at].line, body_line, sample, evidence, above)


def _p_columns(names: list[str], wanted: str | None) -> list[int]:
    return (columns.named(names, wanted) if wanted and not wanted.isdecimal() else []) or columns.candidates(names)


def _by_known_name(records: list[Record], wanted: str | None) -> Layout | None:
    """The first row that names a p-value column and has numbers right under that name. A title may name one too."""
    best = None
    for at, record in enumerate(records):
        if best is not None and best.evidence[1] > 0.5 and _holds_number(record.cells, best, wanted):
            break  # the data have begun, and a later "P" is somebody's gene
        if best is not None and repeats(best.names, record.cells):
            continue
        if not record.cells[0].startswith("##") and _p_columns(record.cells, wanted):
            layout = _under_header(records, at, wanted, known=True)
            if best is None or layout.evidence >= best.evidence:
                best = layout
    return best


def _holds_number(cells: list[str], layout: Layout, wanted: str | None) -> bool:
    return len(cells) == len(layout.names) and any(
        is_number(cells[place]) for place in _p_columns(layout.names, wanted)
    )


def _by_shape(records: list[Record], wanted: str | None) -> Layout:
    """The header is the row before the first that looks like data, if there is one."""
    width = Counter(len(record.cells) for record in reversed(records)).most_common(1)[0][0]

    def is_data(cells: list[str]) -> bool:
        if width == 1:  # a mistyped number, or a stray row, is no header
            return is_value(cells[0]) or is_meant_as_p(cells[0]) or re.match(r"\s*-?[01][.,]", cells[0]) is not None
        return len(cells) == width and (any(map(is_number, cells)) or any(c.strip() and is_value(c) for c in cells[1:]))

    first = next((at for at, record in enumerate(records) if is_data(record.cells)), 1)
    above = records[first - 1].cells if first else None
    if above is not None and not (is_comment(above) or any(map(is_number, above))):
        return _under_header(records, first - 1, wanted, known=False)
    start = next((at for at, record in enumerate(records[:first]) if any(map(is_number, record.cells))), first)
    rows = [record.cells for record in records[start:] if not is_comment(record.cells)]
    sample = [row for row in rows if len(row) == width]
    share = sum(any(map(is_value, row)) for row in sample) / max(len(rows), 1)
    names = ["p"] if width == 1 else [f"column{index + 1}" for index in range(width)]
    return Layout(names, None, records[start].line if rows else None, sample, (False, share, False))


def _by_gct_preamble(records: list[Record]) -> Layout | None:
    """Find the header of a GCT file.

    GCT states its version and its shape. In version 1.3, rows that describe the samples follow the header.
    """
    if len(records) < 3 or _filled(records[0].cells) not in (["#1.2"], ["#1.3"]):
        return None
    shape = _filled(records[1].cells)
    if len(shape) not in (2, 4) or not all(map(str.isdecimal, shape)):
        return None
    described = int(shape[3]) if len(shape) == 4 else 0
    return _under_header([records[2], *records[3 + described :]], 0, None, known=False)._replace(
        evidence=(True, 1, True)
    )


def _is_a_row_of_data(cells: list[str]) -> bool:
    """Whether a first row is data.

    Samples may be numbered, but not by fractions, negative numbers or a number twice.
    """
    filled = _filled(cells[1:])
    if not filled or not all(map(is_value, filled)):
        return False
    return len(set(filled)) < len(filled) or not all(map(str.isdecimal, filled))


def _by_first_full_row(records: list[Record], header_hint: HeaderHint) -> Layout:
    if layout := _by_gct_preamble(records):
        return layout
    records = [record for record in records if not is_comment(record.cells)] or records
    widths = [_width(record.cells) for record in records]
    width = Counter(reversed(widths)).most_common(1)[0][0]
    at = next((at for at, own in enumerate(widths) if own >= max(width - 1, 2)), 0)
    # R's header is one name short, but so may a title be. Only a title has more names right below it.
    while at + 2 < len(records) and widths[at] < widths[at + 1] and _names_columns(records[at + 1], records[at + 2]):
        at += 1
    after = records[at + 1 : at + 1 + _ROWS_AFTER_HEADER]
    if header_hint.may_lack_header and _is_a_row_of_data(records[at].cells):
        names = [f"column{index + 1}" for index in range(max(widths[at:]))]
        layout = Layout(names, None, records[at].line, [], (False, 0, False))
    else:
        layout = _under_header(records, at, None, known=False)
    # Rows may lack their last, empty cells.
    fitting = sum(len(layout.names) / 2 < len(row.cells) and _width(row.cells) <= len(layout.names) for row in after)
    return layout._replace(evidence=(False, fitting / max(len(after), 1) * (width > 1), width > 1))


def _names_columns(record: Record, below: Record) -> bool:
    """Whether it has text wherever the row below has a number."""
    above_numbers = [ours for ours, theirs in zip(record.cells, below.cells, strict=False) if is_number(theirs)]
    return bool(above_numbers) and not any(cell.strip() and is_value(cell) for cell in above_numbers)


def find_layout(records: list[Record], header_hint: HeaderHint) -> Layout:
    """Find the header.

    `records` are the first rows that are not blank and describe no columns, and there is at least one.
    """
    if not header_hint.p_values:
        return _by_first_full_row(records, header_hint)
    by_name, by_shape = _by_known_name(records, header_hint.column), _by_shape(records, header_hint.column)
    if by_name is None:
        return by_shape
    # A comment above a bare list may well mention p-values.
    return by_name if by_name.evidence[0] or by_shape.evidence[1] <= 0.5 or by_shape.header_line else by_shape
