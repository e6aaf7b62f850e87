"""A PDLP-style solver: reflected Halpern primal-dual steps, with restarts and an adaptive primal weight.

It maximises objective · x subject to K x ≤ limit and 0 ≤ x ≤ cap, sees K only through products, and runs
under jit and vmap. K must be scaled to a norm of at most 1, as `jaxmt.lp.scaling` does.

References: Applegate et al. (2021), "Practical large-scale linear programming using primal-dual hybrid
gradient"; Lu and Yang (2024), "Restarted Halpern PDHG for linear programming".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmt.lp.program import Dense, Operator, PrimalDual, Program

__all__ = ["STEPS_PER_CHECK", "Dense", "Operator", "PrimalDual", "Program", "State", "init", "solve"]

STEPS_PER_CHECK = 40
_STEP = 0.998
_SUFFICIENT_DECAY, _NECESSARY_DECAY, _LONGEST_SHARE = 0.2, 0.8, 0.36


class State(NamedTuple):
    solution: PrimalDual  # the last projected point: inside the box, with y ≥ 0
    iterate: PrimalDual
    anchor: PrimalDual
    weight: jax.Array  # the ratio of the dual step to the primal one is its square
    anchor_residual: jax.Array
    last_residual: jax.Array
    since_restart: jax.Array
    iterations: jax.Array
    error: jax.Array  # the larger of the solution's relative gap and relative infeasibility


def _norm(v: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.sum(v * v))


def _ratio(top: jax.Array, bottom: jax.Array, otherwise: float | jax.Array) -> jax.Array:
    return jnp.where((top > 0) & (bottom > 0), top / jnp.where(bottom > 0, bottom, 1), otherwise)


@jax.jit
def init(program: Program) -> State:
    origin = PrimalDual(jnp.zeros_like(program.objective), jnp.zeros_like(program.limit))
    unknown, zero = jnp.full((), jnp.inf, program.limit.dtype), jnp.zeros((), jnp.int32)
    weight = _ratio(_norm(program.objective), _norm(program.limit), 1)
    return State(origin, origin, origin, weight, unknown, unknown, zero, zero, unknown)


def _project(program: Program, point: PrimalDual, weight: jax.Array) -> PrimalDual:
    """One primal-dual hybrid gradient step."""
    ascent = program.objective - program.operator.rmatvec(point.y)
    x = jnp.clip(point.x + _STEP / weight * ascent, 0, program.cap)
    excess = program.operator.matvec(2 * x - point.x) - program.limit
    return PrimalDual(x, jnp.maximum(point.y + _STEP * weight * excess, 0))


def _error(program: Program, point: PrimalDual) -> jax.Array:
    reduced = jnp.maximum(program.objective - program.operator.rmatvec(point.y), 0)
    primal = jnp.sum(program.objective * point.x)
    dual = jnp.sum(program.limit * point.y) + jnp.sum(program.cap * reduced)
    excess = jnp.maximum(program.operator.matvec(point.x) - program.limit, 0)
    gap = _ratio(jnp.abs(dual - primal), jnp.abs(dual) + jnp.abs(primal), 0)
    return jnp.maximum(gap, _ratio(_norm(excess), _norm(program.limit) + _norm(point.x), 0))


def _advance(program: Program, state: State, steps: jax.Array) -> State:
    """A block of steps, then the choice whether to restart."""

    def step(index: jax.Array, point: PrimalDual) -> PrimalDual:
        pull = 1 / (state.since_restart + index + 2).astype(point.x.dtype)
        return jax.tree.map(
            lambda new, old, anchor: (1 - pull) * (2 * new - old) + pull * anchor,
            _project(program, point, state.weight),
            point,
            state.anchor,
        )

    def distances(a: PrimalDual, b: PrimalDual) -> tuple[jax.Array, jax.Array]:
        return _norm(a.x - b.x), _norm(a.y - b.y)

    iterate = jax.lax.fori_loop(0 * steps, steps, step, state.iterate)
    solution = _project(program, iterate, state.weight)
    dx, dy = distances(solution, iterate)
    residual = jnp.sqrt(state.weight * dx**2 + dy**2 / state.weight)
    since_restart, iterations = state.since_restart + steps, state.iterations + steps
    restart = (
        (residual <= _SUFFICIENT_DECAY * state.anchor_residual)
        | ((residual <= _NECESSARY_DECAY * state.anchor_residual) & (residual > state.last_residual))
        | (since_restart.astype(dx.dtype) >= _LONGEST_SHARE * iterations.astype(dx.dtype))
    )
    dx, dy = distances(solution, state.anchor)
    weight = jnp.sqrt(state.weight * _ratio(dy, dx, state.weight))
    error = _error(program, solution)
    onward = State(
        solution,
        iterate,
        state.anchor,
        state.weight,
        state.anchor_residual,
        residual,
        since_restart,
        iterations,
        error,
    )
    afresh = onward._replace(
        iterate=solution,
        anchor=solution,
        weight=weight,
        anchor_residual=residual,
        since_restart=0 * iterations,
    )
    return jax.tree.map(lambda a, b: jnp.where(restart, a, b), afresh, onward)


@jax.jit
def solve(program: Program, state: State, tolerance: jax.Array, max_iterations: jax.Array) -> State:
    """Continue from `state` until its error is within `tolerance` or it has made `max_iterations` in all."""
    return jax.lax.while_loop(
        lambda now: (now.error > tolerance) & (now.iterations < max_iterations),
        lambda now: _advance(
            program, now, jnp.minimum(STEPS_PER_CHECK, max_iterations - now.iterations).astype("int32")
        ),
        state,
    )
