"""`exact_power`: the average power of any stepwise procedure at any n, with no simulation.

A step-down procedure rejects one alternative if and only if its p-value is within the threshold after the rank at
which the other n − 1 would stop. Step-up is step-down seen from the other end.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.scipy.special import ndtr

from jaxmt._host import checks
from jaxmt._jax.arrays import ceil_div, namespace, padded_size
from jaxmt._jax.context import own_jax_context
from jaxmt._jax.devices import own_jit
from jaxmt._jax.sharding import in_callers_program
from jaxmt._jax.types import Array, PyTree, Scalar
from jaxmt._jax.versions import varying_like, x64_enabled
from jaxmt.core.procedure import check_alpha
from jaxmt.linear.student import two_sided_quantile
from jaxmt.methods.choice import ProcedureLike, choose_method
from jaxmt.methods.family import Family
from jaxmt.power.exact import first_passage, quadrature
from jaxmt.power.models import RandomEffect, StudentT, conditional, one_factor
from jaxmt.power.models.base import check_counted_model
from jaxmt.power.models.conditional import Denominator
from jaxmt.power.models.one_factor import OneFactor

MAX_N, MAX_RHO = 1_000_000, 0.999
DEFAULT_RANKS = 20_000
TOLERANCE = 1e-5
_LEAST_RHO = 1e-9  # the power is smooth in ρ, but it is reached through √ρ, whose slope at 0 is not finite
_TRACED_RHO, _TRACED_NODES = 0.98, 512  # what the static sizes allow for, where the values are not known
_POINTS_AT_ONCE = 4  # on the unit circle


class Inputs(NamedTuple):
    """The inputs of exact power that may be traced."""

    thresholds: Any
    effects: Array
    shares: Array  # of the alternatives, for each effect
    rho: Scalar
    df: Any  # None for normal statistics


class Sizes(NamedTuple):
    """The static sizes of the computation."""

    nulls: int
    sides: int
    step_up: bool
    ranks: int
    levels: int | None  # of the quadrature over the shared factor; None if ρ = 0
    grid: int  # points of z at which the law is worked out
    denominator_nodes: int
    tolerance: float


class _Law(NamedTuple):
    """The thresholds' normal scores, and the grid from which the law at them is interpolated."""

    z: jax.Array
    inside: jax.Array
    grid: jax.Array
    cutoffs: jax.Array
    denominator: tuple[jax.Array, jax.Array] | None
    is_resolved: jax.Array  # whether the rule over the denominator has enough nodes


def _law(design: Inputs, sizes: Sizes) -> _Law:
    z, inside = conditional.normal_score(design.thresholds, sizes.sides)
    known = lax.stop_gradient(jnp.where(inside | ~inside.any(), z, jnp.nan))
    grid = jnp.linspace(
        jnp.maximum(jnp.nanmin(known) - 0.1, 0 if sizes.sides == 2 else -40), jnp.nanmax(known) + 0.1, sizes.grid
    )
    if design.df is None:
        return _Law(z, inside, grid, grid, None, jnp.array(True))
    cutoffs = jnp.sign(grid) * two_sided_quantile(2 * ndtr(-jnp.abs(grid)), design.df)
    largest_mean = jnp.abs(design.effects).max() + 4 * jnp.sqrt(design.rho)
    facts = design.df, jnp.sqrt(1 - design.rho), jnp.abs(grid).max(), jnp.abs(cutoffs).max(), largest_mean
    denominator = Denominator.of(*lax.stop_gradient(facts))
    rule = denominator.rule(design.df, sizes.denominator_nodes)
    return _Law(z, inside, grid, cutoffs, rule, jnp.less_equal(denominator.needed_nodes, 1.1 * sizes.denominator_nodes))


