"""How often the tests err, and how often a call gets a warning. Name parts to run only those."""

import sys
import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from timing import show

import jaxmt

ALPHA, WARNING_RUNS = 0.1, 20
NOISES = {"normal": (0.0, 0.0), "correlated": (0.8, 0.0), "skewed": (0.0, 1.0), "both": (0.8, 1.0)}
RNG = np.random.default_rng(0)


class Design(NamedTuple):
    shift: np.ndarray  # of each sample, in a feature with an effect
    arguments: dict[str, Any]
    nuisance: Any = None  # (sample, column), with an effect on every feature
    gaps: float = 0
    own_noise: Any = None  # (sample, subject)


def draw(design, features, key, rho, skewed, share):
    """The noise is equicorrelated across all features, those with an effect too, and lognormal if skewed."""
    keys, samples = jax.random.split(key, 5), design.shift.size
    z = rho**0.5 * jax.random.normal(keys[0], (samples, 1)) + (1 - rho) ** 0.5 * jax.random.normal(
        keys[1], (samples, features)
    )
    has_effect = jnp.arange(features) < share * features
    x = jnp.where(skewed > 0, jnp.exp(z), z) + jnp.outer(design.shift, has_effect)
    for columns, own in ((design.nuisance, keys[2]), (design.own_noise, keys[3])):
        x += 0 if columns is None else columns @ jax.random.normal(own, (columns.shape[1], features))
    if design.arguments.get("transform") == "counts":
        x = jnp.round(
            jnp.exp(jnp.linspace(3, 7, features) + 0.1 * x) * jnp.exp(0.3 * jnp.sin(jnp.arange(samples)))[:, None]
        )
    x = jnp.where(jax.random.uniform(keys[4], x.shape) < design.gaps, jnp.nan, x) if design.gaps else x
    # With contrasts, the effects lie in the last arm alone.
    return {
        "x": x,
        "null": ~has_effect if "contrasts" not in design.arguments else jnp.append(has_effect | True, ~has_effect),
    }


def share_warned(model, arguments):
    def warns(seed):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            jaxmt.resample(np.asarray(model.sample(jax.random.key(seed))["x"]), resamples=20, **arguments)
        return bool(caught)

    return np.mean(list(map(warns, range(WARNING_RUNS))))


def table(designs, features, noises, reps):
    rows = []
    for name, design in designs.items():

        def test(x, key, alpha, gamma=None, arguments=design.arguments):
            return jaxmt.resample(x, resamples=200, seed=key, **arguments).correct(alpha, gamma).reject.ravel()

        rates = (jaxmt.FWER(), None), (jaxmt.FDP(ALPHA), ALPHA)
        rules = [jaxmt.Rule(partial(test, gamma=gamma), rate, inputs=("x", "key")) for rate, gamma in rates]
        model = jaxmt.models.Generated(partial(draw, design, features), rho=0.0, skewed=0.0, share=0.0)
        for noise in noises:
            at = model.at(rho=NOISES[noise][0], skewed=NOISES[noise][1])
            alone = jaxmt.simulate(rules[0], at, alpha=ALPHA, reps=reps).error
            errors = [*alone, *jaxmt.simulate(rules, at.at(share=0.2), alpha=ALPHA, reps=reps).error]
            is_high = max(errors) > ALPHA + 3 * (ALPHA * (1 - ALPHA) / reps) ** 0.5
            warned = share_warned(at.at(share=0.2 * (np.argmax(errors) > 0)), design.arguments) if is_high else ""
            rows.append((name, noise, *errors, warned))
    header = "design", "noise", "no effects", "maxT", "FDP", "warned, if too high"
    show(f"{reps:,} runs of {features} features at alpha = gamma = {ALPHA}", header, rows)


def plain():
    two, covariates = np.arange(24) // 12, RNG.normal(size=(30, 2))
    dose = 0.7 * (covariates[:, 0] + RNG.normal(size=30))
    small, batches = np.isin(np.arange(20), [0, 1, 4, 8]), np.arange(20) // 4
    designs = {
        "two groups of 12": Design(2.0 * two, {"groups": two}),
        "a confounded dose": Design(dose, {"predictor": dose, "covariates": covariates}, covariates),
        "4 against 16 in batches": Design(
            3.0 * small, {"groups": small, "covariates": batches.astype(str)}, np.eye(5)[batches]
        ),
    }
    table(designs, 500, NOISES, 4000)


