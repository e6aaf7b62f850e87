"""The sums over a batch of replicates, from which all estimates follow. The formulas serve NumPy and JAX.

In float64 a batch's sums are exact, so they are the same in any order of addition, on any device. Rounding comes only
between batches, which have a fixed size and are added in turn. So no block size or interruption changes a result.

A unit is one replicate from each stratum, and the spread between units gives the standard errors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmt._jax.arrays import matmul, namespace
from jaxmt._jax.types import Array
from jaxmt.power.simulation.measures import POWER_BY_LOOK, Criteria, Outcomes, measures_of

LARGEST_BATCH, LARGEST_STRATIFIED_BATCH = 2**12, 2**10
_DIGIT = 2.0**18  # the products of two such digits, over such a batch, stay below 2⁵³
_FEW_ROWS = 5


class Moments(NamedTuple):
    """The sums of one measure or metric.

    The rows are the methods, and where a NaN may come, how many each leaves out.
    """

    totals: Array  # (..., row)
    products: Array  # (..., row, row), of the units
    others: Array | None = None  # for a metric: how many values of each method were neither 0 nor 1


class WithControls(NamedTuple):
    """What a regression of the power on its control variates needs, within the strata."""

    products: Array  # (..., row, control), of the replicates
    by_stratum: Array  # (..., row, stratum)


class Totals(NamedTuple):
    moments: dict[str, Moments]
    with_controls: WithControls | None
    effects: Array | None
    failed: Array | None


class Extremes(NamedTuple):
    true_rejections: Array  # (..., method)
    rejections: Array
    effects: Array | None


class Sums(NamedTuple):
    totals: Totals
    least: Extremes
    most: Extremes


def _products(a: Array, b: Array) -> Array:
    """The inner product of each row of `a` with each of `b`."""
    if isinstance(a, np.ndarray) and a.shape[-2] <= _FEW_ROWS:
        return np.vecdot(a[..., :, None, :], b[..., None, :, :])  # for so few, it is quicker than a matrix product
    return matmul(a, b.swapaxes(-1, -2))


def _by_unit(rows: Array, strata: int) -> Array:
    return rows if strata == 1 else rows.reshape(*rows.shape[:-1], -1, strata).sum(axis=-1)


def _weighted(units: Array, weights: Array | None, strata: int) -> Array:
    return units if weights is None else units * weights[..., ::strata]


def _plain_moments(rows: Array, weights: Array | None, strata: int) -> Moments:
    weighted = _weighted(units := _by_unit(rows.astype(float, copy=False), strata), weights, strata)
    return Moments(weighted.sum(axis=-1), _products(weighted, units))


def _exact_moments(rows: Array, weights: Array | None, strata: int) -> Moments:
    """Take sums that do not depend on their order.

    Each value becomes two whole digits, times a power of two that fits its row's largest. That keeps 36 bits.
    """
    xp = namespace(rows)
    largest = xp.clip(xp.maximum(rows.max(axis=-1), -rows.min(axis=-1)), 1e-150, 1e150)
    scale = largest / xp.frexp(largest)[0] / _DIGIT
    rest = rows * (1 / scale[..., None])
    high = xp.rint(rest)
    rest -= high
    rest *= _DIGIT
    high, low = _by_unit(high, strata), _by_unit(np.rint(rest, out=rest) if xp is np else xp.rint(rest), strata)
    weighted_high, weighted_low = _weighted(high, weights, strata), _weighted(low, weights, strata)
    totals, mixed = weighted_high.sum(axis=-1), _products(weighted_high, low)
    totals = xp.where(xp.isinf(totals), totals, totals + weighted_low.sum(axis=-1) / _DIGIT)
    smaller = mixed + mixed.swapaxes(-1, -2) + _products(weighted_low, low) / _DIGIT
    products = _products(weighted_high, high) + smaller / _DIGIT
    return Moments(totals * scale, products * scale[..., :, None] * scale[..., None, :])


def _moments_of_events(events: np.ndarray) -> Moments:
    """NumPy's substitute for booleans, which counts eight at a time."""
    bits = np.packbits(events, axis=-1)
    both = np.bitwise_count(bits[..., :, None, :] & bits[..., None, :, :]).sum(axis=-1, dtype=np.int32).astype(float)
    return Moments(np.diagonal(both, axis1=-2, axis2=-1), both)


def _moments(values: Array, weights: Array | None, strata: int, *, are_whole: bool, may_be_nan: bool) -> Moments:
    xp = namespace(values)
    if xp is np and values.dtype == bool and weights is None and strata == 1:
        return _moments_of_events(values)  # type: ignore[arg-type]
    rows = values if weights is None else xp.where(weights > 0, values, 0)
    if are_whole:
        return _plain_moments(rows, weights, strata)
    rows = rows.astype(float, copy=False)
    add_up = _exact_moments if rows.dtype == np.float64 else _plain_moments  # nothing would make float32 exact
    if not may_be_nan:
        return add_up(rows, weights, strata)
    gaps = xp.isnan(rows)
    if xp is not np or gaps.any():
        return add_up(xp.concatenate([xp.where(gaps, 0, rows), gaps], axis=-2), weights, strata)
    totals, products, _ = add_up(rows, weights, strata)
    ends = [(0, 0)] * (totals.ndim - 1) + [(0, totals.shape[-1])]
    return Moments(np.pad(totals, ends), np.pad(products, [*ends, ends[-1]]))


