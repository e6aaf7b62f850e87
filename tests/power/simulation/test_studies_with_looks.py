"""Studies, plans and gradients with interim analyses."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracles import SEQUENTIAL, oncology_graph, oncology_looks

import jaxmt
from jaxmt import Looks, models
from jaxmt.power.simulation import patterns

TRIAL, EACH = SEQUENTIAL["graph_power"], {"each": jaxmt.metrics.each}
MODEL = models.Correlated(TRIAL["correlation"], None, TRIAL["effect"], sides=1)
ONE_TEST = models.Equicorrelated(1, 0, 0, sides=1)


def test_the_oncology_trial_has_its_power_by_look_and_the_histograms_change_nothing(monkeypatch):
    served, calls = [], patterns.calls
    monkeypatch.setattr(patterns, "calls", lambda job: served.append(job) or calls(job))
    options = {"alpha": 0.025, "looks": oncology_looks(), "metrics": EACH, "reps": 100_000}
    study = jaxmt.simulate(oncology_graph(), MODEL, **options)
    np.testing.assert_allclose(study.metrics_by_look["each"][0].T, TRIAL["rejected_by_look"], atol=0.006)
    np.testing.assert_allclose(study.power_by_look, study.metrics_by_look["each"].mean(axis=2), rtol=1e-10)
    assert study.power_by_look[0, -1] == study.power[0] and "power_by_look" in str(study)
    plainly = jaxmt.simulate(oncology_graph(), MODEL, keep=True, **options)
    assert len(served) == 1
    np.testing.assert_array_equal(plainly.power_by_look_se, study.power_by_look_se)
    np.testing.assert_array_equal(plainly.metrics_by_look["each"], study.metrics_by_look["each"])


@pytest.mark.integration
def test_bounds_sequential_p_values_and_rules_agree_and_hold_the_level():
    def bonferroni(p, alpha):
        return p <= alpha / 3

    rules = [jaxmt.Rule(bonferroni, jaxmt.FWER(), name=str(jit), jit=jit) for jit in (True, False)]
    model, looks = (
        models.Equicorrelated(3, 2, 3, 0),
        Looks([[0.3, 0.6, 1], [np.nan, 0.5, 1], [0.2, 1, np.nan]], sides=2),
    )
    methods = ["holm", jaxmt.Graph.holm(3), "bonferroni", *rules]
    study = jaxmt.simulate(methods, model, alpha=0.1, looks=looks, reps=6000, metrics=EACH)
    for each in (study.power_by_look, study.metrics_by_look["each"], study.error):
        np.testing.assert_allclose(each[[1, 3, 4]], each[[0, 2, 2]], atol=2e-4)
    assert study.error[2] == pytest.approx(1 - (1 - 0.1 / 3) ** 2, abs=3 * study.error_se[2])
    assert study.difference(0, 2, "power_by_look").value.shape == (3,)


def weekly(key, lift):
    z = (jax.random.normal(key, (2, 4)) + lift * jnp.array([[0], [1]])).cumsum(axis=1) / np.sqrt([[1, 2, 3, 4]])
    return {"p": jax.scipy.stats.norm.sf(z), "null": jnp.array([True, False])}


@pytest.mark.integration
def test_a_generated_model_gives_the_crossing_chances_of_gsdesign_and_traces():
    case, looks = SEQUENTIAL["designs"][1], Looks(4, sides=1)

    def study(lift):
        return jaxmt.simulate("bonferroni", models.Generated(weekly, lift=lift), alpha=0.05, looks=looks)

    concrete = study(case["drift"] / 2)
    assert (abs(concrete.power_by_look[0] - np.cumsum(case["first_crossing"])) < 4 * concrete.power_by_look_se).all()
    traced = jax.jit(study)(case["drift"] / 2)
    np.testing.assert_allclose(traced.power_by_look, concrete.power_by_look, atol=2e-4)
    np.testing.assert_allclose(traced.power_by_look_se, concrete.power_by_look_se, rtol=0.02)
    with pytest.raises(ValueError, match="give looks"):
        jaxmt.simulate("holm", models.Generated(weekly, lift=1.0), alpha=0.05)


@pytest.mark.integration
def test_a_checkpoint_goes_on_and_knows_its_looks(tmp_path):
    options = {"alpha": 0.05, "over": {"effect": [2, 3]}, "metrics": EACH, "looks": Looks(2, sides=2)}
    model = models.Equicorrelated(3, 1, 2)
    jaxmt.sweep("holm", model, reps=1000, checkpoint=tmp_path, **options)
    resumed = jaxmt.sweep("holm", model, reps=5000, checkpoint=tmp_path, **options)
    for study in (jaxmt.sweep("holm", model, reps=5000, **options), jaxmt.Sweep.load(tmp_path)):
        np.testing.assert_array_equal(study.metrics_by_look["each"], resumed.metrics_by_look["each"])
        assert study.power_by_look.shape == (2, 1, 2) and "power_by_look[1]" in study.to_csv()
    for other in (None, Looks(2, "pocock", sides=2)):
        with pytest.raises(ValueError, match="looks has changed"):
            jaxmt.sweep("holm", model, reps=5000, checkpoint=tmp_path, **options | {"looks": other})


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (models.StudentT(3, 1, 2, df=5, sides=1), {}, "normal statistics"),
        (models.Equicorrelated(3, 1, 2), {}, "sides"),
        (models.Equicorrelated(3, 1, 2, sides=1), {"looks": 3}, "must be a jaxmt.Looks"),
        (models.Equicorrelated(3, 1, 2, sides=1), {"looks": oncology_looks()}, "6 hypotheses"),
        (models.Equicorrelated(3, 1, 2, sides=1), {"sampler": "counts"}, "without looks"),
    ],
)
def test_models_that_do_not_fit(model, options, message):
    with pytest.raises(ValueError, match=message):
        jaxmt.simulate("holm", model, alpha=0.05, **{"looks": Looks(2, sides=1)} | options)


def test_plans_equal_those_of_gsdesign():
    for case in SEQUENTIAL["designs"]:
        looks = Looks(case["information"], case["spending"], case["parameter"], sides=1)
        goal = {"alpha": case["alpha"], "power": case["power"], "looks": looks}
        plan = jaxmt.plan("holm", ONE_TEST, effect_size=0.01, **goal)
        assert plan.sample_size == pytest.approx(2 * (case["drift"] / 0.01) ** 2, abs=2)
        assert plan.expected_size / plan.sample_size == pytest.approx(
            case["expected_size_effect"] / case["inflation"], 1e-4
        )
    assert jaxmt.detectable_effect("holm", ONE_TEST, **goal) == pytest.approx(case["drift"], rel=1e-6)
    assert str(pickle.loads(pickle.dumps(plan))) == str(plan)


@pytest.mark.slow
def test_a_plan_stops_at_its_success_and_claims_nothing_for_bh():
    def the_last(reject, null):
        return reject[1]

    options = {"alpha": 0.05, "effect_size": 0.3, "power": 0.9, "looks": Looks(4, sides=1)}
    plan = jaxmt.plan("bonferroni", models.Equicorrelated(2, 0, 0, sides=1), success=the_last, **options)
    assert plan.sample_size == pytest.approx(238, abs=5) and plan.expected_size == pytest.approx(182, abs=3)
    assert plan.power_at_stop < 0.8
    assert "bh has no guarantee with looks" in str(jaxmt.plan("bh", models.Equicorrelated(2, 1, 0, sides=1), **options))
    with pytest.raises(ValueError, match=r"information as \(K,\)"):
        jaxmt.plan("holm", MODEL, **options | {"looks": oncology_looks()})


@pytest.mark.slow
def test_graph_power_has_the_value_and_the_slopes_of_simulate():
    def design(x):
        graph = jaxmt.Graph(jnp.stack([x[0], 1 - x[0]]), [[0, 1], [1, 0]])
        model = models.Equicorrelated(2, 0, jnp.stack([x[1], 2.0]), x[2], sides=1)
        looks = Looks(jnp.stack([x[3], 1.0]), "pocock", sides=1)
        return graph, model, {"alpha": x[4], "looks": looks, "reps": 4_000_000}

    def power(function, x):
        graph, model, options = design(x)
        return function(graph, model, **options)

    x, steps = np.array([0.8, 2.5, 0.5, 0.3, 0.025]), np.diag([0.05, 0.1, 0.15, 0.1, 0.004])
    value, slopes = jax.jit(jax.value_and_grad(lambda x: power(jaxmt.graph_power, x)))(x)
    assert value == pytest.approx(power(jaxmt.simulate, x).power[0], abs=1e-4)
    ends = np.array([[power(jaxmt.simulate, x + sign * step).power[0] for step in steps] for sign in (-1, 1)])
    np.testing.assert_allclose(2 * steps @ slopes, ends[1] - ends[0], atol=5e-4)


@pytest.mark.integration
def test_graph_power_has_the_replicates_of_simulate():
    options = {"alpha": 0.025, "looks": oncology_looks(), "reps": 100_000}
    expected = jaxmt.simulate(oncology_graph(), MODEL, **options).power[0]
    assert jaxmt.graph_power(oncology_graph(), MODEL, **options) == pytest.approx(expected, abs=5e-5)


@pytest.mark.slow
def test_optimize_tunes_a_graph_for_its_looks():
    best = jaxmt.optimize(oncology_graph(), MODEL, alpha=0.025, looks=oncology_looks(), steps=100)
    judged = jaxmt.simulate(best.procedure, MODEL, alpha=0.025, looks=oncology_looks(), reps=10**6)
    assert best.start_power == pytest.approx(0.494, abs=0.003) and best.gain > 0.03
    assert judged.power[0] == pytest.approx(best.power, abs=0.003)


def test_a_study_says_that_effects_below_zero_are_null():
    mixed = models.Equicorrelated(4, None, pd.Series([2, -2, 0, 1]), sides=1)
    assert "1 effect is below 0" in str(jaxmt.simulate("holm", mixed, alpha=0.05))
    with pytest.warns(UserWarning, match="log hazard ratio"):
        jaxmt.simulate("holm", mixed.at(effect=[-2, -2, -1, 0]), alpha=0.05)
