from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import guo_rao, paper_fdp, paper_kfwer, worst_case

import jaxmt
from jaxmt import FDP, FDR, FWER
from jaxmt.core.staircase import staircase

steps = pytest.mark.parametrize("step", ["up", "down"])
RATES = [FDP(0.05), FDP(0.29, 3), FWER(2), FDR()]


def host_matrix(n, rate, step):
    return staircase(n, rate, step).entries(np.arange(n)[:, None], np.arange(n)[None])


@steps
@pytest.mark.parametrize("gamma", ["0", "0.05", "0.1", "0.29", "1/3", "0.58", "0.9"])
@pytest.mark.parametrize("n", [1, 2, 19, 101])
def test_fdp_matrix_is_the_papers(n, gamma, step):
    matrix = jaxmt.matrix(n, FDP(float(Fraction(gamma))), step)
    np.testing.assert_allclose(matrix, paper_fdp(n, Fraction(gamma), step), rtol=1e-12)


@steps
@given(n=st.integers(1, 70), gamma=st.fractions(0, Fraction(99, 100), max_denominator=200), k=st.integers(1, 70))
def test_every_matrix_is_its_literal_definition(n, gamma, k, step):
    np.testing.assert_allclose(host_matrix(n, FDP(float(gamma)), step), paper_fdp(n, gamma, step), rtol=1e-12)
    np.testing.assert_allclose(host_matrix(n, FWER(k), step), paper_kfwer(n, min(k, n), step), rtol=1e-12)
    np.testing.assert_allclose(host_matrix(n, FDR(), step), guo_rao(n, step), rtol=1e-11, atol=1e-15)


@steps
@given(n=st.integers(1, 400), gamma=st.floats(0, 0.99), k=st.integers(1, 40), fdr=st.booleans())
def test_products_equal_the_dense_ones(n, gamma, k, fdr, step):
    rate = FDR() if fdr else FDP(gamma, k)
    a, dense, x = staircase(n, rate, step), host_matrix(n, rate, step), np.random.default_rng(n).random(n)
    np.testing.assert_allclose(a.matvec(x), dense @ x, rtol=1e-14)
    np.testing.assert_allclose(a.rmatvec(x), x @ dense, rtol=1e-14)


@pytest.mark.parametrize(
    ("value", "fraction"),
    [
        (0.29, "29/100"),
        (1 / 3, "1/3"),
        (1 - 0.9, "1/10"),
        (1 - 0.95, "1/20"),
        (np.float32(0.29), "29/100"),
        (0, "0"),
    ],
)
def test_gamma_is_an_exact_fraction(value, fraction):
    assert FDP(value) == FDP(Fraction(fraction))
    assert hash(FDP(value)) == hash(FDP(Fraction(fraction)))


@steps
def test_gamma_with_huge_terms_does_not_overflow(step):
    gamma = Fraction(10**18 + 1, 10**19)
    np.testing.assert_allclose(host_matrix(45, FDP(gamma), step), paper_fdp(45, gamma, step), rtol=1e-12)


@steps
@pytest.mark.parametrize("rate", RATES, ids=str)
@pytest.mark.integration
def test_bounds_under_jit_vmap_and_grad(rate, step):
    c, dense = np.sort(np.random.default_rng(0).random((3, 90))), host_matrix(90, rate, step)
    np.testing.assert_allclose(jax.jit(jax.vmap(lambda c: jaxmt.bounds(c, rate, step)))(c), c @ dense.T, rtol=1e-13)
    gradient = jax.jit(jax.grad(lambda c: jaxmt.bounds(c, rate, step).sum()))(c[0])
    np.testing.assert_allclose(gradient, dense.sum(axis=0), rtol=1e-12, atol=1e-15)
    np.testing.assert_allclose((jaxmt.rescale(c, rate, step) @ dense.T).max(axis=1), 1, rtol=1e-13)


def test_gradient_of_rescale_matches_finite_differences():
    c, direction = jnp.arange(1.0, 31), jnp.cos(jnp.arange(30.0))
    total = jax.jit(lambda c: jaxmt.rescale(c, FDP(0.1), "up").sum())
    difference = (total(c + 1e-6 * direction) - total(c - 1e-6 * direction)) / 2e-6
    assert jax.grad(total)(c) @ direction == pytest.approx(float(difference), rel=1e-5)


@pytest.mark.parametrize(("step", "expected"), [("up", 168.4182989651), ("down", 163.7255385852)])
@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-11), (np.float32, 2e-6)])
@pytest.mark.integration
def test_bounds_at_a_million(step, expected, dtype, accuracy):
    bounds = jaxmt.bounds((np.arange(1, 10**6 + 1) / 10**6).astype(dtype), FDP(0.05), step)
    assert bounds.dtype == dtype
    assert float(bounds.max()) == pytest.approx(expected, rel=accuracy)


def test_the_example_of_figure_one():
    c = jaxmt.procedure("fdp-bh-su", 50).constants
    a = np.asarray(jaxmt.matrix(50, FDP(0.05), "up"))
    assert np.argmax(a @ c) + 1 == 32
    assert (a @ c)[31] == pytest.approx(1, abs=1e-14)
    assert list(np.flatnonzero(a[31]) + 1) == list(range(19, 51))
    improved = jaxmt.procedure("fdp-bh-su-mod", 50).constants
    assert np.all(improved[:18] > c[:18])
    np.testing.assert_array_equal(improved[18:], c[18:])


@steps
@pytest.mark.parametrize("rate", [FDP(0.29), FDP(0.5), FDP(0.4, 2), FWER(1), FWER(2), FDR()], ids=str)
@pytest.mark.parametrize("start", ["rescaled", "improved", "weighted", "free"])
def test_true_worst_case_never_exceeds_alpha(rate, step, start):
    n, alpha = 5, 0.2
    c = np.asarray(jaxmt.rescale(np.arange(1.0, n + 1), rate, step))
    if start != "rescaled":
        weights = [0, 0, 1, 3, 0] if start == "weighted" else None
        c = jaxmt.improve(c * (start != "free"), rate, step, weights=weights).constants
    worst = np.array([worst_case(list(alpha * c), rate, step, true) for true in range(1, n + 1)])
    bound = alpha * host_matrix(n, rate, step) @ c
    assert np.all(worst <= bound + 1e-9)
    assert worst.max() <= alpha + 1e-9
    if step == "up":
        np.testing.assert_allclose(worst, bound, atol=1e-9)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: FDP(1), "gamma"),
        (lambda: FDP(-0.1), "gamma"),
        (lambda: FDP(np.nan), "gamma"),
        (lambda: FWER(0), "k must"),
        (lambda: FWER(1.5), "k must"),
        (lambda: jaxmt.matrix(10**6, FDR(), "up"), "memory"),
        (lambda: jaxmt.matrix(-1, FDR(), "up"), "n must"),
        (lambda: jaxmt.matrix(3, FDR(), "sideways"), "step"),
        (lambda: jaxmt.bounds([1.0], FDR, "up"), "rate"),
        (lambda: jaxmt.rescale(2.0, FDR(), "up"), "vector"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_nothing_to_rescale():
    assert jaxmt.matrix(0, FDR(), "up").shape == (0, 0)
    assert jaxmt.rescale([], FWER(), "down").shape == (0,)
    np.testing.assert_array_equal(jaxmt.rescale([0, 0], FWER(), "down"), [0, 0])
