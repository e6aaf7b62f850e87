"""Whether a column is a number or categories follows what was declared, and not what holds it."""

import datetime
import math
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import xarray as xr

import jaxmt
from jaxmt.linear.variables import Variable

BATCH, GROUPS = np.repeat([1, 2, 3], 4), np.array([0, 0, 0, 1, 0, 1, 1, 1, 0, 0, 1, 1])
X = np.random.default_rng(0).normal(size=(12, 3)) + 5 * (BATCH == 2)[:, None]
DAYS = np.array([0, 3, 4, 9, 11, 12, 20, 22, 23, 31, 40, 47])
DATES = np.datetime64("2024-02-01") + DAYS


def ols(tested, *others):
    design = np.column_stack([tested, np.ones(12), *others]).astype(float)
    return [sm.OLS(column, design).fit().tvalues[0] for column in X.T]


def statistic(**design):
    return jaxmt.resample(X, **design, resamples=2).statistic


CATEGORIES = {
    "Categorical": pd.Categorical(BATCH),
    "CategoricalIndex": pd.CategoricalIndex(BATCH),
    "Series": pd.Series(BATCH, dtype="category"),
    "Arrow": pa.array(BATCH).dictionary_encode(),
    "Arrow in chunks": pa.chunked_array([pa.array(BATCH).dictionary_encode()]),
    "pandas on Arrow": pd.Series(pd.arrays.ArrowExtensionArray(pa.array(BATCH).dictionary_encode())),
    "polars": pl.Series(BATCH.astype(str), dtype=pl.Enum(["1", "2", "3"])),
    "dates": pd.Categorical(DATES[BATCH]),
}


@pytest.mark.parametrize("column", CATEGORIES.values(), ids=CATEGORIES)
def test_declared_categories(column):
    for covariates in (column, {"batch": column}):
        np.testing.assert_allclose(statistic(groups=GROUPS, covariates=covariates), ols(GROUPS, BATCH == 2, BATCH == 3))
    with pytest.raises(ValueError, match="as the groups"):
        statistic(predictor=column)


ORDERED = pd.Categorical.from_codes(GROUPS, ["untreated", "treated"], ordered=True)


@pytest.mark.parametrize(
    "groups",
    [
        pd.CategoricalIndex(ORDERED),
        pa.array(ORDERED),
        pa.chunked_array([pa.array(ORDERED)]),
        pd.Series(pd.arrays.ArrowExtensionArray(pa.array(ORDERED))),
        pl.Series(list(ORDERED), dtype=pl.Enum(ORDERED.categories.tolist())),
    ],
    ids=lambda groups: type(groups).__name__,
)
@pytest.mark.filterwarnings("ignore:the spread")
def test_a_declared_order_warns_with_one_side(groups):
    with pytest.warns(UserWarning, match="declared order"):
        statistic(groups=groups, sides=1)


def test_numbered_labels_stay_numbers_with_a_warning():
    with pytest.warns(UserWarning, match="'batch' was read as a number.*text or a Categorical.*floats"):
        np.testing.assert_allclose(statistic(groups=GROUPS, covariates={"batch": BATCH}), ols(GROUPS, BATCH))
    for settled in (BATCH.astype(float), BATCH > 1, DAYS, np.r_[DAYS[:9], DAYS[:3]]):
        statistic(groups=GROUPS, covariates=settled)
    statistic(predictor=BATCH)


NUMBERS = {
    "Decimal": [Decimal(int(day)) / 7 for day in DAYS],
    **{f"datetime64[{unit}]": DATES.astype(f"datetime64[{unit}]") for unit in ("D", "s", "us", "ns")},
    **{f"timedelta64[{unit}]": DAYS.astype(f"timedelta64[{unit}]") for unit in ("Y", "D", "ms", "ns")},
    "a list of datetime64": list(DATES),
    "dates": DATES.tolist(),
    "times": [datetime.time(0, day) for day in DAYS],
    "Series": pd.Series(DATES),
    "time zone": pd.Series(DATES).dt.tz_localize("Asia/Tokyo"),
    "Period": pd.Series(DATES).dt.to_period("D"),
    "Timedelta": pd.Series(DATES - DATES[0]),
    "Arrow": pa.array(DATES),
    "polars": pl.Series(DATES),
    "xarray": xr.DataArray(DATES.astype("datetime64[s]")),
}


@pytest.mark.parametrize("column", NUMBERS.values(), ids=NUMBERS)
def test_other_numbers(column):
    np.testing.assert_allclose(statistic(predictor=column), ols(DAYS))
    np.testing.assert_allclose(statistic(groups=GROUPS, covariates={"when": column}), ols(GROUPS, DAYS))


@pytest.mark.parametrize("wrap", [np.array, pd.Series, pa.array])
def test_a_missing_date(wrap):
    with pytest.raises(ValueError, match="missing or infinite for the samples '2'"):
        statistic(predictor=wrap(np.where(DAYS == 4, np.datetime64("NaT", "D"), DATES)))


@pytest.mark.parametrize(
    ("samples", "covariates", "cause"),
    [
        (3000, np.arange(3000).astype(str), "no degrees of freedom"),
        (6000, (np.arange(6000) % 3000).astype(str), "explain the groups entirely"),
        (10**6, None, "limit"),
    ],
)
def test_refusals_come_before_the_work(samples, covariates, cause, monkeypatch):
    monkeypatch.setattr(math, "comb", None)
    monkeypatch.setattr(Variable, "columns", None)
    with pytest.raises(ValueError, match=cause):
        jaxmt.resample(np.sin(np.arange(samples) ** 2)[:, None], np.arange(samples) % 2, covariates=covariates)
