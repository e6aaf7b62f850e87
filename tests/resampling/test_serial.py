"""Rows in time."""

import pickle
import warnings

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxmt


def series(seed, rows, slope, columns=20):
    return lfilter([1], [1, -slope], np.random.default_rng(seed).normal(size=(rows + 50, columns)), axis=0)[50:]


def literal_sums_and_errors(x, length):
    e, rows = x - x.mean(axis=0), len(x)
    slope = (e[1:] * e[:-1]).sum(axis=0) / (e[:-1] ** 2).sum(axis=0)
    slope = np.clip(slope + (1 + 3 * slope) / rows, -0.97, 0.97)
    whitened = e - slope * np.roll(e, 1, axis=0)
    sums = sum(np.roll(whitened, -shift, axis=0) for shift in range(length))
    return sums, np.sqrt((sums**2).mean(axis=0) / (rows * length)) / (1 - slope)


def test_statistics_draws_and_intervals_equal_their_definitions():
    x = series(0, 123, 0.4) + 0.5 * (np.arange(20) < 3)
    tests = pickle.loads(pickle.dumps(jaxmt.resample(x, errors="serial", resamples=400, block_length=6)))
    sums, se = literal_sums_and_errors(x, 6)
    np.testing.assert_allclose([tests.fit.effect, tests.fit.se, tests.statistic], [x.mean(0), se, x.mean(0) / se])
    assert np.isnan(tests.fit.p).all() and "within a block of 6" in str(tests.correct())
    shares = tests._runner.table[1:] / 21
    drawn = np.abs(shares @ sums) * np.sqrt(21 / (shares @ sums**2 - (shares @ sums) ** 2))
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    np.testing.assert_allclose(tests.p, (1 + (drawn >= np.abs(tests.statistic)).sum(axis=0)) / 400)
    np.testing.assert_allclose(tests.intervals()[1], x.mean(axis=0) + se * np.sort(drawn.max(axis=1))[-20])
    assert tests.posthoc().discoveries(slice(3, None)) == 0 and tests.correct(gamma=0.1).count <= 3


@pytest.mark.integration
def test_it_holds_its_level_traced_in_float32_beside_effects(x64_off):
    x = np.float32([series(seed, 120, 0.5) + (np.arange(20) < 2) for seed in range(800)])
    reject = jax.jit(
        jax.vmap(lambda x, seed: jaxmt.resample(x, errors="serial", resamples=200, seed=seed).correct().reject)
    )(x, np.arange(800))
    assert reject[:, 2:].any(axis=1).mean() < 0.05 + 3 * (0.05 / 800) ** 0.5 and reject[:, :2].mean() > 0.8


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(each.message) for each in caught)


def test_rows_that_look_serial_get_a_warning_and_batches_do_not():
    x, groups, noise = series(0, 120, 0.5), np.arange(120) >= 60, series(1, 120, 0)
    assert "errors='serial'" in warnings_of(lambda: jaxmt.fit(x))
    with_groups = warnings_of(lambda: jaxmt.fit(x, groups))
    assert "time series" in with_groups and "errors=" not in with_groups
    batches = np.repeat(series(2, 3, 0), 40, axis=0)
    assert "time series" not in warnings_of(
        lambda: (jaxmt.fit(noise + 3 * groups[:, None], groups), jaxmt.fit(noise + batches))
    )


def test_a_slow_part_gets_a_warning_that_names_longer_blocks():
    with pytest.warns(UserWarning, match="block_length=50"):
        jaxmt.resample(2 * series(0, 500, 0) + 0.44 * series(1, 500, 0.9), errors="serial", resamples=400)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": np.arange(30) % 2}, "takes no design"),
        ({"statistic": "moderated"}, "no other statistic"),
        ({"nan_policy": "omit"}, "equally spaced"),
        ({"block_length": 7}, "at least 5 blocks"),
        ({"block_length": 0}, "whole number"),
        ({"block_length": 3, "errors": "independent"}, "needs errors='serial'"),
    ],
)
def test_what_does_not_combine(options, message):
    with pytest.raises(ValueError, match=message):
        jaxmt.resample(series(0, 30, 0), **{"errors": "serial"} | options)
