"""Gradient ascent on power, over parameters that always give valid constants."""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxmt._host.runtime import progress_bar
from jaxmt._jax.arrays import ceil_div, running_max
from jaxmt._jax.devices import own_jit
from jaxmt._jax.pytree import replace_unchecked
from jaxmt._jax.types import PyTree, Scalar
from jaxmt.core.criterion import bounds
from jaxmt.core.procedure import Procedure
from jaxmt.core.soft_steps import safe_log
from jaxmt.core.validity import largest_bound
from jaxmt.lp.problem import Slack

_SOFTNESS = 0.03, 0.0005  # of the maximum over the rows, at the first and the last step


class Region(NamedTuple):
    """The constants between `floor` and `ceiling` that take no more than each row's slack."""

    floor: jax.Array
    ceiling: jax.Array
    slack: jax.Array


class Run(NamedTuple):
    log_steps: PyTree
    state: optax.OptState
    history: list[float]

    @property
    def parameters(self) -> np.ndarray:
        return np.asarray(getattr(self.log_steps, "slow", self.log_steps))

    def constants(self, region: Region, like: Procedure) -> np.ndarray:
        return np.asarray(jax.jit(_constants)(self.parameters, region, like, 1e-9))


def _constants(log_steps: jax.Array, region: Region, like: Procedure, softness: Scalar) -> jax.Array:
    """Valid constants from any parameters, so that the optimiser needs no projection."""
    climb = jnp.cumsum(jnp.exp(log_steps))
    # Each constant is one step above the greater of its left neighbour and its floor.
    lift = region.floor - jnp.pad(climb[:-1], (1, 0))
    raw = climb + running_max(lift)
    gain = jnp.minimum(raw, region.ceiling) - region.floor
    load = jnp.where(region.slack > 0, bounds(gain, like.rate, like.step) / jnp.maximum(region.slack, 1e-30), 0)
    worst = jnp.exp(softness * jax.nn.logsumexp(safe_log(load) / softness))
    # Above a floor the gain may only shrink: stretching it could break the order.
    return region.floor + gain / jnp.where(region.floor[-1] > 0, jnp.maximum(worst, 1), worst)


def _has_two_copies(state: optax.OptState) -> bool:
    def is_lookahead(part: object) -> bool:
        return isinstance(part, optax.LookaheadState)

    return any(map(is_lookahead, jax.tree.leaves(state, is_lookahead)))


def _first_run(log_steps: jax.Array, optimizer: optax.GradientTransformation) -> Run:
    """optax.lookahead alone wants its parameters in a fast and a slow copy."""
    both = optax.LookaheadParams.init_synced(log_steps)
    try:
        state = optimizer.init(both)
    except (TypeError, AttributeError, ValueError):
        state = None
    return Run(both, state, []) if _has_two_copies(state) else Run(log_steps, optimizer.init(log_steps), [])


def _step(
    log_steps: PyTree,
    state: optax.OptState,
    setting: PyTree,
    step: int,
    done: float,
    optimizer: optax.GradientTransformation,
) -> tuple[PyTree, optax.OptState, jax.Array]:
    start, region, objectives, weights, alpha = setting

    def loss(log_steps: jax.Array) -> jax.Array:
        softness = _SOFTNESS[0] * (_SOFTNESS[1] / _SOFTNESS[0]) ** done
        trial = replace_unchecked(start, constants=_constants(log_steps, region, start, softness))
        return -jnp.stack([objective(trial, alpha, step, done) for objective in objectives]).astype(float) @ weights

    value, gradient = jax.value_and_grad(loss)(getattr(log_steps, "fast", log_steps))
    update = optax.with_extra_args_support(optimizer).update
    change, state = update(gradient, state, log_steps, value=value, grad=gradient, value_fn=loss)
    return optax.apply_updates(log_steps, change), state, value


@lru_cache(maxsize=8)  # a new optimiser object would compile the step again
def default_optimizer(steps: int, rate: float) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(rate, steps, 0.02), b1=0.8, b2=0.95, eps=1e-12)


def first_parameters(start: Procedure, slack: Slack) -> list[np.ndarray]:
    """Power has local optima, so there are several: the start, and constants that are flat or shaped like Holm's."""
    rank = np.arange(1.0, start.n + 1)
    # Neighbours get a real step between them, since a step of 0 would have no gradient.
    least = 0.1 / largest_bound(rank, start.rate, start.step)
    if slack.start.any():
        return [np.log(np.full(start.n, least))]
    others = [c / largest_bound(c, start.rate, start.step) for c in (np.ones(start.n), 1 / rank[::-1])]
    return [np.log(np.diff(c, prepend=0) + least) for c in (start.constants, *others)]


def climb(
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

    def onward(run: Run, until: int) -> Run:
        log_steps, state, history = run
        for step in range(len(history), until):
            done = since + (1 - since) * step / steps
            log_steps, state, loss = own_jit(_step, "optimizer")(log_steps, state, setting, step, done, optimizer)
            history.append(-float(loss))
            if not (np.isfinite(history[-1]) and np.isfinite(log_steps).all()):
                raise ValueError(
                    f"the loss or the parameters turned non-finite at step {step}; use a smaller learning rate, "
                    "and check that the models give finite p-values"
                )
            advance(1)
        return Run(log_steps, state, history)

    race = ceil_div(steps, 3)
    with progress_bar(steps + race * (len(firsts) - 1), "optimize", "step", progress) as advance:
        runs = [onward(_first_run(jnp.asarray(first), optimizer), race) for first in firsts]
        return onward(max(runs, key=lambda run: run.history[-1]), steps)
