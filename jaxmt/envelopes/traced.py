"""`posthoc` on traced input. Every array has the length of the input, with the missing values last."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxmt._jax.sharding import in_callers_program, over_families
from jaxmt._jax.types import Data, Scalar, Size
from jaxmt._jax.versions import varying_like
from jaxmt.core.rates import FDP
from jaxmt.core.scales import Scale
from jaxmt.correction.traced import as_jax_values, as_level
from jaxmt.envelopes import closure
from jaxmt.envelopes.bound import Bound
from jaxmt.envelopes.closure import LocalTests, Passes
from jaxmt.methods.family import Family
from jaxmt.methods.kinds import Stepwise


def _allowed(ordered: jax.Array, passes: Passes, thresholds: int, used: Size, most_nulls: Size) -> jax.Array:
    """As `Envelope.allowed`, for the first `used` of so many thresholds. Each one's count comes by bisection."""
    size, j = ordered.size, lax.iota(jnp.int32, thresholds)

    def narrow(done: jax.Array, counts: jax.Array) -> jax.Array:
        trial = counts + (jnp.int32(1) << (size.bit_length() - 1 - done).astype(jnp.int32))
        return jnp.where((trial <= size) & passes(ordered[jnp.minimum(trial, size) - 1], j), trial, counts)

    counts = lax.fori_loop(0, size.bit_length(), narrow, varying_like(jnp.zeros_like(j), (ordered, used)))
    counts = jnp.where(j < used, lax.cummax(counts), size)
    allowed = jnp.searchsorted(counts, varying_like(lax.iota(jnp.int32, size), counts), side="right")
    return jnp.where(allowed < used, allowed, most_nulls).astype(jnp.int32)


def _of_simes_tests(ordered: jax.Array, n: jax.Array, scale: Scale, alpha: jax.Array, robust: bool) -> jax.Array:
    h = closure.most_nulls_by_simes(ordered, n, scale, alpha, robust=robust)
    passes = closure.simes_thresholds(h, ordered.size, ordered, scale, alpha, robust=robust)[1]
    whole = jnp.minimum(h, ordered.size).astype(jnp.int32)
    return _allowed(ordered, passes, ordered.size, whole, whole)


def _first_accepted(ordered: jax.Array, tests: LocalTests, scale: Scale, alpha: jax.Array) -> jax.Array:
    """The search of `closure`, with masks for its selections and one width of window."""
    size, depths = ordered.size, lax.iota(jnp.int32, tests.reach.size - 1) + 1
    steps = lax.iota(jnp.int32, min(max(closure.LEAST_WINDOW, 2 * depths.size), size)) + 1

    def passes(s: jax.Array, j: jax.Array) -> jax.Array:
        return tests.passes(ordered, jnp.minimum(s, size - 1), j, scale, alpha)

    def onward(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        s = state[0]
        is_witness = passes(s, depths)
        thresholds = scale.of(alpha * tests.constant(s, depths) / tests.bounds[s])
        needed = jnp.searchsorted(thresholds, ordered[jnp.minimum(s + depths, size) - 1])
        best = depths[jnp.where(is_witness, depths - needed, -size).argmax()]
        later = s + steps
        deepest = tests.depth[jnp.minimum(later, size - 1)]
        served = (
            passes(later, s + best - later)
            | passes(later, deepest)
            | passes(later, jnp.broadcast_to(best, later.shape))
        )
        following = jnp.where(served, later[-1] + 1, later).min()
        return jnp.where(is_witness.any(), jnp.minimum(following, size), s), is_witness.any()

    start = varying_like((jnp.int32(0), jnp.array(True)), (ordered, alpha))
    return lax.while_loop(lambda state: state[1] & (state[0] < size), onward, start)[0]


def _of_step_down(ordered: jax.Array, tests: LocalTests, scale: Scale, alpha: jax.Array) -> jax.Array:
    n, s = tests.bounds.size, _first_accepted(ordered[: tests.bounds.size], tests, scale, alpha)
    inside, thresholds = jnp.minimum(s, n - 1), tests.reach.size - 1
    passes = tests.thresholds(inside, thresholds, scale, alpha)[1]
    return _allowed(ordered, passes, thresholds, jnp.where(s < n, tests.depth[inside], 0), n - s)


def _envelope(
    values: jax.Array, tests: LocalTests | None, alpha: jax.Array, scale: Scale, n: int | None, robust: bool
) -> tuple[jax.Array, ...]:
    """The order, the nulls allowed up to each rank, and which ranks end a tie."""
    ordered, order = lax.sort_key_val(values, lax.iota(jnp.int32, values.size))
    untied = jnp.append(ordered[1:] != ordered[:-1], True)
    present = (~jnp.isnan(values)).sum(dtype=jnp.int32).astype(values.dtype)
    ordered = jnp.where(jnp.isnan(ordered), scale.one, ordered)
    if tests is not None:
        return order, _of_step_down(ordered, tests, scale, alpha), untied
    return (
        order,
        _of_simes_tests(ordered, present if n is None else jnp.full_like(present, n), scale, alpha, robust),
        untied,
    )


def posthoc_traced(
    p: Data, record: Stepwise | None, rate: FDP, alpha: Scalar, scale: Scale, n: int | None, **facts: Any
) -> Bound:
    with in_callers_program():
        values = jnp.atleast_1d(as_jax_values(p, scale))
        if values.ndim > 1:
            raise ValueError(f"posthoc takes one family, but p has shape {values.shape}; map over them with jax.vmap")
        (level, valid), size = as_level(alpha, values.dtype), values.size
        missing = jnp.isnan(values).sum(dtype=jnp.int32)
        valid = valid & ~scale.outside(values).any() & (True if n is None else size - missing <= min(n, size))
        n, tests = size if n is None and record is not None else n, None
        if record is not None and n:
            on_host = closure.local_tests(record, Family(n, rate))
            on_host = on_host._replace(bounds=on_host.bounds.clip(jnp.finfo(values.dtype).tiny))
            dtypes = values.dtype, values.dtype, jnp.int32, jnp.int32
            tests = lax.optimization_barrier(LocalTests._make(map(jnp.asarray, on_host, dtypes)))
        inner = lax.stop_gradient(scale.flip(values))
        inner = jnp.where(inner > scale.one, scale.one, inner)
        if size:
            is_robust = facts["assumes"] is None
            order, allowed, untied = over_families(_envelope, inner, (tests, level), 0, scale, n, is_robust)
        else:
            order, allowed, untied = jnp.zeros(0, jnp.int32), jnp.zeros(0, jnp.int32), jnp.zeros(0, bool)
        facts |= {
            "p": values,
            "alpha": jnp.asarray(alpha),
            "n": size - missing if n is None else jnp.full_like(missing, n, jnp.int32 if n < 2**31 else float),
            "missing": missing,
            "allowed": jnp.where(valid, allowed, size),
        }
        return Bound(scale=scale.name, order=order, untied=untied, valid=valid, **facts)