def _cdfs(design: Inputs, law: _Law, factor: jax.Array, sizes: Sizes) -> tuple[jax.Array, jax.Array]:
    """Both distribution functions at each threshold, given the shared factor, and the error of interpolating them."""
    means = jnp.append(0, design.effects) + jnp.sqrt(design.rho) * factor
    spread = jnp.sqrt(1 - design.rho)

    def on_grid(mean: jax.Array) -> jax.Array:
        if law.denominator is None:
            return conditional.normal_tail(law.cutoffs, mean, spread, sizes.sides)
        return conditional.student_tail(law.cutoffs, mean, spread, sizes.sides, law.denominator)

    each = lax.map(on_grid, means)
    table = conditional.log_with_floor(jnp.stack([each[0], design.shares @ each[1:]]))
    first, weights = conditional.stencil((law.z - law.grid[0]) / (law.grid[1] - law.grid[0]), sizes.grid, 6)
    cdfs = jnp.exp(sum(table[:, first + place] * weight for place, weight in enumerate(weights)))
    cdfs = jnp.where(law.inside, cdfs, design.thresholds >= 1)
    # The error of a quintic is a two-hundredth of the sixth difference. It counts for the nulls in proportion.
    errors = jnp.abs(jnp.diff(table, 6)) / 200 * jnp.exp(table[:, 3:-3])
    return cdfs, (errors[1] + errors[0] / (jnp.exp(table[0, 3:-3]) + 1e-4)).max()


