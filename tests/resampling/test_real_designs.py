"""Traced calls, users' draws and the options for real designs, against literal definitions."""

import itertools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxmt
from jaxmt import fit, from_draws, resample
from jaxmt.linear.gap_scores import GapScores
from jaxmt.resampling import arrangements, substitutes
from jaxmt.resampling.blocks import slab_height

RNG = np.random.default_rng(0)
TWO = np.arange(10) >= 5
X = RNG.normal(size=(10, 12)) * RNG.uniform(0.5, 2, 12) + np.outer(TWO, np.linspace(0, 6, 12))
del RNG  # a test that drew from it would depend on those before it
GAPS = np.where(np.arange(10)[:, None] == np.arange(12) % 11, np.nan, X)
SPLITS = [np.isin(np.arange(10), chosen) for chosen in itertools.combinations(range(10), 5)]


def common(t, df):
    return np.nan_to_num((df - 0.5) * np.log1p(t**2 / df))


def step_down(own, others):
    order = np.argsort(own)
    reached = (np.maximum.accumulate(others[:, order], axis=1) >= own[order] - 1e-9).mean(axis=0)
    return np.maximum.accumulate(reached[::-1])[::-1][np.argsort(order)]


@pytest.mark.parametrize("statistic", ["t", "welch"])
def test_with_gaps_each_arrangement_is_refitted_and_brought_to_one_scale(statistic):
    def score(groups):
        found, sizes = fit(GAPS, groups, statistic=statistic, nan_policy="omit"), groups @ (1 - np.isnan(GAPS))
        return common(found.statistic, found.df if statistic == "t" else np.minimum(sizes, found.samples - sizes) - 1)

    tests = resample(GAPS, TWO, statistic=statistic, nan_policy="omit")
    np.testing.assert_allclose(tests.correct().adjusted, step_down(score(TWO), np.array(list(map(score, SPLITS)))))


@pytest.mark.parametrize(("statistic", "sides"), [("t", 1), ("moderated", 2)])
def test_two_groups_with_gaps_give_what_the_refit_gives(monkeypatch, statistic, sides):
    x = np.where(np.random.default_rng(3).random(X.shape) < 0.4, np.nan, X)
    options = {"statistic": statistic, "nan_policy": "omit", "sides": sides}
    tests = pickle.loads(pickle.dumps(resample(x, TWO, **options)))
    monkeypatch.setattr("jaxmt.linear.statistics.TwoGroupGapScores", GapScores)
    refitted = resample(x, TWO, **options)
    assert [type(each._observed.scorer).__name__ for each in (tests, refitted)] == ["TwoGroupGapScores", "GapScores"]
    for gamma in (None, 0.2):
        np.testing.assert_array_equal(tests.correct(gamma=gamma).adjusted, refitted.correct(gamma=gamma).adjusted)
    np.testing.assert_allclose(tests.intervals(), refitted.intervals())


@pytest.mark.parametrize("x", [X, GAPS], ids=["complete", "gaps"])
def test_a_moderated_t_with_covariates_and_blocks_follows_its_formula(x):
    rng = np.random.default_rng(1)
    blocks, options = np.array(list("aabbcabbcc")), {"statistic": "moderated", "nan_policy": "omit"}
    covariates = {"age": rng.normal(size=10), "block": blocks}
    tests, found = resample(x, TWO, covariates=covariates, blocks=blocks, resamples=200, **options), []
    plain = fit(x, TWO, covariates=covariates, nan_policy="omit")
    design, prior_df = (
        np.column_stack([TWO, covariates["age"], blocks[:, None] == list("abc")]),
        tests.fit.df - plain.df,
    )
    for at, y in enumerate(x.T):
        rows = ~np.isnan(y)

        def left(columns, y, rows=rows):
            return y - columns[rows] @ np.linalg.lstsq(columns[rows], y)[0]

        residuals = left(design[:, 1:], y[rows])
        total, df = residuals @ residuals, plain.df[at]
        prior = (left(design, residuals) ** 2).sum() / df * (tests.fit.se[at] / plain.se[at]) ** 2 * (df + prior_df[at])
        prior -= (left(design, residuals) ** 2).sum()
        squares = [
            [(left(design[order][:, first:], residuals) ** 2).sum() for first in (0, 1)]
            for order in tests._runner.table
        ]
        share = 1 - np.divide(*np.transpose(squares))
        found.append(
            common(np.sqrt(tests.fit.df[at] * share * total / ((1 - share) * total + prior)), tests.fit.df[at])
        )
    np.testing.assert_allclose(tests.correct().adjusted, step_down(np.array(found)[:, 0], np.transpose(found)))
    assert "approximate" in tests.assumes


