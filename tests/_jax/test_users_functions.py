"""A user's function runs as it is now, whatever it reads, and an unchanged one compiles nothing."""

import copy
import pickle
import types
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr

import jaxmt
from jaxmt import models
from jaxmt._jax.user_functions import trace

pytestmark = [pytest.mark.usefixtures("x64_off"), pytest.mark.every_jax]
MODEL = models.Equicorrelated(50, 25, 2.5)
X, GROUPS = np.random.default_rng(0).normal(size=(10, 6)), np.arange(10) % 2


def power(method, model=MODEL):
    return jaxmt.simulate(method, model, alpha=0.05, reps=200).power[0]


def power_at(cut):
    return power(jaxmt.Procedure(np.full(50, cut / 0.05), jaxmt.FWER(), "up", assumes="nothing"))


@pytest.mark.parametrize(
    ("read", "edit"),
    [
        (lambda cell: cell.number, lambda cell: setattr(cell, "number", 0.05)),
        (lambda cell: cell.array, lambda cell: cell.array.fill(0.05)),
        (lambda cell: cell.table["cut"], lambda cell: cell.table.update(cut=jnp.full(50, 0.05))),
        (lambda cell: cell.helper(), lambda cell: setattr(cell, "helper", lambda: 0.05)),
    ],
    ids=["number", "array edited in place", "dict", "helper"],
)
def test_a_rule_sees_an_edit(read, edit):
    cell = types.SimpleNamespace(
        number=0.001, array=np.full(50, 0.001), table={"cut": jnp.full(50, 0.001)}, helper=lambda: 0.001
    )
    rule = jaxmt.Rule(lambda p, alpha: p <= read(cell), jaxmt.FWER())
    assert power(rule) == power_at(0.001)
    edit(cell)
    assert power(rule) == power_at(0.05) > power_at(0.001)


@pytest.mark.integration
def test_a_custom_model_and_a_subclass_see_an_edit():
    cell = {"shift": 0.0}

    @dataclass(frozen=True)
    class Mine(models.Equicorrelated):
        def noise(self, key, stratum=None):
            return super().noise(key) + cell["shift"] * (jnp.arange(self.n) >= self.nulls)

    custom = models.Custom(lambda key: ndtr(jax.random.normal(key, (50,)) - cell["shift"]), 50, 25)
    both = custom, Mine(50, 25, 0.0)
    assert all(power("holm", model) < 0.01 for model in both)
    cell["shift"] = 12.0
    assert all(power("holm", model) == 1 for model in both)
    swept = jaxmt.sweep("holm", both[1], alpha=0.05, nulls=[10, 40], reps=200)
    assert (swept.power == 1).all() and (swept.error < 0.1).all()


def test_a_statistic_sees_an_edit_and_an_earlier_result_does_not():
    scale = np.ones(6)

    def statistic(x, codes):
        return scale * ((2 * codes - 1) @ x)

    before = jaxmt.resample(X, GROUPS, statistic=statistic)
    curve = before.posthoc(0.6).curve()
    scale[:] = [1, 50, 1, 1, 1, 50]
    np.testing.assert_allclose(jaxmt.resample(X, GROUPS, statistic=statistic).statistic, scale * before.statistic, 1e-5)
    np.testing.assert_array_equal(before.posthoc(0.6).curve(), curve)


@pytest.mark.filterwarnings("ignore:.*a fixed random key")
def test_the_same_program_compiles_nothing_even_with_other_arrays(caplog):
    def study(cut):
        cuts, salt = np.full(50, cut), jax.random.key(int(1000 * cut))
        rule = jaxmt.Rule(lambda p, alpha: jax.nn.relu(p - cuts) == 0, jaxmt.FWER())
        model = models.Custom(lambda key: jax.random.uniform(key, (50,)) + 0 * jax.random.uniform(salt), 50, 25)
        return power(rule, model)

    first = study(0.01)
    with jax.log_compiles():
        assert study(0.5) > first + 0.4
    assert "Compiling" not in caplog.text


def test_a_permutation_test_is_the_same_program_in_every_trace():
    def program(resamples):
        def rule(x):
            return jaxmt.resample(x, GROUPS, resamples=resamples).correct(gamma=0.1).reject

        return trace(rule, X, what="the rule", remedy="").program

    assert program(100) == program(100) != program(101)


def test_a_function_that_closes_over_a_tracer_is_refused_where_the_host_does_the_work():
    def swept(cut):
        rule = jaxmt.Rule(lambda p, alpha: p <= cut, jaxmt.FWER())
        return jaxmt.sweep(rule, jaxmt.models.Equicorrelated(20, 10, 3), alpha=0.05, effects=[2, 3]).power

    with pytest.raises(ValueError, match="sweep needs concrete"):
        jax.jit(swept)(0.1)


def test_a_users_products_are_traced_at_the_highest_precision():
    def precision(function):
        return str(trace(function, np.eye(2, dtype=np.float32), what="", remedy="").program.jaxpr)

    assert "HIGHEST" in precision(lambda x: x @ x)
    assert "HIGHEST" not in precision(lambda x: jnp.matmul(x, x, precision="default"))


@pytest.mark.integration
def test_a_switch_of_jaxs_generator_holds_in_the_next_study():
    model = jaxmt.models.Custom(lambda key: jax.random.uniform(key, (4,)), 4, 4)
    for setting in (True, False):
        with jax.threefry_partitionable(setting):
            study = jaxmt.simulate("bonferroni", model, alpha=0.9, reps=20, keep=True)
            p = jax.vmap(lambda r: model.function(jax.random.fold_in(jax.random.key(0), r)))(np.arange(20))
        np.testing.assert_array_equal(study.false_rejections[0], (p <= 0.9 / 4).sum(axis=1))


SCALE = {"factor": 1.0}


def scaled_difference(x, codes):
    return SCALE["factor"] * (codes - 0.5) @ x


def test_a_copy_of_a_result_never_runs_an_edited_statistic(monkeypatch):
    x = np.random.default_rng(0).normal(size=(12, 100))
    tests = jaxmt.resample(x, np.arange(12) % 2, statistic=scaled_difference, resamples=100)
    expected, stored = tests.correct(gamma=0.1).adjusted, pickle.dumps(tests)
    monkeypatch.setitem(SCALE, "factor", 0.3)
    for same in (copy.copy(tests), copy.deepcopy(tests)):
        np.testing.assert_array_equal(same.correct(gamma=0.1).adjusted, expected)
    for changed in (pickle.loads(stored), pickle.loads(pickle.dumps(tests))):
        np.testing.assert_array_equal(changed.correct().adjusted, tests.correct().adjusted)
        for needs_it in (changed.posthoc, partial(changed.correct, gamma=0.1)):
            with pytest.raises(ValueError, match="no longer gives the values"):
                needs_it()
    monkeypatch.undo()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(changed)).correct(gamma=0.1).adjusted, expected)
