"""One comparison, fitted and tested by a named statistic."""

from typing import Any, NamedTuple

import numpy as np

from jaxmt._host.options import option
from jaxmt._host.runtime import warn
from jaxmt._jax.arrays import namespace
from jaxmt._jax.types import Array
from jaxmt.linear.analysis import Analysis, Comparison
from jaxmt.linear.baseline import ancova
from jaxmt.linear.gap_scores import MAX_COLUMNS
from jaxmt.linear.least_squares import LeastSquares, LinearModel, least_squares, safe_divide
from jaxmt.linear.model import linear_model
from jaxmt.linear.statistics import Residuals, Shrinkage, Statistic, Test, named_statistic


def _p_of_f(root: Array, numerator_df: Array, df: Array, most: int) -> Array:
    """The chance that F is beyond the square of `root`."""
    if isinstance(root, np.ndarray):
        from scipy.special import fdtrc, stdtr

        return 2 * stdtr(df, -np.abs(root)) if most == 1 else fdtrc(numerator_df, df, root * root)
    from jaxmt.linear import student

    xp = namespace(root)
    if most == 1 and not np.ndim(df):
        return student.two_sided_p(root, df)
    return student.tail_of_f(root, xp.asarray(numerator_df, root.dtype), xp.asarray(df, root.dtype), most)


class Fitted(NamedTuple):
    comparison: Comparison
    statistic: Statistic
    model: LinearModel
    squares: LeastSquares
    test: Test
    is_one_sided: bool

    @property
    def p(self) -> Any:
        """The classical p-values."""
        xp, test = namespace(self.test.statistic), self.test
        if not self.statistic.has_p:
            return xp.full_like(test.statistic, xp.nan)
        is_t = self.statistic.is_directional(self.comparison.design)
        root = xp.where(test.testable, test.statistic, 1)
        root = root if is_t else xp.sqrt(root)
        df = xp.where(test.df > 0, test.df, 1)
        p = _p_of_f(root, xp.maximum(self.squares.numerator_df, 1), df, len(self.model.tested))
        return xp.where(root > 0, p / 2, 1 - p / 2) if self.is_one_sided else p

    @property
    def residuals(self) -> Residuals:
        squares, prior, shrinkage = self.squares, self.test.prior, None
        if prior is not None:
            shrinkage = Shrinkage(
                safe_divide(squares.length**2, squares.length**2 + prior.df * prior.variance), prior.df
            )
        return Residuals(squares.residuals, squares.present, shrinkage, squares.baselines)

    @property
    def is_scored(self) -> Array:
        """Which features enter the null distribution.

        It does not ask what the observed labelling can test, since the null distribution must not depend on that.
        """
        return (self.squares.length > 0) | self.test.testable


def _fitted(comparison: Comparison, analysis: Analysis, permutes: bool) -> Fitted:
    design, arguments = comparison.design, analysis.arguments
    statistic = named_statistic(arguments.statistic, design, arguments.is_regression and not design.is_one_sample)
    baseline = comparison.by_subject and comparison.by_subject.baseline
    # Blocks must enter the model of ANCOVA, or its p-values and intervals would hold their differences.
    modelled = design if baseline is None else design.with_blocks_as_a_covariate()._replace(blocks=design.blocks)
    model = linear_model(modelled, permutes=permutes, dtype=comparison.values.dtype)
    if comparison.omits and (columns := len(model.tested) + len(model.covariates)) > MAX_COLUMNS:
        raise ValueError(
            f"with gaps, the limit is {MAX_COLUMNS} columns of groups and covariates, got {columns:,}. One categorical "
            "covariate is not counted, if in a permutation test it is also given as the blocks"
        )
    if not (analysis.direction.is_plain or statistic.is_directional(design)):
        raise ValueError(
            f"F has no direction, so it takes neither a {option('margin')} nor {option('better')}; compare two groups "
            f"by t, or give {option('contrasts')}"
        )
    if baseline is None:
        squares = least_squares(comparison.values, model, omits=comparison.omits)
    elif design.group_count > 2 or model.df < 2:
        few = "too few subjects" if design.group_count == 2 else f"{design.group_count}; give {option('contrasts')}"
        raise ValueError(f"ANCOVA compares two groups with degrees of freedom to spare, but there are {few}")
    else:
        squares = ancova(comparison.values, baseline, model)
    squares = analysis.direction.turned(squares)
    with np.errstate(divide="ignore", invalid="ignore"):
        test = analysis.direction.finished(statistic.test(squares, design, comparison.means))
    return Fitted(
        comparison, statistic, model, squares, test, arguments.sides == 1 and statistic.is_directional(design)
    )


def fit_each(analysis: Analysis, *, permutes: bool) -> list[Fitted]:
    fitted = [_fitted(comparison, analysis, permutes) for comparison in analysis.comparisons]
    if analysis.arguments.sides == 1 and not permutes and not fitted[0].is_one_sided:
        warn("F has no direction, so sides=1 changes nothing", UserWarning)
    return fitted
