"""What `correct` returns, and how it reads."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxmt._host import checks, containers, display
from jaxmt._host.statements import with_assumptions
from jaxmt._host.text import counted
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Array, Count, Number, Values
from jaxmt.core.rates import FDP, FDR, Rate
from jaxmt.core.scales import ALL_SCALES
from jaxmt.methods.kinds import BESIDE_ANY_DEPENDENCE, NO_CLAIM
from jaxmt.sequential.looks import LOOKS_ASSUME

if TYPE_CHECKING:
    import pandas


_MOST_NAMED = 12


def percent(share: float) -> str:
    return f"{100 * share:.14g}%"


def confidence(alpha: float) -> str:
    return percent(1 - alpha) if alpha > 1e-12 else f"1 - {alpha:g}"


def with_scope(claim: str, assumes: str | None) -> str:
    """End the sentence `claim` with the dependence that it allows, and list its assumptions."""
    if assumes is None:
        return f"{claim}, under any dependence."
    if assumes == LOOKS_ASSUME:
        claim += ", under any dependence between the hypotheses and at whichever look one stops"
    elif assumes.startswith(BESIDE_ANY_DEPENDENCE):
        claim, assumes = f"{claim}, under any dependence", assumes.removeprefix(BESIDE_ANY_DEPENDENCE)
    return with_assumptions(claim, assumes)


def are_values(*fields: object) -> bool:
    """Whether the fields of a result can be read: they are no tracers, and no placeholders of a pytree."""
    return not checks.is_traced(fields) and all(_entries(field).dtype.kind in "biuf" for field in fields)


def plain_level(alpha: Number) -> float:
    """The weakest of a stack's levels, without the digits that float32 adds."""
    return float(str(np.max(np.asarray(alpha), initial=0)))


def without_claim(method: str, valid: bool | Array) -> str | None:
    invalid = np.size(valid) - np.count_nonzero(valid)
    where = f" in {invalid:,} of {np.size(valid):,} families" if np.ndim(valid) else ""
    return f"{method} has no result{where}: a p-value, alpha, a weight or n is invalid." if invalid else None


def guarantee(rate: Rate, alpha: float, assumes: str | None) -> str:
    """State the guarantee in plain words, to the end of its sentence and with its assumptions."""
    if assumes == NO_CLAIM:
        return "nothing is corrected, so there is no guarantee for the family."
    if isinstance(rate, FDR):
        claim = f"on average, at most {percent(alpha)} of the rejections are false"
    else:
        few = "none of the rejections is false" if rate.k == 1 else f"fewer than {rate.k} of the rejections are false"
        if isinstance(rate, FDP) and rate.gamma > 0:
            share = f"at most {percent(float(rate.gamma))} of the rejections are false"
            few = share if rate.k == 1 else f"{share}, or fewer than {rate.k} are"
        claim = f"with probability at least {confidence(alpha)}, {few}"
    return with_scope(claim, assumes)


def _entries(values: object) -> np.ndarray:
    return np.ravel(list(values.values()) if isinstance(values, dict) else np.asarray(values))


