"""`evalue`: e-values from z or t, as likelihood ratios that are averaged over a normal prior."""

from __future__ import annotations

from typing import cast

import numpy as np

from jaxmt._host import checks, containers
from jaxmt._jax.arrays import namespace
from jaxmt._jax.context import context_for
from jaxmt._jax.types import Array, Data, Values
from jaxmt.evidence.arguments import broadcast


def _log_ratio(statistic: Array, precision: Array, df: Array) -> Array:
    """The logarithm of the averaged likelihood ratio.

    `precision` is the prior's variance of the statistic's mean. An infinite `df` stands for z.
    """
    xp, squares = namespace(statistic), statistic * statistic
    of_z = squares * precision / (2 + 2 * precision)
    finite_df, finite_squares = xp.where(xp.isinf(df), 1, df), xp.where(xp.isinf(squares), 1, squares)
    share = xp.where(xp.isinf(squares), 1, finite_squares / (finite_df * (1 + precision) + finite_squares))
    of_t = (finite_df + 1) / 2 * xp.log1p(precision * share)
    return xp.where(xp.isinf(df), of_z, of_t) - xp.log1p(precision) / 2


def evalue(
    statistic: Data, size: float | Data, *, df: float | Data | None = None, prior: float | Data = 1.0, log: bool = False
) -> Values:
    """Turn z or t statistics into e-values, which stay valid however often you look.

    Give them to `correct` with `scale="e"`. They are two-sided. Fix the prior beforehand, and always use the current
    e-value, never the largest so far. It runs under `jit`, `vmap` and `grad`.

    Args:
        statistic: z, or with `df` Student's t, which needs normal errors. A t that is taken for z is far from valid.
        size: N for one sample, or N₁N₂ / (N₁ + N₂) for two. The arguments broadcast.
        df: the degrees of freedom of t.
        prior: the standard deviation of the standardised effects that you expect.
        log: whether to give natural logarithms, for `scale="loge"`. They cannot overflow.

    Returns:
        The e-values, with the labels of the statistics; NaN where one is missing.

    Raises:
        ValueError: if `size`, `df` or `prior` is not positive.

    Examples:
        >>> import jaxmt
        >>> jaxmt.evalue([3, 0], 4, df=10).round(3)
        array([6.142, 0.447])

    References:
        Grünwald, de Heide and Koolen (2024), Safe testing, Journal of the Royal Statistical Society B 86:1091.
    """
    arguments = {"statistic": statistic, "size": size, "df": np.inf if df is None else df, "prior": prior}
    with (
        context_for(traced := checks.is_traced(list(arguments.values()))),
        np.errstate(over="ignore", invalid="ignore"),
    ):
        like, given = broadcast(arguments)
        xp, is_valid = namespace(given["statistic"]), []
        for name in ("size", "df", "prior"):
            is_valid.append((given[name] > 0) & ((given[name] < np.inf) | (name == "df")))
            if not traced and (is_bad := ~is_valid[-1] & ~np.isnan(given["statistic"])).any():
                raise ValueError(f"{name} must be a positive number, got {given[name][is_bad][0]}")
        logarithm = _log_ratio(given["statistic"], given["size"] * given["prior"] ** 2, given["df"])
        found = xp.where(xp.stack(is_valid).all(axis=0), logarithm if log else xp.exp(logarithm), np.nan)
    return cast(Values, found if traced else containers.like(like, found[()]))
