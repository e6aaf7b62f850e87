"""`correct`: the front door. Users' arrays in, and a `Result` out."""

from typing import TYPE_CHECKING

from jaxmt import _checks, _labels
from jaxmt.correction.concrete import correct_concrete
from jaxmt.correction.request import checked_request
from jaxmt.correction.result import Result
from jaxmt.methods import DEFAULT_METHOD
from jaxmt.typing import Axis, Data, ProcedureLike, Scalar, ScaleName

if TYPE_CHECKING:
    pass


def correct(
    p: Data,
    method: ProcedureLike = DEFAULT_METHOD,
    *,
    alpha: Scalar = 0.05,
    gamma: float = 0.05,
    k: int = 1,
    n: int | None = None,
    axis: Axis = ...,
    scale: ScaleName = "p",
    weights: Data | None = None,
    groups: Data | None = None,
) -> Result:
    """Correct p-values for multiple testing.

    By default: with probability at least 1 − α, at most a share γ of the rejections are false, under any dependence.

    Args:
        p: a list, a NumPy, masked, JAX, dask or xarray array, a Series or a DataFrame. Missing values (NaN, None,
            masked, NA) stay in place, are never rejected, and are left out of n.
        method: a name from `jaxmt methods`, or a `Procedure`, which brings its own n, γ and k.
        gamma: the tolerated share of false rejections, for the `fdp-*` methods.
        k: the number of false rejections that makes an error, for the `fdp-*` and `kfwer-*` methods.
        n: the size of the family, if only some of its p-values are given. The absent ones are never rejected.
        axis: where the families lie, by number or name; required with two or more dimensions. None pools all values.
        scale: "p", "log", "log10", "neglog10" or "phred", for `p`, `adjusted` and `threshold`; never for `alpha`.
        weights: how promising each hypothesis is, in the shape of `p`. They must not depend on the p-values. Each
            family's are scaled to a mean of 1, the method runs on p / weight, and `threshold` is then of p / weight.
        groups: a label for each p-value. Each group is a family of its own, and the summaries are dicts by label.
    """
    request, p = checked_request(method, gamma, k, n, scale, weights is not None), _labels.computed(p)
    if _checks.is_traced([p, alpha, weights]):
        from jaxmt.correction.traced import correct_traced

        return correct_traced(p, request, alpha, axis, weights, groups)
    return correct_concrete(p, request, _checks.level(alpha), axis, weights, groups)
