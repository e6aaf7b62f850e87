"""The named statistics. Each is one object, which knows its designs, its value, and its scores."""

import numbers
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np

from jaxmt._host import checks
from jaxmt._jax.arrays import namespace
from jaxmt._jax.types import Array, Values
from jaxmt.linear.design import Design
from jaxmt.linear.gap_scores import GapScores, TwoGroupGapScores, WelchGapScores, WithGaps, in_buckets
from jaxmt.linear.least_squares import LeastSquares, LinearModel, epsilon, inner_products, safe_divide, safe_sqrt
from jaxmt.linear.moderation import Prior, prior_of
from jaxmt.linear.scores import BaselineScores, LinearScores, ModeratedScores, Reference, WelchScores


class Test(NamedTuple):
    """Each feature's effect and test. Where one is not `testable`, its other entries mean nothing."""

    effect: Values
    se: Array
    statistic: Values
    df: Any
    testable: Array
    prior: Prior | None = None


class Shrinkage(NamedTuple):
    """The effect of the prior on a moderated statistic.

    A moderated statistic under any arrangement is the plain one, with each share times a weight and with more df.
    """

    weights: Array
    prior_df: float | Array


class Residuals(NamedTuple):
    """The residuals that are rearranged. The rows are (feature, sample), each of length 1 and 0 in a gap."""

    rows: Any
    present: Any = None
    shrinkage: Shrinkage | None = None
    baselines: Array | None = None  # for ANCOVA, each feature's own, in rows like these

    def of(self, features: np.ndarray) -> "Residuals":
        present, shrinkage = self.present, self.shrinkage
        return Residuals(
            self.rows[features],
            None if present is None else present[features],
            shrinkage and shrinkage._replace(weights=shrinkage.weights[features]),
            None if self.baselines is None else self.baselines[features],
        )


class Scoring(NamedTuple):
    scorer: Any
    reference: Reference | None  # None if the scores are on the common scale already


def _with_gaps(residuals: Residuals, model: LinearModel) -> WithGaps:
    rows, xp = residuals.rows, namespace(residuals.rows)
    present = residuals.present.astype(rows.dtype)
    means = 0 if model.strata is None else (model.strata.sums(present.T) > 0).sum(axis=0)[:, None]
    df = (present.sum(axis=1, keepdims=True) - means).astype(rows.dtype)
    weights, prior_df = residuals.shrinkage or (xp.ones(len(rows), rows.dtype), 0)
    return WithGaps(rows, present, df, weights[:, None], xp.full_like(df, prior_df))


