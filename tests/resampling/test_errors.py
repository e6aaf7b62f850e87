"""`errors="symmetric"` and `errors="independent"`, against their literal definitions and by their error rates."""

import itertools
import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmt
from jaxmt.cli import main

RNG = np.random.default_rng(0)
X, AGE, HALVES = RNG.normal(size=(24, 6)), RNG.normal(size=24), np.arange(24) >= 12
del RNG  # a test that drew from it would depend on those before it


def last_t(x, columns):
    coefficients, squares = np.linalg.lstsq(columns, x, rcond=None)[:2]
    variance = np.linalg.inv(columns.T @ columns)[-1, -1] / (len(x) - columns.shape[1])
    return coefficients[-1] / np.sqrt(squares * variance)


@pytest.mark.filterwarnings("ignore:the effect rests on only")
@pytest.mark.parametrize("batch", [None, np.arange(10) % 2])
def test_flipped_signs_are_those_of_a_literal_refit(batch):
    x, age, groups = X[:10], AGE[:10], np.arange(10) >= 4
    reduced = np.column_stack([np.ones(10), age, *([] if batch is None else [batch])])
    full, residuals = np.column_stack([reduced, groups]), x - reduced @ np.linalg.lstsq(reduced, x, rcond=None)[0]
    draws = np.abs([last_t(np.array(s)[:, None] * residuals, full) for s in itertools.product([1, -1], repeat=10)])
    tests = jaxmt.resample(x, groups, covariates=age, blocks=batch, errors="symmetric")
    np.testing.assert_allclose(tests.statistic, last_t(x, full))
    np.testing.assert_allclose(tests.p, (draws >= draws[0] - 1e-9).mean(axis=0))


@pytest.mark.parametrize("groups", [None, np.arange(24) >= 9])
@pytest.mark.parametrize("has_gaps", [False, True])
def test_the_bootstrap_is_that_of_a_literal_one(groups, has_gaps):
    x = np.where(has_gaps & (np.arange(144).reshape(24, 6) % 29 == 0), np.nan, X + 0.2)
    parts = [x] if groups is None else [x[groups], x[~groups]]

    def t_of(samples):
        means = [np.nanmean(each, axis=-2) for each in samples]
        variance = sum(np.nanvar(each, axis=-2, ddof=1) / np.isfinite(each).sum(axis=-2) for each in samples)
        return (means[0] - sum(means[1:])) / np.sqrt(variance)

    generator = np.random.default_rng(1)
    drawn = [
        (each - np.nanmean(each, axis=0))[generator.integers(len(each), size=(20_000, len(each)))] for each in parts
    ]
    tests = jaxmt.resample(x, groups, errors="independent", nan_policy="omit")
    np.testing.assert_allclose(tests.statistic, t_of(parts))
    np.testing.assert_allclose(tests.p, (np.abs(t_of(drawn)) >= np.abs(t_of(parts))).mean(axis=0), atol=0.025)


