"""`simulate` against careful NumPy, warm and from cold. Name parts to run only those."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import numpy_simulation
from timing import answer, device, in_fresh_process, once, race, show

import jaxmt
from jaxmt.methods import METHODS, PAPER_METHODS
from jaxmt.power.models import Equicorrelated, Factor, RandomEffect, StudentT

PILOT = 20_480
AGAINST = "reps", "s", "plain reps", "NumPy s", "ratio", "reduced NumPy s", "ratio"
COLD_JOB = [(n, count) for n in np.linspace(100, 1000, 8).astype(int).tolist() for count in (1, 4, 10)]


def procedures(n, count=10):
    return [jaxmt.procedure(method, n) for method in PAPER_METHODS[:count]]


def against_numpy(methods, model, alpha, se, pilot):
    """Replicates and seconds here; then the peer's replicates, and its seconds and ratio, plain and reduced."""
    ours = partial(jaxmt.simulate, methods, model, alpha=alpha, se=se)
    peers = [numpy_simulation.study(methods, model, alpha, pilot, reduced) for reduced in (False, True)]
    _, (seconds, *pilots) = race(ours, *peers, rounds=3)
    result, outcomes = ours(), [peer() for peer in peers]
    assert all(np.abs(result.power - power).max() < 0.015 for power, _ in outcomes)
    needed = [variance / se**2 for _, variance in outcomes]
    plain, reduced = (each * reps / pilot for each, reps in zip(pilots, needed, strict=True))
    return result.reps, seconds, needed[0], plain, plain / seconds, reduced, reduced / seconds


def precision(se=2e-4):
    designs = (250, 3, 0.5), (450, 3, 0.5), (250, 1, 0.5), (250, 3, 0.1), (250, 3, 0.9)
    rows = [(*each, *against_numpy(procedures(500), Equicorrelated(500, *each), 0.5, se, PILOT)) for each in designs]
    show(f"Ten methods at n = 500 to se = {se}, jaxmt on {device()}", ("nulls", "effect", "rho", *AGAINST), rows)


def genome(se=5e-4):
    methods, effects = ["bh", "holm", "fdp-bh-sd-mod"], {"4": 4, "20 values": RandomEffect(np.linspace(2, 6, 20))}
    rows = [
        (name, *against_numpy(methods, StudentT(20_000, 19_000, effect, 18, 0.2), 0.05, se, 2048))
        for name, effect in effects.items()
    ]
    show(f"Three methods on 20,000 t tests to se = {se}", ("effect", *AGAINST), rows)
    loadings, rows = np.random.default_rng(0).normal(0, 0.1, (20, 20_000)), []
    for df in (None, 18):
        model = Factor(loadings, 19_000, 4, df)
        ours = partial(jaxmt.simulate, methods, model, alpha=0.05, reps=4096)
        cold, (warm, peer) = race(ours, numpy_simulation.study(methods, model, 0.05, 4096), rounds=3)
        rows.append((df, cold[0], 1e6 * warm / 4096, 1e6 * peer / 4096, peer / warm))
    show("20 factors at n = 20,000, per replicate", ("df", "first call s", "µs", "NumPy µs", "ratio"), rows)


def explore():
    jobs = [(procedures(n, count), Equicorrelated(n, n // 2, 3)) for n, count in COLD_JOB]
    answer(seconds=once(lambda: [jaxmt.simulate(*job, alpha=0.5, se=0.001) for job in jobs]))


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], check=True, capture_output=True, **options).stdout


def cold():
    ours, peer = in_fresh_process("explore")["seconds"], 0
    for n, count in COLD_JOB:
        run = numpy_simulation.study(procedures(n, count), Equicorrelated(n, n // 2, 3), 0.5, PILOT)
        peer += run()[1] / 0.001**2 / PILOT * once(run)
    rows = [("8 sizes × 3 lists, se = 0.001", ours, "NumPy", peer, peer / ours)]
    with tempfile.TemporaryDirectory() as folder:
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


def planning():
    data, rows = jaxmt.datasets.golub(), []
    for name, model, effect_size in (
        ("20,000 t tests", StudentT(20_000, 19_000, 0, 1), 1.5),
        ("the same, with three effect sizes", StudentT(20_000, 19_000, 0, 1), RandomEffect([0.5, 1, 1.5])),
        ("Golub's data as the pilot", Factor.from_pilot(data.x, data.groups, nulls=2900, effect=0), 1),
    ):
        plan = partial(jaxmt.plan, "bh", model, alpha=0.05, effect_size=effect_size)
        (cold,), (warm,) = race(plan, rounds=1)
        rows.append((name, plan().sample_size, cold, warm))
    show("Planning with bh", ("design", "size", "first call s", "s"), rows)


def memory():
    rows = [(reps, in_fresh_process(reps)["peak_gib"]) for reps in (20_000, 2_000_000)]
    show("Memory", ("replicates", "peak GiB"), rows)


PARTS = {part.__name__: part for part in (precision, genome, planning, cold, costs, memory)}
for name in sys.argv[1:] or PARTS:
    if name.isdecimal():
        answer(reps=jaxmt.simulate(procedures(500), Equicorrelated(500, 250, 3), alpha=0.5, reps=int(name)).reps)
    else:
        {**PARTS, "explore": explore}[name]()
