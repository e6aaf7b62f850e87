"""The parts of a graph as users give them, checked."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np

from jaxmt._host import checks, containers
from jaxmt._host.runtime import warn
from jaxmt._host.text import listing
from jaxmt._jax.types import Array
from jaxmt.graphs.limits import check_limit

TestName: TypeAlias = Literal["bonferroni", "simes", "parametric"]
Tests: TypeAlias = TestName | Mapping[tuple[str, ...], TestName]
"""One test for all hypotheses, or one for each group of names. Those in no group get Bonferroni's."""

Names = tuple[str, ...]
Group = tuple[TestName, tuple[int, ...]]
TESTS = "bonferroni", "simes", "parametric"
_LIKE_A_LEVEL = 0.1
ROUNDING = 5e-7  # sums and matrices often arrive in float32


def as_names(names: str | Iterable[object]) -> Names:
    if isinstance(names, str):
        return (names,)
    if not isinstance(names, Iterable):
        raise ValueError(f"expected the names of hypotheses, got {names!r}")
    return tuple(map(str, names))


def labels_along(values: object, axis: int) -> Names | None:
    """The labels along an axis, or None if they are only the row numbers that pandas adds."""
    axes = containers.axes_of(values)
    index = axes[axis].index if axes and axis < len(axes) else None
    if index is None or (containers.is_from(index, "pandas", "RangeIndex") and (index.start, index.step) == (0, 1)):
        return None
    return as_names(index)


def places_of(wanted: Sequence[str], names: Names) -> list[int]:
    places = {name: place for place, name in enumerate(names)}
    if unknown := [name for name in wanted if name not in places]:
        raise ValueError(f"the graph has no hypothesis {listing(unknown, 5)}; its names are {listing(names, 12)}")
    return [places[name] for name in wanted]


