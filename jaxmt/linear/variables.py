"""A user's covariates and predictor as columns of numbers. Text and categories become indicators."""

import datetime
import numbers
import re
import unicodedata
from collections.abc import Hashable, Iterable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from jaxmt._host import alignment, checks, containers
from jaxmt._host.duck_typing import ndim_of
from jaxmt._host.labels import Labels, items_of
from jaxmt._host.options import option
from jaxmt._host.runtime import warn
from jaxmt._host.text import listing
from jaxmt._jax.types import Data

_EPOCH, _DAY = datetime.datetime(1970, 1, 1), datetime.timedelta(days=1)


class Variable(NamedTuple):
    name: str
    values: Any  # a number for each sample, or its place among the categories
    categories: list[Hashable] | None = None  # None for a number

    @property
    def varies(self) -> bool:
        return checks.is_traced(self.values) or bool(np.ptp(self.values))

    def of(self, samples: np.ndarray) -> "Variable":
        """The variable for some samples alone."""
        if self.categories is None:
            return self._replace(values=self.values[samples])
        used, codes = np.unique(self.values[samples], return_inverse=True)
        return Variable(self.name, codes, [self.categories[code] for code in used])

    @property
    def columns(self) -> np.ndarray:
        """Its columns as (sample, column), with an indicator for each category."""
        if self.categories is None:
            return self.values[:, None]
        return (self.values[:, None] == np.arange(len(self.categories))).astype(np.float64)


def warn_of_spellings(names: list[Hashable], what: str) -> None:
    seen: dict[Hashable, str] = {}
    for name in (name for name in names if isinstance(name, str)):
        plain: Any = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".,;")
        plain = float(plain) if re.fullmatch(r"\d+(\.\d+)?", plain) else plain
        if (first := seen.setdefault(plain, name)) != name:
            show = ascii if unicodedata.normalize("NFKC", first) == unicodedata.normalize("NFKC", name) else repr
            warn(f"of the {what}, {show(first)} and {show(name)} count as two; if they are one, spell them alike")
        elif name in ("NA", "N/A", "#N/A"):
            warn(f"{name!r} counts as one of the {what}; if it marks a missing label, leave those samples out")


def _refuse_missing(absent: np.ndarray, what: str, x: Data) -> None:
    if absent.any():
        samples = listing(list(map(str, containers.names_at(x, 0, np.flatnonzero(absent)))), 8)
        raise ValueError(f"{what} is missing or infinite for the samples {samples}; leave them out, or fill it in")


def _in_days(item: Any) -> float | None:
    """A date, a time of day or a duration, in days; None for anything else."""
    item = item.start_time if containers.is_from(item, "pandas", "Period") else item
    if isinstance(item, np.datetime64):
        item = item.astype(np.result_type(item, "datetime64[D]")) - np.datetime64(0, "D")
    if isinstance(item, np.timedelta64):
        has_no_fixed_length = np.datetime_data(item.dtype)[0] in ("Y", "M")
        return float((item.astype("timedelta64[s]") if has_no_fixed_length else item) / np.timedelta64(1, "D"))
    if isinstance(item, datetime.time):
        item = datetime.datetime.combine(_EPOCH, item)
    if isinstance(item, datetime.datetime):
        return float((item - (_EPOCH.replace(tzinfo=datetime.UTC) if item.tzinfo else _EPOCH)) / _DAY)
    if isinstance(item, datetime.date):
        return (item - _EPOCH.date()) / _DAY
    return float(item / _DAY) if isinstance(item, datetime.timedelta) else None


def _with_times_as_days(column: Any) -> list[object]:
    array = column.data if containers.is_from(column, "xarray", "DataArray") else column
    holds_times = isinstance(array, np.ndarray) and array.dtype.kind in "mM"  # `tolist` would drop their unit
    items = list(array) if holds_times else items_of(column)
    if set(map(type, items)) <= {int, float, str, bool}:
        return items
    return [item if containers.is_missing(item) or (days := _in_days(item)) is None else days for item in items]


def _look_numbered(values: list[Any], codes: np.ndarray) -> bool:
    """Whether the values look like numbered batches.

    Three or more integers that repeat, but for a last single sample.
    """
    if not all(isinstance(value, numbers.Integral) for value in values):
        return False
    repeated, are_consecutive = int((np.bincount(codes) > 1).sum()), max(values) - min(values) + 1 == len(values)
    return repeated >= 3 and len(values) - repeated <= are_consecutive


def read_variable(name: str, column: Any, what: str, x: Data, samples: int, *, may_be_labels: bool = True) -> Variable:
    """Read a covariate or a predictor.

    The one place that decides between a number and categories: by what the user declared, whatever holds it.
    """
    if checks.is_traced(column):
        if np.shape(column) != (samples,):
            raise ValueError(f"{what} must have a number for each of the {samples:,} samples, got shape {column.shape}")
        return Variable(name, column * 1.0)
    column = alignment.aligned_with_rows(x, column, f"the values of {what}")
    is_declared = containers.is_categorical(column)
    is_vector = isinstance(column, Iterable) and not isinstance(column, str | dict | set) and ndim_of(column) == 1
    labels = Labels.of(
        _with_times_as_days(column) if is_vector and not is_declared else column, samples, what, "sample"
    )
    names, codes = labels.without_missing(False, what)
    _refuse_missing(codes < 0, what, x)
    are_numbers = [isinstance(each, numbers.Real | Decimal) for each in names]
    if all(are_numbers) and not is_declared:
        values = np.array(names, np.float64)[codes]
        _refuse_missing(~np.isfinite(values), what, x)
        if may_be_labels and _look_numbered(names, codes):
            warn(
                f"{what} was read as a number, but its {len(names):,} values are integers that repeat, as those of "
                f"numbered labels do; for categories give {option('categorical', name)}, and for a number "
                f"{option('numeric', name)}"
            )
        return Variable(name, values)
    if any(are_numbers) and not all(are_numbers) and not is_declared:
        text = names[are_numbers.index(False)]
        raise ValueError(f"{what} mixes numbers with {text!r}; make it all numbers, or all text for categories")
    warn_of_spellings(names, f"categories of {what}")
    return Variable(name, codes, names)


def read_covariates(covariates: Data | None, x: Data, samples: int) -> list[Variable]:
    """Read covariates from a vector, a (sample, covariate) array, a frame, or a dict of columns."""
    columns = containers.named_columns(alignment.aligned_with_rows(x, covariates, "covariates"), samples, "covariates")
    return [read_variable(name, column, f"the covariate {name!r}", x, samples) for name, column in columns]


def read_predictor(predictor: Data | None, x: Data, samples: int) -> Variable:
    columns = containers.named_columns(
        alignment.aligned_with_rows(x, predictor, "the predictor's values"), samples, "predictor"
    )
    if len(columns) != 1:
        raise ValueError(f"predictor must have one number for each sample, got {len(columns)} columns")
    name, column = columns[0]
    name = "the predictor" if name.isdecimal() else f"the predictor {name!r}"
    variable = read_variable(name, column, name, x, samples, may_be_labels=False)
    if variable.categories is not None:
        raise ValueError(f"{name} holds labels such as {variable.categories[0]!r}, not numbers; give it as the groups")
    if not variable.varies:
        raise ValueError(f"{name} is constant, so there is nothing to test")
    return variable
