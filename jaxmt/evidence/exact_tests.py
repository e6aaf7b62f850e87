"""`fisher` and `binomial`: exact tests on counts, with the p-values that each could have given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from jaxmt._host import checks, containers
from jaxmt._host.statements import with_assumptions
from jaxmt._host.text import counted
from jaxmt._jax.arrays import distinct_rows, namespace
from jaxmt._jax.context import context_for
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array, Data, Values
from jaxmt.correction.result import are_values
from jaxmt.correction.supports import check_size
from jaxmt.evidence import discrete_laws
from jaxmt.evidence.arguments import broadcast
from jaxmt.evidence.discrete_laws import Alternative

if TYPE_CHECKING:
    import pandas

_VALUES_AT_ONCE = 2**16
_LARGEST_COUNT = 2**50


@pytree("p", "support")
@dataclass(frozen=True, eq=False, repr=False)
class ExactTests:
    """A family of exact tests, from `fisher` or `binomial`. It is a pytree.

    Attributes:
        p: each test's p-value, with its label; NaN where a count is missing.
        support: as (n, K), the p-values that each could have given: sorted, and padded with 1. Give it to `correct`.
        name: that of the test.
        alternative: what it looks for.
    """

    p: Values
    support: Values
    name: str
    alternative: str

    def __repr__(self) -> str:
        if not are_values(self.p):
            return f"ExactTests({self.name!r}, p={self.p!r})"
        missing = int(np.isnan(np.asarray(self.p)).sum())
        more = f", {missing:,} more with a missing count" if missing else ""
        tested = counted(np.size(self.p) - missing, "hypothesis", "hypotheses")
        claim = f"{self.name} ({self.alternative}) for {tested}{more}"
        return with_assumptions(claim, "that each count is of independent subjects")

    def to_frame(self) -> pandas.DataFrame:
        """Convert to pandas, with a row for each test.

        Returns:
            A DataFrame under the counts' labels, with `p` and `least_p`, the least that the test could have given.

        Raises:
            ImportError: if pandas is not installed.
        """
        return containers.as_frame(self.p, {"p": self.p, "least_p": np.asarray(self.support)[..., 0]})


class _Rows(NamedTuple):
    """The tests of a family, as columns of numbers."""

    margins: tuple[Array, ...]  # all that a test's null law depends on
    observed: Array  # the number of its outcome
    last: Array
    is_valid: Array


Law = Callable[..., Values]


def _all_p_values(law: Law, margins: list[Array], last: Array, width: int, alternative: str) -> Array:
    columns = [each[:, None] for each in margins]
    return discrete_laws.p_values(law(*columns, width), cast(Values, last[:, None]), alternative)


def _on_the_host(law: Law, rows: _Rows, outcomes: int | None, alternative: str) -> tuple[Array, Array]:
    """Compute p-values and supports in NumPy.

    Tests with equal margins share their law, and those of like length are worked out together.
    """
    needed = int(rows.last.max(initial=0)) + 1
    if outcomes is not None and outcomes < needed:
        raise ValueError(f"outcomes = {outcomes:,} is too few: a test has {needed:,}, and a support must be whole")
    check_size(rows.last.size, width := outcomes or needed)
    firsts, kinds = distinct_rows(np.column_stack(rows.margins))
    by_outcome, last = np.ones((firsts.size, width)), rows.last[firsts]
    pending = np.argsort(last, kind="stable")
    while pending.size:
        length = int(last[pending[-1]]) + 1
        pending, some = np.split(pending, [max(pending.size - max(_VALUES_AT_ONCE // length, 1), 0)])
        margins = [each[firsts[some]] for each in rows.margins]
        by_outcome[some, :length] = _all_p_values(law, margins, last[some], length, alternative)
    p = by_outcome[kinds, rows.observed.astype(np.intp)]
    by_outcome.sort(axis=1)
    support = by_outcome[kinds]
    p[~rows.is_valid] = support[~rows.is_valid] = np.nan
    return p, support


def _in_jax(law: Law, rows: _Rows, outcomes: int | None, alternative: str) -> tuple[Array, Array]:
    if outcomes is None:
        raise ValueError("traced counts need outcomes, the most that a test can have: its smallest margin, plus 1")
    check_size(rows.last.size, outcomes)
    xp, is_valid = namespace(rows.last), rows.is_valid & (rows.last < outcomes)
    by_outcome = _all_p_values(law, list(rows.margins), rows.last, outcomes, alternative)
    p = xp.take_along_axis(by_outcome, rows.observed.astype(np.int32)[:, None], 1)[:, 0]
    return xp.where(is_valid, p, np.nan), xp.where(is_valid[:, None], xp.sort(by_outcome, axis=1), np.nan)


def _tests(name: str, law: Law, rows: _Rows, like: object, outcomes: int | None, alternative: str) -> ExactTests:
    checks.one_of(alternative, "alternative", ("two-sided", "greater", "less"))
    outcomes = None if outcomes is None else checks.whole_number(outcomes, "outcomes", 1)
    p, support = (_on_the_host if isinstance(rows.last, np.ndarray) else _in_jax)(law, rows, outcomes, alternative)
    if isinstance(p, np.ndarray) and isinstance(support, np.ndarray):
        p, support = containers.like(like, p), containers.with_one_more_axis(like, support, "outcome")
    return ExactTests(cast(Values, p), cast(Values, support), name, alternative)


def _as_counts(given: dict[str, Array]) -> tuple[list[Array], Array]:
    """Check the counts, and put 0 into tests that lack one. Also give which tests are complete."""
    xp, is_valid = namespace(next(iter(given.values()))), []
    for name, values in given.items():
        if values.ndim != 1:
            raise ValueError(f"the counts must broadcast to one vector, got shape {values.shape}; flatten them")
        is_valid.append((values >= 0) & (values <= _LARGEST_COUNT * 1.0) & (values == xp.floor(values)))
        if xp is np and (is_bad := ~is_valid[-1] & ~np.isnan(values)).any():
            place = int(is_bad.argmax())
            raise ValueError(
                f"{name} must be whole counts of at least 0, but that at position {place} is {values[place]}"
            )
    are_valid = xp.stack(is_valid).all(axis=0)
    return [xp.where(are_valid, values, 0) for values in given.values()], are_valid


def fisher(
    a: Data, b: Data, c: Data, d: Data, *, alternative: Alternative = "two-sided", outcomes: int | None = None
) -> ExactTests:
    """Run Fisher's exact test on each of the tables [[a, b], [c, d]].

    Counts can reach only a few p-values. Give `correct` the result's `support` too, and it finds more. With `outcomes`
    it runs under `jit` and `vmap`.

    Args:
        a: the events in the first group. The four arguments broadcast to one vector.
        b: the others in the first group.
        c: the events in the second.
        d: the others in the second.
        alternative: "two-sided"; "greater", for higher odds in the first group; or "less".
        outcomes: the width of the supports, which traced counts need: at least a table's smallest margin, plus 1.

    Returns:
        The `ExactTests`, with `p` and `support`. A traced table that is invalid, or has too many outcomes, gets NaN.

    Raises:
        ValueError: if a count is negative or not whole, or the supports are past their limit.

    Examples:
        >>> import jaxmt
        >>> tests = jaxmt.fisher([7, 1, 0], [3, 9, 10], [1, 0, 1], [9, 10, 9])
        >>> tests.p.round(3)
        array([0.02, 1.  , 1.  ])
        >>> jaxmt.correct(tests.p, "holm", support=tests.support).count
        1
    """
    with context_for(checks.is_traced([a, b, c, d])):
        like, given = broadcast({"a": a, "b": b, "c": c, "d": d}, at_least_1d=True)
        (events, others, their_events, their_others), is_valid = _as_counts(given)
        xp, observed = namespace(events), namespace(events).minimum(events, their_others)
        margins = events + others, events + their_events, events + others + their_events + their_others
        rows = _Rows(margins, observed, observed + xp.minimum(others, their_events), is_valid)
        return _tests("Fisher's exact test", discrete_laws.hypergeometric, rows, like, outcomes, alternative)


def binomial(
    successes: Data,
    trials: Data,
    chance: float | Data = 0.5,
    *,
    alternative: Alternative = "two-sided",
    outcomes: int | None = None,
) -> ExactTests:
    """Run the exact binomial test on each count of successes.

    Give `correct` the result's `support` too, and it finds more. With `outcomes` it runs under `jit` and `vmap`.

    Args:
        successes: the counts. The first three arguments broadcast to one vector.
        trials: out of so many.
        chance: that of a success under the null hypothesis, strictly between 0 and 1.
        alternative: "two-sided"; "greater", for a higher chance; or "less".
        outcomes: the width of the supports, which traced counts need: at least the most trials, plus 1.

    Returns:
        The `ExactTests`, with `p` and `support`. A traced test that is invalid, or has too many outcomes, gets NaN.

    Raises:
        ValueError: if a count is negative, not whole or above its trials, or the supports are past their limit.

    Examples:
        >>> import jaxmt
        >>> jaxmt.binomial([9, 5], 10).p.round(3)
        array([0.021, 1.   ])
    """
    with context_for(checks.is_traced([successes, trials, chance])):
        like, given = broadcast({"successes": successes, "trials": trials, "chance": chance}, at_least_1d=True)
        chances = given.pop("chance")
        (observed, last), is_valid = _as_counts(given)
        xp, is_a_chance = namespace(last), (chances > 0) & (chances < 1)
        if xp is np and not is_a_chance.all():
            raise ValueError(f"chance must lie strictly between 0 and 1, got {chances[~is_a_chance][0]}")
        if xp is np and (observed > last).any():
            place = int((observed > last).argmax())
            raise ValueError(
                f"there are more successes than trials at position {place}: {observed[place]:g} of {last[place]:g}"
            )
        rows = _Rows((last, chances), observed, last, is_valid & is_a_chance & (observed <= last))
        return _tests("the exact binomial test", discrete_laws.binomial, rows, like, outcomes, alternative)
