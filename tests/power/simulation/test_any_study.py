"""Generated models, rules with inputs, random truths and metrics, each against a plain loop or a published figure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from scipy import stats

import jaxmt
from jaxmt import FDR, FWER, Rule, metrics, simulate
from jaxmt.models import Equicorrelated, Generated, RandomEffect, StudentT

READY = {"each": metrics.each, "any": metrics.any_effect, "all": metrics.all_effects}


def with_a_covariate(key, n, effect, share=0.2):
    for_truth, for_noise = jax.random.split(key)
    prior = jnp.linspace(0, 2 * share, n)
    null = jax.random.uniform(for_truth, (n,)) >= prior
    return {"p": ndtr(-jax.random.normal(for_noise, (n,)) - effect * ~null), "null": null, "prior": prior}


MODEL = Generated(with_a_covariate, n=12, effect=2.5)
BONFERRONI = Rule(lambda p, alpha: p <= alpha / p.size, FWER(), name="own")
WEIGHTED = Rule(
    lambda p, prior, alpha: jaxmt.correct(p, "bh", alpha=alpha, weights=prior),
    FDR(),
    inputs=("p", "prior"),
    name="weighted",
)


def is_within(result, measure, expected, errors=4, slack=0.0):
    mean, se = result.estimate(measure)
    return bool((np.abs(mean - expected) <= errors * se + slack).all())


@pytest.mark.every_jax
@pytest.mark.integration
def test_a_rule_on_the_host_sees_replicates_whose_plain_means_are_the_result():
    seen = []

    def on_the_host(p, null, prior, alpha):
        seen.append((p.copy(), null.copy()))
        return jaxmt.correct(p, "bh", alpha=alpha, weights=prior).reject

    spy = Rule(on_the_host, FDR(), inputs=("p", "null", "prior"), name="spy", jit=False)
    own = {"share": lambda reject, null: jnp.where(reject.any(), (reject & null).sum() / reject.sum(), jnp.nan)}
    found = simulate([spy, WEIGHTED, "bh", "hommel", "bky"], MODEL, alpha=0.1, reps=300, metrics=READY | own)
    p, null = (np.array(each)[-300:] for each in zip(*seen, strict=True))
    weights = np.broadcast_to(np.linspace(0, 0.4, 12), p.shape)
    rejects = [jaxmt.correct(p, "bh", alpha=0.1, weights=weights, axis=1).reject] * 2
    rejects = np.array(rejects + [jaxmt.correct(p, name, alpha=0.1, axis=1).reject for name in found.names[2:]])
    true, effects, total = (rejects & ~null).sum(axis=2), (~null).sum(axis=1), rejects.sum(axis=2)
    shares = true[:, effects > 0] / effects[effects > 0]
    np.testing.assert_allclose(found.power, shares.mean(axis=1))
    np.testing.assert_allclose(found.power_se, stats.sem(shares, axis=1))
    np.testing.assert_allclose(found.difference("weighted", "bh").se, stats.sem(shares[1] - shares[2]))
    np.testing.assert_allclose(found.fdr, ((total - true) / np.maximum(total, 1)).mean(axis=1))
    np.testing.assert_allclose(found.metrics["each"], rejects.mean(axis=1))
    paired = found.difference("weighted", "bh", "each")
    np.testing.assert_allclose(paired.se, stats.sem(rejects[1] * 1.0 - rejects[2]), atol=1e-12)
    np.testing.assert_array_equal(found.counted["share"], (total > 0).sum(axis=1))
    left_out = np.where(total > 0, (total - true) / np.maximum(total, 1), np.nan)
    np.testing.assert_allclose(found.metrics["share"], np.nanmean(left_out, axis=1), 1e-6)
    assert found.nulls == pytest.approx(null.sum(axis=1).mean())
    assert (
        {"each", "each_se", "share"} <= set(found.to_frame()) and "each[11]" in found.to_csv() and "any" in str(found)
    )


def test_a_rules_key_is_independent_of_the_models_and_parameters_are_offered():
    model = Generated(
        lambda key, n, level: {"p": jax.random.uniform(key, (n,)), "null": jnp.arange(n) > 0}, n=12, level=0.5
    )

    def both(p, key, level, n, alpha):
        return (p < level) & (jax.random.uniform(key, (n,)) < level)

    found = simulate(Rule(both, FWER(), inputs=("p", "key", "level", "n")), model, alpha=0.05, reps=4000)
    assert is_within(found, "rejections", 3)


def test_the_truth_follows_the_effects():
    effects = np.array([3, 0, 2, 0, -1])
    for sides, null in ((1, effects <= 0), (2, effects == 0)):
        model = Equicorrelated(5, None, effects, rho=0, sides=sides)
        found = simulate(["bonferroni", BONFERRONI], model, alpha=0.05, metrics=READY)
        critical = stats.norm.isf(0.01 / sides)
        each = stats.norm.sf(critical - effects) + (sides == 2) * stats.norm.sf(critical + effects)
        assert found.nulls == null.sum()
        assert is_within(found, "each", each, slack=1e-4)
        assert is_within(found, "power", each[~null].mean())
        assert is_within(found, "error", 1 - np.prod(1 - each[null]))
        assert is_within(found, "any", 1 - np.prod(1 - each[~null]))
        assert is_within(found, "all", np.prod(each[~null]))


def few_found(reject, null):
    return jnp.where(null.all(), jnp.nan, (reject & ~null).sum() < 0.7 * (~null).sum())


def fdp_of_a_fifth(reject, null):
    return 5 * (reject & null).sum() >= jnp.maximum(reject.sum(), 1)


@pytest.mark.parametrize(("n", "published"), [(100, (0.807, 0.138, 0.32, 0.21)), (1000, (0.807, 0.134, 0.062, 0.017))])
@pytest.mark.integration
def test_the_tables_of_pwrfdr_with_a_random_number_of_effects(n, published):
    """Izmirlian's vignette for pwrFDR 3.2.4, Tables 3 and 4, from 1,000 replicates."""
    model = StudentT(n, None, RandomEffect([0, 0.79 * np.sqrt(37 / 2)], [0.9, 0.1]), df=72, rho=0)
    found = simulate("bh", model, alpha=0.15, reps=4000, metrics={"fdp": fdp_of_a_fifth, "few": few_found})
    for measure, value in zip(("power", "fdr", "fdp", "few"), published, strict=True):
        assert is_within(found, measure, value, errors=3 * np.sqrt(5))


