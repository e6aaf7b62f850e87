"""What is known of the samples, checked: their groups or predictor, their covariates and their blocks."""

from collections.abc import Hashable, Sized
from typing import Any, NamedTuple, cast

import numpy as np

from jaxmt._host import alignment, checks, containers
from jaxmt._host.duck_typing import dtype_of, shape_of
from jaxmt._host.labels import Labels, is_constant_within
from jaxmt._host.options import option
from jaxmt._host.runtime import warn
from jaxmt._jax.types import Data
from jaxmt.linear.variables import Variable, read_covariates, read_predictor, warn_of_spellings


class Design(NamedTuple):
    """The design of a study. With neither `labels` nor a `predictor` there is one sample, whose mean is tested."""

    labels: list[Hashable] | None  # of the groups, in sorted order
    groups: Any  # each sample's place among the labels; 0 without any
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
    def is_traced(self) -> bool:
        return checks.is_traced([self.groups, *(each.values for each in (self.predictor, *self.covariates) if each)])

    @property
    def group_count(self) -> int:
        return len(self.labels or [None])

    @property
    def tested(self) -> Any:
        """Each sample's group, or its value of the predictor."""
        return self.groups if self.predictor is None else self.predictor.values

    @property
    def tested_columns(self) -> Any:
        if self.predictor is not None:
            return self.predictor.columns
        return (self.groups[:, None] == np.arange(1, self.group_count)) * 1.0

    def of(self, samples: np.ndarray) -> "Design":
        """The design of some samples alone, among which every group must be."""
        covariates = (variable.of(samples) for variable in self.covariates)
        return Design(
            self.labels,
            self.groups[samples],
            np.unique(self.blocks[samples], return_inverse=True)[1],
            self.predictor and self.predictor.of(samples),
            tuple(variable for variable in covariates if variable.varies),
        )

    def with_blocks_as_a_covariate(self) -> "Design":
        """The design with its blocks as a covariate, unless the covariates already hold them."""
        self.check_blocks()
        are_held = any(each.categories and is_constant_within(self.blocks, each.values) for each in self.covariates)
        more = (
            []
            if are_held or not self.blocks.any()
            else [Variable("blocks", self.blocks, list(range(self.blocks.max() + 1)))]
        )
        return self._replace(blocks=0 * self.blocks, covariates=(*self.covariates, *more))

    def check_blocks(self) -> None:
        if (
            not checks.is_traced(self.tested)
            and not self.is_one_sample
            and is_constant_within(self.tested, self.blocks)
        ):
            raise ValueError(
                f"each block holds only one {'group' if self.predictor is None else 'value of the predictor'}, so "
                f"nothing can be permuted; for subjects that were measured several times, give {option('subjects')} or "
                "one mean for each subject, and no blocks"
            )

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
    """Warn if a one-sided test follows the sorted labels, although they were declared in another order."""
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


def sample_labels(x: Data, shape: tuple[int, ...], given: Data | None, what: str) -> Labels:
    if checks.is_traced(given):
        raise ValueError(f"{what} cannot be traced, since they fix the shapes; keep them concrete, as a NumPy array")
    given = containers.computed(given)
    if isinstance(given, Sized) and not isinstance(given, str) and len(given) != shape[0]:
        hint = "; pass the transpose, x.T" if len(given) == shape[-1] else ", and its transpose would not fit either"
        raise ValueError(
            f"{what} has length {len(given):,}, but x of shape {shape} has {shape[0]:,} samples in its rows{hint}"
        )
    given = alignment.aligned_with_rows(x, given, what)
    labels = Labels.of(given, shape[0], what, "sample").without_missing(True, what)
    warn_of_spellings(labels.names, what)
    return labels


def _groups(x: Data, shape: tuple[int, ...], groups: Data | None) -> tuple[list[object], np.ndarray]:
    if checks.is_traced(groups):
        if dtype_of(groups) != np.bool_ or shape_of(groups) != shape[:1]:
            raise ValueError(
                f"traced groups must be a boolean for each of the {shape[0]:,} samples, got {groups!r}; keep other "
                "labels concrete, as a NumPy array"
            )
        return [False, True], cast(Any, groups).astype(np.int8)
    names, codes = sample_labels(x, shape, groups, "groups")
    try:
        labels = sorted(names)
    except TypeError:
        raise ValueError("the labels of groups must be all text or all numbers, so that they have an order") from None
    if len(labels) < 2:
        raise ValueError(f"there is only one group, {labels[0]!r}; to test for a mean of 0, leave the groups out")
    places = {label: place for place, label in enumerate(labels)}
    return labels, np.array([places[name] for name in names], np.min_scalar_type(-len(labels)))[codes]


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
    variables = () if covariates is None else tuple(read_covariates(covariates, x, samples))
    varying = tuple(variable for variable in variables if variable.varies)
    tested = None if predictor is None else read_predictor(predictor, x, samples)
    labels, codes = _groups(x, shape, groups) if tested is None else (None, alike)
    block_codes = np.zeros(samples, np.int64) if blocks is None else sample_labels(x, shape, blocks, "blocks").codes
    return Design(labels, codes, block_codes, tested, varying)
