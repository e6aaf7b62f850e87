import json
import re

import numpy as np
import pandas as pd
import pytest
from oracles import assert_within_four_errors
from scipy import stats

import jaxmt
from jaxmt.cli import main
from jaxmt.models import AR1, Equicorrelated, Factor, RandomEffect, StudentT
from jaxmt.power.simulation import engine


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


def t_power(sizes, effect_size, level, ratio=1):
    second = np.ceil(np.round(ratio * sizes, 9))
    df, shift = sizes + second - 2, effect_size * np.sqrt(sizes * second / (sizes + second))
    cutoff = stats.t.isf(level / 2, df)
    return stats.nct.sf(cutoff, df, shift) + np.nan_to_num(stats.nct.cdf(-cutoff, df, shift))


@pytest.mark.parametrize(
    ("n", "effect_size", "power", "ratio"),
    [
        (60, 9, 0.8, 1),
        (60, -2, 0.8, 1.1),
        (60, 0.05, 0.8, 0.5),
        (1, 0.5, 0.995, 1),
        (1, 0.5, 0.999, 1),
        (9, 1, 0.9999, 3),
    ],
)
def test_bonferroni_against_the_noncentral_t(n, effect_size, power, ratio):
    sizes = np.arange(2, 30_000 if abs(effect_size) < 0.1 else 300)
    powers = t_power(sizes, abs(effect_size), 0.05 / n, ratio)
    model, goal = StudentT(n, n // 2, 0, 1), {"alpha": 0.05, "power": power, "ratio": ratio}
    found, at = jaxmt.plan("bonferroni", model, effect_size=effect_size, **goal), np.argmax(powers >= power)
    assert (found.sample_size, found.settled) == (sizes[at], True)
    np.testing.assert_allclose([found.below, found.achieved], powers[at - 1 : at + 1], atol=1e-9)
    effect = jaxmt.detectable_effect("bonferroni", model, sample_size=found.sample_size, **goal)
    assert t_power(sizes[at], effect, 0.05 / n, ratio) == pytest.approx(power, abs=1e-6)


def replicates_drawn(monkeypatch):
    """A list that gets their number each time that a simulation goes on."""
    drawn, extend = [], engine.extend

    def counting(runs, stop, *more, **options):
        drawn.append(stop - runs[0].settled_reps)
        return extend(runs, stop, *more, **options)

    monkeypatch.setattr(engine, "extend", counting)
    return drawn


@pytest.mark.every_jax
@pytest.mark.integration
def test_bh_at_genome_scale_spends_replicates_only_where_it_is_close(monkeypatch):
    drawn = replicates_drawn(monkeypatch)
    # With 10 in each group, these are the designs whose exact powers are 0.6020 and 0.548958.
    model, goal = StudentT(20_000, 19_000, 0, 1, 0.2), {"alpha": 0.05, "effect_size": 4 / 5**0.5}
    clear = jaxmt.plan("bh", model, power=0.55, **goal)
    assert (clear.sample_size, clear.settled) == (10, True) and sum(drawn) < 15_000
    assert_within_four_errors(clear.achieved, clear.achieved_se, 0.6020)
    close = jaxmt.plan("bh", model, power=0.60197, **goal)
    assert close.sample_size in (10, 11) and not close.settled and "another seed" in str(close)
    mixed = jaxmt.plan("bh", model.at(rho=0), power=0.54, alpha=0.05, effect_size=RandomEffect(np.r_[2, 4, 6] / 5**0.5))
    assert_within_four_errors(mixed.achieved, mixed.achieved_se, 0.548958)


@pytest.mark.integration
def test_at_least_so_many_discoveries_of_unequal_effects():
    sizes, model = np.arange(2, 200), StudentT(60, 40, 0, 1, 0)
    chance = stats.binom.sf(11, 20, t_power(sizes, 1.0, 0.05 / 60))
    found = jaxmt.plan("bonferroni", model, alpha=0.05, effect_size=1, at_least=12)
    assert found.sample_size == sizes[np.argmax(chance >= 0.8)] and "at least 12 true discoveries" in str(found)
    assert_within_four_errors(found.achieved, found.achieved_se, chance[found.sample_size - 2])
    average = (t_power(sizes, 1.0, 0.05 / 60) + t_power(sizes, 2.0, 0.05 / 60)) / 2
    each = jaxmt.sample_size("bonferroni", model, alpha=0.05, effect_size=[1, -2] * 10, groups=2)
    assert each == sizes[np.argmax(average >= 0.8)]


@pytest.mark.filterwarnings("ignore:1 of the effects")
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"at_least": 21}, "only 20 hypotheses"),
        ({"effect_size": lambda: RandomEffect([0, 1])}, "50% of the effects are 0"),
        ({"effect_size": 1e-9}, "no sample of up to"),
        ({"effect_size": 0}, "other than 0"),
        ({"effect_size": [1, 2]}, "RandomEffect"),
        ({"groups": 1, "ratio": 2}, "groups=2"),
    ],
)
def test_a_goal_that_no_sample_reaches(options, cause):
    options = {name: value() if callable(value) else value for name, value in options.items()}
    with pytest.raises(ValueError, match=cause):
        jaxmt.plan("holm", StudentT(60, 40, 0, 1), **{"alpha": 0.05, "effect_size": 1, **options})