@pytest.mark.parametrize("options", [{"reps": 500}, {"se": 0.02}])
@pytest.mark.integration
def test_error_bars_cover_for_metrics_and_a_random_truth(options):
    model, each = (
        Equicorrelated(5, None, RandomEffect([0, 3], [0.8, 0.2]), rho=0.5, sides=1),
        stats.norm.sf(stats.norm.isf(0.01) - 3),
    )
    runs = [simulate("bonferroni", model, alpha=0.05, seed=seed, metrics=READY, **options) for seed in range(100)]
    assert np.mean([is_within(run, "power", each, 2) for run in runs]) >= 0.9
    covers = [np.abs(run.metrics["each"] - 0.2 * each - 0.008) <= 2 * run.metrics_se["each"] for run in runs]
    assert np.mean(covers) >= 0.9


@pytest.mark.integration
def test_a_missing_p_value_counts_as_one():
    def draw(key, filler):
        return {"p": jax.random.uniform(key, (4,)).at[:3].set(filler), "null": jnp.ones(4, bool)}

    missing, one = (
        jaxmt.simulate(["holm", "bky"], jaxmt.models.Generated(draw, filler=filler), alpha=0.2, reps=2000).error
        for filler in (np.nan, 1.0)
    )
    np.testing.assert_array_equal(missing, one)
    assert missing[0] == pytest.approx(0.2 / 4, abs=0.015)


@pytest.mark.integration
def test_chunks_change_nothing():
    one, other = (
        simulate([WEIGHTED, "bh"], MODEL, alpha=0.1, reps=300, metrics=READY, chunk=chunk) for chunk in (None, 64)
    )
    assert one.to_csv() == other.to_csv()


@pytest.mark.integration
def test_a_generated_model_samples_moves_and_has_gradients():
    assert MODEL.n == 12 and MODEL.at(n=7).n == 7 and MODEL.at(share=0.0).sample(jax.random.key(0))["null"].all()
    assert jax.grad(lambda effect: MODEL.at(effect=effect, share=0.5).sample(jax.random.key(0))["p"].sum())(1.0) < 0


def entries(**given):
    return Generated(lambda key: {"x": jax.random.normal(key, (3,))} | given)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: entries(), "an entry 'null'"),
        (lambda: entries(null=jnp.ones((), bool)), r"'null' must be an array.*shape \(\)"),
        (lambda: entries(null=jnp.ones(3)), "'null' must be an array with a boolean"),
        (lambda: entries(null=jnp.ones(3, bool), p=jnp.ones(4)), "one shape"),
        (lambda: Generated(with_a_covariate, n=3, effect=1.0, alpha=0.1), "cannot be called 'alpha'"),
        (lambda: Generated(with_a_covariate, n=3.0, effect=1.0), "give a size as an int"),
        (lambda: entries(null=jnp.ones(3, bool), p=np.random.rand(3)).at(size=3), "no parameter 'size'"),
        (lambda: simulate("bh", entries(null=jnp.ones(3, bool)), alpha=0.05), "no entry 'p'"),
        (lambda: simulate("bh", entries(null=jnp.ones(3, bool), p=jnp.full(3, 2.0)), alpha=0.05), "outside"),
        (lambda: simulate(WEIGHTED, Equicorrelated(5, 2, 1), alpha=0.05), "takes 'prior'"),
        (lambda: simulate("bh", MODEL, alpha=0.05, metrics={"power": metrics.each}), "cannot be called 'power'"),
        (lambda: simulate("bh", MODEL, alpha=0.05, metrics={"m": lambda r, null: r[null]}), "the metric 'm'"),
        (lambda: simulate("bh", MODEL, alpha=0.05, sampler="counts"), "counts"),
        (lambda: Equicorrelated(5, None, [1, 2]), "each of the 5 hypotheses"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.every_jax
@pytest.mark.parametrize("n", [3, 8])
@pytest.mark.integration
def test_few_hypotheses_are_decided_without_a_sort_just_as_with_one(n):
    model, methods = Equicorrelated(n, 2, 1.5), ["holm", "bh", "hommel"]
    short, long = (simulate(methods, model, alpha=0.2, reps=reps, keep=True, metrics=READY) for reps in (3000, 10**5))
    for name in ("false_rejections", "true_rejections"):
        np.testing.assert_array_equal(getattr(short, name), getattr(long, name)[:, :3000])
    np.testing.assert_allclose(long.metrics["each"].sum(axis=1), long.rejections)
