"""The main jobs on this machine's accelerator and on its CPU, beside NumPy. It fails if their results differ.

It needs no installation, and only jax, numpy and scipy. Each device gets a process of its own, and a share of eight
minutes; a job that no longer fits is left out, and the table says so. With --small it takes about a minute on a CPU.
"""

import json
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

sys.path.insert(0, str(Path(__file__).parent.parent))

import numpy as np
from scipy import special, stats
from timing import device, show, timed

SMALL = "--small" in sys.argv
SECONDS = {"accelerator": 230, "cpu": 160, "numpy": 60}
FIVE = ["holm", "bh", "by", "fdp-bh-sd", "fdp-bh-sd-mod"]
TRIAL = [3.5, 2.5, 1.0, 0.0]


class Job(NamedTuple):
    call: object  # gives numbers
    tolerance: float  # between devices, whose float32 rounds differently, and so decides a few replicates otherwise
    peer: object = None  # does a share of the same work in NumPy
    share: float = 1.0


def size(large, small):
    return small if SMALL else large


def trial_in_numpy(reps, chunk=2**14):
    rng, critical, total = np.random.default_rng(0), -special.ndtri(0.025 / np.arange(4, 0, -1)), 0
    for _ in range(reps // chunk + 1):
        noise = rng.standard_normal((5, chunk), np.float32)
        z, going = (noise[1:] + noise[0]) * np.float32(0.5**0.5) + np.float32(TRIAL)[:, None], np.ones(chunk, bool)
        for rank, value in enumerate(critical.astype(np.float32)):
            going &= (z >= value).sum(axis=0, dtype=np.int8) > rank
            total += np.count_nonzero(going)


def study_in_numpy(methods, n, reps):
    from numpy_simulation import study

    from jaxmt.models import Equicorrelated

    return study(methods, Equicorrelated(n, n // 2, 3), 0.05, reps)()


def permutations_in_numpy(x, groups, resamples, top):
    """One product for each block of permutations, and then the largest scores."""
    rng, x = np.random.default_rng(0), stats.zscore(x).astype(np.float32)
    for _ in range(resamples // 128 + 1):
        scores = np.abs(rng.permuted(np.tile(groups - groups.mean(), (128, 1)), axis=1).astype(np.float32) @ x)
        scores.max(axis=1) if top == 1 else np.sort(np.partition(scores, -top, axis=1)[:, -top:], axis=1)


def jobs():
    import jax
    import jax.numpy as jnp

    import jaxmt
    from jaxmt.models import Equicorrelated, Generated, StudentT

    golub, rng = jaxmt.datasets.golub(), np.random.default_rng(0)
    x, is_aml, resamples = golub.x[:, : size(None, 300)], golub.groups == "AML", size(10**5, 1000)
    families = rng.random((size(4000, 40), 500), np.float32) ** 3
    on_the_device, correct = jnp.asarray(families), jax.jit(lambda p: jaxmt.correct(p, "bh", axis=1).adjusted)
    grid = {"effect": np.linspace(1, 4, size(20, 2)), "rho": np.linspace(0, 0.9, size(10, 2))}
    trials, reps, scenarios = size(10**7, 10**5), size(10**5, 1000), size(200, 4)

    def raw_data(key):
        null, groups = jnp.arange(200) >= 20, np.arange(16) >= 8
        return {
            "p": jaxmt.fit(jax.random.normal(key, (16, 200)) + 2 * jnp.outer(groups, ~null), groups).p,
            "null": null,
        }

    def simulated(methods, model, alpha=0.05, **options):
        found = jaxmt.simulate(methods, model, alpha=alpha, **options)
        return [found.power, found.error]

    def power(effect):
        return jaxmt.simulate("bh", Equicorrelated(100, 50, effect), alpha=0.05, reps=reps).power[0]

    def permuted(finish):
        return finish(jaxmt.resample(x, is_aml, statistic="t", resamples=resamples))

    def improved():
        start = jaxmt.procedure("fdp-bh-su", size(3170, 100))
        return jaxmt.improve(start.constants, start.rate, start.step).objective

    trial, by_numpy = (
        Equicorrelated(4, None, TRIAL, sides=1),
        partial(permutations_in_numpy, x, is_aml, resamples // 10),
    )
    return {
        "a graph of 4": Job(
            partial(simulated, jaxmt.Graph.holm(4), trial, 0.025, reps=trials), 1e-4, partial(trial_in_numpy, trials)
        ),
        "bh, n = 1,000": Job(
            partial(simulated, "bh", Equicorrelated(1000, 500, 3), reps=reps),
            1e-4,
            partial(study_in_numpy, ["bh"], 1000, reps // 10),
            0.1,
        ),
        "a sweep of five methods": Job(
            lambda: jaxmt.sweep(FIVE, Equicorrelated(100, 50, 3), alpha=0.05, over=grid, reps=4000).power,
            5e-4,
            partial(study_in_numpy, FIVE, 100, 400 * scenarios),
            0.1,
        ),
        "maxT": Job(partial(permuted, lambda tests: tests.correct().adjusted), 1e-9, partial(by_numpy, 1), 0.1),
        "the FDP threshold": Job(
            partial(permuted, lambda tests: tests.correct(gamma=0.05).adjusted),
            1e-9,
            partial(by_numpy, x.shape[1] // 20 + 1),
            0.1,
        ),
        "traced correct": Job(
            partial(correct, on_the_device), 1e-6, partial(stats.false_discovery_control, families, axis=1)
        ),
        "the gradient of a study": Job(partial(jax.jit(jax.value_and_grad(power)), 3.0), 0.02),
        "fit and bh in a study": Job(partial(simulated, "bh", Generated(raw_data), reps=reps // 5), 2e-3),
        "counts, to a precision": Job(
            partial(simulated, ["bh", "holm"], StudentT(20_000, 19_000, 4, 18, 0.2), se=size(2e-4, 2e-3)),
            size(2e-3, 2e-2),
        ),
        "the envelope": Job(partial(permuted, lambda tests: tests.posthoc().curve()), 0),
        "the paper's LP": Job(improved, 1e-4),
    }


def work(role):
    """Prints a line for each job as soon as it is done."""
    print(json.dumps({"device": "NumPy" if role == "numpy" else device()}), flush=True)
    for name, job in jobs().items():
        if (call := job.peer if role == "numpy" else job.call) is None:
            continue
        cold, result = timed(call)
        warm = min(timed(call)[0] for _ in range(1 if SMALL or cold > 10 else 3))
        row = {"name": name, "cold": cold, "warm": warm / (job.share if role == "numpy" else 1)}
        values = [] if role == "numpy" else np.ravel(np.array(result, float))[:5000].tolist()
        print(json.dumps(row | {"values": values, "tolerance": job.tolerance}), flush=True)


def in_a_process(role):
    """Its device, its rows by name, and whether it failed."""
    command = [sys.executable, __file__, "--role", role, *sys.argv[1:]]
    environment = os.environ | ({} if role == "accelerator" else {"JAX_PLATFORMS": "cpu"})
    try:
        done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, timeout=SECONDS[role], check=False)
        output, has_failed = done.stdout, done.returncode != 0
    except subprocess.TimeoutExpired as late:
        output, has_failed = late.stdout or b"", False
    first, *rows = [json.loads(line) for line in output.splitlines() if line.endswith(b"}")] or [{"device": "none"}]
    return first["device"], {row["name"]: row for row in rows}, has_failed or not rows


def main():
    began = time.monotonic()
    (names, (ours, on_cpu, by_numpy), failures), rows, differing = zip(*map(in_a_process, SECONDS), strict=True), [], []
    for name in ours | on_cpu:
        if name not in ours or name not in on_cpu:
            rows.append((name, *["not run"] * 7))
            continue
        own, other, peer = ours[name], on_cpu[name], by_numpy.get(name, {"warm": np.nan})["warm"]
        difference = float(np.max(np.abs(np.subtract(own["values"], other["values"]))))
        differing += [] if difference <= own["tolerance"] else [name]
        rows.append(
            (name, own["cold"], own["warm"], other["cold"], other["warm"], peer, peer / own["warm"], difference)
        )
    header = "job", "cold s", "warm s", "CPU cold s", "CPU warm s", "NumPy s", "ratio to NumPy", "difference"
    show(f"{names[0]} against {names[1]}, in {time.monotonic() - began:.0f} s", header, rows)
    if "cpu" in names[0].lower():
        print("JAX found no accelerator, so both processes ran on the CPU.")
    if differing or any(failures):
        sys.exit(f"the results differ: {', '.join(differing)}" if differing else "a process failed; see above")


if __name__ == "__main__":
    work(sys.argv[2]) if sys.argv[1:2] == ["--role"] else main()
