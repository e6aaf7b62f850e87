"""The paper's LP, and then jaxmt's three uses, with a panel of build/demo.png for each."""

import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxmt
from jaxmt.methods import METHODS, PAPER_METHODS


def solve_the_papers_programs():
    p = jaxmt.datasets.hedenfalk()
    print(f"{p.size:,} genes of Hedenfalk et al. FDP methods: P(FDP > 0.05) <= 0.5. FDR methods: FDR <= 0.05.\n")
    print(f"{'method':15}{'rejections':>10}  linear program")
    for method in PAPER_METHODS:
        procedure, note = jaxmt.procedure(method.removesuffix("-mod"), p.size), ""
        if method.endswith("-mod"):
            lp = jaxmt.improve(procedure.constants, procedure.rate, procedure.step)
            procedure = jaxmt.Procedure(lp.constants, procedure.rate, procedure.step)
            effort = f"{lp.iterations:,} iterations" if lp.iterations else "settled in presolve"
            note = f"F = {lp.objective:.6f} <= {lp.upper_bound:.6f} by {lp.solver}, {effort}"
        result = jaxmt.correct(p, procedure, alpha=METHODS[method].paper_level())
        print(f"{method:15}{result.count:10}  {note}".rstrip())


def simulate(ax):
    model, methods = jaxmt.models.Equicorrelated(n=500, nulls=250, effect=3), ["holm", "fdp-bh-sd", "fdp-bh-sd-mod"]
    grid = jaxmt.sweep(methods, model, alpha=0.05, over={"effect": np.linspace(2, 5, 7)}, se=0.002)
    print("\nSimulate: the power to find 250 effects of 4 among 500 correlated tests")
    for method, power in zip(methods, grid.power[4], strict=True):
        print(f"{power:5.2f} by {method}")
    jaxmt.plot.power(grid, x="effect", ax=ax).set_title("Simulate: 500 correlated tests")


def analyse(ax):
    data = jaxmt.datasets.golub()
    tests = jaxmt.resample(data.x, data.groups, statistic="t")
    p, by_permutation = tests.fit.p, tests.correct(gamma=0.05)
    print(f"\nAnalyse: {p.size:,} genes of Golub et al. With 95% confidence, at most 5% are false among")
    print(f"{jaxmt.correct(p).count:5} genes from their p-values, under any dependence")
    print(f"{by_permutation.count:5} genes from 10,000 permutations, assuming {by_permutation.assumes}")
    jaxmt.plot.curve([tests.posthoc(), jaxmt.posthoc(p)], first=700, ax=ax).set_title(
        "Analyse: Golub's leukaemia genes"
    )


def tune(ax):
    names, trial = ["pain", "sleep", "mood"], jaxmt.models.Equicorrelated(3, None, [3.2, 2.5, 2.2], sides=1)
    even = jaxmt.Graph([1 / 3] * 3, [[0, 0.5, 0.5], [0, 0, 1], [0, 1, 0]], names)
    best = jaxmt.optimize(even, trial, alpha=0.025, success=lambda reject, null: reject[0] & reject[1:].any())
    print(f"\nTune: a trial must win on pain, and on sleep or mood. From even shares of α,\n{best}")
    tuned = best.procedure
    rounded = jaxmt.Graph(tuned.weights.round(2), tuned.transitions.round(2), names)
    jaxmt.plot.graph(rounded, ax=ax).set_title(f"Tune: a trial's success, {best.start_power:.2f} to {best.power:.2f}")


began, path = time.perf_counter(), Path("build/demo.png")
solve_the_papers_programs()
figure = Figure(figsize=(13, 3.8), layout="constrained")
for use, ax in zip((simulate, analyse, tune), figure.subplots(1, 3), strict=True):
    use(ax)
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=90)
print(f"\nDrew {path}. It all took {time.perf_counter() - began:.0f} s, compilation included.")
print("Each guarantee holds for a method chosen beforehand.")
