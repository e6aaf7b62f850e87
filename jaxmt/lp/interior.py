"""Mehrotra's interior-point method, for the LPs that presolve cannot cut down.

Their many nearly parallel rows stall a first-order method. Here a step costs linear time too, by `lp.normal`, and a
few dozen steps are enough.
"""

from collections.abc import Callable, Iterator

import numpy as np

from jaxmt.lp.normal import NormalEquations
from jaxmt.lp.program import PrimalDual
from jaxmt.lp.scaling import Scaled

MAX_SIZE = 2**18  # it holds about 4 KB for each variable
_MOST_STEPS = 200
_REFINEMENTS = 4


class _Inequalities:
    """All that binds, as G x ≤ limit: the rows, the order, x ≤ cap and −x ≤ 0."""

    def __init__(self, scaled: Scaled) -> None:
        program, self.constraints = scaled.program, scaled.constraints
        scales, self.size, self.free = self.constraints[1:], program.cap.size, program.cap > 0
        touched = scaled.a.matvec(1.0 * self.free) > 0
        present = [(scales[0] > 0) & touched, (scales[1] > 0) & self.free, self.free, self.free]
        self.present = np.concatenate(present)
        self.limit = np.concatenate([program.limit, program.cap, np.zeros(self.size)])[self.present]
        self.normal = NormalEquations(scaled.a, np.flatnonzero(present[0]), scales[2] * self.free)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Arrange values of the inequalities as (kind of inequality, place)."""
        full = np.zeros(self.present.size)
        full[self.present] = values
        return full.reshape(4, -1)

    def matvec(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([self.constraints.matvec(x), x, -x])[self.present]

    def rmatvec(self, y: np.ndarray) -> np.ndarray:
        full = self.spread(y)
        return self.free * (self.constraints.rmatvec(full[:2].ravel()) + full[2] - full[3])

    def solver(self, weights: np.ndarray) -> Callable[..., np.ndarray]:
        """A solver for Gᵀ diag(weights) G."""
        rows, orders, upper, lower = self.spread(weights)
        scales = self.constraints
        return self.normal.factor(
            rows * scales.row_scale**2, orders * scales.order_scale**2, upper + lower + ~self.free
        )


def _reach(values: np.ndarray, change: np.ndarray) -> float:
    """The longest step, up to 1, that keeps the values nonnegative."""
    return 1 / max(float((-change / values).max()), 1)


def _step(g: _Inequalities, objective: np.ndarray, x: np.ndarray, slack: np.ndarray, y: np.ndarray) -> tuple:
    weights, solve = y / slack, g.solver(y / slack)
    excess, unmet = g.matvec(x) + slack - g.limit, objective - g.rmatvec(y)

    def direction(target: np.ndarray, refinements: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Newton's direction, towards slack · y = target."""
        dx, ds, dy = np.zeros(x.size), -excess, target / slack - y + weights * excess
        error = np.inf
        for _ in range(1 + refinements):
            residual = unmet - g.rmatvec(dy)
            before, error = error, np.abs(residual).max()
            if error < 1e-14 or error > before / 2:
                break
            more = solve(residual)
            moved = g.matvec(more)
            dx, ds, dy = dx + more, ds - moved, dy + weights * moved
        return dx, ds, dy

    _, ds, dy = direction(np.zeros(y.size), 0)
    mean = np.mean(slack * y)
    hoped = np.mean((slack + _reach(slack, ds) * ds) * (y + _reach(y, dy) * dy))
    dx, ds, dy = direction((hoped / mean) ** 3 * mean - ds * dy, _REFINEMENTS)
    primal, dual = 0.99 * _reach(slack, ds), 0.99 * _reach(y, dy)
    return x + primal * dx, slack + primal * ds, y + dual * dy


def iterates(scaled: Scaled) -> Iterator[tuple[PrimalDual, float]]:
    """Ever better points, each with its relative gap, until rounding puts an end to it."""
    g, cap = _Inequalities(scaled), scaled.program.cap
    objective, x = scaled.program.objective * g.free, cap / 2
    slack = np.maximum(np.abs(g.matvec(x)), g.limit) + 1e-3 * cap.mean()
    y = (objective @ cap or 1) / slack / slack.size * 10
    for _ in range(_MOST_STEPS):
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                x, slack, y = _step(g, objective, x, slack, y)
        except (np.linalg.LinAlgError, FloatingPointError):
            return
        gap = float(slack @ y / (g.limit @ y))
        yield PrimalDual(x, g.spread(y)[:2].ravel()), gap
        if gap < 1e-15:
            return
