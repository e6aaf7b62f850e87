"""`simulate` against careful NumPy, warm and from cold. Name parts to run only those."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy.special import ndtri
from timing import answer, device, in_fresh_process, once, race, show, timed

import jaxmt
from jaxmt.methods import METHODS, PAPER_METHODS
from jaxmt.power.accumulator import Accumulator, Losses
from jaxmt.power.compared import compared_methods
from jaxmt.power.control_variates import control_variates
from jaxmt.power.models import Equicorrelated, StudentT

RELEASE = "d5af3b0"  # 0.1.0
FIRST_CALL = """
import time, jaxmt
from jaxmt.catalogue import PAPER_METHODS
procedures, simulate = [jaxmt.procedure(method, 500) for method in PAPER_METHODS], jaxmt.simulate
began = time.perf_counter()
simulate(procedures, jaxmt.models.Equicorrelated(500, 250, 3), alpha=0.5)
print(time.perf_counter() - began)
"""
PILOT = 20_480
COLD_JOB = [(n, count) for n in np.linspace(100, 1000, 8).astype(int).tolist() for count in (1, 4, 10)]


def procedures(n, count=10):
    return [jaxmt.procedure(method, n) for method in PAPER_METHODS[:count]]


def numpy_counts(methods, model, reps, strata=1):
    """V and R. float32, cache-sized chunks, one sort for all procedures, and thresholds on the z scale."""
    rng, n, nulls = np.random.default_rng(0), model.n, model.nulls
    cutoffs = [ndtri(np.append(0, np.minimum(each.thresholds, 1) / 2)).astype(np.float32) for each in methods]
    shared = (model.rho**0.5 * ndtri((np.arange(reps) % strata + rng.random(reps)) / strata)).astype(np.float32)
    found, chunk = np.empty((2, len(methods), reps), np.int32), 2**18 // n
    for start in range(0, reps, chunk):
        z = rng.standard_normal((min(chunk, reps - start), n), np.float32)
        z *= (1 - model.rho) ** 0.5
        z += shared[start : start + chunk, None]
        z[:, nulls:] += model.effect
        scores = np.negative(np.abs(z, out=z), out=z)
        ordered, rows = np.sort(scores, axis=1), np.arange(len(z))
        for j, (each, cutoff) in enumerate(zip(methods, cutoffs, strict=True)):
            marks = (ordered <= cutoff[1:])[:, ::-1] if each.step_up else ordered > cutoff[1:]
            first = marks.argmax(axis=1)
            first[~marks[rows, first]] = n
            rejections = n - first if each.step_up else first
            false = (scores[:, :nulls] <= cutoff[rejections, None]).sum(axis=1, dtype=np.int16)
            found[:, j, start : start + chunk] = false, rejections
    return found


def with_numpy(rules, model, reduced=False):
    """The powers, and the largest variance of one replicate. `reduced` borrows jaxmt's strata and controls."""
    methods = compared_methods(rules, model, 0.5)
    if not reduced:
        false, rejections = numpy_counts(methods, model, PILOT)
        shares = (rejections - false) / (model.n - model.nulls)
        return shares.mean(axis=1), shares.var(axis=1).max()
    hidden, means = control_variates(methods, [model])
    accumulator = Accumulator(
        Losses([each.rate for each in methods], model.n, None, None), model.n - model.nulls, 64, means[0]
    )
    accumulator.add(*numpy_counts(methods + hidden, model, PILOT, 64))
    return accumulator.estimates().mean[0], accumulator.estimates().variance[0].max() * PILOT


def precision(se=2e-4):
    rows, rules = [], procedures(500)
    for design in ((250, 3, 0.5), (450, 3, 0.5), (250, 1, 0.5), (250, 3, 0.1), (250, 3, 0.9)):
        model = Equicorrelated(500, *design)
        ours = partial(jaxmt.simulate, rules, model, alpha=0.5, se=se)
        peers = [partial(with_numpy, rules, model, reduced) for reduced in (False, True)]
        _, (seconds, *pilots) = race(ours, *peers)
        result, outcomes = ours(), [peer() for peer in peers]
        assert all(np.abs(result.power - power).max() < 0.015 for power, _ in outcomes)
        needed = [variance / se**2 for _, variance in outcomes]
        plain, reduced = (pilot * reps / PILOT for pilot, reps in zip(pilots, needed, strict=True))
        rows.append((*design, result.reps, seconds, needed[0], plain, plain / seconds, reduced, reduced / seconds))
    header = "nulls", "effect", "rho", "reps", "s", "plain reps", "NumPy s", "ratio", "reduced NumPy s", "ratio"
    show(f"Ten methods at n = 500 to se = {se}, jaxmt on {device()}", header, rows)


