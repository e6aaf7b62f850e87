"""Mistakes in a study that would give a wrong number in silence. Any warning that is not expected fails a test."""

import csv
import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import random
from jax.scipy.stats import norm

import jaxmt
from jaxmt import Graph, Rule
from jaxmt.models import Correlated, Custom, Equicorrelated, Factor, Generated
from jaxmt.power.simulation.metrics import traced_metric

FOUR = Equicorrelated(4, 2, 3.0)
SEQUENCE = Graph.fixed_sequence(2, ["death", "pain"])
EFFECTS = pd.Series({"pain": 0.6, "death": 0.25})
SMALL = {"alpha": 0.05, "reps": 256}


def first(reject, null):
    return reject[0]


def study_of(noise):
    return lambda key: {"p": norm.sf(noise(key)), "null": jnp.ones(4, bool)}


def shifted(key, effect, idle=0.0):
    null = jnp.arange(4) < 2
    return {"p": norm.sf(random.normal(key, (4,)) + effect * ~null), "null": null}


def test_a_plan_takes_labelled_effects_by_name():
    model, options = Equicorrelated(2, None, 1.0, sides=1), {"alpha": 0.025, "success": first, "reps": 4096}
    by_name = jaxmt.plan(SEQUENCE, model, effect_size=EFFECTS, **options)
    assert by_name.sample_size == jaxmt.plan(SEQUENCE, model, effect_size=[0.25, 0.6], **options).sample_size
    assert by_name.sample_size == pytest.approx(252, abs=15)
    with pytest.raises(ValueError, match="'deaht'"):
        jaxmt.plan(SEQUENCE, model, effect_size=EFFECTS.rename({"death": "deaht"}), **options)


def test_effects_meet_a_graph_by_name_or_else_by_position():
    def power(graphs, effect):
        model = Equicorrelated(2, None, effect, sides=1).at(rho=0.3)
        return jaxmt.simulate(graphs, model, metrics={"first": first}, **SMALL).metrics["first"]

    assert power(SEQUENCE, 5 * EFFECTS) == power(SEQUENCE, [1.25, 3.0]) < power(SEQUENCE, [3.0, 1.25])
    assert power(Graph.fixed_sequence(2), 5 * EFFECTS) == power(SEQUENCE, pd.Series([3.0, 1.25]))
    same = Graph([0, 1], [[0, 0], [1, 0]], ["pain", "death"])
    assert np.ptp(power([SEQUENCE, same], 5 * EFFECTS)) == 0


@pytest.mark.parametrize("kind", [Correlated, Factor])
@pytest.mark.slow
def test_labelled_dependence_meets_a_graph_by_name_in_every_entry_point(kind):
    names, order = ["a", "b", "c"], ["c", "a", "b"]
    graph, effects = Graph.holm([0.6, 0.3, 0.1], names), pd.Series([3.0, 2.0, 1.0], names)
    if kind is Correlated:
        plain = pd.DataFrame([[1, 0.8, 0], [0.8, 1, 0.2], [0, 0.2, 1]], names, names)
        shuffled = plain.loc[order, order]
    else:
        shuffled = (plain := pd.DataFrame([[0.9, 0.7, 0.1]], columns=names))[order]
    right, labelled = kind(plain.to_numpy(), None, effects.to_numpy()), kind(shuffled, None, effects[::-1])
    calls = [
        lambda model: jaxmt.simulate(graph, model, **SMALL).power,
        lambda model: jaxmt.sweep(graph, model, over={"alpha": [0.01, 0.05]}, reps=256).power,
        jax.jit(lambda model: jaxmt.simulate(graph, model, **SMALL).power),
        lambda model: jaxmt.graph_power(graph, model, **SMALL),
        lambda model: jaxmt.optimize(graph, model, alpha=0.05, steps=3).history,
    ]
    for call in calls:
        np.testing.assert_allclose(call(labelled), call(right), rtol=1e-5)


@pytest.mark.parametrize("metric", [lambda r, null: r[4], lambda r, null: null[np.array([0, 4])], lambda r, _: r[-5]])
def test_an_index_past_the_end_is_refused(metric):
    for _ in range(2):
        with pytest.raises(ValueError, match="past the end"):
            traced_metric("m", metric, 4)


@pytest.mark.parametrize(
    ("metric", "cause"), [(lambda r, _: r[4:6].all(), "empty"), (lambda r, _: r[0] + r[1] >= 2, "adds booleans")]
)
def test_doubtful_metrics_warn_each_time(metric, cause):
    for _ in range(2):
        with pytest.warns(UserWarning, match=cause):
            traced_metric("m", metric, 4)


