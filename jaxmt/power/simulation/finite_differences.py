"""The derivative of a study, by central differences on common random numbers. docs/mathematics.md has the argument.

A rejection is a step, so each replicate's own derivative is 0. The difference between the means at two nearby values,
on the same replicates, asks nothing of the model, the method or the metric.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmt._jax.user_functions import TracedFunction
from jaxmt._jax.versions import varying_axes, varying_over
from jaxmt.power.simulation.measures import Outcomes

T = TypeVar("T")
Means = dict[str, jax.Array]

_REPS_FOR_A_PILOT, _PILOT_SIZES, _VALUES_IN_A_PILOT = 20, (256, 4096), 2**26
_MOST_LOOKS, _LOOKS_FOR_TWO_SIDES = 48, 3
_LEAST_STEP = 64  # in units of the parameter's last digit
_RARE, _CONSTANT = 0.1, 0.01  # shares of a metric's range and size, below which its spread is not taken


class Observation(NamedTuple):
    """All that a traced study makes of one replicate."""

    outcomes: Outcomes
    reject: jax.Array  # (method, hypothesis)
    null: jax.Array
    gaps: jax.Array  # how many of its values are NaN
    is_in_range: jax.Array  # whether the parameters are, so that a step may lead here
    is_valid: jax.Array  # whether a concrete call would accept them


def _mean_distance(a: jax.Array, b: jax.Array) -> jax.Array:
    """The mean distance for each entry of the second axis, where both are finite."""
    distance = abs(a.astype(float) - b.astype(float))
    distance = jnp.where(jnp.isfinite(distance), distance, 0)
    return distance.reshape(*distance.shape[:2], -1).mean(axis=(0, 2))


def _change(centre: Observation, end: Observation) -> jax.Array:
    """How far the outcomes move, as a share of how far apart two replicates are; the most over methods and metrics."""

    def share(here: jax.Array, there: jax.Array, least_spread: jax.Array | float) -> jax.Array:
        moved, spread = _mean_distance(here, there), _mean_distance(here, jnp.roll(here, 1, axis=0)) + least_spread
        return jnp.where(moved > 0, moved / spread, 0).max()

    shares = [share(centre.reject, end.reject, 0), share(centre.null[:, None], end.null[:, None], 0)]
    for name, values in centre.outcomes.metrics.items():
        here, there = (jnp.moveaxis(each.astype(float), -1, 1) for each in (values, end.outcomes.metrics[name]))
        both = jnp.where(jnp.isfinite(jnp.stack([here, there])), jnp.stack([here, there]), jnp.nan)
        extent = jnp.nan_to_num(jnp.nanmax(both, axis=1) - jnp.nanmin(both, axis=1)).max()
        least = jnp.where(extent > 0, _RARE * extent, _CONSTANT * jnp.nan_to_num(abs(both)).max())
        shares.append(share(here, there, least))
    return jnp.stack(shares).max()


def _may_step(centre: Observation, end: Observation) -> jax.Array:
    """Whether a step stays in the parameter's range, as the NaNs show, and changes no fixed truth."""

    def lost_metrics(seen: Observation) -> jax.Array | int:
        return sum(jnp.isnan(values).all(axis=0).sum() for values in seen.outcomes.metrics.values())

    has_more_gaps = (end.gaps.sum() > centre.gaps.sum()) | (lost_metrics(end) > lost_metrics(centre))
    return end.is_in_range.all() & ~has_more_gaps & ~(centre.null != end.null).all(axis=0).any()


class _Search(NamedTuple):
    trial: jax.Array
    steps: jax.Array  # down and up: the best so far
    one_sided_looks: jax.Array
    looks: jax.Array