def _extremes(outcomes: Outcomes, methods: int, weights: Array | None) -> tuple[Extremes, Extremes]:
    def ends(values: Array | None) -> tuple[Array | None, Array | None]:
        if values is None:
            return None, None
        xp, counted = namespace(values), {} if weights is None else {"where": _beside(weights, values) > 0}
        return xp.min(values, -1, initial=2**31 - 1, **counted), xp.max(values, -1, initial=-1, **counted)

    counts = (each[..., :methods, :] for each in (outcomes.true_rejections, outcomes.rejections))
    least, most = zip(*map(ends, (*counts, outcomes.effects)), strict=True)
    return Extremes(*least), Extremes(*most)


def _beside(weights: Array, values: Array) -> Array:
    """The weights, with an axis of length 1 for each that the values have before their last."""
    return weights.reshape(*weights.shape[:-1], *[1] * (values.ndim - weights.ndim), -1)


def fold(
    outcomes: Outcomes,
    criteria: Criteria,
    strata: int = 1,
    weights: Array | None = None,
    origins: dict[str, Array] | None = None,
) -> Sums:
    """The sums along the last axis, which holds one batch.

    Args:
        outcomes: of whole units.
        criteria: for the measures.
        strata: the replicates in a unit.
        weights: how many replicates each entry stands for, which is 0 for padding. By default 1.
        origins: to take from each measure and metric first, so that its variance keeps its digits in float32.
    """
    xp, measures = namespace(outcomes.rejections), measures_of(outcomes, criteria)
    moments: dict[str, Moments] = {}
    for name, values in {**measures, **outcomes.metrics}.items():
        own_weights = None if weights is None else _beside(weights, values)
        is_metric, is_float = name in outcomes.metrics, values.dtype.kind == "f"
        if name == "fdr" and values is measures["error"]:
            moments[name] = moments["error"]
            continue
        moments[name] = _moments(
            values if origins is None else values - origins[name][..., None],
            own_weights,
            strata,
            are_whole=values.dtype == bool or not (is_metric or is_float),
            may_be_nan=is_float and (is_metric or (name in ("power", POWER_BY_LOOK) and outcomes.effects is not None)),
        )
        if is_metric and values.dtype != bool:
            is_other = (values < 0) | ((values > 0) & (values != 1))
            others = (is_other if own_weights is None else is_other * own_weights).sum(axis=-1, dtype=float)
            moments[name] = moments[name]._replace(others=others)

    def counted(values: Array) -> Array:
        return values.astype(float) if weights is None else values.astype(float) * _beside(weights, values)

    with_controls = None
    if (power := measures["power"]).shape[-2] > criteria.methods:
        rows = counted(power)
        by_stratum = rows.reshape(*rows.shape[:-1], -1, strata).sum(axis=-2)
        with_controls = WithControls(_products(rows, rows[..., criteria.methods :, :]), by_stratum)
    effects, failed = (
        None if each is None else xp.asarray(counted(each).sum(axis=-1)) for each in (outcomes.effects, outcomes.failed)
    )
    return Sums(Totals(moments, with_controls, effects, failed), *_extremes(outcomes, criteria.methods, weights))


def in_turn(parts: list[Sums]) -> Sums:
    """On the host: the sum of all batches, which lie along the first axis of each part, added in their order."""
    totals, least, most = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
    with np.errstate(invalid="ignore", over="ignore"):
        totals = jax.tree.map(lambda batches: batches.cumsum(axis=0)[-1].copy(), totals)
    return Sums(totals, jax.tree.map(lambda each: each.min(0), least), jax.tree.map(lambda each: each.max(0), most))


def origins_of(outcomes: Outcomes, criteria: Criteria) -> dict[str, Array]:
    """The mean of each measure and metric over some replicates. That of whole numbers is whole, so they stay so."""

    def origin(values: Array) -> Array:
        mean = jnp.nan_to_num(jnp.nanmean(values.astype(float), axis=-1), posinf=0, neginf=0)
        return jnp.where(
            ((values > 0) & (values != jnp.rint(values)) | (values < 0)).any(axis=-1), mean, jnp.rint(mean)
        )

    return jax.tree.map(origin, {**measures_of(outcomes, criteria), **outcomes.metrics})


class RunningSums(NamedTuple):
    """Sums inside a program, which may have only float32: what each addition loses is kept, as Kahan did."""

    high: Sums
    low: Totals
    origins: dict[str, Array]

    @staticmethod
    def before_any(like: Outcomes, criteria: Criteria) -> "RunningSums":
        outcomes = jax.tree.map(lambda each: jnp.zeros((*each.shape[:-1], 1), each.dtype), like)
        sums = fold(outcomes, criteria, weights=jnp.zeros(1, bool))
        return RunningSums(sums, sums.totals, origins_of(outcomes, criteria))

    def plus(self, batch: Sums, origins: dict[str, Array]) -> "RunningSums":
        terms = jax.tree.map(jnp.add, batch.totals, self.low)
        # The barrier keeps a compiler from cancelling what follows, as it would on paper.
        totals = jax.lax.optimization_barrier(jax.tree.map(jnp.add, self.high.totals, terms))
        lost = jax.tree.map(
            lambda term, new, old: jnp.where(jnp.isfinite(new), term - (new - old), 0), terms, totals, self.high.totals
        )
        least = jax.tree.map(jnp.minimum, self.high.least, batch.least)
        most = jax.tree.map(jnp.maximum, self.high.most, batch.most)
        return RunningSums(Sums(totals, least, most), lost, origins)
