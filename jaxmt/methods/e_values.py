"""Methods for e-values, which are not negative and have a mean of at most 1 under their hypotheses.

Any mean of e-values is one too, so all of these hold under any dependence.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Literal, Self, TypeAlias, cast

import numpy as np

from jaxmt._jax.arrays import namespace, running_max, stop_gradient, while_loop
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array, Scalar, Size, Values
from jaxmt.core.scales import EScale
from jaxmt.methods.family import Ranked
from jaxmt.methods.kinds import ByRank


class OnEValues(ByRank):
    takes_e_values = True

    @abstractmethod
    def adjust_rising(self, e: Array, n: Size, scale: EScale) -> Array:
        """Adjust e-values that rise along the last axis, on the user's scale. Those that are absent of n count as 0."""

    def adjust_sorted(self, ranked: Ranked) -> Array:
        xp, scale = namespace(ranked.values), ranked.scale
        assert isinstance(scale, EScale)
        e = scale.flip(ranked.values)
        e = e if ranked.can_pass is None else xp.where(ranked.can_pass, e, scale.of_e(0.0))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            adjusted = self.adjust_rising(e[..., ::-1], ranked.family.n, scale)
        return scale.flip(xp.maximum(adjusted, scale.of_e(1.0)))[..., ::-1]


def _from_the_top(e: Array) -> Array:
    return namespace(e).arange(e.shape[-1], 0, -1, dtype=e.dtype).reshape(*[1] * (e.ndim - 1), -1)


@pytree()
class EBH(OnEValues):
    """BH on 1 / e (Wang and Ramdas 2022)."""

    def adjust_rising(self, e: Array, n: Size, scale: EScale) -> Array:
        return running_max(cast(Values, scale.share(e, _from_the_top(e), n)))


@pytree()
class EHolm(OnEValues):
    """e-Holm (Hartog and Lei 2025).

    The least mean of a set that holds the hypothesis, which adds all that are below it.
    """

    def adjust_rising(self, e: Array, n: Size, scale: EScale) -> Array:
        xp = namespace(e)
        if e.ndim > 1:
            return xp.stack([self.adjust_rising(row, n, scale) for row in e])
        absent, log_e, sums = n - e.size, scale.to_log_e(e), scale.cumulative_sum(e)
        # The j-th least lowers the mean of the hypotheses whose own e-value is above this.
        size = 1 + absent + xp.arange(1, e.size + 1, dtype=e.dtype)
        limits = log_e + xp.log(xp.maximum(size - xp.exp(scale.to_log_e(sums) - log_e), 1))
        added = xp.searchsorted(running_max(xp.where(xp.isfinite(log_e), limits, log_e)), log_e)
        added_sum = xp.where(added > 0, sums[added - 1], scale.of_e(0.0))
        return scale.share(scale.add(e, added_sum), 1, xp.maximum(1 + absent + added.astype(e.dtype), 1))


def _excess_of_a_list(e: Array, sums: Array, absent: Size, length: Array, goal: Scalar) -> Array:
    """By how many the list of the `length` largest must at least shrink; 0 if it is valid.

    Valid means that each set S has a mean of at least goal · |S ∩ list| / length. The worst S holds the list's a
    weakest, and all others below that bar. It refutes shorter lists too, as long as enough of it stays inside them.
    """
    xp, outside = namespace(e), e.size - length
    members = e[outside:] if xp is np else xp.roll(e, -outside)
    weakest, listed = xp.arange(1, members.size + 1, dtype=e.dtype), length * xp.ones((), e.dtype)
    others = xp.minimum(xp.searchsorted(e, goal * weakest / listed), outside)
    mean = (xp.cumsum(members) + sums[others]) / xp.maximum(weakest + others.astype(e.dtype) + absent, 1)
    covered = mean * (1 + 16 * xp.finfo(e.dtype).eps) / goal  # people write 40, 10 and 10, and mean a tie
    refutes = (covered * listed < weakest) & (weakest <= listed)
    steps = xp.where(refutes, (weakest - covered * listed) / xp.where(refutes, 1 - covered, 1), 0).max(initial=0)
    return xp.where(steps > 0, xp.maximum(xp.floor(steps * (1 - 64 * xp.finfo(e.dtype).eps)), 1), 0).astype(
        length.dtype
    )


def _longest_valid_list(e: Array, n: Size, goal: Scalar) -> Array:
    """The length of the longest valid top list.

    A valid list may have invalid shorter ones, so it is not bisected, but shrunk in a few rounds.
    """
    xp = namespace(e)
    e = xp.minimum(e, 2 * n * goal)  # so large an e-value carries any set
    sums, lengths = xp.pad(xp.cumsum(e), (1, 0)), xp.arange(e.size, 0, -1)
    # The weakest must pass by itself, and a list never splits a tie.
    is_candidate = (e * _from_the_top(e) * (1 + 16 * xp.finfo(e.dtype).eps) >= goal) & (xp.diff(e, prepend=-1.0) > 0)

    def longest_within(length: Array) -> Array:
        return xp.where(is_candidate & (lengths <= length), lengths, 0).max()

    def shrunk(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return longest_within(state[0] - _excess_of_a_list(e, sums, n - e.size, state[0], goal)), state[0]

    start = longest_within(e.size)
    return while_loop(lambda state: (state[0] > 0) & (state[0] < state[1]), shrunk, (start, start + 1), like=e)[0]


@pytree("level")
@dataclass(frozen=True, eq=False)
class ClosedEBH(EBH):
    """The closure of e-BH (Xu, Solari, Fischer, de Heide, Ramdas and Goeman 2025). It holds at one level only."""

    level: Scalar | None = None  # α, on the inner scale

    def for_level(self, level: Scalar) -> Self:
        return replace(self, level=level)

    def adjust_rising(self, e: Array, n: Size, scale: EScale) -> Array:
        """The adjusted values of e-BH, raised to 1 / α where the closure rejects."""
        assert self.level is not None
        xp, adjusted, goal = namespace(e), super().adjust_rising(e, n, scale), scale.flip(self.level)
        if e.ndim > 1:
            lengths = xp.stack([_longest_valid_list(scale.to_e(row), n, scale.to_e(goal)) for row in e])[:, None]
        else:
            lengths = _longest_valid_list(scale.to_e(stop_gradient(e)), n, scale.to_e(goal))
        return xp.where(_from_the_top(e) <= lengths, xp.maximum(adjusted, goal), adjusted)


Name: TypeAlias = Literal["e-bh", "e-bh-closed", "e-holm"]

METHODS = [
    EBH("e-bh", "FDR", "up", "Benjamini-Hochberg for e-values"),
    ClosedEBH("e-bh-closed", "FDR", "up", "its closure, which never rejects fewer"),
    EHolm("e-holm", "FWER", "down", "the closed test of e-values by their means"),
]
