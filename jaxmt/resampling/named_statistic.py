"""A named statistic, made ready for the kernels."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmt.linear.design import Design
from jaxmt.linear.model import FEATURES_AT_ONCE, LinearModel, residuals_of, unit_rows
from jaxmt.linear.scores import LinearScores
from jaxmt.linear.statistics import Statistic
from jaxmt.resampling import diagnostics
from jaxmt.resampling.observed import Observed
from jaxmt.resampling.runner import Runner
from jaxmt.resampling.scores import Scorer

_TIE = 1e-10  # on the scale of a correlation
_MOST_PROBED = 2**18
_FEW_SAMPLES = 16


class ClassicalTail(NamedTuple):
    """That of t or F, where a score u stands for t², or F, of κ·u / (1 − u)."""

    kappa: float
    contrasts: int
    df: int
    signed: bool

    def knots(self, scorer: Scorer, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import fdtrc, stdtr

        t = np.sinh(np.linspace(-2 if self.signed else 0, 8, 1000))
        p = stdtr(self.df, -t) if self.signed else fdtrc(self.contrasts, self.df, t**2)
        usable = (p > 1e-300) & (np.diff(p, prepend=2) < 0)
        return (t * np.abs(t) / (self.kappa + t**2))[usable], np.log(p[usable])


def _always_tied(scorer: LinearScores, runner: Runner) -> int:
    """How many arrangements tie with the observed one whatever the data, as one that only swaps two groups does.

    They are counted on noise. Among the drawn arrangements of many samples, they are too rare to matter.
    """
    if len(scorer.columns) > _FEW_SAMPLES and runner.scheme.count() > len(runner.table):
        return 1
    noise = unit_rows(np.random.default_rng(0).normal(size=(len(scorer.columns), 2)), centred=False)
    own, rows = scorer.under(scorer.columns[..., None])(noise), runner.table
    parts = np.array_split(rows, 1 + rows.size * scorer.columns.shape[1] // _MOST_PROBED)
    others = (scorer.under(runner.scheme.move(scorer.columns, part.T))(noise) for part in parts)
    return sum(int((np.abs(scores - own) < _TIE).all(axis=0).sum()) for scores in others)


class NamedStatistic(NamedTuple):
    statistic: Statistic
    design: Design
    model: LinearModel
    sides: int

    @property
    def name(self) -> str:
        return self.statistic.name

    @property
    def readings(self) -> tuple[str, ...]:
        return self.model.readings

    @property
    def has_direction(self) -> bool:
        return self.sides == 1 and self.statistic.is_directional

    def observe(self, x: np.ndarray, usable: np.ndarray, runner: Runner) -> Observed | None:
        statistic, design, model, _ = self
        usable, residuals = residuals_of(x, usable, design, model)
        if not usable.size:
            return None
        diagnostics.check_residuals(residuals, design, model)
        scorer, kappa = statistic.scoring(residuals, design, model, self.has_direction)
        parts = np.split(residuals, range(FEATURES_AT_ONCE, len(residuals), FEATURES_AT_ONCE))
        with np.errstate(divide="ignore"):
            values = np.concatenate([statistic.values(part, design, model) for part in parts])
        scores = np.concatenate(list(map(scorer.under(scorer.columns[..., None]), parts)))[:, 0]
        order = np.argsort(scores, kind="stable")
        roots = np.sign(scores[order]) * np.sqrt(np.abs(scores[order])) - _TIE
        tail = ClassicalTail(kappa, len(model.tested), model.df, self.has_direction)
        scorer = replace(scorer, by_feature=residuals[order])
        return Observed(
            usable[order],
            values[order],
            scores[order],
            roots * np.abs(roots),
            scorer,
            tail,
            always_tied=_always_tied(scorer, runner),
        )
