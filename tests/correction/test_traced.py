"""Everything that takes p-values traces, and gives what the concrete call gives."""

import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import QUICK_COMPILE

import jaxmt
from jaxmt.methods import METHODS

N, OPTIONS = 24, {"alpha": 0.3, "gamma": 0.2, "k": 2}
GENERATOR = np.random.default_rng(0)
P = np.vstack(
    [
        GENERATOR.random((30, N)) ** GENERATOR.integers(1, 12, (30, 1)),
        GENERATOR.integers(0, 12, (10, N)) ** 2 / 121,  # ties, zeros and ones
        GENERATOR.random((4, N)) ** 300,
    ]
)
GAPS = np.where(
    GENERATOR.random(P.shape) < np.linspace(0, 1.05, len(P))[GENERATOR.permutation(len(P)), None], np.nan, P
)
BOTH = np.vstack([P, GAPS])
WEIGHTS = GENERATOR.random(BOTH.shape) * (GENERATOR.random(BOTH.shape) < 0.85) + np.isnan(BOTH)
del GENERATOR  # a test that drew from it would depend on those before it
WEIGHTS[np.arange(len(BOTH)), np.isnan(BOTH).argmin(axis=1)] = 1
CLASSICAL = [name for name, method in METHODS.items() if not method.needs_static_n]
SOME = [*CLASSICAL, "fdp-bh-sd-mod", "kfwer-rs-su", "fdr-gr-sd"]
ENVELOPES = "robust", "simes", "fdp-bh-sd-mod", "fdp-rs-sd"


def quick(function):
    return jax.jit(function, compiler_options=QUICK_COMPILE)


def concrete(p, method, **options):
    """With a missing value as a 1 where n must be static."""
    static = METHODS[method].needs_static_n and "n" not in options
    one = 0 if "scale" in options else 1
    result = jaxmt.correct(
        np.nan_to_num(p, nan=one, posinf=np.inf, neginf=-np.inf) if static else p, method, axis=1, **options
    )
    return result, np.where(np.isnan(p), np.nan, result.adjusted)


def assert_as_concrete(found, p, method, **options):
    expected, adjusted = concrete(p, method, **options)
    np.testing.assert_allclose(found.adjusted, adjusted, 1e-10, 1e-13 if "scale" in options else 1e-300)
    np.testing.assert_array_equal(found.n, expected.n)
    np.testing.assert_array_equal(found.missing, np.isnan(p).sum(axis=1))
    if "scale" not in options:
        np.testing.assert_array_equal(found.reject, found.adjusted <= options["alpha"])
    clear = ~np.isclose(adjusted, options["alpha"], 1e-12).any(axis=1)
    np.testing.assert_array_equal(found.reject[clear], (expected.reject & ~np.isnan(p))[clear])
    np.testing.assert_allclose(found.threshold[clear], expected.threshold[clear], 1e-12)


@pytest.mark.parametrize(
    "method", [name if name in SOME else pytest.param(name, marks=pytest.mark.slow) for name in METHODS]
)
def test_every_method_under_jit_and_vmap(method):
    found = quick(jax.vmap(lambda p: jaxmt.correct(p, method, **OPTIONS)))(BOTH)
    assert_as_concrete(found, BOTH, method, **OPTIONS)
    assert str(found).partition("families")[2] == str(concrete(BOTH, method, **OPTIONS)[0]).partition("families")[2]


