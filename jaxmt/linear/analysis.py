"""From the arguments of `fit` or `resample` to the comparisons that are tested: transform, contrasts, subjects."""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from jaxmt._host import alignment, checks, containers
from jaxmt._host.options import option
from jaxmt._jax.arrays import namespace
from jaxmt._jax.types import Array, Data
from jaxmt.linear.baseline import by_subject_with_baseline, read_baseline
from jaxmt.linear.contrasts import Contrast, read_contrasts
from jaxmt.linear.design import Design, design_of, sample_labels
from jaxmt.linear.diagnostics import rows
from jaxmt.linear.direction import Better, Direction
from jaxmt.linear.least_squares import safe_divide
from jaxmt.linear.matrix import as_array, check_values
from jaxmt.linear.strata import Strata
from jaxmt.linear.subjects import Reduced, by_subject
from jaxmt.linear.transforms import transformed

NanPolicy: TypeAlias = Literal["propagate", "omit"]
Contrasts: TypeAlias = Any
"""A group's label, to compare every other group with it; or pairs of labels (a, b), each for a minus b."""


class Arguments(NamedTuple):
    groups: Data | None
    predictor: Data | None
    covariates: Data | None
    subjects: Data | None
    contrasts: Contrasts
    statistic: Any
    trend: bool
    nan_policy: str
    transform: str | None
    sides: int
    blocks: Data | None = None
    flips_residuals: bool = False  # then the blocks are a covariate, and the spread may be unequal
    takes_any_errors: bool = False
    better: Better = "higher"
    margin: float | Data = 0.0
    baseline: Data | None = None
    change: bool = False

    def any_is_traced(self, *others: object) -> bool:
        given = [
            list(each.values()) if isinstance(each, Mapping) else each for each in (self.predictor, self.covariates)
        ]
        return checks.is_traced([self.groups, self.margin, *given, *others])

    @property
    def is_ancova(self) -> bool:
        return self.baseline is not None and not self.change

    @property
    def is_regression(self) -> bool:
        return self.predictor is not None or self.covariates is not None or self.flips_residuals or self.is_ancova

    def check_baseline(self, errors: str = "exchangeable") -> None:
        checks.one_of(self.change, "change", (False, True))
        if self.change and self.baseline is None:
            raise ValueError(f"{option('change', True)} needs {option('baseline')}, which marks the rows before")
        if self.baseline is not None and self.subjects is None:
            raise ValueError(f"{option('baseline')} needs {option('subjects')}, which says whose each row is")
        refused = {
            "one sample or a predictor": self.groups is None or self.predictor is not None,
            "covariates": self.covariates is not None,
            "another statistic than t": self.statistic is not None and str(self.statistic).lower() != "t",
            option("nan_policy", "omit"): self.nan_policy == "omit",
            option("errors", errors): errors != "exchangeable",
        }
        if self.is_ancova and (what := next((name for name, is_given in refused.items() if is_given), None)):
            raise ValueError(
                f"ANCOVA on {option('baseline')} compares two groups, with any blocks, and does not combine with "
                f"{what}; for that, test each subject's change with {option('change', True)}"
            )


class Comparison(NamedTuple):
    """Rows that are independent of each other, and what is tested in them."""

    values: Any  # (row, feature)
    design: Design
    omits: bool  # whether there are gaps to leave out
    means: Array | None = None  # of the features, for a trend
    by_subject: Reduced | None = None


class Analysis(NamedTuple):
    x: Any  # for its labels
    shape: tuple[int, ...]
    arguments: Arguments
    design: Design  # of all samples
    contrasts: list[Contrast] | None
    comparisons: list[Comparison]
    assumes: str | None  # of the transform
    counts: Any  # with the samples' size factors, if they were normalised
    size_factors: Any
    direction: Direction

    @property
    def is_traced(self) -> bool:
        return not isinstance(self.comparisons[0].values, np.ndarray)

    @property
    def contrast_names(self) -> tuple[str, ...] | None:
        return None if self.contrasts is None else tuple(each.name(self.design) for each in self.contrasts)

    @property
    def subjects(self) -> str | None:
        """What each row is, in words."""
        found = [each.by_subject.found for each in self.comparisons if each.by_subject]
        return " and ".join(found if len(set(found)) > 1 else found[:1]) or None

    @property
    def assumes_of_subjects(self) -> list[str]:
        """The assumptions that a baseline adds. The longest holds all that the others do."""
        found = [each.by_subject.assumes for each in self.comparisons if each.by_subject and each.by_subject.assumes]
        return [max(found, key=len)] if found else []

    def labelled(self, values: Array) -> Any:
        """Label a vector that has an entry for each feature of each comparison."""
        parts = [
            containers.per_family(self.x, part, self.shape, 0) for part in values.reshape(len(self.comparisons), -1)
        ]
        return parts[0] if self.contrast_names is None else containers.stacked(parts, self.contrast_names, "contrast")


