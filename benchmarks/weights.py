"""What weights gain when they are good and lose when they are bad, and what they cost."""

from functools import partial

import jax
import numpy as np
from timing import once, show

import jaxmt

N, NULLS, REPS = 1000, 900, 4000
rng, model = np.random.default_rng(0), jaxmt.models.Equicorrelated(N, NULLS, 3)
p = np.asarray(jax.vmap(model.sample)(jax.random.split(jax.random.key(0), REPS)), float)
heavy = {
    "none": [],
    "good: 80 effects and 120 nulls": np.r_[:120, NULLS : NULLS + 80],
    "blind: 20 effects and 180 nulls": np.r_[:180, NULLS : NULLS + 20],
    "bad: 200 nulls": np.r_[:200],
}
rows = []
for name, places in heavy.items():
    weights = np.broadcast_to(np.where(np.isin(np.arange(N), places), 5.0, 1.0), p.shape)
    results = [jaxmt.correct(p, method, weights=weights, axis=1) for method in ("holm", "fdp-bh-sd-mod", "bh")]
    rows.append((name, *(result.reject[:, NULLS:].mean() for result in results)))
show("Power when 200 hypotheses get five times the weight", ("which", "holm", "fdp-bh-sd-mod", "bh"), rows)

rows = []
for n in (20_000, 10**6):
    for method in ("holm", "fdp-bh-sd-mod", "fdp-bh-su-mod", "kfwer-bh-su-mod"):
        jaxmt.correct(rng.random(n + 1), method)  # so that neither pays for compilation
        run = partial(jaxmt.correct, rng.random(n), method)
        plain, weighted = once(run), once(partial(run, weights=rng.lognormal(size=n)))
        rows.append((n, method, plain, weighted, weighted / plain))
show("The cost, with lognormal weights and the LP included", ("n", "method", "s", "weighted s", "ratio"), rows)
