"""A plan of looks in words, and as a table."""

import numpy as np

from jaxmt._host.text import counted
from jaxmt.sequential.designs import Designs
from jaxmt.sequential.spending import SPENDING

MOST_SHOWN = 12
_ALL_SPENT = 1 - 1e-9  # fractions that add up to 1 may fall short by their rounding


def _spending_of(designs: Designs, row: int) -> str:
    function = list(SPENDING.values())[designs.spending[row]]
    return function.title + (f" ({function.parameter} = {designs.parameter[row, 0]:g})" if function.parameter else "")


def statement(designs: Designs, n: int | None, sides: int) -> str:
    rows = np.column_stack([designs.spending, np.nan_to_num(designs.parameter)])
    spending = f"{_spending_of(designs, 0)} spending" if (rows == rows[0]).all() else "several spending functions"
    looks = counted(designs.times.shape[1], "look")
    family = "" if n is None else f" at {counted(n, 'hypothesis', 'hypotheses')}"
    sentence = f"{looks}{family}, {'one' if sides == 1 else 'two'}-sided, with {spending}."
    last_times = np.where(np.isnan(designs.information), 0, designs.times).max(axis=1)
    if not (short := int(np.count_nonzero(last_times < _ALL_SPENT))):
        return sentence
    whose = f" of {counted(short, 'hypothesis', 'hypotheses')}" if last_times.size > 1 else ""
    return f"{sentence} Some of alpha stays unspent, since the last time{whose} is below 1."


def _cell(information: float, time: float) -> str:
    if np.isnan(information):
        return "-"
    return f"{information:.4g}" if time == information else f"{information:.4g} ({time:.3g})"


def table(designs: Designs, names: tuple[str, ...] | None) -> list[list[str]]:
    """The information at each look, with the time in brackets where that differs."""
    count, looks = designs.times.shape
    shown, rest = range(min(looks, MOST_SHOWN)), ["..."] * (looks > MOST_SHOWN)
    rows = [["information (time)", *(f"look {look + 1}" for look in shown), *rest, "spending"]]
    for row in range(min(count, MOST_SHOWN)):
        name = "all" if count == 1 else names[row] if names else f"row {row}"
        cells = (_cell(float(designs.information[row, look]), float(designs.times[row, look])) for look in shown)
        rows.append([name, *cells, *rest, _spending_of(designs, row)])
    return rows
