"""What is known of the samples, checked: their groups or predictor, their covariates and their blocks."""

from typing import Any, NamedTuple

import numpy as np

from jaxmt._host import alignment, containers
from jaxmt._host.labels import Labels, is_constant_within
from jaxmt._host.runtime import warn
from jaxmt._jax.types import Data
from jaxmt.linear.variables import Variable, read_covariates, read_predictor, warn_of_spellings


class Design(NamedTuple):
    """With neither `labels` nor a `predictor` there is one sample, whose mean is tested."""

    labels: list[Any] | None  # of the groups, in sorted order
    groups: np.ndarray  # each sample's place among the labels; 0 without any
    blocks: np.ndarray  # each sample's block, numbered from 0
    predictor: Variable | None = None
    covariates: tuple[Variable, ...] = ()

    @property
    def samples(self) -> int:
        return len(self.groups)

    @property
    def is_one_sample(self) -> bool:
        return self.labels is None and self.predictor is None

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.groups)

    @property
    def direction(self) -> str:
        """What a large t stands for."""
        if self.predictor is not None:
            return f"a rise with {self.predictor.name}"
        return "a mean above 0" if self.labels is None else f"{self.labels[-1]!r} above {self.labels[0]!r}"


def warn_of_declared_order(groups: Data | None, design: Design) -> None:
    """For a one-sided test, whose direction follows the sorted labels."""
    declared = [
        label
        for label in containers.declared_order(containers.computed(groups)) or ()
        if label in (design.labels or ())
    ]
    if declared and declared != design.labels:
        warn(
            f"the labels were sorted, not taken in their declared order, so sides=1 tests for {declared[0]!r} above "
            f"{declared[1]!r}; for the other direction pass the categories' codes, as groups.cat.codes"
        )


def _sample_labels(x: Data, shape: tuple[int, ...], given: Data | None, what: str) -> Labels:
    given = containers.computed(given)
    if hasattr(given, "__len__") and not isinstance(given, str) and len(given) != shape[0]:
        hint = "; pass the transpose, x.T" if len(given) == shape[1] else ", and its transpose would not fit either"
        raise ValueError(
            f"{what} has length {len(given):,}, but x of shape {shape} has {shape[0]:,} samples in its rows{hint}"
        )
    given = alignment.aligned_with_rows(x, given, what)
    labels = Labels.of(given, shape[0], what, "sample").without_missing(True, what)
    warn_of_spellings(labels.names, what)
    return labels


def _groups(x: Data, shape: tuple[int, ...], groups: Data | None) -> tuple[list[Any], np.ndarray]:
    names, codes = _sample_labels(x, shape, groups, "groups")
    try:
        labels = sorted(names)
    except TypeError:
        raise ValueError("the labels of groups must be all text or all numbers, so that they have an order") from None
    if len(labels) < 2:
        raise ValueError(f"there is only one group, {labels[0]!r}; to test for a mean of 0, leave the groups out")
    places = {label: place for place, label in enumerate(labels)}
    return labels, np.array([places[name] for name in names], np.min_scalar_type(-len(labels)))[codes]


def _blocks(x: Data, shape: tuple[int, ...], blocks: Data | None, tested: np.ndarray, one: str) -> np.ndarray:
    codes = np.zeros(shape[0], np.int64) if blocks is None else _sample_labels(x, shape, blocks, "blocks").codes
    if is_constant_within(tested, codes):
        raise ValueError(
            f"each block holds only one {one}, so nothing can be permuted; for subjects that were measured several "
            "times, pass one mean for each subject, and no blocks"
        )
    return codes


def design_of(
    x: Data,
    shape: tuple[int, ...],
    groups: Data | None,
    blocks: Data | None,
    predictor: Data | None,
    covariates: Data | None,
) -> Design:
    samples = shape[0]
    alike = np.zeros(samples, np.int8)
    if groups is not None and predictor is not None:
        raise ValueError("give groups or a predictor, not both; the one that is not tested belongs in covariates")
    if groups is None and predictor is None:
        if covariates is not None:
            raise ValueError("covariates need groups or a predictor to test; flipping signs takes none")
        if blocks is not None:
            raise ValueError("blocks restricts permutations of groups; to flip signs, pass one difference per block")
        return Design(None, alike, alike)
    groups, predictor, covariates, blocks = alignment.aligned_with_each_other(
        x, "x", {"groups": groups, "predictor": predictor, "covariates": covariates, "blocks": blocks}
    )
    variables = () if covariates is None else tuple(read_covariates(covariates, x, samples))
    varying = tuple(variable for variable in variables if np.ptp(variable.values))
    if predictor is not None:
        tested = read_predictor(predictor, x, samples)
        return Design(None, alike, _blocks(x, shape, blocks, tested.values, "value of the predictor"), tested, varying)
    labels, codes = _groups(x, shape, groups)
    return Design(labels, codes, _blocks(x, shape, blocks, codes, "group"), None, varying)
