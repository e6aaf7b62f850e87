import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from jaxmt.lp import pdlp


def random_programs(count):
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(count, 15, 10))
    matrices /= np.linalg.norm(matrices, 2, axis=(1, 2))[:, None, None]
    return pdlp.Program(
        pdlp.Dense(matrices), rng.normal(size=(count, 10)), rng.random((count, 15)), np.full((count, 10), 9.0)
    )


def solve(program):
    return pdlp.solve(program, pdlp.init(program), 1e-10, 50_000)


@pytest.mark.every_jax
def test_a_batch_of_general_programs_agrees_with_highs():
    programs = random_programs(6)
    states = jax.jit(jax.vmap(solve))(programs)
    for i, x in enumerate(states.solution.x):
        expected = linprog(-programs.objective[i], programs.operator.matrix[i], programs.limit[i], bounds=(0, 9))
        assert programs.objective[i] @ x == pytest.approx(-expected.fun, rel=1e-8)
    assert len(set(states.iterations.tolist())) > 1


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_for_accelerators(platform, x64_off):
    program = jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), random_programs(1))
    text = jax.export.export(jax.jit(lambda: solve(program).solution.x), platforms=[platform])().mlir_module()
    assert "stablehlo.while" in text
    assert "custom_call" not in text
