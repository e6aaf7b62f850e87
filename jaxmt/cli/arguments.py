"""The commands and their options."""

import argparse
import shlex
from fractions import Fraction
from typing import Any, NoReturn

from jaxmt import __version__
from jaxmt.core.scales import ALL_SCALES
from jaxmt.linear.statistics import STATISTICS
from jaxmt.linear.transforms import TRANSFORMS
from jaxmt.methods import DEFAULT_METHOD


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see `{self.prog} --help`)")


def as_flag(name: str, value: object) -> str:
    flag = {"missing": "--na", "contrasts": "--control"}.get(name) or f"--{name.replace('_', '-')}"
    return flag if value is None or value is True else f"{flag} {shlex.quote(str(value))}"


def fraction(text: str) -> float:
    try:
        return float(Fraction(text)) if "/" in text else float(text)
    except ArithmeticError:
        raise ValueError(text) from None


def integer(text: str) -> int:
    """Parse a whole number, which may be written as 1e6 or 1,000,000."""
    value = float(text.replace(",", ""))
    if not value.is_integer():
        raise ValueError(text)
    return int(value)


def _add_rate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--gamma", type=fraction, metavar="G", help="the tolerated share of false rejections (0.05)")
    parser.add_argument("--k", type=integer, help="the number of false rejections that makes an error (1)")