@pytest.mark.every_jax
@pytest.mark.parametrize("method", ["holm-sidak", "hommel", "storey", "guo-romano", "by", "fdp-bh-sd-mod"])
def test_a_log_scale_with_n_and_an_axis(method):
    with np.errstate(divide="ignore"):
        values, options = -np.log10(BOTH) * np.tile([1, 1, 30], N // 3), OPTIONS | {"scale": "neglog10", "n": 40}
    found = quick(lambda p: jaxmt.correct(p, method, axis=0, **options))(values.T)
    assert_as_concrete(jax.tree.map(jnp.transpose, found), values, method, **options)


@pytest.mark.parametrize("method", CLASSICAL)
def test_missing_values_leave_the_family_on_a_log_scale_too(method):
    with np.errstate(divide="ignore"):
        values, options = np.log(GAPS), OPTIONS | {"scale": "log"}
    found = quick(lambda p: jaxmt.correct(p, method, axis=1, **options))(values)
    assert_as_concrete(found, values, method, **options)


@pytest.mark.parametrize("method", ["bonferroni", "holm", "bh", "lehmann-romano", "fdp-bh-su"])
def test_traced_weights(method):
    found = quick(lambda p, w: jaxmt.correct(p, method, axis=1, weights=w, **OPTIONS))(BOTH, WEIGHTS)
    assert_as_concrete(found, BOTH, method, weights=WEIGHTS, **OPTIONS)


def test_concrete_weights_with_an_lp_a_procedure_and_pooled_axes():
    found = quick(lambda p: jaxmt.correct(p, axis=1, weights=WEIGHTS[:2], **OPTIONS))(P[:2])
    assert_as_concrete(found, P[:2], "fdp-bh-sd-mod", weights=WEIGHTS[:2], **OPTIONS)
    cube, procedure = GAPS[:6].reshape(3, 4, 12), jaxmt.procedure("holm", 36)
    pooled = partial(jaxmt.correct, method=procedure, axis=(0, 2))
    np.testing.assert_allclose(quick(pooled)(cube).adjusted, pooled(cube).adjusted, 1e-12)


@pytest.mark.every_jax
@pytest.mark.parametrize("method", ["hommel", "storey", "sidak", "guo-romano", "holm"])
def test_gradients_equal_finite_differences(method):
    p, weights = np.append(np.sort(P[1])[2:] / 9, [np.nan, 1]), WEIGHTS[0] if method == "holm" else None

    def total(p, weights):
        return jnp.nansum(jaxmt.correct(p, method, gamma=0.2, weights=weights).adjusted * np.arange(N))

    slopes, step = quick(jax.grad(total, (0, 1)))(p, weights), 1e-6 * np.sin(np.arange(N)) * (p < 1)
    assert all(np.isfinite(each).all() for each in jax.tree.leaves(slopes))
    assert np.asarray(slopes[0]) @ np.nan_to_num(step * p) == pytest.approx(
        float(total(p + step * p, weights) - total(p - step * p, weights)) / 2, 1e-5
    )
    if weights is not None:
        step = step * weights
        assert np.asarray(slopes[1]) @ step == pytest.approx(
            float(total(p, weights + step) - total(p, weights - step)) / 2, 1e-5
        )


def test_invalid_values_give_their_family_nan_and_no_claim():
    p, weights, alpha = np.tile([1e-4, 0.2, 0.5], (5, 1)), np.ones((5, 3)), np.full(5, 0.05)
    p[1, 2], weights[2, 1], weights[3], alpha[4] = 1.5, -0.1, 0, 1
    result = quick(jax.vmap(lambda p, w, a: jaxmt.correct(p, "bh", weights=w, alpha=a)))(p, weights, alpha)
    assert result.count.tolist() == [1, 0, 0, 0, 0] and np.isnan(result.adjusted[1:]).all()
    assert "4 of 5 families" in str(result) and "%" not in str(result)
    bound = quick(jaxmt.posthoc)(p[1])
    assert (bound.discoveries(), np.isnan(bound.fdp()), "%" in str(bound)) == (0, True, False)


@pytest.mark.every_jax
@pytest.mark.integration
def test_float32_prints_as_usual_and_a_rule_equals_its_method(x64_off):
    result = jax.jit(jaxmt.correct)(P[0].astype(np.float32))
    assert (result.adjusted.dtype, str(result)) == (np.float32, str(jaxmt.correct(P[0])))
    rules = [
        jaxmt.Rule(lambda p, a, m=m: jaxmt.correct(p, m, alpha=a).reject, jaxmt.FDR()) for m in ("hommel", "storey")
    ]
    study = jaxmt.simulate([*rules, "hommel", "storey"], jaxmt.models.Equicorrelated(50, 25, 2.5), alpha=0.1, reps=300)
    np.testing.assert_array_equal(study.rejections[:2], study.rejections[2:])


@pytest.mark.every_jax
@pytest.mark.parametrize("options", [{}, {"n": 30, "scale": "log"}], ids=["plain", "log"])
@pytest.mark.parametrize("method", ENVELOPES)
def test_posthoc(method, options):
    with np.errstate(divide="ignore"):
        values, subset = np.log(BOTH) if options else BOTH, np.arange(N) % 3 > 0

    def facts(bound, subset):
        return bound.discoveries(), bound.discoveries(subset), bound.fdp(subset), bound.largest(0.2), bound.curve()

    def traced(p, subset):
        bound = jaxmt.posthoc(p, method, alpha=0.31, gamma=0.2, **options)
        return bound, facts(bound, subset)

    stacked, found = quick(jax.vmap(traced, (0, None)))(values, subset)
    for a, b in zip(facts(jax.device_get(stacked), subset), found, strict=True):
        np.testing.assert_allclose(a, b, 1e-6)
    for p, *own, curve in zip(values, *jax.device_get(found), strict=True):
        missing = int(np.isnan(p).sum())
        n = {"n": N} if method.startswith("fdp") else {}
        *expected, short = facts(jaxmt.posthoc(p, method, alpha=0.31, gamma=0.2, **n | options), subset)
        for a, b in zip(own, expected, strict=True):
            np.testing.assert_allclose(a, b, 1e-6)
        assert curve.tolist() == [*short, *[short.max(initial=0)] * missing]
    assert f"in each of {len(values)} families" in str(stacked)


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda x: jaxmt.correct(P[0], weights=x), "use fdp-bh-sd(?!-)"),
        (lambda x: jaxmt.correct(x, groups=np.arange(N) % 2), "vmap"),
        (lambda x: jaxmt.correct(P[0], gamma=x[0]), "static"),
        (lambda x: jaxmt.correct(P[0], alpha=x), "vmap"),
        (lambda x: jaxmt.correct(P[0], jaxmt.Procedure(x, jaxmt.FDR(), "up")), "procedure.reject"),
        (lambda x: jaxmt.posthoc(x[None]), "vmap"),
        (lambda x: jaxmt.posthoc(x).discoveries(x.astype(int)), "mask"),
        (lambda x: jaxmt.posthoc(x).by(np.arange(N)), "mask"),
    ],
)
def test_what_cannot_be_traced_names_what_can(call, remedy):
    with pytest.raises(ValueError, match=remedy):
        jax.eval_shape(call, P[0])


