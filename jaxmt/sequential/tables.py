"""The bounds as smooth functions of α, and their inverses, the sequential p-values (Liu and Anderson 2008).

Solving for each p-value would take a millisecond. So each design is solved at some levels, and interpolated.
docs/mathematics.md gives the errors.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import accumulate, product

import numpy as np

from jaxmt._jax.arrays import namespace
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array, ArrayT
from jaxmt.sequential.designs import Designs
from jaxmt.sequential.normal import log_tail, upper_quantile

# The levels, as the z of a single test: from α = 0.999 to past the least float64, and closest where α is large.
_LEVELS_AS_Z = 2 * np.sinh(np.linspace(np.arcsinh(-3.09 / 2), np.arcsinh(38.8 / 2), 96))
_POINTS_IN_A_STENCIL = 8
# The inverse has an even grid in √(−log p), which needs no search. Only p = 0 reaches its last three points.
_GRID = np.linspace(0, 27.4, 2048)
_LOG_OF_NOTHING = -1e4
_VALUES_AT_ONCE, _REMEMBERED = 2**14, 256


def _interpolated(x: Array, known_x: Array, known_y: Array) -> Array:
    """Interpolate along the last axis, by Neville's scheme on the nearest points, and linearly below the first."""
    xp, count = namespace(known_x), known_x.shape[-1]
    inside = xp.clip(x, known_x[..., :1], known_x[..., -1:])
    above = (inside[..., None] >= known_x[..., None, :]).sum(axis=-1)
    first = xp.clip(above - _POINTS_IN_A_STENCIL // 2, 0, count - _POINTS_IN_A_STENCIL)
    offsets = [xp.take_along_axis(known_x, first + at, -1) - inside for at in range(_POINTS_IN_A_STENCIL)]
    values = [xp.take_along_axis(known_y, first + at, -1) for at in range(_POINTS_IN_A_STENCIL)]
    for span in range(1, _POINTS_IN_A_STENCIL):
        values = [
            values[at] + (values[at] - values[at + 1]) * offsets[at] / (offsets[at + span] - offsets[at])
            for at in range(len(values) - 1)
        ]
    slope = (known_y[..., 1:2] - known_y[..., :1]) / (known_x[..., 1:2] - known_x[..., :1])
    return values[0] + slope * xp.minimum(x - inside, 0)


def _solved_at_the_levels(designs: Designs) -> Array:
    xp, dtype = namespace(designs.times), designs.times.dtype
    log_alpha = np.tile(log_tail(_LEVELS_AS_Z), (len(designs.spending), 1))
    return designs.bounds(xp.asarray(log_alpha, dtype)).swapaxes(1, 2)


class _OneDesign:
    """A concrete design as a key, under which its tables are remembered."""

    def __init__(self, designs: Designs, row: int) -> None:
        self.designs = designs.only(np.array([row]))
        self.key = designs.nodes, *(np.asarray(each).tobytes() for each in self.designs[:4])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _OneDesign) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


@lru_cache(maxsize=_REMEMBERED)
def _remembered_bounds(design: _OneDesign) -> Array:
    return _solved_at_the_levels(design.designs)


def bounds_at_the_levels(designs: Designs) -> Array:
    """The tabulated bounds as (design, look, level), with inf at a look that spends nothing."""
    if namespace(designs.times) is not np:
        return _solved_at_the_levels(designs)
    return np.concatenate([_remembered_bounds(_OneDesign(designs, row)) for row in range(len(designs.spending))])


def _with_stand_ins(bounds: Array) -> tuple[Array, Array, Array]:
    """Whether each look spends anything, the levels as z, and the bounds with harmless ones where it does not."""
    xp = namespace(bounds)
    spends = xp.isfinite(bounds).all(axis=-1, keepdims=True)
    levels = xp.broadcast_to(xp.asarray(_LEVELS_AS_Z, bounds.dtype), bounds.shape)
    return spends, levels, xp.where(spends, bounds, levels)


def interpolated_bounds(known: Array, alpha: Array) -> Array:
    """From `bounds_at_the_levels` and one-sided levels above 0 as (set, hypothesis), to (set, hypothesis, look)."""
    xp, (sets, n) = namespace(known), alpha.shape
    spends, levels, bounds = _with_stand_ins(xp.broadcast_to(known, (n, *known.shape[1:])))
    wanted = xp.broadcast_to(upper_quantile(xp.log(alpha.T))[:, None], (n, known.shape[1], sets))
    return xp.where(spends, _interpolated(wanted, levels, bounds), np.inf).transpose(2, 0, 1)