def real():
    two, arms, age, subjects = np.arange(16) % 2, np.arange(24) % 3, RNG.normal(size=(24, 1)), np.arange(48) // 4
    moderated, omit, each = {"statistic": "moderated"}, {"nan_policy": "omit"}, np.eye(12)[subjects]
    between, within = (
        {"groups": subjects % 2, "subjects": subjects},
        {"groups": np.arange(48) % 2, "subjects": subjects},
    )
    contrasts = {"groups": arms, "contrasts": 0, "covariates": age}
    designs = {
        "moderated": Design(2.0 * two, {"groups": two} | moderated),
        "counts, moderated with a trend": Design(
            0.5 * two, {"groups": two, "transform": "counts", "trend": True} | moderated
        ),
        "gaps, Welch's t": Design(2.0 * two, {"groups": two} | omit, gaps=0.2),
        "clusters with gaps": Design(3.0 * (subjects % 2), between | omit, gaps=0.2, own_noise=each),
        "repeated measures, moderated": Design(2.0 * within["groups"], within | moderated, own_noise=each),
        "contrasts with a covariate": Design(3.0 * (arms == 2), contrasts, age),
        "the same, moderated, with gaps": Design(3.0 * (arms == 2), contrasts | moderated | omit, age, 0.1),
    }
    table(designs, 100, ["normal", "correlated", "skewed"], 2000)
    table({"counts, moderated with a trend": designs["counts, moderated with a trend"]}, 2000, ["correlated"], 1000)


def unequal_data(spread, is_skewed, shift, key):
    """500 features whose noise has a mean of 0. A fifth of them have the effect `shift`."""
    z, has_effect = jax.random.normal(key, (spread.size, 500)), jnp.arange(500) < 100
    noise = (jnp.exp(z) - np.exp(0.5)) / np.sqrt(np.e**2 - np.e) if is_skewed else z
    return {"x": noise * spread[:, None] + jnp.outer(shift, has_effect), "null": ~has_effect}


def unequal(reps=1000, alpha=0.05):
    """Unequal spread and skew, with and without the remedies. Each effect is five standard errors."""
    dose, age, arms = np.linspace(0, 1, 30), RNG.normal(size=32), np.repeat([0, 1, 2], [10, 11, 11])
    batch, halves = np.repeat(list("abc"), 20), np.arange(60) >= 30

    def two(first, second, times, **more):
        groups = np.arange(first + second) >= first
        return np.where(groups, 1, times), groups, {"groups": groups} | more

    cases = {
        "12 against 12, one spread": (False, *two(12, 12, 1)),
        "12 against 12, three times the spread": (False, *two(12, 12, 3)),
        "8 against 24, twice, with a covariate": (False, *two(8, 24, 2, covariates=age)),
        "5 against 20, twice": (False, *two(5, 20, 2)),
        "a spread that doubles over a dose": (False, 1 + dose**2, dose**2, {"predictor": dose**2}),
        "F, one group of three twice as noisy": (False, 1 + (arms == 0), arms == 0, {"groups": arms}),
        "one noisy batch": (False, 1 + (batch == "b") / 2, halves, {"groups": halves, "covariates": batch}),
        "one sample of 100, skewed": (True, np.ones(100), np.ones(100), {}),
        "6 against 20, skewed": (True, *two(6, 20, 1)),
        "50 against 50, skewed, twice": (True, *two(50, 50, 2)),
    }
    rows = []
    for name, (is_skewed, spread, column, arguments) in cases.items():
        tested = column - column.mean() * bool(arguments)
        shift = 5 * column * np.linalg.norm(tested * spread) / (tested @ tested)
        model, cells = jaxmt.models.Generated(partial(unequal_data, spread, is_skewed, shift)), []
        for errors in ("exchangeable", "symmetric", "independent"):

            def test(x, key, alpha, arguments=arguments | {"errors": errors}):
                return jaxmt.resample(x, resamples=200, seed=key, **arguments).correct(alpha).reject

            try:
                found = jaxmt.simulate(
                    jaxmt.Rule(test, jaxmt.FWER(), inputs=("x", "key")), model, alpha=alpha, reps=reps
                )
                cells.append(f"{found.error[0]:.3f} ({found.power[0]:.2f})")
            except ValueError:
                cells.append("refused")
        rows.append((name, *cells, share_warned(model, arguments)))
    header = "design", "exchangeable", "symmetric", "independent", "the first is warned"
    show(f"maxT's FWER (and power) at alpha = {alpha}, in {reps:,} runs", header, rows)


