import itertools
import pickle
import warnings
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import r_values
from scipy import stats

import jaxmt
from jaxmt._jax.devices import Devices
from jaxmt.resampling import substitutes

GOLUB = jaxmt.datasets.golub()
TWO = np.repeat(["b", "a"], [5, 4])


def noise(seed, features=40, samples=9, effects=0, effect=3.0):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(samples, features)) + generator.normal(size=(samples, 1))
    x[: (samples + 1) // 2, :effects] += effect
    return x


def mean_difference(x, codes):
    return jnp.where(codes == 1, 1 / (codes == 1).sum(), -1 / (codes == 0).sum()) @ x


def literal(x, labels, name, blocks):
    """SciPy's statistic under every arrangement, the observed one first."""
    if labels is None:
        signs = np.array(list(itertools.product([1, -1], repeat=len(x))))
        return stats.ttest_1samp(signs[:, :, None] * x, 0, axis=1).statistic
    choices = [dict.fromkeys(itertools.permutations(labels[blocks == block])) for block in np.unique(blocks)]
    orders = np.array([np.concatenate(each) for each in itertools.product(*choices)])
    parts = [x[np.nonzero(orders == label)[1].reshape(len(orders), -1)] for label in np.unique(labels)]
    if callable(name):
        return parts[1].mean(axis=1) - parts[0].mean(axis=1)
    if name == "f":
        return stats.f_oneway(*parts, axis=1).statistic
    return stats.ttest_ind(parts[1], parts[0], axis=1, equal_var=name == "t").statistic


@pytest.mark.parametrize(
    ("test", "name", "sizes"), [("t", "welch", [8, 7]), ("t.equalvar", "t", [8, 7]), ("f", "f", [4, 4, 3])]
)
def test_equals_multtests_enumerations(test, name, sizes):
    x = GOLUB.x[np.r_[:8, 27 : 27 + sizes[-1]]]
    tests = jaxmt.resample(x, np.repeat(range(len(sizes)), sizes), statistic=name, resamples=20_000)
    rows = pd.DataFrame(r_values("maxt")).query("test == @test").drop(columns="test").astype(float)
    found = np.stack([tests.statistic, tests.p, tests.correct().adjusted], axis=1)[rows["row"].astype(int)]
    np.testing.assert_allclose(found, rows[["statistic", "raw_p", "adjusted_p"]], rtol=1e-6)
    assert (tests.complete, tests.resamples) == (True, 11550 if name == "f" else 6435)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # SciPy's, at a variance of 0
@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize(
    ("labels", "name", "blocks"),
    [
        (TWO, "welch", np.zeros(9)),
        (TWO, "t", np.zeros(9)),
        (TWO, mean_difference, np.zeros(9)),
        (np.array([0, 1, 2, 0, 1, 2, 2, 0, 1]), "f", np.repeat([0, 1], [4, 5])),
        (None, "t", None),
    ],
)
def test_equals_the_definitions_on_data_with_ties(labels, name, blocks, sides):
    x = noise(1, effects=12).round(0) / 10
    values = literal(x, labels, name, blocks)
    scores = (np.abs(values) if sides == 2 else values).round(9)
    tests = jaxmt.resample(x, labels, statistic=name, sides=sides, blocks=blocks)
    np.testing.assert_allclose(tests.statistic, values[0], atol=1e-12)
    np.testing.assert_array_equal(tests.p, (scores >= scores[0]).mean(axis=0))
    together = np.array([(scores[:, scores[0] <= own].max(axis=1) >= own).mean() for own in scores[0]])
    np.testing.assert_array_equal(tests.correct().adjusted, [together[scores[0] >= own].max() for own in scores[0]])


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(0, 120), st.sampled_from([0.05, 0.3]))
@pytest.mark.integration
def test_the_bound_equals_its_definition(seed, effects, alpha):
    x = noise(seed, 120, effects=effects, effect=5)
    p = 2 * stats.t.sf(np.abs(literal(x, TWO, "t", np.zeros(9))), 7)
    j, kept = np.arange(1, 8), np.ones(120, bool)
    while True:
        smallest = np.sort(np.where(kept, p, np.inf))[:, :7]
        envelope = np.sort((smallest * (j + 10) / j**2).min(axis=1))[int(alpha * 126)] * j**2 / (j + 10) * (1 - 1e-9)
        if not (kept & (p[0] <= envelope[0])).any() or not (kept := kept & (p[0] > envelope[0])).any():
            break
    false = [min(size, (j - 1 + (np.sort(p[0])[:size, None] > envelope).sum(axis=0)).min()) for size in range(1, 121)]
    assert jaxmt.resample(x, TWO, statistic="t").posthoc(alpha).curve().tolist() == (np.arange(1, 121) - false).tolist()


