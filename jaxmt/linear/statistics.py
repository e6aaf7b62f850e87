"""The named statistics. Each is one object, which knows its designs, its value, and its scores."""

import numbers
from abc import ABC, abstractmethod
from typing import ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np

from jaxmt.linear.design import Design
from jaxmt.linear.model import LinearModel, lengths
from jaxmt.linear.scores import LinearScores, WelchScores

_PERFECT_FIT = 8 * np.finfo(np.float64).eps  # what rounding leaves of a feature of length 1


class Scoring(NamedTuple):
    """A score u stands for t², or F, of κ·u / (1 − u)."""

    scorer: LinearScores
    kappa: float


class Statistic(ABC):
    """`residuals` are always those on the covariates, as (feature, sample), each of length 1."""

    name: ClassVar[str]
    is_directional: ClassVar[bool] = True  # whether it has a sign, so that one side can be tested

    def check(self, design: Design, is_regression: bool) -> None:
        """Refuse a design that it cannot test. A regression has a predictor, or was given covariates."""
        if design.labels is not None and design.sizes.min() < 2:
            label = design.labels[int(design.sizes.argmin())]
            is_measured = isinstance(label, numbers.Real) and len(design.labels) > design.samples / 2
            hint = "; give a measured value as the predictor" if is_measured else ""
            raise ValueError(f"group {label!r} is too small: it has 1 sample, and a variance needs at least 2{hint}")

    def _refuse_one_sample(self, design: Design) -> None:
        if design.is_one_sample:
            raise ValueError(f"{self.name!r} compares groups; without them the statistic is 't'")

    def _refuse_more_groups(self, design: Design) -> None:
        if (groups := design.sizes.size) > 2:
            raise ValueError(
                f"{self.name!r} compares two groups, but there are {groups}; use 'f', or leave samples out"
            )

    @abstractmethod
    def values(self, residuals: np.ndarray, design: Design, model: LinearModel) -> np.ndarray:
        """The statistic of each feature."""

    def scoring(self, residuals: np.ndarray, design: Design, model: LinearModel, signed: bool) -> Scoring:
        columns = np.vstack([model.tested, model.covariates]).T
        return Scoring(LinearScores(residuals, columns, signed, len(model.covariates)), model.df / len(model.tested))


def _products_and_spread(residuals: np.ndarray, model: LinearModel) -> tuple[np.ndarray, np.ndarray]:
    """The spread comes from what the full model leaves, so that even a huge statistic has all its digits."""
    products = residuals @ model.tested.T
    left = lengths(residuals - products @ model.tested)
    return products, np.where(left > _PERFECT_FIT, left, 0) / np.sqrt(model.df)


class StudentT(Statistic):
    name = "t"

    def check(self, design: Design, is_regression: bool) -> None:
        self._refuse_more_groups(design)
        super().check(design, is_regression)

    def values(self, residuals: np.ndarray, design: Design, model: LinearModel) -> np.ndarray:
        products, spread = _products_and_spread(residuals, model)
        return products[:, 0] / spread


class F(Statistic):
    name = "f"
    is_directional = False

    def check(self, design: Design, is_regression: bool) -> None:
        self._refuse_one_sample(design)
        super().check(design, is_regression)

    def values(self, residuals: np.ndarray, design: Design, model: LinearModel) -> np.ndarray:
        products, spread = _products_and_spread(residuals, model)
        return (products**2).mean(axis=1) / spread**2


class WelchT(Statistic):
    name = "welch"

    def check(self, design: Design, is_regression: bool) -> None:
        if is_regression:
            raise ValueError("with a predictor or covariates the statistic is the linear model's t or F, not 'welch'")
        self._refuse_one_sample(design)
        self._refuse_more_groups(design)
        super().check(design, is_regression)

    def values(self, residuals: np.ndarray, design: Design, model: LinearModel) -> np.ndarray:
        first, second = (residuals[:, design.groups == group] for group in (0, 1))
        variance = sum((part - part[:, :1]).var(axis=1) / (part.shape[1] - 1) for part in (first, second))
        return (second.mean(axis=1) - first.mean(axis=1)) / np.sqrt(variance)

    def scoring(self, residuals: np.ndarray, design: Design, model: LinearModel, signed: bool) -> Scoring:
        sizes = design.sizes.astype(float)
        weights = 1 / (sizes * (sizes - 1))  # of each group's squares, in the variance of the difference
        harmonic = 1 / (1 / sizes).sum()
        explained = harmonic * (weights / sizes).sum()
        columns = np.stack([model.tested[0], (weights / explained)[design.groups]], axis=1)
        return Scoring(WelchScores(residuals, columns, signed), 1 / (harmonic * explained))


StatisticName: TypeAlias = Literal["welch", "t", "f"]

STATISTICS = {statistic.name: statistic for statistic in (WelchT(), StudentT(), F())}


def named_statistic(name: object, design: Design, is_regression: bool) -> Statistic:
    """By default F for several groups, Welch's t for two groups alone, and else Student's t."""
    if name is None:
        groups = design.sizes.size
        name = "f" if groups > 2 else "welch" if groups == 2 and not is_regression else "t"
    if (statistic := STATISTICS.get(str(name).lower())) is None:
        names = ", ".join(map(repr, STATISTICS))
        raise ValueError(f"statistic must be {names} or a JAX function of (x, codes), got {name!r}")
    statistic.check(design, is_regression)
    return statistic