def test_contrasts_are_one_family_with_independent_arrangements():
    arms = np.repeat(list("abc"), [3, 3, 4])
    tests = resample(pd.DataFrame(X), arms, contrasts="a", statistic="t")

    def scores(arm):
        rows = X[np.isin(arms, ["a", arm])]
        marks = (np.isin(np.arange(len(rows)), chosen) for chosen in itertools.combinations(range(len(rows)), 3))
        return [common(stats.ttest_ind(rows[each], rows[~each])[0], len(rows) - 2) for each in marks]

    both = np.array([np.append(*pair) for pair in itertools.product(scores("b"), scores("c"))])
    assert tests.resamples == 20 * 35 and tests.to_frame().index.names[0] == "contrast"
    np.testing.assert_allclose(np.ravel(tests.correct().adjusted), step_down(both[0], both))
    with pytest.warns(UserWarning, match="share a group that is smaller"):
        assert "approximate" in str(pickle.loads(pickle.dumps(tests)).correct(gamma=0.1))
    bound = tests.posthoc()
    assert bound.largest(0.1).shape == (2, 12) and len(bound.to_frame()) == 24
    assert bound.discoveries(tests.p < 2) == bound.discoveries()


@pytest.mark.slow
def test_moderated_contrasts_keep_their_level_among_correlated_features_and_their_power_elsewhere(x64_off):
    arms = np.arange(35) % 7

    def draw(key, rho, effect):
        noise, has_effect = jax.random.normal(key, (35, 41)), np.arange(40) < 32
        x = rho**0.5 * noise[:, :1] + (1 - rho) ** 0.5 * noise[:, 1:] + effect * np.outer(arms == 6, has_effect)
        return {"x": x, "null": np.append(np.ones(5 * 40, bool), ~has_effect)}

    def max_t(x, key, alpha):
        tests = resample(x, arms, contrasts=0, statistic="moderated", resamples=100, seed=key)
        return tests.correct(alpha).reject.ravel()

    rule, model = (
        jaxmt.Rule(max_t, jaxmt.FWER(), inputs=("x", "key")),
        jaxmt.models.Generated(draw, rho=0.0, effect=0.0),
    )
    scenarios = [{"rho": 0.9, "effect": 0.0}, {"rho": 0.5, "effect": 0.0}, {"rho": 0.0, "effect": 2.5}]
    study = jaxmt.sweep(rule, model, over=scenarios, alpha=0.1, reps=1500)
    assert (study.error < 0.1 + 3 * study.error_se).all()
    assert study.power[2, 0] > 0.45


def test_intervals_come_from_the_residuals_of_the_full_model():
    tests = pickle.loads(pickle.dumps(resample(X, TWO, statistic="t")))
    errors = X - np.where(TWO[:, None], X[TWO].mean(axis=0), X[~TWO].mean(axis=0))
    critical = np.sort([np.abs(stats.ttest_ind(errors[each], errors[~each])[0]).max() for each in SPLITS])[-12]
    frame = tests.to_frame(alpha=0.05)
    np.testing.assert_allclose([frame.effect - frame.lower, frame.upper - frame.effect], [critical * frame.se] * 2)
    assert np.isinf(resample(X, TWO, sides=1).intervals()[1]).all()
    assert len(jaxmt.plot.forest(tests, top=5, ax=Figure().subplots()).get_yticklabels()) == 5
    with pytest.warns(UserWarning, match="Bonferroni"):
        lower = (few := resample(X[1:], TWO[1:], statistic="t")).intervals()[0]
    np.testing.assert_allclose(lower, few.fit.effect - stats.t.isf(0.025 / 12, 7) * few.fit.se)


