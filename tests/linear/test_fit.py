"""`fit` against SciPy, statsmodels and limma, concretely and in a trace."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from oracles import ROOT
from scipy import stats

import jaxmt
from jaxmt import fit
from jaxmt.linear.student import tail_of_f

RNG = np.random.default_rng(0)
X, AGE, DOSE = RNG.normal(size=(24, 40)) * RNG.uniform(0.3, 3, 40) + 5, RNG.normal(size=24), RNG.normal(size=24)
TWO, THREE, BATCH = np.arange(24) % 5 > 2, np.arange(24) % 3, np.repeat(list("abcd"), 6)
GAPS, COVARIATES = np.where(RNG.random(X.shape) < 0.2, np.nan, X), {"age": AGE, "batch": BATCH}
del RNG  # a test that drew from it would depend on those before it
SUBJECTS = np.arange(24) // 4
close = partial(np.testing.assert_allclose, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("x", [X, GAPS], ids=["complete", "gaps"])
@pytest.mark.parametrize(("sides", "alternative"), [(2, "two-sided"), (1, "greater")])
def test_t_and_f_equal_scipys(x, sides, alternative):
    options = {"nan_policy": "omit", "alternative": alternative}
    for found, expected in (
        (fit(x, TWO, nan_policy="omit", sides=sides), stats.ttest_ind(x[TWO], x[~TWO], equal_var=False, **options)),
        (fit(x, TWO, statistic="t", nan_policy="omit", sides=sides), stats.ttest_ind(x[TWO], x[~TWO], **options)),
        (fit(x - 5, nan_policy="omit", sides=sides), stats.ttest_1samp(x, 5, **options)),
    ):
        close([found.statistic, found.p, found.df], [expected.statistic, expected.pvalue, expected.df])
        close(found.effect / found.se, found.statistic)
    close(fit(x, THREE, nan_policy="omit").p, stats.f_oneway(*(x[g == THREE] for g in range(3)), nan_policy="omit")[1])


@pytest.mark.parametrize("x", [X, GAPS], ids=["complete", "gaps"])
def test_regressions_equal_those_of_statsmodels(x):
    design = np.column_stack([DOSE, AGE, BATCH[:, None] == np.unique(BATCH)])
    found = fit(x, predictor=DOSE, covariates=COVARIATES, nan_policy="omit")
    for at in range(0, 40, 5):
        model = sm.OLS(x[:, at], design, missing="drop").fit()
        expected = model.params[0], model.bse[0], model.tvalues[0], model.df_resid, model.pvalues[0], model.nobs
        close(found.to_frame().iloc[at], expected)


@pytest.mark.parametrize(("gaps", "variant"), [(False, "plain"), (False, "trend"), (True, "plain"), (True, "trend")])
def test_the_moderated_t_equals_limmas(gaps, variant):
    """The values are from limma 3.54.1, on Golub's first 200 genes in four samples of each kind."""
    table, data = pd.read_csv(ROOT / "tests/data/limma.csv"), jaxmt.datasets.golub()
    table, x = table[(table.missing == gaps) & (table.variant == variant)], data.x[[0, 1, 2, 3, 27, 28, 29, 30], :200]
    x = np.where(np.array([list(each) for each in table.present]).T == "y", x, np.nan)
    found = fit(x, np.arange(8) > 3, statistic="moderated", trend=variant == "trend", nan_policy="omit")
    tested = ~np.isnan(found.p)
    assert tested.sum() >= 198
    np.testing.assert_allclose(
        np.array([found.statistic, found.p])[:, tested], table[["t", "p"]][tested].T, 1e-8, 1e-12
    )


def test_subjects_are_reduced_to_their_means_or_their_own_effects():
    arm, means = SUBJECTS % 2 == 1, pd.DataFrame(GAPS).groupby(SUBJECTS).mean().to_numpy()
    between = fit(GAPS, arm, subjects=SUBJECTS, statistic="t", nan_policy="omit")
    close(between.p, stats.ttest_ind(means[1::2], means[::2], nan_policy="omit").pvalue)
    design = np.column_stack([DOSE, AGE, np.ones(24)])
    slopes = [np.linalg.lstsq(design[each == SUBJECTS], X[each == SUBJECTS])[0][0] for each in range(6)]
    within = fit(X, predictor=DOSE, covariates={"age": AGE, "arm": arm}, subjects=SUBJECTS)
    close(within.p, stats.ttest_1samp(slopes, 0).pvalue)
    assert "the means of 6 subjects" in str(between) and "the own effects of 6 subjects" in str(within)


