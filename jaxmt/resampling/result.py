"""What `resample` returns."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._host import checks, containers, display
from jaxmt._host.options import option
from jaxmt._host.plain_data import packed, unpacked
from jaxmt._host.released.states import resampled_as_today
from jaxmt._host.runtime import warn
from jaxmt._host.statements import with_assumptions
from jaxmt._host.text import counted
from jaxmt._jax.arrays import for_each_family
from jaxmt._jax.context import context_for
from jaxmt._jax.pytree import replace_unchecked
from jaxmt._jax.sharding import in_callers_program
from jaxmt._jax.types import Array, Data, Scalar, Values
from jaxmt.core.rates import FDP, FWER, exact_gamma
from jaxmt.correction import Result
from jaxmt.envelopes.bound import Bound, Envelope, bound_from
from jaxmt.linear.design import Design
from jaxmt.linear.gap_scores import GapScores, TwoGroupGapScores, WelchGapScores, WithGaps
from jaxmt.linear.least_squares import LinearModel
from jaxmt.linear.result import Fit, by_contrast, tested_features
from jaxmt.linear.scores import BaselineScores, LinearScores, ModeratedScores, Reference, WelchScores
from jaxmt.linear.statistics import Residuals, Scoring, Shrinkage
from jaxmt.linear.strata import Strata
from jaxmt.linear.variables import Variable
from jaxmt.resampling import kernel
from jaxmt.resampling.arrangements import Stream
from jaxmt.resampling.block_bootstrap import BlockScores, BlockStarts, BlockSums
from jaxmt.resampling.bootstrap_scores import BootstrapScores, Centred
from jaxmt.resampling.calibration import calibrate
from jaxmt.resampling.clusters.adjacency import layout_of
from jaxmt.resampling.clusters.definition import ClusterScore
from jaxmt.resampling.clusters.inference import Evidence, cluster_score, decisions_of, evidence_of
from jaxmt.resampling.clusters.maps import StatisticKind
from jaxmt.resampling.clusters.result import Clusters
from jaxmt.resampling.held_scores import HeldRunner, HeldScores
from jaxmt.resampling.intervals import Source, critical_values
from jaxmt.resampling.joined_scores import JoinedScores
from jaxmt.resampling.named_statistic import ClassicalTail
from jaxmt.resampling.observed import KnownTail, Observed, in_the_results_order
from jaxmt.resampling.runner import Runner
from jaxmt.resampling.schemes import Bootstrap, Permutations, SideBySide, SignFlips
from jaxmt.resampling.users_scores import EmpiricalTail, Function, UsersScores, traced_again

if TYPE_CHECKING:
    import pandas

T = TypeVar("T")

FDP_ASSUMES = "that the features with no effect are independent of those with one"
_WITNESSES = 4
_RUNNING = Runner, HeldRunner, Stream, Permutations, SignFlips, Bootstrap, BlockStarts, SideBySide
_OBSERVING = Observed, ClassicalTail, EmpiricalTail, KnownTail, Source, Residuals, Shrinkage, StatisticKind
_SCORING = LinearScores, WelchScores, ModeratedScores, JoinedScores, UsersScores, HeldScores, Scoring, Reference
_SCORING_WITH_GAPS = GapScores, TwoGroupGapScores, WelchGapScores, WithGaps, BootstrapScores, Centred
_SCORING_IN_TIME = BaselineScores, BlockScores, BlockSums
_STORED_PARTS = (
    *_RUNNING,
    *_OBSERVING,
    *_SCORING,
    *_SCORING_WITH_GAPS,
    *_SCORING_IN_TIME,
    Design,
    Variable,
    LinearModel,
    Strata,
)


@dataclass(frozen=True, eq=False, repr=False)
class Resampled:
    """The permutation tests of `resample`, from which `correct` and `posthoc` draw guarantees.

    Attributes:
        statistic: each feature's statistic, with its label; NaN where it is missing.
        p: each feature's own permutation p-value, not adjusted.
        resamples: the number of arrangements, with the observed one.
        complete: whether these are all that exist.
        name: that of the statistic.
        labels: those of the groups, in the order of their codes; None without groups.
        assumes: what the guarantees assume, in words.
        n: the number of features that were tested.
        missing: the number of the others.
        direction: what a one-sided t test looked for; otherwise None.
        predictor: the predictor's name, if there is one.
        covariates: how each covariate was read.
        fit: the effects and classical tests; None for your own statistic or draws.
    """

    statistic: Values
    p: Values
    resamples: int
    complete: bool
    name: str
    labels: list[Hashable] | None
    assumes: str
    n: int
    missing: int
    _adjusted: np.ndarray  # by step-down maxT
    _least_count: int  # of the arrangements that tie with the observed one, whatever the data
    _observed: Observed | None  # None if no feature could be tested
    _runner: Any
    _function: Function | None  # the user's own, to trace again after pickling
    direction: str | None = None
    predictor: str | None = None
    covariates: tuple[str, ...] = ()
    _witnesses: np.ndarray | None = None  # once pickled, that function's values under the first arrangements
    fit: Fit | None = None
    _sources: list[Source] | None = None
    _tested: str | None = None  # in words
    _fdp_caveat: str = ""  # what the FDP threshold's statement adds
    _fdp_doubt: str | None = None  # and a warning
    _signs: np.ndarray | None = None  # −1 for each feature in which lower is better
    _kind: StatisticKind | None = None  # a stored result may lack it

    @property
    def _ranking(self) -> np.ndarray:
        """The positions of the scored features, from the most significant."""
        return np.zeros(0, np.int64) if self._observed is None else self._observed.features[::-1]

    def _tolerated_count(self, alpha: float) -> int:
        """⌊αB⌋, by the arithmetic of the adjusted p-values."""
        count = int(alpha * self.resamples) + 1
        while count / self.resamples > alpha:
            count -= 1
        if count < self._least_count:
            remedy = "ask for more resamples" if self._runner.noun != HeldRunner.noun else "give more draws"
            if self.complete or self._least_count > 1:
                remedy = "more samples are needed, or normal errors: correct the p-values of jaxmt.fit with "
                remedy += option("statistic", "moderated")
            warn(
                f"with only {counted(self.resamples, 'arrangement')}, no p-value can be below "
                f"{self._least_count / self.resamples:.3g}, so nothing can be rejected at alpha = {alpha:g}; {remedy}"
            )
        return count

    def _for_each_study(self, function: Callable[[Observed, Any], T]) -> T:
        """Apply a function to the observed features and the runner, of each study if there is a stack."""
        mapped = for_each_family(lambda study: function(*study), self._adjusted.ndim)
        return mapped((self._observed, self._runner))

    def _adjusted_for_fdp(self, gamma: Fraction) -> Array:
        def of_study(observed: Observed, runner: Runner) -> Array:
            critical = kernel.fdp_critical_scores(observed.limits, gamma)
            shares = kernel.share_reaching(
                runner.fdp_reach(observed.scorer, critical, observed.limits), observed.limits
            )
            return in_the_results_order(observed, shares, self._adjusted.shape[-1])

        return np.full(self._adjusted.size, np.nan) if self._observed is None else self._for_each_study(of_study)

    def _claim(self, gamma: float | None) -> tuple[Any, dict[str, Any]]:
        """The adjusted p-values in the shape of `p`, and the fields of a `Result` that say what they mean."""
        facts: dict[str, Any] = {"p": self.p, "scale": "p", "direction": self.direction, "statistic": self.statistic}
        if gamma is None:
            adjusted: Array = self._adjusted.copy()
            facts |= {"method": "maxT", "rate": FWER(), "assumes": self.assumes}
        else:
            of = "draws'" if isinstance(self._runner, HeldRunner) else "permutation"
            assumes = f"{self.assumes}, and {FDP_ASSUMES}{self._fdp_caveat}"
            facts |= {"method": f"the {of} FDP threshold", "rate": FDP(gamma), "assumes": assumes}
            adjusted = self._adjusted_for_fdp(exact_gamma(gamma))
            if self._fdp_doubt:
                warn(self._fdp_doubt)
        return adjusted.reshape(np.shape(self.p)), facts

    def _correct_in_a_trace(self, alpha: Scalar, gamma: float | None) -> Result:
        """`correct` for traced results. Those that have left a `vmap` have the studies along their first axes."""
        with in_callers_program():
            adjusted, facts = self._claim(gamma)
            p, adjusted = (
                jnp.asarray(self.p if isinstance(self.p, jax.Array) else np.asarray(self.p)),
                jnp.asarray(adjusted),
            )
            valid, of_a_study = (alpha > 0) & (alpha < 1), tuple(range(self._adjusted.ndim - 1, adjusted.ndim))
            reject = kernel.is_within(jnp.round(adjusted * self.resamples), self.resamples, alpha) & valid
            adjusted = jnp.where(reject, jnp.minimum(adjusted, alpha), adjusted).astype(adjusted.dtype)
            count, largest = reject.sum(axis=of_a_study), jnp.where(reject, p, 0).max(axis=of_a_study, initial=0)
            facts |= {"reject": reject, "adjusted": jnp.where(valid, adjusted, jnp.nan), "count": count, "p": p}
            facts |= {"threshold": jnp.where(count > 0, largest, jnp.nan), "n": self.n, "missing": self.missing}
            statistic = self.statistic if isinstance(self.statistic, jax.Array) else np.asarray(self.statistic)
            return Result(**facts | {"alpha": alpha, "valid": valid, "statistic": statistic})  # type: ignore[arg-type]

    def correct(self, alpha: float = 0.05, gamma: float | None = None) -> Result:
        """Control the familywise error rate by step-down maxT, or with `gamma` the FDP by Hemerik's threshold.

        With probability at least 1 − α, no rejection is false; or with `gamma`, at most that share. The second also
        assumes that the features without an effect are independent of those with one. Features are ranked by their
        statistics, not by `p`.

        Args:
            alpha: the level, strictly between 0 and 1.
            gamma: the tolerated share of false rejections; by default none is tolerated.

        Returns:
            A `Result`, with `reject` and `adjusted` for each feature.

        Raises:
            ValueError: if `alpha` or `gamma` is out of range.

        Warns:
            DataWarning: if there are too few arrangements to reject anything.

        References:
            Westfall and Young (1993), Resampling-based multiple testing, Wiley.

            Hemerik (2025), arXiv:2509.02376.
        """
        if checks.is_traced(gamma):
            raise ValueError("gamma fixes the shapes, so it cannot be traced; mark it as static")
        if not checks.is_traced(alpha):
            self._tolerated_count(alpha := checks.level(alpha))
        if checks.is_traced(alpha) or not isinstance(self._adjusted, np.ndarray):
            return self._correct_in_a_trace(alpha, gamma)
        adjusted, facts = self._claim(gamma)
        reject = adjusted <= alpha
        summary: dict[str, Any] = {
            "count": int(reject.sum()),
            "threshold": float(np.asarray(self.p)[reject].max()) if reject.any() else np.nan,
            "n": self.n,
            "missing": self.missing,
            "alpha": alpha,
        }
        return Result(containers.like(self.p, reject), containers.like(self.p, adjusted), **summary, **facts)

    def posthoc(self, alpha: float = 0.05) -> Bound:
        """Bound every set of features at once, by an envelope that the arrangements calibrate.

        Args:
            alpha: the level, strictly between 0 and 1.

        Returns:
            A `Bound`, which ranks the features by their statistics.

        Raises:
            ValueError: if `alpha` is out of range.

        References:
            Blanchard, Neuvial and Roquain (2020), Post hoc confidence bounds on false positives using reference
            families, Annals of Statistics 48:1281.
        """
        alpha = checks.level(alpha)
        tolerated, observed = self._tolerated_count(alpha), self._observed
        envelope, tie_numbers = Envelope(np.zeros(0, np.int64), 0), np.zeros(0)
        if observed is not None:
            counts, most_nulls = calibrate(observed, self._runner, tolerated)
            envelope = Envelope(np.minimum(counts, self.n), most_nulls)
            tie_numbers = np.cumsum(np.append(False, observed.limits[:0:-1] > observed.scores[-2::-1]))
        present = ~np.isnan(self._adjusted[self._ranking])
        facts = {
            "method": "draws" if isinstance(self._runner, HeldRunner) else "permutations",
            "alpha": alpha,
            "assumes": self.assumes,
            "scale": "p",
            "n": self.n,
        }
        return bound_from(
            self.p,
            self._ranking[present],
            tie_numbers[present],
            envelope,
            direction=self.direction,
            statistic=self.statistic,
            **facts,
        )

    def intervals(self, alpha: float = 0.05) -> tuple[Values, Values]:
        """Give intervals that cover all effects at once, with a probability of about 1 − α.

        They come from rearranging the residuals of the full model, so they are approximate, and near the edge may
        disagree with `correct`. With `sides=1` there is no upper end, or where lower is better no lower one.

        Args:
            alpha: the level, strictly between 0 and 1.

        Returns:
            The lower and the upper ends, in the shape and with the labels of `p`.

        Raises:
            ValueError: if there is no one effect, as for F of several groups or for your own statistic.

        Warns:
            DataWarning: with a group of under 5 or fewer than 8 signs, where they are Bonferroni's classical ones.
        """
        alpha, fit = checks.level(alpha), self.fit
        if fit is None or self._sources is None:
            raise ValueError(
                "intervals need the effects of a named statistic, which your own statistic or draws lack, and so does "
                "a result that was stored without them"
            )
        if self._sources[0].design.group_count > 2:
            raise ValueError(f"several groups have no one effect to cover; give {option('contrasts')}")
        effect, se, df = (np.asarray(values) for values in (fit.effect, fit.se, fit.df))
        signed, margin = self.direction is not None, se
        if self._observed is not None:
            margin = critical_values(self._sources, self._runner, df.ravel(), alpha, signed).reshape(se.shape) * se
        lower, upper = effect - margin, effect + margin
        if signed:
            is_turned = np.resize(1 if self._signs is None else self._signs, effect.shape) < 0
            lower, upper = np.where(is_turned, effect - np.inf, lower), np.where(is_turned, upper, effect + np.inf)
        return containers.like(self.p, lower), containers.like(self.p, upper)

    def _evidence(self, score: ClusterScore, is_included: np.ndarray) -> Evidence:
        assert self._kind is not None
        if self._observed is None:
            return Evidence(0.0 * is_included, np.full(is_included.size, self.resamples), np.full(is_included.size, -1))
        return self._for_each_study(partial(evidence_of, kind=self._kind, score=score, is_included=is_included))

    def clusters(
        self,
        alpha: float = 0.05,
        *,
        threshold: float | None = None,
        tfce: float | None = None,
        adjacency: Data | None = None,
        mask: Data | None = None,
    ) -> Clusters:
        """Test clusters of neighbouring features, by their mass or by threshold-free cluster enhancement (TFCE).

        That finds weak effects that are spread over time or space. With probability at least 1 − α each rejected
        cluster holds an effect, but nothing follows about its extent. Fix the options before you look at the data. It
        runs under `jit` and `vmap`, and `alpha` may be traced.

        Args:
            alpha: the level, strictly between 0 and 1.
            threshold: clusters lie beyond it, on the statistic's scale. By default it is the t or F with p = 0.05.
            tfce: in its place, the step between the heights of TFCE, such as 0.2.
            adjacency: a square matrix, sparse or dense, whose entries link features: for all of them in C order, or for
                their last axis, as in MNE. By default each axis is a chain.
            mask: booleans in the features' shape; or a grid whose True points are the features, as in `x[:, mask]`.

        Returns:
            The `Clusters`.

        Raises:
            ValueError: if `adjacency` or `mask` does not fit the features, or `threshold` comes with `tfce`.

        References:
            Maris and Oostenveld (2007), Nonparametric statistical testing of EEG- and MEG-data, Journal of
            Neuroscience Methods 164:177.

            Smith and Nichols (2009), Threshold-free cluster enhancement, NeuroImage 44:83.
        """
        if (kind := self._kind) is None:
            raise ValueError("this result was stored without what clusters need; run resample or from_draws again")
        if not checks.is_traced(alpha):
            self._tolerated_count(alpha := checks.level(alpha))
        contrasts, studies = self._contrasts, self._adjusted.ndim - 1
        comparisons, like = (1, self.p) if contrasts is None else (len(contrasts), containers.first_along(self.p))
        layout = layout_of(
            np.shape(like)[studies:] if contrasts is None else np.shape(self.p)[studies + 1 :], adjacency, mask, like
        )
        score = cluster_score(layout, comparisons, kind, threshold, tfce)
        is_traced = checks.is_traced(alpha) or not isinstance(self._adjusted, np.ndarray)
        with context_for(is_traced):
            evidence = self._evidence(score, np.tile(layout.is_included, comparisons))
            fields = decisions_of(evidence, score, self.resamples, alpha, is_traced)
            count = fields.pop("count")
        as_is = (lambda values: values) if is_traced else partial(containers.like, self.p)
        facts: dict[str, Any] = {name: as_is(values.reshape(np.shape(self.p))) for name, values in fields.items()}
        fixed = "that the threshold and any mask were fixed beforehand"
        facts |= {"assumes": ", and ".join(filter(None, [self.assumes, kind.assumes, fixed]))}
        facts |= {"count": count if is_traced else int(count), "alpha": alpha, "_contrasts": contrasts}
        facts |= {"statistic": jnp.asarray(self.statistic) if is_traced else self.statistic}
        return Clusters(**facts, method=score.title, threshold=score.lowest_height, _tests=None if is_traced else self)

    @property
    def _contrasts(self) -> tuple[str, ...] | None:
        return None if self.fit is None else self.fit.contrasts

    def _in_words(self) -> str:
        """What is tested, in words. A stored result may lack `_tested`."""
        if self._tested is not None:
            return self._tested
        versus = f", {self.labels[1]!r} against {self.labels[0]!r}" if self.labels and len(self.labels) == 2 else ""
        versus = versus if self.predictor is None else f", on {self.predictor}"
        versus = versus if self.direction is None else f", for {self.direction}"
        return versus + (f", given {', '.join(self.covariates)}" if self.covariates else "")

    def __repr__(self) -> str:
        features = tested_features(int(np.sum(self.n)), int(np.sum(self.missing)), self._contrasts)
        arrangements = f"{'all ' if self.complete else ''}{self.resamples:,} {self._runner.noun}"
        return with_assumptions(f"{self.name} for {features}{self._in_words()}, under {arrangements}", self.assumes)

    def to_frame(self, alpha: float | None = None) -> pandas.DataFrame:
        """Convert to pandas, with a row for each feature in the input's order.

        Args:
            alpha: if given, the `intervals` at this level are added, as `lower` and `upper`.

        Returns:
            A DataFrame under the features' labels, with `statistic`, `p`, `adjusted` by maxT, and for a named statistic
            `effect`, `se` and `samples`.

        Raises:
            ImportError: if pandas is not installed.
        """
        columns = {"statistic": self.statistic, "p": self.p, "adjusted": self._adjusted}
        if self.fit is not None:
            columns |= {"effect": self.fit.effect, "se": self.fit.se, "samples": self.fit.samples}
        if alpha is not None:
            columns["lower"], columns["upper"] = self.intervals(alpha)
        return by_contrast(containers.as_frame(self.p, columns), self._contrasts)

    def _repr_html_(self) -> str:
        columns = [np.ravel(np.asarray(values)) for values in (self.statistic, self.p, self._adjusted)]
        top = self._ranking[: display.ROWS_SHOWN]
        rows = [(containers.entry_name(self.p, at), *(column[at] for column in columns)) for at in top]
        return display.page(repr(self), ("feature", self.name, "p", "adjusted by maxT"), rows, columns[0].size)

    def __copy__(self) -> Resampled:
        return replace_unchecked(self)

    def __deepcopy__(self, memo: dict[int, object]) -> Resampled:
        """Copy all but the traced statistic, which never changes."""
        fields = {name: value for name, value in vars(self).items() if name not in ("_observed", "_function")}
        return replace_unchecked(self, **copy.deepcopy(fields, memo))

    def __getstate__(self) -> dict[str, Any]:
        """A traced function cannot be pickled. The user's own stands for it, with some of its values as witnesses."""
        state = dict(vars(self))
        if self._function is not None and self._observed is not None:
            scorer: Any = self._observed.scorer
            if scorer.function is not None:
                state["_witnesses"] = scorer.tried(self._runner, self._runner.first(_WITNESSES))
            state["_observed"] = self._observed._replace(scorer=replace(scorer, function=None))
        return packed(state, _STORED_PARTS)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(unpacked(resampled_as_today(state), _STORED_PARTS))
        if self._function is not None and (observed := self._observed) is not None:
            witnesses = self._witnesses
            if witnesses is None:
                witnesses = observed.statistic[None, np.argsort(observed.scorer.by_feature)]
            scorer = traced_again(observed.scorer, self._function, self._runner, witnesses)
            vars(self).update(_observed=observed._replace(scorer=scorer))
