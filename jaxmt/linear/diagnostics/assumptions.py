"""Sets the data of a fit against what its claim assumes, and warns of what it finds."""

import numpy as np

from jaxmt._host.labels import is_constant_within
from jaxmt._host.options import option
from jaxmt._host.runtime import warn
from jaxmt._host.text import counted
from jaxmt.linear.analysis import Analysis
from jaxmt.linear.diagnostics import counts, far_tails, serial, skew, spread
from jaxmt.linear.diagnostics.remedies import Remedies
from jaxmt.linear.diagnostics.sampling import USUAL_ALPHA, SampledResiduals
from jaxmt.linear.fitted import Fitted
from jaxmt.linear.statistics import WelchT

_ERRS = "so the test may err far more often than it claims"


def _is_exact_under_skew(fitted: Fitted, analysis: Analysis, permutes: bool) -> bool:
    design = fitted.comparison.design
    only_blocks = all(is_constant_within(each.values, design.blocks) for each in design.covariates)
    return permutes and not (design.is_one_sample or analysis.arguments.flips_residuals) and only_blocks


def _warning_about_errors(fitted: Fitted, analysis: Analysis, family: int, permutes: bool) -> str | None:
    """The gravest warning about the errors: rows in time, then skew, then unequal spread, then Welch's far tail."""
    design, model, residuals = fitted.comparison.design, fitted.model, SampledResiduals.of(fitted)
    if residuals is None:
        return None
    arguments, has_subjects = analysis.arguments, fitted.comparison.by_subject is not None
    in_time = serial.autocorrelation_warning(
        residuals.of_full_model, design, permutes=permutes, has_subjects=has_subjects
    )
    if in_time or arguments.takes_any_errors:
        return in_time
    is_chosen = arguments.statistic is not None
    remedies = Remedies(design, model.tested, permutes, fitted.statistic.name, is_chosen, arguments.is_ancova)
    unequal = spread.heteroscedastic_groups(residuals.of_covariates, design) or spread.heteroscedastic_samples(
        residuals, design, model, family
    )
    variances = np.ones(design.samples) if unequal is None else unequal.variances
    cause = "" if unequal is None else f", and {unequal.cause}"
    may_be_skewed = unequal is not None or not _is_exact_under_skew(fitted, analysis, permutes)
    if may_be_skewed and skew.inflates_the_tail(residuals, model.tested, variances, family):
        what = "the subjects' own effects" if design.is_one_sample and fitted.comparison.by_subject else "the data"
        return f"{what} are skewed{cause}, {_ERRS}; {remedies.for_skew(spreads_differ=unequal is not None)}"
    takes_welchs_p = isinstance(fitted.statistic, WelchT) and not permutes
    if unequal is not None and not (takes_welchs_p or analysis.arguments.flips_residuals):
        batch = f"; or give {unequal.batch} as {option('blocks')} too" if unequal.batch and permutes else ""
        return f"{unequal.cause}, {_ERRS}; {remedies.for_spread()}{batch}"
    may_be_liberal = takes_welchs_p and (unequal is None or unequal.is_against_the_estimate)
    if may_be_liberal and (rate := far_tails.welch_is_liberal(design.sizes, family)) is not None:
        alike = f"use resample, or {option('statistic', 't')} where the spreads are alike"
        return (
            f"with {design.sizes.min():,} against {design.sizes.max():,} samples, Welch's p-values are too small "
            f"in the far tail: among {family:,} tests of one spread, Holm's method at {USUAL_ALPHA} would err in "
            f"about {rate:.2f}; {alike if unequal is None else remedies.for_spread()}"
        )
    return None


def _warning_about_the_prior(fitted: Fitted) -> str | None:
    if not (count := far_tails.outliers_of_the_prior(fitted)):
        return None
    return (
        f"{counted(count, 'feature is', 'features are')} far noisier than the moderated prior allows. Their variances "
        f"are shrunk too much, {_ERRS}; {option('statistic', 'f' if len(fitted.model.tested) > 1 else 't')} pools none"
    )


def check_fit(analysis: Analysis, fitted: list[Fitted], *, permutes: bool) -> None:
    counts.check_counts_and_gaps(analysis, fitted, permutes=permutes)
    family = max(sum(int(each.test.testable.sum()) for each in fitted), 1)
    messages = [] if permutes else list(map(_warning_about_the_prior, fitted))
    if fitted[0].statistic.has_p:
        messages += [_warning_about_errors(each, analysis, family, permutes) for each in fitted]
    for message in dict.fromkeys(filter(None, messages)):
        warn(message)
    for each in fitted if permutes else ():
        has_idle_blocks = each.comparison.design.blocks.any() and not analysis.arguments.is_ancova
        if has_idle_blocks and (residuals := SampledResiduals.of(each)) is not None:
            spread.warn_of_dominant_blocks(residuals.of_full_model, each.comparison.design)