def intervals(runs=300):
    """A fifth of the features have an effect, and all are correlated at 0.3."""
    two, age, subjects = np.arange(20) % 2, RNG.normal(size=20), np.arange(20) // 2
    designs = {
        "Welch's t": {},
        "moderated, with a covariate": {"statistic": "moderated", "covariates": age},
        "gaps": {"statistic": "t", "nan_policy": "omit"},
        "repeated measures": {"subjects": subjects},
    }
    effects, rows = 2.0 * (np.arange(100) < 20), []
    for name, options in designs.items():
        missed = []
        for seed in range(runs):
            x = 0.65 * RNG.normal(size=(20, 1)) + RNG.normal(size=(20, 100)) + np.outer(two, effects)
            x[RNG.random(x.shape) < 0.1 * ("nan_policy" in options)] = np.nan
            with warnings.catch_warnings(action="ignore"):
                lower, upper = jaxmt.resample(x, two, resamples=200, seed=seed, **options).intervals(ALPHA)
            missed.append(((effects < lower) | (effects > upper)).any())
        rows.append((name, np.mean(missed)))
    show(f"Intervals at alpha = {ALPHA}, {runs} runs of 10 against 10", ("design", "missed"), rows)


def looks(alpha=0.05):
    """In float32. The error is that of the worst stop: an FWER or FDP at any look, or the largest FDP of all looks."""

    def weekly(key, n, effects):
        shared, own = (
            jax.random.normal(each, shape) for each, shape in zip(jax.random.split(key), [(1, 8), (n, 8)], strict=True)
        )
        null = jnp.arange(n) >= effects
        z = (0.5 * shared + 0.75**0.5 * own + 1.4 * ~null[:, None]).cumsum(axis=1) / jnp.sqrt(jnp.arange(1, 9))
        return 2 * jax.scipy.stats.norm.sf(abs(z)), null

    def worst_share(key, method, n, effects, plan):
        p, null = weekly(key, n, effects)
        if plan is None:
            reject = jaxmt.correct(p, method, alpha=alpha, axis=0).reject
        else:
            look = jaxmt.correct(p, method, alpha=alpha, looks=plan).look[:, None]
            reject = (look > 0) & (look <= jnp.arange(1, 9))
        return ((reject & null[:, None]).sum(axis=0) / jnp.maximum(reject.sum(axis=0), 1)).max()

    gates, rows = jaxmt.Gatekeeping([range(2), range(2, 20)]), []
    for method, n, effects, reps in [
        *((method, 20, 2, 40_000) for method in ("holm", gates, "by")),
        *((method, 5000, 500, 2000) for method in ("holm", "fdp-bh-sd-mod", "by")),
    ]:
        rates = []
        for plan in (None, jaxmt.Looks(8, sides=2), jaxmt.Looks(8, "pocock", sides=2)):
            study = partial(worst_share, method=method, n=n, effects=effects, plan=plan)
            shares = jax.lax.map(study, jax.random.split(jax.random.key(0), reps), batch_size=100)
            rates.append(float((shares if method == "by" else shares > 0.05 * ("fdp" in str(method))).mean()))
        rows.append((gates.title if method is gates else method, n, reps, *rates))
    show(f"Eight looks at alpha = {alpha}", ("method", "n", "runs", "unplanned", "O'Brien-Fleming", "Pocock"), rows)


def rates_of(decide, reps):
    """The means of what a traced function gives for each key, in float32."""
    return [float(each.mean()) for each in jax.lax.map(jax.jit(decide), jax.random.split(jax.random.key(0), reps))]


