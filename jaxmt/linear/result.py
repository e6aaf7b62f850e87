"""What `fit` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxmt._host import containers, display
from jaxmt._host.statements import with_assumptions
from jaxmt._host.text import counted, listing
from jaxmt._jax.arrays import namespace
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array, Values
from jaxmt.correction.result import are_values
from jaxmt.linear.analysis import Analysis
from jaxmt.linear.fitted import Fitted

if TYPE_CHECKING:
    import pandas

FIELDS = "effect", "se", "statistic", "df", "p", "samples"


@pytree(*FIELDS)
@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Each feature's classical test, from `fit`. It prints what it assumes, and is a pytree.

    The arrays have the features' shape and labels, after a first axis for any contrasts. A feature that cannot be
    tested is NaN.

    Attributes:
        effect: the later label's mean minus the earlier's, the slope, or the mean; NaN for more than two groups.
        se: its standard error.
        statistic: t or F.
        df: its degrees of freedom; for F, those of the denominator.
        p: the classical p-value, not adjusted.
        samples: how many the feature was fitted to; with `subjects`, how many of those.
        name: that of the statistic.
        tested: what was tested, in words.
        assumes: what the p-values assume, in words.
        contrasts: their names, or None.
    """

    effect: Values
    se: Values
    statistic: Values
    df: Values
    p: Values
    samples: Values
    name: str
    tested: str
    assumes: str
    contrasts: tuple[str, ...] | None = None

    def __repr__(self) -> str:
        if not are_values(self.p):
            return f"Fit({self.name!r}, p={self.p!r})"
        missing = int(np.isnan(np.asarray(self.statistic)).sum())
        features = tested_features(np.size(self.p) - missing, missing, self.contrasts)
        return with_assumptions(f"{self.name} for {features}{self.tested}", self.assumes)

    def to_frame(self) -> pandas.DataFrame:
        """Convert to pandas, with a row for each feature, and for each contrast.

        Returns:
            A DataFrame under the features' labels, with `effect`, `se`, `statistic`, `df`, `p` and `samples`.

        Raises:
            ImportError: if pandas is not installed.
            ValueError: if the result is still traced.
        """
        return by_contrast(containers.as_frame(self.p, {name: getattr(self, name) for name in FIELDS}), self.contrasts)

    def _repr_html_(self) -> str:
        if not are_values(self.p):
            return display.page(repr(self))
        columns = [np.ravel(np.asarray(getattr(self, name))) for name in FIELDS]
        top = np.argsort(np.ravel(np.asarray(self.p)), kind="stable")[: display.ROWS_SHOWN]
        rows = [(containers.entry_name(self.p, at), *(column[at] for column in columns)) for at in top]
        return display.page(repr(self), ("feature", *FIELDS), rows, columns[0].size)


def by_contrast(frame: pandas.DataFrame, contrasts: tuple[str, ...] | None) -> pandas.DataFrame:
    """Put the contrasts' names into a frame's index, since plain arrays cannot hold them."""
    if contrasts is None or frame.index.names[0] == "contrast":
        return frame
    return frame.rename(index=dict(enumerate(contrasts)), level=0).rename_axis(["contrast", *frame.index.names[1:]])


def tested_features(tested: int, missing: int, contrasts: tuple[str, ...] | None) -> str:
    noun = (
        ("feature", "features")
        if contrasts is None
        else ("pair of a contrast and a feature", "pairs of a contrast and a feature")
    )
    return counted(tested, *noun) + (f" ({missing:,} more missing or constant)" if missing else "")


def what_is_tested(analysis: Analysis, readings: tuple[str, ...], direction: str | None) -> str:
    design, arguments, words = analysis.design, analysis.arguments, ""
    if analysis.contrast_names is not None:
        words = f", with the contrasts {listing(analysis.contrast_names, 8)}"
    elif design.predictor is not None:
        words = f", on {design.predictor.name}"
    elif design.labels is not None and len(design.labels) == 2:
        words = f", {design.labels[1]!r} against {design.labels[0]!r}"
    words = words if direction is None else f", for {direction}" + (words if analysis.contrasts else "")
    words += f", given {', '.join(readings)}" if readings else ""
    words += f", after the transform {arguments.transform!r}" if arguments.transform else ""
    words += ", with a trend" if arguments.trend else ""
    words += f", from {analysis.subjects}" if analysis.subjects else ""
    return words + (", leaving out each feature's gaps" if arguments.nan_policy == "omit" else "")


def direction_of(analysis: Analysis, fitted: list[Fitted]) -> str | None:
    if not fitted[0].is_one_sided:
        return None
    return analysis.direction.in_words(analysis.design, analysis.contrasts)


def readings_of(analysis: Analysis, fitted: list[Fitted]) -> tuple[str, ...]:
    """How each covariate was read."""
    if (reduced := fitted[0].comparison.by_subject) and reduced.is_within:
        return tuple(f"{each.name!r} within each subject" for each in analysis.design.covariates)
    return tuple(dict.fromkeys(reading for each in fitted for reading in each.model.readings))


def fit_of(analysis: Analysis, fitted: list[Fitted]) -> Fit:
    xp, dtype = namespace(fitted[0].test.statistic), fitted[0].comparison.values.dtype

    def fields(each: Fitted) -> list[Array]:
        test = each.test
        numbers = (xp.where(test.testable, field, xp.nan).astype(dtype) for field in (*test[:4], each.p))
        return [*numbers, each.squares.samples]

    arrays = (analysis.labelled(xp.concatenate(parts)) for parts in zip(*map(fields, fitted), strict=True))
    rows = "subjects" if analysis.subjects else "rows (one for each subject)"
    gaps = "gaps that do not depend on the values" if analysis.arguments.nan_policy == "omit" else None
    statistic = fitted[0].statistic
    of_rows = f"independent {rows}" if statistic.has_p else "equally spaced rows"
    *first, last = filter(None, [of_rows, statistic.assumes, gaps, *analysis.assumes_of_subjects, analysis.assumes])
    return Fit(
        **dict(zip(FIELDS, arrays, strict=True)),
        name=fitted[0].statistic.name,
        tested=what_is_tested(analysis, readings_of(analysis, fitted), direction_of(analysis, fitted)),
        assumes=f"{', '.join(first)}, and {last}",
        contrasts=analysis.contrast_names,
    )