def difference(x, codes):
    return (2 * codes - 1.0) @ x


@pytest.mark.every_jax
@pytest.mark.parametrize(
    ("x", "options"),
    [
        (np.where(np.arange(12) == 2, 1.0, X), {"groups": TWO}),
        (GAPS, {"groups": TWO, "nan_policy": "omit", "statistic": "moderated", "sides": 1}),
        (X, {"groups": np.repeat([0, 1, 2], [4, 3, 3]), "contrasts": 0}),
        (X, {"groups": TWO, "statistic": difference}),
        (np.random.default_rng(1).normal(size=(8, 700)) + (np.arange(700) < 200) * 2, {}),
    ],
)
@pytest.mark.integration
def test_where_all_arrangements_are_used_a_traced_call_equals_the_concrete_one(x, options):
    def run(x):
        tests = resample(x, **options)
        return tests.p, tests.correct().adjusted, tests.correct(0.1, gamma=0.1).adjusted, tests.correct(0.1, 0.1).reject

    np.testing.assert_allclose(np.array(jax.jit(run)(x), float), run(x), 1e-14)


@pytest.mark.parametrize("copies", [1, 14])
@pytest.mark.integration
def test_arrangements_that_jax_draws_are_uniform_within_blocks(copies):
    x, groups, blocks = np.tile(X[:, :1], (copies, 1)), np.tile(TWO, copies), np.arange(10 * copies) % 3
    tests = jax.jit(lambda seed: resample(x, predictor=groups * 1.0, blocks=blocks, resamples=100, seed=seed))(0)
    drawn = np.asarray(tests._runner.block(1, 4096))
    assert (np.arange(len(x)) == np.sort(drawn, axis=0).T).all() and (blocks[drawn] == blocks[:, None]).all()
    assert stats.chisquare(np.bincount(drawn[3])[::3]).pvalue > 1e-3
    with pytest.raises(ValueError, match="concrete"):
        tests.posthoc()


@pytest.mark.integration
def test_a_vmap_runs_many_tests_whose_result_can_leave_it(x64_off):
    rng = np.random.default_rng(1)
    x, keys = rng.normal(size=(600, 10, 12)), jax.random.split(jax.random.key(0), 600)
    tests = jax.jit(jax.vmap(lambda x, groups, key: resample(x, groups, resamples=100, seed=key)))(
        x, np.tile(TWO, (600, 1)), keys
    )
    assert (tests.correct(0.1).count > 0).mean() == pytest.approx(0.1, abs=0.04)
    assert (tests.correct(0.1, gamma=0.05).count == tests.correct(0.1).count).mean() > 0.97


@pytest.mark.parametrize("options", [{}, {"groups": np.arange(30) % 2, "blocks": np.arange(30) % 3}])
def test_arrangements_that_are_not_held_are_the_same(monkeypatch, options):
    def results():
        tests = resample(np.tile(X, (3, 1)) + np.sin(np.arange(30) ** 2)[:, None], resamples=999, **options)
        is_streamed.append(isinstance(tests._runner.table, arrangements.Stream))
        return tests.p, tests.correct(gamma=0.2).adjusted, tests.posthoc().largest(0.2)

    is_streamed = []
    held = results()
    monkeypatch.setattr(arrangements, "_MOST_HELD", 0)
    monkeypatch.setattr(arrangements, "_DRAWN_AT_ONCE", 1000)
    np.testing.assert_array_equal(results(), held)
    assert is_streamed == [False, True]


@pytest.mark.parametrize("statistic", ["welch", "moderated"])
def test_screening_in_float32_changes_no_pivot(monkeypatch, calls_of, statistic):
    def results():
        return tests.correct(gamma=0.1).adjusted, tests.posthoc().largest(0.1)

    data = jaxmt.datasets.golub()
    tests = resample(data.x, data.groups, statistic=statistic, resamples=3000)
    in_float32, screened = calls_of(substitutes, "in_float32"), results()
    assert in_float32
    monkeypatch.setattr(substitutes, "WORTH_SCREENING", np.inf)
    np.testing.assert_array_equal(results(), screened)


