"""Sort each family, adjust it, and put the results back in order."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxmt._jax.arrays import for_each_family, namespace, running_max, running_min_from_right
from jaxmt._jax.types import Array, ArrayT, Step
from jaxmt.core.scales import Scale
from jaxmt.methods.family import Families, Family, Ranked, Setting

Rule = Callable[[Ranked], Array]


def sort_families(families: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
    """Each row's order, as positions in the flattened array, and its sorted values, with NaN last."""
    rows, length = families.shape
    flat = families.reshape(-1)
    if rows > 1 or length < 2**14 or scale.name != "p":
        order = np.argsort(families, axis=-1) + length * np.arange(rows)[:, None]
        return order, flat[order]
    # NumPy sorts values several times faster than it argsorts. So the index rides in the lowest bits, and a
    # stable sort, which is quick on nearly sorted input, mends the few places where those bits mattered.
    index_bits = (1 << length.bit_length()) - 1
    order = flat.view(np.int64) & (np.iinfo(np.int64).max - index_bits)
    order |= np.arange(length)
    order.sort()
    order &= index_bits
    ordered = flat[order]
    if (ordered[1:] < ordered[:-1]).any():
        mended = np.argsort(ordered, kind="stable")
        moved = np.flatnonzero(mended != np.arange(length))
        order[moved], ordered[moved] = order[mended[moved]], ordered[mended[moved]]
    return order[None], ordered[None]


def _groups(present: np.ndarray) -> Iterator[tuple[slice | np.ndarray, int]]:
    sizes = np.unique(present)[::-1]  # the largest first, so that a refusal comes before any work
    for size in sizes[sizes > 0]:
        yield slice(None) if sizes.size == 1 else present == size, int(size)


def _in_numpy(rule: Rule, families: Families, setting: Setting) -> np.ndarray:
    """Apply a rule in NumPy. Rows that have the same number of values are worked on together."""
    (values, weights, _), (rate, scale, n) = families, setting
    order, ordered = sort_families(values, scale)
    has_gaps = np.isnan(ordered[:, -1:]).any()
    present = (~np.isnan(ordered)).sum(axis=1) if has_gaps else np.full(len(ordered), ordered.shape[1])
    for rows, size in _groups(present):
        ranked = Ranked(ordered[rows, :size], Family(n or size, rate), scale)
        if weights is not None:
            their_weights = weights.reshape(-1)[order[rows, :size]]
            ranked = ranked._replace(weights=their_weights, can_pass=their_weights > 0)
        ordered[rows, :size] = rule(ranked)
    adjusted = np.empty(values.size)
    adjusted[order] = ordered
    return adjusted.reshape(values.shape)


def _in_jax(rule: Rule, families: Families, setting: Setting) -> Array:
    import jax.numpy as jnp
    from jax import lax

    def of_family(one: Families) -> Array:
        (values, weights, constants), (rate, scale, _) = one, setting
        order = lax.sort_key_val(lax.stop_gradient(values), lax.iota(jnp.int32, values.size))[1]
        ordered = values[order]
        can_pass = ordered < jnp.inf
        ordered = jnp.where(can_pass, ordered, scale.one)  # as 1 they change no other result, and no gradient is NaN
        weights = None if weights is None else weights[order]
        found = rule(Ranked(ordered, Family(setting.sizes(values), rate), scale, weights, constants, can_pass))
        in_order = lax.sort_key_val(order, found.astype(values.dtype), is_stable=False)[1]
        return jnp.where(jnp.isnan(values), jnp.nan, in_order)

    return for_each_family(of_family, families.values.ndim)(families)


def by_rank(rule: Rule, families: Families, setting: Setting) -> Any:
    """Apply a rule to each family sorted, and put its results back in order, with NaN where a value is missing."""
    return (_in_numpy if isinstance(families.values, np.ndarray) else _in_jax)(rule, families, setting)


def from_ratios(ratio: ArrayT, step: Step, scale: Scale) -> ArrayT:
    """Adjusted p-values, from the least level at which each rank meets its own threshold."""
    if isinstance(ratio, np.ndarray):
        np.minimum(ratio, scale.one, out=ratio)
    else:
        ratio = namespace(ratio).where(ratio < scale.one, ratio, scale.one)
    return running_min_from_right(ratio) if step == "up" else running_max(ratio)