@pytest.mark.parametrize("gamma", ["0", "1/10", "29/100", "9/10"])
@pytest.mark.parametrize(("labels", "name", "sides"), [(TWO, "t", 2), (TWO, mean_difference, 1), (None, "t", 2)])
def test_the_fdp_threshold_equals_its_definition(labels, name, sides, gamma):
    x, gamma = noise(1, effects=20).round(1), Fraction(gamma)
    values = literal(x, labels, name, np.zeros(9))
    scores = (np.abs(values) if sides == 2 else values).round(9)

    def pivot(row):
        return next(s for j, s in enumerate(np.sort(row)[::-1], 1) if j > gamma * int((scores[0] > s).sum()))

    pivots = np.array([pivot(row) for row in scores])
    result = jaxmt.resample(x, labels, statistic=name, sides=sides).correct(0.1, gamma=float(gamma))
    np.testing.assert_array_equal(result.adjusted, (pivots[:, None] >= scores[0]).mean(axis=0))
    assert result.rate == jaxmt.FDP(float(gamma)) and "independent of those with one" in str(result)


@pytest.mark.every_jax
def test_golub():
    tests = jaxmt.resample(GOLUB.x, GOLUB.groups, statistic="t")
    assert (GOLUB.x.shape, GOLUB.genes.size, tests.labels) == ((38, 3051), 3051, ["ALL", "AML"])
    assert tests.posthoc().largest().sum() >= 290
    assert 400 <= tests.correct(gamma=0.05).count <= 460
    assert "exchangeable" in repr(tests.posthoc())


