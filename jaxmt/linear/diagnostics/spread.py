"""Unequal spread: between the groups, and along whatever is tested. The second check is our own."""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxmt._host.runtime import warn
from jaxmt.linear.design import Design
from jaxmt.linear.diagnostics.sampling import USUAL_ALPHA, SampledResiduals, is_rare
from jaxmt.linear.least_squares import LinearModel, safe_divide

_UNEQUAL_VARIANCES = 1.5
_HARM = 2  # times the claimed tail of t
_MOST_FOR_A_MATRIX = 128  # samples
_ENOUGH_FEATURES = 100  # to know each sample's own variance
_LEAST_LEFT = 1e-6  # of a sample that the model fits exactly


class UnequalSpread(NamedTuple):
    cause: str  # in words
    variances: np.ndarray  # of the samples, as far as they are known
    is_against_the_estimate: bool  # whether it rests on the noisier samples
    batch: str | None = None  # the categorical covariate that the spread follows


def _squares_within(residuals: np.ndarray, labellings: np.ndarray) -> np.ndarray:
    """The sum of squares about each label's mean, over all features, as (label, labelling)."""
    squares, found = np.einsum("fs,fs->s", residuals, residuals), []
    if len(labellings) > 1 and len(residuals) > residuals.shape[1]:
        residuals = np.asarray(np.linalg.qr(residuals, mode="r"))  # the same Gram matrix, from fewer rows
    for label, size in enumerate(np.bincount(labellings[0])):
        members = (labellings == label).astype(np.float64)
        found.append(members @ squares - ((members @ residuals.T) ** 2).sum(axis=1) / size)
    return np.maximum(found, 1e-12)


def _typical_log_ratio(residuals: np.ndarray, labellings: np.ndarray) -> np.ndarray:
    """For each labelling, the widest label against the narrowest, by the median over the features."""
    logarithms = []
    for label, size in enumerate(np.bincount(labellings[0])):
        members = (labellings == label).astype(np.float64)
        squares = members @ (residuals * residuals).T - (members @ residuals.T) ** 2 / size
        logarithms.append(np.log(np.maximum(squares / (size - 1), 1e-12)))
    return np.asarray(np.ptp(np.median(logarithms - np.mean(logarithms, axis=0), axis=2), axis=0))


def heteroscedastic_groups(residuals: np.ndarray, design: Design) -> UnequalSpread | None:
    """Test whether the groups differ in spread.

    Even in equal groups, where the variance of the estimate is right, the far tails of t and of maxT are not.
    """
    if design.labels is None or design.sizes.min() < 2:
        return None

    def variances(rows: np.ndarray, labellings: np.ndarray) -> np.ndarray:
        return _squares_within(rows, labellings) / (design.sizes[:, None] - 1)

    def ratio(rows: np.ndarray, labellings: np.ndarray) -> np.ndarray:
        each = variances(rows, labellings)
        return np.asarray(each.max(axis=0) / each.min(axis=0))

    own = variances(residuals, design.groups[None])[:, 0]
    if own.max() <= _UNEQUAL_VARIANCES * own.min():
        return None
    # The test is exact on the data as they are, unless means differ. Centred in each group, they allow for that.
    medians = [np.median(residuals[:, design.groups == group], axis=1) for group in range(design.sizes.size)]
    centred = residuals - np.transpose(medians)[:, design.groups]
    if not all(is_rare(partial(ratio, rows), design.groups, design.blocks) for rows in (residuals, centred)):
        return None
    # Neither is exact then, so the typical feature must agree, which a minority of effects moves only a little.
    if not is_rare(partial(_typical_log_ratio, residuals), design.groups, design.blocks, margin=0.1):
        return None
    wide, narrow = design.labels[own.argmax()], design.labels[own.argmin()]
    times = f"about {np.sqrt(own.max() / own.min()):.2g} times" if own.max() < 1e4 * own.min() else "many times"
    cause = f"the spread in group {wide!r} is {times} that in {narrow!r}"
    return UnequalSpread(cause, own[design.groups], design.sizes[own.argmax()] <= design.sizes[own.argmin()])