def _steps(
    look: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    value: jax.Array,
    least: jax.Array,
    target: jax.Array,
    axes: frozenset[str],
) -> jax.Array:
    """The steps down and up. They shrink until the change is within the target, so they suit any units."""

    def shrink(state: _Search) -> _Search:
        may_step, change = look(state.trial)
        fits, is_two_sided = may_step.any() & ((change <= target) | (state.trial <= least)), may_step.all()
        is_better = fits & (is_two_sided | (state.one_sided_looks == 0))
        factor = jnp.where(change > target, jnp.clip(0.9 * target / change, 1 / 8, 0.8), 1 / 2)
        return varying_over(
            _Search(
                jnp.maximum(state.trial * factor, least),
                jnp.where(is_better, state.trial * may_step, state.steps),
                state.one_sided_looks + fits,
                jnp.where(fits & is_two_sided | (state.trial <= least), _MOST_LOOKS, state.looks + 1),
            ),
            axes,
        )

    def goes_on(state: _Search) -> jax.Array:
        return (state.looks < _MOST_LOOKS) & (state.one_sided_looks < _LOOKS_FOR_TWO_SIDES)

    start = _Search(jnp.maximum(abs(value), 1) / 4, jnp.zeros(2), jnp.int32(0), jnp.int32(0))
    return lax.while_loop(goes_on, shrink, varying_over(start, axes)).steps


def slopes(
    means_of: Callable[[TracedFunction], Means], program: TracedFunction, moving: tuple[int, ...], reps: int, batch: int
) -> Means:
    """The slope of each mean, along a new first axis for the scalars of the program's `moving` arrays.

    The program gives the `Observation` of a replicate's number.
    """
    arrays = [jnp.asarray(program.closed_over[place]) for place in moving]
    sizes = np.array([array.size for array in arrays])
    values = lax.stop_gradient(jnp.concatenate([array.ravel().astype(float) for array in arrays]))
    least = _LEAST_STEP * abs(values) * np.repeat([float(jnp.finfo(array.dtype).eps) for array in arrays], sizes)
    # This rate balances a bias of h² against a variance of 1 / (h · reps). The entries of an array share it out.
    targets = jnp.asarray(2 * reps ** (-1 / 5) / np.repeat(sizes, sizes))
    # Under shard_map a parameter that all devices share must take the same step on each.
    axes = frozenset.intersection(*map(varying_axes, arrays))
    shared_axes = tuple(frozenset().union(*map(varying_axes, program.closed_over)) - axes)
    pilot = int(np.clip(reps // _REPS_FOR_A_PILOT, *_PILOT_SIZES))
    pilot = max(min(pilot, _VALUES_IN_A_PILOT // program.result.reject.size), 16)
    pilot -= pilot % batch if pilot > batch else 0
    unused_numbers = ~jnp.arange(pilot, dtype=jnp.uint32)

    def on_all_devices(tree: T) -> T:
        return lax.pmax(tree, shared_axes) if shared_axes else tree

    def moved(scalar: jax.Array, offset: jax.Array) -> TracedFunction:
        closed_over = list(program.closed_over)
        for place, array, start in zip(moving, arrays, np.cumsum(sizes) - sizes, strict=True):
            is_moved = (int(start) + jnp.arange(array.size) == scalar).reshape(array.shape)
            closed_over[place] = array + jnp.where(is_moved, offset, 0).astype(array.dtype)
        return replace(program, closed_over=closed_over)

    def slope(scalar: jax.Array) -> Means:
        def observe(offset: jax.Array) -> Observation:
            return lax.map(lax.stop_gradient(moved(scalar, offset)), unused_numbers, batch_size=min(batch, pilot))

        def look(step: jax.Array) -> tuple[jax.Array, jax.Array]:
            seen = lax.map(observe, step * jnp.array([0, -1, 1]))
            centre, ends = jax.tree.map(lambda each: each[0], seen), jax.tree.map(lambda each: each[1:], seen)
            may_step = jax.vmap(_may_step, (None, 0))(centre, ends)
            change = jnp.where(may_step, jax.vmap(_change, (None, 0))(centre, ends), 0).sum()
            is_barred, change = on_all_devices(((~may_step).astype(jnp.int32), change))
            return is_barred == 0, change

        value, smallest = on_all_devices((abs(values[scalar]), least[scalar]))
        down, up = lax.stop_gradient(_steps(look, value, smallest, targets[scalar], axes))
        ends = lax.map(lambda offset: means_of(moved(scalar, offset)), jnp.stack([-down, up]))
        differences = jax.tree.map(lambda both: (both[1] - both[0]) / jnp.where(down + up > 0, down + up, 1), ends)
        # In reverse mode the NaN of one mean would reach the gradient of every other.
        return jax.tree.map(lambda each: jnp.where(jnp.isfinite(each), each, 0), differences)

    return lax.map(slope, jnp.arange(sizes.sum()))
