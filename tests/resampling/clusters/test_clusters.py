"""Cluster mass and TFCE, against their literal definitions with SciPy's ndimage, and against MNE's values."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import real_file
from scipy import ndimage, sparse, stats

import jaxmt
from jaxmt.resampling.clusters import definition, host
from jaxmt.resampling.clusters.adjacency import layout_of


def literal_mass(t, threshold):
    score = np.zeros(t.shape)
    for sign in (1, -1):
        labels, count = ndimage.label(sign * t > threshold)
        for number in range(1, count + 1):
            score[labels == number] = t[labels == number].sum()
    return score


def literal_tfce(t, step):
    score = np.zeros(t.shape)
    for sign, number in itertools.product((1, -1), range(1, int(np.abs(t).max() / step) + 2)):
        labels = ndimage.label(sign * t > number * step)[0]
        score += sign * (labels > 0) * np.bincount(labels.ravel())[labels] ** 0.5 * (number * step) ** 2 * step
    return score


def literal_adjusted(maps, score):
    """The first map is the observed one."""
    largest = np.array([np.abs(score(each)).max() for each in maps])
    own = np.abs(score(maps[0]))
    return (largest[:, None] >= own.ravel() * (1 - 1e-8)).mean(axis=0).reshape(own.shape)


def signals(seed, *shape):
    noise = np.random.default_rng(seed).normal(size=shape)
    return ndimage.uniform_filter1d(noise, 3) + 0.8 * (np.arange(shape[-1]) < shape[-1] // 2)


X = signals(0, 7, 4, 6)
FLIPPED = [
    stats.ttest_1samp(X * np.reshape(signs, (7, 1, 1)), 0).statistic for signs in itertools.product((1, -1), repeat=7)
]


@settings(max_examples=25)
@given(st.integers(0, 999), st.sampled_from([0.3, 1.0, 5.0]), st.booleans())
def test_the_definition_and_its_substitute_equal_the_literal_ones(seed, spread, has_ties):
    t = spread * np.random.default_rng(seed).normal(size=(3, 4, 5))
    t, links = t.round(1) if has_ties else t, layout_of(t.shape, None, None, t).links
    for score, expected in (
        (definition.ClusterMass(links, np.full(60, 0.5)), literal_mass(t, 0.5)),
        (definition.TFCE(links, 0.25), literal_tfce(t, 0.25)),
    ):
        np.testing.assert_allclose(host.scores_of(score, t.ravel()), expected.ravel(), atol=1e-10)
        np.testing.assert_allclose(jax.jit(type(score).scores)(score, t.ravel()), expected.ravel(), atol=1e-10)


@pytest.mark.parametrize("sides", [1, 2])
def test_p_values_equal_an_enumeration(sides, monkeypatch):
    blocks, largest = [], host.largest_scores
    monkeypatch.setattr(host, "largest_scores", lambda *given: blocks.append(1) or largest(*given))
    tests, maps = jaxmt.resample(X, sides=sides), [np.maximum(t, 0) if sides == 1 else t for t in FLIPPED]
    threshold = stats.t.isf(0.05 / sides, 6)
    np.testing.assert_allclose(tests.clusters().adjusted, literal_adjusted(maps, lambda t: literal_mass(t, threshold)))
    np.testing.assert_allclose(
        tests.clusters(tfce=0.5).adjusted, literal_adjusted(maps, lambda t: literal_tfce(t, 0.5))
    )
    assert blocks


GROUPS, AGE = np.arange(16) % 2, np.arange(16.0) ** 0.5
DESIGNS = {
    "welch": {"groups": GROUPS},
    "F": {"groups": np.arange(16) % 3},
    "moderated": {"groups": GROUPS, "covariates": AGE, "statistic": "moderated"},
    "lower": {"predictor": AGE, "sides": 1, "better": "lower"},
    "gaps": {"groups": GROUPS, "nan_policy": "omit"},
    "gaps, F": {"groups": np.arange(16) % 3, "nan_policy": "omit"},
    "contrasts": {"groups": np.arange(16) % 3, "contrasts": 0, "statistic": "t"},
    "bootstrap": {"groups": GROUPS, "errors": "independent"},
    "serial": {"errors": "serial", "block_length": 2},
    "ancova": {"groups": GROUPS, "subjects": np.arange(16) % 8, "baseline": np.arange(16) < 8},
    "own": {"statistic": lambda x, signs: signs @ x},
}


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", DESIGNS)
def test_every_design_has_the_mass_of_its_own_statistic(name):
    x = signals(1, 16, 12) - 0.4
    x[:, 3], x[0, 5] = np.nan, np.nan
    tests = jaxmt.resample(x, resamples=128, **DESIGNS[name])
    t = np.nan_to_num(np.atleast_2d(tests.statistic))
    expected = [literal_mass(np.maximum(row, 0) if name == "lower" else row, 0.5) for row in t]
    found = tests.clusters(threshold=0.5)
    np.testing.assert_allclose(np.atleast_2d(found.score), expected, rtol=1e-6)
    assert np.any(expected) and (found.adjusted[found.labels == 0] == 1).all()


def test_draws_keep_their_signs_and_a_huge_statistic_costs_nothing():
    tests = jaxmt.from_draws(FLIPPED[0], FLIPPED[1:])
    np.testing.assert_allclose(
        tests.clusters(threshold=2).adjusted, literal_adjusted(FLIPPED, lambda t: literal_mass(t, 2))
    )
    huge = jaxmt.from_draws([1e7, 0, 1.1], np.random.default_rng(0).normal(size=(99, 3))).clusters(tfce=0.2)
    np.testing.assert_allclose(huge.score, [1e21 / 3, 0, 0.44], rtol=1e-6)
    with pytest.raises(ValueError, match="give threshold"):
        tests.clusters()


def test_adjacencies_and_masks():
    tests, chain = jaxmt.resample(X), sparse.eye_array(6, k=1)
    whole = sparse.kron(sparse.eye_array(4), chain) + sparse.kron(sparse.eye_array(4, k=-1), sparse.eye_array(6))
    for adjacency in (chain, chain.T.toarray() > 0, whole):
        np.testing.assert_array_equal(tests.clusters(adjacency=adjacency).adjusted, tests.clusters().adjusted)
    mask = np.arange(24).reshape(4, 6) % 5 != 1
    inside, picked = tests.clusters(mask=mask), jaxmt.resample(X[:, mask]).clusters(mask=mask)
    np.testing.assert_allclose(inside.score, literal_mass(FLIPPED[0] * mask, inside.threshold))
    np.testing.assert_array_equal(picked.adjusted, inside.adjusted[mask])
    np.testing.assert_array_equal(picked.labels, inside.labels[mask])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adjacency": np.eye(5)}, "size 24, for all features, or 6"),
        ({"adjacency": np.ones((6, 2))}, "square"),
        ({"mask": np.ones((4, 6))}, "boolean"),
        ({"mask": np.ones(7, bool)}, "features' shape"),
        ({"threshold": 2, "tfce": 0.2}, "not both"),
        ({"threshold": -2}, "at least 0"),
        ({"tfce": 0}, "positive"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        jaxmt.resample(X).clusters(**options)


def test_the_table_and_the_statement_keep_their_claims_apart():
    tests = jaxmt.resample(pd.DataFrame(X.reshape(7, 24), columns=[f"t{at}" for at in range(24)]))
    found = pickle.loads(pickle.dumps(tests)).clusters(0.1)
    table = found.to_frame()
    assert list(table.discoveries) == [tests.posthoc(0.1).discoveries(found.labels == number) for number in table.index]
    assert list(table.peak) == [tests.statistic[found.labels == number].abs().idxmax() for number in table.index]
    assert found.count == (table.adjusted <= 0.1).sum() > 0
    assert "Nothing follows about its extent" in str(found) and "together with probability at least 80%" in str(found)


@pytest.mark.integration
@pytest.mark.every_jax
@pytest.mark.parametrize("tfce", [None, 0.5])
def test_traced_calls_equal_concrete_ones_in_float32(tfce, x64_off):
    stack = np.float32([X, -X[:, ::-1]])
    found = jax.jit(jax.vmap(lambda x, alpha: jaxmt.resample(x).clusters(alpha, tfce=tfce)))(
        stack, jnp.array([0.125, 2])
    )
    expected = jaxmt.resample(stack[0]).clusters(0.125, tfce=tfce)
    np.testing.assert_allclose(found.score[0], expected.score, rtol=1e-4)
    np.testing.assert_allclose(found.adjusted[0], expected.adjusted)
    np.testing.assert_array_equal(found.labels[0], expected.labels)
    assert found.count.tolist() == [expected.count, 0] and np.isnan(found.adjusted[1]).all()


@pytest.mark.integration
def test_an_accelerators_path_and_traced_draws_give_the_same(monkeypatch):
    expected = jaxmt.resample(X).clusters(threshold=2).adjusted
    traced = jax.jit(lambda t, draws: jaxmt.from_draws(t, draws).clusters(threshold=2))(
        FLIPPED[0], np.array(FLIPPED[1:])
    )
    np.testing.assert_allclose(traced.adjusted, expected)
    monkeypatch.setattr(jaxmt._jax.devices.Devices, "cpu", False)
    monkeypatch.setattr(host, "largest_scores", None)
    np.testing.assert_array_equal(jaxmt.resample(X).clusters(threshold=2).adjusted, expected)


@pytest.mark.slow
def test_the_eeg_of_permuco_has_the_values_of_mne():
    eeg = pd.read_csv(real_file("studies/eeg.csv.gz"))
    tests = jaxmt.resample(eeg.iloc[:, 4:], eeg.visibility, subjects=eeg.id, resamples=2**15)
    table, enhanced = tests.clusters().to_frame(), tests.clusters(tfce=0.2)
    np.testing.assert_allclose(table.score, [2.153223, 639.068014, -36.862328, -92.849397, 73.016183], atol=1e-6)
    assert list(table.adjusted * 2**14) == [13115, 1, 10046, 3933, 5706] and list(table.discoveries) == [0, 76, 0, 0, 0]
    np.testing.assert_allclose(enhanced.score.iloc[[357, 400, 500]], [1079.932197, 75.530673, -20.225215], atol=1e-6)
    assert list(enhanced.adjusted.iloc[[357, 400, 500]] * 2**14) == [1, 1713, 11818] and enhanced.reject.sum() == 101
