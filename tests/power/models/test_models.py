import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_within_four_errors
from scipy import linalg, stats

import jaxmt
from jaxmt.power.models import AR1, Blocks, Correlated, Custom, Equicorrelated, LeastFavorable, StudentT

SINGULAR = np.corrcoef(np.random.default_rng(0).normal(size=(6, 4)))


def samples(model, count=40_000):
    return np.asarray(jax.jit(jax.vmap(model.sample))(jax.random.split(jax.random.key(0), count)))


@pytest.mark.parametrize(
    ("model", "correlation"),
    [
        (Equicorrelated(6, 4, 2, 0.3, sides=1), 0.3 + 0.7 * np.eye(6)),
        (AR1(6, 4, 2, -0.6, sides=1), linalg.toeplitz((-0.6) ** np.arange(6))),
        (
            Blocks(6, 4, 2, 4, 0.8, sides=1),
            0.8 * linalg.block_diag(np.ones((4, 4)), np.ones((2, 2))) + 0.2 * np.eye(6),
        ),
        (Correlated(SINGULAR, 4, 2, sides=1), SINGULAR),
    ],
)
@pytest.mark.integration
def test_means_and_correlations(model, correlation):
    z = stats.norm.isf(samples(model))
    np.testing.assert_allclose(z.mean(axis=0), [0, 0, 0, 0, 2, 2], atol=0.02)
    np.testing.assert_allclose(np.cov(z.T), correlation, atol=0.03)
    result = jaxmt.simulate(jaxmt.procedure("bonferroni", 6), model, alpha=0.06)
    assert_within_four_errors(result.power, result.power_se, stats.norm.sf(stats.norm.isf(0.01) - 2))


@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.integration
def test_t_statistics(sides):
    model = StudentT(6, 4, 3, df=5, sides=sides)
    assert stats.kstest(samples(model)[:, 0], "uniform").pvalue > 1e-3
    result, critical = (
        jaxmt.simulate(jaxmt.procedure("bonferroni", 6), model, alpha=0.06),
        stats.t.isf(0.01 / sides, 5),
    )
    assert_within_four_errors(
        result.power,
        result.power_se,
        stats.nct.sf(critical, 5, 3) + (sides - 1) * stats.nct.cdf(-critical, 5, 3),
    )


def test_a_users_function():
    model = Custom(lambda key: jax.random.uniform(key, (40,)), 40, 40)
    result = jaxmt.simulate(jaxmt.procedure("bh", 40), model, alpha=0.1)
    assert_within_four_errors(result.error, result.error_se, 0.1)  # Simes' identity
    assert np.isnan(result.power).all()


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("fdp-bh-su", {}),
        ("fdp-bh-su-mod", {}),
        ("fdp-rs-su-mod", {"gamma": 0.29, "k": 2}),
        ("kfwer-bh-su-mod", {"k": 3}),
        ("by", {}),
        ("fdp-bh-sd-mod", {}),
    ],
)
@pytest.mark.integration
def test_the_least_favourable_law_attains_the_bound(method, options, x64_off):
    procedure = jaxmt.procedure(method, 50, **options)
    bounds = np.append(0, 0.2 * jaxmt.bounds(procedure.constants, procedure.rate, procedure.step))
    for nulls in (0, 2, 17, 32, 50):
        result = jaxmt.simulate(procedure, LeastFavorable(procedure, nulls, 0.2), alpha=0.2, reps=100_000)
        if procedure.step == "up":
            assert_within_four_errors(result.error, result.error_se, bounds[nulls])
        else:
            assert result.error <= bounds[nulls] + 4 * result.error_se


def test_least_favourable_null_p_values_are_uniform():
    p = samples(LeastFavorable(jaxmt.procedure("fdp-bh-su-mod", 12, gamma=0.2), 8, 0.9))
    assert min(stats.kstest(p[:, i], "uniform").pvalue for i in range(8)) > 1e-4


