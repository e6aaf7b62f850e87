"""`resample`, which goes one way: check, design, statistic, arrangements, kernel, result."""

from __future__ import annotations

import numbers
from typing import Literal

import numpy as np

from jaxmt._host import checks, containers
from jaxmt._jax.seeds import seed_words
from jaxmt._jax.types import Data, Seed, Sides
from jaxmt._jax.versions import x64_enabled
from jaxmt.resampling import diagnostics, linear_model, users_statistic
from jaxmt.resampling.arrangements import arrange, mirror_images, repeats_of_observed
from jaxmt.resampling.data import as_matrix, usable_features
from jaxmt.resampling.design import Design, design_of, warn_of_declared_order
from jaxmt.resampling.linear_model import LinearModel
from jaxmt.resampling.null_distribution import Runner
from jaxmt.resampling.observed import Observed
from jaxmt.resampling.result import Resampled
from jaxmt.resampling.users_statistic import Statistic

NAMED_STATISTICS = "welch", "t", "f"
_NO_POOLING = ", and no pooling of features in the statistic, although this one pools them"


def _statistic_name(statistic: str | Statistic | None, design: Design, in_linear_model: bool) -> str:
    groups = 1 if design.labels is None else len(design.labels)
    default = "f" if groups > 2 else "welch" if groups == 2 and not in_linear_model else "t"
    name = default if statistic is None else str(statistic).lower()
    if in_linear_model and (callable(statistic) or name == "welch"):
        own = "your own statistic" if callable(statistic) else "'welch'"
        raise ValueError(f"with a predictor or covariates the statistic is the linear model's t or F, not {own}")
    if callable(statistic):
        return str(getattr(statistic, "__name__", "the statistic"))
    if name not in NAMED_STATISTICS:
        raise ValueError(f"statistic must be 'welch', 't', 'f' or a JAX function of (x, codes), got {statistic!r}")
    if design.flips_signs and name != "t":
        raise ValueError(f"{name!r} compares groups; without them the statistic is 't'")
    if groups > 2 and name != "f":
        raise ValueError(f"{name!r} compares two groups, but there are {groups}; use 'f', or leave samples out")
    if design.labels is not None and design.sizes.min() < 2:
        label = design.labels[int(design.sizes.argmin())]
        is_measured = isinstance(label, numbers.Real) and groups > design.codes.size / 2
        hint = "; give a measured value as the predictor" if is_measured else ""
        raise ValueError(f"group {label!r} is too small: it has 1 sample, and a variance needs at least 2{hint}")
    return name


def _observe_named(name: str, residuals: np.ndarray, design: Design, model: LinearModel, sides: int) -> Observed:
    some = diagnostics.sample_of_features(residuals)
    errors = linear_model.left_by(model, some)
    diagnostics.warn_of_unequal_spread(some, design)
    diagnostics.warn_of_dominant_blocks(errors, design)
    diagnostics.warn_of_small_skewed_group(errors, design)
    return linear_model.observe(residuals, design, model, name, sides)


def _observe_users(
    function: Statistic, values: np.ndarray, design: Design, sides: int, runner: Runner, seed: np.random.SeedSequence
) -> tuple[Observed, bool]:
    """And whether the statistic pools features."""
    scorer = users_statistic.traced_scores(function, users_statistic.in_precision(values, x64_enabled()), sides == 1)
    if design.labels is not None:
        some = diagnostics.sample_of_features(values.T).T
        diagnostics.warn_of_unequal_spread(linear_model.unit_rows(some, centred=True), design)
    if sides == 2:
        diagnostics.warn_if_off_centre(scorer, runner, design)
    return users_statistic.observe(scorer, runner, design, seed), diagnostics.pools_features(scorer, runner, design)


def _max_t(observed: Observed | None, runner: Runner, usable: np.ndarray, features: int) -> tuple[np.ndarray, ...]:
    """Each feature's statistic, own p-value and step-down adjusted p-value, and the features by significance."""
    statistic, p, adjusted = np.full((3, features), np.nan)
    if observed is None:
        return statistic, p, adjusted, usable
    alone, together = runner.exceedances(observed.scorer, observed.limits)[:, ::-1] / len(runner.table)
    ranking, statistic[usable] = usable[observed.order[::-1]], observed.statistic
    p[ranking], adjusted[ranking] = alone, np.maximum.accumulate(together)
    p[np.isnan(statistic)] = adjusted[np.isnan(statistic)] = np.nan
    return statistic, p, adjusted, ranking


def resample(
    x: Data,
    groups: Data | None = None,
    *,
    predictor: Data | None = None,
    covariates: Data | None = None,
    statistic: Literal["welch", "t", "f"] | Statistic | None = None,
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
    sides, resamples = 1 if sides == 1 else 2, checks.whole_number(resamples, "resamples", 1)
    chunk = None if chunk is None else checks.whole_number(chunk, "chunk", 1)
    x = containers.dense(x)
    values = as_matrix(x)
    design = design_of(x, values.shape, groups, blocks, predictor, covariates)
    function = statistic if callable(statistic) else None
    name = _statistic_name(statistic, design, in_linear_model=predictor is not None or covariates is not None)
    model = linear_model.linear_model(design) if function is None else None
    for_table, for_tail = np.random.SeedSequence(seed_words(seed).tolist()).spawn(2)
    table, complete = arrange(design, resamples, np.random.default_rng(for_table))
    runner, usable = Runner(table, chunk, progress), usable_features(x, values, about_zero=design.flips_signs)
    is_directional = sides == 1 and function is None and name != "f"
    if is_directional:
        warn_of_declared_order(groups, design)

    observed, assumes = None, design.assumes
    if model is not None:
        usable, residuals = linear_model.residuals_of(values, usable, design, model)
        observed = _observe_named(name, residuals, design, model, sides) if usable.size else None
        del residuals  # the kernels need the room
    elif function is not None and usable.size:
        observed, pools = _observe_users(function, values[:, usable], design, sides, runner, for_tail)
        assumes += _NO_POOLING if pools else ""

    statistics, p, adjusted, ranking = _max_t(observed, runner, usable, values.shape[1])
    missing = int(np.isnan(p).sum())
    sees_no_mirror = complete and function is None and (sides == 2 or name == "f")
    return Resampled(
        statistic=containers.per_family(x, statistics, values.shape, 0),
        p=containers.per_family(x, p, values.shape, 0),
        resamples=len(table),
        complete=complete,
        name=name,
        labels=design.labels,
        assumes=assumes,
        n=p.size - missing,
        missing=missing,
        _adjusted=adjusted,
        _ranking=ranking,
        _least_count=(mirror_images(design) if sees_no_mirror else 1)
        * (repeats_of_observed(design) if complete else 1),
        _observed=observed,
        _runner=runner if observed else None,
        _function=function,
        predictor=design.predictor.name if design.predictor else None,
        covariates=model.readings if model else (),
        direction=design.direction if is_directional else None,
    )