@pytree(
    "reject",
    "adjusted",
    "count",
    "threshold",
    "n",
    "missing",
    "p",
    "alpha",
    "on_log_scale",
    "weights",
    "valid",
    "statistic",
    "look",
    "evidence_look",
)
@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `correct` decided. It prints its guarantee, and is a pytree.

    `count`, `threshold`, `n` and `missing` have one entry for each family; with `groups`, they are dicts by label.

    Attributes:
        reject: whether each hypothesis is rejected, in the input's shape and with its labels. It equals `adjusted <=
            alpha`.
        adjusted: the least α at which each is rejected, on the input's scale; NaN where the p-value is missing. For
            e-values it is an e-value of at least 1, and `reject` equals `adjusted >= 1 / alpha`.
        count: the number of rejections.
        threshold: the least significant p-value rejected, or with weights p / weight; NaN if there is none. After
            `resample` it is no cutoff, since features are ranked by their statistics.
        n: the size of the family.
        missing: the number of missing p-values.
        p: the input, as floats.
        method: the method's name.
        rate: the error rate that it controls.
        alpha: the level.
        assumes: what the guarantee assumes, in words; None for any dependence.
        scale: that of `p`, `adjusted` and `threshold`.
        on_log_scale: the same result as −log10 p, for a table with p-values past float64's range; otherwise None.
        weights: the weights, scaled to a mean of 1 in each family; None without them.
        direction: what a one-sided permutation test looked for; otherwise None.
        valid: in a traced call, whether each family's p-values, α and weights were valid.
        statistic: after `resample`, the statistics that ranked the features; otherwise None.
        look: with looks, the first one, from 1, at which each hypothesis was rejected, or 0; otherwise None. `p` then
            holds the latest sequential p-values.
        evidence_look: the look whose p-value it was rejected on, or 0. That is an earlier one if α reached the
            hypothesis only later; a report must then say so.
    """

    reject: Values
    adjusted: Values
    count: Count
    threshold: Number
    n: Count
    missing: Count
    p: Values
    method: str
    rate: Rate
    alpha: Number
    assumes: str | None
    scale: str
    on_log_scale: Result | None = None
    weights: Values | None = None
    direction: str | None = None
    valid: bool | Array = True
    statistic: Values | None = None
    look: Values | None = None
    evidence_look: Values | None = None
    _looks: tuple[int, int] | None = None  # so far, and in all
    _names: tuple[str, ...] | None = None  # of the hypotheses, where `p` has no labels

    def total(self, field: str) -> int:
        """Add up a summary over all families.

        Args:
            field: "count", "n" or "missing".

        Returns:
            The sum.
        """
        values = getattr(self, field)
        return values.sum() if checks.is_traced(values) else int(sum(_entries(values).tolist()))

    def __repr__(self) -> str:
        if not are_values(self.count, self.n, self.alpha, self.valid):
            return f"Result({self.method!r}, reject={self.reject!r})"
        if withheld := without_claim(self.method, self.valid):
            return withheld
        families, scope = _entries(self.count).size, ": "
        if self.direction is not None:
            scope = f", for {self.direction}: "
        elif isinstance(self.count, dict):
            scope = f" in {counted(families, 'group')}; for each group alone, not for all together, "
        elif np.ndim(self.count) > 0:
            scope = f" in {families:,} families; in each family, "
        method = self.method if self.weights is None else f"{self.method} with weights"
        when = "" if self._looks is None else " by look {} of {}".format(*self._looks)
        claim = guarantee(self.rate, plain_level(self.alpha), self.assumes)
        sentence = f"{method} rejects {self.total('count'):,} of {self.total('n'):,} hypotheses{when}{scope}{claim}"
        return "\n".join([sentence, *self._about_looks()])

    def _name_of(self, place: int | np.integer) -> str:
        if self._names is not None:
            return self._names[place]
        name = containers.entry_name(self.p, place)
        return name if containers.axes_of(self.p) else f"row {name}"

    def _about_looks(self) -> list[str]:
        """When the hypotheses of one family fell, and which of them on an earlier look's p-value."""
        if self.look is None or np.ndim(self.look) != 1 or not (fell := np.flatnonzero(self.look)).size:
            return []
        look, evidence = np.asarray(self.look), np.asarray(self.evidence_look)
        by_look = []
        for number in np.unique(look[fell]):
            places = np.flatnonzero(look == number)
            names = ", ".join(map(self._name_of, places)) if fell.size <= _MOST_NAMED else f"{places.size:,}"
            by_look.append(f"look {number}: {names}")
        sentences = [f"Rejected at {'; '.join(by_look)}."]
        if (looked_back := np.flatnonzero(evidence < look)).size:
            cases = [f"{self._name_of(at)} (look {evidence[at]})" for at in looked_back[:_MOST_NAMED]]
            more = f", and {looked_back.size - _MOST_NAMED:,} more" if looked_back.size > _MOST_NAMED else ""
            sentences.append(f"These rest on the p-value of an earlier look: {', '.join(cases)}{more}.")
        return sentences

    def to_frame(self) -> pandas.DataFrame:
        """Convert to pandas, with a row for each hypothesis in the input's order.

        Returns:
            A DataFrame under the input's labels, with a level for each axis. Its columns are the p-values, named by
            their scale, `adjusted`, `reject`, any `weight`, and with looks `look` and `evidence_look`.

        Raises:
            ImportError: if pandas is not installed.
            ValueError: if the result is still traced.
        """
        columns = {self.scale: self.p, "adjusted": self.adjusted, "reject": self.reject}
        optional = {"weight": self.weights, "look": self.look, "evidence_look": self.evidence_look}
        return containers.as_frame(
            self.p, columns | {name: each for name, each in optional.items() if each is not None}
        )

    def _repr_html_(self) -> str:
        if not are_values(self.count, self.n, self.alpha, self.valid) or not np.all(self.valid):
            return display.page(repr(self))
        labelled: Values
        if np.ndim(self.count) > 0 or isinstance(self.count, dict):
            header, labelled = ("family", "n", "rejected", "threshold"), self.count
            columns = [_entries(values) for values in (self.n, self.count, self.threshold)]
            shown = np.arange(min(columns[0].size, display.ROWS_SHOWN))
        else:
            header, labelled = ("hypothesis", self.scale, "adjusted", "rejected"), self.p
            columns = [_entries(values) for values in (self.p, self.adjusted, self.reject)]
            shown = display.top_rows(*map(ALL_SCALES[self.scale].flip, columns[1::-1]))
        rows = [(containers.entry_name(labelled, at), *(column[at] for column in columns)) for at in shown]
        return display.page(repr(self), header, rows, columns[0].size)
