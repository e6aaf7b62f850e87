"""Raw data against careful float32 NumPy, and real designs against plain ones. Name parts to run only those."""

import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import stdtr
from timing import answer, in_fresh_process, once, race, show

import jaxmt

RNG, AGAINST = np.random.default_rng(0), ("job", "first call s", "s", "peer s", "ratio")


def row(name, ours, peer, rounds=2):
    cold, (warm, theirs) = race(ours, peer, rounds=rounds)
    return name, cold[0], warm, theirs, theirs / warm


def with_effects(samples, features):
    groups, x = np.arange(samples) % 2, RNG.normal(size=(samples, features))
    x[:, : features // 20] += 1.2 * groups[:, None]
    return x, groups


def fdp_in_numpy(x, groups, resamples, block=128):
    """One product and one partition for each block."""
    x = (x - x.mean(axis=0)).astype(np.float32)
    x /= np.linalg.norm(x, axis=0)
    signs, count = (groups - groups.mean()).astype(np.float32), x.shape[1] // 20 + 1
    own, pivots = np.abs(signs @ x), []
    least = np.append(np.sort(own)[::-1], -1)[np.minimum(20 * np.arange(1, count + 1) - 1, own.size)]
    for start in range(0, resamples, block):
        scores = RNG.permuted(np.tile(signs, (min(block, resamples - start), 1)), axis=1) @ x
        np.abs(scores, out=scores).partition(-count, axis=1)
        top = np.sort(scores[:, -count:], axis=1)[:, ::-1]
        pivots.append(np.where(top >= least, top, -1).max(axis=1))
    return own > np.quantile(np.concatenate(pivots), 0.95)


def thresholds():
    data, rows = jaxmt.datasets.golub(), []
    for name, (x, groups) in (("Golub", (data.x, data.groups == "AML")), ("50 × 22,000", with_effects(50, 22_000))):
        tests = jaxmt.resample(x, groups, statistic="t")
        rows.append(
            row(f"FDP threshold, {name}", partial(tests.correct, gamma=0.05), partial(fdp_in_numpy, x, groups, 10_000))
        )
        rows.append(row("its bound, against that threshold", tests.posthoc, partial(tests.correct, gamma=0.05), 1))
    show("After resample", AGAINST, rows)


def bh_in_numpy(reps, batch=16):
    for _ in range(reps // batch):
        x = RNG.standard_normal((batch, 2, 10, 1000), np.float32)
        x[:, 1, :, :100] += 1
        means, variances = x.mean(axis=2), x.var(axis=2, ddof=1) / 10
        df = 9 * variances.sum(axis=1) ** 2 / (variances**2).sum(axis=1)
        p = 2 * stdtr(df, -np.abs(means[:, 1] - means[:, 0]) / np.sqrt(variances.sum(axis=1)))
        ordered = np.sort(p, axis=1)
        (p <= np.where(ordered <= np.arange(1, 1001) * 5e-5, ordered, 0).max(axis=1, keepdims=True)).sum(axis=1)


def traced(reps=2048, studies=200):
    def draw(key):
        null, groups = jnp.arange(1000) >= 100, np.arange(20) >= 10
        return {"p": jaxmt.fit(jax.random.normal(key, (20, 1000)) + jnp.outer(groups, ~null), groups).p, "null": null}

    ours = partial(jaxmt.simulate, "bh", jaxmt.models.Generated(draw), alpha=0.05, reps=reps)
    rows = [row(f"{reps:,} studies by fit and bh", ours, partial(bh_in_numpy, reps))]
    xs, groups = np.float32([with_effects(40, 3051)[0] for _ in range(studies)]), np.arange(40) % 2
    test = jax.jit(
        jax.vmap(
            lambda x, seed: (
                jaxmt.resample(x, groups, statistic="t", resamples=1000, seed=seed).correct(gamma=0.05).reject
            )
        )
    )
    by_numpy = lambda: [fdp_in_numpy(x, groups, 1000) for x in xs]  # noqa: E731
    rows.append(row(f"the FDP threshold in {studies} studies", partial(test, xs, np.arange(studies)), by_numpy, 1))
    show("Traced", AGAINST, rows)


def planning():
    data = jaxmt.datasets.golub()
    pilot, plans = jaxmt.models.Factor.from_pilot(data.x, data.groups, nulls=3051 - 150, effect=0), []
    seconds = once(lambda: plans.append(jaxmt.plan("fdp-permutation", pilot, alpha=0.05, effect_size=1.2)))
    x, groups = with_effects(2 * plans[0].sample_size, 3051)
    peer = 6 * once(lambda: [fdp_in_numpy(x, groups, 500) for _ in range(100)])
    header = "size", "power", "se", "cold s", "NumPy at one size s", "ratio"
    show(
        "A plan for the FDP threshold",
        header,
        [(plans[0].sample_size, plans[0].achieved, plans[0].achieved_se, seconds, peer, peer / seconds)],
    )


def tall():
    x, groups = with_effects(50_000, 4)

    def by_numpy():
        signs, values = np.float32(groups - 0.5), np.float32(x)
        return [RNG.permutation(signs) @ values for _ in range(2000)]

    ours = partial(jaxmt.resample, x, groups, resamples=2000, statistic="t")
    peak = in_fresh_process("with a covariate")["peak_gib"]
    show("Tall data", (*AGAINST, "GiB with a covariate"), [(*row("50,000 × 4", ours, by_numpy, 1), peak)])


def designs():
    def with_gaps(x, share):
        return np.where(RNG.random(x.shape) < share, np.nan, x)

    (x, groups), (paired, sides), (trial, arms) = (
        with_effects(40, 5000),
        with_effects(1000, 1000),
        with_effects(4834, 16),
    )
    pairs, strata = (np.arange(1000) // 2).astype(str), RNG.zipf(1.3, 4834).clip(max=69).astype(str)
    omit, rows = {"nan_policy": "omit", "statistic": "t"}, []
    for name, values, complete, labels, options in (
        ("moderated, 40 × 5,000", x, x, groups, {"statistic": "moderated"}),
        ("a fifth missing, 40 × 5,000", with_gaps(x, 0.2), x, groups, omit),
        ("500 pairs of 1,000 features", paired, paired, sides, {"blocks": pairs, "covariates": pairs}),
        (
            "4,834 × 16 in 69 strata, with gaps",
            with_gaps(trial, 0.5),
            trial,
            arms,
            {"blocks": strata, "covariates": strata} | omit,
        ),
    ):
        plain = partial(jaxmt.resample, complete, labels, statistic="t")
        rows.append(row(name, partial(jaxmt.resample, values, labels, **options), plain, 1))
    x, groups = with_effects(8, 20_000)
    x, design = with_gaps(x, 0.05), np.column_stack([np.ones(8), groups])
    by_loop = lambda: [np.linalg.lstsq(design[y == y], y[y == y]) for y in x.T]  # noqa: E731
    rows.append(
        row(
            "fit, moderated, against lstsq",
            partial(jaxmt.fit, x, groups, statistic="moderated", nan_policy="omit"),
            by_loop,
            1,
        )
    )
    show("Real designs against the plain t on complete data", AGAINST, rows)


PARTS = {part.__name__: part for part in (thresholds, traced, planning, tall, designs)}
warnings.simplefilter("ignore")
if sys.argv[1:] == ["with a covariate"]:
    x, groups = with_effects(50_000, 4)
    answer(n=jaxmt.resample(x, groups, covariates=RNG.normal(size=50_000), resamples=2000).n)
else:
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
