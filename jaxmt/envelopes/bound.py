"""From an envelope to a bound on the false members of any set."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, ParamSpec, TypeVar

import numpy as np

from jaxmt._host import alignment, checks, containers, display, subsets
from jaxmt._host.duck_typing import dtype_of
from jaxmt._host.labels import Labels
from jaxmt._host.text import span
from jaxmt._jax.arrays import namespace, running_max
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array, Count, Data, Number, Subset, Values
from jaxmt.core.rates import exact_gamma, floor_affine
from jaxmt.correction.result import are_values, confidence, percent, plain_level, with_scope, without_claim

if TYPE_CHECKING:
    import pandas

Arguments = ParamSpec("Arguments")
T = TypeVar("T")


class Envelope(NamedTuple):
    """A confidence envelope for the number of false discoveries.

    With probability 1 − α, for every j at once, fewer than j of the `counts[j − 1]` smallest p-values are true.
    """

    counts: np.ndarray
    most_nulls: int  # in the whole family

    def allowed(self, size: int) -> np.ndarray:
        """For each rank, the most true hypotheses that there may be up to it."""
        steps = np.diff(self.counts, prepend=0, append=size)
        return np.repeat(np.append(np.arange(self.counts.size), self.most_nulls), steps)


def _discoveries(allowed: np.ndarray) -> int:
    """The fewest true discoveries in a set, given how many nulls are allowed up to each of its members."""
    return int((np.arange(1, allowed.size + 1) - allowed).max(initial=0))


def _is_boolean(subset: Subset) -> bool:
    return getattr(dtype_of(subset), "kind", None) == "b"


def _plain(value: Array) -> Any:
    return value.item() if isinstance(value, np.generic | np.ndarray) and value.ndim == 0 else value


def _in_either_namespace(method: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """Let a bound's formulas broadcast as NumPy does, whatever the caller has told JAX."""

    @wraps(method)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> T:
        given = [getattr(arguments[0], "order", None), *arguments[1:], *options.values()]
        if isinstance(given[0], np.ndarray) and not checks.is_traced(given):
            return method(*arguments, **options)
        from jaxmt._jax.sharding import in_callers_program

        with in_callers_program():
            return method(*arguments, **options)

    return call


