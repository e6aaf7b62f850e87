import numpy as np
import pytest
from oracles import assert_within_four_errors
from scipy import stats

import jaxmt
from jaxmt._jax.versions import enable_x64
from jaxmt.models import AR1, Blocks, Correlated, Custom, Equicorrelated, LeastFavorable, StudentT

pytestmark = pytest.mark.usefixtures("x64_off")
PAIR = [jaxmt.procedure(method, 20) for method in ("fdp-bh-su", "fdp-bh-sd-mod")]


@pytest.mark.parametrize("runs", [100, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("nulls", "effect", "rho", "alpha"),
    [
        (10, 3, 0.5, 0.5),
        (10, 0.1, 0.5, 0.002),
        (10, 6.5, 0.5, 0.5),
        (10, 3, 0, 0.5),
        (10, 3, 0.99, 0.5),
        (19, 3, 0.5, 0.5),
    ],
    ids=["ordinary", "no power", "full power", "independent", "nearly equal", "one false"],
)
@pytest.mark.slow
def test_two_standard_errors_cover_the_exact_power(nulls, effect, rho, alpha, runs):
    model = Equicorrelated(20, nulls, effect, rho)
    with enable_x64(True):
        truth = np.array([jaxmt.exact(procedure, model, alpha=alpha).power for procedure in PAIR])
    results = [jaxmt.simulate(PAIR, model, alpha=alpha, se=0.002, seed=seed) for seed in range(runs)]
    assert max(result.power_se.max() for result in results) <= 0.002
    assert np.mean([np.abs(result.power - truth) <= 2 * result.power_se for result in results]) >= 0.93


def test_it_takes_far_fewer_replicates_than_plain_monte_carlo():
    model = Equicorrelated(50, 25, 3)
    plain, clever = (jaxmt.simulate("fdp-bh-sd", model, alpha=0.5, **goal) for goal in ({}, {"se": 3e-4}))
    assert clever.reps < plain.reps * (plain.power_se[0] / 3e-4) ** 2 / 20


@pytest.mark.parametrize(
    ("model", "law"),
    [
        (AR1(20, 10, 3), stats.norm(3)),
        (Blocks(20, 10, 3, 5), stats.norm(3)),
        (Correlated(np.eye(20), 10, 3), stats.norm(3)),
        (StudentT(20, 10, 3, 8), stats.nct(8, 3)),
        (Custom(Equicorrelated(20, 10, 3).sample, 20, 10), stats.norm(3)),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.integration
def test_every_model_reaches_the_precision_without_bias(model, law):
    z = (stats.t(8) if isinstance(model, StudentT) else stats.norm).isf(0.05 / 40)
    result = jaxmt.simulate("bonferroni", model, alpha=0.05, se=0.001)
    assert result.power_se <= 0.001
    assert_within_four_errors(result.power, result.power_se, law.sf(z) + law.cdf(-z))


def test_with_nothing_false_the_error_rate_is_the_target():
    result = jaxmt.simulate(PAIR[0], LeastFavorable(PAIR[0], 20, 0.2), alpha=0.2, se=0.001)
    assert result.error_se <= 0.001
    assert_within_four_errors(
        result.error, result.error_se, 0.2 * jaxmt.bounds(PAIR[0].constants, PAIR[0].rate, "up")[-1]
    )


@pytest.mark.parametrize("goal", [{"se": 0.01}, {"reps": 1000}])
def test_an_error_that_was_never_seen_is_not_known_to_be_zero(goal):
    result = jaxmt.simulate(PAIR, Equicorrelated(20, 10, 3), alpha=1e-9, **goal)
    assert np.all((result.error == 0) & (result.error_se >= 1 / result.reps))


def test_a_cap_warns_and_an_impossible_precision_is_refused():
    model = Equicorrelated(20, 10, 3)
    with pytest.warns(UserWarning, match="cap of reps"):
        assert jaxmt.simulate(PAIR, model, alpha=0.5, se=1e-5, reps=5000).reps <= 5000
    with pytest.raises(ValueError, match=r"need about \d"):
        jaxmt.simulate(PAIR, model, alpha=0.5, se=1e-8)


@pytest.mark.integration
def test_a_sweep_reaches_it_everywhere_whatever_the_chunks():
    options = {"alpha": 0.5, "nulls": [0, 19, 20], "effects": [1, 3], "se": 0.003}
    grid, again = (jaxmt.sweep(PAIR, Equicorrelated(20, 0, 0), chunk=chunk, **options) for chunk in (None, 100))
    assert max(grid.power_se[:2].max(), grid.error_se[2].max()) <= 0.003
    assert grid.to_csv() == again.to_csv()


@pytest.mark.integration
def test_large_families_go_by_counts():
    result = jaxmt.simulate("bonferroni", Equicorrelated(50_000, 49_000, 5), alpha=0.05, se=0.001)
    assert result.sampler == "counts"
    assert_within_four_errors(result.power, result.power_se, stats.norm.sf(stats.norm.isf(0.025 / 50_000) - 5))
