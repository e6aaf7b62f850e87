"""Warnings where the data cast doubt on what a result will claim.

Each check of the data looks at a sample of the features. It warns only if what it sees is both large and rare among
its own permutations, at the level of 0.6%, which holds however skewed or correlated the features are.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxmt._host.labels import is_constant_within
from jaxmt._host.options import option
from jaxmt._host.runtime import warn
from jaxmt.linear.design import Design
from jaxmt.linear.fitted import Fitted
from jaxmt.linear.least_squares import LinearModel, apart_from, over
from jaxmt.resampling.schemes import permuted_within

_FEATURES, _VALUES = 512, 2**16  # the most that a check looks at
_PERMUTATIONS, _MOST_AS_EXTREME = 499, 2
_UNEQUAL_VARIANCES = 1.5
_SMALL_GROUP, _SKEWED = 10, 0.4
_NOISIER = 1.1  # with a thousand features, that already doubles maxT's error rate
_LEAST_LEFT = 1e-6  # of a sample that the model fits exactly


def _evenly(features: np.ndarray, samples: int) -> np.ndarray:
    wanted = min(_FEATURES, max(_VALUES // samples, 8), len(features))
    return features[np.linspace(0, len(features) - 1, wanted).astype(int)]


def sample_of_features(residuals: np.ndarray) -> np.ndarray:
    return _evenly(residuals, residuals.shape[1])


def _is_skewed(errors: np.ndarray) -> bool:
    """The features may be correlated, so the samples are the units that say whether the skew is real."""
    cubes = ((errors / np.maximum(errors.std(axis=1, keepdims=True), 1e-12)) ** 3).mean(axis=0)
    return bool(abs(cubes.mean()) > _SKEWED and abs(cubes.sum()) > 2.6 * np.sqrt((cubes**2).sum()))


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


def _is_rare(
    measure: Callable[[np.ndarray], np.ndarray], labels: np.ndarray, strata: np.ndarray, margin: float = 1e-9
) -> bool:
    """Whether `measure` is seldom within a margin of its value once the labels are permuted within the strata."""
    others = permuted_within(np.tile(labels, (_PERMUTATIONS, 1)), strata, np.random.default_rng(0))
    return bool(np.count_nonzero(measure(others) >= measure(labels[None]) * (1 - margin)) <= _MOST_AS_EXTREME)


def warn_of_unequal_spread(residuals: np.ndarray, design: Design) -> None:
    """Permutations test whether groups are alike in every way, so a difference in spread counts as an effect."""
    if design.labels is None or design.sizes.min() < 2:
        return

    def variances(rows: np.ndarray, labellings: np.ndarray) -> np.ndarray:
        return _squares_within(rows, labellings) / (design.sizes[:, None] - 1)

    def ratio(rows: np.ndarray, labellings: np.ndarray) -> np.ndarray:
        each = variances(rows, labellings)
        return np.asarray(each.max(axis=0) / each.min(axis=0))

    own = variances(residuals, design.groups[None])[:, 0]
    if own.max() <= _UNEQUAL_VARIANCES * own.min():
        return
    # The test is exact on the data as they are, unless means differ. Centred in each group, they allow for that.
    medians = [np.median(residuals[:, design.groups == group], axis=1) for group in range(design.sizes.size)]
    centred = residuals - np.transpose(medians)[:, design.groups]
    if not all(_is_rare(partial(ratio, rows), design.groups, design.blocks) for rows in (residuals, centred)):
        return
    # Neither is exact then, so the typical feature must agree, which a minority of effects moves only a little.
    if _is_rare(partial(_typical_log_ratio, residuals), design.groups, design.blocks, margin=0.1):
        wide, narrow = design.labels[own.argmax()], design.labels[own.argmin()]
        times = f"about {np.sqrt(own.max() / own.min()):.2g} times" if own.max() < 1e4 * own.min() else "many times"
        warn(
            f"the spread in group {wide!r} is {times} that in {narrow!r}. A permutation test counts such differences "
            "as effects, with Welch's t too; to compare means alone, use jaxmt.correct on Welch p-values"
        )


def warn_of_dominant_blocks(residuals: np.ndarray, design: Design) -> None:
    """`residuals` are those of the full model. The statistic takes whatever the blocks explain for noise."""
    samples, blocks = design.samples, int(design.blocks.max()) + 1
    if not 1 < blocks < samples or blocks * residuals.size > 2**22:
        return

    def explained(labellings: np.ndarray) -> np.ndarray:
        within = _squares_within(residuals, labellings).sum(axis=0) / (samples - blocks)
        return np.asarray(1 - within / max((residuals**2).sum() / (samples - 1), 1e-12))

    share = explained(design.blocks[None])[0]
    if share > 0.5 and _is_rare(explained, design.blocks, design.groups):
        warn(
            f"the blocks explain about {min(share, 0.99):.0%} of the variance, which the statistic takes for noise, so "
            "little will be found; give them as covariates too, or for pairs pass the differences and no groups"
        )


def warn_of_small_skewed_group(errors: np.ndarray, design: Design) -> None:
    """`errors` are the residuals of the full model. The test is exact if the covariates are only the blocks."""
    values = design.groups if design.predictor is None else np.unique(design.predictor.values, return_inverse=True)[1]
    sizes, samples = np.bincount(values), errors.shape[1]
    has_small_group = sizes.min() < _SMALL_GROUP and sizes.min() <= 0.7 * samples / sizes.size
    is_exact = all(is_constant_within(each.values, design.blocks) for each in design.covariates)
    if is_exact or not has_small_group or (design.predictor is not None and sizes.size > 2):
        return
    if _is_skewed(errors):
        warn(
            f"the data are skewed and a group has only {sizes.min()} samples; with covariates the test may then err "
            f"twice as often as it claims. Take logarithms, or give a categorical covariate as {option('blocks')}"
        )


def _means_within(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return np.asarray((np.bincount(codes, values) / np.bincount(codes))[codes])


def warn_of_a_noisy_batch(errors: np.ndarray, design: Design, model: LinearModel) -> None:
    """Given the covariates, the estimate may rest on few samples. If those are noisier, permuting hides their noise."""
    if not design.covariates or (absorbed := model.strata) is None:
        return
    leverage = 1 / absorbed.sizes[absorbed.codes] + (model.tested**2).sum(axis=0) + (model.covariates**2).sum(axis=0)
    variances = (errors**2).sum(axis=0) / np.maximum(1 - leverage, _LEAST_LEFT)
    weights = (model.tested**2).sum(axis=0)

    def noise_in_the_estimate(orders: np.ndarray) -> np.ndarray:
        return np.asarray(variances[orders] @ weights)

    # What differs between the groups is another check's matter, and what differs between blocks does no harm.
    strata = np.unique(design.blocks.astype(np.int64) * design.sizes.size + design.groups, return_inverse=True)[1]
    as_permuted = _means_within(variances, strata) @ weights
    ratio = variances @ weights / max(as_permuted, 1e-300)
    if ratio > _NOISIER and _is_rare(noise_in_the_estimate, np.arange(design.samples), strata):
        batches = [each for each in design.covariates if each.categories is not None]
        noisiest = max(batches, key=lambda each: _means_within(variances, each.values).var(), default=None)
        which = "the batches" if noisiest is None or noisiest.name.isdecimal() else repr(noisiest.name)
        warn(
            f"given the covariates, the effect rests on samples that are noisier than the others (by {ratio - 1:.0%} "
            f"in variance), so the test may err far more often than it claims; give {which} as {option('blocks')} too"
        )


def warn_of_skewed_effects(errors: np.ndarray) -> None:
    if _is_skewed(errors):
        warn(
            "the subjects' own effects are skewed, but flipping signs assumes that they are symmetric, so the test may "
            "err twice as often as it claims, and more with one side; take logarithms, or compare as many rows of "
            "each kind"
        )


def check_fitted(fitted: Fitted) -> None:
    design, model, squares = fitted.comparison.design, fitted.model, fitted.squares
    if not (varying := np.flatnonzero(squares.length > 0)).size:
        return
    chosen = _evenly(varying, design.samples)
    some = squares.residuals[chosen]
    if squares.present is not None:  # a gap is 0, which would pass for a small spread
        some = over(some, np.sqrt(squares.present[chosen].mean(axis=0)))
    errors = apart_from(some.T, model.tested, None).T
    warn_of_unequal_spread(some, design)
    warn_of_dominant_blocks(errors, design)
    warn_of_small_skewed_group(errors, design)
    warn_of_a_noisy_batch(errors, design, model)
    if design.is_one_sample and fitted.comparison.by_subject:
        warn_of_skewed_effects(errors)
