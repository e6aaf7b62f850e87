"""From a block of replicates, one in each row, to V and R and the user's metrics.

Rows are padded to a width and procedures to a capacity, with the true numbers as data, so that few shapes compile.
"""

from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxmt._jax.cpu import lanes, replicates
from jaxmt._jax.types import ArrayT
from jaxmt._jax.user_functions import TracedFunction
from jaxmt.core.rates import Rate
from jaxmt.core.scales import SCALES
from jaxmt.methods.family import Families, Setting
from jaxmt.methods.kinds import ByCutoff, Method
from jaxmt.power.models.base import as_jax_key

Entries = dict[str, jax.Array]  # what the replicates hold, by name
Metrics = dict[str, TracedFunction]


class Found(NamedTuple):
    counts: Any  # V and R, as (replicate, procedure, 2)
    metrics: dict[str, Any]


class Steps(NamedTuple, Generic[ArrayT]):
    """Step-up and step-down procedures. Only the first `used` are real."""

    cutoffs: ArrayT  # (procedure, rank) on the scale of the scores; −∞ past n
    step_up: ArrayT
    used: ArrayT


def _keys(scores: jax.Array) -> jax.Array:
    """Floats of either sign as integers of the same order, with NaN last."""
    raw = lanes.bits(scores)
    top = jnp.iinfo(raw.dtype).max
    return jnp.where(jnp.isnan(scores), top, jnp.where(raw < 0, raw ^ top, raw))


def cutoff_keys(cutoffs: jax.Array, like: jax.Array) -> jax.Array:
    return _keys(cutoffs.astype(f"float{8 * like.dtype.itemsize}")) | 1


def marked_keys(scores: jax.Array, null: jax.Array) -> jax.Array:
    """Keys to sort by. Each gives up its last bit to say whether its hypothesis is true."""
    return (_keys(scores) & ~1) + null


def stepwise_on_cpu(steps: Steps, block: tuple[jax.Array, jax.Array]) -> jax.Array:
    """V and R as (replicate, procedure, 2), from the rows that are worth sorting: their sorted keys and numbers."""
    cutoffs = cutoff_keys(steps.cutoffs[:, : block[0].shape[1]], block[0])
    return replicates.count_stepwise(*block, cutoffs, steps.step_up, steps.used)


def stepwise(steps: Steps, keys: jax.Array) -> jax.Array:
    """The same from `marked_keys`, for an accelerator, which wants no loop."""
    ordered = lax.sort(keys, is_stable=False).T
    rejections = lanes.count_rejections(ordered[None] <= cutoff_keys(steps.cutoffs, keys)[:, :, None], steps.step_up)
    rejected = lax.iota(jnp.int32, len(ordered))[None, :, None] < rejections[:, None]
    false_rejections = jnp.sum(rejected & (ordered & 1 == 1)[None], axis=1, dtype=jnp.int32)
    return jnp.stack([false_rejections.T, rejections.T], axis=2)


def stepwise_by_counting(steps: Steps, keys: jax.Array) -> jax.Array:
    """The same for a few hypotheses, with no sort: rank r passes if at least r keys are within its cutoff."""
    cutoffs, columns = cutoff_keys(steps.cutoffs, keys), jnp.unstack(keys, axis=1)

    def within(cutoff: jax.Array, only: Any = lambda column: True) -> Any:
        return sum(((column <= cutoff) & only(column)).astype(jnp.int32) for column in columns)

    def decide(procedure: tuple[jax.Array, jax.Array]) -> jax.Array:
        (own, step_up), rejections = procedure, jnp.zeros(len(keys), jnp.int32)
        last = jnp.full(len(keys), jnp.iinfo(keys.dtype).min)
        for rank, cutoff in enumerate(jnp.unstack(own), 1):
            goes_on = (within(cutoff) >= rank) & (step_up | (rejections == rank - 1))
            rejections, last = jnp.where(goes_on, rank, rejections), jnp.where(goes_on, cutoff, last)
        # One result, since XLA would do the work again for a second.
        return within(last, lambda column: column & 1 == 1) << 8 | rejections

    packed = lax.map(decide, (cutoffs, steps.step_up)).T
    return jnp.stack([packed >> 8, packed & 255], axis=2)


def measured(metrics: Metrics, reject: jax.Array, null: jax.Array, n: int | None) -> dict[str, jax.Array]:
    """As (replicate, procedure, ...), from rejections of that shape and the truth of each replicate."""
    return {
        name: jax.vmap(jax.vmap(metric, (0, None)))(reject[..., :n], null[:, :n]) for name, metric in metrics.items()
    }


def stepwise_metrics(
    shared: tuple[Steps, Metrics], block: tuple[jax.Array, jax.Array], *, n: int, procedures: int
) -> dict[str, jax.Array]:
    """From the keys, and V and R: a procedure rejects all that is within its threshold at R."""
    (steps, metrics), (keys, counts) = shared, block
    rejections, cutoffs = counts[:, :procedures, 1], cutoff_keys(steps.cutoffs[:procedures], keys)
    last = cutoffs[jnp.arange(procedures), jnp.maximum(rejections - 1, 0)]
    reject = (keys[:, None, :n] <= last[..., None]) & (rejections > 0)[..., None]
    return measured(metrics, reject, keys & 1 == 1, n)


def _found(reject: jax.Array, null: jax.Array, metrics: Metrics, n: int | None) -> Found:
    both = reject & null[:, : reject.shape[1]], reject
    counts = jnp.stack([marks.sum(axis=1, dtype=jnp.int32) for marks in both], axis=1)
    return Found(counts[:, None], measured(metrics, reject[:, None], null, n))


def adaptive(
    shared: tuple[Method, jax.Array, jax.Array, Metrics], block: Entries, *, n: int | None, rate: Rate
) -> Found:
    """A method that looks at the data. One that sorts gets a sorted copy on a CPU, from the host."""
    (method, size, alpha, metrics), p = shared, block["p"]
    size, alpha = size.astype(p.dtype), alpha.astype(p.dtype)
    if "sorted" in block and isinstance(method, ByCutoff):
        group = replicates.lanes_at_once(p)

        def cutoffs(rows: jax.Array) -> jax.Array:
            return method.cutoff(
                jnp.where(jnp.isnan(rows), jnp.inf, rows).T, jnp.full(group, size), jnp.full(group, alpha)
            )

        reject = p <= lax.map(cutoffs, block["sorted"].reshape(-1, group, p.shape[1])).reshape(-1, 1)
    else:
        setting = Setting(rate, SCALES["p"], size)  # type: ignore[arg-type]
        reject = method.reject(p, setting, alpha)
        reject = method.adjust(Families(p), setting) <= alpha if reject is None else reject
    return _found(reject, block["null"], metrics, n)


def for_a_rule(block: Entries, n: int) -> Entries:
    """Without the padding, and with a key as JAX has them."""
    entries = {name: values[:, :n] if name in ("p", "null") else values for name, values in block.items()}
    return entries | ({"key": as_jax_key((block["key"][:, 0], block["key"][:, 1]))} if "key" in block else {})


def by_rule(
    shared: tuple[TracedFunction, Entries, jax.Array, Metrics], block: Entries, *, n: int, inputs: tuple[str, ...]
) -> Found:
    (rule, parameters, alpha, metrics), entries = shared, for_a_rule(block, n)
    own = {name: values for name, values in entries.items() if name in inputs}
    reject = jax.vmap(lambda own: rule(parameters | own, alpha), axis_size=len(block["null"]))(own)
    return _found(reject, block["null"], metrics, n)
