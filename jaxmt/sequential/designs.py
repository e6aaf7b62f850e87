"""The distinct designs among a family's hypotheses, so that equal ones are solved only once."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from jaxmt._jax.arrays import distinct_rows, namespace, over_rows
from jaxmt._jax.types import Array
from jaxmt.sequential.boundaries import spending_bounds
from jaxmt.sequential.spending import SPENDING

_VALUES_AT_ONCE = 2**18  # they stay in a core's cache


@cache
def _solver(nodes: int, *, traced: bool) -> Callable[..., Array]:
    """The function that solves for the bounds.

    In JAX it is compiled, so that `grad` without `jit` does not trace the loops again at each call.
    """
    if not traced:
        return partial(spending_bounds, nodes=nodes)
    import jax

    return jax.jit(partial(spending_bounds, nodes=nodes))


class Designs(NamedTuple):
    """Group-sequential designs. Each array has a row for each design."""

    information: Array  # (design, look); NaN where nothing is tested
    times: Array
    parameter: Array  # (design, 1); NaN where the spending function has none
    spending: np.ndarray  # each one's place in `SPENDING`
    nodes: int

    def only(self, rows: np.ndarray) -> "Designs":
        return Designs(self.information[rows], self.times[rows], self.parameter[rows], self.spending[rows], self.nodes)

    def distinct(self, *more_columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `distinct_rows`, for concrete designs."""
        return distinct_rows(np.column_stack([*self[:4], *more_columns]))

    def log_shares(self, log_alpha: Array) -> Array:
        """The log shares of α that are spent by each look, from (design, level) to (design, level, look)."""
        xp, log_alpha = namespace(log_alpha), log_alpha[..., None]
        information, times, parameter = (xp.asarray(each, log_alpha.dtype)[:, None] for each in self[:3])
        spends = ~xp.isnan(information) & (times > 0)
        is_early = spends & (times < 1)
        time, shares = xp.where(is_early, times, 0.5), xp.zeros_like(log_alpha)
        for place, function in enumerate(SPENDING.values()):
            if (is_its := (self.spending == place)[:, None, None]).any():
                own = function.log_share(log_alpha, time, xp.where(is_its & ~xp.isnan(parameter), parameter, 1))
                shares = xp.where(is_its & is_early, own, shares)
        return xp.where(spends, shares, -np.inf)

    def bounds(self, log_alpha: Array) -> Array:
        """The one-sided z. From (design, level) to (design, level, look)."""
        xp, shares = namespace(log_alpha), self.log_shares(log_alpha)
        information = xp.broadcast_to(xp.asarray(self.information, shares.dtype)[:, None], shares.shape)
        rows = (each.reshape(log_alpha.size, -1) for each in (log_alpha, shares, information))
        at_once = (_VALUES_AT_ONCE if xp is np else 16 * _VALUES_AT_ONCE) // self.nodes**2
        return over_rows(_solver(self.nodes, traced=xp is not np), *rows, at_once=at_once).reshape(shares.shape)
