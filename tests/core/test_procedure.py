import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmt
from jaxmt import FDP, FDR, Procedure
from jaxmt.core import stepwise
from jaxmt.core.stepwise import adjust_by_sorting

steps = pytest.mark.parametrize("step", ["up", "down"])
dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])
on_a_grid = st.sampled_from([0.0, 1.0, 0.01, 0.05, 0.1, 0.25]) | st.floats(1e-30, 1)


def linear(n, step):
    return Procedure(np.arange(1, n + 1) / n, FDR(), step)


@steps
@settings(max_examples=200)
@given(
    p=st.lists(on_a_grid, min_size=7, max_size=7),
    c=st.lists(on_a_grid, min_size=7, max_size=7),
    alpha=st.floats(1e-3, 0.999),
)
def test_adjust_is_the_definition_and_reject_follows_it(p, c, alpha, step):
    p, procedure = np.array(p), Procedure(sorted(c), FDR(), step)
    expected = oracles.adjusted(p, procedure.constants, step)
    np.testing.assert_array_equal(procedure.adjust(p), expected)
    np.testing.assert_array_equal(procedure.reject(p, alpha), expected <= alpha)
    np.testing.assert_array_equal(procedure.adjust(p[::-1])[::-1], expected)
    assert all(len(set(expected[p == value])) == 1 for value in p)


@steps
@dtypes
@pytest.mark.parametrize("n", [37, 300])
@pytest.mark.integration
def test_one_decision_rule_at_the_last_bit(n, dtype, step):
    rng, procedure = (
        np.random.default_rng(n),
        jaxmt.procedure("fdp-rs-su" if step == "up" else "fdp-bh-sd", n),
    )
    decide = jax.jit(lambda p, alpha: (procedure.reject(p, alpha), procedure.adjust(p)))  # constants are folded here
    for alpha in (0.05, 0.29, 0.5):
        on_threshold = (alpha * procedure.constants).astype(dtype)[None].repeat(700, axis=0)
        p = on_threshold + rng.integers(-2, 3, on_threshold.shape).astype(dtype) * np.spacing(on_threshold)
        rank, last = np.arange(n)[None], rng.integers(0, n, (700, 1))
        p = rng.permuted(np.where(rank > last, 1, np.where(rank < last - 2, 0, p)).astype(dtype), axis=1)
        rejected, adjusted = decide(p, alpha)
        assert adjusted.dtype == dtype
        np.testing.assert_array_equal(rejected, adjusted <= alpha)
        np.testing.assert_array_equal(procedure.reject(p, alpha), procedure.adjust(p) <= alpha)


@steps
@dtypes
@pytest.mark.integration
def test_cpu_kernels_equal_the_accelerator_path(dtype, step):
    rng, procedure = np.random.default_rng(1), linear(130, step)
    p = (rng.random((1100, 130)) ** 4).round(4).astype(dtype)
    p[rng.random(p.shape) < 0.02] = np.nan
    expected = adjust_by_sorting(jnp.asarray(p), jnp.asarray(procedure.constants, dtype), step)
    np.testing.assert_array_equal(procedure.adjust(p), expected)
    np.testing.assert_array_equal(procedure.reject(p, 0.1), expected <= 0.1)
    np.testing.assert_array_equal(np.isnan(expected), np.isnan(p))
    plain = stepwise.reject_by_sorting(jnp.asarray(p), jnp.asarray(procedure.constants, dtype), 0.1, step)
    np.testing.assert_array_equal(plain, expected <= 0.1)


@steps
@pytest.mark.parametrize("families", [1, 40])
def test_a_staircase_that_defeats_counting_is_sorted(step, families):
    procedure = linear(2000, step)
    p = 0.1 * procedure.constants + (1e-6 if step == "up" else -1e-6)
    p[:5], p[-7:] = 0, 1
    expected = oracles.count_rejections(p, 0.1 * procedure.constants, step)
    assert expected == (5 if step == "up" else 1993)
    np.testing.assert_array_equal(procedure.count(np.tile(p[::-1], (families, 1)), 0.1), expected)


