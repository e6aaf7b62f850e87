"""Data on which a claim would not hold get a warning, and their sound twins get none."""

import warnings
from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmt
from jaxmt.cli import main
from jaxmt.linear.diagnostics.far_tails import welch_error_rate

resample = partial(jaxmt.resample, resamples=2)
DOSE, COVARIATE = np.arange(30.0), np.sin(np.arange(32))
SUBJECTS = np.repeat(np.arange(24), np.repeat(np.arange(8, 0, -1), 3))


def two(first, second):
    return np.arange(first + second) >= first


def noise(spread, features=1000, seed=0):
    spread = np.ones(spread) if isinstance(spread, int) else spread
    return np.random.default_rng(seed).normal(size=(len(spread), features)) * spread[:, None]


@pytest.mark.parametrize(
    ("call", "spread", "advice"),
    [
        (partial(jaxmt.fit, groups=two(8, 24), covariates=COVARIATE), 2 - two(8, 24), "resample with errors='symm"),
        (partial(jaxmt.fit, groups=np.repeat([0, 1, 2], [8, 12, 12])), 2 - two(8, 24), "errors='symmetric'"),
        (partial(resample, predictor=DOSE**2), 1 + (DOSE / 29) ** 2, "give errors='symmetric'"),
        (partial(jaxmt.fit, groups=two(5, 20), statistic="t"), 1.2 - 0.2 * two(5, 20), "errors='independent'"),
        (partial(resample, predictor=np.exp(DOSE / 5)), 1 + np.exp((DOSE - 29) / 5), "no option"),
    ],
)
def test_a_spread_that_follows_what_is_tested(call, spread, advice):
    with pytest.warns(UserWarning, match=f"spread.*{advice}"):
        call(noise(spread))
    call(noise(len(spread)))


def test_subjects_whose_rows_follow_the_predictor():
    with pytest.warns(UserWarning, match="spread.*errors='symmetric'"):
        resample(noise(SUBJECTS.size), predictor=SUBJECTS * 1.0, subjects=SUBJECTS)


def test_welchs_error_rate_is_that_of_a_simulation():
    x = noise(20, 400_000)
    size = (stats.ttest_ind(x[:4], x[4:], equal_var=False).pvalue <= 0.05 / 50).mean()
    assert welch_error_rate(4, 16, 50) == pytest.approx(1 - (1 - size) ** 50, rel=0.08)
    with pytest.warns(UserWarning, match=r"4 against 16.*0\.54; use resample"):
        jaxmt.fit(x[:, :2000], two(4, 16))
    jaxmt.fit(x[:, :2000], two(10, 10))


def test_classical_intervals_take_the_smaller_groups_degrees_of_freedom():
    tests = resample(noise(25, 50), two(4, 21), resamples=99)
    with pytest.warns(UserWarning, match="Bonferroni"):
        lower, upper = tests.intervals()
    np.testing.assert_allclose((upper - lower) / 2, stats.t.isf(0.025 / 50, 3) * tests.fit.se)


def test_skew_that_the_design_does_not_cancel():
    generator = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="skewed.*errors='independent', which finds little"):
        jaxmt.fit(generator.exponential(size=(25, 1000)) - 1)
    events = generator.random((20_000, 10)) < 0.002
    with pytest.warns(UserWarning, match="skewed.*resample with statistic='t', which is exact"):
        jaxmt.fit(events, two(19_000, 1000))
    resample(events, two(19_000, 1000), statistic="t"), jaxmt.fit(events, two(10_000, 10_000))