def test_sound_metrics_stay_quiet():
    metrics = [
        lambda r, _: r[-1],
        lambda r, _: r[:10].any(),
        lambda r, _: sum([r[0], r[1]]) >= 2,
        lambda r, _: (r[0] | r[1]) >= 2,
        lambda r, null: jnp.where(null, 0, r).sum() + r.sum(),
        lambda r, _: r.at[0].set(False).any(),
    ]
    assert [traced_metric("m", metric, 4).result.shape for metric in metrics] == [()] * 6


def test_and_is_answered_with_an_ampersand():
    with pytest.raises(ValueError, match="a & b"):
        traced_metric("m", lambda r, _: r[0] and r[1], 4)


@jax.jit
def _helper(key):
    return random.normal(key, (4,))


def in_a_loop(key):
    return jax.lax.map(lambda i: random.normal(random.fold_in(key, i)), jnp.arange(4))


@pytest.mark.parametrize(
    ("noise", "cause"),
    [
        (lambda key: random.normal(key, (4,)) - random.normal(key, (4,)), "twice from one random key"),
        (lambda key: _helper(key) + random.uniform(key), "twice"),
        (lambda key: _helper(random.split(key)[0]) + random.gamma(random.split(key)[0], 2.0), "twice"),
        (lambda key: _helper(key) + _helper(random.key(0)), "fixed random key"),
        (lambda key: _helper(key) + in_a_loop(random.PRNGKey(0)), "fixed random key"),
    ],
)
def test_keys_that_are_reused_or_fixed(noise, cause):
    with pytest.warns(UserWarning, match=cause):
        Generated(study_of(noise))


def test_sound_uses_of_keys_stay_quiet():
    design, groups = random.normal(random.key(0), (4,)), np.arange(8) < 4
    sound = [
        lambda key: sum(map(_helper, random.split(key))) + design,
        lambda key: _helper(random.fold_in(key, 1)) + _helper(random.fold_in(key, 2)),
        lambda key: random.poisson(key, 3.0, (4,)) + 0.0,
        lambda key: random.t(key, 3.0, (4,)),
        lambda key: jax.lax.cond(design[0] > 0, _helper, lambda own: random.uniform(own, (4,)), key),
        lambda key: jaxmt.resample(random.normal(key, (8, 4)), groups, resamples=20, seed=0).p,
        in_a_loop,
    ]
    assert [Generated(study_of(noise)).n for noise in sound] == [4] * 7


def test_a_custom_model_and_a_rule_are_examined_too():
    model = Custom(lambda key: random.uniform(key, (4,)) * random.uniform(key, (4,)), 4, 4)
    with pytest.warns(UserWarning, match="twice"):
        jaxmt.simulate("holm", model, **SMALL)
    generator = np.random.default_rng(0)

    def frozen(p, alpha):
        return generator.random(4) < alpha

    with pytest.raises(ValueError, match="frozen"):
        jaxmt.simulate(Rule(frozen, jaxmt.FWER()), FOUR, **SMALL)
    with pytest.raises(ValueError, match="frozen"):
        jaxmt.simulate("holm", FOUR, metrics={"m": lambda r, _: r[0] * generator.random()}, **SMALL)
    assert jaxmt.simulate(Rule(frozen, jaxmt.FWER(), jit=False), FOUR, **SMALL).error > 0


@pytest.mark.integration
def test_scenarios_that_are_one_program():
    model = Generated(shifted, effect=30.0, idle=0.0)
    with pytest.warns(UserWarning, match="idle = 0 and with idle = 1 are identical"):
        jaxmt.sweep("holm", model, over={"idle": [0.0, 1.0]}, **SMALL)
    late = [lambda key: shifted(key, effect) for effect in (1.0, 2.0)]  # noqa: B023
    with pytest.warns(UserWarning, match="identical"):
        jaxmt.sweep("holm", lambda draw: Generated(draw), over={"draw": late}, **SMALL)
    assert (jaxmt.sweep("holm", model, over={"effect": [30.0, 40.0, 40.0]}, **SMALL).power == 1).all()


def test_rules_that_are_one_program():
    late = [Rule(lambda p, alpha: p <= alpha / by, jaxmt.FWER()) for by in (2, 4)]  # noqa: B023
    with pytest.warns(UserWarning, match=r"rules .* identical"):
        jaxmt.simulate(late, FOUR, **SMALL)
    deaf = Rule(lambda p, alpha: p <= 0.01, jaxmt.FWER())
    with pytest.warns(UserWarning, match="ignores alpha"):
        jaxmt.sweep(deaf, FOUR, over={"alpha": [0.01, 0.05]}, reps=256)
    assert np.ptp(jaxmt.sweep(deaf, FOUR, over={"effect": [1, 3]}, **SMALL).power) > 0


