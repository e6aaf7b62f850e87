import numpy as np
import optax
import pytest
from oracles import REFERENCE_POWER, assert_certified, assert_within_four_errors, four_procedures

import jaxmt
from jaxmt.power.models import AR1, Equicorrelated

SMALL = Equicorrelated(12, 6, 2.5)


def matrix_of(procedure):
    return np.asarray(jaxmt.matrix(procedure.n, procedure.rate, procedure.step))


@pytest.mark.parametrize(
    ("suffix", "nulls", "effect", "powers", "best"),
    [REFERENCE_POWER[0], *(pytest.param(*row, marks=pytest.mark.slow) for row in REFERENCE_POWER[1:])],
)
@pytest.mark.integration
def test_reaches_the_best_known_power(suffix, nulls, effect, powers, best, x64_off):
    start, model = four_procedures(suffix)[0], Equicorrelated(50, nulls, effect)
    result = jaxmt.optimize(start, model, alpha=0.5)
    assert result.power >= best - 0.002
    assert result.history[-1] > result.history[0]
    fresh = jaxmt.simulate([result.procedure, four_procedures(suffix)[1]], model, alpha=0.5, reps=400_000, seed=99)
    assert_within_four_errors(fresh.power[0], fresh.power_se[0], result.power)
    assert fresh.power[0] - fresh.power[1] > (0.01 if suffix == "su" else 0)
    jaxmt.correct(np.ones(50), result.procedure)  # checks the guarantee once more


@pytest.mark.slow
def test_the_relaxation_serves_other_models_and_weights():
    start, models = jaxmt.procedure("fdp-bh-su-mod", 40), [AR1(40, 10, 2.5), Equicorrelated(40, 30, 3)]
    result = jaxmt.optimize(start, list(zip(models, [3, 1], strict=True)), alpha=0.5, steps=60, method="relaxed")
    assert_certified(matrix_of(start), 0, result.procedure.constants)
    fresh = np.average(
        [jaxmt.simulate([start, result.procedure], model, alpha=0.5, seed=7).power for model in models],
        0,
        [3, 1],
    )
    assert fresh[1] > fresh[0] + 0.005


@pytest.mark.slow
def test_keeping_every_discovery():
    start = jaxmt.Procedure(0.9 * jaxmt.procedure("fdp-bh-su", 12, gamma=0.2).constants, jaxmt.FDP(0.2), "up")
    result = jaxmt.optimize(start, SMALL, alpha=0.3, keep_discoveries=True)
    assert_certified(matrix_of(start), start.constants, result.procedure.constants)
    by_lp = jaxmt.Procedure(jaxmt.improve(start.constants, start.rate, "up").constants, start.rate, "up")
    assert result.power >= jaxmt.exact(by_lp, SMALL, alpha=0.3).power - 1e-3


@pytest.mark.integration
def test_a_harmful_optimiser_loses_nothing_and_a_broken_one_is_reported():
    start = jaxmt.procedure("fdp-bh-su", 12, gamma=0.2)
    result = jaxmt.optimize(start, SMALL, alpha=0.3, optimizer=optax.scale(30.0), steps=5, method="relaxed")
    assert result.power >= result.start_power
    assert_certified(matrix_of(start), 0, result.procedure.constants)
    with pytest.raises(ValueError, match="non-finite"):
        jaxmt.optimize(start, SMALL, alpha=0.3, optimizer=optax.sgd(np.nan), method="relaxed")


@pytest.mark.parametrize(
    ("method", "models", "options", "cause"),
    [
        ("holm", [], {}, "empty"),
        ("holm", Equicorrelated(12, 12, 1), {}, "no false"),
        ("holm", [SMALL], {"weights": [0]}, "zero"),
        ("holm", Equicorrelated(11, 2, 1), {}, "n = 11"),
        ("bh", SMALL, {}, "infeasible"),
    ],
)
def test_bad_input(method, models, options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxmt.optimize(jaxmt.procedure(method, 12), models, alpha=0.1, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "alpha"), [(Equicorrelated(500, 250, 3), 0.5), (Equicorrelated(3170, 2800, 3, 0.2), 0.05)]
)
def test_exact_steps_improve_on_the_relaxation(model, alpha):
    both, relaxed = (
        jaxmt.optimize("fdp-bh-su-mod", model, alpha=alpha, method=method) for method in ("auto", "relaxed")
    )
    assert both.power > relaxed.power > relaxed.start_power + 0.02
    assert both.history.size == 120
