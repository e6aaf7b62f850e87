"""Baseline and follow-up: each subject's change, or its follow-up given each feature's own baseline (ANCOVA)."""

import numpy as np

from jaxmt._host import alignment, checks, containers
from jaxmt._host.labels import is_constant_within
from jaxmt._host.options import option
from jaxmt._host.runtime import warn
from jaxmt._host.text import counted
from jaxmt._jax.arrays import matmul, namespace
from jaxmt._jax.types import Array, ArrayT, Data
from jaxmt.linear.design import Design
from jaxmt.linear.least_squares import LeastSquares, LinearModel, column_norms, epsilon, least_squares, safe_divide
from jaxmt.linear.strata import Strata
from jaxmt.linear.subjects import Reduced, design_of_subjects

_RANDOMISED = "that the arms were randomised"
_LOST_AT_RANDOM = "that the loss of subjects does not depend on the arm"


def read_baseline(baseline: Data, x: Data, rows: int) -> np.ndarray:
    if checks.is_traced(baseline):
        raise ValueError("baseline cannot be traced, since it fixes the design; keep it concrete, as a NumPy array")
    given = alignment.aligned_with_rows(x, baseline, "the entries of baseline")
    flags = np.asarray(containers.computed(given))
    if flags.shape != (rows,) or not (flags.dtype == bool or all(isinstance(each, bool | np.bool_) for each in flags)):
        raise ValueError(
            f"baseline must have a boolean for each of the {rows:,} rows, such as visit == 'pre'; got {flags.dtype} in "
            f"shape {flags.shape}"
        )
    return flags.astype(bool)


def _mean_of_each_subject(x: ArrayT, subjects: Strata, omits: bool) -> ArrayT:
    xp = namespace(x)
    present = xp.isfinite(x) if omits else None
    with np.errstate(invalid="ignore"):
        means = subjects.means(x if present is None else xp.where(present, x, 0), present)
    return xp.where(subjects.counts(x, present) > 0, means, xp.nan)


def _complete_rows(design: Design, subjects: np.ndarray, is_baseline: np.ndarray) -> np.ndarray:
    """The rows of the subjects that have both a baseline and a follow-up."""
    if checks.is_traced(design.tested):
        raise ValueError("with subjects, the groups or the predictor must be concrete, since they decide the design")
    if not is_constant_within(design.tested, Strata.of(subjects).codes):
        raise ValueError(
            f"with {option('baseline')}, each subject must stay in one group; give the arms as the groups, and mark "
            "the visit by baseline alone"
        )
    complete = np.intersect1d(subjects[is_baseline], subjects[~is_baseline])
    rows = np.flatnonzero(np.isin(subjects, complete))
    if complete.size < 2 or np.unique(design.groups[rows]).size < design.group_count:
        whose = "a group has none" if complete.size >= 2 else f"only {complete.size} of them do"
        raise ValueError(f"the subjects need both a baseline row and a later one, but {whose}")
    return rows


def by_subject_with_baseline(
    x: ArrayT, design: Design, subjects: np.ndarray, is_baseline: np.ndarray, *, change: bool, omits: bool
) -> Reduced:
    """Reduce each subject to its mean baseline and its mean follow-up."""
    rows = _complete_rows(design, subjects, is_baseline)
    kept, everyone = Strata.of(subjects[rows]), np.unique(subjects).size
    if lost := everyone - kept.sizes.size:
        warn(
            f"{lost:,} of {everyone:,} subjects are left out, since they lack a baseline row or a later one. The claim "
            f"then assumes {_LOST_AT_RANDOM}"
        )
    before, after = (
        _mean_of_each_subject(x[rows[which]], Strata(kept.codes[which]), omits)
        for which in (is_baseline[rows], ~is_baseline[rows])
    )
    by_subject = design_of_subjects(design.of(rows), kept, has_gaps=omits)
    count = counted(kept.sizes.size, "subject") + (f" ({lost:,} more are left out)" if lost else "")
    assumes = ", and ".join([_RANDOMISED] * (not change) + [_LOST_AT_RANDOM] * bool(lost)) or None
    if change:
        with np.errstate(invalid="ignore"):
            return Reduced(
                after - before, by_subject, f"the changes from baseline of {count}", False, None, assumes, "changes"
            )
    return Reduced(
        after,
        by_subject,
        f"the follow-up of {count}, given each feature's baseline",
        False,
        before,
        assumes,
        "baselines and follow-ups",
    )


def given_baselines(plain: LeastSquares, baselines: ArrayT, model: LinearModel) -> LeastSquares:
    """The fit with one more covariate, each feature's own. `baselines` is (feature, sample), centred, of length 1."""
    xp, tested = namespace(baselines), namespace(baselines).asarray(model.tested, baselines.dtype)
    residuals = plain.residuals
    for _ in range(2):  # the second pass takes out the rounding of the first
        residuals = residuals - baselines * (residuals * baselines).sum(axis=1, keepdims=True)
    share = column_norms(residuals.T)
    share = xp.where(share > epsilon(share) ** 0.6, share, 0)
    residuals, imbalance = safe_divide(residuals, share[:, None]), matmul(baselines, tested.T)
    own_length = column_norms((own_tested := tested - imbalance * baselines).T)  # what the baseline leaves of the arm
    own_length = xp.where(own_length > epsilon(share) ** 0.4, own_length, 0)
    products = safe_divide(matmul(residuals, tested.T), own_length[:, None])
    errors = residuals - products * safe_divide(own_tested, own_length[:, None])
    left = column_norms(errors.T)
    return plain._replace(
        residuals=residuals,
        length=plain.length * share,
        products=products,
        left=xp.where(left > 8 * epsilon(share), left, 0),
        unscaled=safe_divide(plain.unscaled + 0 * share, own_length),
        df=plain.df - (baselines != 0).any(axis=1),
        numerator_df=(own_length > 0).astype(int),
        errors=errors,
        baselines=baselines,
    )


def ancova(follow_up: Array, baseline: Array, model: LinearModel) -> LeastSquares:
    """Fit the analysis of covariance. A feature that lacks a baseline value is missing."""
    xp = namespace(follow_up)
    follow_up = xp.where(xp.isfinite(baseline), follow_up, xp.nan)
    of_follow_up, of_baseline = (least_squares(each, model, omits=False) for each in (follow_up, xp.asarray(baseline)))
    return given_baselines(of_follow_up, of_baseline.residuals, model)
