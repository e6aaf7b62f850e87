"""`resample`: a statistic, a scheme, and the kernel that runs the one under the other."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from jaxmt._host import checks
from jaxmt._host.duck_typing import name_of
from jaxmt._jax.context import context_for
from jaxmt._jax.seeds import seed_words
from jaxmt._jax.types import Column, Data, Seed, Sides
from jaxmt.linear.analysis import Analysis, Arguments, Contrasts, NanPolicy, prepared
from jaxmt.linear.contrasts import shared_groups
from jaxmt.linear.direction import Better
from jaxmt.linear.fit import checked_fit
from jaxmt.linear.fitted import Fitted
from jaxmt.linear.result import direction_of, fit_of, readings_of, what_is_tested
from jaxmt.linear.scores import LinearScores, WelchScores
from jaxmt.linear.statistics import StatisticName
from jaxmt.linear.transforms import Transform
from jaxmt.resampling import named_statistic, users_statistic
from jaxmt.resampling.arrangements import table_for
from jaxmt.resampling.clusters.maps import StatisticKind
from jaxmt.resampling.errors import ErrorModel, Errors, errors_named
from jaxmt.resampling.intervals import Source
from jaxmt.resampling.observed import Observed
from jaxmt.resampling.result import Resampled
from jaxmt.resampling.runner import Runner
from jaxmt.resampling.schemes import Scheme, SideBySide
from jaxmt.resampling.traced_result import resampled
from jaxmt.resampling.traced_runner import TracedRunner
from jaxmt.resampling.users_scores import Function

_POOLING = "that pooling the features' variances does no harm (a moderated test is approximate)"

StatisticLike: TypeAlias = StatisticName | Function | None
"""The name of a statistic, your own function, or None for the one that suits the design."""


def _assumes(analysis: Analysis, errors: ErrorModel, scheme: Scheme, pools_features: bool) -> str:
    first = analysis.comparisons[0]
    assumes = scheme.assumes(first.design)
    if first.by_subject is not None:
        assumes = scheme.assumes_of_subjects(first.design, first.by_subject.rows)
    more = [errors.of_gaps if analysis.arguments.nan_policy == "omit" else None, _POOLING if pools_features else None]
    return ", and ".join(filter(None, [assumes, *more, *analysis.assumes_of_subjects, analysis.assumes]))


def _about_shared_groups(analysis: Analysis) -> dict[str, str]:
    """The FDP threshold's caveat and warning for contrasts that share a group, and so are not independent."""
    if analysis.contrasts is None or not (shared := shared_groups(analysis.contrasts)).size:
        return {}
    fields, sizes = {"_fdp_caveat": " (approximate, since contrasts share a group)"}, analysis.design.sizes
    if sizes[shared].min() < max(sizes[list(each)].max() for each in analysis.contrasts if set(each) & set(shared)):
        fields["_fdp_doubt"] = (
            "several contrasts share a group that is smaller than another, so they are far from independent, and the "
            "FDP threshold may err twice as often as it claims; maxT is not affected"
        )
    return fields


def _degrees_of_freedom(fitted: Fitted) -> tuple[int, int]:
    """The degrees of freedom of the numerator and the residuals. For a traced model, its columns are counted."""
    design, tested = fitted.comparison.design, len(fitted.model.tested)
    if not checks.is_traced(fitted.model.df):
        return tested, int(fitted.model.df) - (fitted.squares.baselines is not None)
    covariates = sum(1 if each.categories is None else len(each.categories) - 1 for each in design.covariates)
    return tested, max(design.samples - 1 - tested - covariates, 1)


def _kind_of(analysis: Analysis, name: str | None, fitted: list[Fitted]) -> StatisticKind:
    assumes = "" if analysis.comparisons[0].design.is_one_sample else "that the maps of all samples are equally smooth"
    return StatisticKind(analysis.arguments.sides, assumes, name, tuple(map(_degrees_of_freedom, fitted)))


def _sources(fitted: list[Fitted], errors: ErrorModel, observed: Observed) -> list[Source]:
    if type(observed.scorer) in (LinearScores, WelchScores):  # they hold just the residuals
        return [Source.of(fitted[0], errors, observed.features, observed.scorer.by_feature)]
    return [Source.of(each, errors, np.flatnonzero(each.is_scored)) for each in fitted]


