"""The supports of discrete tests as users give them: checked, and with each p-value snapped to its own."""

from collections.abc import Iterable, Sized
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmt._host import alignment, checks, containers
from jaxmt._host.duck_typing import dtype_of
from jaxmt._jax.arrays import namespace
from jaxmt._jax.context import context_for
from jaxmt._jax.types import Array, Data
from jaxmt.core.scales import SCALES
from jaxmt.graphs.arguments import as_numbers
from jaxmt.methods import discrete
from jaxmt.methods.choice import Choice

MOST_POINTS = 2**27  # of all supports together, which take 1 GiB
_SNAPPED_WITHIN = 1e-3
_UNDERFLOW = {8: 1e-300, 4: 1e-36}  # by the size of a float
_VALUES_AT_ONCE = 2**18


def check_size(tests: int, outcomes: int) -> None:
    if tests * outcomes > MOST_POINTS:
        raise ValueError(
            f"the supports would hold {tests:,} by {outcomes:,} p-values, above the limit of {MOST_POINTS:,}. Tests "
            "with so many outcomes are nearly continuous, and a support gains little: correct them without one"
        )


def _as_matrix(support: Data) -> Array:
    """Convert supports to a matrix. Lists of any lengths are filled up with NaN."""
    if containers.is_from(support, "pandas", "Series") or dtype_of(support) == np.dtype(object):
        support = list(support)  # type: ignore[arg-type]
    if checks.is_traced(support) or not isinstance(support, list | tuple):
        return as_numbers(support, "the supports")
    if not all(isinstance(row, Sized) and isinstance(row, Iterable) and not isinstance(row, str) for row in support):
        raise ValueError("support must have a list for each p-value, of all those that its test can attain")
    check_size(len(support), width := max(map(len, support), default=0) or 1)
    matrix = np.full((len(support), width), np.nan)
    for row, own in zip(matrix, support, strict=True):
        row[: len(own)] = containers.to_floats(list(own) if isinstance(own, set | frozenset) else own, "the supports")
    return matrix


class _Snapped(NamedTuple):
    """Each test's p-value and support after snapping, and what is wrong with them."""

    p: Array
    support: Array  # sorted and padded with 1, unless the test has none
    is_outside: Array  # whether a point is no p-value
    lacks_one: Array
    is_apart: Array  # whether its p-value is none of its points


def _snapped(p: Array, support: Array, float_size: int) -> _Snapped:
    """Move each p-value to the nearest point of its support.

    Rounding a p-value down past a point of its support would make the method too liberal.
    """
    xp, is_given = namespace(support), ~namespace(support).isnan(support)
    is_made, tolerance = is_given.any(axis=1), discrete.REACHED[float_size]
    is_outside = xp.any((support < 0) | (support > 1 + tolerance), axis=1)
    lacks_one = is_made & ~(support >= 1 - tolerance).any(axis=1)
    support = xp.where(support < 1 - tolerance, support, 1)
    if xp is not np or (support[:, 1:] < support[:, :-1]).any():
        support = xp.sort(support, axis=1)
    nearest = xp.take_along_axis(support, xp.abs(support - p[:, None]).argmin(axis=1)[:, None], 1)[:, 0]
    is_apart = ~xp.isnan(p) & (~is_made | (xp.abs(nearest - p) > _SNAPPED_WITHIN * nearest + _UNDERFLOW[float_size]))
    support = xp.where(is_made[:, None], support, np.nan)
    return _Snapped(xp.where(xp.isnan(p), np.nan, nearest), support, is_outside, lacks_one, is_apart)


def _checked_on_the_host(labelled: Data, p: np.ndarray, support: np.ndarray, float_size: int) -> tuple[Array, Array]:
    snapped, clean = np.empty(p.shape), support
    for start in range(0, p.size, at_once := max(_VALUES_AT_ONCE // support.shape[1], 1)):
        some = slice(start, start + at_once)
        found = _snapped(p[some], support[some], float_size)
        for is_bad, problem in (
            (found.is_outside, "has a value outside [0, 1]"),
            (
                found.lacks_one,
                "lacks 1. It must hold every p-value that the test can attain; mid-p values are not valid",
            ),
            (found.is_apart, "does not hold its p-value, {:.6g}. They must be of one test; mid-p values are not valid"),
        ):
            if is_bad.any():
                place = start + int(is_bad.argmax())
                name = containers.entry_name(labelled if containers.axes_of(labelled) else p, place)
                raise ValueError(f"the support of test {name} {problem.format(p[place])}")
        snapped[some] = found.p
        if not np.array_equal(found.support, support[some], equal_nan=True):  # a copy may take a gigabyte
            clean = support.copy() if clean is support else clean
            clean[some] = found.support
    return snapped, clean


def discrete_form(choice: Choice) -> discrete.Discrete:
    if choice.own is not None or choice.name not in discrete.BY_NAME:
        what = choice.name if choice.own is None else f"a {type(choice.own).__name__}"
        others = ", ".join(map(repr, discrete.BY_NAME))
        raise ValueError(
            f"{what} has no form for discrete tests; with a support, use 'holm' for the FWER or 'by' for the "
            f"FDR. Those that take one are {others}"
        )
    return discrete.BY_NAME[choice.name]


def with_supports(p: Data, support: Data, choice: Choice) -> tuple[Data, Choice, int | None]:
    """The snapped p-values, the choice for the method's discrete form, and in a concrete call the tests made."""
    method, values = discrete_form(choice), as_numbers(p, "p-values")
    if values.ndim != 1:
        raise ValueError(f"with a support, p must be one family, as a vector; got shape {values.shape}")
    is_coarse = any(dtype_of(each) == np.float32 for each in (p, support))
    if containers.axes_of(p) and len(support) == len(values):  # type: ignore[arg-type]
        support = alignment.aligned_with_rows(p, support, "the supports")
    points = _as_matrix(support)
    if points.ndim != 2 or len(points) != len(values) or not points.shape[1]:
        raise ValueError(f"support must have a row for each of the {len(values):,} p-values, got shape {points.shape}")
    check_size(*points.shape)
    tests: int | None = None
    if traced := [each for each in (values, points) if checks.is_traced(each)]:
        with context_for(traced=True):
            xp, dtype = namespace(traced[0]), traced[0].dtype
            values, points = xp.asarray(values, dtype), xp.asarray(points, dtype)
            found = _snapped(values, points, 4 if is_coarse else dtype.itemsize)
            # An infinite value makes the family invalid.
            p, points = xp.where(found.is_outside | found.lacks_one | found.is_apart, np.inf, found.p), found.support
    else:
        checked = SCALES["p"].check(np.asarray(values))
        values, points = _checked_on_the_host(p, checked, np.asarray(points), 4 if is_coarse else 8)
        p, tests = containers.like(p, np.asarray(values)), int(np.count_nonzero(~np.isnan(points[:, 0])))
    return p, Choice(method.name, choice.rate, method.assumes, replace(method, support=points), n=len(points)), tests
