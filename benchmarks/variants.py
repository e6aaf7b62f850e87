"""What each variant of the LP gains in exact power: n = 100, α = 0.5, γ = 0.05, ρ = 0.5, effect 3."""

import numpy as np
from timing import show

import jaxmt
from jaxmt import Procedure, procedure

N, NULLS = 100, (20, 50, 90)


def solved(method, *, free=False, near=None):
    start = procedure(method, N)
    weights = None if near is None else np.exp(-(((np.arange(1, N + 1) - near) / 5) ** 2))
    lp = jaxmt.improve(start.constants * (not free), start.rate, start.step, weights=weights)
    return Procedure(lp.constants, start.rate, start.step)


names = "fdp-bh-sd", "fdp-bh-sd-mod", "fdp-free-sd", "fdp-blend-sd", "fdp-bh-su", "fdp-bh-su-mod"
variants = {name: procedure(name, N) for name in (*names, "fdr-by-su", "fdr-gr-sd")}
variants |= {f"{name}, k = 3": procedure(name, N, k=3) for name in (*names[:2], "kfwer-bh-su", "kfwer-bh-su-mod")}
variants |= {f"{name}, prior near {near}": solved(name, near=near) for name in names[::4] for near in (20, 90)}
variants |= {f"{name}, LP": solved(name) for name in ("fdr-by-su", "fdr-gr-sd")}
variants |= {f"{name}, free LP": solved(name, free=True) for name in ("fdp-bh-su", "fdr-by-su", "fdr-gr-sd")}
rows = [
    (name, *(f"{jaxmt.exact(rule, jaxmt.models.Equicorrelated(N, i, 3), alpha=0.5).power:.3f}" for i in NULLS))
    for name, rule in variants.items()
]
show("Average power", ("procedure", *(f"{nulls} nulls" for nulls in NULLS)), rows)
