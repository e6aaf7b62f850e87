"""Row and column maxima of a staircase matrix, for presolve, scaling and repair, in linear time."""

import numpy as np

from jaxmt.core.staircase import Staircase


def _best_by_pivot(a: Staircase, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column, the top score among the rows that turn there, and a row that has it."""
    best, row = np.zeros(a.chain.size), np.zeros(a.chain.size, np.int64)
    np.maximum.at(best, a.pivot, score)
    winners = np.flatnonzero(score == best[a.pivot])
    row[a.pivot[winners]] = winners
    return best, row


def _max_before(values: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(np.append(0, values[:-1]))


def _max_after(values: np.ndarray) -> np.ndarray:
    return _max_before(values[::-1])[::-1]


def _leader_before(best: np.ndarray, row: np.ndarray) -> np.ndarray:
    """For each column, the row with the top score among those that turn left of it."""
    return row[_max_before(np.where(best >= _max_before(best), np.arange(best.size), 0))]


def column_maxima(a: Staircase, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """max_i factor[i] · A[i, j] for each column j, and the row i that gives it.

    In the step-up tail only the nearest and the heaviest row are tried, so a value there may fall short.
    It is always attained by the row returned, which is all that a cap or a scale needs.
    """
    best, row = _best_by_pivot(a, factor * a.scale)
    candidates = [_leader_before(best[::-1], row[::-1])[::-1], _best_by_pivot(a, factor * a.diagonal)[1]]
    if a.far.any():
        candidates.append(_leader_before(*_best_by_pivot(a, factor * a.far)))
    if a.distance.any():
        best, row = _best_by_pivot(a, factor * a.scale * (a.distance > 0))
        candidates += [_leader_before(best, row), _leader_before(np.sign(best), row)]
    columns = np.arange(a.chain.size)
    top, source = np.zeros(columns.size), np.zeros(columns.size, np.int64)
    for rows in candidates:
        value = factor[rows] * a.entries(rows, columns)
        top, source = np.maximum(top, value), np.where(value > top, rows, source)
    return top, source


def row_maxima(a: Staircase, factor: np.ndarray) -> np.ndarray:
    """max_j A[i, j] · factor[j] for each row i. In the tail only the next column is tried."""
    left = a.scale * _max_before(a.chain * factor)[a.pivot]
    right = a.far * _max_after(a.suffix * factor)[a.pivot]
    following = np.minimum(a.pivot + 1, factor.size - 1)
    beside = a.entries(np.arange(a.pivot.size), following) * factor[following]
    return np.maximum.reduce([left, a.diagonal * factor[a.pivot], beside, right])


def max_over_rows_of_column(a: Staircase, values: np.ndarray) -> np.ndarray:
    """For each column, the largest of the nonnegative `values` among the rows where it is not zero."""

    def by_pivot(present: np.ndarray) -> np.ndarray:
        best = np.zeros(a.chain.size)
        np.maximum.at(best, a.pivot, np.where(present > 0, values, 0))
        return best

    turning = by_pivot(a.scale)
    left = np.where(a.chain > 0, _max_after(turning), 0)
    right = np.where(a.suffix > 0, _max_before(by_pivot(a.far)), 0)
    return np.maximum.reduce([left, turning, right, _max_before(by_pivot(a.distance))])