def _comparison(
    values: Array, design: Design, subjects: np.ndarray | None, baseline: np.ndarray | None, arguments: Arguments
) -> Comparison:
    xp = namespace(values)

    def has_gaps(values: Array) -> bool:
        """Whether some feature lacks a value. One that lacks all values is missing either way."""
        if arguments.nan_policy != "omit" or xp is not np:
            return arguments.nan_policy == "omit"
        return bool(((counts := np.isfinite(values).sum(axis=0)) < len(values))[counts > 0].any())

    def means_of(values: Array) -> Array | None:
        if not arguments.trend:
            return None
        present = xp.isfinite(values)
        return safe_divide(xp.where(present, values, 0).sum(axis=0), present.sum(axis=0).astype(values.dtype))

    if subjects is None:
        design.check_blocks()
        return Comparison(values, design, has_gaps(values), means_of(values))
    if baseline is None:
        reduced = by_subject(values, design, Strata.of(subjects), has_gaps(values))
    else:
        options = {"change": arguments.change, "omits": has_gaps(values)}
        reduced = by_subject_with_baseline(values, design, subjects, baseline, **options)
    means = means_of(values if baseline is None else reduced.values)
    reduced.design.check_blocks()
    return Comparison(reduced.values, reduced.design, has_gaps(reduced.values), means, reduced)


def _check_options(arguments: Arguments, design: Design) -> None:
    checks.one_of(arguments.sides, "sides", (1, 2))
    checks.one_of(arguments.nan_policy, "nan_policy", ("propagate", "omit"))
    checks.one_of(arguments.trend, "trend", (False, True))
    if arguments.trend and str(arguments.statistic).lower() != "moderated":
        raise ValueError(f"a trend is one of the prior, so it needs {option('statistic', 'moderated')}")
    if arguments.trend and design.is_one_sample:
        raise ValueError(
            "a trend follows each feature's mean, which for bare differences is the effect itself; give the "
            f"measurements with their groups and {option('subjects')}, or leave the trend out"
        )
    if design.is_one_sample and arguments.transform == "counts" and arguments.baseline is None:
        raise ValueError("normalised counts have no mean of 0 to test; give their groups, or a predictor")


def _of_some(values: np.ndarray | None, samples: slice | np.ndarray) -> np.ndarray | None:
    return None if values is None else values[samples]


def prepared(x: Data, arguments: Arguments, *, traced: bool) -> Analysis:
    x = containers.dense(x)
    array = as_array(x, traced=traced)
    shape, given = array.shape, array.reshape(len(array), math.prod(array.shape[1:]))
    names = "groups", "predictor", "covariates", "blocks", "subjects", "baseline"
    aligned = alignment.aligned_with_each_other(x, "x", {name: arguments._asdict()[name] for name in names})
    groups, predictor, covariates, blocks, subjects, baseline = aligned
    design = design_of(x, shape, groups, blocks, predictor, covariates)
    design = design.with_blocks_as_a_covariate() if arguments.flips_residuals else design
    _check_options(arguments, design)
    values, factors, assumes = transformed(given, arguments.transform)
    if not traced:
        check_values(
            x,
            given,
            values,
            omits=arguments.nan_policy == "omit",
            are_differences=design.is_one_sample and baseline is None,
        )
    subjects = None if subjects is None else sample_labels(x, shape, subjects, "subjects").codes
    baseline = None if baseline is None else read_baseline(baseline, x, shape[0])
    contrasts = None if arguments.contrasts is None else read_contrasts(arguments.contrasts, design)
    direction = Direction.of(arguments.better, arguments.margin, x, shape)
    direction.check(arguments.sides, design, contrasts is not None)
    parts: list[tuple[slice | np.ndarray, Design]] = (
        [(slice(None), design)] if contrasts is None else [each.within(design) for each in contrasts]
    )
    comparisons = [
        _comparison(values[samples], own, _of_some(subjects, samples), _of_some(baseline, samples), arguments)
        for samples, own in parts
    ]
    if not traced:
        rows.warn_of_copies(given if subjects is None else comparisons[0].values)
    counts = None if factors is None else given
    return Analysis(
        None if traced else x, shape, arguments, design, contrasts, comparisons, assumes, counts, factors, direction
    )
