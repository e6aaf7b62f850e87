"""What a warning advises. It names a remedy only where the call takes it, and it holds its level on such data."""

from typing import NamedTuple

import numpy as np

from jaxmt._host.options import option
from jaxmt.linear.design import Design

LEAST_EFFECTIVE_SAMPLES = 10  # for flipping the signs of residuals
_ENOUGH_FOR_A_BOOTSTRAP = 50
NO_REMEDY = "no option of jaxmt holds its level on such data"


def effective_samples(tested: np.ndarray) -> float:
    """1 / Σc⁴: about how many samples the estimate rests on."""
    return float(len(tested) ** 2 / ((tested**2).sum(axis=0) ** 2).sum())


def level_of_two(design: Design) -> str | None:
    """The name of a categorical covariate, or of the blocks, if one of its levels has exactly two samples."""
    factors = [(each.name, each.values) for each in design.covariates if each.categories is not None]
    return next((name for name, codes in (*factors, ("blocks", design.blocks)) if 2 in np.bincount(codes)), None)


class Remedies(NamedTuple):
    design: Design
    tested: np.ndarray  # the model's columns
    permutes: bool  # whether the call is one of `resample`
    statistic: str  # the one that the call uses
    is_chosen: bool  # whether the user named it
    is_ancova: bool = False  # which takes no other errors, as the change from baseline does

    def _with(self, errors: str, statistic: str | None) -> str:
        options = option("errors", errors) + ("" if statistic is None else f" and {option('statistic', statistic)}")
        options = f"{option('change', True)}, {options}" if self.is_ancova else options
        return f"give {options}" if self.permutes else f"use resample with {options}"

    def bootstrap(self) -> str | None:
        design = self.design
        if design.covariates or design.predictor is not None or design.blocks.any() or design.group_count > 2:
            return None
        needed = "t" if design.is_one_sample else "welch"
        advice = self._with("independent", needed if self.is_chosen and self.statistic != needed else None)
        is_small = design.sizes.min() < _ENOUGH_FOR_A_BOOTSTRAP
        return advice + (f", which finds little with under {_ENOUGH_FOR_A_BOOTSTRAP} in a group" if is_small else "")

    def for_spread(self) -> str:
        if effective_samples(self.tested) < LEAST_EFFECTIVE_SAMPLES or level_of_two(self.design):
            return self.bootstrap() or NO_REMEDY
        return self._with("symmetric", "t" if self.is_chosen and self.statistic == "welch" else None)

    def for_skew(self, *, spreads_differ: bool) -> str:
        """Advise on skewed data. With one spread, permutations are exact, unless a covariate is a number."""
        design = self.design
        if design.is_one_sample or spreads_differ:
            return self.bootstrap() or f"{NO_REMEDY}; logarithms may help"
        if any(each.categories is None for each in design.covariates):
            return f"{NO_REMEDY}; logarithms may help"
        if design.covariates:
            blocks = f"give the categorical covariates as {option('blocks')} too"
            return f"take logarithms, or {blocks}" if self.permutes else f"use resample, and {blocks}"
        if self.permutes:
            return f"leave out {option('errors')}, since permutations are exact for groups that are alike"
        statistic = f" with {option('statistic', 't')}" if design.group_count == 2 else ""
        return f"use resample{statistic}, which is exact there"
