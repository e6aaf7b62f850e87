"""`simulate` under jit, vmap and grad, against the concrete call and against exact derivatives."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from scipy import stats

import jaxmt
from jaxmt import FWER, Graph, Procedure, Rule, simulate
from jaxmt.methods import METHODS
from jaxmt.models import AR1, Custom, Equicorrelated, Factor, Generated, RandomEffect, StudentT
from jaxmt.power.simulation.measures import MEASURES

pytestmark = pytest.mark.usefixtures("x64_off")
MODEL, EACH = Equicorrelated(20, 10, 2.5), {"each": jaxmt.metrics.each}


def assert_alike(traced, concrete, rtol=2e-6):
    for name in (*MEASURES, *concrete.metrics):
        np.testing.assert_allclose(traced.estimate(name)[0], concrete.estimate(name)[0], rtol, 1e-9, err_msg=name)
        np.testing.assert_allclose(traced.estimate(name)[1], concrete.estimate(name)[1], 1e-3, 1e-3, err_msg=name)
    np.testing.assert_allclose(traced.nulls, concrete.nulls, 1e-6)
    jax.tree.map(np.testing.assert_array_equal, traced.counted, concrete.counted)


def trial(key, share):
    """Two arms and shared controls, 300 patients in all."""
    noise = jax.random.normal(key, (3,))
    controls, arm = 300 * share, 150 * (1 - share)
    z = (0.4 + noise[1:] / jnp.sqrt(arm) - noise[0] / jnp.sqrt(controls)) / jnp.sqrt(1 / arm + 1 / controls)
    return {"p": ndtr(-z), "null": jnp.zeros(2, bool)}


def power_of_the_trial(share, reps=20_000):
    return simulate("bonferroni", Generated(trial, share=share), alpha=0.025, reps=reps).power[0]


def exact_power_of_the_trial(share):
    return stats.norm.sf(stats.norm.isf(0.0125) - 0.4 / np.sqrt(1 / (150 * (1 - share)) + 1 / (300 * share)))


def slope_of(function, x, step=1e-4):
    return (function(x + step) - function(x - step)) / (2 * step)


@pytest.mark.every_jax
@pytest.mark.integration
def test_a_traced_study_has_the_replicates_of_the_concrete_one_and_stacks():
    own = EACH | {"false": lambda reject, null: 1e4 + (reject & null).sum() / reject.sum()}

    def study(effect, alpha, seed):
        rule = Rule(lambda p, key, alpha: p <= alpha * jax.random.uniform(key), FWER(), inputs=("p", "key"))
        model = MODEL.at(nulls=None, effect=RandomEffect(jnp.array([0, 1]) * effect, [0.9, 0.1]))
        return simulate(["holm", "bh", rule], model, alpha=alpha, reps=3001, seed=seed, metrics=own)

    arguments = jnp.array([2.0, 3.0]), jnp.array([0.0625, 0.125]), jnp.array([3, 4])
    both = jax.jit(jax.vmap(study))(*arguments)
    assert both.power.shape == (2, 3) and both.metrics["each"].shape == (2, 3, 20)
    assert len(str(both).splitlines()) == 7 and both.to_frame()["effect"].tolist()[::3] == pytest.approx([0.2, 0.3])
    for place in range(2):
        one, concrete = jax.tree.map(lambda x, at=place: x[at], both), study(*(x[place] for x in arguments))
        assert_alike(one, concrete)
        np.testing.assert_allclose(one.metrics_se["false"], concrete.metrics_se["false"], 0.01)
        np.testing.assert_allclose(one.difference("bh", "holm").se, concrete.difference("bh", "holm").se, 1e-3)


@pytest.mark.slow
def test_every_named_method_traces_in_alpha():
    def study(alpha):
        return simulate(list(METHODS), MODEL, alpha=alpha, gamma=0.1, k=2, reps=300)

    assert_alike(jax.jit(study)(0.25), study(0.25))


@pytest.mark.integration
@pytest.mark.parametrize(
    "study",
    [
        lambda x: ("hommel", StudentT(20, 10, 3, 16 * x), 0.1),
        lambda x: ("bh", StudentT(20, 10, 3, 8, x), x / 4),
        lambda x: ("bky", AR1(20, 10, x * jnp.arange(1.0, 11), x), 0.1),
        lambda x: ("holm", Factor(x * jnp.ones((2, 20)), 10, 3), 0.1),
        lambda x: ("holm", Custom(lambda key: x * jax.random.uniform(key, (20,)), 20, 10), 0.5),
        lambda x: (Procedure(x * jnp.arange(1.0, 21) / 20, FWER(), "down"), MODEL, 0.5),
        lambda x: (Graph.holm(jnp.array([x, 0.25, 0.25])), Equicorrelated(3, 1, 2), 0.1),
        lambda x: (Graph.holm(jnp.array([x, 0.25, 0.25]), test="simes"), Equicorrelated(3, 1, 2), 0.1),
        lambda x: (Graph.holm(3, test="parametric", correlation=0.5), Equicorrelated(3, 1, 2, sides=1), x / 4),
    ],
)
def test_all_that_may_be_traced(study):
    def run(x):
        method, model, alpha = study(x)
        return simulate(method, model, alpha=alpha, reps=500, metrics=EACH)

    assert_alike(jax.jit(run)(0.5), run(0.5))


def test_a_call_with_nothing_traced_stays_concrete_inside_jit():
    found = []
    jax.jit(lambda x: found.append(simulate("holm", MODEL, alpha=0.05, se=0.01)) or x)(1.0)
    assert isinstance(found[0].power, np.ndarray)


@pytest.mark.integration
def test_invalid_values_give_nan_and_unseen_events_keep_their_floor():
    def study(alpha, rho, df):
        return simulate("holm", StudentT(5, 2, 3, df, rho), alpha=alpha, reps=100)

    values = [(1e-12, 0.5, 9), (1.5, 0.5, 9), (0.1, -0.1, 9), (0.1, 0.5, -9), (0.1, 0.5, np.nan)]
    found = jax.vmap(study)(*jnp.array(values).T)
    assert (found.fwer[0, 0], found.fwer_se[0, 0]) == pytest.approx((0, 0.02))
    assert np.isnan(found.power[1:]).all() and np.isnan(found.fwer_se[1:]).all()


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"se": 0.01}, "se, .*give reps"),
        ({"checkpoint": "folder"}, "a checkpoint"),
        ({"keep": True}, "keep=True"),
        ({"sampler": "counts"}, 'sampler="draws"'),
        ({"procedures": Rule(lambda p, alpha: p < alpha, FWER(), jit=False)}, "jit=False"),
    ],
)
def test_what_needs_the_host_is_refused_by_name(options, advice):
    with pytest.raises(ValueError, match=advice):
        jax.jit(lambda alpha: simulate(**{"procedures": "bh", "model": MODEL, "alpha": alpha} | options).power)(0.1)


@pytest.mark.integration
def test_a_derivative_in_many_scalars_is_refused():
    with pytest.raises(ValueError, match=r"at most 64 scalars.* 65 enter.*soft_reject.*graph_power.*exact_power"):
        jax.grad(lambda x: simulate("none", Equicorrelated(65, 0, x), alpha=0.1, reps=10).power[0])(jnp.ones(65))


@pytest.mark.every_jax
@pytest.mark.slow
def test_the_slope_in_a_share_of_controls_and_at_its_edge():
    shares = jnp.array([0.2, 0.03, 0.9])
    slopes = jax.jit(jax.vmap(jax.grad(power_of_the_trial)))(shares)
    np.testing.assert_allclose(slopes, slope_of(exact_power_of_the_trial, np.float64(shares)), 0.08)


@pytest.mark.integration
def test_slopes_in_a_models_parameters_and_alpha_are_the_exact_ones():
    def estimate(model, alpha):
        return simulate("bh", model, alpha=alpha, reps=20_000).power[0]

    model = Equicorrelated(50, 25, 3, 0.5)
    found = jax.grad(estimate, (0, 1))(model, 0.05)
    np.testing.assert_allclose(jax.tree.leaves(found), [0.398, -0.067, 2.91], 0.04, 0.008)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.slow
def test_the_slope_in_what_a_rule_and_a_metric_close_over_suits_any_units(unit):
    def estimates(cutoff, worth):
        rule = Rule(lambda p, alpha: p <= cutoff / unit, FWER())
        gain = {"gain": lambda reject, null: (worth / unit) ** 3 * reject.sum()}
        found = simulate(rule, Equicorrelated(2, 0, 2.0, 0, sides=1), alpha=0.05, reps=20_000, metrics=gain)
        return jnp.array([found.power[0], found.metrics["gain"][0], found.power_se[0]])

    def power(cutoff):
        return stats.norm.sf(stats.norm.isf(cutoff) - 2)

    exact = [[slope_of(power, 0.01), 0], [16 * slope_of(power, 0.01), 24 * power(0.01)], [0, 0]]
    found = np.transpose(jax.jacfwd(estimates, (0, 1))(0.01 * unit, 2.0 * unit)) * unit
    np.testing.assert_allclose(found, exact, 0.07)


@pytest.mark.slow
def test_no_step_crosses_the_truth_and_tied_constants_have_their_slope():
    def power(effects, scale):
        bonferroni = Procedure(scale * jnp.ones(3), FWER(), "down")
        return simulate(bonferroni, Equicorrelated(3, None, effects, 0, sides=1), alpha=0.3, reps=10**5).power[0]

    def exact(effect, scale):
        return stats.norm.sf(stats.norm.isf(0.3 * scale) - np.array([effect, 2])).mean()

    in_effects, in_scale = jax.grad(power, (0, 1))(jnp.array([0.02, 0, 2]), 1 / 3)
    assert in_effects[0] == pytest.approx(slope_of(lambda effect: exact(effect, 1 / 3), 0.02), rel=0.15)
    assert abs(in_effects[1]) < 1e-3
    assert in_scale == pytest.approx(slope_of(lambda scale: exact(0.02, scale), 1 / 3), rel=0.05)


@pytest.mark.slow
def test_the_nan_of_one_mean_stays_out_of_the_gradient_of_another():
    def error(alpha):
        return simulate("bonferroni", Equicorrelated(10, 10, 0, 0), alpha=alpha, reps=40_000).error[0]

    assert jax.grad(error)(0.05) == pytest.approx((1 - 0.005) ** 9, rel=0.15)


SHARDED = """
import runpy, sys, jax, jax.numpy as jnp, numpy as np, jaxmt
from jax.sharding import PartitionSpec as P
trial = runpy.run_path(sys.argv[1])["trial"]
mesh, shares, seeds = jax.make_mesh((2,), ("a",)), jnp.array([0.2, 0.3, 0.5, 0.6]), jnp.arange(2)

