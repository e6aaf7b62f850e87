"""The presolved LP handed to SciPy's HiGHS: the fallback, and the second opinion."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from jaxmt.core.staircase import Staircase
from jaxmt.lp.program import PrimalDual
from jaxmt.lp.scaling import Scaled

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

MAX_ENTRIES = 15_000_000


def count_entries(scaled: Scaled) -> int:
    """The nonzero entries that HiGHS would have to hold."""
    a, free = scaled.a, scaled.program.cap > 0
    chain, every = np.cumsum(free & (a.chain > 0)), np.cumsum(free)
    right = np.where(a.far > 0, every[-1] - every[a.pivot], 0)
    return int(np.sum((chain[a.pivot] + right + 1)[a.scale > 0]))


def _explicit_rows(a: Staircase, free: np.ndarray) -> sparse.csr_array:
    size = a.pivot.size
    # The pivots are added apart. Without entries right of them only the chain is left, and that is sparse.
    columns = np.flatnonzero(free if a.far.any() else free & (a.chain > 0))
    index = np.arange(size)
    out = [sparse.coo_array((a.diagonal, (index, a.pivot)), shape=(size, size))]
    for rows in np.array_split(index, 1 + size * columns.size // 2**22):
        block = np.where(a.pivot[rows, None] == columns, 0, a.entries(rows[:, None], columns[None, :]))
        i, j = np.nonzero(block)
        out.append(sparse.coo_array((block[i, j], (rows[i], columns[j])), shape=(size, size)))
    data, i, j = map(np.concatenate, zip(*((part.data, part.row, part.col) for part in out), strict=True))
    return sparse.csr_array((data, (i, j)), shape=(size, size))


def _interruptibly(call: Callable[[], object]) -> "OptimizeResult":
    """HiGHS does not look for Ctrl-C, so it runs on a thread that the caller can abandon."""
    outcome: Future[OptimizeResult] = Future()

    def work() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return outcome.result()


def solve(scaled: Scaled, seconds: float) -> PrimalDual | None:
    """The optimal point, or None if HiGHS fails or runs out of time."""
    program, constraints = scaled.program, scaled.constraints
    size = program.cap.size
    rows = sparse.diags_array(constraints.row_scale) @ _explicit_rows(scaled.a, program.cap > 0)
    orders = sparse.diags_array(constraints.order_scale) @ (sparse.eye_array(size) - sparse.eye_array(size, k=1))
    matrix = sparse.vstack([rows, orders]) @ sparse.diags_array(constraints.column_scale)
    # HiGHS drops entries below 1e-9 and has absolute tolerances, so it gets the rows magnified.
    magnify = 1e3
    call = partial(
        linprog,
        -program.objective * magnify,
        A_ub=matrix * magnify,
        b_ub=program.limit * magnify,
        bounds=np.column_stack([np.zeros(size), program.cap]),
        method="highs",
        options={
            "primal_feasibility_tolerance": 1e-9,
            "dual_feasibility_tolerance": 1e-9,
            "time_limit": seconds,
        },
    )
    result = _interruptibly(call)
    return PrimalDual(result.x, -result.ineqlin.marginals) if result.success else None
