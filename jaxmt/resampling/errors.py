"""What `resample` may assume of the errors. Each kind is one object, which knows its designs, scheme and scores."""

from typing import ClassVar, Literal, TypeAlias

import numpy as np

from jaxmt._host import checks
from jaxmt._host.options import option
from jaxmt._host.runtime import warn
from jaxmt._jax.arrays import namespace
from jaxmt.linear.analysis import Analysis, Arguments
from jaxmt.linear.design import Design
from jaxmt.linear.diagnostics.remedies import LEAST_EFFECTIVE_SAMPLES, effective_samples, level_of_two
from jaxmt.linear.diagnostics.sampling import SampledResiduals
from jaxmt.linear.diagnostics.serial import warn_of_short_blocks
from jaxmt.linear.fitted import Fitted
from jaxmt.linear.least_squares import LinearModel, column_norms, safe_divide
from jaxmt.linear.serial import FEWEST_BLOCKS, SerialT
from jaxmt.linear.statistics import Residuals, Scoring, Statistic
from jaxmt.resampling.block_bootstrap import BlockScores, BlockStarts
from jaxmt.resampling.bootstrap_scores import BootstrapScores
from jaxmt.resampling.schemes import Bootstrap, Scheme, SignFlips, scheme_for

Errors: TypeAlias = Literal["exchangeable", "symmetric", "independent", "serial"]


class ErrorModel:
    """Exchangeable errors: the Freedman-Lane (1983) permutation of residuals, or without groups, sign flips."""

    name: ClassVar[str] = "exchangeable"
    of_gaps: ClassVar[str] = "that this holds for each feature's values and gaps together"
    block_length: int | None = None

    def adapted(self, arguments: Arguments) -> Arguments:
        """Adapt the arguments to these errors, and refuse those that they cannot take."""
        return arguments

    def check(self, analysis: Analysis, fitted: list[Fitted]) -> None:
        """Refuse designs that these errors cannot take."""

    def scheme(self, design: Design) -> Scheme:
        return scheme_for(design)

    def scoring(
        self, statistic: Statistic, residuals: Residuals, design: Design, model: LinearModel, signed: bool
    ) -> Scoring:
        return statistic.scoring(residuals, design, model, signed)

    def for_intervals(self, rows: np.ndarray, design: Design, model: LinearModel) -> np.ndarray:
        """The full model's residuals, as they are to be rearranged."""
        return rows

    def _refuse(self, what: str) -> ValueError:
        return ValueError(f"{option('errors', self.name)} {what}")


class Symmetric(ErrorModel):
    """The wild bootstrap (Wu 1986; Winkler et al. 2014): it flips the residuals' signs, and refits the model."""

    name = "symmetric"
    of_gaps = "that the gaps do not depend on the values"

    def adapted(self, arguments: Arguments) -> Arguments:
        if arguments.groups is None and arguments.predictor is None:
            return arguments  # signs are flipped anyway, and exactly
        if callable(arguments.statistic):
            raise self._refuse("refits the linear model, and with your own statistic would not hold its level")
        if str(arguments.statistic).lower() == "welch":
            raise self._refuse(f"allows for unequal spread by itself, and takes {option('statistic', 't')} for 'welch'")
        return arguments._replace(flips_residuals=True)

    def check(self, analysis: Analysis, fitted: list[Fitted]) -> None:
        for each in (each for each in fitted if not each.comparison.design.is_one_sample):
            if name := level_of_two(each.comparison.design):
                raise self._refuse(
                    f"would err far too often here, since a level of {name!r} has exactly two samples; for pairs, give "
                    f"{option('subjects')}"
                )
            if not analysis.is_traced and (count := effective_samples(each.model.tested)) < LEAST_EFFECTIVE_SAMPLES:
                warn(
                    f"the effect rests on only about {count:.0f} samples. If they are the noisier ones, flipping the "
                    "signs of residuals may err several times as often as it claims"
                )

    def scheme(self, design: Design) -> Scheme:
        return SignFlips(np.ones(design.samples, np.int8))

    def scoring(
        self, statistic: Statistic, residuals: Residuals, design: Design, model: LinearModel, signed: bool
    ) -> Scoring:
        return statistic.scoring(residuals, design, model.with_strata_as_columns(), signed)

    def for_intervals(self, rows: np.ndarray, design: Design, model: LinearModel) -> np.ndarray:
        """The residuals over 1 minus their leverage, since a sample with much leverage has too small a residual."""
        if design.is_one_sample:
            return rows
        rows = safe_divide(rows, (1 - model.leverages).round(12))
        return safe_divide(rows, column_norms(rows.T)[:, None])


