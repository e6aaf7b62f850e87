import io
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracles import REFERENCE_POWER, assert_within_four_errors, count_rejections, four_procedures
from scipy import stats

import jaxmt
from jaxmt._jax.devices import Devices
from jaxmt.power.models import AR1, Equicorrelated
from jaxmt.power.simulation import counts, stepping

samplers = pytest.mark.parametrize("sampler", ["draws", "counts"])
EIGHT = [*four_procedures("su"), *four_procedures("sd")]
MODEL = Equicorrelated(50, 25, 3)


@samplers
@pytest.mark.parametrize(("suffix", "nulls", "effect", "powers", "best"), REFERENCE_POWER)
def test_estimates_agree_with_the_exact_values(suffix, nulls, effect, powers, best, sampler, x64_off):
    result = jaxmt.simulate(EIGHT, Equicorrelated(50, nulls, effect), alpha=0.5, reps=40_000, sampler=sampler)
    part = slice(0, 4) if suffix == "su" else slice(4, 8)
    assert_within_four_errors(result.power[part], result.power_se[part], powers, 1e-4)
    if nulls == 25:
        assert_within_four_errors(result.error[0], result.error_se[0], 0.06728)
        assert_within_four_errors(result.fdr[0], result.fdr_se[0], 0.01696)


