"""`exact` against simulation, the cost of `optimize`, and what it gains over the LP."""

from functools import partial

from timing import once, race, show, timed

import jaxmt
from jaxmt._jax_versions import enable_x64
from jaxmt.power.models import Equicorrelated

procedure, model = jaxmt.procedure("fdp-bh-su", 50), Equicorrelated(50, 25, 3)
pilot = jaxmt.simulate(procedure, model, alpha=0.5)
reps = int(pilot.reps * (pilot.power_se[0] / 1e-4) ** 2)


def exact_in_float64():
    with enable_x64(True):
        return jaxmt.exact(procedure, model, alpha=0.5)


cold, (exact, simulated) = race(
    exact_in_float64, partial(jaxmt.simulate, procedure, model, alpha=0.5, reps=reps), rounds=3
)
header = "exact first call s", "exact s", "replicates", "simulate s", "ratio"
show("n = 50, against a standard error of 1e-4", header, [(cold[0], exact, reps, simulated, simulated / exact)])

rows = []
for method, n, nulls, effect in [
    ("fdp-bh-su-mod", 50, 25, 3),
    ("fdp-bh-su-mod", 50, 10, 2),
    ("fdp-bh-sd-mod", 50, 25, 3),
    ("fdp-bh-su-mod", 500, 250, 3),
    ("fdp-bh-sd-mod", 500, 250, 3),
]:
    start, design = jaxmt.procedure(method, n), Equicorrelated(n, nulls, effect)
    optimize = partial(jaxmt.optimize, start, design, alpha=0.5)
    first, best = timed(optimize)
    warm = once(optimize)
    before, after = jaxmt.simulate([start, best.procedure], design, alpha=0.5, reps=400_000, seed=1).power
    powers = best.start_power, best.power, after - before
    rows.append((method, n, nulls, effect, first, warm, *(f"{value:.4f}" for value in powers)))
show(
    "optimize",
    ("start", "n", "nulls", "effect", "first call s", "s", "LP", "optimised", "gain on fresh seeds"),
    rows,
)
