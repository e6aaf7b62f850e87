"""A named statistic, made ready for the kernels."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmt._jax.arrays import matmul, namespace
from jaxmt._jax.types import Array
from jaxmt.linear.fitted import Fitted
from jaxmt.linear.least_squares import column_norms, residualise, safe_divide
from jaxmt.linear.model import unit_rows
from jaxmt.linear.statistics import Residuals, Scoring
from jaxmt.resampling.errors import ErrorModel
from jaxmt.resampling.joined_scores import JoinedScores
from jaxmt.resampling.observed import KnownTail, Observed, Tail, ranking
from jaxmt.resampling.runner import Runner
from jaxmt.resampling.schemes import Scheme, SideBySide
from jaxmt.resampling.scores import Scorer

_MOST_PROBED = 2**18
_FEW_SAMPLES = 16
_MOST_FEATURES = 512
_TYPICAL_SQUARE, _RARE_SQUARE = 0.455, 11  # a normal's square passes these in half of all draws, and in a thousandth


def typical_correlation(fitted: Fitted) -> Array:
    """Between two features' errors: the root of the mean square, beyond what independent ones would show."""
    squares, some = fitted.squares, slice(None, None, len(fitted.squares.residuals) // _MOST_FEATURES + 1)
    xp, dtype = namespace(squares.left), squares.left.dtype
    errors = residualise(squares.residuals[some].T, xp.asarray(fitted.model.tested, dtype), None)
    is_counted = (fitted.test.testable & (squares.left > 0))[some].astype(dtype)
    errors, count = safe_divide(errors, column_norms(errors)[None]) * is_counted[None], is_counted.sum()
    gram = matmul(errors, errors.T) if len(errors) < errors.shape[1] else matmul(errors.T, errors)
    mean_square = safe_divide((gram * gram).sum() - count, count * (count - 1))
    return xp.sqrt(xp.maximum(mean_square - 1 / xp.maximum(fitted.model.df, 1), 0))


def correct_prior_for_correlation(fitted: Fitted) -> Fitted:
    """Inflate the prior variance of a moderated contrast where the features are correlated.

    A moderated test takes its prior as known. But a contrast that stands out by chance also gets a small prior, and
    would gain twice. The correction is our own; docs/mathematics.md has the argument, under "Contrasts".

    So the prior gets back what the labels explain of the typical feature, as far as shared noise can account for it.
    """
    prior, left, xp = fitted.test.prior, fitted.squares.left, namespace(fitted.squares.left)
    is_counted, df = fitted.test.testable & (left > 0), xp.maximum(fitted.model.df, 1)
    if prior is None or (xp is np and not is_counted.any()):
        return fitted
    typical_left = xp.nanmedian(xp.where(is_counted, left * left, xp.nan))
    excess = xp.nan_to_num(1 / typical_left / (1 + _TYPICAL_SQUARE / df), nan=1)
    most = 1 + typical_correlation(fitted) * xp.expm1(_RARE_SQUARE / (df - 0.5))
    variance = prior.variance * xp.minimum(excess, most).astype(left.dtype)
    return fitted._replace(test=fitted.test._replace(prior=prior._replace(variance=variance)))


class ClassicalTail(NamedTuple):
    """The tail of t or F, for scores as in `Reference`."""

    kappa: float
    contrasts: int
    df: float
    signed: bool
    weight: float = 1.0

    def knots(self, scorer: Scorer, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import fdtrc, stdtr

        t, df = np.sinh(np.linspace(-2 if self.signed else 0, 8, 1000)), min(self.df, 1e6)
        p = stdtr(df, -t) if self.signed else fdtrc(self.contrasts, df, t**2)
        usable = (p > 1e-300) & (np.diff(p, prepend=2) < 0)
        return (t * np.abs(t) / (self.kappa + t**2) / self.weight)[usable], np.log(p[usable])


def tail_of(scoring: Scoring, fitted: Fitted) -> Tail:
    if (reference := scoring.reference) is None:
        from scipy.special import log_ndtr

        z = np.linspace(-4 if fitted.is_one_sided else 0, 12, 400)
        return KnownTail(z * np.abs(z), log_ndtr(-z))
    df = fitted.model.df + (fitted.test.prior.df if fitted.test.prior else 0)
    return ClassicalTail(
        float(reference.kappa), len(fitted.model.tested), float(df), fitted.is_one_sided, float(reference.weight)
    )


def _ties_in(table: np.ndarray, scheme: Scheme, fitted: Fitted, errors: ErrorModel) -> int:
    design = fitted.comparison.design
    if design.samples > _FEW_SAMPLES and scheme.count() > len(table):
        return 1
    noise = unit_rows(np.random.default_rng(0).normal(size=(design.samples, 2)), centred=False)
    scorer = errors.scoring(fitted.statistic, Residuals(noise), design, fitted.model, fitted.is_one_sided).scorer
    own = scorer.under(scheme.move(scorer.columns, scheme.observed[:, None]))(scorer.by_feature)
    parts = np.array_split(table, 1 + table.size * scorer.columns.shape[1] // _MOST_PROBED)
    others = (scorer.under(scheme.move(scorer.columns, part.T))(scorer.by_feature) for part in parts)
    return sum(int((np.abs(scores - own) < scorer.tie).all(axis=0).sum()) for scores in others)


def always_tied(fitted: list[Fitted], errors: ErrorModel, runner: Runner) -> int:
    """How many arrangements tie with the observed one whatever the data, as one that only swaps two groups does.

    They are counted on noise. Among the drawn arrangements of many samples, they are too rare to matter.
    """
    table, scheme = runner.table, runner.scheme
    if not isinstance(table, np.ndarray):
        return 1
    parts: Any = scheme.with_samples() if isinstance(scheme, SideBySide) else [(slice(None), scheme)]
    return min(
        _ties_in(table[:, samples], own, each, errors) for (samples, own), each in zip(parts, fitted, strict=True)
    )


def joined(scorings: list[Scoring]) -> Scoring:
    if len(scorings) == 1:
        return scorings[0]
    features = sum(len(jax.tree.leaves(each.scorer.by_feature)[0]) for each in scorings)
    return Scoring(JoinedScores(np.arange(features, dtype=np.int32), tuple(scorings)), None)


def scoring_of(fitted: list[Fitted], errors: ErrorModel) -> Scoring:
    if len(fitted) > 1:
        fitted = list(map(correct_prior_for_correlation, fitted))
    return joined(
        [
            errors.scoring(each.statistic, each.residuals, each.comparison.design, each.model, each.is_one_sided)
            for each in fitted
        ]
    )


def observe(fitted: list[Fitted], scheme: Scheme, scorer: Any, tail: Tail | None) -> Observed:
    xp = namespace(fitted[0].test.statistic)
    unmoved = scheme.move(scorer.columns, xp.asarray(scheme.observed)[:, None])
    with np.errstate(invalid="ignore"):
        own = scorer.under(unmoved)(scorer.by_feature)[:, 0]
    order, scores = ranking(own, xp.concatenate([each.is_scored for each in fitted]))
    statistic = xp.concatenate([xp.where(each.test.testable, each.test.statistic, xp.nan) for each in fitted])
    roots = xp.sign(scores) * xp.sqrt(xp.abs(scores)) - scorer.tie
    scorer = replace(scorer, by_feature=jax.tree.map(lambda array: xp.asarray(array)[order], scorer.by_feature))
    return Observed(order, statistic[order], scores, roots * xp.abs(roots), scorer, tail)