@steps
@pytest.mark.integration
def test_batches_and_vmaps_equal_loops(step):
    procedure, p = linear(9, step), np.random.default_rng(2).random((4, 9, 5)) ** 3
    expected = np.apply_along_axis(oracles.adjusted, 1, p, procedure.constants, step)
    np.testing.assert_array_equal(procedure.adjust(p, axis=1), expected)
    np.testing.assert_array_equal(jax.vmap(jax.vmap(procedure.adjust, 1, 1))(p), expected)
    np.testing.assert_array_equal(procedure.count(p, 0.2, axis=1), (expected <= 0.2).sum(axis=1))
    alphas = jnp.array([0.05, 0.2, 0.5, 1.0])
    np.testing.assert_array_equal(
        jax.vmap(lambda p, a: procedure.reject(p, a, 0))(p, alphas), expected <= alphas[:, None, None]
    )
    stacked = jax.tree.map(lambda c: jnp.stack([c, c / 2]), procedure)
    halved = jax.vmap(lambda procedure: procedure.reject(p, 0.4, 1))(stacked)
    np.testing.assert_array_equal(halved, [expected <= 0.4, expected <= 0.2])


@steps
def test_gradients_of_adjust(step):
    rng = np.random.default_rng(3)
    p, c, weights = rng.random(12) * 0.05, np.sort(rng.random(12)) + 0.1, rng.random(12)
    total = jax.jit(lambda p, c: Procedure(c, FDR(), step).adjust(p) @ weights)
    dp, dc = rng.normal(size=(2, 12)) * 1e-8
    by_p, by_c = jax.grad(total, (0, 1))(p, c)
    assert 2 * (by_p @ dp + by_c @ dc) == pytest.approx(float(total(p + dp, c + dc) - total(p - dp, c - dc)), rel=1e-5)
    p[:2], c[0] = (0, np.nan), 0
    gradients = jax.grad(lambda p, c: jnp.nansum(Procedure(c, FDR(), step).adjust(p)), (0, 1))(p, c)
    assert np.isfinite(gradients).all()


@steps
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_for_accelerators_without_callbacks(platform, step, x64_off):
    def everything(c, p):
        procedure = Procedure(jaxmt.rescale(c, FDP(0.1), step), FDP(0.1), step)
        return jax.vmap(lambda p: procedure.reject(p, 0.1))(p), procedure.adjust(p), procedure.count(p, 0.1)

    text = jax.export.export(jax.jit(everything), platforms=[platform])(
        jnp.arange(100.0), jnp.ones((8, 100))
    ).mlir_module()
    assert "custom_call" not in text
    assert "stablehlo.sort" in text


def test_is_a_pytree_with_one_leaf_and_cannot_be_changed():
    procedure = jaxmt.procedure("fdp-bh-sd", 4)
    assert procedure is jaxmt.procedure("fdp-bh-sd", 4, gamma=1 / 20)
    assert len(jax.tree.leaves(procedure)) == 1
    with pytest.raises(ValueError, match="read-only"):
        procedure.constants[0] = 1


def test_empty_families_and_batches():
    assert jaxmt.procedure("fdp-bh-sd-mod", 0).count(np.zeros((3, 0)), 0.1).tolist() == [0, 0, 0]
    assert linear(3, "up").adjust(np.zeros((0, 3))).shape == (0, 3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Procedure([0.2, 0.1], FDR(), "up"), "nondecreasing"),
        (lambda: Procedure([-1, 0.1], FDR(), "up"), "negative"),
        (lambda: Procedure([0.1], FDR(), "up", assumes=""), "assumes"),
        (lambda: linear(3, "up").reject([0.1, 0.2], 0.1), "length 2"),
        (lambda: linear(2, "up").reject([0.1, 0.2], 1), "alpha"),
        (lambda: linear(2, "up").adjust([0.1, 1.2]), "position 1 is 1.2"),
        (lambda: linear(2, "up").adjust([0.1, 0.2], axis=1), "axis"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@steps
@pytest.mark.integration
def test_relaxation_tends_to_the_decision(step):
    procedure, p = linear(20, step), np.random.default_rng(4).random((200, 20)) ** 3
    p[0, :2] = 0, np.nan
    hard = procedure.reject(p, 0.2)
    errors = [
        float(abs(jaxmt.soft_reject(procedure, p, 0.2, temperature=t) - hard).mean()) for t in (1, 0.1, 0.01, 1e-7)
    ]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 1e-12

    total = jax.jit(lambda c: jaxmt.soft_reject(Procedure(c, FDR(), step), p, 0.2).sum())
    c, change = procedure.constants, 1e-7 * np.cos(np.arange(20))
    assert 2 * jax.grad(total)(c) @ change == pytest.approx(float(total(c + change) - total(c - change)), rel=1e-5)


def test_a_tpu_gets_no_bitcast_of_64_bits():
    procedure, p = jaxmt.procedure("bh", 20), jax.ShapeDtypeStruct((8, 20), np.float64)
    exported = jax.export.export(jax.jit(lambda p: procedure.reject(p, 0.05)), platforms=["tpu"])(p)
    assert "bitcast_convert" not in exported.mlir_module()
