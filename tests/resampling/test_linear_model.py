"""Covariates and a predictor, against statsmodels and against Freedman and Lane's scheme spelled out."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from oracles import real_study

import jaxmt

N = 18
GENERATOR = np.random.default_rng(0)
NAMES = [f"s{at}" for at in range(N)]
SHEET = pd.DataFrame(
    {"age": GENERATOR.normal(50, 9, N), "site": list("abc") * 6, "dose": GENERATOR.random(N), "arm": np.arange(N) // 9},
    NAMES,
)
X = pd.DataFrame(GENERATOR.normal(size=(N, 30)) + 0.1 * SHEET[["age"]].values, NAMES)
del GENERATOR  # a test that drew from it would depend on those before it
NUISANCE = np.c_[np.ones(N), SHEET["age"], SHEET["site"] == "b", SHEET["site"] == "c"]


def ols(x, tested, nuisance):
    fits = [sm.OLS(y, np.c_[tested, nuisance]).fit() for y in np.asarray(x).T]
    if np.ndim(tested) == 1:
        return [fit.tvalues[0] for fit in fits]
    return [fit.f_test(np.eye(fit.params.size)[: tested.shape[1]]).fvalue for fit in fits]


@pytest.mark.every_jax
def test_statistics_equal_statsmodels():
    three, covariates = np.arange(N) // 6, SHEET[["age", "site"]]
    for design, tested in (
        ({"groups": SHEET["arm"]}, SHEET["arm"]),
        ({"predictor": SHEET["dose"]}, SHEET["dose"]),
        ({"groups": three}, np.eye(3)[three][:, 1:]),
    ):
        tests = jaxmt.resample(X, **design, covariates=covariates, resamples=50)
        np.testing.assert_allclose(tests.statistic, ols(X, tested, NUISANCE), 1e-9)
        assert "'age' as a number, 'site' as 3 categories" in str(tests) and "approximate" in str(tests.correct())
    alone = jaxmt.resample(X, predictor=SHEET["dose"], resamples=50)
    np.testing.assert_allclose(alone.statistic, ols(X, SHEET["dose"], np.ones(N)), 1e-9)
    assert "approximate" not in str(alone.correct())


def test_offsets_scales_redundant_columns_and_another_order_change_nothing():
    x, age = (X * 64).round(), SHEET["age"].round()
    plain = jaxmt.resample(x, SHEET["arm"], covariates=SHEET[["site"]].assign(age=age), resamples=200)
    messy = pd.get_dummies(SHEET["site"]).assign(one=1, age=(age + 2**30) * 2.0**-200, again=3 * age)
    tests = jaxmt.resample(x + 2**40, SHEET["arm"], covariates=messy[::-1], resamples=200)
    np.testing.assert_allclose(tests.statistic, plain.statistic, 1e-9)
    assert tests.p.equals(plain.p) and "'again' dropped" in str(tests)
    constant, student = (jaxmt.resample(x, SHEET["arm"], statistic="t", covariates=c) for c in (np.ones(N), None))
    assert constant.p.equals(student.p)


@pytest.mark.parametrize(("sides", "blocks"), [(2, None), (1, [0, 0, 0, 1, 1, 1])])
@pytest.mark.parametrize("argument", ["groups", "predictor"])
def test_equals_the_scheme_by_complete_enumeration(argument, sides, blocks):
    x, covariate, tested = X.values[:6, :8], SHEET["age"].values[:6], np.array([0, 1, 0, 1, 1, 0])
    tested = tested if argument == "groups" else SHEET["dose"].values[:6]
    nuisance = np.c_[np.ones(6), covariate]
    residuals, design = x - nuisance @ np.linalg.lstsq(nuisance, x)[0], np.c_[tested, nuisance]
    orders = [order for order in itertools.permutations(range(6)) if blocks is None or max(order[:3]) == 2]
    fits = [np.linalg.lstsq(design, residuals[list(order)]) for order in orders]
    t = np.array([beta[0] / np.sqrt(squares) for beta, squares, *_ in fits])
    scores = (np.abs(t) if sides == 2 else t).round(9)
    together = np.array([(scores[:, scores[0] <= own].max(axis=1) >= own).mean() for own in scores[0]])
    tests = jaxmt.resample(x, **{argument: tested}, covariates=covariate, sides=sides, blocks=blocks)
    assert (tests.complete, tests.resamples) == (True, len(orders))
    np.testing.assert_array_equal(tests.p, (scores >= scores[0]).mean(axis=0))
    np.testing.assert_array_equal(tests.correct().adjusted, [together[scores[0] >= own].max() for own in scores[0]])


def test_a_feature_that_the_covariates_explain_is_missing():
    tests = jaxmt.resample(X.assign(copy=1e6 + 0.3 * SHEET["age"]), SHEET["arm"], covariates=SHEET["age"], resamples=50)
    assert (tests.n, tests.missing, np.isnan(tests.p["copy"])) == (30, 1, True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"covariates": SHEET[["age"]].mask(SHEET.index.to_series() == "s3", axis=0)}, "'age' is missing.*'s3'"),
        ({"covariates": SHEET["site"].replace("c", None)}, "'site' is missing.*'s2', 's5'"),
        ({"covariates": 2 - SHEET[["arm"]]}, "'arm' explain the groups entirely"),
        ({"groups": None, "predictor": SHEET["age"], "covariates": SHEET[["age"]] / 7}, "predictor 'age' entirely"),
        ({"covariates": np.random.default_rng(0).random((N, N - 2))}, "no degrees of freedom"),
        ({"covariates": {"age": SHEET["age"], "id": SHEET.index}}, "no degrees of freedom.*'id' as .* categories"),
        ({"groups": SHEET["age"]}, "too small.*as the predictor"),
        ({"covariates": SHEET["age"], "statistic": "welch"}, "not 'welch'"),
        ({"covariates": SHEET["age"], "statistic": lambda x, codes: codes @ x}, "not your own"),
        ({"covariates": np.ones((2, N))}, "transpose"),
        ({"covariates": [1, "two"] * 9}, "mixes numbers with 'two'"),
        ({"predictor": SHEET["age"]}, "not both"),
        ({"groups": None, "covariates": SHEET["age"]}, "need groups or a predictor"),
        ({"groups": None, "predictor": SHEET["site"]}, "as the groups"),
        ({"groups": None, "predictor": np.ones(N)}, "constant"),
    ],
)
def test_bad_designs(options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxmt.resample(X, **{"groups": SHEET["arm"], **options})


def test_a_small_group_of_skewed_data():
    noise, groups, batch = np.random.default_rng(1).normal(size=(20, 300)), np.arange(20) < 4, list("abcde") * 4
    jaxmt.resample(noise, groups, covariates=batch, resamples=2)
    jaxmt.resample(np.exp(noise), groups, covariates=batch, blocks=batch, resamples=2)
    with pytest.warns(UserWarning, match="logarithms.*blocks="):
        jaxmt.resample(np.exp(noise), groups, covariates=batch, resamples=2)


def test_a_category_in_two_spellings_gets_a_warning():
    site = SHEET[["site"]].mask(SHEET.index.to_series() == "s2", "C", axis=0)
    with pytest.warns(UserWarning, match="covariate 'site', 'C' and 'c' count as two"):
        jaxmt.resample(X, SHEET["arm"], covariates=site, resamples=50)


def test_on_the_command_line(tmp_path, capsys):
    from jaxmt.cli import main

    X.T.to_csv(tmp_path / "x.csv")
    SHEET.to_csv(tmp_path / "sheet.csv")
    command = f"resample {tmp_path}/x.csv --samples {tmp_path}/sheet.csv --json -o {tmp_path}/out.csv --resamples 50"
    for tested, option in (("dose", "--predictor"), ("arm", "--group")):
        assert main([*command.split(), option, tested, "--covariates", "age", "site"]) == 0
        assert json.loads(capsys.readouterr().out)["covariates"] == ["'age' as a number", "'site' as 3 categories"]
        np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")["statistic"], ols(X, SHEET[tested], NUISANCE))
    SHEET.assign(dose=SHEET["dose"].drop("s3")).to_csv(tmp_path / "sheet.csv")
    assert main([*command.split(), "--predictor", "dose"]) == 2
    assert "'dose' is missing or infinite for the samples 's3'" in capsys.readouterr().err


@pytest.mark.slow
def test_the_real_studies():
    x, sheet = real_study("all")
    sheet = sheet.dropna()
    tests = jaxmt.resample(x.loc[sheet.index], sheet["group"], covariates=sheet[["age", "sex"]])
    assert (tests.statistic.abs().max(), tests.correct().count) == (pytest.approx(7.543, abs=1e-3), 9)
    x, sheet = real_study("copd")
    six = sheet[["age_enroll", "ats_packyears", "bmi", "gender", "parentalcopd", "smokcignow"]].dropna().astype(float)
    tests = jaxmt.resample(x.loc[six.index], predictor=sheet["fev1_fvc_utah"][six.index], covariates=six)
    assert tests.statistic.abs().max() == pytest.approx(5.999, abs=1e-3)
    assert 70 <= tests.correct().count <= 84 and 600 <= tests.correct(gamma=0.05).count <= 720
