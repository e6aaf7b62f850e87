"""`resample`: a statistic, a scheme, and the kernel that runs the one under the other."""

from __future__ import annotations

import numpy as np

from jaxmt._host import checks, containers
from jaxmt._jax.seeds import seed_words
from jaxmt._jax.types import Data, Seed, Sides
from jaxmt.linear.design import Design, design_of, warn_of_declared_order
from jaxmt.linear.matrix import as_matrix, usable_features
from jaxmt.linear.model import linear_model
from jaxmt.linear.statistics import StatisticName, named_statistic
from jaxmt.resampling import kernel
from jaxmt.resampling.named_statistic import NamedStatistic
from jaxmt.resampling.observed import Observed
from jaxmt.resampling.result import Resampled
from jaxmt.resampling.runner import Runner
from jaxmt.resampling.schemes import scheme_for
from jaxmt.resampling.users_scores import Function
from jaxmt.resampling.users_statistic import UsersStatistic


def _chosen(
    statistic: str | Function | None, design: Design, is_regression: bool, sides: int, seed: np.random.SeedSequence
) -> NamedStatistic | UsersStatistic:
    if not callable(statistic):
        return NamedStatistic(named_statistic(statistic, design, is_regression), design, linear_model(design), sides)
    if is_regression:
        raise ValueError(
            "with a predictor or covariates the statistic is the linear model's t or F, not your own statistic"
        )
    return UsersStatistic(statistic, design, sides, seed)


def _max_t(observed: Observed | None, runner: Runner, features: int) -> np.ndarray:
    """Each feature's statistic, own p-value and step-down adjusted p-value."""
    found = np.full((3, features), np.nan)
    if observed is not None:
        p, adjusted = kernel.max_t(runner.exceedances(observed.scorer, observed.limits), len(runner.table))
        found[:, observed.features] = np.where(np.isnan(observed.statistic), np.nan, [observed.statistic, p, adjusted])
    return found


def resample(
    x: Data,
    groups: Data | None = None,
    *,
    predictor: Data | None = None,
    covariates: Data | None = None,
    statistic: StatisticName | Function | None = None,
    resamples: int = 10_000,
    seed: Seed = 0,
    sides: Sides = 2,
    blocks: Data | None = None,
    chunk: int | None = None,
    progress: bool | None = None,
) -> Resampled:
    """Test every feature by permutation, which learns the dependence between them from the raw data.

    The result's `correct` and `posthoc` give the guarantees. They assume that the samples are exchangeable in the
    features without an effect, so equal in spread too; or, without groups, independent and symmetric about 0. With
    covariates they are approximate.

    Args:
        x: (sample, feature), as an array, a frame, a DataArray, an AnnData or a sparse matrix. A feature that is
            constant, or has a missing or infinite value, is reported as missing.
        groups: a label for each sample. Without it and `predictor`, signs are flipped: for one sample or paired
            differences.
        predictor: a number for each sample, in place of `groups`.
        covariates: (sample, covariate), as an array, a frame or a dict. Text and categories become indicators, and
            constant or redundant columns are dropped.
        statistic: "welch" (the default for two groups), "t" (for none, a predictor or covariates), "f" (for more
            groups), or a JAX function `(x, codes)` with one value for each feature, from that feature alone. `codes`
            has each sample's place among the sorted labels, or without groups its sign, 1 or -1. t is the later label
            minus the earlier.
        resamples: the number of arrangements, the observed one included. If no more exist, all are used.
        seed: a whole number or a JAX key. It fixes the result, whatever the devices and `chunk`.
        sides: 2 takes the statistic's absolute value, and 1 counts only large values as significant.
        blocks: a label for each sample; permutations stay within each block.
        chunk: the most arrangements to work on at once, if memory is short.
        progress: whether to show a bar; by default, for long runs on a terminal or in a notebook.

    Returns:
        A `Resampled`, with each feature's `statistic` and `p`.

    Raises:
        ValueError: if the design does not fit `x`, has a missing value, or leaves nothing to test.

    Warns:
        UserWarning: if the data put an assumption in doubt, as when the groups differ in spread.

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
    checks.one_of(sides, "sides", (1, 2))
    resamples = checks.whole_number(resamples, "resamples", 1)
    chunk = None if chunk is None else checks.whole_number(chunk, "chunk", 1)
    for_table, for_tail = np.random.SeedSequence(seed_words(seed).tolist()).spawn(2)
    x = containers.dense(x)
    values = as_matrix(x)
    design = design_of(x, values.shape, groups, blocks, predictor, covariates)
    chosen = _chosen(statistic, design, predictor is not None or covariates is not None, int(sides), for_tail)
    scheme = scheme_for(design)
    runner = Runner(scheme, scheme.table(resamples, np.random.default_rng(for_table)), chunk, progress)
    usable = usable_features(x, values, about_zero=design.is_one_sample)
    if chosen.has_direction:
        warn_of_declared_order(groups, design)
    observed = chosen.observe(values, usable, runner)
    statistics, p, adjusted = _max_t(observed, runner, values.shape[1])
    missing, complete = int(np.isnan(p).sum()), scheme.count() <= resamples
    return Resampled(
        statistic=containers.per_family(x, statistics, values.shape, 0),
        p=containers.per_family(x, p, values.shape, 0),
        resamples=len(runner.table),
        complete=complete,
        name=chosen.name,
        labels=design.labels,
        assumes=scheme.assumes(design) + (observed.assumes if observed else ""),
        n=p.size - missing,
        missing=missing,
        _adjusted=adjusted,
        _least_count=observed.always_tied if observed else 1,
        _observed=observed,
        _runner=runner,
        _function=statistic if callable(statistic) else None,
        predictor=design.predictor.name if design.predictor else None,
        covariates=chosen.readings,
        direction=design.direction if chosen.has_direction else None,
    )
