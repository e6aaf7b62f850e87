import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import count_rejections, explicit_lp, loss, p_values, paper_fdp, paper_kfwer, r_values
from scipy.optimize import linprog

import jaxmt
from jaxmt import FDP, correct
from jaxmt.methods import METHODS
from jaxmt.methods.family import Family

WEIGHTED = [name for name, method in METHODS.items() if method.takes_weights]


def one_to_four(n):
    weights = 1.0 + np.arange(n) % 4
    return weights / weights.mean()


def constants(name, weights, gamma=0.05, k=1):
    return METHODS[name].weighted_constants(Family(weights.size, METHODS[name].rate(gamma, k)), weights[None])[0]


def scaled(a, weights):
    return a * (np.cumsum(np.sort(weights)[::-1]) / np.arange(1, weights.size + 1))[:, None]


@pytest.mark.parametrize("data", ["bh1995", "hedenfalk", "fdrtool"])
def test_lehmann_romano_equals_r(data):
    p = p_values(data)
    rows = [row for row in r_values("fdx_adjusted") if (row["data"], row["method"]) == (data, "wLR_AM")]
    assert rows
    for row in rows:
        result = correct(p, "lehmann-romano", gamma=float(row["gamma"]), weights=one_to_four(p.size))
        assert result.adjusted[int(row["position"])] == pytest.approx(float(row["adjusted"]), rel=1e-12)
    assert "PRDS" in result.assumes


@pytest.mark.parametrize(
    ("n", "step", "before", "after"),
    [(15, "down", 10.259259, 15), (15, "up", 11.258375, 12.929151), (1000, "up", 701.325329, 709.965667)],
)
def test_reference_objectives(n, step, before, after):
    weights, name = one_to_four(n), f"fdp-bh-s{step[0]}"
    a = scaled(np.asarray(jaxmt.matrix(n, FDP(0.05), step)), weights)
    found = [(a @ constants(each, weights)).sum() for each in (name, f"{name}-mod")]
    assert found == pytest.approx([before, after], abs=1e-6)


@pytest.mark.parametrize("name", [name for name in WEIGHTED if name.endswith("-mod")])
def test_the_lp_equals_highs_on_the_scaled_matrix(name):
    weights, step = np.random.default_rng(0).exponential(size=60) * (np.arange(60) > 9), METHODS[name].step
    weights /= weights.mean()
    plain = paper_fdp(60, FDP(0.1).gamma, step) if name.startswith("fdp") else paper_kfwer(60, 3, step)
    a, k = scaled(plain, weights), 1 if name.startswith("fdp") else 3
    start, improved = (constants(each, weights, 0.1, k) for each in (name.removesuffix("-mod"), name))
    assert [(a @ start).max(), (a @ improved).max()] == pytest.approx([1, 1], abs=1e-12)
    assert (a @ improved).sum() == pytest.approx(explicit_lp(a, start), rel=1e-8)


@pytest.mark.parametrize("name", ["fdp-bh-su-mod", "fdp-rs-sd-mod", "fdp-free-sd", "kfwer-bh-su-mod"])
def test_the_true_worst_case_is_within_the_level(name):
    """Over all joint laws under which each true p / w is at most t with a chance of at most w t."""
    weights, method = np.array([2.2, 1, 0.5, 0.3]), METHODS[name]
    thresholds, rate = 0.2 * constants(name, weights, 0.34), method.rate(0.34, 1)
    places = [*thresholds, np.inf]
    for true in (subset for size in range(1, 5) for subset in itertools.combinations(range(4), size)):
        outcomes, losses = list(itertools.product(places, repeat=len(true))), []
        for nulls in outcomes:
            others = itertools.combinations_with_replacement([0.0, *places], 4 - len(true))
            counts = {count_rejections(nulls + rest, thresholds, method.step) for rest in others} - {0}
            losses.append(max([0, *(loss(rate, sum(q <= thresholds[r - 1] for q in nulls), r) for r in counts)]))
        below = (np.array(outcomes).T[:, None] <= thresholds[:, None]).reshape(-1, len(outcomes))
        limits = np.outer(weights[list(true)], thresholds).ravel()
        assert -linprog(-np.array(losses), below, limits, np.ones((1, len(outcomes))), [1]).fun <= 0.2 + 1e-9


def test_holm_and_bh_by_hand():
    p, weights = [0.03, 0.01, np.nan, 0.0, 0.2], [6, 1, np.nan, 0, 1]
    holm = correct(p, "holm", weights=weights)
    np.testing.assert_allclose(holm.adjusted, [0.04, 0.04, np.nan, 1, 0.2])
    assert holm.threshold == pytest.approx(0.02)
    np.testing.assert_allclose(correct(p, "bh", weights=weights).adjusted, [0.04, 0.04, np.nan, 1, 0.4 * 4 / 3])


@given(st.sampled_from(WEIGHTED), st.integers(0, 99))
def test_equal_weights_rows_and_scales(name, seed):
    rng = np.random.default_rng(seed)
    p, weights = rng.random((2, 9)) ** 6, np.stack([np.full(9, 0.1), rng.integers(0, 3, 9) + np.eye(9)[0]])
    p[1, 8] = np.nan
    both = correct(p, name, weights=weights, axis=1)
    np.testing.assert_array_equal(both.adjusted[0], correct(p[0], name).adjusted)
    alone = correct(np.log(p[1, :8]), name, weights=1e300 * weights[1, :8], scale="log")
    np.testing.assert_allclose(both.adjusted[1, :8], np.exp(alone.adjusted), 1e-6)
    assert np.all(both.adjusted[1, :8][weights[1, :8] == 0] == 1)


def test_labelled_weights_follow_their_labels():
    p, weights = pd.Series([0.01, 0.02], ["a", "b"]), pd.Series([1, 3], ["b", "a"])
    assert correct(p, "bonferroni", weights=weights).weights.to_dict() == {"a": 1.5, "b": 0.5}
    with pytest.raises(ValueError, match="labels"):
        correct(p, "bonferroni", weights=pd.Series([1, 3]))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"weights": [1, -1]}, "position 1 is -1"),
        ({"weights": [np.inf, 1]}, "position 0 is inf"),
        ({"weights": [1, None]}, "position 1 is missing"),
        ({"weights": [0, 0]}, "all zero"),
        ({"weights": [1, 0], "groups": ["a", "b"]}, "group 'b' are all zero"),
        ({"weights": [1, 2, 3]}, "shape"),
        ({"n": 3}, "whole family"),
        ({"method": "hommel"}, "takes no weights"),
        ({"method": jaxmt.procedure("holm", 2)}, "Procedure"),
    ],
)
def test_bad_weights(options, cause):
    with pytest.raises(ValueError, match=cause):
        correct([0.1, 0.2], **({"weights": [1, 2]} | options))