class Statistic(ABC):
    name: ClassVar[str]
    assumes: ClassVar[str] = "normal errors of one variance in each feature"  # for its classical p-values
    pools_features: ClassVar[bool] = False
    has_p: ClassVar[bool] = True  # a classical one, which takes the rows as independent

    def is_directional(self, design: Design) -> bool:
        """Whether it has a sign, so that one side can be tested."""
        return design.group_count <= 2

    def check(self, design: Design, is_regression: bool) -> None:
        """Refuse a design that it cannot test. A regression has a predictor, or was given covariates."""
        if design.labels is not None and not checks.is_traced(design.groups) and design.sizes.min() < 2:
            label = design.labels[int(design.sizes.argmin())]
            is_measured = isinstance(label, numbers.Real) and len(design.labels) > design.samples / 2
            hint = "; give a measured value as the predictor" if is_measured else ""
            raise ValueError(f"group {label!r} is too small: it has 1 sample, and a variance needs at least 2{hint}")

    def _refuse_one_sample(self, design: Design) -> None:
        if design.is_one_sample:
            raise ValueError(f"{self.name!r} compares groups; without them, or within subjects, the statistic is 't'")

    def _refuse_more_groups(self, design: Design) -> None:
        if (groups := design.group_count) > 2:
            raise ValueError(
                f"{self.name!r} compares two groups, but there are {groups}; use 'f' or contrasts, or leave samples out"
            )

    @abstractmethod
    def test(self, fitted: LeastSquares, design: Design, means: Array | None) -> Test:
        """Test each feature. `means` are those of the features, if a trend was asked for."""

    def _t_or_f(
        self, fitted: LeastSquares, design: Design, spread: Array, unit: Array, df: float | Array, testable: Array
    ) -> Test:
        """Form t or F, for errors with a standard deviation of `spread` times `unit`."""
        xp, products = namespace(spread), fitted.products * safe_divide(fitted.length, unit)[:, None]
        effect, se = products[:, 0] * unit * fitted.unscaled, spread * unit * fitted.unscaled
        if design.group_count > 2:
            effect = se = xp.full_like(spread, xp.nan)
        spread = xp.where(testable, spread, 1)
        if self.is_directional(design):
            return Test(effect, se, products[:, 0] / spread, df, testable)
        return Test(
            effect, se, (products**2).sum(axis=1) / xp.maximum(fitted.numerator_df, 1) / spread**2, df, testable
        )

    def scoring(self, residuals: Residuals, design: Design, model: LinearModel, signed: bool) -> Scoring:
        rows, xp, covariates = residuals.rows, namespace(residuals.rows), len(model.covariates)
        tested, others = (xp.asarray(columns, rows.dtype).T for columns in (model.tested, model.covariates))
        if residuals.baselines is not None:
            arm, df = xp.asarray(design.groups[:, None] / model.length, rows.dtype), model.df - 1
            return Scoring(
                BaselineScores(xp.stack([rows, residuals.baselines], axis=1), arm, signed), Reference(df, df)
            )
        if (
            residuals.present is not None
            and design.group_count == 2
            and model.strata is not None
            and not design.covariates
        ):
            marks = xp.asarray(design.groups, rows.dtype)[:, None]
            return Scoring(TwoGroupGapScores(_with_gaps(residuals, model), marks, (), signed), None)
        if residuals.present is not None:
            columns = xp.concatenate([others, tested], axis=1)
            return Scoring(
                GapScores(_with_gaps(residuals, model), columns, in_buckets(model.strata), signed, covariates), None
            )
        columns = xp.concatenate([tested, others], axis=1)
        if residuals.shrinkage is None:
            return Scoring(
                LinearScores(rows, columns, signed, covariates), Reference(model.df / len(model.tested), model.df)
            )
        weights, df = residuals.shrinkage.weights, model.df + residuals.shrinkage.prior_df
        rows = xp.concatenate([rows, safe_divide(weights, weights.max())[:, None]], axis=1)
        return Scoring(
            ModeratedScores(rows, columns, signed, covariates), Reference(df / len(model.tested), df, weights.max())
        )

    def df_on_common_scale(self, fitted: LeastSquares, design: Design) -> float | Array:
        """Each feature's degrees of freedom, without any prior's."""
        return fitted.df


class StudentT(Statistic):
    name = "t"

    def check(self, design: Design, is_regression: bool) -> None:
        self._refuse_more_groups(design)
        super().check(design, is_regression)

    def test(self, fitted: LeastSquares, design: Design, means: Array | None) -> Test:
        spread = fitted.left * namespace(fitted.left).maximum(fitted.df, 1) ** -0.5
        return self._t_or_f(
            fitted, design, spread, fitted.length, fitted.df, fitted.has_an_effect_to_test & (fitted.length > 0)
        )


class F(StudentT):
    name = "f"

    def is_directional(self, design: Design) -> bool:
        return False

    def check(self, design: Design, is_regression: bool) -> None:
        self._refuse_one_sample(design)
        Statistic.check(self, design, is_regression)


class Moderated(Statistic):
    """Smyth's (2004) moderated t or F, with each variance shrunk towards a prior that all features share."""

    name = "moderated"
    assumes = "normal errors of one variance in each feature, and variances that follow one prior"
    pools_features = True

    def test(self, fitted: LeastSquares, design: Design, means: Array | None) -> Test:
        xp, squares = namespace(fitted.left), (fitted.left * fitted.length) ** 2
        counted, df = (fitted.samples > 0) & (fitted.df > 0) & (fitted.length > 0), xp.asarray(fitted.df, squares.dtype)
        prior = prior_of(safe_divide(squares, df), df, counted, means)
        spread = safe_sqrt(safe_divide(squares + prior.df * prior.variance, df + prior.df))
        total_df = xp.minimum(df + prior.df, xp.where(counted, df, 0).sum())
        testable = fitted.has_an_effect_to_test & (fitted.length > 0) & (spread > 0)
        return self._t_or_f(fitted, design, spread, xp.ones_like(spread), total_df, testable)._replace(prior=prior)


