"""Error bars where the replicates have not shown what decides the mean, and arguments that would be ignored."""

import numpy as np
import pytest
from scipy import stats

import jaxmt
from jaxmt.models import Blocks, Correlated, Equicorrelated, StudentT

pytestmark = pytest.mark.usefixtures("x64_off")


@pytest.mark.parametrize("seeds", [20, pytest.param(200, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("model", "goal"),
    [
        (Equicorrelated(10_000, 10_000, 0, 0.9), {"se": 0.002}),
        (Equicorrelated(10_000, 10_000, 0, 0.9), {"reps": 2000, "sampler": "counts"}),
        (Blocks(1000, 1000, 0, 500, 0.95), {"reps": 500}),
    ],
)
def test_a_mean_that_rare_large_jumps_decide(model, goal, seeds):
    results = [jaxmt.simulate("bonferroni", model, alpha=0.05, seed=seed, **goal) for seed in range(seeds)]
    misses, errors = np.array([(abs(each.rejections[0] - 0.05), each.rejections_se[0]) for each in results]).T
    assert np.mean(misses <= 2 * errors) >= 0.9
    assert np.median(errors) < 2 * np.median(misses)


def test_a_power_next_to_one():
    result = jaxmt.simulate("bonferroni", Equicorrelated(1000, 999, 8, 0), alpha=0.05, reps=2000)
    missed = stats.norm.cdf(stats.norm.isf(0.025 / 1000) - 8)
    assert result.power[0] == 1
    assert missed <= 2 * result.power_se[0] < 4 * missed


def test_zeros_among_the_effects():
    with pytest.warns(UserWarning, match="2 of the effects are 0.*nulls"):
        Equicorrelated(4, 0, [3, 3, 0, 0])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Equicorrelated(4, 2, 3).at(efect=9), "no 'efect'.*'effect'"),
        (lambda: StudentT(4, 2, 3, 5).at(df=-3), "df must be"),
        (lambda: Blocks(4, 2, 3, 2).at(size=0), "size must be"),
        (lambda: Correlated(np.eye(4), 2, 3).at(n=5), "no 'n'"),
        (lambda: jaxmt.sweep("holm", Equicorrelated(4, 2, 3), alpha=0.1, effects=[[1, 2], [3, 4]]), "one number for"),
        (lambda: jaxmt.correct([0.1, 0.2], groups=["a", "b"], axis=3), "axis 3"),
    ],
)
def test_nonsense_is_refused(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_idle_arguments_warn_and_a_bound_shows_its_gamma():
    p, procedure = [0.1, 0.2], jaxmt.procedure("fdp-bh-sd", 2, gamma=0.2)
    jaxmt.correct(p, procedure, gamma=0.2)
    with pytest.warns(UserWarning, match="gamma = 0.1 has no effect"):
        jaxmt.correct(p, procedure, gamma=0.1)
    with pytest.warns(UserWarning, match="axis has no effect"):
        jaxmt.correct(p, groups=["a", "b"], axis=0)
    assert "gamma = 0.2" in repr(jaxmt.posthoc(p, "fdp-bh-sd-mod", gamma=0.2))


@pytest.mark.parametrize("effect", [[3, -0.01, 3, -0.01], -0.01, jaxmt.models.RandomEffect([3, -1])])
def test_a_harmful_effect_with_one_side(effect):
    Equicorrelated(4, 0, effect, 0)
    with pytest.warns(UserWarning, match="0 or negative.*one-sided.*nulls"):
        Equicorrelated(4, 0, effect, 0, sides=1)
