import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracles import QUICK_COMPILE, ROOT

import jaxmt
from jaxmt._jax.arrays import scatter_add
from jaxmt._jax.versions import enable_x64, known_options
from jaxmt.models import Custom, Equicorrelated

pytestmark = pytest.mark.every_jax
PROCEDURE, MODEL = jaxmt.procedure("fdp-bh-su", 10), Equicorrelated(10, 5, 3)
P = np.linspace(0.001, 0.2, 10)


@pytest.mark.slow
@pytest.mark.parametrize("part", ["switches", "not switches"])
def test_meshes_and_switches(part):
    command = [sys.executable, "-m", "pytest", "-q", "--noconftest", ROOT / "tests/_jax/beside_jax.py", "-k", part]
    flags = " ".join(f"--{name}={value}".lower() for name, value in QUICK_COMPILE.items())
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4", "XLA_FLAGS": flags}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout


@pytest.mark.integration
def test_a_live_jitted_function_does_not_clash_with_float64(x64_off):
    alive = [jax.jit(PROCEDURE.reject), jax.jit(lambda p, alpha: p <= alpha * PROCEDURE.constants)]
    before = [function(P, 0.5) for function in alive]
    assert 2 < jaxmt.detectable_effect(PROCEDURE, MODEL, alpha=0.5) < 4
    with enable_x64(True):
        np.testing.assert_array_equal(PROCEDURE.reject(P, 0.5), before[0])


def test_named_procedures_stack_and_names_survive_jit():
    holm, bonferroni = (jaxmt.procedure(name, 10) for name in ("holm", "bonferroni"))
    stacked = jax.tree.map(lambda *constants: jnp.stack(constants), holm, bonferroni, holm)
    np.testing.assert_array_equal(jax.vmap(lambda each: each.adjust(P))(stacked)[1], bonferroni.adjust(P))
    assert stacked.name is None
    same = jax.jit(lambda procedure: procedure)
    assert [same(each).name for each in (holm, bonferroni, holm)] == ["holm", "bonferroni", "holm"]
    with pytest.raises(ValueError, match="PRDS"):
        jax.tree.map(jnp.add, jaxmt.procedure("bh", 10), jaxmt.procedure("by", 10))


def test_a_procedure_keeps_its_own_name_through_jit_inside_tree_map():
    pair, same = [jaxmt.procedure(name, 10) for name in ("holm", "bonferroni")], jax.jit(lambda procedure: procedure)
    structures = [jax.tree.structure(each) for each in pair]
    mapped = jax.tree.map(same, pair, is_leaf=lambda node: isinstance(node, jaxmt.Procedure))
    assert [each.name for each in mapped] == [same(each).name for each in pair] == ["holm", "bonferroni"]
    assert jax.tree.map(lambda _: structures[0] == structures[1], 0) is False
    assert [each.unflatten([P]).name for each in structures] == ["holm", "bonferroni"]
    assert jax.tree.map(jnp.add, {"a": pair[0]}, {"a": pair[1]})["a"].name is None


def test_stack():
    holm, bonferroni = (jaxmt.procedure(name, 10) for name in ("holm", "bonferroni"))
    stacked = jaxmt.Procedure.stack([holm, bonferroni])
    np.testing.assert_array_equal(
        jax.vmap(lambda each: each.adjust(P))(stacked), [holm.adjust(P), bonferroni.adjust(P)]
    )
    assert (stacked.name, jax.jit(jaxmt.Procedure.stack)([holm, holm]).name) == (None, "holm")
    for others, cause in (([], "one or more"), ([holm, PROCEDURE], "rate"), ([holm, jaxmt.procedure("holm", 9)], "n,")):
        with pytest.raises(ValueError, match=cause):
            jaxmt.Procedure.stack(others)


def test_an_unknown_compiler_option_is_dropped_alone():
    options = known_options({"xla_cpu_prefer_vector_width": 256, "xla_no_such_option": True})
    assert options == {"xla_cpu_prefer_vector_width": 256}
    assert jax.jit(jnp.sin, compiler_options=options)(1.0) == pytest.approx(np.sin(1))


@pytest.mark.integration
def test_without_jit():
    def calls():
        return PROCEDURE.reject(P, 0.5), PROCEDURE.adjust(P), jaxmt.bounds(P, jaxmt.FDR(), "down")

    with jax.disable_jit():
        found = calls()
    np.testing.assert_allclose(found, calls())


@pytest.mark.integration
def test_second_derivatives_of_exact_and_its_slope_at_no_correlation():
    def power(x):
        return jaxmt.exact(PROCEDURE, Equicorrelated(10, 5, x[0], x[1]), alpha=x[2], nodes=41).power

    slope, curvature = (jax.jit(d(power), compiler_options=QUICK_COMPILE) for d in (jax.grad, jax.hessian))
    x, step = np.array([3, 0.3, 0.5]), 1e-5 * np.eye(3)
    by_differences = [(slope(x + h) - slope(x - h)) / 2e-5 for h in step]
    np.testing.assert_allclose(curvature(x), by_differences, 1e-4, 1e-8)
    x[1] = 0
    np.testing.assert_allclose(slope(x)[1], (power(x + step[1]) - power(x)) / 1e-5, 1e-3)


@pytest.mark.integration
def test_optimize_traces_a_custom_model_in_the_users_precision_and_takes_lookahead(x64_off):
    seen = set()

    def draw(key):
        p = jax.random.uniform(key, (10,)) ** jnp.where(jnp.arange(10) < 5, 1, 8)
        seen.add(p.dtype.name)
        return p

    optimizer = optax.lookahead(optax.adam(0.2), 3, 0.5)
    best = jaxmt.optimize(PROCEDURE, Custom(draw, 10, 5), alpha=0.5, steps=12, optimizer=optimizer)
    assert seen == {"float32"}
    assert best.power > best.start_power


def test_many_clear_failures_do_not_add_up_to_a_soft_rejection():
    p = (np.arange(5000) + 0.5) / 5000 + 1e-4
    assert jaxmt.soft_reject(jaxmt.procedure("bh", 5000), p, 0.5).sum() < 10


def test_accelerators_sum_without_a_scatter_add(monkeypatch):
    rng = np.random.default_rng(0)
    values, index = rng.random(50), rng.integers(0, 30, 50)
    lowered = jax.export.export(jax.jit(lambda v: scatter_add(v, index, 30)), platforms=["cuda"])(values)
    assert not re.search(r"scatter.*\n.*\n.*stablehlo.add", lowered.mlir_module())
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *arguments, cpu, default: default(*arguments))
    np.testing.assert_allclose(jax.jit(lambda v: scatter_add(v, index, 30))(values), np.bincount(index, values, 30))