def _add_level(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--alpha", type=fraction, metavar="A", default=0.05, help="the level (%(default)s)")


def _add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print only a summary, as JSON")


def _add_looks(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--looks", metavar="SAVED", help="a plan of interim analyses, from Looks.save")


def _add_design(parser: argparse.ArgumentParser, n_required: bool = True, **several: Any) -> None:
    parser.add_argument("--n", type=integer, required=n_required, help="the number of hypotheses", **several)
    parser.add_argument("--nulls", type=integer, required=True, help="how many of them have no effect", **several)
    _add_sides_and_seed(parser, sides=None)
    _add_looks(parser)


def _add_share(parser: argparse.ArgumentParser) -> None:
    share = "the share of false discoveries that a list may hold (%(default)s)"
    parser.add_argument("--gamma", type=fraction, metavar="G", default=0.05, help=share)


def _add_sides_and_seed(parser: argparse.ArgumentParser, sides: int | None = 2) -> None:
    parser.add_argument(
        "--sides", type=int, choices=(1, 2), default=sides, help="(2)" if sides else "(2, or the looks')"
    )
    parser.add_argument("--seed", type=int, default=0, help="(%(default)s)")


def _add_format(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    reading = parser.add_argument_group("reading the file (detected where there is no doubt)")
    reading.add_argument("--separator", metavar="S", help="one character, or tab, comma, semicolon, space, whitespace")
    reading.add_argument("--encoding", metavar="E", help="such as cp1250 or shift_jis")
    reading.add_argument("--sheet", metavar="NAME", help="the worksheet")
    reading.add_argument("--na", metavar="TEXT", action="append", help="a code for a missing value, as in --na=-1")
    reading.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark, where 1,100 could be either")
    return reading


def _add_files(parser: argparse.ArgumentParser, by: str) -> argparse._ArgumentGroup:
    files = "tables or lists of p-values that make one family; - for standard input"
    parser.add_argument("file", metavar="FILE", nargs="+", help=files)
    family = parser.add_argument_group("the family")
    family.add_argument("--n", type=integer, help="its size, if the file holds only a part of it")
    where = "only these rows belong to it; also with != < <= > >=, and more than once"
    family.add_argument("--where", metavar="COLUMN=VALUE", action="append", help=where)
    family.add_argument("--by", metavar="COLUMN", action="append", help=by)
    reading = _add_format(parser)
    reading.add_argument("--column", metavar="NAME", help="the column of p-values: its name, or its number from 1")
    reading.add_argument("--scale", choices=tuple(ALL_SCALES), help="the scale of that column; e for e-values")
    reading.add_argument("--floor", type=fraction, metavar="P", help="raise zeros, and all p-values below P, to P")
    return family


def _add_raw_data(parser: argparse.ArgumentParser, *, permutes: bool) -> None:
    several: dict[str, Any] = {"metavar": "COLUMN", "nargs": "+", "action": "extend"}
    parser.add_argument(
        "matrix", metavar="MATRIX", help="features by samples, or with --group alone a row for each sample"
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--samples", metavar="SHEET", help="a row for each sample, with its name and its group")
    source.add_argument("--flip-signs", action="store_true", help="for one sample or paired differences")
    parser.add_argument(
        "--columns", metavar="NAME", nargs="+", action="extend", help="those with the measurements, or FIRST:LAST"
    )
    where = "keep only these rows; also with != < <= > >=, with a start such as REV__*, and more than once"
    parser.add_argument("--where", metavar="COLUMN=VALUE", action="append", help=where)
    design = parser.add_argument_group("the design")
    tested = design.add_mutually_exclusive_group()
    tested.add_argument("--group", metavar="COLUMN", help="the group's column")
    tested.add_argument("--predictor", metavar="COLUMN", help="a column of numbers to test, in place of groups")
    design.add_argument("--covariates", **several, help="columns to adjust for; text counts as categories")
    design.add_argument("--categorical", **several, help="covariates whose numbers are labels, as of batches")
    design.add_argument("--numeric", **several, help="covariates whose integers are amounts")
    if permutes:
        design.add_argument("--blocks", metavar="COLUMN", help="permute only within the labels of this column")
    design.add_argument("--subjects", metavar="COLUMN", help="samples with one label here are not independent")
    before = "with --subjects, the rows before the treatment; the others are compared by ANCOVA"
    design.add_argument("--baseline", metavar="COLUMN=VALUE", help=before)
    design.add_argument("--change", action="store_true", help="test the change from the baseline instead")
    design.add_argument("--control", metavar="LABEL", help="compare every other group with this one")
    design.add_argument("--statistic", choices=tuple(STATISTICS), help="(welch for two groups, f for more)")
    design.add_argument("--trend", action="store_true", help="the moderated prior follows each feature's mean")
    design.add_argument("--transform", choices=tuple(TRANSFORMS), help="for intensities, or for raw counts")
    gaps = "omit tests each feature on the samples that it has (%(default)s)"
    design.add_argument("--nan-policy", choices=("propagate", "omit"), default="propagate", help=gaps)
    lower = "with --sides 1, which way is better: one word, or one for each feature (higher)"
    design.add_argument("--better", choices=("higher", "lower"), nargs="+", default=["higher"], help=lower)
    parser.set_defaults(blocks=None)
    reading = _add_format(parser)
    reading.add_argument("--sample", metavar="COLUMN", help="the column of the samples' names, where there is doubt")
    reading.add_argument("--samples-separator", metavar="S", help="as --separator, for the sheet")


def _add_output(parser: argparse.ArgumentParser, default: str) -> None:
    formats = f".tsv, .csv, .xlsx, .parquet or .feather (default: {default})"
    parser.add_argument("-o", "--output", metavar="OUT", help=formats)


def _add_paper_levels(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--alpha",
        type=fraction,
        metavar="A",
        help="the level of all methods (default as in the paper: 0.5, and G for the FDR)",
    )
    _add_rate(parser)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxmt", description="Multiple testing with guarantees that hold under any dependence.")
    parser.add_argument("--version", action="version", version=f"jaxmt {__version__}")
    no_cache = "do not keep compiled code between runs (or set JAXMT_NO_CACHE=1)"
    parser.add_argument("--no-cache", action="store_true", help=no_cache)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        sub.add_argument("--no-cache", action="store_true", default=argparse.SUPPRESS, help=no_cache)
        return sub

    each_a_family = "each label in this column makes a family of its own"
    correct = command("correct", "append adjusted p-values and rejections to a table")
    choice = correct.add_mutually_exclusive_group()
    choice.add_argument("--method", metavar="M", default=DEFAULT_METHOD, help="see `jaxmt methods` (%(default)s)")
    choice.add_argument("--procedure", metavar="SAVED", help="a file from `jaxmt constants -o`")
    choice.add_argument("--graph", metavar="SAVED", help="a file from Graph.save; a column must hold its names")
    _add_level(correct)
    _add_rate(correct)
    correct.add_argument("--g", type=fraction, dest="gamma", help=argparse.SUPPRESS)  # --graph would make it ambiguous
    family = _add_files(correct, each_a_family)
    family.add_argument("--weights", metavar="COLUMN", help="how promising each test was, before its p-value was seen")
    counts = correct.add_argument_group("exact tests on columns of counts, in place of p-values")
    test = counts.add_mutually_exclusive_group()
    tables = "A B C D for the tables [[A, B], [C, D]]; or A B, for each row against the sum of the others"
    test.add_argument("--fisher", metavar="COLUMN", nargs="+", help=tables)
    test.add_argument("--binomial", metavar=("SUCCESSES", "TRIALS"), nargs=2, help="the exact binomial test")
    counts.add_argument("--chance", type=fraction, help="of a success, under the null hypothesis (0.5)")
    counts.add_argument("--alternative", choices=("two-sided", "greater", "less"), help="(two-sided)")
    # Abbreviations that scripts may use, and that the flags above would make ambiguous.
    still: dict[str, Any] = {"default": argparse.SUPPRESS, "help": argparse.SUPPRESS}
    correct.add_argument("--a", "--al", dest="alpha", type=fraction, **still)
    correct.add_argument("--b", dest="by", action="append", **still)
    correct.add_argument("--c", dest="column", **still)
    correct.add_argument("--f", dest="floor", type=fraction, **still)
    correct.add_argument("--l", dest="looks", **still)
    interim = correct.add_argument_group("interim analyses, with a row for each hypothesis and look")
    _add_looks(interim)
    interim.add_argument("--look", metavar="COLUMN", help="the number of each row's look, from 1")
    interim.add_argument("--id", metavar="COLUMN", action="append", help="the hypotheses' names, where there is doubt")
    _add_output(correct, "TSV on standard output")
    _add_json(correct)

    posthoc = command("posthoc", "bound the false discoveries in any set of rows, even one chosen after looking")
    envelopes = "robust, simes, or an fdp-*-sd method (%(default)s)"
    posthoc.add_argument("--method", metavar="M", default="robust", help=envelopes)
    _add_level(posthoc)
    _add_share(posthoc)
    selection = "the set to bound, as 'logFC>1', 'abs(logFC)>1' or pathway=Wnt; more than once narrows it"
    posthoc.add_argument("--select", metavar="'COLUMN>VALUE'", action="append", help=selection)
    _add_files(posthoc, "a bound for each label in this column, all from the one family")
    _add_output(posthoc, "none; it marks the selection and the largest set")
    _add_json(posthoc)

    fit = command("fit", "give each feature's effect and classical p-value, from raw data")
    _add_raw_data(fit, permutes=False)
    fit.add_argument("--sides", type=int, choices=(1, 2), default=2, help="(%(default)s)")
    margin = "with --sides 1, test for non-inferiority: one number, or one for each feature"
    fit.add_argument("--margin", type=fraction, nargs="+", default=[0.0], metavar="M", help=margin)
    _add_output(fit, "TSV on standard output")
    _add_json(fit)

    resample = command("resample", "test raw data by permutation, which learns the dependence between features")
    _add_raw_data(resample, permutes=True)
    resample.add_argument("--resamples", type=integer, metavar="B", default=10_000, help="(%(default)s)")
    errors = (
        "symmetric allows for unequal spread, independent for skew too, and serial for samples in time (%(default)s)"
    )
    resample.add_argument(
        "--errors", choices=("exchangeable", "symmetric", "independent", "serial"), default="exchangeable", help=errors
    )
    resample.add_argument("--e", dest="encoding", help=argparse.SUPPRESS)  # --errors would make it ambiguous
    resample.add_argument("--block-length", type=integer, metavar="L", help="for --errors serial (the cube root)")
    resample.add_argument(
        "--b", "--bl", "--blo", "--bloc", "--block", dest="blocks", help=argparse.SUPPRESS
    )  # and these
    clusters = resample.add_argument_group("clusters of neighbouring features, in the file's order")
    either = clusters.add_mutually_exclusive_group()
    by_mass = "test clusters by their mass beyond this statistic (that with p = 0.05)"
    either.add_argument("--clusters", type=float, nargs="?", const=True, metavar="THRESHOLD", help=by_mass)
    by_tfce = "test them by threshold-free cluster enhancement, with this step (0.2)"
    either.add_argument("--tfce", type=float, nargs="?", const=0.2, metavar="STEP", help=by_tfce)
    _add_sides_and_seed(resample)
    _add_level(resample)
    _add_share(resample)
    _add_output(resample, "TSV on standard output")
    _add_json(resample)
    resample.add_argument(
        "--n", dest="na", action="append", help=argparse.SUPPRESS
    )  # it has always been short for --na

    compare = command("compare", "count the rejections of the paper's ten methods and three more")
    _add_paper_levels(compare)
    _add_files(compare, each_a_family)

    constants = command("constants", "print a method's critical constants, or save the procedure")
    constants.add_argument("method", metavar="METHOD")
    constants.add_argument("n", metavar="N", type=integer)
    _add_rate(constants)
    constants.add_argument("--max-iterations", type=integer, metavar="I", help="a budget for the LP")
    constants.add_argument("--max-seconds", type=float, metavar="S", help="a time budget for the LP")
    constants.add_argument("-o", "--output", metavar="OUT", help="save the procedure for `jaxmt correct --procedure`")

    simulate = command("simulate", "estimate power and error rates, at one design or over a grid")
    _add_design(simulate, nargs="+")
    simulate.add_argument("--effect", type=float, nargs="+", required=True, help="the mean of the others' statistics")
    simulate.add_argument("--method", nargs="+", action="extend", metavar="M", help="(default: the paper's ten)")
    _add_paper_levels(simulate)
    simulate.add_argument("--model", choices=("equicorrelated", "ar1", "blocks", "t"), default="equicorrelated")
    simulate.add_argument("--rho", type=float, nargs="+", default=[0.5], help="the correlation (0.5)")
    simulate.add_argument("--block-size", type=integer, metavar="B", help="for --model blocks")
    simulate.add_argument("--df", type=float, help="degrees of freedom, for --model t")
    simulate.add_argument("--max-se", type=float, metavar="S", help="run until every power has this standard error")
    simulate.add_argument("--reps", type=integer, help="replicates (20,000); with --max-se, only a cap")
    simulate.add_argument("--sampler", choices=("draws", "counts"), help="(draws; with --max-se, the cheaper one)")
    simulate.add_argument("--checkpoint", metavar="FOLDER", help="keep the progress there, and go on from it")
    _add_output(simulate, "none; any other suffix gives CSV")
    simulate.add_argument("--plot", metavar="PICTURE", help="draw the power curves, as .png, .svg or .pdf")

    plan = command("plan", "find the sample size at which t tests, or with --looks z tests, reach a power")
    _add_design(plan, n_required=False)
    sizes = "in standard deviations; several are equally likely"
    plan.add_argument("--effect-size", type=float, nargs="+", required=True, metavar="D", help=sizes)
    plan.add_argument(
        "--at-least", type=integer, metavar="D", help="the power is the chance of so many true discoveries"
    )
    plan.add_argument("--ratio", type=fraction, default=1.0, metavar="R", help="the second group over the first (1)")
    plan.add_argument("--pilot", metavar="MATRIX", help="a few real samples, which give n and the dependence")
    plan.add_argument("--samples", metavar="SHEET", help="the pilot's groups")
    column = "the column of the pilot's groups, in a sheet with more"
    plan.add_argument("--pilot-group", metavar="COLUMN", help=column)
    plan.add_argument("--plot", metavar="PICTURE", help="draw power against sample size, as .png, .svg or .pdf")
    plan.add_argument("--power", type=fraction, default=0.8, help="the mean share of effects to find (%(default)s)")
    plan.add_argument("--groups", type=int, choices=(1, 2), default=2, help="1 for one sample or pairs (%(default)s)")
    plan.add_argument("--method", metavar="M", default=DEFAULT_METHOD, help="see `jaxmt methods` (%(default)s)")
    _add_level(plan)
    _add_rate(plan)
    plan.add_argument("--rho", type=float, metavar="R", help="the correlation (0.5)")
    plan.add_argument("--reps", type=integer, default=20_000, help="the most replicates at one size (%(default)s)")
    plan.add_argument("--resamples", type=integer, metavar="B", help="for --method maxt or fdp-permutation (500)")
    plan.add_argument(
        "--re", dest="reps", type=integer, default=argparse.SUPPRESS, help=argparse.SUPPRESS
    )  # still --reps
    _add_json(plan)

    command("methods", "list the methods, with what each controls and assumes")
    return parser