@pytest.mark.integration
def test_failed_replicates_are_counted(tmp_path):
    def failing(key):
        for_noise, for_failure = random.split(key)
        entries = shifted(for_noise, 3.0)
        return entries | {"p": jnp.where(random.uniform(for_failure) < 0.4, jnp.nan, entries["p"])}

    options = {"metrics": {"any": lambda r, _: r.any()}, **SMALL}
    found = jaxmt.simulate("holm", Generated(failing), checkpoint=tmp_path, **options)
    assert found.failed == pytest.approx(0.4 * 256, abs=30)
    assert f"In {found.failed} of 256 replicates a p-value was NaN" in repr(found)
    assert jaxmt.Sweep.load(tmp_path).failed == [found.failed]
    assert (
        jax.jit(lambda seed: jaxmt.simulate("holm", Generated(failing), seed=seed, **SMALL))(0).failed == found.failed
    )
    assert "NaN" not in repr(jaxmt.simulate("holm", Generated(shifted, effect=30.0, idle=0.0), **SMALL))


def test_a_family_with_axes_is_one_family():
    def with_axes(key):
        return {name: values.reshape(2, 2) for name, values in shifted(key, 3.0).items()}

    flat = jaxmt.simulate("holm", Generated(shifted, effect=3.0, idle=0.0), **SMALL)
    assert jaxmt.simulate("holm", Generated(with_axes), **SMALL).power == flat.power


def test_graphs_that_waste_alpha():
    with pytest.warns(UserWarning, match=r"only 0.025.*not levels"):
        Graph([0.0125, 0.0125], [[0, 1], [1, 0]])
    with pytest.warns(UserWarning, match=r"reaches 'H2'.* 'H3'"):
        graph = Graph([1, 0, 0], np.eye(3, k=-1))
    assert jaxmt.correct([0.01, 0.01, 0.01], graph).count == 1
    Graph([0.4, 0.4], [[0, 1], [1, 0]]), Graph([1, 0], [[0, 1e-6], [0, 0]])


def test_a_plan_refuses_a_size_that_is_no_count():
    with pytest.raises(ValueError, match=r"count.*0.068"):
        jaxmt.plan("holm", Generated(shifted, effect=0.068), alpha=0.05, size="effect")


def test_a_limit_of_size_is_not_called_a_ceiling():
    with pytest.raises(ValueError, match=r"limit of .*'holm'"):
        jaxmt.plan("maxt", jaxmt.models.StudentT(1000, 900, 0, df=1), alpha=0.05, effect_size=0.05)


@pytest.mark.integration
def test_a_plan_prints_no_guarantee_that_its_model_breaks():
    def too_wide(key, size):
        null = jnp.arange(20) >= 5
        return {"p": norm.sf(random.normal(key, (20,)) * (1 + null) + 0.5 * size**0.5 * ~null), "null": null}

    with pytest.warns(UserWarning, match="breaks the guarantee"):
        found = jaxmt.plan("holm", Generated(too_wide, size=50.0), alpha=0.05, size="size")
    assert found.error > 0.5
    assert "no guarantee here" in repr(found)
    graph = Graph.holm(6, test="parametric", correlation=0.9)
    options = {"alpha": 0.025, "effect_size": 0.5}
    with pytest.warns(UserWarning, match="breaks the guarantee"):
        jaxmt.plan(graph, Equicorrelated(6, 5, 1, rho=0, sides=1), **options)
    assert jaxmt.plan(graph, Equicorrelated(6, 5, 1, rho=0.9, sides=1), **options).error is None


def test_labels_stay_text():
    names = {"=1+1": 1.0, "$5_low_$10": 3.0}
    over, metrics = {"kind": list(names)}, {"@first": first}
    found = jaxmt.sweep("holm", lambda kind: FOUR.at(effect=names[kind]), over=over, metrics=metrics, **SMALL)
    row = next(csv.DictReader(io.StringIO(found.to_csv())))
    assert row["kind"] == "'=1+1"
    assert "'@first" in row
    ax = jaxmt.plot.power(found)
    ax.figure.canvas.draw()
    assert ax.get_xticklabels()[1].get_text() == "$5_low_$10"


@pytest.mark.parametrize(("name", "pointer"), [("Dunnett", "parametric"), ("romano_wolf", "from_draws")])
def test_other_libraries_names_get_a_pointer(name, pointer):
    with pytest.raises(ValueError, match=pointer):
        jaxmt.correct([0.1], name)