def test_contrasts_use_their_own_groups_and_keep_labels_and_shapes():
    frame, arms = pd.DataFrame(X, columns=[f"g{at}" for at in range(40)]), np.array(["b", "ctl", "a"])[THREE]
    found = fit(frame, arms, contrasts="ctl", covariates=AGE)
    assert found.p.index.tolist() == ["a - ctl", "b - ctl"] and found.p.columns.equals(frame.columns)
    kept = arms != "a"
    close(found.effect.loc["b - ctl"], fit(X[kept], arms[kept] == "b", covariates=AGE[kept]).effect)
    close(fit(X, arms, contrasts=[("ctl", "b")], covariates=AGE).effect[0], -found.effect.loc["b - ctl"])
    cube = fit(
        xr.DataArray(X.reshape(24, 5, 8), dims=["sample", "channel", "time"]), arms, contrasts="ctl", covariates=AGE
    )
    assert cube.p.dims == ("contrast", "channel", "time")
    close(cube.p.values.reshape(2, 40), found.p)


def test_transforms_follow_their_definitions():
    rng = np.random.default_rng(2)
    counts = rng.poisson(np.exp(rng.normal(3, 1, 40)) * rng.uniform(0.8, 1.2, (24, 1))) * (np.arange(40) > 0)
    logarithms = np.log(counts[:, counts.all(axis=0)])
    factors = np.exp(np.median(logarithms - logarithms.mean(axis=0), axis=1))
    found = fit(counts, TWO, transform="counts")
    close(found.p, fit(np.log2(counts / factors[:, None] + 1), TWO).p)
    close(fit(np.nan_to_num(2**GAPS), TWO, transform="log2", nan_policy="omit").p, fit(GAPS, TWO, nan_policy="omit").p)
    assert np.isnan(found.p[0]) and "size factors" in found.assumes
    assert "from the totals" in fit(counts[:, :6], TWO, transform="counts").assumes


def counts_with(depth=1.0, share_halved=0.0):
    means = np.exp(np.random.default_rng(1).normal(5, 1, 500))
    changed = np.where(np.arange(500) < 500 * share_halved, 0.5, 1) * depth
    return np.random.default_rng(2).negative_binomial(30, 30 / (30 + means * np.where(TWO[:, None], changed, 1)))


def counts_with_weak_effects(seed, signs):
    """BH finds few of them."""
    noise, effects = np.random.default_rng(seed).normal(size=(24, 2000)), np.resize(signs, 2000) * 0.9
    return np.exp(6 + 0.2 * (noise + np.outer(TWO, effects))).round()


@pytest.mark.parametrize("seed", range(3))
def test_weak_effects_get_a_warning_only_if_they_shift_the_size_factors(seed):
    assert fit(counts_with_weak_effects(seed, [1, -1, 0, 0, 0, 0, 0, 0, 0, 0]), TWO, transform="counts").p.min() < 1e-3
    with pytest.warns(UserWarning, match="mostly in one direction"):
        fit(counts_with_weak_effects(seed, [1, 0, 0, 0, 0]), TWO, transform="counts")


