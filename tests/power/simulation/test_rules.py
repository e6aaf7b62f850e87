"""Studies of named methods and of users' own rules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmt
from jaxmt import FDR, Rule
from jaxmt.methods import METHODS
from jaxmt.models import Equicorrelated

pytestmark = pytest.mark.usefixtures("x64_off")
MODEL = Equicorrelated(50, 25, 2.5)


def jax_bh(p, alpha):
    ordered = jnp.sort(p)
    return p <= jnp.where(ordered <= alpha * jnp.arange(1, p.size + 1) / p.size, ordered, -1).max()


def scipy_bh(p, alpha):
    return stats.false_discovery_control(p) <= alpha


@pytest.mark.integration
def test_every_named_method_decides_as_correct_does():
    result = jaxmt.simulate(list(METHODS), MODEL, alpha=0.2, gamma=0.1, k=2, reps=200, seed=3, keep=True)
    p = jax.vmap(lambda r: MODEL.sample(jax.random.fold_in(jax.random.key(3), r)))(jnp.arange(200))
    for j, name in enumerate(METHODS):
        reject = jaxmt.correct(p, name, alpha=0.2, gamma=0.1, k=2, axis=1).reject
        np.testing.assert_array_equal(result.false_rejections[j], reject[:, :25].sum(axis=1), name)
        np.testing.assert_array_equal(result.true_rejections[j], reject[:, 25:].sum(axis=1), name)


@pytest.mark.parametrize("goal", [{"reps": 300}, {"se": 0.01}])
def test_rules_see_the_same_replicates(goal):
    rules = [Rule(jax_bh, FDR()), "bh", Rule(scipy_bh, FDR(), name="SciPy", jit=False)]
    result = jaxmt.simulate(rules, MODEL, alpha=0.1, **goal)
    assert result.names == ("jax_bh", "bh", "SciPy")
    np.testing.assert_allclose([result.power, result.error], [[result.power[1]] * 3, [result.error[1]] * 3], 1e-9)


@pytest.mark.parametrize(
    ("function", "jit", "cause"),
    [
        (scipy_bh, True, "jit=False"),
        (lambda p, alpha: p < alpha if p[0] > 0 else p < 0, True, "jit=False"),
        (lambda p, alpha: p, True, "dtype"),
        (lambda p, alpha: (p < alpha).sum(), True, "shape"),
        (lambda p, alpha: np.flatnonzero(p < alpha), False, "boolean"),
        (lambda p, alpha: None, False, "boolean"),
    ],
)
def test_bad_rules(function, jit, cause):
    with pytest.raises(ValueError, match=cause):
        jaxmt.simulate(Rule(function, FDR(), jit=jit), MODEL, alpha=0.1, reps=10)


def test_a_subclass_with_its_own_reject_is_refused():
    class Mine(jaxmt.Procedure):
        def reject(self, p, alpha, axis=-1):
            return p < alpha

    with pytest.raises(ValueError, match="own reject"):
        jaxmt.simulate(Mine(np.full(50, 0.02), FDR(), "up"), MODEL, alpha=0.1)
