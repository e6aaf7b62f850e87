"""`correct` with looks."""

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import SEQUENTIAL, oncology_graph, oncology_looks
from scipy import stats

import jaxmt

CASES, NAMES = SEQUENTIAL["graph"]["cases"], SEQUENTIAL["graph"]["names"]


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_oncology_trial_of_graphicalmcp(case):
    p = np.array(case["p"], float)
    for so_far in (1, 2, 3):
        result = jaxmt.correct(p[:, :so_far], oncology_graph(), alpha=0.025, looks=oncology_looks())
        np.testing.assert_allclose(result.adjusted, np.array(case["adjusted"])[:, so_far - 1], rtol=1e-6)
    assert result.look.tolist() == case["look"]
    shuffled = jaxmt.correct(pd.DataFrame(p, NAMES)[::-1], oncology_graph(), alpha=0.025, looks=oncology_looks())
    assert shuffled.to_frame().look[NAMES].tolist() == case["look"]


def test_the_report_says_what_rests_on_an_earlier_look():
    vignette, back = (
        jaxmt.correct(case["p"], oncology_graph(), alpha=0.025, looks=oncology_looks()) for case in CASES.values()
    )
    assert "Rejected at look 1: ORR sub; look 2: OS sub, PFS sub." in str(vignette) and "earlier" not in str(vignette)
    assert "an earlier look: OS all (look 1)" in str(back) and "adds independent observations" in str(back)
    assert back.evidence_look.tolist() == [3, 1, 2, 1, 1, 1]
    assert jaxmt.correct([0.1], "holm").look is None


@pytest.mark.parametrize(
    "options", [{}, {"method": "by", "n": 40}, {"method": "holm", "weights": range(1, 31)}, {"groups": [0, 1] * 15}]
)
def test_it_is_the_method_on_the_sequential_p_values(options):
    p, looks = np.random.default_rng(0).random((30, 3)) ** 8, jaxmt.Looks(4, "pocock", sides=2)
    by_look = [jaxmt.correct(each, **options) for each in looks.sequential(p).T]
    result = jaxmt.correct(p, looks=looks, **options)
    np.testing.assert_array_equal(result.adjusted, by_look[-1].adjusted)
    np.testing.assert_array_equal(result.look, result.reject * (4 - sum(each.reject for each in by_look)))
    on_logs = jaxmt.correct(-np.log10(p), looks=looks, scale="neglog10", **options)
    np.testing.assert_allclose(10**-on_logs.adjusted, result.adjusted)


@pytest.mark.parametrize(
    "method", ["bh", "hochberg", jaxmt.Graph.holm(2, test="simes"), jaxmt.Gatekeeping([["a", "b"]], "hochberg")]
)
def test_methods_that_assume_a_dependence_are_refused(method):
    with pytest.raises(ValueError, match="'by' for the FDR, or 'holm'"):
        jaxmt.correct([[0.1], [0.2]], method, looks=jaxmt.Looks(2, sides=1))


def test_a_vector_is_not_guessed_at():
    with pytest.raises(ValueError, match=r"as \(n, k\)"):
        jaxmt.correct([0.1, 0.2], "holm", looks=jaxmt.Looks(2, sides=1))


@pytest.mark.every_jax
@pytest.mark.integration
def test_traced_calls_hold_the_level_in_float32_and_withhold_what_is_invalid(x64_off):
    looks, runs = jaxmt.Looks(8, "pocock", sides=2), 4000
    z = np.random.default_rng(0).normal(size=(runs, 20, 8)).cumsum(axis=2) / np.sqrt(np.arange(1, 9))
    z[:, :2] += 4
    p = np.float32(2 * stats.norm.sf(np.abs(z)))
    p[0, 5, 0] = -1
    found = jax.jit(jax.vmap(lambda p: jaxmt.correct(p, "holm", looks=looks)))(p)
    assert not found.valid[0] and not found.look[0].any()
    np.testing.assert_array_equal(found.look[1:50], jaxmt.correct(p[1:50], "holm", looks=looks).look)
    assert found.reject[:, 2:].any(axis=1).mean() == pytest.approx(0.049, abs=3 * (0.05 / runs) ** 0.5)