def refuse_repeats(names: Sequence[str], where: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{listing(repeated, 5)} stands more than once in {where}")


def has_default_names(names: Names) -> bool:
    return set(names) == {f"H{place + 1}" for place in range(len(names))}


def matched(labels: Names, names: Names, what: str, whose: str = "the graph") -> list[int]:
    """For each label, its place among the names."""
    refuse_repeats(labels, f"the labels of {what}")
    if set(labels) != set(names):
        its = f"{whose}'" if whose.endswith("s") else f"{whose}'s"
        raise ValueError(
            f"the labels of {what}, {listing(labels, 12)}, are not {its} names, {listing(names, 12)}; "
            f"give both the same, or pass a plain array in {its} order"
        )
    return places_of(labels, names)


def checked_names(names: Iterable[object] | None, n: int, *labelled: object) -> Names:
    """Check the hypotheses' names, which by default are the labels of the first argument that has some."""
    check_limit("a graph", n)
    if names is None:
        names = next(filter(None, (labels_along(each, 0) for each in labelled)), [f"H{i + 1}" for i in range(n)])
    if isinstance(names, set | frozenset):
        raise ValueError("names must have an order; give a list, and not a set")
    if len(names := as_names(names)) != n:
        raise ValueError(f"names must have one entry for each of the {n} hypotheses, got {len(names)}")
    refuse_repeats(names, "names")
    return names


def as_numbers(values: Any, what: str) -> Array:
    """Convert to float64, unless the values are traced."""
    if checks.is_traced(values):
        from jaxmt.core.criterion import as_floats

        return as_floats(values)
    return containers.to_floats(values, what, booleans=True)


def in_order_of(names: Names, given: object, what: str, ndim: int) -> Array:
    """A vector or a square matrix for these hypotheses, by its labels if it has any."""
    values, shape = as_numbers(given, what), (len(names),) * ndim
    if values.shape != shape:
        raise ValueError(f"{what} must have shape {shape} for {len(names)} hypotheses, got {values.shape}")
    for axis in range(ndim):
        if (labels := labels_along(given, axis)) is not None:
            values = values.take(np.argsort(matched(labels, names, what)), axis)
    if isinstance(values, np.ndarray):
        values = values.copy()
        values.flags.writeable = False
    return values


def check_shares(weights: np.ndarray, transitions: np.ndarray, names: Names) -> None:
    """Check a graph's weights and transitions. Each error names the row at fault."""
    rows = np.concatenate([weights[None], transitions])

    def row_name(row: int) -> str:
        return f"the transitions from {names[row - 1]} (row {row - 1})" if row else "the weights"

    for row, column in np.argwhere(~(rows >= 0) | np.isinf(rows))[:1]:
        raise ValueError(
            f"{row_name(row)} must be finite and not negative, but that for {names[column]} is {rows[row, column]}"
        )
    for row in np.flatnonzero(transitions.diagonal())[:1]:
        raise ValueError(
            f"{row_name(row + 1)} give {transitions[row, row]:g} to {names[row]} itself; the diagonal must be 0"
        )
    for row in np.flatnonzero(rows.sum(axis=1) > 1 + ROUNDING)[:1]:
        raise ValueError(f"{row_name(row)} must add up to at most 1, but add up to {rows[row].sum():.10g}")


def warn_of_idle_shares(weights: np.ndarray, transitions: np.ndarray, names: Names) -> None:
    """Warn of a valid graph that wastes α."""
    if 0 < weights.sum() <= _LIKE_A_LEVEL + ROUNDING:
        warn(
            f"the weights add up to only {weights.sum():g}. They are shares of alpha, and not levels, so they usually "
            "add up to 1"
        )
    is_reached = newly = weights > 0
    while (newly := (transitions[newly] > 0).any(axis=0) & ~is_reached).any():
        is_reached = is_reached | newly
    if never := [name for name, reached in zip(names, is_reached, strict=True) if not reached]:
        warn(
            f"no alpha ever reaches {listing(never, 12)}, which can never be rejected. Row i of the transitions says "
            "where the share of hypothesis i goes"
        )


def checked_tests(test: Any, names: Names) -> Tests:
    if not isinstance(test, Mapping):
        checks.one_of(test, "test", TESTS)
        return test
    for each in test.values():
        checks.one_of(each, "a group's test", TESTS)
    grouped = [name for group in test for name in as_names(group)]
    places_of(grouped, names)
    refuse_repeats(grouped, "the groups of test")
    return {as_names(group): each for group, each in test.items()}


def groups_of(test: Tests, names: Names) -> list[Group]:
    """The groups of hypotheses whose test is not Bonferroni's. For one hypothesis, every test is."""
    by_group = test if isinstance(test, Mapping) else {names: test}
    groups = [(each, tuple(places_of(group, names))) for group, each in by_group.items()]
    return [(each, members) for each, members in groups if each != "bonferroni" and len(members) > 1]


def check_sizes(groups: list[Group], n: int) -> None:
    for test, members in groups:
        check_limit("Simes' test in a graph" if test == "simes" else "a graph with a parametric test", n)
        if test == "parametric":
            check_limit("one parametric test", len(members))


def _check_correlations(matrix: np.ndarray, names: Sequence[str]) -> None:
    for row, column in np.argwhere(~(np.abs(matrix) <= 1 + ROUNDING))[:1]:
        raise ValueError(
            f"the parametric test needs the correlation of {names[row]} and {names[column]}, from -1 to 1, but it "
            f"is {matrix[row, column]}"
        )
    if np.abs(matrix - matrix.T).max() > ROUNDING or np.abs(matrix.diagonal() - 1).max() > ROUNDING:
        raise ValueError(f"the correlation of {listing(names)} must be symmetric, with ones on its diagonal")
    if (least := np.linalg.eigvalsh(matrix)[0]) < -ROUNDING * len(matrix):
        raise ValueError(
            f"the correlation of {listing(names)} must be positive semidefinite, but an eigenvalue is {least:.3g}"
        )


def checked_correlation(correlation: Any, test: Tests, names: Names) -> np.ndarray | None:
    is_parametric = "parametric" in (test.values() if isinstance(test, Mapping) else [test])
    groups = [members for each, members in groups_of(test, names) if each == "parametric"]
    if correlation is None and not groups:
        return None
    if not is_parametric:
        warn('correlation has no effect, since no test is "parametric"', UserWarning)
        return None
    if correlation is None or checks.is_traced(correlation):
        raise ValueError("a parametric test needs correlation: that of the statistics, as concrete numbers")
    if np.ndim(correlation) == 0:
        correlation = np.where(np.eye(len(names), dtype=bool), 1, checks.number(correlation, "correlation"))
    matrix = np.asarray(in_order_of(names, correlation, "correlation", 2))
    for members in groups:
        _check_correlations(matrix[np.ix_(members, members)], [names[place] for place in members])
    return matrix
