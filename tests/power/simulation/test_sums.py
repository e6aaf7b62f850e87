"""The sums of a batch, the substitutes for the definition, and what crosses between the host and a device."""

from fractions import Fraction

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmt
from jaxmt import FDP, FDR, Graph
from jaxmt._jax import devices
from jaxmt.models import AR1, Correlated, Equicorrelated, Generated, RandomEffect
from jaxmt.power.simulation import engine, patterns
from jaxmt.power.simulation.measures import ErrorEvent, Outcomes, criteria_for
from jaxmt.power.simulation.preparation import Preparation
from jaxmt.power.simulation.scenario import Scenario
from jaxmt.power.simulation.study import Stream, outcome
from jaxmt.power.simulation.sums import fold

METRICS = {"each": jaxmt.metrics.each, "share": lambda reject, null: (reject & null).sum() / reject.sum()}


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    """Switches the layout on, and gives the bytes of NumPy arrays that go into kernels, and of what is fetched."""

    def switch():
        moved = {"up": 0, "down": 0, "calls": 0}
        call, asarray = devices.Kernel.__call__, np.asarray

        def calling(kernel, *arguments):
            moved["calls"] += 1
            moved["up"] += sum(leaf.nbytes for leaf in jax.tree.leaves(arguments) if isinstance(leaf, np.ndarray))
            return call(kernel, *arguments)

        def fetching(value, *arguments, **options):
            moved["down"] += value.nbytes if isinstance(value, jax.Array) else 0
            return asarray(value, *arguments, **options)

        monkeypatch.setattr(devices.Devices, "cpu", False)
        monkeypatch.setattr(devices.Kernel, "__call__", calling)
        monkeypatch.setattr(np, "asarray", fetching)
        return moved

    return switch


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.sampled_from([1e-30, 1, 1e30]))
def test_the_sums_of_a_batch_are_the_same_in_any_order_and_nearly_the_true_ones(seed, unit):
    rng = np.random.default_rng(seed)
    rejections, metric = rng.integers(0, 99, (2, 4096), np.int32), unit * rng.standard_cauchy((2, 4096))
    outcomes, criteria = (
        Outcomes(rejections // 7, rejections, None, {"m": metric}),
        criteria_for((FDR(),) * 2, 99, None, None),
    )
    order = rng.permutation(4096)
    sums = fold(outcomes, criteria)
    jax.tree.map(np.testing.assert_array_equal, sums, fold(jax.tree.map(lambda x: x[:, order], outcomes), criteria))
    found = sums.totals.moments["m"]
    np.testing.assert_allclose(found.totals[:2], metric.sum(axis=1), 0, 1e-8 * abs(metric).max())
    np.testing.assert_allclose(np.diag(found.products)[:2], (metric**2).sum(axis=1), 1e-9)


@given(st.fractions(0, Fraction(99, 100)), st.integers(1, 2 * 10**7), st.floats(0, 1), st.integers(-1, 1))
def test_an_excess_of_false_rejections_is_decided_exactly(gamma, n, share, more):
    rejections = int(share * n)
    false = min(max(int(gamma * rejections) + more, 0), rejections)
    happens = ErrorEvent.of([FDP(gamma)], n).happens(np.int32([[false]]), np.int32([[rejections]]))
    assert happens.item() == (false > gamma * rejections)


@pytest.mark.integration
def test_the_stages_of_a_cpu_give_the_outcomes_of_the_definition():
    rule = jaxmt.Rule(lambda p, key, alpha: p < alpha * jax.random.uniform(key), FDR(), inputs=("p", "key"))
    methods, seed = ["holm", "bh", "hommel", Graph.holm(6), rule], np.uint32([0, 5])
    model = AR1(6, None, RandomEffect([0, 3]))
    (run,) = Preparation(methods, METRICS).concrete_runs([Scenario(model, 0.2)], "a test")
    defined = jax.jit(jax.vmap(outcome, (None, 0), -1))(
        run.study(Stream(seed, np.uint32(1))), np.arange(300, dtype="u4")
    )
    jax.tree.map(np.testing.assert_array_equal, engine.first_outcomes(run, 300, seed), defined)


@pytest.mark.parametrize(
    ("methods", "model"),
    [
        (["bh", Graph.holm([0.5, 0.3, 0.2])], Correlated(0.5 + 0.5 * np.eye(3), None, [3, 0, 2], sides=1)),
        pytest.param([Graph.holm(7)], Equicorrelated(7, 3, 2.5), marks=pytest.mark.integration),
        pytest.param(["holm", "by"], AR1(5, 3, 2.5), marks=pytest.mark.integration),
    ],
)
def test_a_histogram_of_patterns_gives_the_very_same_result(monkeypatch, methods, model):
    used, calls = [], patterns.calls
    monkeypatch.setattr(patterns, "calls", lambda job: used.append(job) or calls(job))
    by_patterns, singly = (
        jaxmt.simulate(methods, model, alpha=0.1, reps=150_001, metrics=METRICS, keep=keep) for keep in (False, True)
    )
    assert len(used) == 1 and by_patterns.to_csv() == singly.to_csv()


def uniform(key, scale):
    return {"p": scale * jax.random.uniform(key, (5,)), "null": jax.numpy.arange(5) > 1}


@pytest.mark.integration
@pytest.mark.parametrize(
    "options",
    [
        {"reps": 5001},
        {"reps": 5001, "chunk": 100},
        pytest.param({"se": 0.004}, marks=pytest.mark.slow),
        {"reps": 9, "keep": True},
    ],
)
@pytest.mark.parametrize("is_generated", [False, True])
def test_an_accelerator_gives_the_very_same_sweep(as_on_an_accelerator, options, is_generated):
    model, over = Equicorrelated(5, 2, 3), {"effect": [1.0, 3.0], "rho": [0, 0.5], "alpha": [0.05, 0.1]}
    if is_generated:
        model, over = Generated(uniform, scale=1.0), {"scale": [0.1, 0.5], "alpha": [0.05, 0.1]}

    def swept():
        return jaxmt.sweep(["holm", "bh", Graph.holm(5)], model, over=over, metrics=METRICS, **options).to_csv()

    expected = swept()
    as_on_an_accelerator()
    assert swept() == expected


@pytest.mark.integration
def test_an_accelerator_serves_rules_on_the_host_and_checkpoints(as_on_an_accelerator, tmp_path):
    def studies(folder, reps):
        rule = jaxmt.Rule(lambda p, alpha: p < alpha, FDR(), jit=False)
        for methods in (["bh"], ["bh", rule]):
            where = folder and folder / str(len(methods))
            yield jaxmt.simulate(
                methods, AR1(20, 10, 2), alpha=0.1, reps=reps, metrics=METRICS, checkpoint=where
            ).to_csv()

    expected = list(studies(None, 3000))
    as_on_an_accelerator()
    assert list(studies(tmp_path, 1500)) != expected == list(studies(tmp_path, 3000))


@pytest.mark.every_jax
def test_only_sums_leave_an_accelerator_and_scenarios_go_together(as_on_an_accelerator, x64_off):
    moved = as_on_an_accelerator()
    jaxmt.sweep("holm", Equicorrelated(4, 2, 3), alpha=0.05, over={"effect": np.linspace(1, 3, 40)}, reps=10_000)
    assert moved["calls"] == 2 and moved["up"] <= 16 and 0 < moved["down"] < 0.5 * 40 * 10_000


@pytest.mark.integration
@pytest.mark.parametrize("statistic", ["t", lambda x, codes: (codes - 0.5) @ x])
def test_only_pivots_leave_an_accelerator(as_on_an_accelerator, statistic, x64_off):
    x = np.random.default_rng(0).normal(size=(20, 400)) + np.outer(np.arange(20) % 2, np.linspace(0, 3, 400))
    tests, again = (jaxmt.resample(x, np.arange(20) % 2, statistic=statistic, resamples=2048) for _ in range(2))
    adjusted, curve = tests.correct(gamma=0.1).adjusted, tests.posthoc().curve()
    moved = as_on_an_accelerator()
    np.testing.assert_array_equal(again.correct(gamma=0.1).adjusted, adjusted)
    assert 0 < moved["down"] <= 8 * 2048
    np.testing.assert_array_equal(again.posthoc().curve(), curve)


def test_a_subclass_may_say_which_hypotheses_are_null():
    class Alternating(jaxmt.models.Model):
        n, nulls = 4, None

        def noise(self, key, stratum=None):
            return jax.numpy.array([0.0, 1, 0, 1])

        def truth(self, noise, nulls, effect):
            return noise > 0.5

    found = jaxmt.simulate("holm", Alternating(), alpha=0.05, reps=10)
    assert (found.nulls, found.power[0], found.error[0]) == (2, 1, 0)