class Independent(ErrorModel):
    """Independent errors of any shape and spread, for the studentised bootstrap."""

    name = "independent"
    of_gaps = Symmetric.of_gaps

    def adapted(self, arguments: Arguments) -> Arguments:
        if arguments.is_regression or arguments.blocks is not None:
            raise self._refuse(
                "is for one sample or two groups, and takes no predictor, covariates or blocks; for unequal spread "
                f"alone, give {option('errors', 'symmetric')}"
            )
        if callable(arguments.statistic):
            raise self._refuse("needs a studentised statistic, and so takes none of your own; see jaxmt.from_draws")
        return arguments._replace(takes_any_errors=True)

    def check(self, analysis: Analysis, fitted: list[Fitted]) -> None:
        for each in fitted:
            design = each.comparison.design
            if design.group_count > 2:
                raise self._refuse(f"is for one sample or two groups; for more, give {option('contrasts')}")
            if each.statistic.name != (needed := "t" if design.is_one_sample else "welch"):
                raise self._refuse(f"needs {option('statistic', needed)} here, which is the default")

    def scheme(self, design: Design) -> Scheme:
        return Bootstrap(np.zeros(design.samples, np.int8), namespace(design.groups).asarray(design.groups))

    def scoring(
        self, statistic: Statistic, residuals: Residuals, design: Design, model: LinearModel, signed: bool
    ) -> Scoring:
        return Scoring(BootstrapScores.of(residuals, design, signed), None)


class Serial(ErrorModel):
    """Rows in time: a prewhitened, studentised block bootstrap. With maxT it is Romano and Wolf's (2005) StepM."""

    name = "serial"

    def __init__(self, block_length: int | None = None) -> None:
        self.block_length = block_length
        self.statistic = SerialT(block_length)

    def adapted(self, arguments: Arguments) -> Arguments:
        design = "groups", "predictor", "covariates", "blocks", "subjects", "contrasts", "baseline"
        if given := [option(name) for name in design if arguments._asdict()[name] is not None]:
            raise self._refuse(
                f"tests each series' mean against 0, and takes no design such as {given[0]}; to compare two series, "
                "pass their difference"
            )
        if arguments.statistic is not None and str(arguments.statistic).lower() != "t":
            raise self._refuse("has its own studentised t, and takes no other statistic; see jaxmt.from_draws")
        if arguments.nan_policy == "omit":
            raise self._refuse(f"needs equally spaced rows, so it takes no {option('nan_policy', 'omit')}")
        return arguments._replace(statistic=self.statistic, takes_any_errors=True)

    def check(self, analysis: Analysis, fitted: list[Fitted]) -> None:
        rows = analysis.design.samples
        if rows < FEWEST_BLOCKS * (length := self.statistic.block_length(rows)):
            shorter = f", or a {option('block_length')} of at most {rows // FEWEST_BLOCKS}" * (rows >= FEWEST_BLOCKS)
            raise self._refuse(
                f"needs at least {FEWEST_BLOCKS} blocks, but {rows:,} rows hold fewer of length {length:,}; give more "
                f"rows{shorter}"
            )
        if not analysis.is_traced and (residuals := SampledResiduals.of(fitted[0])) is not None:
            warn_of_short_blocks(residuals.of_full_model, length)

    def scheme(self, design: Design) -> Scheme:
        return BlockStarts(np.zeros(design.samples, np.int8), self.statistic.block_length(design.samples))

    def scoring(
        self, statistic: Statistic, residuals: Residuals, design: Design, model: LinearModel, signed: bool
    ) -> Scoring:
        return Scoring(BlockScores.of(residuals.rows, self.statistic.block_length(design.samples), signed), None)


ERRORS = {errors.name: errors for errors in (ErrorModel(), Symmetric(), Independent(), Serial())}


def errors_named(name: str, block_length: int | None = None) -> ErrorModel:
    checks.one_of(name, "errors", tuple(ERRORS))
    if block_length is None:
        return ERRORS[name]
    if name != Serial.name:
        raise ValueError(f"{option('block_length')} is for rows in time, so it needs {option('errors', Serial.name)}")
    return Serial(checks.whole_number(block_length, "block_length", 1))
