"""From an envelope to a bound on the false members of any set."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxmt import _labels
from jaxmt._labels import Labels
from jaxmt.core.rates import exact_gamma, floor_affine
from jaxmt.correction.result import assumption, confidence, percent


class Envelope(NamedTuple):
    """With probability 1 − α, for every j at once, fewer than j of the `counts[j − 1]` smallest p-values are true."""

    counts: np.ndarray
    most_nulls: int  # in the whole family

    def allowed(self, size: int) -> np.ndarray:
        """For each rank, the most true hypotheses that there may be up to it."""
        steps = np.diff(self.counts, prepend=0, append=size)
        return np.repeat(np.append(np.arange(self.counts.size), self.most_nulls), steps)


def _discoveries(allowed: np.ndarray) -> int:
    """The fewest true discoveries in a set, given how many nulls are allowed up to each of its members."""
    return int((np.arange(1, allowed.size + 1) - allowed).max(initial=0))


@dataclass(frozen=True, eq=False, repr=False)
class Bound:
    """With probability at least 1 − α, all that it says is right at once, about any sets, even those chosen later.

    A `subset` is a mask, a list of positions or an Index of labels, and None is everything.
    Missing p-values belong to no set.
    """

    p: Any  # the input, as float64
    method: str
    alpha: float
    assumes: str | None
    scale: str
    n: int
    missing: int
    order: np.ndarray  # the positions of the present values, from the most significant
    allowed: np.ndarray  # how many may be true up to each rank
    untied: np.ndarray  # whether a rank is the last with its value
    gamma: float | None = None  # that of the step-down method which it closes
    direction: str | None = None  # what a one-sided permutation test looked for

    def mask(self, subset: Any = None) -> np.ndarray:
        """The members of a set whose p-values are present."""
        mask = np.zeros(self.order.size + self.missing, bool)
        mask[self.order[self._by_rank(subset)]] = True
        return mask

    def _by_rank(self, subset: Any) -> Any:
        if subset is None:
            return slice(None)
        mask = np.zeros(self.order.size + self.missing, bool)
        mask[_labels.subset_positions(self.p, subset, mask.size)] = True
        return mask[self.order]

    def count(self, subset: Any = None) -> tuple[int, int]:
        """The size of a set, and its `discoveries`."""
        allowed = self.allowed[self._by_rank(subset)]
        return allowed.size, _discoveries(allowed)

    def discoveries(self, subset: Any = None) -> int:
        """At least this many of the set are real."""
        return self.count(subset)[1]

    def fdp(self, subset: Any = None) -> float:
        """At most this share of the set is false."""
        size, true_discoveries = self.count(subset)
        return (size - true_discoveries) / max(size, 1)

    def by(self, labels: Any, subset: Any = None) -> dict[Any, tuple[int, int]]:
        """The size and the discoveries of each label's hypotheses, within `subset`. They need not all have a label."""
        labels = _labels.aligned_with(self.p, labels, "labels")
        names, codes = Labels.of(labels, self.order.size + self.missing, "labels", "p-value").without_missing(False, "")
        chosen = self._by_rank(subset)
        codes, allowed = codes[self.order][chosen] + 1, self.allowed[chosen]
        ends = np.cumsum(np.bincount(codes, minlength=len(names) + 1))
        _, *parts = np.split(allowed[np.argsort(codes, kind="stable")], ends[:-1])
        return {name: (part.size, _discoveries(part)) for name, part in zip(names, parts, strict=True)}

    def curve(self) -> np.ndarray:
        """The discoveries among the R smallest p-values, for R = 1, 2, ..."""
        return np.maximum.accumulate(np.maximum(np.arange(1, self.allowed.size + 1) - self.allowed, 0))

    def largest(self, gamma: float = 0.05) -> Any:
        """A mask: the largest set of smallest p-values whose `fdp` is at most γ, and that splits no tie."""
        share, sizes = exact_gamma(gamma), np.arange(1, self.allowed.size + 1)
        fits = self.untied & (sizes - self.curve() <= floor_affine(sizes, share.numerator, 0, share.denominator))
        mask = np.zeros(self.order.size + self.missing, bool)
        mask[self.order[: sizes.max(where=fits, initial=0)]] = True
        return _labels.like(self.p, mask)

    def statement(self, subset: Any = None) -> str:
        """The bound for a set, in plain words."""
        size, true_discoveries = self.count(subset)
        share = percent(math.ceil(1000 * (size - true_discoveries) / max(size, 1)) / 1000)
        which = f"the {size:,} hypotheses" if subset is None else f"the {size:,} selected hypotheses"
        method = self.method if self.gamma is None else f"{self.method} (built for gamma = {self.gamma:g})"
        method += "" if self.direction is None else f", for {self.direction}"
        return (
            f"{method}: with probability at least {confidence(self.alpha)}, at least {true_discoveries:,} of {which} "
            f"are real effects (at most {share} are false), {assumption(self.assumes)}."
        )

    def __repr__(self) -> str:
        return self.statement()


def bound_from(p: Any, order: np.ndarray, ordered: np.ndarray, envelope: Envelope, **facts: Any) -> Bound:
    """`order` and `ordered` hold the present values alone."""
    untied = np.append(ordered[1:] != ordered[:-1], True)[: ordered.size]
    allowed = envelope.allowed(order.size)
    return Bound(p, missing=int(np.size(p)) - order.size, order=order, allowed=allowed, untied=untied, **facts)