@pytest.mark.every_jax
@pytest.mark.parametrize("statistic", ["welch", mean_difference])
def test_a_few_strong_effects_are_found(statistic):
    x = np.random.default_rng(0).normal(size=(38, 3051)) / 100
    x[27:, :4] += 0.04
    bound = jaxmt.resample(x, GOLUB.groups, statistic=statistic, resamples=1000).posthoc()
    assert np.flatnonzero(bound.largest()).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("runs", [250, pytest.param(4000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("flips", [False, True])
@pytest.mark.integration
def test_levels_hold_under_strong_dependence_and_skew(flips, runs, recwarn):
    warnings.simplefilter("always")
    errors, generator, labels = np.zeros(2), np.random.default_rng(3), np.arange(9) < 3
    for seed in range(runs):
        x = np.exp(generator.normal(size=(2, 9, 120)) * 0.4 + generator.normal(size=(2, 9, 3)).repeat(40, axis=2))
        x = x[0] - flips * x[1]  # paired differences are symmetric
        x[flips | labels, :20] += 30
        tests = jaxmt.resample(x, None if flips else labels, resamples=60, seed=seed)
        errors += tests.correct(0.2).reject[20:].any(), tests.posthoc(0.2).discoveries(np.arange(20, 120)) > 0
    assert (np.abs(errors / runs - 0.2) < 3 * np.sqrt(0.16 / runs) + 0.02 * (errors / runs < 0.2)).all()
    assert len(recwarn) <= runs / 50


def test_the_seed_alone_fixes_the_result():
    x, labels = noise(2, 120, 20, effects=30), np.arange(20) // 10
    first, second, other = (
        jaxmt.resample(x, labels, resamples=700, **options) for options in ({}, {"chunk": 64}, {"seed": 1})
    )
    assert first.p.tolist() == second.p.tolist() != other.p.tolist()
    assert first.posthoc().curve().tolist() == pickle.loads(pickle.dumps(second)).posthoc().curve().tolist()


@pytest.mark.parametrize(
    "design",
    [
        {"groups": GOLUB.groups},
        {"groups": GOLUB.groups, "statistic": "t", "sides": 1},
        {"groups": np.arange(38) % 3},
        {"predictor": np.sin(np.arange(38)), "covariates": GOLUB.groups},
        {"groups": GOLUB.groups, "covariates": np.arange(38) < 1},
    ],
    ids=["welch", "one side", "f", "covariates", "a sample with full leverage"],
)
def test_float32_with_a_second_look_changes_no_count(design, monkeypatch, calls_of):
    screened = calls_of(substitutes, "screened_exceedances")
    spiked = np.c_[GOLUB.x[:, :2000], np.eye(38)[:, 1:4]]
    for x in (spiked, spiked.round()):  # the second has so many ties that float64 takes over
        found = []
        for least_work in (0, np.inf):
            monkeypatch.setattr(substitutes, "WORTH_SCREENING", least_work)
            tests = jaxmt.resample(x, **design, resamples=3000)
            found.append([tests.p, tests.correct().adjusted])
        np.testing.assert_array_equal(*found)
    assert len(screened) == 2


@pytest.mark.every_jax
def test_the_accelerators_kernels_agree(monkeypatch, calls_of):
    def results():
        tests = jaxmt.resample(noise(3, 300, effects=9), TWO)
        return tests.p, tests.correct().adjusted, tests.posthoc().curve()

    selections, on_cpu = calls_of(substitutes, "largest_in_rows"), results()
    assert selections
    selections.clear()
    monkeypatch.setattr(Devices, "cpu", False)
    np.testing.assert_array_equal(results(), on_cpu)
    assert not selections


def test_labels_offsets_and_features_that_cannot_be_tested():
    x = (noise(4, effects=10) * 64).round()
    plain = jaxmt.resample(x, TWO)
    frame = pd.DataFrame(x + 2.0**48, index=list("rstuvwxyz")).add_prefix("g")
    frame = frame.assign(constant=0.1, gap=[np.nan, *range(8)], infinite=[-np.inf, *range(8)])
    tests = jaxmt.resample(frame, pd.Series(TWO, frame.index)[::-1])
    result = tests.correct()
    assert (result.n, result.missing, tests.posthoc().missing) == (40, 3, 3)
    assert result.adjusted.index.equals(frame.columns)
    np.testing.assert_array_equal(result.adjusted, [*plain.correct().adjusted, *[np.nan] * 3])
    np.testing.assert_allclose(tests.statistic[:40], plain.statistic, rtol=1e-12)
    np.testing.assert_array_equal(jaxmt.resample(x * 2.0**900, TWO).p, plain.p)
    nothing = jaxmt.resample(np.ones((9, 2)), TWO)
    assert (nothing.correct().missing, nothing.posthoc().discoveries()) == (2, 0)


@pytest.mark.parametrize(
    ("labels", "options", "remedy"),
    [([0, 0, 0, 1, 1, 1], {}, "below 0.1.*more samples"), (None, {"resamples": 19}, "more resamples")],
)
def test_too_few_arrangements(labels, options, remedy):
    tests = jaxmt.resample(noise(0, samples=6, effects=9, effect=99), labels, **options)
    with pytest.warns(UserWarning, match=remedy):
        assert tests.correct().count == tests.posthoc().discoveries() == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"x": noise(0).T}, "transpose, x.T"),
        ({"x": np.arange(9.0)}, "row for each sample"),
        ({"groups": ["a"] * 9}, "only one group"),
        ({"groups": ["a"] * 8 + ["b"]}, "'b' is too small"),
        ({"groups": [*TWO[:8], None]}, "no label at position 8"),
        ({"groups": np.arange(9) % 3, "statistic": "welch"}, "two groups"),
        ({"blocks": TWO}, "nothing can be permuted"),
        ({"groups": None, "blocks": TWO}, "blocks"),
        ({"statistic": "z"}, "'welch', 't', 'f'"),
        ({"statistic": lambda x, codes: x[codes == 1].mean(axis=0)}, "cannot trace"),
        ({"statistic": lambda x, codes: x.sum()}, "one real number for each of 40"),
        ({"x": noise(0, 1, 60), "groups": None, "resamples": 10**9}, "limit"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxmt.resample(**{"x": noise(0), "groups": TWO, **options})
