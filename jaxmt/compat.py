"""The calls of statsmodels, SciPy and R, so that a script changes one import. Each also takes jaxmt's method names.

The manual's page "Interface" lists the deliberate differences.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np

from jaxmt._host import checks, containers
from jaxmt._jax.types import Data, Values
from jaxmt.core.rates import FDR
from jaxmt.core.scales import SCALES
from jaxmt.correction import correct
from jaxmt.methods import find_method
from jaxmt.methods.family import Families, Setting
from jaxmt.methods.registry import MethodName
from jaxmt.methods.sorting import by_rank, from_ratios

__all__ = ["false_discovery_control", "multipletests", "p_adjust"]

_R_NAMES = {name: name.lower() for name in ("holm", "hochberg", "hommel", "bonferroni", "BH", "BY", "none")} | {
    "fdr": "bh"
}


def _two_stage(p: np.ndarray, alpha: float, maxiter: int | None, *, inflated: bool) -> np.ndarray:
    """The two-stage FDR: BH, scaled by the share of hypotheses that an earlier pass did not reject."""
    first_pass, n = correct(p, "bh").adjusted * (1 + alpha if inflated else 1), np.count_nonzero(~np.isnan(p))
    share = 1.0
    maxiter = int(maxiter) if isinstance(maxiter, bool | np.bool_) else maxiter
    for _ in range(n if maxiter in (None, -1) else checks.whole_number(maxiter, "maxiter", 0)):
        kept = np.count_nonzero(first_pass * share > alpha)
        if kept == 0 or kept / n == share:
            break
        share = kept / n
    return np.minimum(first_pass * share, 1)


def _gavrilov_benjamini_sarkar(ordered: np.ndarray) -> np.ndarray:
    rank = np.arange(1.0, ordered.shape[-1] + 1)
    with np.errstate(divide="ignore"):
        return from_ratios(ordered / (1 - ordered) / (rank / rank[::-1]), "down", SCALES["p"])


def _local_fdr(ordered: np.ndarray) -> np.ndarray:
    """One over Grenander's density: the slopes of the greatest convex minorant of the sorted p-values."""
    from scipy.optimize import isotonic_regression

    return np.minimum(isotonic_regression(np.diff(ordered[0], prepend=0)).x * ordered.size, 1)


