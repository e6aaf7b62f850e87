import numpy as np
import pytest
from scipy import stats

import jaxmt
from jaxmt.models import AR1, Equicorrelated, StudentT
from jaxmt.power.engine import Study


def test_planning_equals_the_textbook_for_bonferroni():
    procedure, model = jaxmt.procedure("bonferroni", 10), Equicorrelated(10, 5, 0, sides=1)
    effect = stats.norm.isf(0.005) + stats.norm.ppf(0.9)
    assert jaxmt.detectable_effect(procedure, model, alpha=0.05, power=0.9) == pytest.approx(effect, abs=1e-5)
    assert jaxmt.detectable_effect(procedure, AR1(10, 5, 0, sides=1), alpha=0.05, power=0.9) == pytest.approx(
        effect, abs=0.03
    )
    assert jaxmt.sample_size(procedure, model, alpha=0.05, power=0.9, effect_size=0.5, groups=2) == np.ceil(
        2 * (effect / 0.5) ** 2
    )
    by_t = next(n for n in range(2, 99) if stats.nct.sf(stats.t.isf(0.005, n - 1), n - 1, np.sqrt(n)) >= 0.9)
    assert jaxmt.sample_size(procedure, StudentT(10, 5, 0, 1, sides=1), alpha=0.05, power=0.9, effect_size=1) == by_t


def test_an_unreachable_power_is_reported():
    with pytest.raises(ValueError, match="no effect gives"):
        jaxmt.detectable_effect(
            jaxmt.Procedure(np.zeros(10), jaxmt.FWER(), "down"), Equicorrelated(10, 5, 0, sides=1), alpha=0.05
        )


@pytest.mark.parametrize(("effect_size", "slack"), [(9, 0), (2, 0), (0.7, 1), (0.05, 60)])
def test_t_tests_against_the_noncentral_t_in_few_runs(effect_size, slack, monkeypatch):
    sizes = np.arange(2, 20_000)
    df = 2 * sizes - 2
    power = stats.nct.sf(stats.t.isf(0.025 / 60, df), df, effect_size * np.sqrt(sizes / 2))
    drawn, extend = [], Study.extend
    monkeypatch.setattr(Study, "extend", lambda study, reps: drawn.append(reps) or extend(study, reps))
    found = jaxmt.sample_size("bonferroni", StudentT(60, 30, 0, 1), alpha=0.05, effect_size=effect_size, groups=2)
    assert abs(found - sizes[np.argmax(power >= 0.8)]) <= slack
    assert sum(drawn) <= 8 * 20_000


def test_any_method_or_rule_can_be_planned_for():
    model = Equicorrelated(10, 5, 0)
    rule = jaxmt.Rule(lambda p, alpha: p <= alpha / 10, jaxmt.FWER())
    by_rule, bonferroni, hommel = (
        jaxmt.detectable_effect(m, model, alpha=0.05) for m in (rule, "bonferroni", "hommel")
    )
    assert by_rule == pytest.approx(bonferroni, abs=0.03)
    assert hommel < bonferroni - 0.1
