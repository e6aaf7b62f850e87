"""Warnings where size factors or gaps cast doubt on a fit, and so on every claim that rests on it."""

import numpy as np

from jaxmt._host.runtime import warn
from jaxmt.linear.analysis import Analysis
from jaxmt.linear.design import Design
from jaxmt.linear.fitted import Fitted
from jaxmt.linear.transforms import size_factors

_UNEQUAL_DEPTH = 1.5
_LOOSE_FDR = 0.2  # weak effects shift the size factors too
_SHIFT = 0.15  # of a typical standard error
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


def _warn_of_size_factors(analysis: Analysis, fitted: list[Fitted]) -> None:
    design, factors = analysis.design, np.log2(analysis.size_factors)
    if (ratio := 2 ** _range_of_means(factors, design)) > _UNEQUAL_DEPTH:
        warn(
            f"the groups differ in depth, by {ratio:.2g} times. Low counts then depend on the group even after the "
            "transform, and the test may err far more often than it claims; thin the samples to one depth, binomially"
        )
    found = np.any([_found_by_bh(each.p) for each in fitted], axis=0)
    if not found.any() or found.all():
        return
    with np.errstate(divide="ignore", invalid="ignore"):
        shift = _range_of_means(factors - np.log2(size_factors(analysis.counts[:, ~found])[0]), design)
    squares, testable = fitted[0].squares, fitted[0].test.testable
    spread = (squares.left * squares.length / np.sqrt(np.maximum(squares.df, 1)))[testable]
    sizes = [side.sum() for side in _sides_of(fitted[0].comparison.design)]
    error = np.median(spread) * np.sqrt(sum(1 / size for size in sorted(sizes)[:2])) if spread.size else np.inf
    if shift > _SHIFT * error:
        warn(
            f"the effects lie mostly in one direction, which shifts the size factors: without the {found.sum():,} "
            f"features that seem to have one, the groups' ratio moves by {shift / error:.2g} typical standard errors. "
            "Features with no effect may then be rejected far more often than is claimed; normalise by features that "
            "are known to have none"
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


def check_fit(analysis: Analysis, fitted: list[Fitted]) -> None:
    if analysis.size_factors is not None:
        _warn_of_size_factors(analysis, fitted)
    for each in fitted:
        if each.squares.present is not None:
            _warn_of_unequal_gaps(each.squares.present, each.comparison.design)
