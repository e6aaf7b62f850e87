"""Running sums of one measure, from which come its means and the covariances of those, in float64.

A unit is one replicate from each stratum, and the spread between units gives the standard errors.
"""

from typing import NamedTuple

import numpy as np

_FEW_ROWS = 3
_RIDGE = 5.0  # in squared counts, so a control that has varied only a few times gets little weight
_ROUNDING = 1e-12  # of a sum of squares


class Estimate(NamedTuple):
    """The methods lie along the last axes."""

    mean: np.ndarray
    covariance: np.ndarray  # of the means, as far as the replicates show it
    counted: np.ndarray  # the replicates that were not left out
    is_event: np.ndarray  # whether all values were 0 or 1

    @property
    def variance(self) -> np.ndarray:
        return np.maximum(np.diagonal(self.covariance, axis1=-2, axis2=-1), 0)

    @property
    def difference_variance(self) -> np.ndarray:
        return np.maximum(self.variance[..., None] + self.variance[..., None, :] - 2 * self.covariance, 0)


def _outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., :, None] * b[..., None, :]


def _products(rows: np.ndarray) -> np.ndarray:
    """For a few long rows BLAS would start threads, which then spin on the cores that the kernels need."""
    return (
        np.einsum("...ir,...jr->...ij", rows, rows) if rows.shape[-2] <= _FEW_ROWS else rows @ np.swapaxes(rows, -1, -2)
    )


def _counts(events: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same totals and products for booleans, eight at a time."""
    bits = np.packbits(events, axis=-1)
    both = np.bitwise_count(bits[..., :, None, :] & bits[..., None, :, :]).sum(axis=-1, dtype=np.float64)
    return np.diagonal(both, axis1=-2, axis2=-1), both


class Moments:
    """The rows are the methods' values, and once a NaN has come also how many of each are left out."""

    def __init__(self, strata: int) -> None:
        self.strata, self.sums = strata, dict[str, np.ndarray]()

    def _add_to(self, name: str, more: np.ndarray) -> None:
        """Sums that have fewer rows are filled with zeros."""
        old = self.sums.get(name, 0 * more)
        if np.shape(old) != more.shape:
            shape = np.maximum(old.shape, more.shape)
            old, more = (np.pad(each, np.transpose([0 * shape, shape - each.shape])) for each in (old, more))
        self.sums[name] = old + more

    def _by_unit(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.strata == 1 else rows.reshape(*rows.shape[:-1], -1, self.strata).sum(axis=-1)

    def add(self, values: np.ndarray) -> None:
        """Whole units, as (..., method, replicate)."""
        is_counted = values.dtype == bool and self.strata == 1 and values.shape[-2] <= _FEW_ROWS
        rows, methods = np.ascontiguousarray(values, bool if is_counted else np.float64), values.shape[-2]
        if values.dtype.kind == "f" and (gaps := np.isnan(rows)).any():
            rows = np.concatenate([np.where(gaps, 0, rows), gaps], axis=-2)
        others = self.sums.get("others", np.zeros(values.shape[:-1]))
        if values.dtype != bool and not others.all():
            others = others + (rows[..., :methods, :] != (rows[..., :methods, :] > 0)).any(axis=-1)
        self.sums["others"] = others  # 0 while all values have been 0 or 1
        units = self._by_unit(rows)
        self._add_to("units", np.array(units.shape[-1]))
        totals, products = _counts(units) if is_counted else (units.sum(axis=-1), _products(units))
        self._add_to("totals", totals)
        self._add_to("products", products)

    def _centred_products(self) -> np.ndarray:
        units, totals, products = (self.sums[name] for name in ("units", "totals", "products"))
        centred = products - _outer(totals / units, totals)
        return np.where(np.abs(centred) > _ROUNDING * np.abs(products), centred, 0 * centred)

    def estimate(self, unit: float = 1) -> Estimate:
        """Where replicates are left out the mean is a ratio, whose error comes from its linear part."""
        totals, methods = self.sums["totals"], self.sums["others"].shape[-1]
        gaps = totals[..., methods:] if totals.shape[-1] > methods else np.zeros(totals.shape)
        counted = self.sums["units"] * self.strata - gaps
        divisor = np.where(counted > 0, counted, np.nan)
        mean, own = totals[..., :methods] / divisor, np.broadcast_to(np.eye(methods), (*counted.shape, methods))
        mix = np.concatenate([own, own * np.nan_to_num(mean)[..., None]], axis=-1)[..., : totals.shape[-1]]
        units = np.minimum(self.sums["units"], counted)
        scale = np.sqrt(units / np.where(units > 1, units - 1, np.nan)) / divisor
        covariance = mix @ self._centred_products() @ np.swapaxes(mix, -1, -2) * _outer(scale, scale)
        return Estimate(mean / unit, covariance / unit**2, counted.astype(np.int64), self.sums["others"] == 0)


class ControlledMoments(Moments):
    """The last rows are controls: counts with `known` means, whose deviations are regressed out of the others."""

    def __init__(self, strata: int, known: np.ndarray) -> None:
        super().__init__(strata)
        self.known = known

    def add(self, values: np.ndarray) -> None:
        rows = values.astype(np.float64)
        self._add_to("with controls", rows @ rows[-self.known.size :].T)
        self._add_to("by stratum", rows.reshape(len(rows), -1, self.strata).sum(axis=1))
        super().add(values)

    def estimate(self, unit: float = 1) -> Estimate:
        plain, methods, by_stratum = super().estimate(), -self.known.size, self.sums["by stratum"]
        within_strata = self.sums["with controls"] - by_stratum @ by_stratum[methods:].T / self.sums["units"]
        among_controls = within_strata[methods:]
        ridge = np.diag(_RIDGE + 1e-9 * np.diag(among_controls))
        slopes = np.linalg.solve(among_controls + ridge, within_strata[:methods].T).T
        mean = plain.mean[:methods] - slopes @ (plain.mean[methods:] - self.known)
        mix = np.hstack([np.eye(len(slopes)), -slopes])
        covariance = mix @ plain.covariance @ mix.T / unit**2
        return Estimate(np.clip(mean / unit, 0, 1), covariance, plain.counted[:methods], plain.is_event[:methods])
