"""Compile every kernel for an NVIDIA A100 with none present, and print its fusions, loops, memory and time.

It needs jax[cuda13] and JAX_PLATFORMS=cpu, which `make gpu-compile` sees to. Nothing is run. Name parts to compile only
those.
"""

import re
import sys
import time
from functools import partial
from pathlib import Path
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, SingleDeviceSharding
from timing import show

import jaxmt
from jaxmt import models
from jaxmt._jax import devices
from jaxmt._jax.versions import enable_x64
from jaxmt.core.rates import FDP
from jaxmt.core.staircase import staircase
from jaxmt.lp import pdlp
from jaxmt.lp.presolve import presolve
from jaxmt.lp.problem import Problem, measure_slack
from jaxmt.lp.scaling import scale
from jaxmt.methods import PAPER_METHODS
from jaxmt.power.simulation import engine, pieces
from jaxmt.power.simulation.preparation import Preparation
from jaxmt.power.simulation.scenario import Scenario
from jaxmt.resampling.runner import _fdp_reach

TARGET = (Path(__file__).parent / "a100.txt").read_text()
(GPU,) = topologies.get_topology_desc(platform="cuda", target_config=TARGET, topology="1x1x1").devices
SCRATCH_BOUND = 2**30
GRADIENT = "the gradient of graph_power"  # it adds into a table by a scatter, which `optimize` has XLA do in order
ROWS, LAPS = [], [time.perf_counter()]


def lap():
    """The seconds since the last row, which went into tracing and compiling this one."""
    LAPS.append(time.perf_counter())
    return LAPS[-1] - LAPS[-2]


def shapes(tree, sharding=None):
    return jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf), sharding=sharding), tree
    )


def record(name, *compiled):
    text = "".join(each.as_text() for each in compiled)
    scatters = sum(
        bool(re.search(rf"^%?{re.escape(combiner)} .*\n(?:  .*\n)*  ROOT \S+ = f\d+\[\] add", text, re.MULTILINE))
        for combiner in re.findall(r" scatter\(.*to_apply=%?([\w.-]+)", text)
    )
    scratch = max(each.memory_analysis().temp_size_in_bytes for each in compiled)
    ROWS.append((name, text.count(" fusion("), text.count(" while("), scatters, scratch / 2**20, lap()))
    print(f"{name}: {ROWS[-1][-1]:.0f} s", file=sys.stderr, flush=True)
    return ROWS[-1]


def function(name, call, *arguments):
    return record(name, jax.jit(call).lower(*shapes(arguments, SingleDeviceSharding(GPU))).compile())


class Absent(devices.Devices):
    """The GPU, to which nothing can be sent. It notes what gets compiled."""

    kernels = []  # noqa: RUF012

    def place(self, tree):
        with self.context():
            return shapes(tree)

    def kernel(self, *arguments, **options):
        self.kernels.append(super().kernel(*arguments, **options))
        return self.kernels[-1]


def chain(name, build, x64=False):
    Absent.kernels.clear()
    build(Absent(Mesh(np.array([GPU]), devices.Devices.all().mesh.axis_names), x64))
    record(name, *(kernel.compiled for kernel in Absent.kernels))


def study(name, model, methods=PAPER_METHODS, sampler="draws", metrics=None):
    (run,) = Preparation(methods, metrics).concrete_runs([Scenario(model, 0.5)], "this script")
    engine.set_up(run, sampler, 64)

    def build(devices):
        (job,) = engine.jobs_for([run], 10**6, np.zeros(2, np.uint32), devices)
        pieces.calls_with_sums_on_the_devices(job, engine.sampler_for(job), wants_first=False)

    chain(name, build)


def raw_data(key, effect):
    null = jnp.arange(1000) >= 100
    return {"x": jax.random.normal(key, (20, 1000)) + effect * ~null, "null": null}


def sort_and_compare(p, thresholds):
    ordered = jnp.sort(p)
    return p <= jnp.where(ordered <= thresholds, ordered, -1).max(axis=-1, keepdims=True)


def decisions():
    p = np.zeros((4000, 500), np.float32)
    plain = function("a plain sort and compare", sort_and_compare, p, p[0])
    for method in ("fdp-bh-su", "fdp-bh-sd"):
        procedure = jaxmt.procedure(method, 500)
        ours = function(f"reject, {method}", jaxmt.Procedure.reject, procedure, p, 0.05)
        yield ours[1] <= 2 * plain[1] and ours[4] <= 1.25 * plain[4]
        function(f"adjust, {method}", jaxmt.Procedure.adjust, procedure, p)
        function(f"bounds, {method}", partial(jaxmt.bounds, rate=procedure.rate, step=procedure.step), p)
    function("soft_reject", jaxmt.soft_reject, procedure, p, 0.05)
    small = jaxmt.procedure("fdp-bh-su", 50), models.Equicorrelated(50, 25, 3)
    function("exact, n = 50", lambda procedure, model: jaxmt.exact(procedure, model, alpha=0.5), *small)


