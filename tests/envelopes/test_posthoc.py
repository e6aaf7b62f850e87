import itertools
import math
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import p_values, paper_fdp, r_values

import jaxmt
from jaxmt.envelopes import STEP_DOWN

METHODS = ["robust", "simes", *STEP_DOWN]
GAMMAS = [Fraction(0), Fraction(1, 20), Fraction(1, 4), Fraction(2, 5)]


def family(seed, n, power):
    generator = np.random.default_rng(seed)
    p = generator.uniform(size=n) ** np.where(generator.uniform(size=n) < generator.uniform(), power, 1)
    return generator.choice(p, n) if seed % 3 == 0 else p  # with ties


def local_thresholds(method, n, alpha, gamma):
    """For each number i of hypotheses, the thresholds of their smallest p-values."""
    if method in ("robust", "simes"):
        factors = [i * (sum(1 / j for j in range(1, i + 1)) if method == "robust" else 1) for i in range(1, n + 1)]
        return [alpha * np.arange(1, i + 2) / factor for i, factor in enumerate(factors)]
    c = np.asarray(jaxmt.procedure(method, n, gamma=gamma).constants)
    bounds, m = paper_fdp(n, gamma, "down") @ c, [math.floor(gamma * rank) + 1 for rank in range(1, n + 1)]
    depths = [min(m[-1], i, math.floor(gamma * ((n - i) / (1 - gamma) + 1)) + 1) for i in range(1, n + 1)]
    u = np.searchsorted(m, np.arange(n + 1), "right")
    return [
        np.array([alpha * c[min(u[j], n - i + j) - 1] / bounds[i - 1] for j in range(1, depth + 1)])
        for i, depth in enumerate(depths, 1)
    ]


def rejects(p, thresholds):
    own = thresholds[len(p) - 1]
    return (np.sort(p)[: own.size] <= own).any()


@pytest.mark.parametrize("data", ["bh1995", "hedenfalk", "fdrtool"])
def test_equals_rs_hommel(data):
    p = p_values(data)
    subsets = {"all": None, "first_half": slice(p.size // 2), "every_third": np.arange(p.size) % 3 == 0}
    for row in (row for row in r_values("posthoc") if row["data"] == data):
        bound = jaxmt.posthoc(p, "simes" if row["simes"] == "TRUE" else "robust", alpha=float(row["alpha"]))
        if row["subset"].startswith("top"):
            top = np.argsort(p, kind="stable")[: int(row["subset"][3:])]
            assert bound.discoveries(top) == bound.curve()[top.size - 1] == int(row["value"]), row
        elif row["subset"] in subsets:
            assert bound.discoveries(subsets[row["subset"]]) == int(row["value"]), row
        else:
            assert bound.largest().sum() == int(row["value"]), row


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.integers(1, 7), st.sampled_from(METHODS), st.sampled_from(GAMMAS))
def test_never_claims_more_than_closed_testing(seed, n, method, gamma):
    p, thresholds = family(seed, n, 4), local_thresholds(method, n, 0.3, gamma)
    sets = [each for size in range(1, n + 1) for each in itertools.combinations(range(n), size)]
    standing = [set(each) for each in sets if not rejects(p[list(each)], thresholds)]
    bound = jaxmt.posthoc(p, method, alpha=0.3, gamma=gamma)
    for each in sets:
        closed = len(each) - max((len(other & set(each)) for other in standing), default=0)
        found = bound.discoveries(np.isin(np.arange(n), each))
        assert found <= closed if method in STEP_DOWN else found == closed


@settings(max_examples=80)
@given(st.integers(0, 10**6), st.sampled_from([40, 300]), st.sampled_from(METHODS), st.sampled_from(GAMMAS))
def test_h_is_by_its_definition_and_the_methods_rejections_stay(seed, n, method, gamma):
    p, thresholds = np.sort(family(seed, n, 12)), local_thresholds(method, n, 0.3, gamma)
    h = max((i for i in range(1, n + 1) if not rejects(p[n - i :], thresholds)), default=0)
    bound = jaxmt.posthoc(p, method, alpha=0.3, gamma=gamma)
    assert bound.discoveries() == n - h
    if method in STEP_DOWN:
        assert bound.largest(gamma)[jaxmt.correct(p, method, alpha=0.3, gamma=gamma).reject].all()


@given(st.lists(st.integers(0, 40), min_size=1, max_size=12))
def test_single_discoveries_are_hommels_even_on_a_threshold(steps):
    p = np.array(steps) * 0.0025
    bound = jaxmt.posthoc(p, "simes")
    assert [bound.discoveries([at]) for at in range(p.size)] == jaxmt.correct(p, "hommel").reject.tolist()


@pytest.mark.parametrize(("method", "sizes"), [("robust", [6, 70]), ("fdp-bh-sd-mod", [21, 166]), ("simes", [69, 625])])
def test_largest_sets_of_real_data(method, sizes):
    assert [jaxmt.posthoc(p_values("fdrtool"), method, alpha=a).largest().sum() for a in (0.05, 0.5)] == sizes


@pytest.mark.parametrize("method", ["robust", "simes", "fdp-bh-sd-mod"])
def test_missing_values_labels_scales_and_absent_values(method):
    p = family(1, 300, 30)
    plain = jaxmt.posthoc(p, method)
    labelled = pd.Series(np.append(np.nan, -np.log10(p)), np.arange(301)[::-1] * 2)
    bound = jaxmt.posthoc(labelled, method, scale="neglog10")
    assert (bound.n, bound.missing, bound.curve().tolist()) == (300, 1, plain.curve().tolist())
    assert bound.largest().index.equals(labelled.index)
    assert bound.largest().tolist() == [False, *plain.largest()]
    assert bound.fdp((labelled.fillna(9) > 2).sort_index()) == plain.fdp(p < 0.01)
    assert bound.by(np.arange(301) % 2)[1] == (150, plain.discoveries(slice(0, None, 2)))
    padded = jaxmt.posthoc(np.append(p, np.ones(200)), method)
    assert jaxmt.posthoc(p, method, n=500).curve().tolist() == padded.curve()[:300].tolist()
    for nothing in ([], [np.nan]):
        empty = jaxmt.posthoc(nothing, method)
        assert (empty.discoveries(), empty.fdp(), empty.curve().size, empty.largest().any()) == (0, 0, 0, False)


def test_a_tie_is_not_split_and_a_position_counts_once():
    bound = jaxmt.posthoc([1e-9] * 3 + [0.5, 0.5, 0.9])
    assert (bound.fdp([0, 1, 2, 3]), bound.largest(0.25).sum(), bound.discoveries([0, 0, -6])) == (0.25, 3, 1)
    assert repr(bound) == (
        "robust: with probability at least 95%, at least 3 of the 6 hypotheses are real effects "
        "(at most 50% are false), under any dependence."
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jaxmt.posthoc([0.1], "fdp-bh-su"), "robust, simes, fdp-bh-sd"),
        (lambda: jaxmt.posthoc([[0.1], [0.2]]), "one family"),
        (lambda: jaxmt.posthoc([0.1, 2]), "position 1"),
        (lambda: jaxmt.posthoc([0.1, 0.2], n=1), "n = 1"),
        (lambda: jaxmt.posthoc([0.1, 0.2]).fdp([True]), "flag for each"),
        (lambda: jaxmt.posthoc([0.1, 0.2]).fdp([2]), "position 2"),
        (lambda: jaxmt.posthoc([0.1, 0.2]).fdp([0.5]), "mask or"),
        (lambda: jaxmt.posthoc([0.1, 0.2, 0.3]).fdp([1, 0, 1]), "booleans"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
