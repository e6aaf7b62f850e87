"""Exact p-values of every outcome of a test on counts. The formulas serve NumPy and JAX, with a row for each test.

Outcomes are numbered from the least that is possible, and a row's `last` is the number of its largest.
"""

from typing import Literal, TypeAlias

import numpy as np

from jaxmt._jax.arrays import namespace
from jaxmt._jax.types import ArrayT

Alternative: TypeAlias = Literal["two-sided", "greater", "less"]
"""What an exact test looks for, as in SciPy."""

_TIE = {8: 1e-7, 4: 1e-4}  # by the size of a float: probabilities so close are equal. The first is R's


def _probabilities(rise: ArrayT, fall: ArrayT, last: ArrayT) -> ArrayT:
    """The probabilities of a unimodal law in which P(k + 1) / P(k) is rise / fall.

    The logarithms are summed outwards from the mode, so they keep their digits however large the margins are.
    """
    xp = namespace(rise)
    outcome = xp.arange(rise.shape[1], dtype=rise.dtype)[None]
    steps = xp.log(xp.where(outcome < last, rise, 1) / xp.where(outcome < last, fall, 1))
    down_to_the_right = xp.pad(xp.cumsum(xp.minimum(steps, 0), axis=1)[:, :-1], ((0, 0), (1, 0)))
    down_to_the_left = xp.cumsum(xp.maximum(steps, 0)[:, ::-1], axis=1)[:, ::-1]
    heights = xp.where(outcome <= last, xp.exp(down_to_the_right - down_to_the_left), 0)
    return heights / heights.sum(axis=1, keepdims=True)


def hypergeometric(first_row: ArrayT, first_column: ArrayT, total: ArrayT, width: int) -> ArrayT:
    """The law of a table's first cell given its margins, which are columns."""
    xp = namespace(total)
    least, most = xp.maximum(first_row + first_column - total, 0), xp.minimum(first_row, first_column)
    cell = least + xp.arange(width, dtype=total.dtype)[None]
    opposite = total - first_row - first_column + cell
    return _probabilities((first_row - cell) * (first_column - cell), (cell + 1) * (opposite + 1), most - least)


def binomial(trials: ArrayT, chance: ArrayT, width: int) -> ArrayT:
    successes = namespace(trials).arange(width, dtype=trials.dtype)[None]
    return _probabilities((trials - successes) * chance, (successes + 1) * (1 - chance), trials)


def _two_sided(probabilities: ArrayT, is_possible: ArrayT) -> ArrayT:
    """The chance of an outcome that is no more likely. In a unimodal law, at most one other is as likely."""
    xp = namespace(probabilities)
    keys = xp.where(is_possible, probabilities, 2)
    order = xp.argsort(keys, axis=1)
    rising, sums = xp.take_along_axis(keys, order, 1), xp.cumsum(xp.take_along_axis(probabilities, order, 1), axis=1)
    ties_with_the_next = rising[:, 1:] <= rising[:, :-1] * (1 + _TIE[keys.dtype.itemsize])
    sums = xp.concatenate([xp.where(ties_with_the_next, sums[:, 1:], sums[:, :-1]), sums[:, -1:]], axis=1)
    return xp.take_along_axis(sums, xp.argsort(order, axis=1), 1)


def p_values(probabilities: ArrayT, last: ArrayT, alternative: str) -> ArrayT:
    """The p-value of each outcome; exactly 1 for the least extreme, and for those that are not possible."""
    xp = namespace(probabilities)
    is_possible = xp.arange(probabilities.shape[1], dtype=last.dtype)[None] <= last
    if alternative == "two-sided":
        sums = _two_sided(probabilities, is_possible)
    elif alternative == "less":
        sums = xp.cumsum(probabilities, axis=1)
    else:
        sums = xp.cumsum(probabilities[:, ::-1], axis=1)[:, ::-1]
    whole = xp.where(is_possible, sums, 0).max(axis=1, keepdims=True)
    return xp.where(is_possible & (sums < whole), xp.minimum(sums, 1), np.float32(1))
