import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmt
from jaxmt import plan
from jaxmt.models import Equicorrelated, Generated, RandomEffect, StudentT

CRITICAL = stats.norm.isf(0.05 / 4)


def chance(size, effect):
    return stats.norm.sf(CRITICAL - effect * np.sqrt(size))


def first_and_third(reject, null):
    return reject[0] & reject[2]


def means(key, samples, effect):
    null = jnp.arange(4) % 2 == 1
    return {
        "p": jax.scipy.special.ndtr(-jax.random.normal(key, (4,)) - effect * jnp.sqrt(samples) * ~null),
        "null": null,
    }


def test_a_plan_for_a_success_with_a_truth_from_the_effects():
    model = Equicorrelated(4, None, 0, rho=0, sides=1)
    options = {"alpha": 0.05, "groups": 1, "success": first_and_third}
    found = plan("bonferroni", model, effect_size=[1, 0, 0.9, 0], **options)
    sizes = np.arange(1, 99)
    assert found.sample_size == sizes[chance(sizes, 1) * chance(sizes, 0.9) >= 0.8][0]
    assert "a chance of 0.8 of success" in str(found) and "with 2 effects" in str(found)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
    effect = jaxmt.detectable_effect("bonferroni", model.at(effect=[1, 0, 1, 0]), sample_size=16, **options)
    assert chance(16, effect) ** 2 == pytest.approx(0.8, abs=0.015)


@pytest.mark.integration
def test_a_plan_for_a_random_truth():
    effects, model = RandomEffect([0, 1], [0.9, 0.1]), StudentT(100, None, 0, df=1, rho=0)
    counted = plan("bonferroni", model.at(nulls=90), alpha=0.05, effect_size=1)
    found = plan("bonferroni", model, alpha=0.05, effect_size=effects)
    assert found.sample_size == counted.sample_size and "10 effects on average" in str(found)
    assert plan("holm", model, alpha=0.05, effect_size=effects).sample_size == pytest.approx(counted.sample_size, abs=1)


@pytest.mark.parametrize("start", [9, 300.0])
@pytest.mark.integration
def test_a_plan_with_a_generated_model(start):
    found = plan("bonferroni", Generated(means, samples=start, effect=1.0), alpha=0.05, size="samples")
    assert chance(found.sample_size - 1, 1) < 0.8 < chance(found.sample_size, 1)
    assert str(found).startswith(f"samples = {found.sample_size} gives bonferroni") and found.effect_size is None


def test_a_plan_without_a_correction_claims_nothing():
    found = plan("none", Equicorrelated(4, 2, 0, rho=0), alpha=0.05, effect_size=1)
    assert "no guarantee" in str(found) and found.error == pytest.approx(1 - 0.95**2, abs=4 * found.error_se)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Generated(means, samples=9.0, effect=1.0), {}, "size must name.*samples"),
        (Generated(means, samples=9.0, effect=1.0), {"size": "samples", "effect_size": 1}, "leave out effect_size"),
        (Generated(means, samples=9.0, effect=0.0), {"size": "samples"}, "levels off"),
        (Equicorrelated(4, 2, 0), {"effect_size": 1, "size": "n"}, "Generated"),
        (Equicorrelated(4, 2, 0), {"effect_size": 1, "success": jaxmt.metrics.each}, "one boolean"),
        (Equicorrelated(4, 2, 0), {"effect_size": 1, "success": first_and_third, "at_least": 1}, "excludes"),
        (Equicorrelated(4, None, 0), {"effect_size": [0, 0, 0, 0]}, "other than 0"),
    ],
)
def test_mistakes_are_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        plan("bonferroni", model, alpha=0.05, **options)
