"""Means and their covariances, from the sums. The formulas serve NumPy and JAX, and scenarios along a first axis."""

from typing import NamedTuple

import numpy as np

from jaxmt._jax.arrays import matmul, namespace
from jaxmt._jax.types import Array
from jaxmt.power.simulation.measures import POWER_BY_LOOK
from jaxmt.power.simulation.sums import Moments, Totals

_RIDGE = 5.0  # in squared counts, so a control that has varied only a few times gets little weight
_ROUNDING = {8: 1e-12, 4: 1e-6}  # of a sum of squares, by the bytes of a float


class Estimate(NamedTuple):
    """Means and their covariances, with the methods along the last axes."""

    mean: Array
    covariance: Array  # of the means, as far as the replicates show it
    counted: Array  # the replicates that were not left out
    is_event: Array  # whether all values were 0 or 1

    @property
    def variance(self) -> Array:
        xp = namespace(self.covariance)
        return xp.maximum(xp.diagonal(self.covariance, axis1=-2, axis2=-1), 0)

    @property
    def difference_variance(self) -> Array:
        variance = self.variance
        return namespace(variance).maximum(variance[..., None] + variance[..., None, :] - 2 * self.covariance, 0)

    def in_units_of(self, unit: Array) -> "Estimate":
        return self._replace(mean=self.mean / unit, covariance=self.covariance / unit[..., None] ** 2)


def _outer(a: Array, b: Array) -> Array:
    return a[..., :, None] * b[..., None, :]


def _transformed(covariance: Array, mix: Array) -> Array:
    return matmul(matmul(mix, covariance), mix.swapaxes(-1, -2))


def _plain_estimate(moments: Moments, rows: int, reps: int, strata: int) -> Estimate:
    """Estimate without control variates.

    Where replicates are left out the mean is a ratio, whose error comes from its linear part.
    """
    (totals, products, others), units = moments, float(reps // strata)
    xp, has_gaps = namespace(totals), totals.shape[-1] > rows
    gaps = totals[..., rows:] if has_gaps else xp.zeros_like(totals)
    counted = float(reps) - gaps
    divisor = xp.where(counted > 0, counted, np.nan)
    mean = totals[..., :rows] / divisor
    centred = products - _outer(totals / units, totals)
    centred = xp.where(xp.abs(centred) > _ROUNDING[products.itemsize] * xp.abs(products), centred, 0 * centred)
    if has_gaps:
        own = xp.broadcast_to(xp.eye(rows), (*mean.shape, rows))
        centred = _transformed(centred, xp.concatenate([own, own * xp.nan_to_num(mean)[..., None]], axis=-1))
    used = xp.minimum(units, counted)
    scale = xp.sqrt(used / xp.where(used > 1, used - 1, np.nan)) / divisor
    is_event = xp.ones(mean.shape, bool) if others is None else others == 0
    whole: type[np.integer] = np.int64 if xp is np else np.int32 if reps < 2**31 else np.uint32
    return Estimate(mean, centred * _outer(scale, scale), whole(reps) - gaps.astype(whole), is_event)


def _with_control_variates(totals: Totals, known: np.ndarray, reps: int, strata: int) -> Estimate:
    """Estimate by control variates.

    The last rows are counts with `known` means, whose deviations are regressed out of the others.
    """
    assert totals.with_controls is not None
    (products, by_stratum), controls = totals.with_controls, known.shape[-1]
    methods = products.shape[-2] - controls
    plain = _plain_estimate(totals.moments["power"], methods + controls, reps, strata)
    within_strata = products - by_stratum @ by_stratum[..., methods:, :].swapaxes(-1, -2) / (reps // strata)
    among_controls = within_strata[..., methods:, :]
    ridge = np.eye(controls) * (_RIDGE + 1e-9 * among_controls)
    slopes = np.linalg.solve(among_controls + ridge, within_strata[..., :methods, :].swapaxes(-1, -2)).swapaxes(-1, -2)
    mean = plain.mean[..., :methods] - (slopes @ (plain.mean[..., methods:] - known)[..., None])[..., 0]
    mix = np.concatenate([np.broadcast_to(np.eye(methods), (*mean.shape, methods)), -slopes], axis=-1)
    covariance = _transformed(plain.covariance, mix)
    return Estimate(mean, covariance, plain.counted[..., :methods], plain.is_event[..., :methods])


def estimates_from(
    totals: Totals, reps: int, strata: int, power_unit: Array, known: np.ndarray | None = None
) -> dict[str, Estimate]:
    """Of each measure and metric.

    Args:
        totals: over `reps` replicates.
        reps: a whole number of units.
        strata: the replicates in a unit.
        power_unit: what the sums of the power are counted in, as (..., 1).
        known: the means of any control variates.
    """
    methods = totals.moments["rejections"].totals.shape[-1]
    with np.errstate(invalid="ignore"):  # a metric may be infinite
        estimates = {
            name: _plain_estimate(moments, methods, reps, strata)
            for name, moments in totals.moments.items()
            if name != "power" or totals.with_controls is None
        }
    if POWER_BY_LOOK in estimates:
        estimates[POWER_BY_LOOK] = estimates[POWER_BY_LOOK].in_units_of(power_unit[..., None])
    if "power" in estimates:
        return estimates | {"power": estimates["power"].in_units_of(power_unit)}
    assert known is not None
    power = _with_control_variates(totals, known, reps, strata).in_units_of(power_unit)
    return estimates | {"power": power._replace(mean=power.mean.clip(0, 1))}