def _means_within(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return np.asarray((np.bincount(codes, values) / np.bincount(codes))[codes])


def _variances_of_samples(residuals: SampledResiduals, model: LinearModel) -> np.ndarray:
    """Estimate each sample's variance.

    The residuals' mean squares are (M∘M)·s, where M makes the residuals and s are the variances.
    """
    errors, left = residuals.of_full_model, 1 - model.leverages
    squares = safe_divide(np.einsum("fs,fs->s", errors, errors), residuals.share_present)
    if squares.size > _MOST_FOR_A_MATRIX:
        return squares / np.maximum(left, _LEAST_LEFT)
    basis = np.vstack([model.tested, model.with_strata_as_columns().covariates])
    squared_maker = (np.eye(left.size) - np.einsum("ci,cj->ij", basis, basis)) ** 2
    # Two samples that are a group of their own have one residual, so the ridge gives them one variance.
    return np.linalg.solve(squared_maker + _LEAST_LEFT * np.eye(left.size), squares)


def heteroscedastic_samples(
    residuals: SampledResiduals, design: Design, model: LinearModel, family: int
) -> UnequalSpread | None:
    """Test whether unequal variances of the samples do harm.

    By the inflation: the true variance of the estimate over the one that t assumes, or that permutations give.
    """
    from scipy.special import stdtr, stdtrit

    if design.is_one_sample:
        return None
    variances, tested, left = _variances_of_samples(residuals, model), model.tested, 1 - model.leverages

    def variance_of_the_estimate(heteroscedastic_samples: np.ndarray) -> np.ndarray:
        """The variance of the estimated effect; for F, in its worst direction."""
        return np.linalg.eigvalsh(np.einsum("...s,is,js->...ij", heteroscedastic_samples, tested, tested))[..., -1]

    if design.blocks.any():
        assumed = variance_of_the_estimate(_means_within(variances, design.blocks))
    else:
        assumed = np.asarray(left @ variances / left.sum())
    inflation, tail = float(variance_of_the_estimate(variances) / max(assumed, 1e-300)), USUAL_ALPHA / family / 2
    if inflation <= 1 or stdtr(model.df, stdtrit(model.df, tail) / np.sqrt(inflation)) <= _HARM * tail:
        return None
    ranks = np.argsort(np.argsort(variances))
    measures = (
        lambda orders: variance_of_the_estimate(variances[orders]),
        lambda orders: ((ranks[orders] @ tested.T) ** 2).sum(axis=-1),  # a steady trend, which few orders show
    )
    if not any(is_rare(measure, np.arange(design.samples), design.blocks) for measure in measures):
        return None
    within_groups = variances - _means_within(variances, design.groups)
    explained = {
        each.name: _means_within(within_groups, each.values).var() for each in design.covariates if each.categories
    }
    batch = max(explained, key=explained.__getitem__, default=None)
    if batch is not None and explained[batch] > variances.var() / 2:
        batch = "the batches" if batch.isdecimal() else repr(batch)
    else:
        batch = None
    cause = f"the spread is unequal: the effect rests on noisier samples, which add {inflation - 1:.0%} to its variance"
    if len(residuals.of_full_model) < _ENOUGH_FEATURES:
        variances = _means_within(variances, design.groups)
    return UnequalSpread(cause, np.maximum(variances, variances.mean() / 10), True, batch)


def warn_of_dominant_blocks(residuals: np.ndarray, design: Design) -> None:
    """Warn if the blocks explain most of the variance.

    `residuals` are those of the full model. The statistic takes whatever the blocks explain for noise.
    """
    samples, blocks = design.samples, int(design.blocks.max()) + 1
    if not 1 < blocks < samples or blocks * residuals.size > 2**22:
        return

    def explained(labellings: np.ndarray) -> np.ndarray:
        within = _squares_within(residuals, labellings).sum(axis=0) / (samples - blocks)
        return np.asarray(1 - within / max((residuals**2).sum() / (samples - 1), 1e-12))

    share = explained(design.blocks[None])[0]
    if share > 0.5 and is_rare(explained, design.blocks, design.groups):
        warn(
            f"the blocks explain about {min(share, 0.99):.0%} of the variance, which the statistic takes for noise, so "
            "little will be found; give them as covariates too, or for pairs pass the differences and no groups"
        )