def _in_order(
    p: np.ndarray, alpha: float, maxiter: int | None, *, rule: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    return by_rank(lambda ranked: rule(ranked.values), Families(p[None]), Setting(FDR(), SCALES["p"], None))[0]


# What statsmodels has and `correct` has not: their values depend on α, or carry no guarantee.
_STATSMODELS_ONLY: dict[str, Callable[[np.ndarray, float, int | None], np.ndarray]] = {
    **dict.fromkeys(("fdr_tsbh", "fdr_2sbh"), partial(_two_stage, inflated=False)),
    **dict.fromkeys(("fdr_tsbky", "fdr_2sbky", "fdr_twostage"), partial(_two_stage, inflated=True)),
    "fdr_gbs": partial(_in_order, rule=_gavrilov_benjamini_sarkar),
    **dict.fromkeys(("lfdr", "lfdr_sl"), partial(_in_order, rule=_local_fdr)),
}


def multipletests(
    pvals: Data,
    alpha: float = 0.05,
    method: str = "hs",
    maxiter: int | None = 1,
    is_sorted: bool = False,
    returnsorted: bool = False,
    *,
    gamma: float = 0.05,
    k: int = 1,
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Correct one family, with the arguments and results of statsmodels' function.

    Args:
        pvals: the p-values. NaN is missing, and left out of n.
        alpha: the level, strictly between 0 and 1.
        method: one of statsmodels' names, or of jaxmt's. Each has the guarantee that it has there.
        maxiter: the most passes of a two-stage method; None or -1 to go on until it settles.
        is_sorted: accepted, and never relied on.
        returnsorted: whether to give the results in the order of the sorted p-values.
        gamma: the tolerated share of false rejections, for a named `fdp-*` method.
        k: the number of false rejections that makes an error, for a named `fdp-*` or `kfwer-*` method.

    Returns:
        The rejections, the adjusted p-values, and Šidák's and Bonferroni's corrected α.

    Raises:
        ValueError: if a p-value is outside [0, 1], or the method is unknown.

    Examples:
        >>> from jaxmt.compat import multipletests
        >>> multipletests([0.01, 0.04, 0.03], method="holm")[1]
        array([0.03, 0.06, 0.06])
    """
    p, alpha = containers.to_floats(pvals), checks.level(alpha)
    if p.ndim != 1:
        raise ValueError(f"pvals must be one-dimensional, got shape {p.shape}; jaxmt.correct takes an axis")
    SCALES["p"].check(p)
    p, n = np.sort(p) if returnsorted else p, int(np.count_nonzero(~np.isnan(p)))
    if own := _STATSMODELS_ONLY.get(str(method).lower()):
        adjusted = own(p, alpha, maxiter)
    else:
        name = find_method(method, tuple(_STATSMODELS_ONLY)).name
        adjusted = correct(p, cast(MethodName, name), alpha=alpha, gamma=gamma, k=k).adjusted
    tests = n or np.nan
    return adjusted <= alpha, adjusted, 1 - (1 - alpha) ** (1 / tests), alpha / tests


def false_discovery_control(
    ps: Data, *, axis: int | None = 0, method: MethodName = "bh", gamma: float = 0.05, k: int = 1
) -> np.ndarray:
    """Adjust p-values, with the arguments of SciPy's function.

    Args:
        ps: the p-values. NaN is missing, and left out of n.
        axis: where the families lie. None flattens the array.
        method: "bh", which assumes independence or positive dependence, "by", which does not, or any of jaxmt's names.
        gamma: the tolerated share of false rejections, for a named `fdp-*` method.
        k: the number of false rejections that makes an error, for a named `fdp-*` or `kfwer-*` method.

    Returns:
        The adjusted p-values.

    Raises:
        ValueError: if a p-value is outside [0, 1], or the method is unknown.

    Examples:
        >>> from jaxmt.compat import false_discovery_control
        >>> false_discovery_control([0.01, 0.04, 0.03])
        array([0.03, 0.04, 0.04])
    """
    p = containers.to_floats(ps)
    return correct(p.ravel() if axis is None else p, method, axis=axis, gamma=gamma, k=k).adjusted[()]


def p_adjust(p: Data, method: str = "holm", n: int | None = None, *, gamma: float = 0.05, k: int = 1) -> Values:
    """Adjust p-values as R's `p.adjust` does: all of them form one family.

    Args:
        p: the p-values, in any shape. NaN is missing, and left out of n.
        method: one of R's names, which may be abbreviated, or of jaxmt's. Each has the guarantee that it has there.
        n: the size of the family, if only some of its p-values are given.
        gamma: the tolerated share of false rejections, for a named `fdp-*` method.
        k: the number of false rejections that makes an error, for a named `fdp-*` or `kfwer-*` method.

    Returns:
        The adjusted p-values, with the shape and the labels of `p`.

    Raises:
        ValueError: if a p-value is outside [0, 1], or the method is unknown.

    Examples:
        >>> from jaxmt.compat import p_adjust
        >>> p_adjust([0.01, 0.04], "bonferroni", n=10)
        array([0.1, 0.4])
    """
    matches = [full for full in _R_NAMES if full.startswith(str(method))]
    name = _R_NAMES[matches[0]] if len(matches) == 1 else find_method(method, tuple(_R_NAMES)).name
    if name == "none":
        return correct(p, "bonferroni", n=n, axis=None).p.copy()
    return correct(p, cast(MethodName, name), n=n, axis=None, gamma=gamma, k=k).adjusted
