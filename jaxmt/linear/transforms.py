"""From counts or intensities to logarithms that can be compared. Data are (sample, feature), in NumPy or JAX."""

from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from jaxmt._host import checks
from jaxmt._jax.arrays import namespace
from jaxmt._jax.types import Array, ArrayT

TransformName: TypeAlias = Literal["log2", "counts"]

Transform: TypeAlias = TransformName | None
"""The name of a transform, or None for the data as they are."""
_FEWEST_WITHOUT_ZEROS = 10


class Transformed(NamedTuple):
    values: Any
    size_factors: Array | None = None
    assumes: str | None = None


def _logarithms(x: ArrayT) -> Transformed:
    xp = namespace(x)
    return Transformed(xp.where(x > 0, xp.log2(xp.where(x > 0, x, 1)), xp.nan))


def size_factors(counts: ArrayT) -> tuple[ArrayT, object]:
    """Anders and Huber's median of ratios, and whether there were features enough for it. If not, from the totals."""
    xp, is_positive = namespace(counts), ((counts > 0) & (counts < np.inf)).all(axis=0)
    are_enough = is_positive.sum() >= _FEWEST_WITHOUT_ZEROS
    totals = xp.log(xp.where(xp.isfinite(counts).all(axis=0), counts, 0).sum(axis=1))
    by_totals = totals - totals.mean()
    if xp is np and not are_enough:
        return np.exp(by_totals), False
    logarithms = np.log(counts[:, is_positive]) if xp is np else xp.log(xp.where(is_positive, counts, 1))
    ratios = logarithms - logarithms.mean(axis=0)
    medians = np.median(ratios, axis=1) if xp is np else xp.nanmedian(xp.where(is_positive, ratios, xp.nan), axis=1)
    return xp.exp(xp.where(are_enough, medians, by_totals)), are_enough


def _normalised_counts(counts: ArrayT) -> Transformed:
    xp = namespace(counts)
    with np.errstate(divide="ignore", invalid="ignore"):
        factors, by_medians = size_factors(counts)
    if xp is np and not (factors > 0).all():
        raise ValueError("a sample has no counts in the complete features, so it has no size factor; leave it out")
    source = "" if checks.is_traced(by_medians) or by_medians else ", from the totals since few features have no zero,"
    assumes = f"that the size factors{source} make the samples comparable (so the test is approximate)"
    return Transformed(
        xp.where((counts > 0).any(axis=0), xp.log2(counts / factors[:, None] + 1), xp.nan), factors, assumes
    )


TRANSFORMS = {"log2": _logarithms, "counts": _normalised_counts}


def transformed(x: ArrayT, name: str | None) -> Transformed:
    """Apply a named transform. In a traced call, a negative value makes all results NaN."""
    if name is None:
        return Transformed(x)
    checks.one_of(name, "transform", tuple(TRANSFORMS))
    if isinstance(x, np.ndarray) and (x < 0).any():
        sample, feature = np.argwhere(x < 0)[0]
        raise ValueError(
            f"the transform {name!r} takes no negative values, but sample {sample} has {x[sample, feature]:g} in "
            f"feature {feature}; if these are logarithms already, leave it out"
        )
    return TRANSFORMS[name](x if isinstance(x, np.ndarray) else namespace(x).where((x < 0).any(), np.nan, x))