def clusters(reps=1000, alpha=0.05):
    """A false cluster is a rejected one that holds no effect."""

    def study(key, length, share, tfce, has_groups):
        noise = jax.vmap(partial(jnp.convolve, v=jnp.ones(5) / 5**0.5, mode="valid"))(
            jax.random.normal(key, (16, length + 4))
        )
        is_real, groups = jnp.arange(length) % 100 < 100 * share, np.arange(16) >= 8 if has_groups else None
        x = noise + (1.6 * groups[:, None] if has_groups else 0.8) * is_real[None]
        found = jaxmt.resample(x, groups, resamples=200, seed=key).clusters(alpha, tfce=tfce)
        effects_in = jnp.zeros(length + 1).at[found.labels].add(is_real)
        return (found.reject & (effects_in[found.labels] == 0)).any(), (found.reject & ~is_real).any(), found.count > 0

    rows = []
    for tfce, length, share, has_groups in [
        *((tfce, 100, share, False) for tfce in (None, 0.2) for share in (0, 0.2)),
        (None, 100, 0.2, True),
        (None, 3000, 0.02, False),
    ]:
        rates = rates_of(partial(study, length=length, share=share, tfce=tfce, has_groups=has_groups), reps)
        rows.append(("TFCE" if tfce else "mass", length, share, "two" if has_groups else "one", *rates))
    show(
        f"Clusters, {reps:,} runs",
        ("score", "points", "effects", "groups", "false cluster", "false point", "any"),
        rows,
    )


def serial(reps=2000, alpha=0.05):
    """20 series and one side. A fifth of them have an effect."""

    def study(key, rows, slope, is_skewed, errors):
        noise = jax.random.normal(key, (rows + 50, 20))
        noise = (jnp.exp(0.5 * noise) - np.exp(0.125)) / 0.6 if is_skewed else noise
        series = jax.lax.scan(lambda last, new: (slope * last + new,) * 2, jnp.zeros(20), noise)[1][50:]
        x = series + (jnp.arange(20) < 4)[None] * 3 / (1 - slope) / rows**0.5
        reject = jaxmt.resample(x, errors=errors, sides=1, resamples=400, seed=key).correct(alpha).reject
        return reject[4:].any(), reject[:4].mean()

    table = []
    for rows in (120, 500):
        for slope, is_skewed in ((0, False), (0.2, False), (0.5, False), (0.8, False), (0.2, True)):
            own = partial(study, rows=rows, slope=slope, is_skewed=is_skewed)
            plainly, by_blocks = (rates_of(partial(own, errors=each), reps) for each in ("exchangeable", "serial"))
            table.append((rows, slope, is_skewed, plainly[0], *by_blocks))
    show(f"Rows in time, {reps:,} runs", ("rows", "slope", "skewed", "by default", "serial", "its power"), table)


def baseline(reps=2000, alpha=0.05):
    """15 subjects in each arm, whose visits are correlated by 0.5. A fifth of the features have an effect."""
    arm, subjects, is_before = np.tile(np.arange(30) >= 15, 2), np.tile(np.arange(30), 2), np.arange(60) < 30

    def study(key, features, is_skewed, options):
        own, noise = jnp.split(jax.random.normal(key, (90, features)), [30])
        x, is_real = (own[subjects] + noise) / 2**0.5, np.arange(features) < features // 5
        x = (jnp.exp(x) / 2 if is_skewed else x) + 1.2 * np.outer(arm & ~is_before, is_real)
        reject = jaxmt.resample(x, arm, subjects=subjects, resamples=200, seed=key, **options).correct(alpha).reject
        return (reject & ~is_real).any(), reject[is_real].mean()

    rows, ways = [], ({"baseline": is_before}, {"baseline": is_before, "change": True}, {})
    for features, is_skewed in ((50, False), (50, True), (2000, False)):
        own = partial(study, features=features, is_skewed=is_skewed)
        cells = (rates_of(partial(own, options=each), reps) for each in ways)
        rows.append((features, is_skewed, *(f"{error:.3f} ({power:.2f})" for error, power in cells)))
    show(f"Error (power), {reps:,} runs", ("features", "skewed", "ANCOVA", "change", "visits averaged"), rows)


