"""From several rows for each subject to one, since only the subjects are independent."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmt._host import checks
from jaxmt._host.labels import first_members, is_constant_within
from jaxmt._host.options import option
from jaxmt._host.runtime import warn
from jaxmt._host.text import counted, listing
from jaxmt._jax.arrays import namespace
from jaxmt._jax.types import Array, ArrayT, Values
from jaxmt.linear.design import Design
from jaxmt.linear.diagnostics.rows import warn_of_restarting_numbers
from jaxmt.linear.least_squares import epsilon, safe_divide
from jaxmt.linear.strata import Strata
from jaxmt.linear.variables import Variable

_UNEQUAL_ROWS, _BEYOND_CHANCE = 1.5, 2.7  # a ratio, and standard errors


class Reduced(NamedTuple):
    values: Array  # (subject, feature)
    design: Design
    found: str  # in words
    is_within: bool  # whether each row is a subject's own effect
    baseline: Array | None = None  # for ANCOVA, as (subject, feature)
    assumes: str | None = None
    rows: str = "means"  # what each row is of its subject


def _varies_within(variable: Variable, subjects: Strata) -> bool:
    return checks.is_traced(variable.values) or not is_constant_within(variable.values, subjects.codes)


def _covariates_by_subject(design: Design, subjects: Strata) -> Iterator[Variable]:
    for variable in design.covariates:
        if not _varies_within(variable, subjects):
            yield variable.of(first_members(subjects.codes))
        elif variable.categories is None:
            yield variable._replace(values=subjects.means(variable.values))
        else:
            shares = zip(variable.categories[1:], subjects.means(variable.columns[:, 1:]).T, strict=True)
            yield from (Variable(f"share of {variable.name} = {category}", share) for category, share in shares)


def _warn_of_unequal_rows(design: Design, subjects: Strata) -> None:
    """Warn if the groups differ in their rows for each subject. `design` has a row for each subject."""
    if design.labels is None or design.sizes.min() < 2:
        return
    noise = [1 / subjects.sizes[design.groups == group] for group in range(design.group_count)]
    least, most = (extreme(noise, key=np.mean) for extreme in (min, max))
    error = np.sqrt(least.var(ddof=1) / least.size + most.var(ddof=1) / most.size)
    if most.mean() > max(_UNEQUAL_ROWS * least.mean(), least.mean() + _BEYOND_CHANCE * error):
        warn(
            f"the groups differ in their rows for each subject, about {1 / most.mean():.3g} against "
            f"{1 / least.mean():.3g}, so their means differ in spread, and a permutation test or Student's t may err "
            "far more often than it claims; keep as many rows of each subject"
        )


def design_of_subjects(design: Design, subjects: Strata, *, has_gaps: bool) -> Design:
    """The design with a row for each subject. Covariates that vary within subjects are averaged."""
    if not is_constant_within(design.blocks, subjects.codes):
        raise ValueError(
            "whole subjects are permuted, so each must lie in one block; give such a column as a covariate"
        )
    varying = [variable.name for variable in design.covariates if _varies_within(variable, subjects)]
    if varying and has_gaps:
        raise ValueError(
            f"with gaps, the covariates {listing(varying, 5)}, which vary within subjects, cannot be averaged: the "
            "mean over all of a subject's rows would adjust nothing. Leave out those covariates, or the rows with gaps"
        )
    covariates = tuple(each for each in _covariates_by_subject(design, subjects) if not _is_flat(each))
    by_subject = design._replace(covariates=()).of(first_members(subjects.codes))._replace(covariates=covariates)
    _warn_of_unequal_rows(by_subject, subjects)
    return by_subject


def _means(x: ArrayT, present: np.ndarray | None, design: Design, subjects: Strata) -> Reduced:
    xp, by_subject = namespace(x), design_of_subjects(design, subjects, has_gaps=present is not None)
    means = xp.where(subjects.counts(x, present) > 0, subjects.means(x, present), xp.nan)
    return Reduced(means, by_subject, f"the means of {counted(subjects.sizes.size, 'subject')}", False)


def _is_flat(variable: Variable) -> bool:
    """Whether a variable is constant, allowing for the rounding of means."""
    values = variable.values
    return not checks.is_traced(values) and bool(np.ptp(values) <= 1e-14 * np.abs(values).max())


def _what_the_last_adds(columns: list[Array], subjects: Strata, present: Array | None) -> Values:
    """Residualise the last column within each subject, on a constant and the others; 0 where it adds nothing."""
    xp, basis = namespace(columns[-1]), list[Any]()

    def inner(a: Array, b: Array) -> Array:
        return subjects.for_each_sample(subjects.sums(a * b))

    for column in columns:
        column = left = column - column[:1] if present is None else (column - column[:1]) * present
        for _ in range(2):  # the second pass takes out the rounding of the first
            left = subjects.centred(left, present)
            for earlier in basis:
                left = left - earlier * safe_divide(inner(left, earlier), inner(earlier, earlier))
        basis.append(xp.where(inner(left, left) > (256 * epsilon(column)) ** 2 * inner(column, column), left, 0))
    return basis[-1]


def _warn_of_lopsided_rows(weights: np.ndarray, subjects: Strata) -> None:
    """Warn if few rows are compared with many within the subjects.

    Few rows against many keep the noise's skew in each subject's effect.
    """
    squares = subjects.sums(weights**2)
    skew = np.mean(subjects.sums(weights**3)[squares > 0] / squares[squares > 0] ** 1.5)
    if abs(skew) > 0.25:
        warn(
            "within the subjects, few rows are compared with many. If the noise is skewed, their effects are then not "
            "symmetric, and the test may err far more often than it claims; keep as many rows of each kind"
        )


def _own_effects(x: ArrayT, present: Array | None, design: Design, subjects: Strata) -> Reduced:
    xp, count = namespace(x), subjects.sizes.size
    if design.group_count > 2:
        raise ValueError(f"within subjects, {design.group_count} groups have no one effect; give {option('contrasts')}")
    if not is_constant_within(design.blocks, subjects.codes):
        raise ValueError(
            "signs of whole subjects are flipped, so blocks within them mean nothing; make them a covariate"
        )
    columns = [column for each in design.covariates if _varies_within(each, subjects) for column in each.columns.T]
    columns.append(design.tested_columns[:, 0])
    concrete = _what_the_last_adds([each for each in columns if not checks.is_traced(each)], subjects, None)
    own = np.flatnonzero(subjects.sums(concrete**2) > 0)
    if 2 * own.size < count or own.size < 2:
        raise ValueError(
            f"what is tested varies within some subjects, but given any covariates only {own.size:,} of {count:,} have "
            "an effect of their own. Neither their means nor their own effects would be a fair test; check the labels, "
            "or keep one kind of subject"
        )
    if 4 * (count - own.size) >= count:
        warn(
            f"{count - own.size:,} of {count:,} subjects are left out, since what is tested does not vary within them. "
            "If they are a control arm, any change over time then counts as an effect; give the arms as groups, and "
            f"mark the first visit with {option('baseline')}"
        )
    _warn_of_lopsided_rows(concrete, subjects)
    if isinstance(x, np.ndarray) and design.labels is not None and present is None:
        warn_of_restarting_numbers(x, design.groups, subjects.codes)
    weights = _what_the_last_adds([xp.asarray(each, x.dtype)[:, None] for each in columns], subjects, present)
    squares = subjects.sums(weights * weights)
    effects = xp.where(squares > 0, safe_divide(subjects.sums(weights * subjects.centred(x, present)), squares), xp.nan)
    left_out = f" ({count - own.size:,} more have none, and are left out)" if own.size < count else ""
    alike = np.zeros(own.size, np.int8)
    found = f"the own effects of {counted(own.size, 'subject')}{left_out}"
    return Reduced(effects[own], Design(None, alike, alike), found, True, rows="own effects")


def by_subject(x: ArrayT, design: Design, subjects: Strata, omits: bool) -> Reduced:
    """Each subject's mean, or if what is tested varies within subjects, each one's own effect."""
    if checks.is_traced(design.tested):
        raise ValueError("with subjects, the groups or the predictor must be concrete, since they decide the design")
    if subjects.sizes.size < 2:
        raise ValueError("there is only one subject, so nothing is replicated")
    xp = namespace(x)
    present = xp.isfinite(x) if omits else None
    x = x if present is None else xp.where(present, x, 0)
    reduce = _means if is_constant_within(design.tested, subjects.codes) else _own_effects
    with np.errstate(invalid="ignore"):
        return reduce(x, present, design, subjects)
