"""The mean of rows that follow each other in time, with a prewhitened block estimate of its standard error.

The prewhitening is that of Andrews and Monahan (1992). docs/mathematics.md has the formulas.
"""

from jaxmt._jax.arrays import namespace
from jaxmt._jax.types import Array, ArrayT
from jaxmt.linear.design import Design
from jaxmt.linear.least_squares import LeastSquares, epsilon, safe_divide, safe_sqrt
from jaxmt.linear.statistics import StudentT, Test

FEWEST_BLOCKS = 5
_LARGEST_SLOPE = 0.97


def usual_block_length(rows: int) -> int:
    return round(rows ** (1 / 3))


def prewhitened(series: ArrayT) -> tuple[ArrayT, ArrayT]:
    """Prewhiten (feature, time): give each series' residuals on its last value, round the circle, and that slope."""
    xp, times = namespace(series), series.shape[1]
    centred = series - series.mean(axis=1, keepdims=True)
    later, earlier = centred[:, 1:], centred[:, :-1]
    slope = safe_divide((later * earlier).sum(axis=1), (earlier * earlier).sum(axis=1))
    unbiased = slope + (1 + 3 * slope) / times  # Kendall's correction
    slope = xp.clip(unbiased, -_LARGEST_SLOPE, _LARGEST_SLOPE)
    return centred - slope[:, None] * xp.roll(centred, 1, axis=1), slope


def block_sums(series: ArrayT, length: int) -> ArrayT:
    """The sum of the block that starts at each time, round the circle."""
    xp = namespace(series)
    running = xp.cumsum(xp.concatenate([series, series[:, :length]], axis=1), axis=1)
    return xp.roll(running[:, length:] - running[:, :-length], 1, axis=1)


def studentised(series: ArrayT, length: int) -> tuple[ArrayT, ArrayT]:
    """The block sums of the whitened series, and the standard error of each mean."""
    innovations, slope = prewhitened(series)
    sums = block_sums(innovations, length)
    return sums, safe_sqrt((sums * sums).mean(axis=1) / (series.shape[1] * length)) / (1 - slope)


class SerialT(StudentT):
    """The t of a serial mean. It has no classical p-value: a normal one for this t would err far too often."""

    assumes = "that the dependence between the rows dies out within a block"
    has_p = False

    def __init__(self, block_length: int | None) -> None:
        self._block_length = block_length

    def block_length(self, rows: int) -> int:
        return self._block_length or usual_block_length(rows)

    def test(self, fitted: LeastSquares, design: Design, means: Array | None) -> Test:
        xp, plain = namespace(fitted.left), super().test(fitted, design, means)
        se = studentised(fitted.residuals, min(self.block_length(design.samples), design.samples))[1]
        testable = plain.testable & (fitted.left > 0) & (se > epsilon(se) / design.samples)
        mean = fitted.products[:, 0] * fitted.unscaled
        return Test(plain.effect, se * fitted.length, mean / xp.where(testable, se, 1), xp.nan * se, testable)
