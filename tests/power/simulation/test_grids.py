import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxmt
from jaxmt import metrics, simulate, sweep
from jaxmt.models import Equicorrelated, Generated

METHODS, MODEL, ANY = ["holm", "bh"], Equicorrelated(10, 4, 2.5), {"any": metrics.any_effect}


@pytest.fixture(scope="module")
def grid():
    return sweep(METHODS, MODEL, over={"n": [10, 14], "alpha": [0.01, 0.1, 0.05]}, reps=500, metrics=ANY)


def test_each_scenario_equals_simulate(grid):
    assert grid.power.shape == grid.alpha.shape == (2, 3, 2) and grid.n.shape == grid.reps.shape == (2, 3)
    for place in np.ndindex(2, 3):
        alone = simulate(METHODS, MODEL.at(n=grid.n[place]), alpha=grid.over["alpha"][place], reps=500, metrics=ANY)
        for measure in ("power", "fdr", "any"):
            np.testing.assert_array_equal(np.array(grid.estimate(measure))[:, *place], alone.estimate(measure))
    frame = grid.to_frame()
    assert (
        len(frame) == 12
        and frame.query("n == 14 and alpha == 0.1")["any"].tolist() == grid.metrics["any"][1, 1].tolist()
    )


def test_lists_frames_and_functions_give_the_same_scenarios(grid):
    rows = [{"n": 14, "alpha": 0.1}, {"n": 10, "alpha": 0.01}]
    for over, model in ((rows, MODEL), (pd.DataFrame(rows), MODEL), (rows, lambda n: Equicorrelated(n, 4, 2.5))):
        np.testing.assert_array_equal(sweep(METHODS, model, over=over, reps=500).power, grid.power[[1, 0], [1, 0]])


def test_with_se_each_scenario_runs_as_long_as_it_needs():
    found = sweep(METHODS, MODEL, alpha=0.05, over={"effect": [2.5, 9]}, se=0.002)
    alone = simulate(METHODS, MODEL, alpha=0.05, se=0.002)
    assert found.reps[1] < found.reps[0] == alone.reps and (found.power[0] == alone.power).all()


@pytest.mark.integration
def test_scenarios_that_differ_in_floats_are_traced_and_compiled_once():
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append("backend_compile" in event)
    )

    def draw(key, cut):
        return {"p": jax.random.uniform(key, (10,)) * cut, "null": jnp.arange(10) > 4}

    def compilations(cuts):
        compiled.clear()
        sweep(METHODS, Generated(draw, cut=1.0), over={"cut": cuts, "alpha": [0.05, 0.1]}, reps=500)
        return sum(compiled)

    assert compilations(np.linspace(0.1, 1, 2)) >= compilations(np.linspace(0.1, 1, 30))


def test_any_measure_is_drawn_against_any_axis(grid):
    ax = jaxmt.plot.power(grid, measure="fdr", x="alpha", at={"n": 14}, ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[1].get_xydata().T, [[0.01, 0.05, 0.1], grid.fdr[1, [0, 2, 1], 1]])
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("alpha", "FDR", "n = 14")
    ax = jaxmt.plot.power(
        grid, measure="any", at={"alpha": 0.1}, methods=["bh"], baselines=["holm"], ax=Figure().subplots()
    )
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), grid.difference("bh", "holm", "any").value[:, 1])
    for options, message in (
        ({}, "hold the others fixed"),
        ({"x": "n"}, "hold the others"),
        ({"x": "df"}, "vary 'df'"),
    ):
        with pytest.raises(ValueError, match=message):
            jaxmt.plot.power(grid, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": {"efect": [1]}}, "no 'efect'"),
        ({"over": {"effect": 1}}, "list of values"),
        ({"over": {"effect": []}}, "empty"),
        ({"over": {"effect": [1]}, "nulls": [1]}, "excludes"),
        ({"over": {"effect": [1]}, "alpha": None}, "give alpha"),
        ({"over": {"n": [10, 11]}, "metrics": {"each": metrics.each}}, "changes its shape"),
        ({"over": {"effect": range(10**4), "rho": range(10**4)}}, "at most 100,000"),
    ],
)
def test_mistakes_are_named_before_any_work(options, message):
    began = time.monotonic()
    with pytest.raises(ValueError, match=message):
        sweep(METHODS, MODEL, **{"alpha": 0.05, "reps": 10**9} | options)
    assert time.monotonic() - began < 30