@pytest.mark.integration
@pytest.mark.parametrize("errors", ["symmetric", "independent"])
@pytest.mark.parametrize("design", ["plain", "one side", "gaps", "contrasts", "subjects"])
def test_every_use_of_a_result(errors, design):
    groups, x = np.arange(72) % 3, np.random.default_rng(2).normal(size=(72, 30))
    options = {
        "plain": {"groups": groups == 2},
        "one side": {"groups": groups == 2, "sides": 1},
        "gaps": {"groups": groups == 2, "nan_policy": "omit"},
        "contrasts": {"groups": groups, "contrasts": 0},
        "subjects": {"groups": groups == 2, "subjects": np.arange(72) % 36},
    }[design] | {"errors": errors, "resamples": 499}
    x[:, :3] += 3 * (groups == 2)[:, None]
    x[5, ::4] = np.nan if design == "gaps" else x[5, ::4]
    tests = pickle.loads(pickle.dumps(jaxmt.resample(x, **options)))
    reject = tests.correct().reject
    assert np.flatnonzero(reject).tolist() == [30 * (design == "contrasts") + place for place in range(3)]
    assert tests.correct(gamma=0.1).count >= 3
    assert tests.posthoc().discoveries() >= 2
    lower, upper = tests.intervals()
    assert ((lower <= 3 * reject) & (3 * reject <= upper)).all()
    assert errors in str(tests.correct())
    traced = jax.jit(lambda x: jaxmt.resample(x, **options).correct().adjusted)(x)  # JAX draws other arrangements
    np.testing.assert_allclose(traced, tests.correct().adjusted, atol=0.12)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"errors": "normal"}, "errors must be"),
        ({"errors": "symmetric", "blocks": np.arange(24) % 12}, "exactly two samples.*subjects="),
        ({"errors": "symmetric", "statistic": lambda x, codes: codes @ x}, "your own statistic"),
        ({"errors": "independent", "covariates": AGE}, "no predictor, covariates or blocks"),
        ({"errors": "independent", "statistic": "t"}, "welch"),
        ({"errors": "independent", "groups": np.arange(24) % 3}, "contrasts"),
    ],
)
def test_what_would_not_hold_its_level_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxmt.resample(X, **{"groups": HALVES} | options)


def test_flipping_says_when_few_samples_carry_the_effect():
    with pytest.warns(UserWarning, match="rests on only about"):
        jaxmt.resample(X, np.arange(24) < 3, errors="symmetric", resamples=20)


def test_on_the_command_line(tmp_path, capsys):
    pd.DataFrame(X, columns=list("abcdef")).assign(arm=np.where(HALVES, "x", "y")).to_csv(
        tmp_path / "t.csv", index=False
    )
    arguments = ["resample", str(tmp_path / "t.csv"), "--group", "arm", "--errors", "symmetric", "--resamples", "99"]
    assert not main(arguments)
    assert "symmetric" in "".join(capsys.readouterr())


def lognormal(generator, shape):
    return np.exp(generator.normal(size=shape)) - np.exp(0.5)


DOSE, FIRST = np.linspace(0, 1, 30) ** 2, np.arange(32) < 8
REMEDIES = {
    "dose": (stats.norm, 1 + DOSE, {"predictor": DOSE}, "symmetric"),
    "covariate": (stats.norm, 1 + FIRST, {"groups": FIRST, "covariates": np.sin(np.arange(32))}, "symmetric"),
    "one sample": (stats.expon(-1), np.ones(60), {}, "independent"),
    "both": (stats.expon(-1), np.repeat([2, 1], 50), {"groups": np.arange(100) < 50}, "independent"),
}


@pytest.mark.parametrize("name", REMEDIES)
@pytest.mark.slow
def test_the_remedy_that_a_warning_names_holds_its_level(name):
    law, spread, arguments, errors = REMEDIES[name]
    studies = law.rvs(size=(300, spread.size, 200), random_state=0) * spread[:, None]
    with pytest.warns(UserWarning, match=f"errors='{errors}'"):
        jaxmt.resample(studies[0], resamples=2, **arguments)
    with warnings.catch_warnings(action="error"):
        jaxmt.resample(studies[0], resamples=20, errors=errors, **arguments)

    def rate(errors):
        def errs(x, seed):
            return jaxmt.resample(x, resamples=199, seed=seed, errors=errors, **arguments).correct().reject.any()

        return jax.jit(jax.vmap(errs))(studies, np.arange(300)).mean()

    assert rate(errors) < 0.09 < 0.15 < rate("exchangeable")


@pytest.mark.integration
def test_intervals_with_flipped_signs_cover():
    def misses(seed):
        x = np.random.default_rng(seed).normal(size=(32, 100)) * (1 + FIRST)[:, None] + FIRST[:, None]
        lower, upper = jaxmt.resample(x, FIRST, resamples=199, seed=seed, errors="symmetric").intervals()
        return ((lower > 1) | (upper < 1)).any()

    assert np.mean(list(map(misses, range(200)))) < 0.09
