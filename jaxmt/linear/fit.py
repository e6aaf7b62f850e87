"""`fit`: each feature's effect and classical test."""

from __future__ import annotations

from jaxmt._jax.context import context_for
from jaxmt._jax.types import Column, Data, Sides
from jaxmt.linear.analysis import Analysis, Arguments, Contrasts, NanPolicy, prepared
from jaxmt.linear.design import warn_of_declared_order
from jaxmt.linear.diagnostics.assumptions import check_fit
from jaxmt.linear.direction import Better
from jaxmt.linear.fitted import Fitted, fit_each
from jaxmt.linear.result import Fit, fit_of
from jaxmt.linear.statistics import StatisticName
from jaxmt.linear.transforms import Transform


def checked_fit(analysis: Analysis, *, permutes: bool) -> list[Fitted]:
    fitted = fit_each(analysis, permutes=permutes)
    if fitted[0].is_one_sided and analysis.contrasts is None and analysis.direction.is_plain:
        warn_of_declared_order(analysis.arguments.groups, analysis.design)
    if not analysis.is_traced:
        check_fit(analysis, fitted, permutes=permutes)
    return fitted


def fit(
    x: Data,
    groups: Column = None,
    *,
    predictor: Column = None,
    covariates: Column = None,
    subjects: Column = None,
    contrasts: Contrasts = None,
    statistic: StatisticName | None = None,
    trend: bool = False,
    nan_policy: NanPolicy = "propagate",
    transform: Transform = None,
    sides: Sides = 2,
    margin: float | Data = 0.0,
    better: Better = "higher",
    baseline: Column = None,
    change: bool = False,
) -> Fit:
    """Give each feature's effect, its standard error, and the classical t or F test.

    Pass the result's `p` to `correct`. The p-values assume independent samples with normal errors; `resample` needs no
    normality. It runs under `jit`, `vmap` and `grad`, where `x`, `predictor`, numeric `covariates` and boolean
    `groups` may be traced.

    Args:
        x: (sample, feature), as an array, a frame, a DataArray, an AnnData or a sparse matrix. The features may have
            several axes. One that is constant, or has a missing or infinite value, is reported as missing.
        groups: a label for each sample. Without it and `predictor`, the mean is tested: for one sample or paired
            differences.
        predictor: a number for each sample, in place of `groups`.
        covariates: (sample, covariate), as an array, a frame or a dict. Text and categories become indicators, and
            constant or redundant columns are dropped.
        subjects: a label for each sample, where several come from one subject or cluster. The test is of their means,
            or if what is tested varies within them, of their own effects.
        contrasts: a group's label, to compare every other group with it; or pairs (a, b), each for a minus b. Each
            uses only its own two groups.
        statistic: "welch" (the default for two groups), "t" (for none, a predictor or covariates), "f" (for more
            groups), or "moderated", which shrinks the variances towards each other and suits few samples.
        trend: whether the moderated statistic's prior follows each feature's mean, as it should for counts.
        nan_policy: "omit" tests each feature on the samples that it has.
        transform: "log2" for intensities, where 0 is missing; or "counts", which divides each sample by its size
            factor and takes log₂(count + 1).
        sides: 2, or 1 if only a large t is significant.
        margin: with `sides=1`, test for non-inferiority: that the treated arm is less than this much worse. One number,
            or one for each feature. The control is the False or 0 of the groups, or the label in `contrasts`.
        better: with `sides=1`, "higher" or "lower"; one for all, or one for each feature. A large t then stands for
            better, while `effect` keeps its sign.
        baseline: with `subjects`, a boolean for each row, True before the treatment. The later rows of two randomised
            groups are then compared by ANCOVA on each feature's own baseline.
        change: test the later rows minus the baseline instead. That combines with all other options.

    Returns:
        A `Fit`.

    Raises:
        ValueError: if the design does not fit `x`, has a missing value, or leaves nothing to test.

    Warns:
        DataWarning: if the data put an assumption in doubt, as raw counts do.

    Examples:
        >>> import jaxmt
        >>> data = jaxmt.datasets.golub()
        >>> jaxmt.correct(jaxmt.fit(data.x, data.groups, statistic="moderated").p, "bh").count
        691

    References:
        Smyth (2004), Linear models and empirical Bayes methods for assessing differential expression in microarray
        experiments, Statistical Applications in Genetics and Molecular Biology 3:3.
    """
    if callable(statistic):
        raise ValueError("your own statistic has no classical p-value; give it to jaxmt.resample")
    arguments = Arguments(
        groups,
        predictor,
        covariates,
        subjects,
        contrasts,
        statistic,
        trend,
        nan_policy,
        transform,
        sides,
        better=better,
        margin=margin,
        baseline=baseline,
        change=change,
    )
    arguments.check_baseline()
    with context_for(traced := arguments.any_is_traced(x)):
        analysis = prepared(x, arguments, traced=traced)
        return fit_of(analysis, checked_fit(analysis, permutes=False))
