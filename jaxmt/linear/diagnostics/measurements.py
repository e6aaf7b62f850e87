"""Warnings where values are no comparable measurements: raw counts, zeros that mean "missing", and rows of bookkeeping.

Each looks at a sample of the features, and first asks whether the data are of the kind at all.
"""

import re
from collections.abc import Sequence

import numpy as np

from jaxmt._host import containers
from jaxmt._host.options import option
from jaxmt._host.runtime import warn
from jaxmt._host.text import counted, listing
from jaxmt._jax.types import Data

# STAR's and HTSeq's tallies of the reads that no gene got, and the decoys and contaminants of proteomics.
_ODD_NAME = re.compile(
    r"(?P<sure>N_(?:unmapped|multimapping|noFeature|ambiguous)$|__[a-z]|(?:REV|CON)__|DECOY_)"
    r"|(?i:labels?|class(?:es)?|groups?|condition|treatment|phenotype|status|target|batch)$"
)

_VALUES = 2**15  # about the most that a check looks at
_FEWEST_FEATURES, _MOST_FEATURES = 30, 512
_LARGEST_SCORE, _LARGEST_LIKERT, _LONGEST_SURVEY = 10, 7, 256  # a survey's items go no higher, and genotypes neither
_LEAST_INTENSITY = 1000  # no logarithm is so large, and no count starts there
_LEAST_LOG_INTENSITY, _LARGEST_LOGARITHM = 4, 40
_CALM = 0.15  # a coefficient of variation
_UNEQUAL_DEPTH, _UNEQUAL_TOTALS = 1.1, 1.05  # the largest over the least