def errors_and_power(reject, is_real, method):
    false = (reject & ~is_real).sum()
    share = false / jnp.maximum(reject.sum(), 1)
    bounds_the_fdr = method in ("by", "discrete-bh", "e-bh", "e-bh-closed")
    error = share if bounds_the_fdr else share > (0.05 if method == "lehmann-romano" else 0)
    return jnp.stack([error, (reject & is_real).sum() / jnp.maximum(is_real.sum(), 1)])


def cells_of(study, reps):
    found = jax.lax.map(jax.jit(study), jax.random.split(jax.random.key(0), reps)).mean(axis=0)
    return [f"{error:.3f} ({power:.2f})" for error, power in found.tolist()]


def counts(reps=2000):
    """Fisher's tests of 15 against 15, with a risk of 0.1 that an effect raises to 0.7."""
    methods = "bonferroni", "holm", "by", "lehmann-romano", "discrete-bh"

    def study(key, n, share, rho):
        own, common = (
            jax.random.normal(each, (15, 2, size)) for each, size in zip(jax.random.split(key), (n, 1), strict=True)
        )
        is_real = np.arange(n) < share * n
        risks = np.stack([0.1 + 0.6 * is_real, np.full(n, 0.1)])[None]
        events = (jax.scipy.special.ndtr((1 - rho) ** 0.5 * own + rho**0.5 * common) < risks).sum(axis=0)
        tests = jaxmt.fisher(events[0], 15 - events[0], events[1], 15 - events[1], outcomes=16)
        results = {method: jaxmt.correct(tests.p, method, support=tests.support) for method in methods}
        results["plain holm"] = jaxmt.correct(tests.p, "holm")
        return jnp.stack([errors_and_power(each.reject, is_real, method) for method, each in results.items()])

    designs = (60, 0, 0), (60, 0.2, 0), (60, 0.2, 0.6), (3000, 0.05, 0)
    rows = [(n, share, rho, *cells_of(partial(study, n=n, share=share, rho=rho), reps)) for n, share, rho in designs]
    show(f"Counts: error (power), {reps:,} runs", ("tests", "effects", "rho", *methods, "plain holm"), rows)


def e_values(reps=2000):
    """A one-sample z after each of 100 subjects. One stops at the look with the largest error."""
    methods, sizes = ("e-holm", "e-bh", "e-bh-closed"), np.arange(1, 101)[:, None]

    def study(key, n, share, rho, every):
        own, common = (
            jax.random.normal(each, (100, size)) for each, size in zip(jax.random.split(key), (n, 1), strict=True)
        )
        is_real = np.arange(n) < share * n
        z = jnp.cumsum((1 - rho) ** 0.5 * own + rho**0.5 * common + 0.4 * is_real[None], axis=0) / sizes**0.5
        e, p = jaxmt.evalue(z, sizes, prior=0.5), 2 * jax.scipy.special.ndtr(-jnp.abs(z))
        looked = slice(every - 1, None, every)
        results = {method: jaxmt.correct(e[looked], method, scale="e", axis=1) for method in methods}
        results["holm"] = jaxmt.correct(p[looked], "holm", axis=1)
        by_look = [
            jax.vmap(partial(errors_and_power, is_real=is_real, method=method))(each.reject)
            for method, each in results.items()
        ]
        return jnp.array([(each[:, 0].max(), each[-1, 1]) for each in by_look])

    rows = [
        (n, share, rho, 100 // every, *cells_of(partial(study, n=n, share=share, rho=rho, every=every), reps))
        for n, share, rho, every in ((20, 0, 0, 1), (20, 0.25, 0, 1), (20, 0.25, 0.6, 1), (2000, 0.1, 0, 20))
    ]
    header = "tests", "effects", "rho", "looks", *methods, "holm on p-values"
    show(f"E-values: error (power at the last look), {reps:,} runs", header, rows)


PARTS = {
    part.__name__: part
    for part in (plain, real, unequal, intervals, looks, clusters, serial, baseline, counts, e_values)
}
for name in sys.argv[1:] or PARTS:
    PARTS[name]()
