"""`Graph`: shares of α, and where they go when a hypothesis is rejected."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxmt._host import checks, containers, display
from jaxmt._host.duck_typing import is_array_like, shape_of
from jaxmt._host.text import aligned, counted, listing
from jaxmt._jax.arrays import namespace
from jaxmt._jax.pytree import pytree, replace_unchecked
from jaxmt._jax.types import Array, Data
from jaxmt.core.scales import SCALES
from jaxmt.graphs import arguments, shortcut, storage
from jaxmt.graphs.arguments import Tests
from jaxmt.graphs.limits import check_limit
from jaxmt.graphs.named import NamedHypotheses
from jaxmt.graphs.shares import as_shares, remove

_TITLES = {"bonferroni": "Bonferroni's test", "simes": "Simes' test", "parametric": "a parametric test"}
_MOST_SHOWN = 20


class Rejection(NamedTuple):
    name: str
    level: float


@dataclass(frozen=True)
class _Static:
    """A dict or an array, in the part of a pytree that must hash."""

    key: str
    value: object = field(compare=False)


def _static(value: object) -> _Static:
    return _Static(repr(value.tolist() if isinstance(value, np.ndarray) else value), value)


def _is_one_number(weights: Any) -> bool:
    return not checks.is_traced(weights) and np.ndim(weights) == 0


def _weights_for(weights: int | Data, names: Iterable[str] | None) -> tuple[Array, tuple[str, ...]]:
    """The initial weights, for which a count stands for so many equal ones."""
    if _is_one_number(weights):
        check_limit("a graph", count := checks.whole_number(weights, "a count of hypotheses", 1))
        weights = np.full(count, 1 / count)
    values = arguments.as_numbers(weights, "weights")
    if values.ndim != 1 or not values.size:
        raise ValueError(f"weights must be a vector with an entry for each hypothesis, got shape {values.shape}")
    names = arguments.checked_names(names, values.size, weights)
    return arguments.in_order_of(names, weights, "weights", 1), names


@pytree("weights", "transitions", wrappers={"test": _static, "correlation": _static})
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Graph(NamedHypotheses):
    """A graphical procedure. Each hypothesis holds a share of α, and passes it on when it is rejected.

    It controls the FWER, with Bonferroni's test under any dependence. Give it as the method to `correct`, `simulate`,
    `sweep` or `plan`. It is a pytree of its weights and transitions.

    Attributes:
        weights: each hypothesis's share of α. They add up to at most 1.
        transitions: row i says how the share of hypothesis i is split once it is rejected. Rows add up to at most 1,
            and the diagonal is 0.
        names: those of the hypotheses; by default the labels of the weights, or H1, H2 and so on.
        test: "bonferroni", "simes" or "parametric"; or a dict from tuples of names to these, with Bonferroni's for
            the rest. The other two reject more, but assume something of the dependence.
        correlation: for "parametric", that of the one-sided normal statistics, as (n, n) or one number. It may be NaN
            between groups.
        title: what results and legends call it.

    Raises:
        ValueError: if a weight, a name or a correlation is invalid, with the row at fault, or n is past a limit.

    Examples:
        >>> import jaxmt
        >>> graph = jaxmt.Graph([0.8, 0.2], [[0, 1], [1, 0]], ["survival", "response"])
        >>> jaxmt.correct([0.016, 0.022], graph, alpha=0.025).adjusted
        array([0.02 , 0.022])

    References:
        Bretz, Maurer, Brannath and Posch (2009), A graphical approach to sequentially rejective multiple test
        procedures, Statistics in Medicine 28:586.

        Bretz and others (2011), Graphical approaches for multiple comparison procedures using weighted Bonferroni,
        Simes, or parametric tests, Biometrical Journal 53:894.
    """

    weights: Array
    transitions: Array
    names: tuple[str, ...]
    test: Tests
    correlation: np.ndarray | None
    title: str | None

    _noun = "graph"

    def __init__(
        self,
        weights: Data,
        transitions: Data,
        names: Iterable[str] | None = None,
        *,
        test: Tests = "bonferroni",
        correlation: Data | float | None = None,
        title: str | None = None,
    ) -> None:
        self._set_checked(weights, transitions, names, test, correlation, title)
        if not self._is_traced:
            arguments.warn_of_idle_shares(np.asarray(self.weights), np.asarray(self.transitions), self.names)

    def _set_checked(
        self,
        weights: Data,
        transitions: Data,
        names: Iterable[str] | None,
        test: Tests,
        correlation: Data | float | None,
        title: str | None,
    ) -> None:
        if names is None and arguments.labels_along(weights, 0) is None:
            names = arguments.labels_along(transitions, 0)
        if _is_one_number(weights):
            raise ValueError(f"weights must be a vector with an entry for each hypothesis, got {weights!r}")
        if not isinstance(title, str | None):
            raise ValueError(f"title must be text, got {title!r}")
        weights, names = _weights_for(weights, names)
        transitions, test = (
            arguments.in_order_of(names, transitions, "transitions", 2),
            arguments.checked_tests(test, names),
        )
        arguments.check_sizes(arguments.groups_of(test, names), len(names))
        if not checks.is_traced([weights, transitions]):
            arguments.check_shares(np.asarray(weights), np.asarray(transitions), names)
        correlation = arguments.checked_correlation(correlation, test, names)
        vars(self).update(
            weights=weights, transitions=transitions, names=names, test=test, correlation=correlation, title=title
        )

    @classmethod
    def holm(cls, weights: int | Data, names: Iterable[str] | None = None, **options: Any) -> Graph:
        """Build Holm's graph: a rejected hypothesis's share goes to all others, in proportion to their weights.

        Args:
            weights: as for a `Graph`, or a count for equal ones.
            names: those of the hypotheses.
            **options: the others of a `Graph`. With a parametric test, this is Dunnett's step-down test.

        Returns:
            The graph.
        """
        weights, names = _weights_for(weights, names)
        xp, others = namespace(weights), 1 - np.eye(len(names), dtype=weights.dtype)
        rows = others * weights[None]
        rows = xp.where(rows.sum(axis=1, keepdims=True) > 0, rows, others)
        totals = rows.sum(axis=1, keepdims=True)
        return cls(weights, rows / xp.where(totals > 0, totals, 1), names, **options)

    @classmethod
    def fallback(cls, weights: int | Data, names: Iterable[str] | None = None, **options: Any) -> Graph:
        """Build the fallback graph: a rejected hypothesis's share goes to the next.

        Args:
            weights: as for a `Graph`, or a count for equal ones.
            names: those of the hypotheses.
            **options: the others of a `Graph`.

        Returns:
            The graph.
        """
        weights, names = _weights_for(weights, names)
        return cls(weights, np.eye(len(names), k=1), names, **options)

    @classmethod
    def fixed_sequence(cls, n: int, names: Iterable[str] | None = None, **options: Any) -> Graph:
        """Build a fixed sequence: each is tested at the whole α, until one is not rejected.

        Args:
            n: the number of hypotheses.
            names: theirs, in that order.
            **options: the others of a `Graph`.

        Returns:
            The graph.
        """
        check_limit("a graph", n := checks.whole_number(n, "n", 1))
        return cls.fallback(np.eye(1, n)[0], names, **options)

    @property
    def assumes(self) -> str | None:
        """What the guarantee assumes, in words; None for any dependence."""
        assumptions = []
        for test, members in self._groups:
            within = "" if len(members) == self.n else f" for {', '.join(self.names[place] for place in members)}"
            assumptions.append(
                f"independent or positively dependent p-values{within} (Simes' inequality)"
                if test == "simes"
                else f"one-sided normal statistics with the given correlations{within} (a parametric test)"
            )
        return ", and ".join(assumptions) or None

    @property
    def _groups(self) -> list[arguments.Group]:
        return arguments.groups_of(self.test, self.names)

    @property
    def _is_traced(self) -> bool:
        return checks.is_traced([self.weights, self.transitions])

    def _checked(self) -> Graph:
        """Check the graph again, since one that `jax.tree.map` or an optimiser has made went through no check."""
        checked = replace_unchecked(self)
        checked._set_checked(**vars(self))
        return checked

    def _is_valid(self) -> Any:
        """Whether a concrete graph with these values would pass its checks."""
        if not self._is_traced:
            return np.True_
        xp = namespace(self._shares())
        rows = xp.concatenate([xp.asarray(self.transitions), xp.asarray(self.weights)[None]])
        most = 1 + arguments.ROUNDING + self.n * xp.finfo(rows.dtype).eps
        return (rows >= 0).all() & (rows.sum(axis=1) <= most).all() & (xp.diagonal(rows) == 0).all()

    def _shares(self) -> Array:
        xp = namespace(self.transitions if checks.is_traced(self.transitions) else self.weights)
        return as_shares(xp.asarray(self.weights), xp.asarray(self.transitions))

    def _with_only(self, places: Sequence[int]) -> Graph:
        """The graph of these hypotheses alone, in this order."""
        at, names, test = np.array(places, int), tuple(self.names[place] for place in places), self.test
        if isinstance(test, Mapping):
            kept = ((tuple(name for name in group if name in names), each) for group, each in test.items())
            test = {group: each for group, each in kept if group}
        is_parametric = "parametric" in (test.values() if isinstance(test, Mapping) else [test])
        correlation = self.correlation[np.ix_(at, at)] if is_parametric and self.correlation is not None else None
        parts = {"weights": self.weights[at], "transitions": self.transitions[np.ix_(at, at)]}
        return replace_unchecked(self, **parts, names=names, test=test, correlation=correlation)

    def without(self, names: str | Iterable[str]) -> Graph:
        """Remove hypotheses, which pass their shares on as if they had been rejected. The order does not matter.

        Args:
            names: one, or several.

        Returns:
            The graph of the others.

        Raises:
            ValueError: if there is no such hypothesis.
        """
        graph, gone = self._checked(), arguments.places_of(arguments.as_names(names), self.names)
        shares = graph._shares()
        for place in gone:
            shares = remove(shares, place)
        passed_on = replace_unchecked(graph, weights=shares[-1, :-1], transitions=shares[:-1, :-1])
        return passed_on._with_only(sorted(set(range(self.n)) - set(gone)))

    def steps(self, p: Data, alpha: float) -> list[Rejection]:
        """Go through a Bonferroni graph's test, as a report does. Of those that pass, the least p / weight is next.

        Args:
            p: a p-value for each hypothesis, as for `correct`.
            alpha: the level, strictly between 0 and 1.

        Returns:
            The rejections in order, each as a pair of its `name` and the `level` that its p-value met.

        Raises:
            ValueError: if the graph has another test, or the p-values do not fit it.

        Examples:
            >>> import jaxmt
            >>> jaxmt.Graph.holm(2).steps([0.04, 0.01], alpha=0.05)
            [Rejection(name='H2', level=0.025), Rejection(name='H1', level=0.05)]
        """
        if self._groups or self._is_traced:
            raise ValueError(
                "steps needs a concrete graph with Bonferroni's test: the others decide on all sets of hypotheses at "
                "once, in no order. jaxmt.correct gives their adjusted p-values"
            )
        values, alpha = SCALES["p"].check(containers.one_family(p, "steps")), checks.level(alpha)
        graph = self._checked()._matched_to(p if containers.axes_of(p) else values, ...)
        found = shortcut.rejections(np.asarray(graph._shares()), np.nan_to_num(values, nan=1), alpha, SCALES["p"])
        return [Rejection(graph.names[place], float(f"{alpha * weight:.14g}")) for place, weight in found]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as versioned JSON with a checksum, so that it can be fixed in a protocol.

        Args:
            path: the file. An existing one stays whole if this fails.

        Raises:
            ValueError: if the graph is invalid or traced.
        """
        if self._is_traced:
            raise ValueError("only a concrete graph can be saved; call this outside jit, vmap and grad")
        storage.write(path, vars(self._checked()))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Graph:
        """Read a saved graph, and check it again.

        Args:
            path: a file from `save`.

        Returns:
            The graph.

        Raises:
            ValueError: if the file is no graph, was altered, or comes from a newer release.
        """
        return storage.read(path, cls)

    @property
    def _has_values(self) -> bool:
        """Whether it holds one graph's values, and not tracers, placeholders or a stack."""
        shapes = [shape_of(part) for part in (self.weights, self.transitions)]
        is_array = is_array_like(self.weights)
        return not self._is_traced and is_array and shapes == [(self.n,), (self.n, self.n)]

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, Graph) and self._has_values and other._has_values):
            return self is other
        return storage.plain_fields(vars(self)) == storage.plain_fields(vars(other))

    def __hash__(self) -> int:
        return hash(self.names)

    def _statement(self) -> str:
        tests = [f"{_TITLES[test]} of {listing([self.names[at] for at in members])}" for test, members in self._groups]
        if isinstance(self.test, str):
            tests = [_TITLES[self.test]]
        elif sum(len(members) for _, members in self._groups) < self.n:
            tests.append(_TITLES["bonferroni"] + (" of the rest" if tests else ""))
        what = "A graph" if self.title is None else f"{self.title}: a graph"
        return f"{what} of {counted(self.n, 'hypothesis', 'hypotheses')}, with {' and '.join(tests)}."

    def _table(self) -> list[list[str]]:
        shown = slice(_MOST_SHOWN)
        numbers = np.column_stack([self.weights, self.transitions[:, shown]])[shown]
        rows = [[name, *map(share_as_text, row)] for name, row in zip(self.names[shown], numbers, strict=True)]
        return [["", "weight", *(f"to {name}" for name in self.names[shown])], *rows]

    def __repr__(self) -> str:
        if not self._has_values:
            return f"Graph({self.weights!r}, {self.transitions!r})"
        more = f"\nand {self.n - _MOST_SHOWN:,} more" if self.n > _MOST_SHOWN else ""
        return f"{self._statement()}\n{aligned(self._table())}{more}"

    def _repr_html_(self) -> str:
        if not self._has_values:
            return display.page(repr(self))
        header, *rows = self._table()
        return display.page(self._statement(), header, rows, self.n)


def share_as_text(share: float, digits: int = 4) -> str:
    """Format a share, with more digits where it would look like 1, as the partner of a tiny edge does."""
    while share < 1 - 1e-12 and f"{share:.{digits}g}" == "1":
        digits += 1
    return f"{share:.{digits}g}"
