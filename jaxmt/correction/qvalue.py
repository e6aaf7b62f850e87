"""Storey's q-values, as R's qvalue package estimates them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from jaxmt._host import checks, containers
from jaxmt._host.runtime import warn
from jaxmt._jax.types import Data, Values
from jaxmt.correction import correct

_CUTS = 0.05 + 0.05 * np.arange(19)  # rounded as R's are, which decides for a p-value that lies on one
_PENALTY = 0.01572004088355  # leaves a smoothing spline through the cuts three degrees of freedom


@dataclass(frozen=True, eq=False)
class QValues:
    """What `qvalue` estimates.

    Attributes:
        q: the q-values, in the input's order and with its labels.
        pi0: the share of true null hypotheses that was used.
    """

    q: Values
    pi0: float


def _estimate_share(p: np.ndarray, method: str) -> float:
    beyond = p.size - np.searchsorted(np.sort(p), _CUTS)
    if beyond[-1] == 0:
        return 0.0
    shares = beyond / (p.size * (1 - _CUTS))
    if method == "bootstrap":
        variance = shares * (1 - beyond / p.size) / (p.size * (1 - _CUTS))
        return float(shares[np.argmin(variance + (shares - np.quantile(shares, 0.1)) ** 2)])
    from scipy.interpolate import make_smoothing_spline

    return float(make_smoothing_spline(_CUTS, shares, lam=_PENALTY)(_CUTS[-1]))


def qvalue(p: Data, *, pi0: Literal["smoother", "bootstrap"] | float = "smoother") -> QValues:
    """Estimate q-values as R's qvalue does: BH's adjusted p-values, times the share of true null hypotheses.

    They are an estimate for independent or weakly dependent tests, with no guarantee at finite n. The method "storey"
    of `correct` has one.

    Args:
        p: one family, in any form that `correct` takes.
        pi0: that share, or how to estimate it: "smoother" or "bootstrap".

    Returns:
        `QValues`, with `q` and `pi0`.

    Raises:
        ValueError: if a p-value or `pi0` is invalid, or `p` is not one family.

    Warns:
        DataWarning: if too few p-values are near 1 to estimate the share, which is then 1.

    Examples:
        >>> import jaxmt
        >>> found = jaxmt.qvalue(jaxmt.datasets.hedenfalk())
        >>> round(found.pi0, 2), int((found.q <= 0.05).sum())
        (0.67, 162)

    References:
        Storey and Tibshirani (2003), Statistical significance for genomewide studies, PNAS 100:9440.
    """
    p = containers.computed(p)
    values = containers.one_family(p, "qvalue")
    adjusted = correct(values, "bh").adjusted
    if isinstance(pi0, str):
        checks.one_of(pi0, "pi0, unless it is a number,", ("smoother", "bootstrap"))
        share = min(_estimate_share(values[~np.isnan(values)], pi0), 1.0)
        if share <= 0:
            share = 1.0
            warn(
                "too few p-values are near 1 to estimate the share of true hypotheses, so pi0 = 1 was used; "
                "check that none were filtered out, or give pi0"
            )
    elif not 0 < (share := checks.number(pi0, "pi0")) <= 1:
        raise ValueError(f"pi0 must be above 0 and at most 1, got {pi0}")
    return QValues(containers.like(p, share * adjusted), share)