def explore():
    jobs = [(procedures(n, count), Equicorrelated(n, n // 2, 3)) for n, count in COLD_JOB]
    answer(seconds=once(lambda: [jaxmt.simulate(*job, alpha=0.5, se=0.001) for job in jobs]))


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], check=True, capture_output=True, **options).stdout


def cold():
    ours, peer = in_fresh_process("explore")["seconds"], 0
    for n, count in COLD_JOB:
        run = partial(with_numpy, procedures(n, count), Equicorrelated(n, n // 2, 3))
        peer += run()[1] / 0.001**2 / PILOT * once(run)
    rows = [("8 sizes × 3 lists, se = 0.001", ours, "NumPy", peer, peer / ours)]
    with tempfile.TemporaryDirectory() as folder:
        root = Path(__file__).parent.parent
        if archive := subprocess.run(["git", "archive", RELEASE], cwd=root, capture_output=True, check=False).stdout:
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            now, then = np.min(
                [[float(python("-c", FIRST_CALL, cwd=at)) for at in (root, folder)] for _ in range(3)], 0
            )
            rows.append(("the first simulate", now, "version 0.1.0", then, then / now))
        command = "-m", "jaxmt", "simulate", "--n", "500", "--nulls", "250", "--effect", "3"
        caches = [os.environ | {"XDG_CACHE_HOME": f"{folder}/cache{run}"} for run in range(5)]
        first, second = np.min([[once(partial(python, *command, env=env)) for _ in range(2)] for env in caches], 0)
        rows.append(("a second jaxmt simulate", second, "the first", first, first / second))
        floor = min(once(partial(python, "-c", "import jax; jax.devices()")) for _ in range(3))
        rows.append(("starting JAX alone", floor, "the first", first, first / floor))
    show("From cold", ("job", "s", "against", "s", "ratio"), rows)


def costs():
    def study(methods, n, **options):
        return partial(jaxmt.simulate, methods, Equicorrelated(n, n // 2, 3), alpha=0.05, **options)

    names = [name for name in METHODS if name.count("-") < 2]
    _, warm = race(*(study(name, 500) for name in names), rounds=3)
    rows = [(name, seconds, seconds / warm[names.index("bh")]) for name, seconds in zip(names, warm, strict=True)]
    show("One method, n = 500, 20,000 replicates", ("method", "s", "times bh"), rows)
    rows = []
    for n in (500, 3000, 20_000, 10**6):
        runs = [study(procedures(n), n, sampler=sampler) for sampler in ("counts", "draws")[: 1 + (n < 10**6)]]
        rows.append((n, *race(*runs, rounds=1)[1], "")[:3])
    show("Ten methods, 20,000 replicates", ("n", "counts s", "draws s"), rows)

    plan = partial(
        jaxmt.sample_size, "fdp-bh-sd-mod", StudentT(20_000, 18_000, 0, 1), alpha=0.05, effect_size=1, groups=2
    )
    seconds, size = timed(plan)
    design = StudentT(20_000, 18_000, (size / 2) ** 0.5, 2 * size - 2)
    one = once(partial(jaxmt.simulate, "fdp-bh-sd-mod", design, alpha=0.05))
    show(
        "Planning t tests at n = 20,000",
        ("size", "s", "one simulation s", "ratio"),
        [(size, seconds, one, seconds / one)],
    )


def memory():
    rows = [(reps, in_fresh_process(reps)["peak_gib"]) for reps in (20_000, 2_000_000)]
    show("Memory", ("replicates", "peak GiB"), rows)


PARTS = {part.__name__: part for part in (precision, cold, costs, memory)}
for name in sys.argv[1:] or PARTS:
    if name.isdecimal():
        answer(reps=jaxmt.simulate(procedures(500), Equicorrelated(500, 250, 3), alpha=0.5, reps=int(name)).reps)
    else:
        {**PARTS, "explore": explore}[name]()