class WelchT(Statistic):
    name = "welch"
    assumes = "normal errors, or large groups"

    def check(self, design: Design, is_regression: bool) -> None:
        if is_regression:
            raise ValueError("with a predictor or covariates the statistic is the linear model's t or F, not 'welch'")
        self._refuse_one_sample(design)
        self._refuse_more_groups(design)
        super().check(design, is_regression)

    def _members(self, fitted: LeastSquares, design: Design) -> list[Any]:
        present = True if fitted.present is None else fitted.present.T
        return [((design.groups[:, None] == group) & present).astype(fitted.left.dtype) for group in (0, 1)]

    def test(self, fitted: LeastSquares, design: Design, means: Array | None) -> Test:
        xp, values = namespace(fitted.left), fitted.residuals.T
        testable = fitted.has_an_effect_to_test & (fitted.length > 0)
        difference, variances, shares = 0, [], []
        for sign, members in zip((-1, 1), self._members(fitted, design), strict=True):
            testable &= members.sum(axis=0) > 1
            size = xp.maximum(members.sum(axis=0), 2)
            mean = inner_products(values, members) / size
            variances.append(inner_products((values - mean[None]) ** 2, members) / (size * (size - 1)))
            shares.append(1 / (size - 1))
            difference = difference + sign * mean
        total = xp.where(fitted.left > 0, variances[0] + variances[1], 0)
        first = xp.where(total > epsilon(total) ** 2, safe_divide(variances[0], total), 0.5)
        df, spread = 1 / (first**2 * shares[0] + (1 - first) ** 2 * shares[1]), safe_sqrt(total)
        return Test(
            difference * fitted.length, spread * fitted.length, difference / xp.where(testable, spread, 1), df, testable
        )

    def scoring(self, residuals: Residuals, design: Design, model: LinearModel, signed: bool) -> Scoring:
        rows, xp = residuals.rows, namespace(residuals.rows)
        marks = xp.asarray(design.groups, rows.dtype)
        if residuals.present is not None:
            return Scoring(WelchGapScores(_with_gaps(residuals, model), marks[:, None], (), signed), None)
        sizes = xp.stack([len(marks) - marks.sum(), marks.sum()])
        weights = 1 / (sizes * (sizes - 1))  # of each group's squares, in the variance of the difference
        harmonic = 1 / (1 / sizes).sum()
        explained = harmonic * (weights / sizes).sum()
        columns = xp.stack([xp.asarray(model.tested[0], rows.dtype), (weights / explained)[design.groups]], axis=1)
        return Scoring(WelchScores(rows, columns, signed), Reference(1 / (harmonic * explained), sizes.min() - 1))

    def df_on_common_scale(self, fitted: LeastSquares, design: Design) -> Any:
        return np.minimum(*(members.sum(axis=0) for members in self._members(fitted, design))) - 1


StatisticName: TypeAlias = Literal["welch", "t", "f", "moderated"]

STATISTICS = {statistic.name: statistic for statistic in (WelchT(), StudentT(), F(), Moderated())}


def named_statistic(name: object, design: Design, is_regression: bool) -> Statistic:
    """Find a statistic by name.

    By default F for several groups, Welch's t for two groups alone, and else Student's t.
    """
    if isinstance(name, Statistic):
        return name
    if name is None:
        groups = design.group_count
        name = "f" if groups > 2 else "welch" if groups == 2 and not is_regression else "t"
    if (statistic := STATISTICS.get(str(name).lower())) is None:
        names = ", ".join(map(repr, STATISTICS))
        raise ValueError(f"statistic must be {names} or a JAX function of (x, codes), got {name!r}")
    statistic.check(design, is_regression)
    return statistic
