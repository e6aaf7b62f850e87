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
from jaxmt.power import counts, draws, engine, random
from jaxmt.power.models import AR1, Equicorrelated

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


@pytest.fixture
def engine_context():
    """What `simulate` sets around the compiled code."""
    with jax.numpy_rank_promotion("allow"):
        yield


@samplers
@pytest.mark.usefixtures("engine_context")
def test_an_improved_procedure_never_rejects_fewer_on_any_replicate(sampler):
    keys = random.threefry((np.uint32(1), np.uint32(2)), 0, jnp.arange(2048))
    thresholds, up = np.stack([0.5 * p.constants for p in EIGHT]), jnp.arange(8) < 4
    if sampler == "counts":
        found, void = jax.jit(lambda: counts.rejections(MODEL, keys, thresholds, up, (25, 3.0), 512))()
        assert not void
    else:
        scores = jax.vmap(lambda key: MODEL.scores(MODEL.noise(key), 25, 3.0))(keys)
        found, elsewhere = (
            jax.jit(draws.rejections, static_argnums=4)(scores, MODEL.cutoffs(thresholds), up, 25, cpu)
            for cpu in (True, False)
        )
        np.testing.assert_array_equal(found, elsewhere)
    assert np.all(found[1::2] >= found[::2])
    assert np.any(found[1::2] > found[::2])


@samplers
def test_the_chunk_size_changes_nothing(sampler, x64_off):
    results = [jaxmt.simulate(EIGHT, MODEL, alpha=0.5, reps=9001, sampler=sampler, chunk=chunk) for chunk in (None, 1)]
    assert results[0].rows() == results[1].rows()
    assert jaxmt.simulate(EIGHT, MODEL, alpha=0.5, reps=9001, sampler=sampler, seed=1).rows() != results[0].rows()


def test_a_short_trail_is_made_longer(monkeypatch):
    expected = jaxmt.simulate(EIGHT, MODEL, alpha=0.5, reps=300, sampler="counts")
    monkeypatch.setattr(counts, "FIRST_TRAIL_LENGTH", 8)
    assert jaxmt.simulate(EIGHT, MODEL, alpha=0.5, reps=300, sampler="counts").rows() == expected.rows()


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


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_accelerator_layout_lowers_and_agrees(platform, monkeypatch, x64_off, engine_context):
    seen, run = [], engine.run
    monkeypatch.setattr(engine, "run", lambda study, *rest: seen.append(study) or run(study, *rest))
    result = jaxmt.simulate(EIGHT, MODEL, alpha=0.5, reps=100)
    blocks = jax.jit(lambda study: engine.blocks_on_device(study, np.uint32(0), engine.Layout(64, 2, 0, cpu=False)))
    assert (
        "custom_call" not in jax.export.export(jax.jit(lambda: blocks(seen[0])), platforms=[platform])().mlir_module()
    )
    np.testing.assert_allclose(blocks(seen[0])[:, 0, 0, -1].sum(axis=0) / 100, result.rejections, rtol=1e-6)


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
        ({"procedures": "holm"}, "jaxmt.procedure"),
        ({"sampler": "magic"}, "sampler"),
    ],
)
def test_bad_input(change, cause):
    with pytest.raises(ValueError, match=cause):
        jaxmt.simulate(**({"procedures": EIGHT, "model": MODEL, "alpha": 0.5} | change))
