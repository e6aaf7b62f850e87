"""`exact_power` against the joint law, the noncentral t, reference values and simulation; and weights by gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import QUICK_COMPILE, assert_within_four_errors
from scipy import stats

import jaxmt
from jaxmt._jax.cpu.host import COMPILER_OPTIONS
from jaxmt._jax.versions import known_options
from jaxmt.models import AR1, Equicorrelated, RandomEffect, StudentT

slow = pytest.mark.slow
FLAT = np.repeat([0.002, 0.002, 0.05, 3], 5)


@pytest.mark.parametrize(
    ("nulls", "rho", "sides", "step"),
    [
        (10, 0.9, 2, "up"),
        (0, 0.5, 1, "down"),
        pytest.param(19, 0, 2, "up", marks=slow),
        pytest.param(12, 0.3, 2, "down", marks=slow),
    ],
)
@pytest.mark.integration
def test_equals_the_joint_law(nulls, rho, sides, step):
    for constants, effect in ((np.arange(1, 21) / 20, 2), (FLAT, 3), (np.r_[0, FLAT[1:]], 1)):
        procedure, model = jaxmt.Procedure(constants, jaxmt.FDR(), step), Equicorrelated(20, nulls, effect, rho, sides)
        expected = jaxmt.exact(procedure, model, alpha=0.4).power
        assert float(jaxmt.exact_power(procedure, model, alpha=0.4)) == pytest.approx(float(expected), abs=3e-6)


@pytest.mark.parametrize(
    ("method", "model", "alpha", "power"),
    [
        pytest.param("fdp-bh-su-mod", Equicorrelated(500, 250, 3), 0.5, 0.508896, marks=pytest.mark.every_jax),
        ("bh", StudentT(20_000, 19_000, RandomEffect([2, 4, 6]), 18, 0), 0.05, 0.548958),
        pytest.param("fdp-bh-sd-mod", Equicorrelated(250, 125, 3), 0.5, 0.562630, marks=slow),
        pytest.param("fdp-bh-sd-mod", Equicorrelated(3170, 2800, 3, 0.2), 0.05, 0.084992, marks=slow),
        pytest.param("bh", Equicorrelated(20_000, 18_000, 3, 0), 0.05, 0.495100, marks=slow),
        pytest.param("fdp-bh-sd-mod", Equicorrelated(20_000, 19_000, 4, 0.2), 0.05, 0.32548, marks=slow),
    ],
)
@pytest.mark.integration
def test_reference_values_with_x64_off(method, model, alpha, power, x64_off):
    assert float(jaxmt.exact_power(method, model, alpha=alpha)) == pytest.approx(power, abs=4e-6)


@slow
@pytest.mark.parametrize("model", [Equicorrelated(20_000, 18_000, 3, 0.9), StudentT(3000, 2999, 6, 5, 0.9, 1)])
def test_strong_correlation_against_simulation(model):
    study = jaxmt.simulate("bh", model, alpha=0.05, se=1e-4)
    assert_within_four_errors(study.power, study.power_se, jaxmt.exact_power("bh", model, alpha=0.05))


@pytest.mark.parametrize(
    ("df", "rho"), [(7, 0), pytest.param(None, 0.3, marks=pytest.mark.every_jax), pytest.param(7, 0.3, marks=slow)]
)
@pytest.mark.integration
def test_under_vmap_and_grad(df, rho):
    def power(x, constants):
        effect, correlation = RandomEffect(jnp.stack([x[0], -2.0])), x[1] if rho else 0
        model = StudentT(20, 12, effect, x[3], correlation) if df else Equicorrelated(20, 12, effect, correlation)
        return jaxmt.exact_power(jaxmt.Procedure(constants, jaxmt.FDR(), "up"), model, alpha=x[2])

    both = jax.jit(jax.vmap(jax.value_and_grad(power, (0, 1))), compiler_options=known_options(COMPILER_OPTIONS))
    x, c = np.array([4, rho, 0.2, df or 0]), np.arange(1, 21) / 20
    steps = np.vstack([np.zeros(5), 1e-5 * np.eye(5), -1e-5 * np.eye(5), [0, 0, 2, 0, 0]])
    direction = c * np.sin(np.arange(20))
    flat = np.full((1, 20), 0.05)
    values, (in_x, in_c) = both(np.vstack([x + steps[:, :4], x]), np.vstack([c + steps[:, 4:] * direction, flat]))
    np.testing.assert_allclose([*in_x[0], in_c[0] @ direction], (values[1:6] - values[6:11]) / 2e-5, 2e-4)
    assert np.isnan(values[11])  # alpha is above 1
    cutoff, laws = (
        (stats.t.isf(0.005, df), stats.nct(df, [4, -2])) if df else (stats.norm.isf(0.005), stats.norm([4, -2]))
    )
    assert float(values[12]) == pytest.approx(np.mean(laws.sf(cutoff) + laws.cdf(-cutoff)), abs=2e-6)
    assert np.isfinite(in_c[12]).all()


@pytest.mark.integration
def test_past_its_budget_it_raises_or_gives_nan():
    model = Equicorrelated(400, 200, 3, 0)
    with pytest.raises(ValueError, match="raise max_ranks"):
        jaxmt.exact_power("bh", model, alpha=0.1, max_ranks=32)
    assert np.isnan(jax.jit(lambda alpha: jaxmt.exact_power("bh", model, alpha=alpha, max_ranks=32))(0.1))


@pytest.mark.parametrize(
    ("method", "model", "cause"),
    [
        ("bh", AR1(9, 3, 2), "Equicorrelated or the StudentT"),
        ("bh", Equicorrelated(3, 1, [1, 2]), "RandomEffect"),
        ("hommel", Equicorrelated(9, 3, 2), "simulate"),
        ("bh", Equicorrelated(9, 3, 2, 1), "rho up to"),
        ("bh", Equicorrelated(9, 3, 2), "jax_enable_x64"),
    ],
)
def test_refusals(method, model, cause, x64_off):
    with pytest.raises(ValueError, match=cause):
        if "x64" not in cause:
            jaxmt.exact_power(method, model, alpha=0.1)
        jax.eval_shape(lambda alpha: jaxmt.exact_power(method, model, alpha=alpha), 0.1)


@pytest.mark.parametrize("method", ["bonferroni", "holm", "bh", "by", "lehmann-romano", "fdp-bh-sd", "kfwer-rs-su"])
def test_soft_rejections_with_weights(method):
    generator = np.random.default_rng(0)
    p, weights = generator.random((4, 30)) ** 6, generator.random((4, 30)) * (np.arange(30) > 1)
    p[0, 5] = np.nan if "-s" not in method else 1

    def soft(weights, temperature):
        rejected = jaxmt.soft_reject(method, p, 0.2, weights=weights, gamma=0.2, k=2, temperature=temperature)
        return rejected.sum(), rejected

    both = jax.jit(jax.value_and_grad(soft, has_aux=True), compiler_options=QUICK_COMPILE)
    hard = jaxmt.correct(p, method, alpha=0.2, weights=weights, gamma=0.2, k=2, axis=1).reject
    np.testing.assert_allclose(both(weights, 1e-7)[0][1], hard, atol=1e-9)
    step = 1e-6 * weights * generator.normal(size=weights.shape)
    change = (both(weights + step, 0.3)[0][0] - both(weights - step, 0.3)[0][0]) / 2
    assert float((both(weights, 0.3)[1] * step).sum()) == pytest.approx(float(change), 1e-4)


@pytest.mark.integration
def test_a_name_stands_for_its_procedure():
    p, model, built = np.linspace(1e-4, 0.3, 20), Equicorrelated(20, 10, 2, 0.9), jaxmt.procedure("bh", 20)
    np.testing.assert_allclose(jaxmt.soft_reject("bh", p, 0.1), jaxmt.soft_reject(built, p, 0.1), atol=1e-12)
    assert jaxmt.exact("bh", model, alpha=0.4).power == jaxmt.exact(built, model, alpha=0.4).power


@pytest.mark.integration
def test_forward_derivatives_and_those_that_are_not_offered():
    def power(effect):
        return jaxmt.exact_power("bh", Equicorrelated(20, 10, effect, 0), alpha=0.05)

    assert jax.jvp(power, (3.0,), (1.0,))[1] == pytest.approx(0.37531, abs=1e-5)
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.hessian(power)(3.0)
    with pytest.raises(ValueError, match="concrete matrix"):
        jax.grad(lambda matrix: jaxmt.models.Correlated(matrix, 1, 3).sample(jax.random.key(0))[0])(np.eye(2))