@pytest.mark.parametrize("options", [{}, {"covariates": np.sin(np.arange(10)), "statistic": "moderated"}])
def test_scoring_in_slabs_changes_no_pivot(monkeypatch, options):
    def results():
        return tests.correct(gamma=0.1).adjusted, tests.posthoc().largest(0.1)

    tests = resample(np.tile(X, 50) + np.random.default_rng(0).normal(size=(10, 600)), TWO, resamples=200, **options)
    at_once = results()
    monkeypatch.setattr("jaxmt.resampling.blocks._SLAB", 128)
    monkeypatch.setattr("jaxmt.resampling.blocks._CPU_FLOATS", 2**13)
    assert slab_height(tests._observed.scorer, 640) == 128
    np.testing.assert_array_equal(results(), at_once)


def test_draws_from_a_multivariate_t_give_dunnetts_test():
    rng = np.random.default_rng(1)
    control, *arms = rng.normal(size=(4, 8)) + np.array([0, 0.3, 0.6, 1.5])[:, None]
    expected = stats.dunnett(*arms, control=control, random_state=np.random.default_rng(0))
    draws = stats.multivariate_t(shape=0.5 + 0.5 * np.eye(3), df=28).rvs(100_000, random_state=0)
    tests, top = from_draws(pd.Series(expected.statistic, list("abc")), draws), np.abs(expected.statistic).argmax()
    assert tests.correct().adjusted.iloc[top] == pytest.approx(expected.pvalue[top], abs=0.005)
    np.testing.assert_allclose(tests.p, (1 + (np.abs(draws) >= np.abs(expected.statistic)).sum(axis=0)) / 100_001)


def test_permuted_statistics_as_draws_give_what_resample_gives():
    own, *others = (stats.ttest_ind(X[each], X[~each])[0] for each in SPLITS[::-1])
    tests = resample(X, TWO, statistic="t")
    for gamma in (None, 0.2):
        traced = jax.jit(lambda own, draws, gamma=gamma: from_draws(own, draws).correct(gamma=gamma).adjusted)
        for adjusted in (from_draws(own, others).correct(gamma=gamma).adjusted, traced(own, np.array(others))):
            np.testing.assert_allclose(adjusted, tests.correct(gamma=gamma).adjusted, 1e-14)
    assert pickle.loads(pickle.dumps(from_draws(own, others))).posthoc().discoveries() > 0
    with pytest.warns(UserWarning, match="not centred"):
        from_draws(own, own + others)
    with pytest.raises(ValueError, match="transpose"):
        from_draws(own, np.transpose(others))


@pytest.mark.every_jax
@pytest.mark.integration
def test_tests_run_under_shard_map_and_take_a_traced_alpha():
    def counts(x):
        return resample(x, TWO).correct().count, resample(x, TWO).correct(gamma=0.1).count

    mesh = jax.make_mesh((1,), ("studies",), axis_types=(jax.sharding.AxisType.Auto,))
    mapped = jax.shard_map(jax.vmap(counts), mesh=mesh, in_specs=jax.P("studies"), out_specs=jax.P("studies"))
    wide = np.tile(X, 50)
    assert np.ravel(jax.jit(mapped)(wide[None])).tolist() == list(counts(wide))
    assert jax.jit(lambda alpha: resample(X, TWO).correct(alpha).count)(0.05) == counts(X)[0]


@pytest.mark.every_jax
@pytest.mark.integration
def test_a_vmap_of_drawn_tests_runs_under_shard_map_as_on_several_devices(monkeypatch):
    def counts(x, seed):
        tests = resample(x, TWO, resamples=99, seed=seed)
        return tests.correct().count, tests.correct(gamma=0.1).count

    monkeypatch.setattr("jaxmt.resampling.traced_runner.sequential_vmap", lambda function: function)
    mesh = jax.make_mesh((1,), ("studies",), axis_types=(jax.sharding.AxisType.Auto,))
    mapped = jax.shard_map(jax.vmap(counts), mesh=mesh, in_specs=jax.P("studies"), out_specs=jax.P("studies"))
    studies = np.stack([np.tile(X, 50), np.tile(X[::-1], 50)]), np.arange(2)
    np.testing.assert_array_equal(jax.jit(mapped)(*studies), jax.jit(jax.vmap(counts))(*studies))
