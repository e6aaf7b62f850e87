"""What is known of the samples, checked: their groups and blocks."""

import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np

from jaxmt import _labels
from jaxmt._labels import Labels
from jaxmt._runtime import warn

EXCHANGEABLE = "that the samples are exchangeable{}, jointly over the features with no effect"
SYMMETRIC = "that the samples are independent, and symmetric about 0 jointly over the features with no effect"


class Design(NamedTuple):
    labels: list[Any] | None  # in sorted order; None for sign flips
    codes: np.ndarray  # each sample's place among the labels, or its sign
    blocks: list[np.ndarray]  # the samples in each

    @property
    def flips_signs(self) -> bool:
        return self.labels is None

    @property
    def groups(self) -> np.ndarray:
        return self.codes

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.groups)

    @property
    def direction(self) -> str:
        """What a large t stands for."""
        return "a mean above 0" if self.labels is None else f"{self.labels[-1]!r} above {self.labels[0]!r}"

    @property
    def assumes(self) -> str:
        return SYMMETRIC if self.labels is None else EXCHANGEABLE.format(" within blocks" * (len(self.blocks) > 1))


def _warn_of_spellings(names: list[Any], what: str) -> None:
    seen: dict[Any, str] = {}
    for name in (name for name in names if isinstance(name, str)):
        plain: Any = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".,;")
        plain = float(plain) if re.fullmatch(r"\d+(\.\d+)?", plain) else plain
        if (first := seen.setdefault(plain, name)) != name:
            show = ascii if unicodedata.normalize("NFKC", first) == unicodedata.normalize("NFKC", name) else repr
            warn(f"the {what} {show(first)} and {show(name)} count as two; if they are one, spell them alike")
        elif name in ("NA", "N/A", "#N/A"):
            warn(f"{name!r} counts as one of the {what}; if it marks a missing label, leave those samples out")


def warn_of_declared_order(groups: Any, design: Design) -> None:
    """For a one-sided test, whose direction follows the sorted labels."""
    declared = [
        label for label in _labels.declared_order(_labels.computed(groups)) or () if label in (design.labels or ())
    ]
    if declared and declared != design.labels:
        warn(
            f"the labels were sorted, not taken in their declared order, so sides=1 tests for {declared[0]!r} above "
            f"{declared[1]!r}; for the other direction pass the categories' codes, as groups.cat.codes"
        )


def _sample_labels(x: Any, shape: tuple[int, ...], given: Any, what: str) -> Labels:
    given = _labels.computed(given)
    if hasattr(given, "__len__") and not isinstance(given, str) and len(given) != shape[0]:
        hint = "; pass the transpose, x.T" if len(given) == shape[1] else ", and its transpose would not fit either"
        raise ValueError(
            f"{what} has length {len(given):,}, but x of shape {shape} has {shape[0]:,} samples in its rows{hint}"
        )
    given = _labels.aligned_with_rows(x, given, what)
    labels = Labels.of(given, shape[0], what, "sample").without_missing(True, what)
    _warn_of_spellings(labels.names, what)
    return labels


def design_of(x: Any, shape: tuple[int, ...], groups: Any, blocks: Any) -> Design:
    if groups is None:
        if blocks is not None:
            raise ValueError("blocks restricts permutations of groups; to flip signs, pass one difference per block")
        return Design(None, np.ones(shape[0], np.int8), [np.arange(shape[0])])
    names, codes = _sample_labels(x, shape, groups, "groups")
    try:
        labels = sorted(names)
    except TypeError:
        raise ValueError("the labels of groups must be all text or all numbers, so that they have an order") from None
    if len(labels) < 2:
        raise ValueError(f"there is only one group, {labels[0]!r}; to test for a mean of 0, leave the groups out")
    places = {label: place for place, label in enumerate(labels)}
    codes = np.array([places[name] for name in names], np.min_scalar_type(-len(labels)))[codes]
    block_codes = np.zeros(shape[0], np.int64) if blocks is None else _sample_labels(x, shape, blocks, "blocks").codes
    members = np.split(np.argsort(block_codes, kind="stable"), np.cumsum(np.bincount(block_codes))[:-1])
    if not any(np.ptp(codes[samples]) for samples in members):
        raise ValueError(
            "each block holds only one group, so nothing can be permuted; for subjects that were measured several "
            "times, pass one mean for each subject, and no blocks"
        )
    return Design(labels, codes, members)