def test_low_counts_that_agree_by_chance_get_a_warning_whose_advice_works():
    groups, means = np.arange(6) >= 3, np.geomspace(0.3, 300, 2000)
    counts = np.column_stack([groups, np.random.default_rng(0).poisson(means, (6, 2000))])
    with pytest.warns(UserWarning, match="mean count under 5.* trend"):
        assert jaxmt.correct(fit(counts, groups, transform="counts", statistic="t").p, "holm").reject[0]
    moderated = fit(counts, groups, transform="counts", statistic="moderated", trend=True)
    assert jaxmt.correct(moderated.p, "holm").count == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(counts_with(depth=0.5), TWO, transform="counts"), "differ in depth"),
        (lambda: fit(counts_with(share_halved=0.2), TWO, transform="counts"), "mostly in one direction"),
        (lambda: fit(np.where(TWO[:, None], GAPS, X), TWO, nan_policy="omit"), "share of gaps"),
        (
            lambda: fit(X, np.arange(24) > 5, subjects=[0, 0, 1, 1, 2, 2, *np.arange(18) // 6 + 3]),
            "rows for each subject",
        ),
        (lambda: fit(X, np.arange(24) % 4 == 0, subjects=SUBJECTS), "few rows are compared with many"),
    ],
)
def test_doubts_get_a_warning(call, message):
    with pytest.warns(UserWarning, match=message):
        call()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": TWO, "trend": True}, "needs statistic='moderated'"),
        ({"statistic": "moderated", "trend": True}, "bare differences"),
        ({"groups": THREE, "contrasts": 7}, "none of the groups"),
        ({"groups": THREE, "contrasts": [(0, 0)]}, "two different groups"),
        ({"predictor": DOSE, "contrasts": 0}, "need groups"),
        ({"groups": THREE, "subjects": SUBJECTS}, "give contrasts"),
        ({"groups": np.arange(24) > 13, "subjects": SUBJECTS}, "only 1 of 6"),
        (
            {"x": GAPS, "groups": SUBJECTS > 2, "subjects": SUBJECTS, "covariates": AGE, "nan_policy": "omit"},
            "averaged",
        ),
        ({"x": -X, "groups": TWO, "transform": "log2"}, "no negative values"),
        ({"groups": TWO, "nan_policy": "drop"}, "nan_policy"),
        (
            {
                "x": np.vstack([GAPS, GAPS + 1]),
                "predictor": np.arange(48.0),
                "covariates": np.random.default_rng(1).random((48, 33)),
                "nan_policy": "omit",
            },
            "limit",
        ),
    ],
)
def test_what_has_no_meaning_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**{"x": X} | options)


@pytest.mark.every_jax
@pytest.mark.parametrize(
    ("x", "traced", "options"),
    [
        (X, {"groups": TWO}, {}),
        (X, {"predictor": DOSE, "covariates": np.column_stack([AGE, 2 * AGE])}, {"sides": 1}),
        (
            GAPS,
            {},
            {"groups": THREE, "covariates": COVARIATES, "nan_policy": "omit", "statistic": "moderated", "trend": True},
        ),
        (2**GAPS, {}, {"groups": np.arange(24) % 2, "subjects": SUBJECTS, "nan_policy": "omit", "transform": "log2"}),
        (counts_with()[:, :40], {}, {"groups": THREE, "contrasts": 0, "transform": "counts"}),
    ],
)
def test_a_traced_call_equals_the_concrete_one(x, traced, options):
    found = jax.jit(lambda x, traced: fit(x, **traced, **options))(x, traced)
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(fit(x, **traced, **options)), 1e-8, 1e-12)


@pytest.mark.integration
def test_gradients_agree_with_differences_and_ignore_a_feature_that_cannot_be_tested():
    rng = np.random.default_rng(1)
    x, direction = np.where(np.arange(40) == 3, np.nan, X), rng.normal(size=X.shape)

    def total(x):
        return sum(jnp.nansum(fit(x, TWO, statistic=name).p) for name in ("welch", "moderated"))

    slope = (jax.jit(jax.grad(total))(x) * direction).sum()
    np.testing.assert_allclose(slope, (total(x + 1e-6 * direction) - total(x - 1e-6 * direction)) / 2e-6, 1e-5)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-3), ("float64", 1e-10)])
@pytest.mark.parametrize("numerator_df", [1, 2, 11])
def test_traced_p_values_are_right_far_into_the_tail(dtype, tolerance, numerator_df):
    df, root = np.meshgrid([1, 1.5, 3, 9.3, 40, 1e3, 1e6], np.append(0, np.geomspace(1e-3, 1e4, 200)))
    df, root = df.astype(dtype), root.astype(dtype)
    expected = stats.f.sf(root.astype(float) ** 2, numerator_df, df.astype(float))
    if numerator_df == 1:  # an older SciPy's F is off by 1e-8 at a million degrees of freedom, and its t is not
        expected = 2 * stats.t.sf(root.astype(float), df.astype(float))
    found = jax.jit(tail_of_f, static_argnums=3)(root, np.array(numerator_df, dtype), df, numerator_df)
    np.testing.assert_allclose(
        found[expected > 1e-30], expected[expected > 1e-30], max(tolerance, 1e-9 * (numerator_df > 1))
    )
