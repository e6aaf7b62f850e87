import csv

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import DATA, assert_certified, assert_none_can_rise, explicit_lp

import jaxmt
from jaxmt import FDP, FDR, FWER
from jaxmt.core.staircase import staircase
from jaxmt.lp import highs, solvers
from jaxmt.lp.normal import NormalEquations

SUFFIX = {"up": "su", "down": "sd"}
steps = pytest.mark.parametrize("step", ["up", "down"])


def start(base, step, n, gamma=0.05):
    return jaxmt.procedure(f"fdp-{base}-{SUFFIX[step]}", n, gamma=gamma).constants


def dense(n, rate, step):
    return staircase(n, rate, step).entries(np.arange(n)[:, None], np.arange(n)[None])


@pytest.mark.parametrize(
    "row",
    list(csv.DictReader((DATA / "table1.csv").read_text().splitlines())),
    ids=lambda row: "-".join(list(row.values())[:3]),
)
def test_table_one(row):
    n, step = int(row["n"]), row["step"]
    c, a = start(row["base"], step, n), dense(n, FDP(0.05), step)
    result = jaxmt.improve(c, FDP(0.05), step)
    xi = result.constants
    found = {
        "F_c": (a @ c).sum(),
        "F_xi": result.objective,
        "M1": (xi / c).max(),
        "M2": ((a @ xi) / (a @ c)).max(),
    }
    for name, value in found.items():
        assert f"{value:.{len(row[name].partition('.')[2])}f}" == row[name]
    assert result.solver == "pdlp"
    assert (
        result.upper_bound - result.objective <= 1e-8 * (result.upper_bound - found["F_c"]) + 1e-11 * result.objective
    )
    assert_certified(a, c, xi)
    assert_none_can_rise(a, xi)


@pytest.mark.parametrize(
    ("n", "step", "base", "optimum"),
    [
        (1000, "up", "bh", 659.178961434),
        (1000, "up", "rs", 813.491643561),
        (1000, "down", "bh", 921.704054560),
        (1000, "down", "rs", 902.521888605),
        (3170, "up", "bh", 2037.708031852),
        (3170, "up", "rs", 2509.852532424),
        (3170, "down", "bh", 2945.888900384),
        (3170, "down", "rs", 2914.261374812),
        (20000, "down", "bh", 18792.828680157),
    ],
)
def test_reference_optima(n, step, base, optimum, x64_off):
    result = jaxmt.improve(start(base, step, n), FDP(0.05), step)
    assert (result.solver, result.converged) == ("pdlp", True)
    assert result.objective == pytest.approx(optimum, rel=2e-11)
    assert result.upper_bound >= optimum * (1 - 1e-11)  # the allowance for rounding in the gap


@steps
@pytest.mark.parametrize("base", ["bh", "rs"])
@pytest.mark.parametrize(
    "n", [20_000, pytest.param(100_000, marks=pytest.mark.slow), pytest.param(10**6, marks=pytest.mark.slow)]
)
@pytest.mark.integration
def test_genome_scale(n, base, step):
    c, a = start(base, step, n), staircase(n, FDP(0.05), step)
    result = jaxmt.improve(c, FDP(0.05), step)
    xi = result.constants
    assert result.solver == "pdlp"
    assert result.gap <= 1e-8
    assert float(jaxmt.bounds(xi, FDP(0.05), step).max()) <= 1 + 1e-12
    assert np.all(xi >= c)
    slack, rows = 1 - a.matvec(xi), np.arange(n)
    changed = np.flatnonzero(xi > c)
    for j in {*range(25), *changed[-60:], *np.random.default_rng(0).integers(0, n, 25)}:
        column = a.entries(rows, np.full(n, j))
        if column.any() and (j == n - 1 or xi[j + 1] >= 1.001 * xi[j]):
            assert np.any(column * 1e-3 * xi[j] > np.maximum(slack, 1e-14) * (slack > 1e-14))


