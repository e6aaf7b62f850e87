"""The commands with looks."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from oracles import SEQUENTIAL, oncology_graph, oncology_looks

import jaxmt

CASE, NAMES = SEQUENTIAL["graph"]["cases"]["looking_back"], SEQUENTIAL["graph"]["names"]


@pytest.fixture
def trial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    oncology_looks().save("looks.json")
    oncology_graph().save("graph.json")
    jaxmt.Looks(4, sides=1).save("weekly.json")
    rows = [(name, look, p) for name, own in zip(NAMES, CASE["p"], strict=True) for look, p in enumerate(own, 1)]
    return pd.DataFrame(rows, columns=["endpoint", "analysis", "p"]).sample(frac=1, random_state=0)


def test_each_row_gets_the_result_of_its_own_look(run, trial):
    trial.to_csv("p.csv", index=False)
    options = "--looks", "looks.json", "--look", "analysis", "--graph", "graph.json", "--alpha", 0.025
    status, out, err = run("correct", "p.csv", *options)
    table = pd.read_csv(io.StringIO(out), sep="\t")
    places = table.endpoint.map(NAMES.index), table.analysis - 1
    assert status == 0 and "OS all (look 1)" in err
    np.testing.assert_allclose(table.p_sequential, np.array(CASE["sequential"])[places], rtol=1e-6)
    np.testing.assert_allclose(table.p_adjusted, np.array(CASE["adjusted"])[places], rtol=1e-6)
    assert table.rejected.equals(table.p_adjusted <= 0.025)


def test_a_hypothesis_without_a_row_at_a_look_still_counts(run, trial):
    trial.dropna().assign(effect=lambda rows: rows.p / 3).to_csv("p.csv", index=False)
    summary = json.loads(run("correct", "p.csv", "--looks", "weekly.json", "--look", "analysis", "--json")[1])
    expected = jaxmt.correct(CASE["p"], looks=jaxmt.Looks(4, sides=1))
    assert (summary["n"], summary["count"], summary["look"]) == (6, expected.count, 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows[rows.endpoint != "OS all"], "no row for 'OS all'"),
        (lambda rows: rows.replace("OS all", "QoL"), "'QoL', which the plan lacks"),
        (lambda rows: pd.concat([rows, rows[:1]]), "several rows"),
        (lambda rows: rows.assign(analysis=rows.analysis + 1), "from 1 to the 3"),
        (lambda rows: rows.assign(analysis=rows.analysis / 2), "whole number"),
        (lambda rows: rows.fillna(0.5), "planned to skip"),
    ],
)
def test_another_family_is_refused(run, trial, change, message):
    change(trial).to_csv("p.csv", index=False)
    status, _, err = run("correct", "p.csv", "--looks", "looks.json", "--look", "analysis")
    assert status == 2 and message in err


@pytest.mark.integration
def test_plan_and_simulate(run, trial):
    design = "--looks", "weekly.json", "--n", 1, "--nulls", 0, "--method", "holm", "--alpha", 0.025
    plan = json.loads(run("plan", *design, "--effect-size", 0.3, "--power", 0.9, "--json")[1])
    assert (plan["sample_size"], round(plan["expected_size"])) == (238, 182)
    assert run("simulate", *design, "--effect", 3.271, "-o", "power.csv")[0] == 0
    assert pd.read_csv("power.csv")["power_by_look[1]"][0] == pytest.approx(0.258, abs=0.01)
