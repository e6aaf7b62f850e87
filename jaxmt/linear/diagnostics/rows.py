"""Rows that are not what the call takes them for: copies of each other, or subjects whose numbers restart."""

import numpy as np

from jaxmt._host.options import option
from jaxmt._host.runtime import warn
from jaxmt.linear.diagnostics.sampling import sample_of_features
from jaxmt.linear.strata import Strata

_FEATURES, _RARE_VALUES = 32, 3
_AGREE_WITHIN = 0.5


def warn_of_copies(values: np.ndarray) -> None:
    """Warn of duplicated rows.

    Rows of a few usual answers agree by chance. Rows that share several values which no other row has do not.
    """
    some = np.nan_to_num(values[:, :: values.shape[1] // _FEATURES + 1], posinf=0, neginf=0)
    digests = (some * np.sqrt(np.arange(2, some.shape[1] + 2))).sum(axis=1)
    _, firsts, counts = np.unique(digests, return_index=True, return_counts=True)
    for first, count in list(zip(firsts[counts > 1], counts[counts > 1], strict=True))[:_FEATURES]:
        agrees = some == some[first]
        copies = np.flatnonzero(agrees.all(axis=1))
        is_rare = (agrees.sum(axis=0) == count) & (some[first] != 0) & (some[first] != 1)
        is_rich = is_rare & ((some[first] != np.round(some[first])) | (np.abs(some[first]) > 10))
        is_suspect = copies.size > 1 and is_rich.sum() >= _RARE_VALUES
        if is_suspect and np.array_equal(values[copies[0]], values[copies[1]], equal_nan=True):
            warn(
                f"some rows are identical, such as {copies[0]} and {copies[1]}. Copies count as independent "
                f"samples, so the test errs far more often than it claims; drop them, or give {option('subjects')}"
            )
            return


def warn_of_restarting_numbers(values: np.ndarray, groups: np.ndarray, subjects: np.ndarray) -> None:
    """Warn if subjects' numbers seem to restart in the second group.

    For two groups within subjects. A real subject is like itself in both groups, as it is within one.
    """
    cells = Strata.of(2 * subjects.astype(np.int64) + groups)
    count, complete = int(subjects.max()) + 1, np.flatnonzero(np.isfinite(values).all(axis=0))
    if cells.sizes.size != 2 * count or cells.sizes.min() < 2 or not complete.size:
        return
    some = values[:, sample_of_features(complete, len(values))]
    means = cells.means(some).reshape(count, 2, -1)
    means -= means.mean(axis=0)
    total = (means**2).sum(axis=(0, 1)) / (2 * count - 2)
    noise = (cells.centred(some) ** 2).sum(axis=0) / (len(some) - 2 * count) * (1 / cells.sizes).mean()
    if not (varies := total > 0).any():
        return
    within = 1 - np.mean(noise[varies] / total[varies])
    between = np.mean((means[:, 0] * means[:, 1]).sum(axis=0)[varies] / (count - 1) / total[varies])
    if within > _AGREE_WITHIN and between + 2 / np.sqrt(varies.sum() * (count - 1)) < within / 2:
        warn(
            "each subject's rows agree within a group, but not between the groups, as when the numbers of the subjects "
            f"restart in each group. They were taken as {count:,} pairs; if they are {2 * count:,} subjects, give each "
            "a label of its own"
        )
