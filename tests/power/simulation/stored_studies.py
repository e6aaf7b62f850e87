"""The studies whose checkpoints of version 1 lie in tests/data, as release 4ed9f93 wrote them."""

import numpy as np

import jaxmt
from jaxmt.models import Equicorrelated, RandomEffect

MODEL = Equicorrelated(8, 5, 2)
CALLS = []


def on_the_host(p, alpha):
    CALLS.append(None)
    return p <= alpha / 8


def share_of_false(reject, null):
    return (reject & null).sum() / reject.sum()


def long_study(folder, reps=100_000):
    model = MODEL.at(nulls=None, effect=RandomEffect([0, 3], [0.8, 0.2]))
    metrics = {"each": jaxmt.metrics.each, "share": share_of_false}
    return jaxmt.simulate(["holm", "bh"], model, alpha=0.1, reps=reps, metrics=metrics, checkpoint=folder)


def study_on_the_host(folder, reps=1000):
    methods = ["holm", jaxmt.Rule(on_the_host, jaxmt.FWER(), jit=False)]
    return jaxmt.simulate(methods, MODEL, alpha=0.1, reps=reps, checkpoint=folder)


def precise_study(folder, se=0.0006):
    return jaxmt.simulate(["holm", "bh"], MODEL, alpha=0.1, se=se, checkpoint=folder)


def estimates(result):
    measures = ["power", "error", "fdr", "fwer", "exceedance", "rejections", *result.metrics]
    return np.concatenate([np.ravel(result.estimate(measure)) for measure in measures])