def traced():
    p = np.zeros((1000, 500), np.float32)
    for method in ("fdp-bh-sd-mod", "bh", "hommel", "storey", "holm-sidak"):
        function(f"correct, {method}", partial(jaxmt.correct, method=method, axis=1), p)
    function("correct, weights", lambda p, weights: jaxmt.correct(p, "fdp-bh-sd", weights=weights, axis=1), p, p)
    function("correct, n = 1,000,000", partial(jaxmt.correct, method="hommel"), np.zeros(10**6, np.float32))
    for method in ("robust", "simes", "fdp-bh-sd-mod"):
        function(f"posthoc, {method}", jax.vmap(lambda p, method=method: jaxmt.posthoc(p, method).largest()), p)
    function("soft_reject, weights", lambda p, weights: jaxmt.soft_reject("holm", p, 0.05, weights=weights), p, p)
    with enable_x64(True):
        for model in (models.Equicorrelated(20_000, 19_000, 4, 0.2), models.StudentT(20_000, 19_000, 4, 18, 0.2)):
            function(f"exact_power, {type(model).__name__}", partial(jaxmt.exact_power, "bh", alpha=0.05), model)


def solver():
    for n in (3170, 100_000):
        a, start = staircase(n, FDP(0.05), "up"), jaxmt.procedure("fdp-bh-su", n).constants
        problem = Problem(a, FDP(0.05), "up", np.ones(n), measure_slack(a, start / 2 if n > 5000 else start))
        program = scale(problem, presolve(problem)).program
        with enable_x64(True):
            function(f"PDLP, {program.cap.size:,} variables", pdlp.solve, program, pdlp.init(program), 1e-8, 1000)


