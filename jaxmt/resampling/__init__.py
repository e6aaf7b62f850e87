"""`resample`: learn the dependence between tests from the raw data, by relabelling the samples."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmt import _checks, _labels
from jaxmt._devices import Devices
from jaxmt._seeds import seed_words
from jaxmt._text import counted
from jaxmt.core.rates import FWER
from jaxmt.correction import Result
from jaxmt.envelopes.bound import Bound, Envelope, bound_from
from jaxmt.resampling import statistics
from jaxmt.resampling.arrangements import arrange, mirror_images
from jaxmt.resampling.calibration import calibrate
from jaxmt.resampling.design import design_of, matrix
from jaxmt.resampling.passes import Passes

__all__ = ["Resampled", "resample"]


@dataclass(frozen=True, eq=False, repr=False)
class Resampled:
    """`statistic` and `p` have an entry for each feature, with its label. They are NaN where it is missing."""

    statistic: Any
    p: Any  # each feature's own permutation p-value
    resamples: int  # the number of arrangements, with the observed one
    complete: bool  # whether these are all that exist
    name: str  # of the statistic
    labels: list[Any] | None  # of the groups, in the order of their codes
    assumes: str
    n: int
    missing: int
    _adjusted: np.ndarray
    _ranking: np.ndarray  # the positions of the scored features, from the most significant
    _scored: statistics.Scored | None
    _least_count: int  # of the arrangements that tie with the observed one, whatever the data

    def _may_err(self, alpha: float) -> int:
        """⌊αB⌋, by the arithmetic of the adjusted p-values."""
        count = int(alpha * self.resamples) + 1
        count -= (count / self.resamples > alpha) + ((count - 1) / self.resamples > alpha)
        if count < self._least_count:
            remedy = "more samples are needed" if self.complete else "ask for more resamples"
            warnings.warn(
                f"with only {counted(self.resamples, 'arrangement')}, no p-value can be below "
                f"{self._least_count / self.resamples:.3g}, so nothing can be rejected at alpha = {alpha:g}; {remedy}",
                stacklevel=3,
            )
        return count

    def correct(self, alpha: float = 0.05) -> Result:
        """Control the familywise error rate by Westfall and Young's step-down maxT."""
        alpha = _checks.level(alpha)
        self._may_err(alpha)
        reject = self._adjusted <= alpha
        return Result(
            reject=_labels.like(self.p, reject),
            adjusted=_labels.like(self.p, self._adjusted.copy()),
            count=int(reject.sum()),
            threshold=float(np.asarray(self.p)[reject].max()) if reject.any() else np.nan,
            n=self.n,
            missing=self.missing,
            p=self.p,
            method="maxT",
            rate=FWER(),
            alpha=alpha,
            assumes=self.assumes,
            scale="p",
        )

    def posthoc(self, alpha: float = 0.05) -> Bound:
        """A bound for every set of features, calibrated by the arrangements. It ranks them by their statistics."""
        alpha = _checks.level(alpha)
        may_err, scored = self._may_err(alpha), self._scored
        envelope, ties = Envelope(np.zeros(0, np.int64), 0), np.zeros(0)
        if scored is not None:
            counts, most_true = calibrate(scored, may_err)
            envelope = Envelope(np.minimum(counts, self.n), most_true)
            ties = np.cumsum(np.append(False, scored.limits[:0:-1] > scored.scores[-2::-1]))
        present = ~np.isnan(self._adjusted[self._ranking])
        facts = {"method": "permutations", "alpha": alpha, "assumes": self.assumes, "scale": "p", "n": self.n}
        return bound_from(self.p, self._ranking[present], ties[present], envelope, **facts)

    def __repr__(self) -> str:
        kind = "sign flips" if self.labels is None else "permutations"
        missing = f" ({self.missing:,} more missing or constant)" * bool(self.missing)
        versus = f", {self.labels[1]!r} against {self.labels[0]!r}" if self.labels and len(self.labels) == 2 else ""
        return (
            f"{self.name} for {counted(self.n, 'feature')}{missing}{versus}, under {'all ' * self.complete}"
            f"{self.resamples:,} {kind}, assuming {self.assumes}."
        )


def resample(
    x: Any,
    groups: Any = None,
    *,
    statistic: Any = None,
    resamples: int = 10_000,
    seed: Any = 0,
    sides: int = 2,
    blocks: Any = None,
    chunk: int | None = None,
    progress: bool | None = None,
) -> Resampled:
    """Test every feature by permutation. The result's `correct` and `posthoc` give the guarantees.

    Args:
        x: (sample, feature). A feature that is constant, or has a missing or infinite value, is reported as missing.
        groups: a label for each sample. None flips signs, for one sample or for paired differences.
        statistic: "welch" (the default for two groups), "t" (for none), "f" (for more), or a JAX function
            `(x, codes)` with one value for each feature. `codes` has each sample's place among the sorted labels, or
            without groups its sign, 1 or -1. t is the later label minus the earlier.
        resamples: the number of arrangements, the observed one included. If no more exist, all are used.
        seed: a whole number or a JAX key. It fixes the result, whatever the devices and `chunk`.
        sides: 2 takes the statistic's absolute value, and 1 counts only large values as significant.
        blocks: a label for each sample; permutations stay within each block.
        chunk: the most arrangements to work on at once, if memory is short.
    """
    _checks.one_of(sides, "sides", (1, 2))
    resamples = _checks.whole_number(resamples, "resamples", 1)
    chunk = None if chunk is None else _checks.whole_number(chunk, "chunk", 1)
    x = _labels.dense(x)
    values = matrix(x)
    design = design_of(x, values.shape, groups, blocks)
    statistic = statistics.choose(statistic, design)
    for_table, for_tail = np.random.SeedSequence(seed_words(seed).tolist()).spawn(2)
    table, complete = arrange(design, resamples, np.random.default_rng(for_table))

    low, high = values.min(axis=0), values.max(axis=0)
    usable = np.flatnonzero(np.isfinite(low) & np.isfinite(high) & (low < high))
    observed, p, adjusted = np.full((3, values.shape[1]), np.nan)
    scored, ranking = None, usable
    if usable.size:
        passes = Passes(None, usable.size, 0, table, Devices.all().x64, chunk, progress)
        if callable(statistic):
            scored = statistics.users(values[:, usable], design, statistic, sides, passes, for_tail)
        else:
            scored = statistics.named(values, usable, design, statistic, sides, passes)
        alone, together = scored.passes.exceedances(scored.limits)[:, ::-1] / len(table)
        ranking, observed[usable] = usable[scored.order[::-1]], scored.statistic
        p[ranking], adjusted[ranking] = alone, np.maximum.accumulate(together)
        p[np.isnan(observed)] = adjusted[np.isnan(observed)] = np.nan
    missing = int(np.isnan(p).sum())
    sees_no_mirror = complete and not callable(statistic) and (sides == 2 or statistic == "f")
    return Resampled(
        statistic=_labels.per_family(x, observed, values.shape, 0),
        p=_labels.per_family(x, p, values.shape, 0),
        resamples=len(table),
        complete=complete,
        name=statistic if isinstance(statistic, str) else getattr(statistic, "__name__", "the statistic"),
        labels=design.labels,
        assumes=design.assumes,
        n=p.size - missing,
        missing=missing,
        _adjusted=adjusted,
        _ranking=ranking,
        _scored=scored,
        _least_count=mirror_images(design) if sees_no_mirror else 1,
    )
