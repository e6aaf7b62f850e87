"""`correct` with supports, against the methods' definitions and their worst cases."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import real_file
from scipy.optimize import linprog

import jaxmt

PLAIN_FORMS = "bonferroni", "holm", "by", "lehmann-romano"
METHODS = [*PLAIN_FORMS, "discrete-bh"]


def corrected(p, method, support, alpha=0.05, gamma=0.3):
    rate = {"gamma": gamma} if method == "lehmann-romano" else {}
    return jaxmt.correct(p, method, support=support, alpha=alpha, **rate)


def by_definition(p, method, supports, gamma=0.3):
    order, n, ratios = np.argsort(p, kind="stable"), len(p), []
    for rank, t in enumerate(np.array(p)[order], 1):
        cdf = np.array([max((each for each in supports[j] if each <= t), default=0) for j in order])
        errors = int(gamma * rank + 1e-9) + 1
        with np.errstate(divide="ignore"):
            formulas = {
                "bonferroni": cdf.sum(),
                "holm": cdf[rank - 1 :].sum(),
                "by": cdf.sum() * (1 / np.arange(1, n + 1)).sum() / rank,
                "lehmann-romano": min(cdf.sum(), (n - rank + errors) * t) / errors,
                "discrete-bh": (cdf / (1 - cdf)).sum() / rank,
            }
        ratios.append(formulas[method])
    adjusted = np.minimum.accumulate(ratios[::-1])[::-1] if method == "by" else np.maximum.accumulate(ratios)
    return np.minimum(adjusted, 1)[np.argsort(order)]


@st.composite
def families(draw):
    points = st.sets(st.sampled_from([0.001, 0.004, 0.01, 0.02, 0.05, 0.2, 0.6, 0.95]), max_size=4)
    supports = [[*sorted(each), 1.0] for each in draw(st.lists(points, min_size=1, max_size=8))]
    return [draw(st.sampled_from(each)) for each in supports], supports


@pytest.mark.parametrize("method", METHODS)
@given(families())
def test_adjusted_values_are_those_of_the_definition(method, family):
    p, supports = family
    result = corrected(p, method, supports)
    np.testing.assert_allclose(result.adjusted, by_definition(p, method, supports), rtol=1e-12)
    if method in PLAIN_FORMS:
        assert (result.adjusted <= corrected(p, method, None).adjusted + 1e-12).all()


@pytest.mark.parametrize("method", ["bonferroni", "holm", "by"])
@pytest.mark.parametrize("seed", range(3))
def test_no_dependence_takes_the_error_past_alpha(method, seed):
    """An LP over all joint laws in which the true tests follow their supports."""
    supports = [[*np.sort(row), 1.0] for row in np.random.default_rng(seed).uniform(0.01, 0.2, (3, 2))]
    outcomes = np.array(list(itertools.product(*supports)))
    reject, worst = np.array([corrected(p, method, supports, 0.25).reject for p in outcomes]), 0
    for nulls in (list(each) for size in (1, 2, 3) for each in itertools.combinations(range(3), size)):
        false = reject[:, nulls].sum(axis=1)
        loss = false / np.maximum(reject.sum(axis=1), 1) if method == "by" else false > 0
        rows, chances = zip(*((outcomes[:, j] <= t, t) for j in nulls for t in supports[j]), strict=True)
        worst = max(worst, -linprog(-1.0 * loss, A_eq=1.0 * np.array(rows), b_eq=chances).fun)
    assert 0.05 < worst <= 0.25 + 1e-9


@pytest.mark.parametrize("method", ["lehmann-romano", "discrete-bh"])
def test_independent_tests_keep_the_level_by_enumeration(method):
    supports = [[0.02, 0.11, 1], [0.05, 0.2, 1], [0.08, 0.3, 1], [0.001, 1]]
    error = 0
    for p in itertools.product(*supports[:3]):
        chance = np.prod([np.diff(own, prepend=0)[own.index(t)] for t, own in zip(p, supports, strict=False)])
        reject = corrected([*p, 0.001], method, supports, 0.25, gamma=0.5).reject
        share = reject[:3].sum() / max(reject.sum(), 1)
        error += chance * (share if method == "discrete-bh" else share > 0.5)
    assert 0.005 < error <= 0.25


@pytest.mark.parametrize(
    ("name", "alternative", "counts"),
    [("amnesia", "greater", [21, 21, 21, 21, 27]), ("listerdata", "two-sided", [38, 38, 116, 66, 426])],
)
def test_real_counts(name, alternative, counts):
    table = pd.read_csv(real_file(f"studies/{name}.csv.gz"), index_col=0)
    first, second = (table[column] for column in table)
    tests = jaxmt.fisher(first, second, first.sum() - first, second.sum() - second, alternative=alternative)
    assert [corrected(tests.p, method, tests.support, gamma=0.05).count for method in METHODS] == counts


@pytest.mark.every_jax
def test_traced_calls_in_float32_agree_with_concrete_ones(x64_off):
    events = np.random.default_rng(1).binomial(15, [[0.7] * 8 + [0.15] * 32, [0.15] * 40])

    def adjusted(events):
        tests = jaxmt.fisher(events[0], 15 - events[0], events[1], 15 - events[1], outcomes=16)
        return [corrected(tests.p, method, tests.support).adjusted for method in METHODS]

    np.testing.assert_allclose(jax.jit(adjusted)(events), adjusted(events), rtol=1e-4, atol=1e-7)


def test_a_traced_support_that_does_not_fit_rejects_nothing():
    decide = jax.jit(lambda support: jaxmt.correct([0.01, 1.0], "holm", support=support).reject)
    assert decide(jnp.array([[0.01, 1], [0.5, 1]])).tolist() == [True, False]
    assert not decide(jnp.array([[0.02, 1], [0.5, 1]])).any()


@pytest.mark.integration
def test_a_study_of_counts_keeps_its_level_and_gains_power(x64_off):
    def trial(key):
        null = jnp.arange(60) >= 12
        events = (jax.random.uniform(key, (15, 2, 60)) < jnp.stack([0.7 - 0.6 * null, 0.1 + 0 * null])[None]).sum(0)
        tests = jaxmt.fisher(events[0], 15 - events[0], events[1], 15 - events[1], outcomes=16)
        return {"null": null, "p": tests.p, "support": tests.support}

    def discrete_holm(p, support, alpha):
        return jaxmt.correct(p, "holm", support=support, alpha=alpha)

    rule = jaxmt.Rule(discrete_holm, jaxmt.FWER(), inputs=("p", "support"))
    study = jaxmt.simulate([rule, "holm"], jaxmt.models.Generated(trial), alpha=0.05, reps=1000)
    assert study.error[0] <= 0.05 and study.power[0] > study.power[1] + 0.1


def test_rounded_p_values_are_snapped_to_their_supports():
    supports = [[1 / 30, 1]] * 2
    assert jaxmt.correct([0.03333, 1], "holm", support=supports).adjusted[0] == pytest.approx(2 / 30, rel=1e-12)


def test_a_missing_p_value_beside_a_support_counts_as_one():
    result = jaxmt.correct([0.03, np.nan], "holm", support=[[0.03, 1], [0.02, 1]])
    np.testing.assert_allclose(result.adjusted, [0.05, np.nan])
    assert result.n == 2


def test_statements_name_what_they_assume():
    said = {method: str(corrected([0.01], method, [[0.01, 1]])) for method in METHODS}
    assert all("margins of all tables" in each for each in said.values())
    assert [method for method in said if "any dependence" in said[method]] == ["bonferroni", "holm", "by"]
    assert "independent" in said["lehmann-romano"] and "independent" in said["discrete-bh"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bh"}, "'holm' for the FWER or 'by' for the FDR"),
        ({"method": "fdp-bh-sd-mod"}, "no form for discrete tests"),
        ({"method": jaxmt.Graph.holm(2)}, "a Graph has no form"),
        ({"method": "discrete-bh", "support": None}, "needs support"),
        ({"support": [[0.01, 0.7], [0.5, 1]]}, "lacks 1.*mid-p"),
        ({"support": [[0.02, 1], [0.5, 1]]}, "does not hold its p-value"),
        ({"support": [[0.01, 1, 2], [0.5, 1]]}, "outside"),
        ({"support": [[0.01, 1]]}, "a row for each"),
        ({"support": [0.01, 1]}, "a list for each"),
        ({"weights": [1, 2]}, "does not combine with weights"),
        ({"n": 5}, "does not combine with n"),
    ],
)
def test_what_does_not_fit_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jaxmt.correct([0.01, 0.5], **{"method": "holm", "support": [[0.01, 1], [0.5, 1]]} | options)
