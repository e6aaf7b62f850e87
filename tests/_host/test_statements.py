"""What results print, and the class of their warnings."""

import warnings

import numpy as np
import pytest

import jaxmt

X = np.random.default_rng(0).normal(size=(12, 5))
GROUPS = np.arange(12) % 2


def test_the_claim_comes_first_and_then_each_assumption_on_its_line():
    result = jaxmt.resample(X, GROUPS, resamples=200).correct(gamma=0.05)
    assert str(result).splitlines() == [
        "the permutation FDP threshold rejects 0 of 5 hypotheses: with probability at least 95%, at most 5% of the "
        "rejections are false.",
        "It assumes that:",
        "- the samples are exchangeable, jointly over the features with no effect",
        "- the rows are independent (one for each subject)",
        "- the features with no effect are independent of those with one",
    ]
    assert "\n" not in result.assumes and result._repr_html_().count("<li>") == 3


def test_noun_phrases_are_listed_too():
    assert str(jaxmt.correct([0.01], "storey")).splitlines()[1:] == ["It assumes:", "- independent p-values"]
    assert str(jaxmt.fit(X, GROUPS, nan_policy="omit")).splitlines()[2:] == [
        "- independent rows (one for each subject)",
        "- normal errors, or large groups",
        "- gaps that do not depend on the values",
    ]


def test_a_claim_that_assumes_nothing_is_one_line():
    assert str(jaxmt.correct([0.01], "holm")).endswith("none of the rejections is false, under any dependence.")


def test_one_class_turns_the_warnings_about_data_into_errors():
    assert issubclass(jaxmt.TableWarning, jaxmt.DataWarning) and issubclass(jaxmt.DataWarning, UserWarning)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", jaxmt.DataWarning)
        with pytest.raises(jaxmt.DataWarning, match="identical"):
            jaxmt.fit(np.tile(np.random.default_rng(0).normal(size=(6, 50)), (2, 1)), GROUPS)
        with pytest.raises(jaxmt.DataWarning, match="too few p-values"):
            jaxmt.qvalue(np.linspace(0.001, 0.01, 50))