def _evenly(features: np.ndarray, samples: int) -> np.ndarray:
    wanted = min(max(_VALUES // samples, 2 * _FEWEST_FEATURES), _MOST_FEATURES, features.size)
    return features[np.linspace(0, features.size - 1, wanted).astype(int)]


def _is_on_a_raw_scale(some: np.ndarray) -> bool:
    """Whether the values look untransformed.

    Whole numbers are counts. Estimated counts and intensities are known by their size and their range.
    """
    if (some == some.round()).all():
        distinct = np.unique(some)
        are_codes = distinct.size <= _LARGEST_SCORE and np.diff(distinct).min() > 1  # such as 0 and 100
        largest_score = _LARGEST_SCORE if some.shape[1] < _LONGEST_SURVEY else _LARGEST_LIKERT
        return bool(distinct[-1] > largest_score and not are_codes)
    low, high = np.quantile(some.mean(axis=0), [0.1, 0.9])
    return bool(some.max() > _LEAST_INTENSITY and high > 5 * low)


def _differ_in_depth(positive: np.ndarray) -> bool:
    """Whether the samples differ in sequencing depth.

    By each sample's mean log ratio, over the calmer half of the features, which leaves out those with an effect.
    """
    ratios = np.log(positive)
    ratios -= ratios.mean(axis=0)
    noise = (ratios - np.median(ratios, axis=1, keepdims=True)).var(axis=0)
    calm = ratios[:, noise <= np.median(noise)]
    depths = calm.mean(axis=1)
    by_chance = (calm - depths[:, None]).var() / calm.shape[1]
    return bool(np.ptp(depths) > np.log(_UNEQUAL_DEPTH) and depths.var() > (3 + 16 / len(depths)) * by_chance)


def _totals_differ_together(some: np.ndarray) -> bool:
    """Whether the totals of sparse counts vary far more than the features would make them, each on its own."""
    roots = np.sqrt(some)
    return bool(roots.sum(axis=1).var() > (3 + 16 / len(some)) * roots.var(axis=0).sum())


def warn_of_raw_counts(values: np.ndarray, low: np.ndarray, high: np.ndarray, complete: np.ndarray) -> None:
    """Warn of raw counts whose depth differs. `low` and `high` are each feature's least and largest value."""
    varying = np.flatnonzero((low < high) & complete)
    if varying.size < _FEWEST_FEATURES or low[varying].min() < 0:
        return
    some, positive = values[:, _evenly(varying, len(values))], varying[low[varying] > 0]
    if not _is_on_a_raw_scale(some):
        return
    if positive.size >= _FEWEST_FEATURES:
        differ = _differ_in_depth(values[:, _evenly(positive, len(values))])
    else:
        differ = _totals_differ_together(some)
    totals = values.sum(axis=1, where=complete) if differ else np.ones(1)
    if totals.max() > _UNEQUAL_TOTALS * totals.min():
        warn(
            f"these look like raw counts or intensities, and the samples' totals differ, from {totals.min():.3g} to "
            f"{totals.max():.3g}. A difference in depth then counts as an effect on every feature; "
            f"{_remedy_for_counts(low[varying].min())}"
        )


def _remedy_for_counts(least: float) -> str:
    if least >= _LEAST_INTENSITY:
        return f"divide each sample by its size factor, and take logarithms with {option('transform', 'log2')}"
    return (
        f"for counts, {option('transform', 'counts')} divides each sample by its size factor and takes logarithms, and "
        f"for normalised intensities {option('transform', 'log2')} takes logarithms alone"
    )


def warn_of_zeros_apart(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Warn of zeros that may stand for missing values.

    Counts and scores run down to 0 in their usual steps, and yes or no has only one other value.
    """
    with_zeros = np.flatnonzero((low == 0) & (high > 0) & (high < np.inf))
    if not with_zeros.size or (low < 0).any():
        return
    some = values[:, _evenly(with_zeros, len(values))]
    others = np.unique(some[some > 0])
    least = min(others[0], low.min(where=low > 0, initial=np.inf))
    if others.size < 3 or least < max(_LEAST_LOG_INTENSITY, 3 * np.diff(others).min()):
        return
    if least >= _LEAST_INTENSITY or 3 * least > np.median(others):
        verb = "has" if with_zeros.size == 1 else "have"
        warn(
            f"{counted(with_zeros.size, 'feature')} {verb} zeros that lie far apart from all other values, which start "
            f"at about {least:.3g}. They were tested as measurements; if 0 means not quantified, mark it as missing, "
            f"with {option('missing', 0)}, or for raw intensities with {option('transform', 'log2')}"
        )


def warn_of_logarithms(values: np.ndarray) -> None:
    """Warn if values that are about to be transformed already look like logarithms.

    For values that are about to be transformed. Logarithms are small, not whole, and vary little.
    """
    if values.shape[1] < _FEWEST_FEATURES or np.fmax.reduce(values, axis=None) >= _LARGEST_LOGARITHM:
        return
    some = np.ma.masked_invalid(values[:, _evenly(np.arange(values.shape[1]), len(values))])
    some = np.ma.masked_less_equal(some, 0)
    if not some.count() or (some == some.round()).all() or np.ma.median(some) < _LEAST_LOG_INTENSITY:
        return
    if np.ma.median(some.std(axis=0) / some.mean(axis=0)) < _CALM:
        warn(
            f"the values lie between {some.min():.3g} and {some.max():.3g} and vary little, as if they were already "
            f"logarithms. Taking them again shrinks every effect; leave out {option('transform')}"
        )


def bookkeeping_columns(names: Sequence[object], values: np.ndarray) -> list[int]:
    """The columns whose name marks them as a tally or a decoy, or as a design if they have only a few whole numbers."""

    def holds_labels(column: np.ndarray) -> bool:
        return bool((column == column.round()).all()) and np.unique(column).size <= max(len(column) // 2, 2)

    matches = ((at, _ODD_NAME.match(name)) for at, name in enumerate(names) if isinstance(name, str))
    return [at for at, match in matches if match and (match["sure"] or holds_labels(values[:, at]))]


def warn_of_other_columns(x: Data, values: np.ndarray) -> None:
    """Warn of labelled columns that look like tallies, decoys or parts of the design."""
    axes = containers.axes_of(x)
    names = [] if not axes or len(axes) > 2 or axes[-1].index is None else axes[-1].index.tolist()
    if odd := [names[at] for at in bookkeeping_columns(names, values)]:
        warn(
            f"{counted(len(odd), 'column')} of x ({listing(odd, 5)}) may hold tallies, decoys or labels, and no "
            "measurements; drop such columns from x, or they count as discoveries"
        )
