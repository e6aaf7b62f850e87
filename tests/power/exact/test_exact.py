import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import QUICK_COMPILE, REFERENCE_POWER, assert_within_four_errors, count_rejections, four_procedures
from scipy import stats

import jaxmt
from jaxmt import FDP, FDR, FWER, Procedure
from jaxmt._jax.pytree import replace_unchecked
from jaxmt.power.exact.joint_law import enough_nodes
from jaxmt.power.models import AR1, Equicorrelated

steps = pytest.mark.parametrize("step", ["up", "down"])


@pytest.mark.parametrize(("suffix", "nulls", "effect", "powers", "best"), REFERENCE_POWER)
def test_reference_powers(suffix, nulls, effect, powers, best):
    found = [
        jaxmt.exact(procedure, Equicorrelated(50, nulls, effect), alpha=0.5).power
        for procedure in four_procedures(suffix)
    ]
    np.testing.assert_allclose(found, powers, atol=1e-4)


def test_reference_error_rates_in_float32(x64_off):
    result = jaxmt.exact(jaxmt.procedure("fdp-bh-su", 50), Equicorrelated(50, 25, 3), alpha=0.5)
    np.testing.assert_allclose([result.error, result.rate(FDR())], [0.06728, 0.01696], atol=1e-5)


@steps
def test_the_law_equals_an_enumeration(step):
    thresholds = np.array([0, 0.1, 0.1, 0.3, 1.2])
    edges = np.minimum([0, *thresholds], 1)
    chances = [np.diff(edges), np.diff(stats.norm.sf(stats.norm.isf(edges) - 1))]
    law = np.zeros((3, 4))
    for cells in itertools.product(range(5), repeat=5):
        p = thresholds[list(cells)]
        rejected = np.argsort(p)[: count_rejections(p, thresholds, step)]
        law[np.sum(rejected < 2), np.sum(rejected >= 2)] += np.prod(
            [chances[i >= 2][cell] for i, cell in enumerate(cells)]
        )
    found = jaxmt.exact(Procedure(2 * thresholds, FDR(), step), Equicorrelated(5, 2, 1, 0, sides=1), alpha=0.5)
    np.testing.assert_allclose(found.law, law, atol=1e-14)


@pytest.mark.parametrize("sampler", ["draws", "counts"])
@pytest.mark.integration
def test_agrees_with_simulation(sampler):
    procedures = [jaxmt.procedure("kfwer-bh-su", 20, k=2), jaxmt.procedure("fdr-gr-sd", 20)]
    model = Equicorrelated(20, 12, 2, 0.9, sides=1)
    simulated = jaxmt.simulate(procedures, model, alpha=0.3, reps=60_000, gamma=0.2, k=3, sampler=sampler)
    for j, procedure in enumerate(procedures):
        law = jaxmt.exact(procedure, model, alpha=0.3)
        truths = {"power": law.power, "error": law.error, "rejections": law.rejections}
        for name, truth in (
            truths | {"fdr": law.rate(FDR()), "fwer": law.rate(FWER(3)), "exceedance": law.rate(FDP(0.2))}
        ).items():
            assert_within_four_errors(getattr(simulated, name)[j], getattr(simulated, f"{name}_se")[j], truth)


@pytest.mark.parametrize(
    ("n", "rho"),
    [(4, 0.01), (4, 0.95), (40, 0.5), (40, 0.95), pytest.param(200, 0.8, marks=pytest.mark.slow)],
)
@pytest.mark.integration
def test_the_default_nodes_are_enough(n, rho):
    procedure, model = jaxmt.procedure("bh", n), Equicorrelated(n, n // 2, 1.5, rho, sides=1)
    default, finer = (
        jaxmt.exact(procedure, model, alpha=0.5, nodes=nodes) for nodes in (None, 2 * enough_nodes(n, rho))
    )
    assert np.abs(default.law - finer.law).sum() < 1e-6


@steps
@pytest.mark.parametrize(("nulls", "rho"), [(3, 0.5), (0, 0.0), (6, 0.3)])
@pytest.mark.integration
def test_gradients_in_the_constants(nulls, rho, step):
    procedure, model = (
        Procedure([0.05, 0.1, 0.1, 0.1, 0.3, 0.3], FDP(0.3), step),
        Equicorrelated(6, nulls, 1.5, rho),
    )

    def value(c):
        result = jaxmt.exact(replace_unchecked(procedure, constants=c), model, alpha=0.4)
        return result.error + result.rejections

    c = procedure.constants
    gradient = jax.jit(jax.grad(value), compiler_options=QUICK_COMPILE)(c)
    for j in range(6):  # raising all constants from j on keeps their order
        change = 1e-5 * (np.arange(6) >= j)
        slope = (4 * value(c + change) - value(c + 2 * change) - 3 * value(c)) / 2e-5
        assert float(gradient[j:].sum()) == pytest.approx(float(slope), rel=1e-5, abs=1e-8)


@pytest.mark.integration
def test_vmap_and_gradients_in_alpha_effect_and_rho():
    procedure = jaxmt.procedure("fdp-bh-sd", 8)

    def power(x):
        return jaxmt.exact(procedure, Equicorrelated(8, 3, x[1], x[2]), alpha=x[0]).power

    x, change = np.array([0.3, 2, 0.6]), 1e-6 * np.eye(3)
    values = jax.jit(jax.vmap(power))(jnp.concatenate([x + change, x - change]))
    np.testing.assert_allclose(jax.jit(jax.grad(power))(x), (values[:3] - values[3:]) / 2e-6, rtol=1e-6)
    assert float(values.mean()) == pytest.approx(float(power(x)), abs=1e-7)


def test_refusals_point_to_simulate():
    for n, model in ((251, Equicorrelated(251, 1, 1)), (5, AR1(5, 1, 1)), (5, Equicorrelated(5, 1, 1, 1))):
        with pytest.raises(ValueError, match="simulate"):
            jaxmt.exact(jaxmt.procedure("holm", n), model, alpha=0.1)
