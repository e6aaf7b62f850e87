"""A user's covariates and predictor as columns of numbers. Text and categories become indicators."""

import numbers
import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np

from jaxmt._host import alignment, containers
from jaxmt._host.labels import Labels
from jaxmt._host.runtime import warn
from jaxmt._host.text import listing
from jaxmt._jax.types import Data


class Variable(NamedTuple):
    name: str
    columns: np.ndarray  # (sample, column)
    categories: list[Any] | None = None  # None for a number


def warn_of_spellings(names: list[Any], what: str) -> None:
    seen: dict[Any, str] = {}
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


def _variable(name: str, column: Data, what: str, x: Data, samples: int) -> Variable:
    labels = Labels.of(alignment.aligned_with_rows(x, column, f"the values of {what}"), samples, what, "sample")
    names, codes = labels.without_missing(False, what)
    _refuse_missing(codes < 0, what, x)
    are_numbers = [isinstance(each, numbers.Real) for each in names]
    if all(are_numbers) and not containers.is_categorical(column):
        values = np.array(names, np.float64)[codes]
        _refuse_missing(~np.isfinite(values), what, x)
        return Variable(name, values[:, None])
    if any(are_numbers) and not all(are_numbers):
        text = names[are_numbers.index(False)]
        raise ValueError(f"{what} mixes numbers with {text!r}; make it all numbers, or all text for categories")
    warn_of_spellings(names, f"categories of {what}")
    return Variable(name, (codes[:, None] == np.arange(len(names))).astype(np.float64), names)


def read_covariates(covariates: Data | None, x: Data, samples: int) -> list[Variable]:
    """From a vector, a (sample, covariate) array, a frame, or a dict of columns."""
    columns = containers.named_columns(alignment.aligned_with_rows(x, covariates, "covariates"), samples, "covariates")
    return [_variable(name, column, f"the covariate {name!r}", x, samples) for name, column in columns]


def read_predictor(predictor: Data | None, x: Data, samples: int) -> Variable:
    columns = containers.named_columns(
        alignment.aligned_with_rows(x, predictor, "the predictor's values"), samples, "predictor"
    )
    if len(columns) != 1:
        raise ValueError(f"predictor must have one number for each sample, got {len(columns)} columns")
    name, column = columns[0]
    name = "the predictor" if name.isdecimal() else f"the predictor {name!r}"
    variable = _variable(name, column, name, x, samples)
    if variable.categories is not None:
        raise ValueError(f"{name} holds labels such as {variable.categories[0]!r}, not numbers; give it as the groups")
    if not np.ptp(variable.columns):
        raise ValueError(f"{name} is constant, so there is nothing to test")
    return variable