def test_gradients_flow_through_a_sample():
    mean = jax.jit(lambda x: Equicorrelated(9, 4, x[0], x[1]).sample(jax.random.key(1)).mean())
    x = jnp.array([1.0, 0.4])
    np.testing.assert_allclose(
        jax.grad(mean)(x), [(mean(x + h) - mean(x - h)) / 2e-6 for h in 1e-6 * np.eye(2)], rtol=1e-5
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Equicorrelated(5, 6, 1), "nulls"),
        (lambda: Equicorrelated(5, -1, 1), "nulls"),
        (lambda: Equicorrelated(5, 2, np.nan), "effect"),
        (lambda: Equicorrelated(5, 2, 1, 1.5), "rho"),
        (lambda: Equicorrelated(5, 2, 1, sides=3), "sides"),
        (lambda: StudentT(5, 2, 1, 0), "df"),
        (lambda: Correlated([[1, 0.5], [0.4, 1]], 1, 1), "symmetric"),
        (lambda: Correlated([[2, 0], [0, 1]], 1, 1), "diagonal"),
        (lambda: Correlated(1.9 * np.eye(3) - 0.9, 1, 1), "semidefinite"),
        (lambda: Custom(lambda key: jnp.zeros(3), 4, 1), "shape"),
        (lambda: Custom(lambda key: jnp.full(3, 2.0), 3, 1), r"\[0, 1\]"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.integration
def test_a_sample_takes_every_kind_of_key():
    model = Equicorrelated(6, 4, 2)
    for key in (jax.random.PRNGKey(1), jax.random.key(1, impl="rbg")):
        np.testing.assert_array_equal(model.sample(key), model.sample(jax.random.key(1)))
    batch = jax.vmap(model.sample)(jax.random.split(jax.random.key(1, impl="rbg"), 3))
    assert np.unique(batch).size == 18


@pytest.mark.parametrize(("dtype", "least", "tolerance"), [(np.float32, 1e-20, 5e-5), (np.float64, 1e-290, 1e-9)])
def test_t_p_values_keep_their_digits_at_any_degrees_of_freedom(dtype, least, tolerance):
    t, p_values = np.concatenate([[0, np.inf], np.logspace(-6, 12, 2000)]), jax.jit(StudentT.p_values)
    for df in (0.3, 1, 5, 30, 1e3, 1e6, 1e12):
        found = p_values(StudentT(6, 4, 3, df), -t.astype(dtype))
        np.testing.assert_allclose(found, 2 * stats.t.sf(t, df), rtol=tolerance, atol=least)


@pytest.mark.integration
def test_ar1_draws_the_same_on_an_accelerator_with_no_loop(monkeypatch):
    model, key = AR1(37, 20, 2, -0.8), jax.random.key(3)
    expected = model.sample(key)
    assert "while" not in jax.export.export(jax.jit(model.sample), platforms=["cuda"])(key).mlir_module()
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *arguments, cpu, default: default(*arguments))
    np.testing.assert_allclose(jax.jit(lambda: model.sample(key))(), expected, rtol=2e-5)


@pytest.mark.parametrize(
    "function",
    [
        lambda key: np.random.default_rng().random(40),
        lambda key: jnp.minimum(jax.random.uniform(key, (40,)), stats.uniform.rvs(size=40)),
        lambda key: np.random.default_rng(0).random(40),
        lambda key: np.random.default_rng(np.asarray(jax.random.key_data(key))).random(40),
    ],
)
def test_a_function_that_draws_from_numpy_is_refused(function):
    with pytest.raises(ValueError, match=r"NumPy.*jax\.random"):
        jaxmt.simulate(jaxmt.procedure("bh", 40), Custom(function, 40, 40), alpha=0.1)


@pytest.mark.parametrize("threshold", [0, 0.01, 1])
def test_the_chance_of_any_small_p_value_under_independence(threshold):
    model = Equicorrelated(10, 10, 0, rho=0)
    assert model.chance_of_any_within(threshold) == pytest.approx(1 - (1 - threshold) ** 10)
