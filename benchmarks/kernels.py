"""A `Procedure` and the traced `correct` and `posthoc` against SciPy, on 4,000 families of 500 in float32."""

from functools import partial

import jax
import numpy as np
from scipy.stats import false_discovery_control
from timing import device, race, show, timed

import jaxmt

model = jaxmt.models.Equicorrelated(500, 250, 3)
p = jax.vmap(model.sample)(jax.random.split(jax.random.key(0), 4000))
scipy = partial(false_discovery_control, np.asarray(p), axis=1)
rows = []
for method, alpha in (("bh", 0.05), ("fdp-bh-su-mod", 0.5), ("fdp-bh-sd-mod", 0.5)):
    procedure = jaxmt.procedure(method, 500)
    reject = partial(procedure.reject, alpha=alpha)
    calls = {"reject": reject, "vmap(reject)": jax.vmap(reject), "adjust": procedure.adjust}
    cold, (peer, *warm) = race(scipy, *(partial(call, p) for call in calls.values()), rounds=9)
    rows += [(method, name, a, 1e3 * b, 1e3 * peer, peer / b) for name, a, b in zip(calls, cold[1:], warm, strict=True)]
show(f"4,000 families of 500, jaxmt on {device()}", ("method", "call", "first call s", "ms", "SciPy ms", "ratio"), rows)


def field(method, name):
    if name == "discoveries":
        return lambda p: jaxmt.posthoc(p, method).discoveries()
    return lambda p: getattr(jaxmt.correct(p, method), name)


rows, default = [], "fdp-bh-sd-mod"
calls = [(method, name) for method in (default, "hommel", "storey") for name in ("reject", "adjusted")]
calls += [(method, "discoveries") for method in ("robust", default)]
for call in calls:
    cold, (peer, warm) = race(scipy, partial(jax.jit(jax.vmap(field(*call))), p))
    one = jax.jit(field(*call))
    compiling, compiled = timed(lambda one=one: one.lower(jax.ShapeDtypeStruct((10**6,), p.dtype)).compile())
    scratch = compiled.memory_analysis().temp_size_in_bytes / 10**6
    rows.append((*call, cold[1], 1e3 * warm, 1e3 * peer, peer / warm, compiling, scratch))
header = "method", "field", "first call s", "ms", "SciPy ms", "ratio", "first call at 10^6, s", "bytes/value"
show("jit(vmap(...)) of correct and posthoc", header, rows)

rows = []
for n in (500, 5_000, 50_000, 500_000):
    procedure = jaxmt.procedure("bh", n)
    # Each p-value is just above its threshold, so that counting passes gain one rank at a time.
    stairs = jax.numpy.tile(0.05 * (procedure.constants + 0.5 / n), (2_000_000 // n, 1))
    _, warm = race(partial(procedure.reject, stairs, 0.05), partial(procedure.adjust, stairs), rounds=2)
    rows.append((n, *(1e9 * seconds / stairs.size for seconds in warm)))
show("The worst input: a staircase", ("n", "reject ns/value", "adjust ns/value"), rows)