def _by_name(
    analysis: Analysis, fitted: list[Fitted], errors: ErrorModel, runner: Any
) -> tuple[Observed, dict[str, object]]:
    """Score a named statistic, and give the fields of the result that depend on it."""
    scoring, first = named_statistic.scoring_of(fitted, errors), fitted[0]
    tail = None if analysis.is_traced else named_statistic.tail_of(scoring, first)
    observed = named_statistic.observe(fitted, runner.scheme, scoring.scorer, tail)._replace(
        reference=scoring.reference
    )
    direction, readings = direction_of(analysis, fitted), readings_of(analysis, fitted)
    facts: dict[str, Any] = {
        "name": first.statistic.name,
        "assumes": _assumes(analysis, errors, runner.scheme, first.statistic.pools_features),
        "direction": direction,
        "covariates": readings,
        "fit": fit_of(analysis, fitted),
        "_tested": what_is_tested(analysis, readings, direction),
        "_kind": _kind_of(analysis, "t" if first.statistic.is_directional(first.comparison.design) else "F", fitted),
    }
    if not analysis.is_traced:
        facts |= {
            "_least_count": named_statistic.always_tied(fitted, errors, runner),
            "_sources": _sources(fitted, errors, observed),
            "_signs": analysis.direction.signs,
        }
    return observed, facts


def _by_function(
    analysis: Analysis, errors: ErrorModel, runner: Any, seed: Any
) -> tuple[Observed | None, dict[str, object]]:
    function, sides, (comparison,) = analysis.arguments.statistic, analysis.arguments.sides, analysis.comparisons
    if not analysis.direction.is_plain:
        raise ValueError("with your own statistic, large values are significant; change its sign where lower is better")
    observed: Observed | None
    if analysis.is_traced:
        observed = users_statistic.observe_in_a_trace(function, comparison, sides, runner)
    else:
        observed = users_statistic.observe(function, comparison, sides, runner, seed)
    return observed, {
        "name": name_of(function, "the statistic"),
        "assumes": _assumes(analysis, errors, runner.scheme, False) + (observed.assumes if observed else ""),
        "_function": None if analysis.is_traced else function,
        "_tested": what_is_tested(analysis, (), None),
        "_kind": _kind_of(analysis, None, []),
    }


def _check_own_statistic(arguments: Arguments) -> None:
    if arguments.is_regression:
        raise ValueError(
            "with a predictor or covariates the statistic is the linear model's t or F, not your own statistic"
        )
    if arguments.contrasts is not None:
        raise ValueError(
            "contrasts need one scale for all their statistics, which your own has not; use a named statistic, or give "
            "your own draws to jaxmt.from_draws"
        )


