"""This checkout against a revision of it, each job in fresh processes with no cache: against_revision.py REVISION."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from timing import once, show

ROOT = Path(__file__).parent.parent
PRELUDE = """
import time, jax, jaxmt, numpy as np
from jaxmt.models import Custom, Equicorrelated
simulate, resample, optimize = jaxmt.simulate, jaxmt.resample, jaxmt.optimize

def best(call, times):
    def once():
        began = time.perf_counter()
        jax.block_until_ready(call())
        return time.perf_counter() - began
    print(min(once() for _ in range(times)))

model, x = Equicorrelated(100, 50, 3), np.random.default_rng(0).normal(size=(20, 500))
"""
PROCESSES = 4  # for each job and revision, in turns: one process alone can be a third off
JOBS = {
    "a Rule, repeated": (
        "rule = jaxmt.Rule(lambda p, alpha: p <= alpha / p.size, jaxmt.FWER())",
        "best(lambda: simulate(rule, model, alpha=0.05, reps=2000), 20)",
    ),
    "a Custom model, repeated": (
        "custom = Custom(lambda key: jax.random.uniform(key, (100,)), 100, 50)",
        "best(lambda: simulate('bh', custom, alpha=0.05, reps=2000), 20)",
    ),
    "a user's statistic, repeated": (
        "statistic = lambda x, codes: (codes - 0.5) @ x",
        "best(lambda: resample(x, np.arange(20) % 2, statistic=statistic, resamples=1000), 20)",
    ),
    "correct, 10^6 concrete values": ("p = np.random.rand(10**6)", "best(lambda: jaxmt.correct(p, 'bh'), 9)"),
    "correct, 20 concrete values": ("p = np.random.rand(20)", "best(lambda: jaxmt.correct(p, 'bh'), 999)"),
    "traced reject and adjust": (
        "f, p = jax.jit(lambda p: jaxmt.correct(p, axis=1)), np.float32(np.random.rand(1000, 500) ** 3)",
        "best(lambda: f(p), 20)",
    ),
    "simulate, warm": ("best(lambda: simulate(['bh', 'holm'], Equicorrelated(500, 250, 3), alpha=0.05), 10)",),
    "a sweep of 200 scenarios, warm": (
        "methods = ['holm', 'bh', 'by', 'fdp-bh-sd', 'fdp-bh-sd-mod']",
        "over = {'effect': np.linspace(1, 4, 20), 'rho': np.linspace(0, 0.9, 10)}",
        "best(lambda: jaxmt.sweep(methods, model, alpha=0.05, over=over, reps=4000), 3)",
    ),
    "maxT on Golub's data, warm": ("d = jaxmt.datasets.golub()", "best(lambda: resample(d.x, d.groups), 10)"),
    "the first simulate by counts": (
        "model = Equicorrelated(20_000, 19_000, 4, 0.2)",
        "best(lambda: simulate(['bh', 'holm', 'fdp-bh-sd-mod'], model, alpha=0.05, se=5e-4), 1)",
    ),
    "exact power at n = 250, warm": (
        "jax.config.update('jax_enable_x64', True)",
        "power = getattr(jaxmt, 'exact_power', lambda *given, alpha: jaxmt.exact(*given, alpha=alpha).power)",
        "best(lambda: power(jaxmt.procedure('fdp-bh-sd-mod', 250), Equicorrelated(250, 125, 3), alpha=0.5), 2)",
    ),
    "the first optimize at n = 50": (
        "best(lambda: optimize(jaxmt.procedure('fdp-bh-su', 50), Equicorrelated(50, 25, 3), alpha=0.5), 1)",
    ),
}
PLAN = "-m jaxmt plan --n 20000 --nulls 19000 --effect-size 1.5 --method bh"


def python(arguments, folder):
    """The folder's own jaxmt comes before the installed one."""
    environment = os.environ | {"JAXMT_NO_CACHE": "1"}
    return subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, check=True, stdout=subprocess.PIPE
    ).stdout


with tempfile.TemporaryDirectory() as other:
    archive = subprocess.run(["git", "archive", sys.argv[1]], cwd=ROOT, check=True, capture_output=True).stdout
    subprocess.run(["tar", "-x", "-C", other], input=archive, check=True)
    rows = []
    for name, lines in JOBS.items():
        script = "-c", "\n".join([PRELUDE, *lines])
        times = [[float(python(script, folder)) for folder in (ROOT, other)] for _ in range(PROCESSES)]
        now, then = np.min(times, axis=0)
        rows.append((name, now, then, then / now))
    now, then = (once(lambda folder=folder: python(PLAN.split(), folder)) for folder in (ROOT, other))
    show(f"Against {sys.argv[1]}", ("job", "s", "then, s", "ratio"), [*rows, ("jaxmt plan", now, then, then / now)])
