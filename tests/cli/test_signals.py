"""Clusters, rows in time, baselines and margins on the command line."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxmt
from jaxmt.cli.arguments import build_parser

X = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 6)) + np.array([0, 1, 1, 1, 0, 0]), columns=list("abcdef"))


def written(run, *arguments):
    status, out, err = run(*arguments)
    assert status == 0, err
    return pd.read_csv(io.StringIO(out), sep="\t")


@pytest.mark.integration
def test_clusters_of_rows_in_time(run, tmp_path):
    X.to_csv(path := tmp_path / "series.csv", index=False)
    tests = jaxmt.resample(X, errors="serial", block_length=4, resamples=200)
    for flags, options in ((["--clusters"], {}), (["--clusters", 3], {"threshold": 3}), (["--tfce"], {"tfce": 0.2})):
        table = written(run, "resample", path, "--errors", "serial", "--block-length", 4, "--resamples", 200, *flags)
        found = tests.clusters(**options)
        expected = [found.labels, found.score, found.adjusted, found.reject]
        columns = ["cluster", "cluster_score", "p_adjusted_cluster", "rejected_cluster"]
        np.testing.assert_allclose(table[columns].to_numpy(float).T, np.array(expected, float))


def test_a_baseline_and_a_margin(run, tmp_path):
    design = {
        "arm": np.tile(["drug", "placebo"], 20),
        "id": np.arange(40) % 20,
        "visit": np.repeat(["pre", "post"], 20),
    }
    X.assign(**design).to_csv(path := tmp_path / "trial.csv", index=False)
    flags = "--group", "arm", "--control", "placebo", "--subjects", "id", "--baseline", "visit=pre", "--sides", 1
    options = {"contrasts": "placebo", "subjects": design["id"], "baseline": design["visit"] == "pre", "sides": 1}
    for change in (False, True):
        table = written(run, "fit", path, *flags, "--margin", 0.3, "--better", "lower", *["--change"] * change)
        expected = jaxmt.fit(X, design["arm"], margin=0.3, better="lower", change=change, **options)
        np.testing.assert_allclose(table.p, expected.p.iloc[0])


@pytest.mark.parametrize("flag", ["--b", "--bl", "--block"])
def test_abbreviations_of_blocks_still_work(flag):
    assert build_parser().parse_args(["resample", "x.csv", flag, "batch"]).blocks == "batch"
