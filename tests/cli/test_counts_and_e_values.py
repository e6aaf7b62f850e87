"""Columns of counts and of e-values on the command line."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmt
from jaxmt.cli.arguments import build_parser

EVENTS = "event,a,b,c,d\nrash,7,3,1,9\nfever,1,9,0,10\ncough,0,10,1,9\nitch,NA,3,1,9\n"


@pytest.fixture
def corrected(run, tmp_path):
    def call(text, *flags):
        (path := tmp_path / "table.csv").write_text(text)
        status, out, err = run("correct", path, *flags)
        return (out if status or "--json" in flags else pd.read_csv(io.StringIO(out), sep=None, engine="python")), err

    return call


def test_four_columns_are_a_table_for_each_row(corrected):
    table, said = corrected(EVENTS, "--method", "holm", "--fisher", *"abcd")
    assert table.p[0] == table.p_adjusted[0] == pytest.approx(stats.fisher_exact([[7, 3], [1, 9]]).pvalue)
    assert "discrete holm rejects 1 of 3" in said and "1 missing" in said


def test_with_two_columns_each_row_is_set_against_the_others(corrected):
    table, said = corrected(EVENTS, "--method", "discrete-bh", "--fisher", "a", "b", "--alternative", "greater")
    assert table.p[0] == pytest.approx(stats.fisher_exact([[7, 3], [1, 19]], "greater").pvalue)
    assert "the tables are dependent" in said


def test_a_method_with_no_discrete_form_says_what_would_find_more(corrected):
    out, _ = corrected("k,n\n9,10\n1,4\n", "--binomial", "k", "n", "--chance", 0.2, "--json")
    assert json.loads(out)["count"] == 1 and "--method holm" in json.loads(out)["warnings"][0]


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (EVENTS, ["--fisher", *"abc"], "two or four columns"),
        (EVENTS, ["--fisher", *"aacd"], "names a column twice"),
        (EVENTS, ["--fisher", *"abcd", "--by", "event"], "does not combine with --by"),
        (EVENTS.replace("7", "0.7"), ["--fisher", *"abcd"], "is no count"),
        ("gene,pvalue\na,0.1\n", ["--scale", "e", "--method", "e-bh", "--column", "pvalue"], "no e-values"),
        ("gene,e\na,-3\n", ["--scale", "e", "--method", "e-bh"], "negative"),
        ("gene,e\na,30\n", ["--scale", "e"], "for e-values use"),
        ("gene,p\na,0.1\n", ["--method", "e-bh"], "--scale e"),
    ],
)
def test_refusals(corrected, text, flags, message):
    assert message in corrected(text, *flags)[1]


def test_a_table_of_e_values(corrected):
    text = "metric,e_value\na,Inf\nb,50\nc,25\nd,NA\ne,0\n"
    table, said = corrected(text, "--scale", "e", "--method", "e-holm")
    expected = jaxmt.correct([np.inf, 50, 25, np.nan, 0], "e-holm", scale="e")
    np.testing.assert_allclose(table.e_adjusted, expected.adjusted)
    assert str(expected) in said
    assert json.loads(corrected(text, "--scale", "e", "--method", "e-bh", "--json")[0])["threshold"] == 50


def test_abbreviations_keep_their_meaning():
    given = build_parser().parse_args(["correct", "x", "--al", "0.1", "--b", "tissue", "--c", "p", "--f", "1e-9"])
    assert (given.alpha, given.by, given.column, given.floor) == (0.1, ["tissue"], "p", 1e-9)
