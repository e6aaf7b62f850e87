"""Intervals that cover all effects at once: effect ± q · se, with q from rearranging the full model's residuals."""

import math
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial

from jaxmt._host.options import option
from jaxmt._host.runtime import warn
from jaxmt._jax.types import Array, ArrayT
from jaxmt.linear.baseline import given_baselines
from jaxmt.linear.design import Design
from jaxmt.linear.fitted import Fitted
from jaxmt.linear.least_squares import LinearModel, least_squares, safe_divide
from jaxmt.linear.statistics import STATISTICS, Residuals, Scoring, Shrinkage
from jaxmt.linear.strata import Strata
from jaxmt.resampling.errors import ErrorModel, Serial, errors_named
from jaxmt.resampling.named_statistic import joined
from jaxmt.resampling.runner import Runner
from jaxmt.resampling.schemes import scheme_for

_SMALLEST_GROUP, _FEWEST_ARRANGEMENTS = 5, 252  # as 5 against 5 have; 7 signs have too few
_UNEVEN = 0.02  # the share of the tested column that the blocks explain


class Source(NamedTuple):
    """What one comparison keeps for its intervals. A plain statistic shares the rows with its scorer."""

    statistic: str
    design: Design
    model: LinearModel
    residuals: Residuals
    features: np.ndarray  # those of the rows
    errors: str = ErrorModel.name
    block_length: int | None = None

    @staticmethod
    def of(fitted: Fitted, errors: ErrorModel, features: np.ndarray, rows: Array | None = None) -> "Source":
        residuals = fitted.residuals.of(features) if rows is None else Residuals(rows)
        design = fitted.comparison.design
        return Source(
            fitted.statistic.name, design, fitted.model, residuals, features, errors.name, errors.block_length
        )

    @property
    def is_too_small(self) -> bool:
        has_small_group = self.design.labels is not None and self.design.sizes.min() < _SMALLEST_GROUP
        has_few_samples = self.design.predictor is not None and self.design.samples < 2 * _SMALLEST_GROUP
        return has_small_group or has_few_samples or scheme_for(self.design).count() < _FEWEST_ARRANGEMENTS

    def of_the_full_model(self, signed: bool, features: int) -> tuple[Scoring, np.ndarray]:
        """The scoring of its residuals, and each of all features' degrees of freedom on the common scale."""
        (rows, present, shrinkage, baselines), statistic = self.residuals, STATISTICS[self.statistic]
        values = rows if present is None else np.where(present, rows, np.nan)
        refit = least_squares(values.T, self.model, omits=present is not None, with_errors=True)
        refit = refit if baselines is None else given_baselines(refit, baselines, self.model)
        df = np.full(features, np.nan)
        df[self.features] = statistic.df_on_common_scale(refit, self.design) + (shrinkage.prior_df if shrinkage else 0)
        if shrinkage is not None:
            own = shrinkage.weights * refit.left**2 * (refit.df + 1) / np.maximum(refit.df, 1)
            shrinkage = Shrinkage(safe_divide(own, own + 1 - shrinkage.weights), shrinkage.prior_df)
        errors = errors_named(self.errors, self.block_length)
        rows = errors.for_intervals(safe_divide(refit.errors, refit.left[:, None]), self.design, self.model)
        residuals = Residuals(rows, present, shrinkage, baselines)
        return errors.scoring(statistic, residuals, self.design, self.model, signed), df

    @property
    def ignores_uneven_blocks(self) -> bool:
        """Whether what is tested differs between blocks that the model lacks, so that the effect holds theirs."""
        by_block = Strata.of(self.design.blocks)
        return bool(
            (by_block.sums(self.model.tested[0]) ** 2 / by_block.sizes).sum() > _UNEVEN and self.design.blocks.any()
        )


def _by_bonferroni(df: np.ndarray, alpha: float, sides: int) -> np.ndarray:
    from scipy.special import stdtrit

    warn(
        "with so few samples or resamples, intervals from rearranged residuals would fail; these are Bonferroni's, "
        "from the classical t, and assume normal errors"
    )
    return np.asarray(-stdtrit(df, alpha / sides / max(int(np.isfinite(df).sum()), 1)))


def _first_of_each(top_scores: ArrayT) -> ArrayT:
    return top_scores[:, 0]


def critical_values(sources: list[Source], runner: Runner, df: np.ndarray, alpha: float, signed: bool) -> np.ndarray:
    """The critical value q for every feature of every comparison. `df` are those of the classical tests."""
    tolerated = math.floor(alpha * runner.resamples * (1 + 1e-12))
    if any(source.ignores_uneven_blocks for source in sources):
        warn(
            "what is tested is spread unevenly over the blocks, and the effects are not adjusted for them, so the "
            f"intervals may miss far more often than they claim; give the blocks as {option('covariates')} too"
        )
    scorings, common_df = zip(
        *(each.of_the_full_model(signed, df.size // len(sources)) for each in sources), strict=True
    )
    own_df = np.concatenate(common_df)
    if not tolerated or any(source.is_too_small for source in sources):
        if sources[0].errors == Serial.name:
            raise ValueError(
                "serial rows have no classical intervals to fall back on; give more rows, or more resamples"
            )
        # For Welch's t those are the smaller group's. Satterthwaite's are far too many in the tail.
        return _by_bonferroni(np.minimum(df, own_df), alpha, 1 if signed else 2)
    scorer, reference = joined(list(scorings))
    largest = np.sort(runner.pivots(scorer, Partial(_first_of_each), 1))[-tolerated:][:1]
    square = (largest if reference is None else reference.common(largest))[0]
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(np.sign(square) * np.sqrt(own_df * np.expm1(abs(square) / (own_df - 0.5))))
