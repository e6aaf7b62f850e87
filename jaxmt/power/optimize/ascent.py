"""Gradient ascent on power, over parameters that need no projection."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxmt._host.runtime import progress_bar
from jaxmt._jax.arrays import ceil_div
from jaxmt._jax.devices import own_jit
from jaxmt._jax.types import PyTree

Goal = Callable[[jax.Array, PyTree, int, float], jax.Array]
"""The power, from the parameters, a setting, the step's number and the share of the way that is done."""


class Run(NamedTuple):
    parameters: PyTree
    state: optax.OptState
    history: list[float]

    @property
    def found(self) -> np.ndarray:
        has_two_copies = isinstance(self.parameters, optax.LookaheadParams)
        return np.asarray(self.parameters.slow if has_two_copies else self.parameters)


def _has_two_copies(state: optax.OptState) -> bool:
    def is_lookahead(part: object) -> bool:
        return isinstance(part, optax.LookaheadState)

    return any(map(is_lookahead, jax.tree.leaves(state, is_lookahead)))


def _first_run(parameters: jax.Array, optimizer: optax.GradientTransformation) -> Run:
    """Start the optimiser. optax.lookahead alone wants its parameters in a fast and a slow copy."""
    both = optax.LookaheadParams.init_synced(parameters)
    try:
        state = optimizer.init(both)
    except (TypeError, AttributeError, ValueError):
        state = None
    return Run(both, state, []) if _has_two_copies(state) else Run(parameters, optimizer.init(parameters), [])


def _step(
    parameters: PyTree,
    state: optax.OptState,
    setting: PyTree,
    step: int,
    done: float,
    optimizer: optax.GradientTransformation,
    goal: Goal,
) -> tuple[PyTree, optax.OptState, jax.Array]:
    def loss(parameters: jax.Array) -> jax.Array:
        return -goal(parameters, setting, step, done)

    current = parameters.fast if isinstance(parameters, optax.LookaheadParams) else parameters
    value, gradient = jax.value_and_grad(loss)(current)
    update = optax.with_extra_args_support(optimizer).update
    change, state = update(gradient, state, parameters, value=value, grad=gradient, value_fn=loss)
    return optax.apply_updates(parameters, change), state, value


@lru_cache(maxsize=8)  # a new optimiser object would compile the step again
def default_optimizer(steps: int, rate: float) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(rate, steps, 0.02), b1=0.8, b2=0.95, eps=1e-12)


def gradient_ascent(
    goal: Goal,
    firsts: list[np.ndarray],
    setting: PyTree,
    optimizer: optax.GradientTransformation,
    steps: int,
    progress: bool | None,
    since: float = 0,
) -> Run:
    """Race the starting points for a third of the steps, and finish with the leader.

    `since` is the share of the way from soft to hard constraints that an earlier climb has gone.
    """
    take_step = own_jit(_step, "optimizer", "goal")

    def onward(run: Run, until: int) -> Run:
        parameters, state, history = run
        for step in range(len(history), until):
            done = since + (1 - since) * step / steps
            parameters, state, loss = take_step(parameters, state, setting, step, done, optimizer, goal)
            history.append(-float(loss))
            if not (np.isfinite(history[-1]) and np.isfinite(parameters).all()):
                raise ValueError(
                    f"the loss or the parameters turned non-finite at step {step}; use a smaller learning rate, "
                    "and check that the models give finite p-values"
                )
            advance(1)
        return Run(parameters, state, history)

    race = ceil_div(steps, 3)
    with progress_bar(steps + race * (len(firsts) - 1), "optimize", "step", progress) as advance:
        runs = [onward(_first_run(jnp.asarray(first), optimizer), race) for first in firsts]
        return onward(max(runs, key=lambda run: run.history[-1]), steps)
