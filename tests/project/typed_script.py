"""A user's script, which mypy must accept. test_types.py spoils it, one word at a time."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmt
from jaxmt.models import Equicorrelated, RandomEffect, StudentT
from jaxmt.typing import MethodName

data = jaxmt.datasets.golub()
p = np.linspace(0, 1, 100)
methods: list[MethodName] = ["bh", "fdp-bh-sd-mod"]

result = jaxmt.correct([0.01, None], "holm", alpha=0.05, scale="p")
count: int = result.count
least: float = result.threshold
chosen = p[result.reject & (result.adjusted < 0.01)]
by_group = jaxmt.correct(p, groups=["a", "b"] * 50).count["a"]
real: int = jaxmt.posthoc(p, "simes").discoveries(p < 0.1)
tests = jaxmt.resample(data.x, data.groups, statistic="welch", sides=2, covariates={"age": [30.0] * 38})
print(tests.correct(gamma=0.05).to_frame(), tests.posthoc().largest().sum())

mine = jaxmt.Procedure([0.1, 0.2], jaxmt.FDP(0.1), "down")
rule = jaxmt.Rule(lambda p, alpha: p <= alpha, jaxmt.FWER())
model = StudentT(100, 50, RandomEffect([2, 4]), df=10)
study = jaxmt.simulate(["hommel", mine, rule], model, alpha=0.05, sampler="draws", seed=jax.random.key(0))
gain: float = study.power[0] + study.difference(0, 1).value
grid = jaxmt.sweep(methods, model, alpha=0.05, effects=[1, 2])
size: int = jaxmt.plan("bh", model, alpha=0.05, effect_size=1, groups=2).sample_size
print(jaxmt.improve(mine.constants, mine.rate, mine.step, solver="highs").gap, jaxmt.read_table("genes.csv").column)


@jax.jit
def decide(p: jax.Array, alpha: jax.Array) -> jax.Array:
    return jaxmt.correct(p, alpha=alpha).reject


def power(effect: jax.Array) -> jax.Array:
    return jaxmt.exact_power("bh", Equicorrelated(100, 50, effect), alpha=0.05) + jnp.sum(mine.adjust(effect))


graph = jaxmt.Graph([0.5, 0.5], [[0, 1], [1, 0]], ["low", "high"], test="bonferroni")
doses = Equicorrelated(2, None, [2.0, 3.0], sides=1)
tuned: jaxmt.Graph = jaxmt.optimize(graph, doses, alpha=0.025, success=lambda reject, null: reject.all()).procedure
print(jaxmt.correct([0.01, 0.2], tuned).count, tuned.steps([0.01, 0.2], 0.025)[0].level)
print(jax.grad(jaxmt.graph_power)(graph, doses, alpha=0.025), jaxmt.simulate([graph, "holm"], doses, alpha=0.025))