@pytest.mark.every_jax
def test_traced_calls_export_for_cuda_without_a_callback():
    def everything(p):
        results = [jaxmt.correct(p, method) for method in ("fdp-bh-sd-mod", "hommel", "storey", "sidak")]
        return jax.tree.leaves(results), [jaxmt.posthoc(p, method).largest() for method in ("robust", "fdp-rs-sd")]

    assert "custom_call" not in jax.export.export(jax.jit(jax.vmap(everything)), platforms=["cuda"])(P).mlir_module()


def test_concrete_calls_import_no_jax():
    script = (
        "import sys, jaxmt; jaxmt.correct([0.1], 'hommel'); jaxmt.posthoc([0.1]).fdp(); assert 'jax' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize("n", [10**6, 10**7, 10**10])
@pytest.mark.integration
def test_float32_keeps_its_digits_at_a_large_n(n, x64_off):
    smallest = np.cumsum(np.random.default_rng(1).exponential(size=(3, 40)), axis=1) / n * [[1], [0.1], [1e-3]]
    p = smallest.astype(np.float32)

    def adjusted(p, n):
        results = [jaxmt.correct(p, name, n=n, axis=1, gamma=0.3) for name in CLASSICAL]
        return [result.adjusted for result in results], [result.reject for result in results]

    found, expected = jax.jit(adjusted, static_argnums=1, compiler_options=QUICK_COMPILE)(p, n), adjusted(p, n)
    np.testing.assert_allclose(found[0], expected[0], 1e-3, 1e-36)
    np.testing.assert_array_equal(found[1], expected[1])