def simulations():
    design = 500, 250, 3
    for model in (
        models.Equicorrelated(*design),
        models.AR1(*design),
        models.Blocks(*design, 10),
        models.Correlated(np.eye(500), 250, 3),
        models.StudentT(*design, 10),
        models.StudentT(500, 250, models.RandomEffect([2, 4]), 10),
        models.Factor(np.full((20, 20_000), 0.1), 19_000, 4, 18),
        models.LeastFavorable(jaxmt.procedure("fdp-bh-su", 500), 250, 0.05),
        models.Custom(lambda key: jax.random.uniform(key, (500,)), 500, 250),
    ):
        study(f"simulate, {type(model).__name__}", model)
    rule = jaxmt.Rule(lambda p, alpha: p <= alpha / p.size, jaxmt.FWER())
    study("simulate, hommel, storey and a Rule", models.Equicorrelated(*design), ["hommel", "storey", rule])
    for n in (10, 10**6):
        study(f"simulate, n = {n:,}", models.Equicorrelated(n, n // 2, 3), ["holm", "bh"])
    study("simulate, counts", models.Equicorrelated(*design), sampler="counts")
    mixed = models.StudentT(10**6, 900_000, models.RandomEffect([2, 4]), 18, 0.2)
    study("simulate, counts of t tests at n = 1,000,000", mixed, ["holm", "bh"], "counts")
    study("simulate, one factor at n = 1,000,000", models.Factor(np.full((1, 10**6), 0.1), 900_000, 4, 18), ["bh"])


def any_study():
    on_data = jaxmt.Rule(lambda x, alpha: x.mean(axis=0) > 1 - alpha, jaxmt.FWER(), inputs=("x",))
    metrics = {"each": jaxmt.metrics.each, "any": jaxmt.metrics.any_effect}
    study(
        "simulate, a Rule on Generated, with metrics",
        models.Generated(raw_data, effect=1.0),
        [on_data],
        metrics=metrics,
    )
    random_truth = models.Equicorrelated(500, None, models.RandomEffect([0, 3]))
    study("simulate, a random truth, with metrics", random_truth, ["holm", "bky"], metrics=metrics)
    study("simulate, n = 4", models.Equicorrelated(4, 2, 3), ["holm", "bh"])

    def power(effect):
        return jaxmt.simulate("bh", models.Equicorrelated(100, 50, effect), alpha=0.05).power[0]

    with patch("jax.default_backend", lambda: "gpu"):
        function("simulate, traced", power, 3.0)
        function("the gradient of simulate", jax.grad(power), 3.0)


def permutations():
    data = jaxmt.datasets.golub()
    many = np.random.default_rng(0).normal(size=(100, 200_000))
    for name, x, groups, statistic in (
        ("Welch's t", data.x, data.groups, "welch"),
        ("F, 4 groups", data.x, np.arange(38) % 4, "f"),
        ("sign flips", data.x, None, "t"),
        (
            "the user's statistic",
            data.x,
            data.groups,
            lambda x, codes: (x * (codes - codes.mean())[:, None]).sum(axis=0),
        ),
        ("200,000 features", many, np.arange(100) % 2, "welch"),
    ):
        tests = jaxmt.resample(x, groups, statistic=statistic, resamples=2)
        chain(f"resample, {name}", partial(both_passes, tests), x64=not callable(statistic))
    with_gaps = np.where(np.random.default_rng(0).random(data.x.shape) < 0.1, np.nan, data.x)
    for name, x, groups, options in (
        ("moderated, with gaps", with_gaps, data.groups, {"statistic": "moderated", "nan_policy": "omit"}),
        ("contrasts", data.x, np.arange(38) % 3, {"contrasts": 0}),
    ):
        chain(f"resample, {name}", partial(both_passes, jaxmt.resample(x, groups, resamples=2, **options)), x64=True)
    tests = jaxmt.resample(many, predictor=many[:, 0], covariates=np.sin(many[:, 1:6]), resamples=2)
    chain("resample, 200,000 features and 5 covariates", partial(both_passes, tests), x64=True)


def both_passes(tests, devices):
    runner, observed = tests._runner._replace(table=tests._runner.table.repeat(5000, 0)), tests._observed
    runner.compile_exceedances(devices, observed.scorer, observed.limits)
    count = tests.n // 20 + 1
    pivot = jax.tree_util.Partial(_fdp_reach, np.zeros(count), observed.limits)
    runner.compile_pivots(runner.blocks(devices, observed.scorer, range(10_000)), pivot, count)


def raw_data_in_a_trace():
    x, groups, key = np.zeros((50, 40, 3051), np.float32), np.arange(40) % 2, np.zeros((50, 2), np.uint32)
    function("fit, Welch's t", jax.vmap(lambda x: jaxmt.fit(x, groups).p), x)
    options = {"statistic": "moderated", "trend": True, "nan_policy": "omit"}
    function("fit, moderated with gaps", jax.vmap(lambda x: jaxmt.fit(x, groups, **options).p), x)
    for name, gamma in (("maxT", None), ("FDP threshold", 0.05)):

        def test(x, key, gamma=gamma):
            return jaxmt.resample(x, groups, resamples=1000, seed=key).correct(gamma=gamma).reject

        function(f"traced resample, {name}", jax.vmap(test), x, key)
    function("traced from_draws", lambda x: jaxmt.from_draws(x[0], x[1:]).correct().reject, x.reshape(2000, -1))


def graphs():
    def model_of(n):
        return models.Equicorrelated(n, None, np.linspace(0, 3, n), sides=1)

    for n, test in ((4, "bonferroni"), (12, "bonferroni"), (8, "simes"), (4, "parametric")):
        graph = jaxmt.Graph.holm(n, test=test, correlation=0.5 if test == "parametric" else None)
        study(f"simulate, a {test} graph of {n}", model_of(n), [graph], metrics={"each": jaxmt.metrics.each})
        p = np.zeros((1000, n), np.float32)
        function(f"correct, a {test} graph of {n}", partial(jaxmt.correct, method=graph, axis=1), p)
    function("correct, a traced graph of 500", jaxmt.correct, np.zeros(500, np.float32), jaxmt.Graph.holm(500))
    power = partial(jaxmt.graph_power, model=model_of(8), alpha=0.025)
    function("graph_power, 8 hypotheses", power, jaxmt.Graph.holm(8))
    function(GRADIENT, jax.grad(power), jaxmt.Graph.holm(8))


assert function("control", lambda x, i: x.at[i].add(x), np.zeros(999), np.zeros(999, int))[3], "scatters go unseen"
ROWS.clear()
PARTS = {
    part.__name__: part
    for part in (decisions, traced, solver, simulations, any_study, permutations, raw_data_in_a_trace, graphs)
}
verdicts = [verdict for name in sys.argv[1:] or PARTS for verdict in PARTS[name]() or ()]
show("Compiled for an A100", ("kernel", "fusions", "loops", "float scatter-adds", "scratch MiB", "s"), ROWS)
if not all(verdicts) or any((row[3] and row[0] != GRADIENT) or row[4] > SCRATCH_BOUND / 2**20 for row in ROWS):
    sys.exit("a kernel is past its bound on fusions, scatter-adds or scratch")
