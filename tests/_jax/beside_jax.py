"""Meshes and JAX's switches. These need four devices, so test_beside_jax.py runs them in a process of their own."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxmt
from jaxmt import models
from jaxmt._jax.versions import enable_x64

UP, DOWN = jaxmt.procedure("bh", 20), jaxmt.procedure("fdp-bh-sd", 20)
MODEL = models.Equicorrelated(20, 10, 3)
VALUES = (np.random.default_rng(0).random((8, 36, 20)) ** 4).astype(np.float32)
FUNCTIONS = {
    "reject": lambda p: UP.reject(p, 0.1),
    "adjust": DOWN.adjust,
    "soft": lambda p: jaxmt.soft_reject(DOWN, p, 0.1),
    "rescale": lambda p: jaxmt.rescale(p, jaxmt.FDP(0.1), "down"),
    "correct": lambda p: jaxmt.correct(p, axis=-1).reject,
    "hommel": lambda p: jaxmt.correct(p, "hommel", axis=-1).adjusted,
    "weights": lambda p: jaxmt.correct(p, "holm", axis=-1, weights=1 + p[..., ::-1]).adjusted,
    "gradient": jax.grad(lambda p: UP.adjust(p).sum()),
}
functions = pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)


def mesh_of(kind):
    return jax.make_mesh((2, 2), ("a", "b"), (kind, kind))


def mapped_over_explicit_axis(function, x):
    """The result, or none from a JAX so old that it must refuse in plain words."""
    try:
        return [function(x)]
    except ValueError as error:
        assert jax.__version_info__ < (0, 10) and "cannot vmap this over an explicit mesh axis" in str(error)
        return []


def directly(function, x):
    """Without a trace, `correct` works on the host."""
    return [result for result in [function(x)] if isinstance(result, jax.Array)]


def assert_close(found, expected):
    np.testing.assert_allclose(np.asarray(found, float), np.asarray(expected, float), 1e-4, 1e-6)


@functions
@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_a_batch_keeps_its_sharding_without_a_gather(function, kind):
    p = jax.device_put(VALUES, NamedSharding(mesh_of(kind), P("a", "b")))
    with jax.set_mesh(p.sharding.mesh):
        compiled = jax.jit(function).lower(p).compile()
        results = compiled(p), *directly(function, p), *mapped_over_explicit_axis(jax.vmap(function), p)
    assert not re.search("all-gather|all-to-all", compiled.as_text())
    for result in (
        *results,
        *([] if function is FUNCTIONS["gradient"] else [*directly(function, p), jax.jit(function)(p)]),
    ):
        assert result.sharding.is_equivalent_to(p.sharding, 3)
        assert_close(result, function(VALUES))


@pytest.mark.parametrize("method", ["robust", "fdp-rs-sd"])
def test_bounds_for_a_sharded_batch(method):
    mapped = jax.vmap(lambda p: jaxmt.posthoc(p, method, alpha=0.3).largest(0.2))
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        split = jax.device_put(VALUES[0], P("a"))
        results = jax.jit(mapped)(split), jax.jit(jax.shard_map(mapped, in_specs=P("a"), out_specs=P("a")))(split)
    for result in results:
        assert_close(result, [jaxmt.posthoc(p, method, alpha=0.3).largest(0.2) for p in VALUES[0]])


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_families_may_be_split_or_lie_along_another_axis(kind):
    p = jax.device_put(VALUES.swapaxes(1, 2), NamedSharding(mesh_of(kind), P("a", "b")))
    result = UP.reject(p, 0.1, axis=1)
    assert result.sharding.is_equivalent_to(p.sharding, 3)
    assert_close(result, UP.reject(VALUES, 0.1).swapaxes(1, 2))
    assert_close(UP.count(p, 0.1, axis=1), jaxmt.correct(p, "bh", alpha=0.1, axis=1).count)


@functions
def test_inside_shard_map(function):
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        result = jax.jit(jax.shard_map(function, in_specs=P("a"), out_specs=P("a")))(jax.device_put(VALUES, P("a")))
    assert_close(result, function(VALUES))


@pytest.mark.parametrize(
    "function",
    [
        lambda alpha: DOWN.reject(VALUES[0], alpha),
        lambda alpha: jaxmt.correct(VALUES[0, 0], "storey", alpha=alpha).count,
        lambda alpha: jaxmt.posthoc(VALUES[0, 0], "simes", alpha=alpha).largest(0.3),
        lambda alpha: jaxmt.exact(UP, MODEL, alpha=alpha).power,
        lambda alpha: models.StudentT(20, 10, 3, 5).sample(jax.random.key((100 * alpha).astype(int))),
        lambda alpha: models.AR1(20, 10, alpha).sample(jax.random.key((100 * alpha).astype(int))),
    ],
    ids=["reject", "correct", "simes", "exact", "StudentT", "AR1"],
)
def test_a_sharded_parameter(function):
    levels, mapped = np.array([0.01, 0.05, 0.2, 0.5], np.float32), jax.vmap(function)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        split = jax.device_put(levels, P("a"))
        results = mapped_over_explicit_axis(jax.jit(mapped), split)
        results.append(jax.jit(jax.shard_map(mapped, in_specs=P("a"), out_specs=P("a")))(split))
    for result in results:
        assert_close(result, jax.jit(mapped)(levels))


def everything():
    with jax.transfer_guard("allow"):
        p, key = jnp.asarray(VALUES[0]), jax.random.key(0)
    start, law = jaxmt.procedure("fdp-bh-su", 20), jaxmt.exact(UP, MODEL, alpha=0.1)
    rule = jaxmt.Rule(lambda p, alpha: p < alpha, jaxmt.FDR())
    kinds = MODEL, models.StudentT(20, 10, 3, 5), models.Correlated(np.eye(20), 10, 3)
    return [
        UP.count(p, 0.1),
        DOWN.adjust(p),
        jaxmt.soft_reject(UP, p, 0.1),
        jaxmt.matrix(20, start.rate, "up"),
        jaxmt.bounds(start.constants, start.rate, "up"),
        law.power,
        law.rate(jaxmt.FWER()),
        jaxmt.correct(p, axis=1).count,
        jax.jit(lambda p: jaxmt.correct(p, "hommel", axis=1).count)(p),
        jax.jit(jax.vmap(lambda p: jaxmt.posthoc(p).discoveries(p < 0.1)))(p),
        jaxmt.improve(start.constants, start.rate, "up").objective,
        *(model.sample(key) for model in (*kinds, models.LeastFavorable(start, 5, 0.1))),
        jaxmt.simulate([UP, "hommel", rule], MODEL, alpha=0.1, reps=100, seed=key).power,
        jaxmt.detectable_effect(UP, MODEL, alpha=0.1),
        jaxmt.resample(np.sin(np.arange(360.0) ** 2).reshape(9, 40) + 0.8, resamples=300, seed=key)
        .posthoc(0.3)
        .curve(),
    ]


@pytest.fixture(scope="module")
def expected():
    return everything()


SWITCHES = {
    "float32": lambda: [
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_nans(True),
        jax.transfer_guard("disallow"),
        jax.default_matmul_precision("bfloat16"),
    ],
    "float64 on a mesh": lambda: [
        enable_x64(True),
        jax.numpy_dtype_promotion("strict"),
        jax.set_mesh(mesh_of(AxisType.Explicit)),
    ],
}


@pytest.mark.parametrize("switches", SWITCHES.values(), ids=SWITCHES)
def test_under_the_callers_switches(switches, expected):
    with contextlib.ExitStack() as stack:
        for switch in switches():
            stack.enter_context(switch)
        found = everything()
    for a, b in zip(found, expected, strict=True):
        assert_close(a, b)
