"""The peer of `simulate`: float32 NumPy in cache-sized chunks, with one sort for all methods and no p-values."""

from copy import deepcopy
from functools import cache

import numpy as np
from scipy.special import ndtri

from jaxmt.models import Factor, RandomEffect
from jaxmt.power.simulation.engine import set_up
from jaxmt.power.simulation.measures import Outcomes
from jaxmt.power.simulation.scenario import Preparation, Setup


@cache
def in_float32(model):
    return model.loadings.astype(np.float32), np.sqrt(1 - (model.loadings**2).sum(axis=0)).astype(np.float32)


def statistics(model, shared, rng):
    """A replicate for each value of the shared factor."""
    z = rng.standard_normal((shared.size, model.n), np.float32)
    if isinstance(model, Factor):
        loadings, own = in_float32(model)
        z *= own
        z += rng.standard_normal((shared.size, len(loadings)), np.float32) @ loadings
    else:
        z *= (1 - model.rho) ** 0.5
        z += model.rho**0.5 * shared[:, None]
    effect = model.effect
    if isinstance(effect, RandomEffect):
        effect = rng.choice(effect.values, (shared.size, model.n - model.nulls), p=effect.weights)
    z[:, model.nulls :] += effect
    if df := getattr(model, "df", None):
        variances = rng.standard_gamma(df / 2, z.shape, np.float32)
        variances *= 2 / df
        z /= np.sqrt(variances, out=variances)
    return z


def counts(methods, cutoffs, model, reps, strata):
    """V and R."""
    rng, n = np.random.default_rng(0), model.n
    shared = ndtri((np.arange(reps) % strata + rng.random(reps)) / strata).astype(np.float32)
    found, chunk = np.empty((2, len(methods), reps), np.int32), 2**18 // n
    for start in range(0, reps, chunk):
        z = statistics(model, shared[start : start + chunk], rng)
        scores = np.negative(np.abs(z, out=z), out=z)
        ordered, rows = np.sort(scores, axis=1), np.arange(len(z))
        for j, (each, cutoff) in enumerate(zip(methods, cutoffs, strict=True)):
            marks = (ordered <= cutoff[1:])[:, ::-1] if each.step_up else ordered > cutoff[1:]
            first = marks.argmax(axis=1)
            first[~marks[rows, first]] = n
            rejections = n - first if each.step_up else first
            false = (scores[:, : model.nulls] <= cutoff[rejections, None]).sum(axis=1, dtype=np.int16)
            found[:, j, start : start + chunk] = false, rejections
    return found


def study(procedures, model, alpha, reps, reduced=False):
    """A function that gives the powers, and the largest variance of one replicate. Setting up is left out of its time.

    `reduced` borrows jaxmt's strata and control variates.
    """
    scenario = Preparation(procedures).scenario(Setup({}, model, alpha, None, None))
    set_up(scenario, "draws", 64 if reduced else 1)
    methods, hidden, n_alt = scenario.methods, scenario.controls, model.n - model.nulls
    cutoffs = [model.cutoffs(np.append(0, each.thresholds)).astype(np.float32) for each in methods + hidden]

    def run():
        false, rejections = counts(methods + hidden, cutoffs, model, reps, 64 if reduced else 1)
        if not reduced:
            shares = (rejections - false) / n_alt
            return shares.mean(axis=1), shares.var(axis=1).max()
        sums = deepcopy(scenario.accumulator)
        sums.add(Outcomes(false, rejections, None, {}))
        power = sums.settled().estimates()["power"]
        return power.mean, power.variance.max() * reps

    return run