@pytest.mark.parametrize("n", [7, 700])
@pytest.mark.integration
def test_every_measure_equals_a_plain_loop_over_the_replicates(n):
    model, reps = Equicorrelated(n, n // 2, 2.5), 301
    procedures = [jaxmt.procedure("fdp-rs-su", n, gamma=0.29, k=2), jaxmt.procedure("fdr-gr-sd", n)]
    result = jaxmt.simulate(procedures, model, alpha=[0.5, 0.2], reps=reps, seed=5)
    sample = np.asarray(jax.vmap(lambda r: model.sample(jax.random.fold_in(jax.random.key(5), r)))(jnp.arange(reps)))
    for j, (procedure, alpha, percent, k) in enumerate(zip(procedures, [0.5, 0.2], [29, 5], [2, 1], strict=True)):
        r = np.array([count_rejections(p, alpha * procedure.constants, procedure.step) for p in sample])
        v = np.array([np.sum(np.argsort(p)[:count] < model.nulls) for p, count in zip(sample, r, strict=True)])
        expected = {
            "power": (r - v) / (n - model.nulls),
            "fdr": v / np.maximum(r, 1),
            "fwer": v >= k,
            "exceedance": 100 * v > percent * r,
            "rejections": r,
        }
        expected["error"] = expected["fdr"] if j else expected["fwer"] & expected["exceedance"]
        for name, values in expected.items():
            assert getattr(result, name)[j] == pytest.approx(values.mean(), rel=1e-6)
            assert getattr(result, f"{name}_se")[j] == pytest.approx(stats.sem(1.0 * values), rel=1e-5)


@samplers
def test_an_improved_procedure_never_rejects_fewer_on_any_replicate(sampler, x64_off):
    result = jaxmt.simulate(EIGHT, MODEL, alpha=0.5, reps=2048, sampler=sampler, keep=True)
    for found in (result.false_rejections, result.true_rejections):
        assert np.all(found[1::2] >= found[::2])
        assert np.any(found[1::2] > found[::2])


def test_kept_replicates_give_the_estimates_and_the_paired_error(x64_off):
    result = jaxmt.simulate(EIGHT, MODEL, alpha=0.5, reps=5000, keep=True)
    false, true = result.false_rejections, result.true_rejections
    assert false.shape == true.shape == (8, 5000)
    np.testing.assert_allclose(result.fdr, (false / np.maximum(false + true, 1)).mean(axis=1))
    gain, paired = (true[1] - true[0]) / 25, result.difference("fdp-bh-su-mod", 0)
    assert (paired.value, paired.se) == pytest.approx((gain.mean(), stats.sem(gain)))
    assert str(paired) == f"{gain.mean():.4f} ({stats.sem(gain):.4f})"
    with pytest.raises(ValueError, match="one of"):
        result.difference("holm", 0)


def test_a_grid_over_rho_equals_its_points(x64_off):
    grid = jaxmt.sweep(EIGHT, MODEL, alpha=0.5, rhos=[0, 0.9], nulls=[5, 10, 20], reps=300, keep=True)
    assert (grid.power.shape, grid.true_rejections.shape) == ((2, 3, 1, 8), (2, 3, 1, 8, 300))
    point = jaxmt.simulate(EIGHT, Equicorrelated(50, 10, 3, 0.9), alpha=0.5, reps=300)
    np.testing.assert_array_equal(grid.power[1, 1, 0], point.power)
    assert grid.difference(1, 0).se[1, 1, 0] == point.difference(1, 0).se
    assert grid.rows()[-1]["rho"] == 0.9


def test_an_effect_for_each_false_hypothesis(x64_off):
    effects = np.linspace(0.1, 5, 30)
    model, z = Equicorrelated(50, 20, effects), stats.norm.isf(0.05 / 100)
    result = jaxmt.simulate("bonferroni", model, alpha=0.05)
    assert_within_four_errors(result.power, result.power_se, stats.norm.sf([z - effects, z + effects]).sum() / 30)
    with pytest.raises(ValueError, match="each of the 30"):
        Equicorrelated(50, 20, effects[1:])
    with pytest.raises(ValueError, match="one effect"):
        jaxmt.exact(EIGHT[0], model, alpha=0.05)


def test_nearby_sizes_and_other_lists_of_methods_compile_nothing(caplog, x64_off):
    jaxmt.simulate(EIGHT, MODEL, alpha=0.5, reps=10)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        jaxmt.simulate(["holm", "by", "kfwer-rs-sd"], Equicorrelated(61, 3, 1, 0.1), alpha=0.1, k=2, se=0.01)
    assert "ompil" not in caplog.text


@samplers
def test_the_chunk_size_changes_nothing(sampler, x64_off):
    results = [jaxmt.simulate(EIGHT, MODEL, alpha=0.5, reps=9001, sampler=sampler, chunk=chunk) for chunk in (None, 1)]
    assert results[0].rows() == results[1].rows()
    assert jaxmt.simulate(EIGHT, MODEL, alpha=0.5, reps=9001, sampler=sampler, seed=1).rows() != results[0].rows()


@pytest.mark.integration
def test_a_short_trail_is_made_longer(monkeypatch):
    expected = jaxmt.simulate(EIGHT, MODEL, alpha=0.5, reps=300, sampler="counts")
    monkeypatch.setattr(counts, "FIRST_TRAIL_LENGTH", 8)
    assert jaxmt.simulate(EIGHT, MODEL, alpha=0.5, reps=300, sampler="counts").rows() == expected.rows()


@pytest.mark.integration
def test_counts_at_a_million_against_a_closed_form():
    n = 10**6
    result = jaxmt.simulate(
        [jaxmt.procedure(m, n) for m in ("bonferroni", "bh")],
        Equicorrelated(n, n - 1000, 5, 0),
        alpha=0.05,
        reps=5000,
        sampler="counts",
    )
    assert_within_four_errors(result.power[0], result.power_se[0], stats.norm.sf(stats.norm.isf(0.025 / n) - 5))
    assert_within_four_errors(result.error, result.error_se, [1 - (1 - 0.05 / n) ** (n - 1000), 0.05 * 0.999])


@pytest.mark.parametrize(("reps", "alpha"), [(4_000_000, 1e-4), pytest.param(10**8, 5e-7, marks=pytest.mark.slow)])
@pytest.mark.integration
def test_long_runs_stay_accurate(reps, alpha, x64_off):
    result = jaxmt.simulate(jaxmt.procedure("bonferroni", 10), Equicorrelated(10, 9, 50, 0), alpha=alpha, reps=reps)
    assert (result.power[0], result.power_se[0]) == (1, 0)
    assert_within_four_errors(result.error, result.error_se, 0.9 * alpha)


def test_a_sweep_equals_its_points_and_compiles_once(caplog, tmp_path, x64_off):
    jaxmt.simulate(EIGHT, MODEL, alpha=0.5, reps=10)
    sweep = jaxmt.sweep(EIGHT, MODEL, alpha=0.5, nulls=[0, 20, 50], effects=[1, 3], reps=500)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        points = [
            jaxmt.simulate(EIGHT, Equicorrelated(50, i, d), alpha=0.5, reps=500) for i in (0, 20, 50) for d in (1, 3)
        ]
    assert "Compiling" not in caplog.text
    pd.testing.assert_frame_equal(
        sweep.to_frame(), pd.concat([point.to_frame() for point in points], ignore_index=True)
    )
    assert np.isnan(sweep.power[2]).all()
    assert sweep.to_csv(tmp_path / "out.csv") == (tmp_path / "out.csv").read_text()
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(sweep.to_csv())), sweep.to_frame())