def resample(
    x: Data,
    groups: Column = None,
    *,
    predictor: Column = None,
    covariates: Column = None,
    statistic: StatisticLike = None,
    resamples: int = 10_000,
    seed: Seed = 0,
    sides: Sides = 2,
    blocks: Column = None,
    chunk: int | None = None,
    progress: bool | None = None,
    subjects: Column = None,
    contrasts: Contrasts = None,
    trend: bool = False,
    nan_policy: NanPolicy = "propagate",
    transform: Transform = None,
    errors: Errors = "exchangeable",
    better: Better = "higher",
    block_length: int | None = None,
    baseline: Column = None,
    change: bool = False,
) -> Resampled:
    """Test every feature by permutation, which learns the dependence between them from the raw data.

    The result's `correct` and `posthoc` give the guarantees. They assume that the samples are exchangeable in the
    features without an effect, so equal in spread too; or, without groups, independent and symmetric about 0. With
    covariates they are approximate. It runs under `jit` and `vmap` as `fit` does, with `correct`; JAX then draws the
    arrangements.

    Args:
        x: (sample, feature), as an array, a frame, a DataArray, an AnnData or a sparse matrix. The features may have
            several axes. One that is constant, or has a missing or infinite value, is reported as missing.
        groups: a label for each sample. Without it and `predictor`, signs are flipped: for one sample or paired
            differences.
        predictor: a number for each sample, in place of `groups`.
        covariates: (sample, covariate), as an array, a frame or a dict. Text and categories become indicators, and
            constant or redundant columns are dropped.
        statistic: "welch" (the default for two groups), "t" (for none, a predictor or covariates), "f" (for more
            groups), "moderated", or a JAX function `(x, codes)` with one value for each feature, from that feature
            alone. `codes` has each sample's place among the sorted labels, or without groups its sign, 1 or -1. t is
            the later label minus the earlier.
        resamples: the number of arrangements, the observed one included. If no more exist, all are used.
        seed: a whole number or a JAX key. It fixes the result, whatever the devices and `chunk`.
        sides: 2 takes the statistic's absolute value, and 1 counts only large values as significant.
        blocks: a label for each sample; permutations stay within each block.
        chunk: the most arrangements to work on at once, if memory is short.
        progress: whether to show a bar; by default, for long runs on a terminal or in a notebook.
        subjects: as in `fit`. Whole subjects are permuted, or the signs of their own effects are flipped.
        contrasts: as in `fit`. All form one family, and each gets its own arrangements.
        trend: as in `fit`.
        nan_policy: as in `fit`. With "omit", your own statistic gets the NaNs.
        transform: as in `fit`.
        errors: "exchangeable" permutes. "symmetric" flips the signs of the residuals, so the samples may differ in
            spread; blocks are then covariates, and the statistic is t or F. "independent" is a studentised bootstrap,
            which also allows for skew, for one sample or two groups. "serial" is a block bootstrap for rows in time,
            which tests each mean against 0. All three are approximate.
        better: as in `fit`.
        block_length: with "serial", the rows in a block; by default the cube root of their number.
        baseline: as in `fit`. ANCOVA takes `blocks`, and is exact if the arms were randomised.
        change: as in `fit`.

    Returns:
        A `Resampled`, with each feature's `statistic` and `p`.

    Raises:
        ValueError: if the design does not fit `x`, has a missing value, or leaves nothing to test.

    Warns:
        DataWarning: if the data put an assumption in doubt, as when the groups differ in spread.

    Examples:
        >>> import jaxmt
        >>> data = jaxmt.datasets.golub()
        >>> tests = jaxmt.resample(data.x, data.groups, statistic="t")
        >>> tests.correct().count  # none is false
        98
        >>> 400 < tests.correct(gamma=0.05).count < 460  # at most 5% are
        True

    References:
        Westfall and Young (1993), Resampling-based multiple testing, Wiley.

        Freedman and Lane (1983), A nonstochastic interpretation of reported significance levels, Journal of Business &
        Economic Statistics 1:292.
    """
    resamples = checks.whole_number(resamples, "resamples", 1)
    chunk = None if chunk is None else checks.whole_number(chunk, "chunk", 1)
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
        blocks,
        better=better,
        baseline=baseline,
        change=change,
    )
    arguments.check_baseline(errors)
    if callable(statistic):
        _check_own_statistic(arguments)
    kind = errors_named(errors, block_length)
    arguments = kind.adapted(arguments)
    with context_for(traced := arguments.any_is_traced(x, seed)):
        analysis = prepared(x, arguments, traced=traced)
        fitted = [] if callable(statistic) else checked_fit(analysis, permutes=True)
        kind.check(analysis, fitted)
        scheme = SideBySide.of([kind.scheme(comparison.design) for comparison in analysis.comparisons])
        runner: Runner | TracedRunner
        if traced:
            runner, for_tail = TracedRunner.of(scheme, resamples, seed, chunk), None
        else:
            for_table, for_tail = np.random.SeedSequence(seed_words(seed).tolist()).spawn(2)
            runner = Runner(scheme, table_for(scheme, resamples, np.random.default_rng(for_table)), chunk, progress)
        observed, facts = (
            _by_name(analysis, fitted, kind, runner) if fitted else _by_function(analysis, kind, runner, for_tail)
        )
        design, size = analysis.design, sum(comparison.values.shape[1] for comparison in analysis.comparisons)
        facts |= {"labels": design.labels, "predictor": design.predictor and design.predictor.name}
        facts |= {"complete": scheme.count() <= resamples} | _about_shared_groups(analysis)
        return resampled(observed, runner, size, analysis.labelled, **facts)