@pytest.mark.integration
def test_a_pilot_on_the_command_line(tmp_path, capsys):
    x = jaxmt.datasets.golub().x[:8, :60]
    pd.DataFrame(x.T).add_prefix("s").rename_axis("gene").to_csv(tmp_path / "pilot.csv")
    options = f"--nulls 40 --effect-size 1 2 --ratio 2 --method bh --json --plot {tmp_path}/plan.png"
    assert main(["plan", "--pilot", str(tmp_path / "pilot.csv"), *options.split()]) == 0
    model = Factor.from_pilot(x, nulls=40, effect=0)
    found, summary = (
        jaxmt.plan("bh", model, alpha=0.05, effect_size=RandomEffect([1, 2]), ratio=2),
        json.loads(capsys.readouterr().out),
    )
    assert [summary[name] for name in ("n", "sample_size", "second_group")] == [
        60,
        found.sample_size,
        2 * found.sample_size,
    ]
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")


def test_any_method_or_rule_can_be_planned_for():
    model = Equicorrelated(10, 5, 0)
    rule = jaxmt.Rule(lambda p, alpha: p <= alpha / 10, jaxmt.FWER())
    by_rule, bonferroni, hommel = (
        jaxmt.detectable_effect(m, model, alpha=0.05) for m in (rule, "bonferroni", "hommel")
    )
    assert by_rule == pytest.approx(bonferroni, abs=0.03)
    assert hommel < bonferroni - 0.1


@pytest.mark.integration
def test_a_huge_sample_is_found_in_few_runs(monkeypatch):
    runs = replicates_drawn(monkeypatch)
    model = Equicorrelated(2000, 1900, 0, 0.2)
    found = jaxmt.plan("bh", model, alpha=0.05, effect_size=1e-3, at_least=80)
    assert found.below < 0.8 <= found.achieved
    assert not found.settled
    assert len(runs) < 150
    # With a known variance only d·√N counts.
    effect = jaxmt.detectable_effect("bh", model, alpha=0.05, at_least=80)
    assert found.sample_size == pytest.approx(2 * (effect / 1e-3) ** 2, rel=0.01)


@pytest.mark.parametrize(
    "method",
    [jaxmt.Rule(lambda p, alpha: p <= alpha, jaxmt.FWER()), jaxmt.Procedure(np.ones(100), jaxmt.FWER(), "down")],
    ids=["rule", "infeasible constants"],
)
def test_a_plan_claims_nothing_for_a_method_without_a_guarantee(method):
    found = jaxmt.plan(method, Equicorrelated(100, 90, 0, 0), alpha=0.05, effect_size=1, reps=4096)
    assert found.error == pytest.approx(1 - 0.95**90, abs=4 * found.error_se)
    assert re.search(r"no guarantee.*FWER is 0\.9[89].*above alpha", str(found)) and "is false" not in str(found)
