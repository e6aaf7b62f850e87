"""The paper's ten procedures on the Hedenfalk p-values, and Golub's genes at 95% confidence."""

import time

from scipy.stats import ttest_ind

import jaxmt
from jaxmt.methods import METHODS, PAPER_METHODS

began, p = time.perf_counter(), jaxmt.datasets.hedenfalk()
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

data = jaxmt.datasets.golub()
p = ttest_ind(data.x[data.groups == "AML"], data.x[data.groups == "ALL"]).pvalue
by_permutation = jaxmt.resample(data.x, data.groups, statistic="t").correct(gamma=0.05)
print(f"\n{p.size:,} genes of Golub et al. With 95% confidence, at most 5% are false among")
print(f"{jaxmt.correct(p).count:5} genes from their p-values, under any dependence")
print(f"{by_permutation.count:5} genes from 10,000 permutations, assuming {by_permutation.assumes}")
print(
    f"\n{time.perf_counter() - began:.1f} s, compilation included. Each guarantee holds for a method chosen beforehand."
)
