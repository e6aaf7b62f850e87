"""`from_draws`: the guarantees of `resample`, from a user's own draws of the statistics under no effect."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmt._host import alignment, checks, containers
from jaxmt._host.runtime import warn
from jaxmt._host.text import counted
from jaxmt._jax.arrays import namespace
from jaxmt._jax.context import context_for
from jaxmt._jax.types import Array, Data, Sides, Values
from jaxmt.resampling.clusters.maps import StatisticKind
from jaxmt.resampling.held_scores import HeldRunner, HeldScores
from jaxmt.resampling.observed import Observed, pooled_tail, ranking
from jaxmt.resampling.result import Resampled
from jaxmt.resampling.traced_result import resampled

_ASSUMES = (
    "that the draws follow the joint law of the statistics with no effect (the guarantee is as good as the draws)"
)
_OFF_CENTRE = 0.5  # standard deviations
_FEWEST_DRAWS, _FAR_OUT, _NARROW, _TOO_CLOSE = 20, 6, 0.25, 1e-4
_ONE_SCALE = ", as if they were on another scale; give t for both, or coefficients for both"


def _warn_if_off_centre(statistic: np.ndarray, draws: np.ndarray) -> None:
    """Warn of draws that are not centred.

    Draws that are never negative, as of χ², need no centre of 0, but theirs must not follow the statistics.
    """
    draws = np.nan_to_num(draws, posinf=0, neginf=0)
    means, is_positive = draws.mean(axis=0), (draws >= 0).all()
    off = np.abs(means - (np.median(means) if is_positive else 0)) > max(
        _OFF_CENTRE, 5 / len(draws) ** 0.5
    ) * draws.std(axis=0)
    if len(draws) > 4 and off.any() and not (is_positive and np.corrcoef(means, np.nan_to_num(statistic))[0, 1] < 0.9):
        warn(
            f"the draws of {counted(int(off.sum()), 'hypothesis', 'hypotheses')} are not centred at 0, as those of a "
            "statistic with no effect would be. From a bootstrap, subtract the estimate first, or impose the null"
        )


def _warn_of_another_scale(statistic: np.ndarray, draws: np.ndarray) -> None:
    from scipy.special import chdtr

    is_used = np.isfinite(statistic) & np.isfinite(draws).all(axis=0) & (draws != draws[:1]).any(axis=0)
    if len(draws) < _FEWEST_DRAWS or is_used.sum() < 2:
        return
    statistic, draws = statistic[is_used], draws[:, is_used]
    sizes = np.sqrt((draws**2).mean(axis=0))
    ratios = np.abs(statistic) / sizes
    if (
        draws.min() >= 0
        and draws.max() <= 1
        and np.median(np.abs(np.quantile(draws, [0.25, 0.75], axis=0).T - [0.25, 0.75])) < 0.08
    ):
        warn("the draws look like p-values, but large values count as significant; give statistics, or -log p of both")
    elif np.median(ratios) > _FAR_OUT and np.median(sizes) < _NARROW and np.median(np.abs(statistic)) > _NARROW:
        warn(f"the statistics are typically {np.median(ratios):.0f} times the spread of their draws{_ONE_SCALE}")
    elif (
        chdtr(ratios.size, (ratios**2).sum()) < _TOO_CLOSE
        and np.median(ratios) < _NARROW
        and _is_rarely_so_small(draws / sizes, ratios)
    ):
        warn(f"the statistics are far smaller than their draws{_ONE_SCALE}")


def _is_rarely_so_small(draws: np.ndarray, ratios: np.ndarray) -> bool:
    """Whether the draws are seldom as small as the statistics. Correlated draws are often all small at once."""
    return bool(((draws**2).sum(axis=1) <= (ratios**2).sum()).mean() < 10 * _TOO_CLOSE)


def _as_arrays(statistic: Any, draws: Any, traced: bool) -> tuple[Any, Any]:
    values: Array
    rows: Array
    if traced:
        import jax.numpy as jnp

        values, rows = jnp.asarray(statistic) * 1.0, jnp.asarray(draws) * 1.0
        values, rows = (each.astype(jnp.result_type(values, rows, jnp.float32)) for each in (values, rows))
    else:
        values = containers.to_floats(statistic, "the statistics")
        is_labelled = containers.is_from(draws, "pandas", "DataFrame") and containers.axes_of(statistic)
        if is_labelled and values.ndim == 1 and np.shape(draws)[1] == values.size:
            draws = alignment.aligned_with_rows(statistic, draws.T, "the columns of the draws").T
        rows = containers.to_floats(draws, "the draws")
    if not values.ndim or not values.size or rows.shape[1:] != values.shape or not len(rows):
        hint = "; pass the transpose" if rows.shape[:1] == values.shape else ""
        raise ValueError(
            "draws must be (draw, hypothesis), with a statistic for each hypothesis; got shape "
            f"{rows.shape} for statistics of shape {values.shape}{hint}"
        )
    return values, rows


def from_draws(statistic: Data, draws: Data, *, sides: Sides = 2) -> Resampled:
    """Get the guarantees of `resample` for any model, from your own draws of the statistics with no effect.

    With a centred bootstrap, `correct()` is Romano and Wolf's method, and with a multivariate t it is Dunnett's
    step-down test. The guarantees are as good as the draws. It runs under `jit` and `vmap`.

    Args:
        statistic: one for each hypothesis, on one scale, as t is. A NaN is reported as missing.
        draws: (draw, hypothesis). They count as arrangements beside the observed one, so the least p-value is
            1 / (1 + draws).
        sides: 2 takes absolute values, and 1 counts only large values as significant.

    Returns:
        A `Resampled`.

    Raises:
        ValueError: if the shapes do not fit, or a draw is missing.

    Warns:
        DataWarning: if the draws are plainly not centred, or on another scale than the statistics.

    Examples:
        >>> import numpy as np, jaxmt
        >>> draws = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 100_000)
        >>> jaxmt.from_draws([2.2, 1.0], draws).correct().adjusted.round(2)
        array([0.04, 0.32])

    References:
        Romano and Wolf (2005), Stepwise multiple testing as formalized data snooping, Econometrica 73:1237.
    """
    checks.one_of(sides, "sides", (1, 2))
    with context_for(traced := checks.is_traced([statistic, draws])):
        given, rows = _as_arrays(statistic, draws, traced)
        xp, values, rows = namespace(given), given.reshape(-1), rows.reshape(len(rows), -1)
        is_lacking, is_given = xp.isnan(rows).any(axis=0), ~xp.isnan(values)
        if not traced and (is_lacking & is_given).any():
            raise ValueError(
                f"hypothesis {containers.entry_name(statistic, (is_lacking & is_given).argmax())} has a statistic, but "
                "a draw that is NaN; leave that draw out, or make the statistic NaN too"
            )
        values = xp.where(is_lacking, xp.nan, values)
        scores = xp.concatenate([values[None], rows]).T
        is_negative, scores = (scores < 0, xp.abs(scores)) if sides == 2 else (None, scores)
        order, own = ranking(scores[:, 0], ~xp.isnan(values))
        if not traced:
            _warn_if_off_centre(values[order], rows[:, order])
            _warn_of_another_scale(values[order], rows[:, order])
        scores = xp.where(xp.isnan(values)[order, None], -xp.inf, scores[order])
        limits = own * (1 - xp.sign(own) * 64 * xp.finfo(own.dtype).eps)
        observed = Observed(
            order,
            values[order],
            own,
            limits,
            HeldScores(scores, None if is_negative is None else is_negative[order]),
            None if traced else pooled_tail(scores),
        )

        def labelled(flat: Values) -> Any:
            return containers.like(statistic, flat.reshape(given.shape))

        facts: dict[str, Any] = {"name": "the statistic", "labels": None, "complete": False, "assumes": _ASSUMES}
        facts["_kind"] = StatisticKind(sides, "that each draw is a whole map")
        return resampled(observed, HeldRunner(1 + len(rows)), values.size, labelled, **facts)