def bounds_of_sets(designs: Designs, alpha: np.ndarray) -> np.ndarray:
    """`interpolated_bounds` on the host, where a level may be 0."""
    bounds = interpolated_bounds(bounds_at_the_levels(designs), np.where(alpha > 0, alpha, 0.5))
    return np.where(alpha[..., None] > 0, bounds, np.inf)


def _inverse(designs: Designs) -> Array:
    """The logarithm of the least α at which each look rejects the p-values of the grid, as (design, look, point)."""
    known = bounds_at_the_levels(designs)
    xp, (spends, levels, bounds) = namespace(known), _with_stand_ins(known)
    grid = xp.broadcast_to(xp.asarray(_GRID, known.dtype), (*known.shape[:2], _GRID.size))
    log_alpha = _interpolated(grid, xp.sqrt(-log_tail(bounds)), log_tail(levels))
    # No result is below its own p-value. So a lone look, which has all of α, returns that p-value exactly.
    is_lone = ((spends[..., 0].cumsum(axis=1) == 1) & (designs.times >= 1))[..., None]
    is_for_zero = (np.arange(_GRID.size) >= _GRID.size - 3)[None, None]
    return xp.where(spends, xp.where(is_lone | is_for_zero, _LOG_OF_NOTHING, log_alpha), 1)


@lru_cache(maxsize=_REMEMBERED)
def _remembered_inverse(design: _OneDesign) -> Array:
    return _inverse(design.designs)


@pytree("log_alpha", "design")
@dataclass(frozen=True, eq=False)
class SequentialTable:
    """Turns each look's p-values into sequential ones."""

    log_alpha: Array  # (design, look, point of the grid), for one side
    design: Array | None  # each hypothesis's; None if they share one
    sides: int

    @staticmethod
    def of(designs: Designs, sides: int) -> "SequentialTable":
        if namespace(designs.times) is not np:
            rows = len(designs.spending)
            return SequentialTable(_inverse(designs), np.arange(rows, dtype=np.int32) if rows > 1 else None, sides)
        firsts, design = designs.distinct()
        tables = np.concatenate([_remembered_inverse(_OneDesign(designs, row)) for row in firsts])
        return SequentialTable(tables, design.astype(np.int32) if firsts.size > 1 else None, sides)

    def least_levels(self, p: Array, log_p: Array) -> Array:
        """The least α at which each look rejects by itself, for p-values as (look, ..., hypothesis) with no NaN."""
        xp, (_, looks, points) = namespace(p), self.log_alpha.shape
        table, step = xp.asarray(self.log_alpha, p.dtype).reshape(-1), float(_GRID[1])
        start = (points * np.arange(len(p), dtype=np.int32)).reshape(-1, *[1] * (p.ndim - 1))
        if self.design is not None:
            start = start + (looks * points * self.design).reshape(*[1] * (p.ndim - 1), -1)
        place = xp.sqrt(xp.clip(math.log(self.sides) - log_p, 1e-12, float(_GRID[-1]) ** 2)) * (1 / step)
        middle = xp.clip(xp.rint(place), 1, points - 2)
        offset, at = place - middle, middle.astype(np.intp if xp is np else np.int32) + start
        before, here, after = (table.take(at + shift, mode="clip") for shift in (-1, 0, 1))
        parabola = here + offset / 2 * (after - before + offset * ((after - here) - (here - before)))
        least = self.sides * xp.exp(xp.minimum(parabola, 1))
        return xp.minimum(xp.maximum(least, p), 1)

    def sequential(self, p: ArrayT, log_p: ArrayT) -> ArrayT:
        """The running minimum of `least_levels` over the looks."""
        xp = namespace(p)
        return xp.stack(list(accumulate(self.least_levels(p, log_p), xp.minimum)))

    def of_rows(self, p: np.ndarray) -> np.ndarray:
        """`sequential` on the host, for (family, hypothesis, look) with NaN as 1, in parts that stay in the cache."""
        (families, n, looks), found = p.shape, np.empty(p.shape)
        height, width = max(_VALUES_AT_ONCE // (n * looks), 1), _VALUES_AT_ONCE // looks
        for top, left in product(range(0, families, height), range(0, n, width)):
            part = np.s_[top : top + height, left : left + width]
            own = self if self.design is None else replace(self, design=self.design[part[1]])
            by_look = np.fmin(p[part].transpose(2, 0, 1), 1, order="C")
            with np.errstate(divide="ignore"):
                found[part] = own.sequential(by_look, np.log(by_look)).transpose(1, 2, 0)
        return found