@pytest.mark.parametrize("runs", [10, pytest.param(500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("law", [stats.norm, stats.t(3)])
def test_sound_data_seldom_get_a_warning(law, runs):
    designs = [{"groups": two(8, 22), "covariates": DOSE % 7}, {"predictor": DOSE**2}, {}, {"groups": DOSE % 3}]
    with warnings.catch_warnings(record=True, action="always") as caught:
        for seed in range(runs):
            for design in designs:
                jaxmt.fit(law.rvs(size=(30, 200), random_state=seed), **design)
    assert len(caught) <= np.ceil(0.02 * runs * len(designs))


def test_a_moderated_prior():
    x, moderated = noise(6, 2000), partial(jaxmt.fit, groups=two(3, 3), statistic="moderated")
    with pytest.warns(UserWarning, match="noisier than the moderated prior"):
        moderated(x * np.where(np.arange(2000) < 40, 3, 1))
    with warnings.catch_warnings(action="ignore"):
        with_constants = moderated(np.column_stack([x + 5, np.zeros((6, 900))]), trend=True)
    assert np.isnan(with_constants.p[2000:]).all()
    np.testing.assert_allclose(with_constants.p[:2000], moderated(x + 5, trend=True).p)
    np.testing.assert_allclose(moderated(x[:, :2]).p, stats.ttest_ind(x[:3, :2], x[3:, :2]).pvalue)


def test_intervals_that_ignore_uneven_blocks():
    batch, groups = np.repeat(["a", "b"], 10), np.repeat([0, 1, 0, 1], [8, 2, 2, 8])
    with pytest.warns(UserWarning, match="covariates="):
        resample(noise(20, 20), groups, blocks=batch, resamples=99).intervals()
    resample(noise(20, 20), groups, blocks=batch, covariates=batch, resamples=99).intervals()


def test_draws_on_another_scale():
    t, draws = np.array([1.1, -0.7, 0.4, 2.9]), noise(2000, 4)
    for statistic, own in ((t, 0.05 * draws), (0.02 * t, draws)):
        with pytest.warns(UserWarning, match="another scale"):
            jaxmt.from_draws(statistic, own)
    with pytest.warns(UserWarning, match="look like p-values"):
        jaxmt.from_draws(stats.norm.sf(t), stats.norm.sf(draws), sides=1)
    jaxmt.from_draws(0.05 * t, 0.05 * draws), jaxmt.from_draws(t + 12, draws)


def test_an_arm_that_is_dropped():
    subjects, visit = np.divmod(np.arange(40), 2)
    with pytest.warns(UserWarning, match="10 of 20 subjects are left out"):
        jaxmt.fit(noise(40, 3), predictor=(subjects < 10) * visit, subjects=subjects)


def test_numbers_that_restart_in_each_group():
    mouse = np.arange(48) // 4
    design = {"groups": mouse // 6, "subjects": mouse % 6}
    with pytest.warns(UserWarning, match="restart"):
        jaxmt.fit(noise(48, 50) + 2 * noise(12, 50, seed=1)[mouse], **design)
    jaxmt.fit(noise(48, 50) + 2 * noise(6, 50, seed=1)[mouse % 6], **design)


def test_copied_samples():
    copies = np.arange(30) // 3
    with pytest.warns(UserWarning, match="rows are identical"):
        jaxmt.fit(noise(10, 200)[copies], copies % 2)
    jaxmt.fit(noise(10, 200)[copies], copies % 2, subjects=copies), jaxmt.fit(noise(30, 3) > 0, copies % 2)


def test_logarithms_that_are_logged_again():
    logarithms = np.linspace(18, 28, 100) + 0.3 * noise(8, 100)
    with pytest.warns(UserWarning, match="logarithms"):
        jaxmt.fit(logarithms, two(4, 4), transform="log2")
    for raw in (2**logarithms, 1 + 0.1 * noise(8, 100)):
        jaxmt.fit(raw, two(4, 4), transform="log2")


@pytest.mark.parametrize("statistic", [lambda x, codes: jnp.median(x, axis=0), lambda x, codes: x[codes].mean(axis=0)])
def test_a_statistic_that_never_varies(statistic):
    with pytest.warns(UserWarning, match="same under every arrangement"):
        resample(noise(10, 5), two(5, 5), statistic=statistic, sides=1)


@pytest.mark.parametrize(("levels", "warns"), [([130, 7], True), ([130, 128], False)])
def test_a_long_table_of_several_parameters(tmp_path, capsys, levels, warns):
    subject, kind = np.divmod(np.arange(40), 2)
    values = np.take(levels, kind) + 5 * noise(40, 1)[:, 0]
    table = {"id": subject, "arm": np.where(subject < 10, "a", "b"), "kind": np.take(["x", "y"], kind), "AVAL": values}
    pd.DataFrame(table).to_csv(tmp_path / "long.csv", index=False)
    main(["fit", str(tmp_path / "long.csv"), "--group", "arm", "--subjects", "id", "--columns", "AVAL"])
    assert ("'kind' tells apart" in "".join(capsys.readouterr())) == warns


@pytest.mark.parametrize(
    "start", [b"HEADER RECORD*******LIBRARY HEADER", bytes(12) + b"\xc2\xea\x81\x60\xb3\x14\x11\xcf"]
)
def test_sas_files_are_named(tmp_path, start):
    (tmp_path / "file").write_bytes(start + bytes(100))
    with pytest.raises(ValueError, match=r"SAS.*read_sas"):
        jaxmt.read_table(tmp_path / "file")
