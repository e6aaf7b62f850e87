"""Parallel gatekeeping by truncated Holm and Hochberg tests (Dmitrienko, Tamhane and Wiens 2008)."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from jaxmt._host import checks
from jaxmt._host.duck_typing import ndim_of
from jaxmt._host.text import aligned, counted
from jaxmt._jax.arrays import namespace, over_rows
from jaxmt._jax.pytree import pytree, replace_unchecked
from jaxmt._jax.types import Array, ArrayT, Step
from jaxmt.core.scales import Scale
from jaxmt.graphs.arguments import as_names, refuse_repeats
from jaxmt.graphs.limits import check_limit
from jaxmt.graphs.named import NamedHypotheses
from jaxmt.graphs.shortcut import least_level
from jaxmt.methods.family import Families, Setting
from jaxmt.methods.kinds import Method
from jaxmt.methods.sorting import from_ratios

_STEPS: dict[str, Step] = {"holm": "down", "hochberg": "up"}
_SIMES = "independent or positively dependent p-values within each family (Simes' inequality)"
_VALUES_AT_ONCE = 2**20


def _checked_families(families: Iterable[Iterable[str]]) -> tuple[tuple[str, ...], ...]:
    wanted = "families must be a list of lists of names, in the order of testing, such as [['A', 'B'], ['C']]"
    if isinstance(families, str | set | frozenset | dict) or not isinstance(families, Iterable):
        raise ValueError(f"{wanted}; got {families!r}")
    given = list(families)
    if not given or any(isinstance(each, str | set | frozenset) or not isinstance(each, Iterable) for each in given):
        raise ValueError(f"{wanted}; got {given!r}")
    named = tuple(map(as_names, given))
    if not all(named):
        raise ValueError(f"family {named.index(()) + 1} is empty; each needs at least one hypothesis")
    check_limit("gatekeeping", sum(map(len, named)))
    refuse_repeats([name for family in named for name in family], "families")
    return named


def _checked_truncation(truncation: float | Sequence[float], families: int) -> tuple[float, ...]:
    """Check the truncations, one for each family. The last has nobody to save α for."""
    is_list = isinstance(truncation, Iterable) and ndim_of(truncation) > 0
    given = [checks.number(each, "truncation") for each in (truncation if is_list else [truncation])]  # type: ignore[union-attr]
    if bad := [each for each in given if not 0 <= each <= 1]:
        raise ValueError(f"truncation must lie from 0 to 1, got {bad[0]}")
    if is_list and (len(given) not in (families - 1, families) or given[families - 1 :] not in ([], [1])):
        raise ValueError(
            f"truncation must be one number, or one for each of the {families} families, where the last has 1 or is "
            f"left out; got {given}"
        )
    return (*(given if is_list else given * families)[: families - 1], 1.0)


@pytree()
@dataclass(frozen=True, repr=False, init=False)
class Gatekeeping(NamedHypotheses):
    """Ordered families, such as primary and secondary endpoints. Each is tested once the one before has a rejection.

    It controls the FWER over all families. Each but the last uses a truncated test, which holds back some of α to pass
    on. Give it as the method to `correct`, `simulate`, `sweep` or `plan`.

    Attributes:
        families: lists of names, in the order of testing. They are matched to labels as those of a `Graph` are.
        test: "holm", which holds under any dependence, or "hochberg", which assumes Simes' inequality in each family.
        truncation: from 0, for Bonferroni's test, to 1, with which a family passes nothing on until all of it is
            rejected. One number, or one for each family.
        names: those of all hypotheses, in the order of a plain array of p-values.

    Raises:
        ValueError: if a family is empty, a name stands twice, or an option is out of range.

    Examples:
        >>> import jaxmt
        >>> gates = jaxmt.Gatekeeping([["pain", "function"], ["sleep", "mood"]])
        >>> jaxmt.correct([0.011, 0.0193, 0.0042, 0.0057], gates, alpha=0.025).adjusted.round(4)
        array([0.022 , 0.0257, 0.0257, 0.0257])

    References:
        Dmitrienko, Tamhane and Wiens (2008), General multistage gatekeeping procedures, Biometrical Journal 50:667.
    """

    families: tuple[tuple[str, ...], ...]
    test: str
    truncation: tuple[float, ...]
    names: tuple[str, ...]

    _noun = "gatekeeping procedure"

    def __init__(
        self,
        families: Iterable[Iterable[str]],
        test: Literal["holm", "hochberg"] = "holm",
        truncation: float | Sequence[float] = 0.5,
    ) -> None:
        checks.one_of(test, "test", tuple(_STEPS))
        named = _checked_families(families)
        names = tuple(name for family in named for name in family)
        vars(self).update(
            families=named, test=test, truncation=_checked_truncation(truncation, len(named)), names=names
        )

    @property
    def assumes(self) -> str | None:
        """What the guarantee assumes, in words; None for any dependence."""
        return _SIMES if self.test == "hochberg" and max(map(len, self.families)) > 1 else None

    @property
    def title(self) -> str:
        """What results and legends call it."""
        return f"{self.test} gatekeeping"

    def _with_only(self, places: Sequence[int]) -> Gatekeeping:
        return replace_unchecked(self, names=tuple(self.names[place] for place in places))

    def _as_method(self) -> TruncatedGates:
        places = {name: place for place, name in enumerate(self.names)}
        members = tuple(np.array([places[name] for name in family], np.int32) for family in self.families)
        return TruncatedGates("gatekeeping", "FWER", _STEPS[self.test], "", members, np.array(self.truncation))

    def __repr__(self) -> str:
        rows = [
            (str(number), f"{truncation:g}", ", ".join(family))
            for number, (family, truncation) in enumerate(zip(self.families, self.truncation, strict=True), 1)
        ]
        hypotheses = counted(self.n, "hypothesis", "hypotheses")
        table = aligned([("family", "truncation", "hypotheses"), *rows])
        return f"Gatekeeping of {hypotheses}, with truncated {self.test.capitalize()} tests.\n{table}"


@pytree("members", "truncation")
@dataclass(frozen=True, eq=False)
class TruncatedGates(Method):
    """The kind of method that `Gatekeeping` is."""

    members: tuple[Array, ...]  # the places of each family's hypotheses
    truncation: Array

    def _within_a_family(self, p: ArrayT, truncation: ArrayT, scale: Scale) -> tuple[ArrayT, ArrayT]:
        """The adjusted p-values of rows, in their own order and sorted."""
        xp, size = namespace(p), p.shape[1]
        constants = truncation / xp.arange(size, 0, -1, dtype=p.dtype) + (1 - truncation) / size
        order = xp.argsort(p, axis=1)
        ordered = from_ratios(least_level(xp.take_along_axis(p, order, 1), constants[None], scale), self.step, scale)
        return xp.take_along_axis(ordered, xp.argsort(order, axis=1), 1), ordered

    def _adjust_rows(self, p: ArrayT, scale: Scale) -> ArrayT:
        """Adjust from the last family to the first.

        After r rejections a gate passes on the share (1 − γ) r / n, or all.
        """
        xp, later = namespace(p), p[:, :0]
        for family, members in reversed(list(enumerate(self.members))):
            truncation, size = xp.asarray(self.truncation, p.dtype)[family], len(members)
            own, opens_at = self._within_a_family(p[:, members], truncation, scale)
            rejections = xp.arange(1, size + 1, dtype=p.dtype)
            shares = xp.where(rejections == size, 1, (1 - truncation) * rejections / size)
            passes_at = least_level(later[:, :, None], shares[None, None], scale)
            later = xp.concatenate([own, xp.maximum(opens_at[:, None], passes_at).min(axis=2)], axis=1)
        return later[:, xp.argsort(xp.concatenate(self.members))]

    def adjust(self, families: Families, setting: Setting) -> Array:
        """Compute adjusted p-values.

        A missing p-value counts as 1, so its hypothesis is never rejected, and keeps its share.
        """
        xp, n = namespace(families.values), sum(map(len, self.members))
        values = families.values[..., :n]  # a study may have padded them
        rows = xp.where(xp.isnan(values), setting.scale.one, values).reshape(-1, n)
        adjusted = over_rows(lambda p: self._adjust_rows(p, setting.scale), rows, at_once=_VALUES_AT_ONCE // n**2)
        return xp.where(xp.isnan(values), xp.nan, adjusted.reshape(values.shape))