def power(share, seed=0):
    rule = jaxmt.Rule(lambda p, alpha: p <= alpha * share, jaxmt.FWER())
    model = jaxmt.models.Generated(trial, share=share)
    return jaxmt.simulate(["holm", rule], model, alpha=0.025, reps=4000, seed=seed).power.sum()

def sharded(function, values):
    values = jax.device_put(values, jax.sharding.NamedSharding(mesh, P("a")))
    return np.asarray(jax.jit(jax.shard_map(function, mesh=mesh, in_specs=P("a"), out_specs=P("a")))(values))

both = jax.vmap(lambda share: jnp.stack(jax.value_and_grad(power)(share)))
np.testing.assert_allclose(sharded(both, shares), both(shares), 1e-4)
# A parameter that the devices share gets the sum of their gradients.
summed = sharded(lambda seed: jax.grad(power)(0.2, seed[0])[None], seeds)
np.testing.assert_allclose(summed, sum(jax.grad(power)(0.2, seed) for seed in seeds), 0.05)
"""


@pytest.mark.every_jax
@pytest.mark.slow
def test_values_and_gradients_under_shard_map():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", SHARDED, __file__], env=environment, check=True, timeout=400)


@pytest.mark.slow
def test_means_in_float32_keep_six_digits_over_very_many_replicates():
    def study(effect):
        tenth = {"tenth": lambda reject, null: 0.1 * reject.sum()}
        return simulate("bh", Equicorrelated(3, 1, effect), alpha=0.1, reps=2 * 10**8, metrics=tenth)

    assert_alike(jax.jit(study)(2.0), study(2.0), 1e-6)
