"""From V and R of each replicate to estimates and standard errors, in float64 on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmt.core.rates import FDP, FDR, FWER, Rate, fewest_errors

MEASURES = ("power", "error", "fdr", "fwer", "exceedance", "rejections")
UNSEEN = 2.0  # a standard error is at least this over the number of replicates, where events may be too rare to see
_RIDGE = 5.0  # in squared counts, so a control that has varied only a few times gets little weight


class Losses:
    """Turns V and R into the six measures."""

    def __init__(self, rates: Sequence[Rate], n: int, gamma: float | None, k: int | None) -> None:
        wanted: list[list[FWER | FDP]] = [
            [FWER() if isinstance(rate, FDR) else rate for rate in rates],
            [FWER(getattr(rate, "k", 1) if k is None else k) for rate in rates],
            [FDP((rate.gamma if isinstance(rate, FDP) else 0.05) if gamma is None else gamma) for rate in rates],
        ]
        distinct = list(dict.fromkeys(rate for row in wanted for rate in row))
        self.fewest = np.concatenate(
            [fewest_errors(rate, np.arange(n + 1), n + 1) for rate in distinct], dtype=np.int32
        )
        self.offsets = (n + 1) * np.array([[distinct.index(rate) for rate in row] for row in wanted])[..., None]
        self.is_fdr = np.array([isinstance(rate, FDR) for rate in rates])

    def __call__(self, false_rejections: np.ndarray, rejections: np.ndarray) -> np.ndarray:
        """(measure, method, replicate), with the power as a count."""
        values = np.empty((len(MEASURES), *false_rejections.shape))
        values[0], values[5] = rejections - false_rejections, rejections
        np.divide(false_rejections, np.maximum(rejections, 1), out=values[2])
        for measure, offsets in zip((1, 3, 4), self.offsets, strict=True):
            values[measure] = false_rejections >= self.fewest.take(offsets + rejections)
        values[1, self.is_fdr] = values[2, self.is_fdr]
        return values


class Estimates(NamedTuple):
    mean: np.ndarray  # (measure, method)
    variance: np.ndarray  # of the mean, as far as the replicates show it
    difference_variance: np.ndarray  # (method, method), of the powers


class Accumulator:
    """Running sums at one design point.

    A unit is one replicate from each stratum, and the spread between units gives the standard errors. Rows past
    the methods are controls: counts with the known means `controls`, whose deviations are taken out of the power.
    With `at_least`, the power is the chance of so many true rejections.
    """

    def __init__(
        self, losses: Losses, n_alt: int, strata: int, controls: np.ndarray, at_least: int | None = None
    ) -> None:
        self.at_least = at_least
        n_alt = n_alt if at_least is None else 1
        self.losses, self.n_alt, self.strata, self.controls = losses, n_alt, strata, controls
        self.size, self.units = losses.is_fdr.size, 0
        rows = self.size + controls.size
        self.sums, self.squares = np.zeros((2, len(MEASURES), self.size))
        self.unit_products, self.by_stratum = np.zeros((rows, rows)), np.zeros((rows, strata))
        self.with_controls = np.zeros((rows, controls.size))
        self.extremes = np.multiply.outer([np.inf, -np.inf], np.ones((2, self.size)))  # (least or most, S or R, method)

    def add(self, false_rejections: np.ndarray, rejections: np.ndarray) -> None:
        """Whole units, as (method or control, replicate)."""
        values = self.losses(false_rejections[: self.size], rejections[: self.size])
        true_rejections = (rejections - false_rejections).astype(np.float64)
        if self.at_least is not None:
            values[0] = true_rejections[: self.size] = values[0] >= self.at_least
        counts = values[[0, -1]]
        self.extremes = np.stack(
            [np.minimum(self.extremes[0], counts.min(axis=-1)), np.maximum(self.extremes[1], counts.max(axis=-1))]
        )
        self.with_controls += true_rejections @ true_rejections[self.size :].T
        self.by_stratum += true_rejections.reshape(len(true_rejections), -1, self.strata).sum(axis=1)
        if self.strata > 1:
            values, true_rejections = (
                x.reshape(*x.shape[:-1], -1, self.strata).sum(axis=-1) for x in (values, true_rejections)
            )
        self.sums += values.sum(axis=-1)
        self.squares += np.einsum("mcu,mcu->mc", values, values)
        self.unit_products += true_rejections @ true_rejections.T
        self.units += true_rejections.shape[1]

    def _slopes(self) -> np.ndarray:
        """The regression of each method's true rejections on the controls, within strata."""
        within = self.with_controls - self.by_stratum @ self.by_stratum[self.size :].T / self.units
        among_controls = within[self.size :]
        ridge = np.diag(_RIDGE + 1e-9 * np.diag(among_controls))
        return np.linalg.solve(among_controls + ridge, within[: self.size].T).T

    def estimates(self) -> Estimates:
        reps, totals = self.units * self.strata, self.by_stratum.sum(axis=1)
        to_variance = 1 / (reps * self.strata * (self.units - 1)) if self.units > 1 else np.nan
        mean, variance = self.sums / reps, (self.squares - self.sums / self.units * self.sums) * to_variance

        slopes, per_hypothesis = self._slopes(), 1 / (self.n_alt or np.nan)
        mix = np.hstack([np.eye(self.size), -slopes])
        covariance = mix @ (self.unit_products - np.outer(totals / self.units, totals)) @ mix.T
        covariance *= to_variance * per_hypothesis**2
        control_deviation = slopes @ (totals[self.size :] / reps - self.controls)
        mean[0], variance[0] = (
            np.clip((mean[0] - control_deviation) / (self.n_alt or np.nan), 0, 1),
            np.diag(covariance),
        )
        difference = variance[0][:, None] + variance[0] - 2 * covariance
        return Estimates(mean, np.maximum(variance, 0), np.maximum(difference, 0))