def _conditional_power(cdfs: jax.Array, weight: jax.Array, sizes: Sizes, with_slopes: bool) -> tuple[jax.Array, ...]:
    """The power given the shared factor, its error, and its slopes in the (2, n) distribution functions.

    `weight` is the factor's density there: an unlikely value needs less care.
    """
    counts = sizes.nulls, cdfs.shape[1] - sizes.nulls - 1
    m, allowed = sum(counts), jnp.minimum(sizes.tolerance / 100 / weight, 1e-3)
    passed = 1 - cdfs[:, ::-1] if sizes.step_up else cdfs
    ranks = first_passage.likely_ranks(jnp.array(counts) @ passed / max(m, 1), allowed / 100, sizes.ranks)
    # The points on the unit circle must outnumber the likely splits between nulls and effects, or those would alias.
    spread_of_the_split = math.sqrt(math.prod(counts) / m)
    on_each_side = math.ceil(2.75 * spread_of_the_split + 2.5) if min(counts) else 0
    circle = 2 * on_each_side + 1
    at_once = min(_POINTS_AT_ONCE, circle // 2 + 1)

    def terms(at_ranks: jax.Array, first: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        point = first + jnp.arange(at_once)
        chances = first_passage.stopping_chances(at_ranks, counts, ranks, jnp.exp(2j * np.pi / circle * point))
        # Each point stands for its conjugate too.
        chances *= jnp.where(point == 0, 1, jnp.where(2 * point < circle, 2, 0))[:, None]
        hits = (chances * at_ranks[1]).sum(axis=1)
        return hits.real.sum(), (hits, chances.sum(axis=1))

    def add_points(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        first, hit, total, found, slopes, _ = state
        if with_slopes:
            more, (hits, totals) = jax.grad(terms, has_aux=True)(passed[:, ranks.numbers], first)
            slopes += more
        else:
            hits, totals = terms(passed[:, ranks.numbers], first)[1]
        hit, total = hit + hits.real.sum(), total + totals.real.sum()
        # The terms fall like a Gaussian in the angle, so the last two bound the next.
        moved = jnp.abs(hits - totals * hit / total)
        following = moved[-1] * jnp.minimum(moved[-1] / jnp.maximum(moved[-2:][0], 1e-300), 1)
        return first + at_once, hit, total, jnp.where(first == 0, totals[0].real, found), slopes, following

    def goes_on(state: tuple[jax.Array, ...]) -> jax.Array:
        return (2 * state[0] < circle) & (state[-1] > allowed) & (ranks.used <= sizes.ranks)

    zero = jnp.zeros(())
    start: tuple[jax.Array, ...] = jnp.int32(0), zero, zero, zero, jnp.zeros((2, sizes.ranks)), zero + jnp.inf
    _, hit, total, found, slopes, _ = lax.while_loop(goes_on, add_points, varying_like(start, cdfs))
    # Past the budget no point is added, so the ranks account for no probability, and the error is 1. Where that
    # matters, NaN keeps the quadrature from refining around it.
    hit = jnp.where((ranks.used > sizes.ranks) & (weight > sizes.tolerance), jnp.nan, hit)
    mean, slopes = hit / jnp.maximum(total, 1e-300), slopes / jnp.maximum(total, 1e-300)
    places = jnp.where(jnp.arange(sizes.ranks) < ranks.used, ranks.numbers, m + 1)
    slopes = jnp.zeros_like(cdfs).at[:, places].set(slopes, mode="drop")
    return (1 - mean, jnp.abs(1 - found), slopes[:, ::-1]) if sizes.step_up else (mean, jnp.abs(1 - found), slopes)


def _integrated(design: Inputs, sizes: Sizes) -> tuple[quadrature.Quadrature, jax.Array]:
    """The power, and its estimated errors: of too few ranks, and of all else."""
    law = _law(design, sizes)

    def given(factor: jax.Array) -> jax.Array:
        cdfs, in_law = _cdfs(design, law, factor, sizes)
        power, in_ranks, _ = _conditional_power(cdfs, quadrature.density(factor), sizes, with_slopes=False)
        return jnp.stack([power, in_ranks, in_law])

    if sizes.levels is None:
        rule = quadrature.Quadrature(jnp.zeros(1), jnp.ones(1), given(jnp.zeros(()))[None], jnp.zeros(()))
    else:
        rule = quadrature.integrate(given, 3, sizes.levels, sizes.tolerance / 100, design)
    in_ranks, in_law = jnp.abs(rule.weights) @ jnp.abs(rule.values[:, 1:])
    return rule, jnp.stack([in_ranks, rule.error + in_law + ~law.is_resolved])


def _value(design: Inputs, sizes: Sizes) -> tuple[jax.Array, jax.Array]:
    rule, errors = _integrated(design, sizes)
    return rule.weights @ rule.values[:, 0], errors


def _value_and_slopes(design: Inputs, sizes: Sizes) -> tuple[jax.Array, jax.Array, Inputs]:
    """The power and its derivatives.

    The weights are known only once the rule has refined, so the slopes take a second pass over its points.
    """
    rule, errors = _integrated(design, sizes)
    law, to_design = jax.vjp(lambda design: _law(design, sizes), design)
    changing = law.z, law.cutoffs, law.denominator

    def add(slopes: PyTree, factor: jax.Array, weight: jax.Array) -> PyTree:
        def cdfs_of(design: Inputs, changing: PyTree) -> jax.Array:
            z, cutoffs, denominator = changing
            return _cdfs(design, law._replace(z=z, cutoffs=cutoffs, denominator=denominator), factor, sizes)[0]

        cdfs, back = jax.vjp(cdfs_of, design, changing)
        in_cdfs = _conditional_power(cdfs, quadrature.density(factor), sizes, with_slopes=True)[2]
        return jax.tree.map(jnp.add, slopes, back(weight * in_cdfs))

    evaluated = jnp.argsort(rule.weights == 0)
    direct, (z, cutoffs, denominator) = lax.fori_loop(
        0,
        (rule.weights != 0).sum(),
        lambda done, slopes: add(slopes, rule.points[evaluated[done]], rule.weights[evaluated[done]]),
        jax.tree.map(jnp.zeros_like, (design, changing)),
    )
    flags: Any = (np.zeros(each.shape, jax.dtypes.float0) for each in (law.inside, law.is_resolved))
    (through_law,) = to_design(_Law(z, next(flags), jnp.zeros_like(law.grid), cutoffs, denominator, next(flags)))
    slopes = jax.tree.map(jnp.add, direct, through_law)
    if sizes.levels is None:  # ρ is a concrete 0, where its root has no finite slope
        slopes = slopes._replace(rho=jnp.zeros_like(slopes.rho))
    return rule.weights @ rule.values[:, 0], errors, slopes


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _first_derivatives(design: Inputs, sizes: Sizes) -> tuple[jax.Array, jax.Array, Inputs]:
    return _one_at_a_time(_value_and_slopes, design, sizes)


@_first_derivatives.defjvp
def _no_second_derivatives(sizes: Sizes, primals: tuple[Inputs], tangents: tuple[Inputs]) -> NoReturn:
    raise ValueError("exact_power has first derivatives only; for a hessian use jaxmt.exact, which takes n up to 250")


def _one_at_a_time(function: Callable[..., object], design: Inputs, sizes: Sizes) -> Any:
    """Evaluate a batch of designs in turn.

    Under vmap, loops in step would each run as long as the longest, and every point would be evaluated.
    """
    return sequential_vmap(lambda design: function(varying_like(design, design), sizes))(design)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _power_and_errors(design: Inputs, sizes: Sizes) -> tuple[jax.Array, jax.Array]:
    return _one_at_a_time(_value, design, sizes)


@_power_and_errors.defjvp
def _with_tangent(sizes: Sizes, primals: tuple[Inputs], tangents: tuple[Inputs]) -> Any:
    with in_callers_program():
        power, errors, slopes = _first_derivatives(primals[0], sizes)
        change = sum(jax.tree.leaves(jax.tree.map(lambda slope, step: (slope * step).sum(), slopes, tangents[0])))
        return (power, errors), (change, jnp.zeros_like(errors))


def estimated_power(design: Inputs, sizes: Sizes) -> tuple[jax.Array, jax.Array]:
    """The exact power, and its estimated errors."""
    design = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float64), design)
    lift = 0 if sizes.levels is None else lax.stop_gradient(jnp.maximum(_LEAST_RHO - design.rho, 0))
    return _power_and_errors(design._replace(rho=design.rho + lift), sizes)


@partial(jax.jit, static_argnames="sizes")
def power_within(design: Inputs, sizes: Sizes) -> tuple[jax.Array, jax.Array]:
    """The power and its estimated errors. Past the tolerance, or for an invalid design, it and its slopes are NaN."""
    is_valid = (design.rho >= 0) & (design.rho < 1) & (design.thresholds[0] >= 0)
    is_valid &= (jnp.diff(design.thresholds) >= -1e-3 * design.thresholds[1:]).all()
    power, errors = estimated_power(design, sizes)
    return power * jnp.where(is_valid & (errors.sum() <= sizes.tolerance), 1, jnp.nan), errors


def design_of(thresholds: Array | None, model: OneFactor) -> Inputs:
    effect = model.effect if isinstance(model.effect, RandomEffect) else None
    effects, shares = (
        (namespace(model.effect).atleast_1d(model.effect), np.ones(1))
        if effect is None
        else (effect.values, effect.weights)
    )
    return Inputs(thresholds, effects, shares, model.rho, model.df if isinstance(model, StudentT) else None)


def sizes_for(model: OneFactor, step: str, thresholds: Array, max_ranks: int, tolerance: float = TOLERANCE) -> Sizes:
    """Choose the static sizes, from the values where they are concrete, and otherwise with room to spare."""
    rho = _TRACED_RHO if checks.is_traced(model.rho) else float(model.rho)
    if rho > MAX_RHO:
        raise ValueError(f"exact_power takes rho up to {MAX_RHO}, got {rho}; use jaxmt.simulate")
    spread, levels, z_range = math.sqrt(1 - rho), None, np.array([0, 7.0])
    if rho:  # the integrand's features narrow as √((1 − ρ) / (ρ n))
        finest = spread / math.sqrt(rho * (9 + model.n)) / 2
        levels = max(math.ceil(math.log2(quadrature.FIRST_STEP / finest)), 2)
    if not checks.is_traced(thresholds):
        inside = np.asarray(thresholds)[(np.asarray(thresholds) > 0) & (np.asarray(thresholds) < 1)]
        z_range = np.append(z_range, conditional.host_scores(inside[[0, -1]], model.sides) if inside.size else [])
    nodes = 0
    if isinstance(model, StudentT):
        nodes = _TRACED_NODES
        if not checks.is_traced(jax.tree.leaves(model)):
            nodes = conditional.denominator_nodes(model, z_range)
            nodes = min(padded_size(nodes, least=64, coarse=nodes < 512), conditional.MAX_DENOMINATOR_NODES)
    grid = padded_size(math.ceil(np.ptp(z_range) / spread * 10), least=128)
    ranks = ceil_div(min(max_ranks, model.n), first_passage.BLOCK) * first_passage.BLOCK
    assert model.nulls is not None
    return Sizes(model.nulls, model.sides, step == "up", ranks, levels, grid, nodes, tolerance)


def _thresholds(given: ProcedureLike, n: int, alpha: Scalar, gamma: float, k: int) -> tuple[Any, str]:
    choice = choose_method(given, gamma, k)
    choice.warn_of_idle_rate(gamma, k)
    method = choice.method
    if method is not None and not method.has_constants and not checks.is_traced(alpha):
        thresholds = method.thresholds(Family(n, choice.rate), checks.level(alpha))
        if thresholds is not None:
            return thresholds, method.step
    procedure, alpha = choice.as_procedure(n, "exact_power"), check_alpha(alpha)
    if np.ndim(procedure.constants) != 1:
        raise ValueError("exact_power takes one procedure; map over a stack with jax.vmap")
    if not checks.is_traced([alpha, procedure.constants]):
        return float(alpha) * checks.constants(procedure.constants), procedure.step
    return jnp.where((alpha > 0) & (alpha < 1), alpha, jnp.nan) * jnp.asarray(procedure.constants), procedure.step


class OutOfBudget(ValueError):
    """The power could not be brought within its tolerance."""


def concrete_power(
    thresholds: np.ndarray, step: str, model: OneFactor, max_ranks: int = DEFAULT_RANKS, *, one_shape: bool = False
) -> float:
    """The exact power in float64. With `one_shape`, a search over effects and sample sizes compiles once."""
    model, sizes = jax.tree.map(np.array, model), sizes_for(model, step, thresholds, max_ranks)
    if one_shape and sizes.denominator_nodes:
        sizes = sizes._replace(denominator_nodes=_TRACED_NODES)
    with own_jax_context(x64=True):
        found = own_jit(power_within, "sizes")(design_of(np.array(thresholds), model), sizes)
        power, (in_ranks, otherwise) = jax.device_get(found)
    if in_ranks > TOLERANCE / 2 and np.isnan(power):
        raise OutOfBudget(
            f"more than max_ranks = {max_ranks:,} ranks matter here, as where the count of p-values runs along the "
            "thresholds; raise max_ranks, at a cost that grows as its square, or use jaxmt.simulate"
        )
    if np.isnan(power):
        raise OutOfBudget(
            f"the error of the power may be {otherwise:.1g}, above {TOLERANCE:g}, since rho is too near 1 or the "
            "degrees of freedom are too few; use jaxmt.simulate"
        )
    return float(np.clip(power, 0, 1))


def exact_power(
    procedure: ProcedureLike,
    model: OneFactor,
    *,
    alpha: Scalar,
    gamma: float = 0.05,
    k: int = 1,
    max_ranks: int = DEFAULT_RANKS,
) -> jax.Array:
    """Compute the average power of a step-up or step-down procedure to within 1e-5, with no simulation.

    It runs under `jit`, `vmap` and `grad`, in the constants, α, the effect and ρ; such calls need JAX's x64 flag. It
    checks its own error, and where a concrete call would raise, a traced one gives NaN.

    Args:
        procedure: a `Procedure`, or the name of a method with fixed thresholds.
        model: `Equicorrelated` or `StudentT`, with one effect or a `RandomEffect`.
        alpha: the level, strictly between 0 and 1.
        gamma: the tolerated share of false rejections, for a named `fdp-*` method.
        k: the number of false rejections that makes an error, for a named `fdp-*` or `kfwer-*` method.
        max_ranks: the most ranks at which the procedure is allowed to be likely to stop. Time grows as the square of
            those in use.

    Returns:
        The mean share of the real effects that is rejected, as a JAX scalar; NaN if there are none.

    Raises:
        ValueError: for another model, if the error cannot be kept within 1e-5, or if the call is traced with x64 off.

    Examples:
        >>> import jaxmt
        >>> model = jaxmt.models.Equicorrelated(500, 250, 3)
        >>> round(float(jaxmt.exact_power("fdp-bh-su-mod", model, alpha=0.5)), 4)
        0.5089
    """
    check_counted_model(model, "exact_power")
    if lacking := one_factor.why_not_one_factor(model):
        raise ValueError(f"exact_power needs {lacking}; use jaxmt.simulate")
    if model.n > MAX_N:
        raise ValueError(f"exact_power takes n up to {MAX_N:,}, got {model.n:,}; use jaxmt.simulate")
    max_ranks = checks.whole_number(max_ranks, "max_ranks", 1)
    with in_callers_program():
        thresholds, step = _thresholds(procedure, model.n, alpha, gamma, k)
        if model.nulls == model.n:
            return jnp.asarray(np.nan)
        if not checks.is_traced([thresholds, *jax.tree.leaves(model)]):
            return jnp.asarray(np.float64(concrete_power(thresholds, step, model, max_ranks)))
        if not x64_enabled():
            raise ValueError(
                'under jit, vmap or grad, exact_power needs float64: jax.config.update("jax_enable_x64", True)'
            )
        return power_within(design_of(thresholds, model), sizes_for(model, step, thresholds, max_ranks))[0]
