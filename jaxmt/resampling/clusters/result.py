"""What `Resampled.clusters` returns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxmt._host import containers, display
from jaxmt._host.runtime import optional_import
from jaxmt._host.statements import with_assumptions
from jaxmt._host.text import aligned, counted
from jaxmt._jax.pytree import pytree
from jaxmt._jax.types import Count, Number, Values
from jaxmt.correction.result import are_values, confidence, plain_level

if TYPE_CHECKING:
    import pandas

    from jaxmt.resampling.result import Resampled


class _LeftBehind:
    """Keeps the tests out of the pytree.

    The tests are no part of the pytree, so a result that has passed through JAX has no bounds.
    """

    value = None

    def __init__(self, tests: Resampled | None) -> None:
        pass

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _LeftBehind)

    def __hash__(self) -> int:
        return 0


@pytree("score", "adjusted", "reject", "labels", "count", "statistic", "alpha", wrappers={"_tests": _LeftBehind})
@dataclass(frozen=True, eq=False, repr=False)
class Clusters:
    """The clusters of `Resampled.clusters`. It prints its claim, and is a pytree.

    Each rejected cluster holds an effect somewhere. Nothing follows about its extent, its peak or any one point.

    Attributes:
        score: the signed mass of each feature's cluster, or its TFCE; 0 outside clusters. Like the next three it has
            the shape and the labels of the statistic.
        adjusted: the p-value of that score; 1 outside clusters.
        reject: whether it is at most α.
        labels: 0 outside, and 1, 2, ... in the order of the clusters' first points. With TFCE it numbers only the
            clusters at the lowest height that hold a rejected point.
        count: the number of rejected clusters.
        statistic: that of the tests.
        alpha: the level.
        method: "cluster mass" or "TFCE".
        threshold: where the clusters begin, on the statistic's scale; for TFCE its step. Of contrasts, the largest.
        assumes: what the claim assumes, in words.
    """

    score: Values
    adjusted: Values
    reject: Values
    labels: Values
    count: Count
    statistic: Values
    alpha: Number
    method: str
    threshold: float
    assumes: str
    _contrasts: tuple[str, ...] | None = None
    _tests: Resampled | None = None  # for the bounds, in a concrete call

    @cached_property
    def _columns(self) -> dict[str, list[object]]:
        """The columns of `to_frame`, with an entry for each cluster."""
        if not are_values(self.count) or np.ndim(self.count):
            raise ValueError("a table of clusters needs one concrete result; return it from jit, or pick one of a vmap")
        labels, score, adjusted, statistic = (
            np.ravel(np.asarray(each)) for each in (self.labels, self.score, self.adjusted, self.statistic)
        )
        sizes = np.bincount(labels)[1:]

        def highest(values: np.ndarray) -> np.ndarray:
            return np.lexsort([-np.abs(values), labels])[np.count_nonzero(labels == 0) + np.cumsum(sizes) - sizes]

        columns = {"size": sizes.tolist(), "score": score[highest(score)].tolist()}
        columns |= {"adjusted": adjusted[highest(score)].tolist(), "peak": list(map(self._place, highest(statistic)))}
        if self._tests is not None:
            bounds = self._tests.posthoc(self.alpha).by(labels.reshape(np.shape(self.labels))) if sizes.size else {}
            columns["discoveries"] = [bounds[number][1] for number in range(1, sizes.size + 1)]
        return columns

    def _place(self, flat: int) -> object:
        """Name a feature by its label or its position; with several axes, by a tuple of those."""
        places = np.unravel_index(flat, np.shape(self.score))
        names = [containers.names_at(self.score, axis, [int(at)])[0] for axis, at in enumerate(places)]
        if self._contrasts is not None:
            names[0] = self._contrasts[places[0]]
        return names[0] if len(names) == 1 else tuple(names)

    def to_frame(self) -> pandas.DataFrame:
        """Convert to pandas, with a row for each cluster.

        Returns:
            A DataFrame under the clusters' numbers, with `size`, `score`, `adjusted` and `peak`. After a concrete call
            it also has `discoveries`: the real effects in each that `posthoc` vouches for. That is a second claim, and
            the two hold together with a probability of at least 1 − 2α.

        Raises:
            ImportError: if pandas is not installed.
            ValueError: if the result is still traced, or is a stack of several.
        """
        pandas, columns = optional_import("pandas", "pandas"), self._columns
        return pandas.DataFrame(columns, pandas.RangeIndex(1, len(columns["size"]) + 1, name="cluster"))

    def _statement(self) -> str:
        alpha, count = plain_level(self.alpha), int(np.sum(self.count))
        if self.method == "TFCE":
            found = f"{counted(int(np.sum(np.asarray(self.reject))), 'point')} in {counted(count, 'cluster')}"
            found = f"TFCE with a step of {self.threshold:g} rejects {found} at the lowest height"
        else:
            found = f"cluster mass beyond {self.threshold:.4g} rejects {counted(count, 'cluster')}"
        studies = f" in {np.size(self.count):,} studies; in each," if np.ndim(self.count) else ":"
        claim = f"with probability at least {confidence(alpha)}, each rejected cluster holds at least one effect"
        lines = [with_assumptions(f"{found}{studies} {claim}", self.assumes)]
        lines.append("Nothing follows about its extent, its peak or any one point.")
        if self._tests is not None and count:
            together = f"at least {confidence(2 * alpha)}" if alpha < 0.5 else "no stated size"
            lines.append(
                f"The discoveries are a second claim: with probability at least {confidence(alpha)}, each cluster "
                f"holds at least so many effects. The two hold together with probability {together}."
            )
        return "\n".join(lines)

    def _rejected_rows(self) -> list[list[object]]:
        """The rejected clusters under a header, from the most significant."""
        if np.ndim(self.count) or not self.count:
            return []
        columns = self._columns
        order = np.argsort(-np.abs(np.array(columns["score"])), kind="stable")[
            : min(int(self.count), display.ROWS_SHOWN)
        ]
        return [["cluster", *columns], *([at + 1, *(column[at] for column in columns.values())] for at in order)]

    def __repr__(self) -> str:
        if not are_values(self.count, self.alpha):
            return f"Clusters({self.method!r}, reject={self.reject!r})"
        if np.isnan(np.asarray(self.adjusted)).any():
            return f"{self.method} has no result: alpha is invalid."
        rows = [
            [f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row] for row in self._rejected_rows()
        ]
        return f"{self._statement()}\n{aligned(rows)}" if rows else self._statement()

    def _repr_html_(self) -> str:
        if not are_values(self.count, self.alpha) or not (rows := self._rejected_rows()):
            return display.page(repr(self))
        return display.page(self._statement(), list(map(str, rows[0])), rows[1:], int(self.count))