def test_one_replicate_and_a_progress_bar(capsys, x64_off):
    result = jaxmt.simulate(EIGHT, MODEL, alpha=0.5, reps=1, progress=True)
    assert np.isnan(result.power_se).all()
    assert "simulate" in capsys.readouterr().err


@samplers
@pytest.mark.integration
def test_the_accelerator_layout_agrees(sampler, monkeypatch, calls_of, x64_off):
    sorts = calls_of(stepping, "deciding")
    methods = [*EIGHT, *(["hommel", "storey"] if sampler == "draws" else [])]
    expected = jaxmt.simulate(methods, MODEL, alpha=0.5, reps=700, sampler=sampler)
    assert bool(sorts) == (sampler == "draws")
    sorts.clear()
    monkeypatch.setattr(Devices, "cpu", False)
    assert jaxmt.simulate(methods, MODEL, alpha=0.5, reps=700, sampler=sampler).rows() == expected.rows()
    assert not sorts


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"reps": 0}, "reps"),
        ({"alpha": [0.1, 0.2]}, "alpha"),
        ({"alpha": 1}, "alpha"),
        ({"model": Equicorrelated(49, 1, 1)}, "n = 49"),
        ({"model": AR1(50, 1, 1), "sampler": "counts"}, "Equicorrelated"),
        ({"model": np.sin}, "Custom"),
        ({"procedures": []}, "empty"),
        ({"procedures": "hlom"}, "did you mean"),
        ({"procedures": np.sin}, "jaxmt.Rule"),
        ({"procedures": "hommel", "sampler": "counts"}, "fixed thresholds"),
        ({"se": 0}, "se"),
        ({"sampler": "magic"}, "sampler"),
    ],
)
def test_bad_input(change, cause):
    with pytest.raises(ValueError, match=cause):
        jaxmt.simulate(**({"procedures": EIGHT, "model": MODEL, "alpha": 0.5} | change))


@pytest.mark.every_jax
@pytest.mark.parametrize("nulls", [8000, 7100, 100])
@pytest.mark.integration
def test_wide_rows_decide_alike_however_many_are_rejected(nulls):
    model = Equicorrelated(8192, nulls, 5, 0.3)
    rules = [jaxmt.Rule(jaxmt.procedure(name, model.n).reject, jaxmt.FDR()) for name in ("bh", "fdp-bh-sd")]
    for name, rule in zip(("bh", "fdp-bh-sd"), rules, strict=True):
        study = jaxmt.simulate([name, rule], model, alpha=0.05, reps=200, keep=True)
        for found in (study.false_rejections, study.true_rejections):
            assert np.mean(found[0] != found[1]) <= 0.01  # the rule sees p-values, which round otherwise