@steps
@pytest.mark.parametrize("rate", [FDP(0.1), FDP(0.29, 3), FDP(0.6), FWER(1), FWER(4), FDR()], ids=str)
@pytest.mark.parametrize("share", [1, 0.7, 0])
@pytest.mark.parametrize("prior", ["flat", "sloped", "narrow"])
def test_variants_agree_with_highs_on_the_explicit_matrix(rate, step, share, prior):
    n, a = 45, dense(45, rate, step)
    c = share * np.arange(1, n + 1) / (a @ np.arange(1, n + 1)).max()
    weights = {"flat": None, "sloped": np.arange(1.0, n + 1) ** 2, "narrow": 1.0 * (np.arange(n) // 5 == 6)}[prior]
    optimum = explicit_lp(a, c, weights)
    for solver in ("pdlp", "highs"):
        result = jaxmt.improve(c, rate, step, weights=weights, solver=solver)
        assert result.objective == pytest.approx(optimum, rel=2e-8)
        assert result.upper_bound >= optimum * (1 - 1e-10)
        assert_certified(a, c, result.constants)
        assert_none_can_rise(a, result.constants)


@steps
@settings(max_examples=40)
@given(
    n=st.integers(1, 50),
    gamma=st.floats(0, 0.8),
    k=st.integers(1, 4),
    seed=st.integers(0, 99),
    share=st.sampled_from([1, 0.9, 0.3]),
)
def test_any_feasible_start(n, gamma, k, seed, share, step):
    rng, rate = np.random.default_rng(seed), FDP(gamma, k)
    a, c = dense(n, rate, step), np.cumsum(rng.random(n) * (rng.random(n) < 0.6))
    c *= share / ((a @ c).max() or 1)
    result = jaxmt.improve(c, rate, step)
    assert result.objective == pytest.approx(explicit_lp(a, c), rel=2e-8)
    assert_certified(a, c, result.constants)
    assert_none_can_rise(a, result.constants)


@settings(max_examples=12)
@given(n=st.integers(2, 5000), percent=st.integers(1, 50), base=st.sampled_from(["bh", "rs"]))
@steps
def test_pdlp_needs_no_fallback(n, percent, base, step):
    result = jaxmt.improve(start(base, step, n, percent / 100), FDP(percent / 100), step)
    assert (result.solver, result.converged) == ("pdlp", True)


@pytest.mark.integration
def test_the_matrix_free_operator_agrees_with_highs(monkeypatch):
    monkeypatch.setattr(solvers.toeplitz, "guess", lambda problem: None)
    monkeypatch.setattr(solvers, "_FEW_ROWS", 600)
    c, a = jaxmt.procedure("kfwer-rs-su", 600, k=2).constants, dense(600, FWER(2), "up")
    result = jaxmt.improve(c, FWER(2), "up")
    assert result.stage == "pdlp"
    assert result.objective == pytest.approx(explicit_lp(a, c), rel=1e-8)
    assert_none_can_rise(a, result.constants)


@steps
@pytest.mark.parametrize("share", [1, 0.8])
def test_duals_are_the_sensitivity_to_each_bound(step, share):
    n, rate = 30, FDP(0.15)
    a, c = dense(n, rate, step), share * start("bh", step, n, 0.15)
    result, change = jaxmt.improve(c, rate, step, tol=1e-10), 1e-5
    for row in range(n):
        rise = (explicit_lp(a, c, limits=1 + change * np.eye(n)[row]) - result.objective) / change
        assert rise <= result.duals[row] * (1 + 1e-4) + 1e-3  # with equality unless the optimum is degenerate
        if (a @ c)[row] < 1 - change:
            fall = (result.objective - explicit_lp(a, c, limits=1 - change * np.eye(n)[row])) / change
            assert fall >= result.duals[row] * (1 - 1e-4) - 1e-3


def test_highs_takes_over_when_the_budget_runs_out():
    result = jaxmt.improve(start("bh", "up", 1000), FDP(0.05), "up", max_iterations=40)
    assert (result.solver, result.iterations, result.converged) == ("highs", 40, True)
    assert result.objective == pytest.approx(659.178961434, rel=1e-11)


@pytest.mark.parametrize("budget", [{"max_iterations": 40}, {"max_iterations": 0}, {"max_seconds": 1e-6}])
def test_stopping_early_is_honest(budget, monkeypatch):
    monkeypatch.setattr(highs, "MAX_ENTRIES", 10)
    c, a, optimum = start("bh", "up", 1000), dense(1000, FDP(0.05), "up"), 659.178961434
    with pytest.warns(jaxmt.ConvergenceWarning, match="gap"):
        result = jaxmt.improve(c, FDP(0.05), "up", **budget)
    assert not result.converged
    assert result.objective < optimum < result.upper_bound
    assert result.gap == pytest.approx(
        (result.upper_bound - result.objective) / (result.upper_bound - (a @ c).sum()), rel=1e-3
    )
    assert_certified(a, c, result.constants)
    with pytest.warns(jaxmt.ConvergenceWarning):
        jaxmt.procedure("fdp-bh-su-mod", 1000, **budget)
    with pytest.raises(ValueError, match="limit"):
        jaxmt.improve(c, FDP(0.05), "up", solver="highs")


def test_float32_rounding_is_rescaled_and_not_refused(x64_off):
    c = np.nextafter(np.asarray(jaxmt.rescale(np.arange(1.0, 101), FDP(0.05), "up")), np.float32(1))
    assert (dense(100, FDP(0.05), "up") @ c).max() > 1 + 1e-9
    assert jaxmt.improve(c, FDP(0.05), "up").objective == pytest.approx(74.02, abs=0.005)


@steps
def test_float32_constants_just_inside_the_bound_solve_as_quickly(step):
    c = (start("bh", step, 3170) * (1 - 2e-7)).astype(np.float32)
    result = jaxmt.improve(c, FDP(0.05), step)
    assert (result.solver, result.converged) == ("pdlp", True)
    assert result.iterations < 3000
    assert np.all(result.constants >= c)


def test_procedure_solves_in_float64_inside_a_float32_trace(x64_off):
    assert jax.jit(lambda p: jaxmt.procedure("fdp-bh-su-mod", 53).count(p, 0.05))(np.zeros(53)) == 53
    assert_certified(dense(53, FDP(0.05), "up"), 0, jaxmt.procedure("fdp-bh-su-mod", 53).constants)


def test_progress_goes_to_standard_error(capsys):
    jaxmt.improve(start("bh", "up", 50), FDP(0.05), "up", progress=True)
    assert "LP" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("c", "options", "cause"),
    [
        ([0.5, 0.6], {}, "infeasible"),
        ([0.2, 0.1], {}, "nondecreasing"),
        ([0.1, np.nan], {}, "finite"),
        ([0, 0], {"weights": [1, -1]}, "negative"),
        ([0, 0], {"weights": [0, 0]}, "all zero"),
        ([0, 0], {"weights": [1]}, "length"),
        ([0, 0], {"solver": "simplex"}, "solver"),
        ([0, 0], {"tol": 0}, "tol"),
        (np.zeros(2_000_001), {}, "rescale"),
    ],
)
def test_bad_input(c, options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxmt.improve(c, FDR(), "up", **options)


@pytest.mark.parametrize(("k", "optimum"), [(1, 16665.285319), (3, 16661.938169)])
def test_step_up_kfwer_needs_no_iteration(k, optimum):
    result = jaxmt.improve(jaxmt.procedure("kfwer-bh-su", 20_000, k=k).constants, FWER(k), "up")
    assert (result.stage, result.iterations, result.converged) == ("toeplitz", 0, True)
    assert result.objective == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize("method", ["fdp-bh-su", "fdp-rs-su", "fdp-bh-sd", "kfwer-rs-su", "fdr-gr-sd"])
@pytest.mark.parametrize("share", [0.99, 0.7])
def test_a_start_with_slack_needs_no_fallback(method, share):
    procedure = jaxmt.procedure(method, 300)
    c, a = share * procedure.constants, dense(300, procedure.rate, procedure.step)
    result = jaxmt.improve(c, procedure.rate, procedure.step)
    assert (result.solver, result.converged) == ("pdlp", True)
    assert result.objective == pytest.approx(explicit_lp(a, c), rel=1e-8)
    assert_certified(a, c, result.constants)


@steps
@pytest.mark.parametrize("n", [3170, pytest.param(20_000, marks=pytest.mark.slow)])
@pytest.mark.integration
def test_half_of_the_rescaled_constants(n, step):
    result = jaxmt.improve(start("bh", step, n) / 2, FDP(0.05), step)
    assert (result.stage, result.converged) == ("interior point", True)


@pytest.mark.parametrize(("rate", "step"), [(FDP(0.1), "up"), (FDP(0.1), "down"), (FDR(), "down")], ids=str)
def test_the_structured_normal_equations_equal_the_dense_ones(rate, step):
    n, rng = 192, np.random.default_rng(0)
    (by_row, by_order, by_column, unit, g), drops = rng.random((5, n)), np.eye(n) - np.eye(n, k=1)
    a, drops = dense(n, rate, step) * unit, drops * unit
    hessian = a.T * by_row @ a + drops.T * by_order @ drops + np.diag(by_column)
    solve = NormalEquations(staircase(n, rate, step), np.arange(n), unit).factor(by_row, by_order, by_column)
    np.testing.assert_allclose(hessian @ solve(g), g, atol=1e-7)
