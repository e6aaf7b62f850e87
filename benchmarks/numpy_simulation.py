"""The peer of `simulate`: float32 NumPy in cache-sized chunks, with one sort for all methods and no p-values."""

from functools import cache

import numpy as np
from scipy.special import ndtri

from jaxmt.models import Factor, RandomEffect
from jaxmt.power.simulation import engine
from jaxmt.power.simulation.estimates import estimates_from
from jaxmt.power.simulation.measures import Outcomes
from jaxmt.power.simulation.pieces import folded_on_the_host
from jaxmt.power.simulation.preparation import Preparation
from jaxmt.power.simulation.scenario import Scenario
from jaxmt.power.simulation.sums import in_turn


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
    (ours,) = Preparation(procedures).concrete_runs([Scenario(model, alpha)], "the peer")
    engine.set_up(ours, "draws", 64 if reduced else 1)
    methods, hidden, n_alt = ours.methods, ours.controls, model.n - model.nulls
    cutoffs = [model.cutoffs(np.append(0, each.thresholds)).astype(np.float32) for each in methods + hidden]

    def run():
        false, rejections = counts(methods + hidden, cutoffs, model, reps, 64 if reduced else 1)
        if not reduced:
            shares = (rejections - false) / n_alt
            return shares.mean(axis=1), shares.var(axis=1).max()
        whole = reps - reps % 64
        outcomes = Outcomes(false[None, :, :whole], rejections[None, :, :whole], None, {})
        sums = in_turn([folded_on_the_host([ours], outcomes, ours.criteria, 1024).sums])
        power = estimates_from(sums.totals, whole, 64, np.array([[n_alt]]), ours.known[None])["power"]
        return power.mean[0], power.variance.max() * reps

    return run
