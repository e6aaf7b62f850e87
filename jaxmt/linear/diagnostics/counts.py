"""Warnings where counts or gaps cast doubt on a fit, and so on every claim that rests on it."""

import numpy as np

from jaxmt._host.options import option
from jaxmt._host.runtime import warn
from jaxmt._host.text import counted
from jaxmt.linear.analysis import Analysis
from jaxmt.linear.design import Design
from jaxmt.linear.diagnostics.sampling import USUAL_ALPHA
from jaxmt.linear.fitted import Fitted
from jaxmt.linear.least_squares import column_norms, residualise
from jaxmt.linear.transforms import size_factors

_UNEQUAL_DEPTH = 1.5
_LOOSE_FDR = 0.2  # weak effects shift the size factors too
_SHIFT = 0.15  # of a typical standard error
_LOW_COUNT, _FEW_DF = 5, 20
_MOST_FEATURES, _DIRECTIONS = 4096, 511
_UNEQUAL_GAPS, _BEYOND_CHANCE = 0.05, 2.7  # a difference of shares, and standard errors


def _sides_of(design: Design) -> list[np.ndarray]:
    """The groups, or the samples below and above the predictor's mean."""
    codes = design.groups if design.predictor is None else design.tested > design.tested.mean()
    return [codes == code for code in np.unique(codes)]


def _range_of_means(values: np.ndarray, design: Design) -> float:
    return float(np.ptp([values[side].mean() for side in _sides_of(design)]))


def _found_by_bh(p: np.ndarray) -> np.ndarray:
    from jaxmt.correction import correct

    return np.asarray(correct(p, "bh", alpha=_LOOSE_FDR).reject)


def _shift_by_clear_effects(analysis: Analysis, fitted: list[Fitted]) -> float:
    """How far the groups' ratio moves without the features that seem to have an effect, in typical standard errors."""
    found = np.any([_found_by_bh(each.p) for each in fitted], axis=0)
    if not found.any() or found.all():
        return 0
    with np.errstate(divide="ignore", invalid="ignore"):
        moved = np.log2(analysis.size_factors / size_factors(analysis.counts[:, ~found])[0])
    squares, testable = fitted[0].squares, fitted[0].test.testable
    spread = (squares.left * squares.length / np.sqrt(np.maximum(squares.df, 1)))[testable]
    sizes = [side.sum() for side in _sides_of(fitted[0].comparison.design)]
    error = np.median(spread) * np.sqrt(sum(1 / size for size in sorted(sizes)[:2])) if spread.size else np.inf
    return float(_range_of_means(moved, analysis.design) / error)


def _shift_of_the_bulk(fitted: Fitted) -> float:
    """Effects too weak to be found still push the bulk of the statistics off 0. This is how far, if beyond chance."""
    model, testable = fitted.model, np.flatnonzero(fitted.test.testable)
    if not testable.size:
        return 0
    residuals = fitted.squares.residuals[testable[:: testable.size // _MOST_FEATURES + 1]]

    def bulk_along(directions: np.ndarray) -> np.ndarray:
        z = residuals @ directions * np.sqrt(model.df + len(model.tested))
        weights = np.exp(-np.minimum(z * z, 50) / 2)
        return np.asarray(2 * np.abs((weights * z).sum(axis=0) / weights.sum(axis=0)))  # the weights halve a shift

    if (shift := bulk_along(model.tested.T).max()) <= _SHIFT / 2:
        return 0
    others = np.random.default_rng(0).normal(size=(residuals.shape[1], _DIRECTIONS))
    others = residualise(others, model.covariates, model.strata)
    return float(shift) if (bulk_along(others / column_norms(others)) < shift).all() else 0


def _warn_of_size_factors(analysis: Analysis, fitted: list[Fitted]) -> None:
    if (ratio := 2 ** _range_of_means(np.log2(analysis.size_factors), analysis.design)) > _UNEQUAL_DEPTH:
        warn(
            f"the groups differ in depth, by {ratio:.2g} times. Low counts then depend on the group even after the "
            "transform, and the test may err far more often than it claims; thin the samples to one depth, binomially"
        )
    clear, bulk = _shift_by_clear_effects(analysis, fitted), max(map(_shift_of_the_bulk, fitted))
    # Weak effects lie within the bulk, so it shows only about half of their part.
    if (shift := clear + 2 * max(bulk - clear, 0)) > _SHIFT:
        warn(
            f"the effects lie mostly in one direction, which shifts the size factors, by about {shift:.2g} typical "
            "standard errors. Features with no effect may then be rejected far more often than is claimed; "
            "normalise by features that are known to have none"
        )


def _warn_of_low_counts(analysis: Analysis, fitted: list[Fitted]) -> None:
    """Warn of rejections that rest on low counts.

    Counts such as 0, 0, 0 against 1, 1, 1 have almost no variance, which a classical t takes for certainty.
    """
    passing = [each.test.testable & (each.p * each.test.testable.sum() <= USUAL_ALPHA) for each in fitted]
    doubtful = np.any(passing, axis=0) & (analysis.counts.mean(axis=0) < _LOW_COUNT)
    if doubtful.any() and min(each.model.df for each in fitted) < _FEW_DF:
        warn(
            f"even Bonferroni would reject {counted(int(doubtful.sum()), 'feature')} with a mean count under "
            f"{_LOW_COUNT}. With so few samples, such counts often agree by chance and get far too small a p-value; "
            f"give {option('statistic', 'moderated')} with {option('trend', True)}, or leave those features out"
        )


def _warn_of_unequal_gaps(present: np.ndarray, design: Design) -> None:
    shares = 1 - present[present.any(axis=1)].mean(axis=0)
    sides = [shares[side] for side in _sides_of(design) if side.sum() > 1]
    if len(sides) < 2:
        return
    least, most = (extreme(sides, key=np.mean) for extreme in (min, max))
    error = np.sqrt(least.var(ddof=1) / least.size + most.var(ddof=1) / most.size)
    if most.mean() - least.mean() > max(_UNEQUAL_GAPS, _BEYOND_CHANCE * error):
        warn(
            f"the groups differ in their share of gaps, {most.mean():.0%} against {least.mean():.0%}. What is missing "
            "then depends on the group, and the test may err more often than it claims, above all on skewed data"
        )


def check_counts_and_gaps(analysis: Analysis, fitted: list[Fitted], *, permutes: bool) -> None:
    if analysis.size_factors is not None:
        _warn_of_size_factors(analysis, fitted)
        if not (permutes or analysis.arguments.trend):
            _warn_of_low_counts(analysis, fitted)
    for each in fitted:
        if each.squares.present is not None:
            _warn_of_unequal_gaps(each.squares.present, each.comparison.design)