@pytree("p", "alpha", "n", "missing", "order", "allowed", "untied", "valid", "statistic")
@dataclass(frozen=True, eq=False, repr=False)
class Bound:
    """A bound for every set of hypotheses, from `posthoc` or `Resampled.posthoc`. It is a pytree.

    With probability at least 1 − α, all that it says is right at once, about any sets, even those chosen later. Missing
    p-values belong to no set.

    Attributes:
        p: the input, as floats.
        method: the method's name.
        alpha: the level.
        assumes: what the guarantee assumes, in words; None for any dependence.
        scale: that of `p`.
        n: the size of the family.
        missing: the number of missing p-values.
        order: the positions of the values, from the most significant.
        allowed: how many hypotheses may be null up to each rank.
        untied: whether a rank is the last with its value.
        gamma: that of the step-down method which it was built from; otherwise None.
        direction: what a one-sided permutation test looked for; otherwise None.
        valid: in a traced call, whether the p-values, α and n were valid.
        statistic: after `resample`, the statistics that ranked the features; otherwise None.
    """

    p: Values
    method: str
    alpha: Number
    assumes: str | None
    scale: str
    n: Count
    missing: Count
    order: Values
    allowed: Values
    untied: Values
    gamma: float | None = None
    direction: str | None = None
    valid: bool | Array = True
    statistic: Values | None = None

    def _namespace(self, subset: Subset | None = None) -> ModuleType:
        return namespace(subset if checks.is_traced(subset) and dtype_of(subset) is not None else self.order)

    @property
    def _family_shape(self) -> tuple[int, ...]:
        """The shape of one family.

        After `resample`, one family may have several axes. Positions then count along the flattened array.
        """
        return np.shape(self.p)[np.ndim(self.order) - 1 :]

    def _flags(self, subset: Any) -> Array:
        size = math.prod(self._family_shape)
        family: Any = self.p
        if len(self._family_shape) > 1:
            family, is_whole = np.ravel(self.p), np.shape(subset) == self._family_shape
            subset = np.ravel(alignment.aligned_with(self.p, subset, "the flags of subset")) if is_whole else subset
        if checks.is_traced(subset) or (np.ndim(self.order) > 1 and _is_boolean(subset)):
            if not _is_boolean(subset) or subset.shape[-1:] != (size,):
                raise ValueError(f"a traced subset must be a mask, with a boolean for each of the {size:,} p-values")
            return subset
        flags = np.zeros(size, bool)
        flags[subsets.subset_positions(family, subset, size)] = True
        return flags

    def _members(self, subset: Subset) -> Values:
        """For each rank, whether it belongs to the set. The ranks of a traced bound go on over the missing values."""
        xp, ranks = self._namespace(subset), np.shape(self.order)[-1]
        present = xp.arange(ranks) < math.prod(self._family_shape) - xp.asarray(self.missing)[..., None]
        if subset is None:
            return present
        flags = self._flags(subset)
        stack = np.broadcast_shapes(np.shape(flags)[:-1], np.shape(self.order)[:-1])
        flags, order = (xp.broadcast_to(x, (*stack, np.shape(x)[-1])) for x in (flags, self.order))
        return present & xp.take_along_axis(flags, order, axis=-1)

    def _in_input_order(self, by_rank: Array) -> Values:
        xp = namespace(by_rank)
        flags = xp.zeros((*by_rank.shape[:-1], math.prod(self._family_shape)), bool)
        if not by_rank.size:
            return flags.reshape(*by_rank.shape[:-1], *self._family_shape)
        order = xp.broadcast_to(self.order, by_rank.shape)
        if xp is not np:
            return xp.put_along_axis(flags, order, by_rank, axis=-1, inplace=False)
        np.put_along_axis(flags, order, by_rank, axis=-1)
        return flags.reshape(*by_rank.shape[:-1], *self._family_shape)

    @_in_either_namespace
    def mask(self, subset: Subset = None) -> Values:
        """Spell out a set.

        Args:
            subset: a mask, a slice, positions or labels; by default everything. If traced, a mask.

        Returns:
            A boolean for each hypothesis: whether it is a member, and its p-value is present.

        Raises:
            ValueError: if `subset` does not fit the p-values.
        """
        return self._in_input_order(self._members(subset))

    @_in_either_namespace
    def count(self, subset: Subset = None) -> tuple[Count, Count]:
        """Count a set's members, and bound its real effects.

        Args:
            subset: a mask, a slice, positions or labels; by default everything. If traced, a mask.

        Returns:
            The size of the set, and its `discoveries`.

        Raises:
            ValueError: if `subset` does not fit the p-values.
        """
        members = self._members(subset)
        surplus = namespace(members).where(members, members.cumsum(axis=-1) - self.allowed, 0)
        return _plain(members.sum(axis=-1)), _plain(surplus.max(axis=-1, initial=0))

    def discoveries(self, subset: Subset = None) -> Count:
        """Bound the real effects in a set from below.

        Args:
            subset: a mask, a slice, positions or labels; by default everything. If traced, a mask.

        Returns:
            A number: at least so many of the set are real.

        Raises:
            ValueError: if `subset` does not fit the p-values.
        """
        return self.count(subset)[1]

    @_in_either_namespace
    def fdp(self, subset: Subset = None) -> Number:
        """Bound the share of false discoveries in a set from above.

        Args:
            subset: a mask, a slice, positions or labels; by default everything. If traced, a mask.

        Returns:
            A share: at most so much of the set is false. It is 0 for an empty set.

        Raises:
            ValueError: if `subset` does not fit the p-values.
        """
        size, true_discoveries = self.count(subset)
        xp = namespace(size)
        return _plain(xp.where(self.valid, (size - true_discoveries) / xp.maximum(size, 1), xp.nan))

    def by(self, labels: Data, subset: Subset = None) -> dict[Any, tuple[int, int]]:
        """Bound the hypotheses of each label, such as a pathway or a region. All these bounds hold together.

        Args:
            labels: one for each hypothesis. Those with a missing label are left out.
            subset: a mask, a slice, positions or labels; by default everything. If traced, a mask.

        Returns:
            For each label, its size and its `discoveries` within `subset`.

        Raises:
            ValueError: if the labels do not fit the p-values, or the bound is traced or stacked.
        """
        if checks.is_traced([self.allowed, labels, subset]) or np.ndim(self.order) > 1:
            raise ValueError("by needs one concrete bound; otherwise give each label's mask to count, or jax.vmap it")
        labels = alignment.aligned_with(self.p, labels, "labels")
        labels = np.ravel(labels) if np.shape(self.p)[1:] and np.ndim(self.order) == 1 else labels
        names, codes = Labels.of(labels, np.size(self.p), "labels", "p-value").without_missing(False, "")
        chosen = np.asarray(self._members(subset))
        codes, allowed = codes[np.asarray(self.order)][chosen] + 1, np.asarray(self.allowed)[chosen]
        ends = np.cumsum(np.bincount(codes, minlength=len(names) + 1))
        _, *parts = np.split(allowed[np.argsort(codes, kind="stable")], ends[:-1])
        return {name: (part.size, _discoveries(part)) for name, part in zip(names, parts, strict=True)}

    @_in_either_namespace
    def curve(self) -> Values:
        """Bound each set of top results.

        Returns:
            The `discoveries` among the R most significant, for R = 1, 2, ... A traced bound's curve has the input's
            length, and repeats its last value over the missing ones.
        """
        present = self._members(None)
        xp = namespace(present)
        surplus = xp.where(present, xp.maximum(xp.arange(1, present.shape[-1] + 1) - self.allowed, 0), 0)
        return running_max(surplus) if surplus.size else surplus

    @_in_either_namespace
    def largest(self, gamma: float = 0.05) -> Values:
        """Find the largest set of top results whose `fdp` is at most γ, and that splits no tie.

        Args:
            gamma: the tolerated share of false discoveries.

        Returns:
            A mask, with the input's labels.

        Raises:
            ValueError: if `gamma` is traced, or outside [0, 1).
        """
        if checks.is_traced(gamma):
            raise ValueError("gamma cannot be traced; mark it as static, or compare curve() with it")
        share, sizes, xp = exact_gamma(gamma), np.arange(1, np.shape(self.allowed)[-1] + 1), self._namespace()
        least = (sizes - floor_affine(sizes, share.numerator, 0, share.denominator)).astype(np.int64)
        fits = self.untied & (self.curve() >= least) & self._members(None)
        size = xp.where(fits, sizes, 0).max(axis=-1, initial=0, keepdims=True)
        return containers.like(self.p, self._in_input_order(sizes <= size))

    def statement(self, subset: Subset = None) -> str:
        """Put the bound of a set into words.

        Args:
            subset: a mask, a slice, positions or labels; by default everything. If traced, a mask.

        Returns:
            The claim in one sentence, and then a list of what it assumes.

        Raises:
            ValueError: if `subset` does not fit the p-values.
        """
        if not are_values(self.missing, self.alpha, self.valid):
            return f"Bound({self.method!r}, allowed={self.allowed!r})"
        if withheld := without_claim(self.method, self.valid):
            return withheld
        sizes, discoveries = map(np.asarray, self.count(subset))
        worst = ((sizes - discoveries) * 1000 / np.maximum(sizes, 1)).max(initial=0)
        method = self.method if self.gamma is None else f"{self.method} (built for gamma = {self.gamma:g})"
        method += "" if self.direction is None else f", for {self.direction}"
        scope = f"in each of {sizes.size:,} families, " if sizes.ndim else ""
        which = f"the {span(sizes)} {'hypotheses' if subset is None else 'selected hypotheses'}"
        claim = (
            f"{method}: {scope}with probability at least {confidence(plain_level(self.alpha))}, at least "
            f"{span(discoveries)} of {which} are real effects (at most {percent(math.ceil(worst) / 1000)} are false)"
        )
        return with_scope(claim, self.assumes)

    def __repr__(self) -> str:
        return self.statement()

    @_in_either_namespace
    def to_frame(self) -> pandas.DataFrame:
        """Convert to pandas, with a row for each hypothesis in the input's order.

        Returns:
            A DataFrame under the input's labels, with the p-values, named by their scale, each one's `rank`, and the
            `discoveries` and `fdp` of the top results down to that rank.

        Raises:
            ImportError: if pandas is not installed.
            ValueError: if the bound is still traced.
        """
        if checks.is_traced(self.allowed):
            return containers.as_frame(self.allowed, {})  # which says why not
        present, order = np.asarray(self._members(None)), np.asarray(self.order, np.int64)
        rank, real = np.arange(1, order.shape[-1] + 1), np.asarray(self.curve())
        counts = present & np.asarray(self.valid)[..., None]
        columns: dict[str, Array] = {self.scale: self.p}
        for name, by_rank in {"rank": rank, "discoveries": real, "fdp": 1 - real / rank}.items():
            columns[name] = values = np.full((*order.shape[:-1], math.prod(self._family_shape)), np.nan)
            np.put_along_axis(values, order, np.where(counts, by_rank, np.nan), axis=-1)
        return containers.as_frame(self.p, columns).astype({"rank": "Int64", "discoveries": "Int64"})

    def _repr_html_(self) -> str:
        if not are_values(self.missing, self.alpha, self.valid) or not np.all(self.valid):
            return display.page(repr(self))
        sizes, found = (np.ravel(np.asarray(values)) for values in self.count())
        if np.ndim(self.order) > 1:
            families = zip(range(display.ROWS_SHOWN), sizes, found, strict=False)
            return display.page(repr(self), ("family", "hypotheses", "real, at least"), families, sizes.size)
        top, values = np.asarray(self.order)[: min(sizes[0], display.ROWS_SHOWN)], np.ravel(self.p)
        rows = [
            (containers.entry_name(self.p, at), values[at], rank + 1, real)
            for rank, (at, real) in enumerate(zip(top, np.asarray(self.curve()), strict=False))
        ]
        return display.page(repr(self), ("hypothesis", self.scale, "rank", "real so far, at least"), rows, sizes[0])


def bound_from(p: Values, order: np.ndarray, ordered: np.ndarray, envelope: Envelope, **facts: Any) -> Bound:
    """Build a `Bound` from an envelope. `order` and `ordered` hold the present values alone."""
    untied = np.append(ordered[1:] != ordered[:-1], True)[: ordered.size]
    allowed = envelope.allowed(order.size)
    facts |= {"missing": int(np.size(p)) - order.size, "order": order, "allowed": allowed, "untied": untied}
    return Bound(p, **facts)
