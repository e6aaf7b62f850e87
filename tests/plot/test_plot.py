import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from literal_graphs import random_graph
from matplotlib.figure import Figure

import jaxmt
from jaxmt import plot

ORIGINAL, IMPROVED = jaxmt.procedure("fdp-bh-sd", 15), jaxmt.procedure("fdp-bh-sd-mod", 15)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_ratio(ax):
    assert plot.ratio(ORIGINAL, IMPROVED, ax) is ax
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), IMPROVED.constants / ORIGINAL.constants)


def test_bounds(ax):
    assert plot.bounds(ORIGINAL, IMPROVED, ax) is ax
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), jaxmt.bounds(IMPROVED.constants, IMPROVED.rate, "down"))
    assert ax.lines[-1].get_linestyle() != ax.lines[-2].get_linestyle()


def test_thresholds(ax):
    p = jaxmt.datasets.bh1995()
    assert plot.thresholds(p[::-1], [ORIGINAL, IMPROVED], alpha=[0.1, 0.5], first=6, ax=ax) is ax
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines[1:]], [0.5 * IMPROVED.constants[:6], p[:6]])


def test_power(ax):
    sweep = jaxmt.sweep(
        [ORIGINAL, IMPROVED],
        jaxmt.models.Equicorrelated(15, 0, 1),
        alpha=0.5,
        nulls=[9, 0, 5],
        effects=[1, 3],
        reps=50,
    )
    assert plot.power(sweep, effect=3, ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[1].get_xydata().T, [[0, 5, 9], sweep.power[[1, 2, 0], 1, 1]])
    assert len(ax.collections) == 2
    plot.power(sweep, nulls=5, methods=[IMPROVED.name], baselines=[ORIGINAL.name], ax=ax)
    np.testing.assert_array_equal(ax.lines[2].get_ydata(), sweep.power[2, :, 1] - sweep.power[2, :, 0])
    with pytest.raises(ValueError, match="effect= or nulls="):
        plot.power(sweep, ax=ax)


def test_power_over_rho_says_what_each_method_promises(ax):
    model = jaxmt.models.Equicorrelated(15, 5, 2)
    sweep = jaxmt.sweep(["holm", "bh"], model, alpha=[0.5, 0.05], rhos=[0.8, 0], effects=[1, 3], reps=50)
    plot.power(sweep, effect=3, ax=ax)
    np.testing.assert_array_equal(ax.lines[1].get_xydata().T, [[0, 0.8], sweep.power[::-1, 0, 1, 1]])
    assert ax.get_legend_handles_labels()[1] == ["holm: FWER ≤ 0.5", "bh: FDR ≤ 0.05"]
    assert all(text in str(sweep) for text in ("FWER", "FDR", "0.05", "rho"))


def test_curve_and_volcano_show_the_bound():
    p = np.append(jaxmt.datasets.hedenfalk(), [0, np.nan])
    bound, effect = jaxmt.posthoc(p, "simes", alpha=0.5), np.arange(p.size) % 7 - 3.0
    line, dot, _ = plot.curve(bound, first=200).lines
    assert line.get_ydata()[1:].tolist() == bound.curve()[:200].tolist()
    assert dot.get_xdata() == [bound.largest().sum()]
    chosen = (effect > 0) & (p < 0.001)
    ax = plot.volcano(bound, effect, chosen)
    assert f"{chosen.sum()} selected, at least {bound.discoveries(chosen)} " in ax.get_title()
    assert np.isfinite(ax.lines[1].get_ydata()).sum() == chosen.sum()


def test_labels_are_shown_as_typed(ax):
    names = ["$5 (10%) vs $10", "_old"]
    pair = [
        jaxmt.Procedure(each.constants, each.rate, "down", name=name)
        for each, name in zip((ORIGINAL, IMPROVED), names, strict=True)
    ]
    assert [text.get_text() for text in plot.bounds(*pair, ax).get_legend().get_texts()] == names
    plot.ratio(*pair, ax).figure.draw_without_rendering()


def test_a_volcano_of_a_result_and_of_permutations(ax):
    x = np.random.default_rng(0).normal(size=(16, 50)) + 4 * np.outer(np.arange(16) % 2, np.arange(50) < 5)
    tests = jaxmt.resample(x, np.arange(16) % 2, resamples=200)
    for found in (tests.correct(), tests.posthoc()):
        marked = plot.volcano(found, np.arange(50), ax=ax).lines[-1]
        np.testing.assert_array_equal(marked.get_data(), [np.arange(5), tests.statistic[:5]])
    result = jaxmt.correct([0.001, 0.5, 0.01], "holm")
    np.testing.assert_allclose(plot.volcano(result, [1, 2, 3], ax=ax).lines[-1].get_data(), [[1, 3], [3, 2]])
    with pytest.raises(ValueError, match="its own rejections"):
        plot.volcano(result, [1, 2, 3], [0], ax=ax)


def test_a_graph_shows_its_weights_its_shares_and_what_was_rejected(ax):
    graph = jaxmt.Graph([0.8, 0.2, 0], [[0, 0.9999, 0.0001], [0.3, 0, 0.7], [0, 0, 0]], ["$a", "b", "c"])
    assert plot.graph(graph, jaxmt.correct(pd.Series({"c": 0.5, "b": 0.001, "$a": 0.5}), graph), ax) is ax
    texts = {text.get_text() for text in ax.texts}
    assert texts == {"", "$a\n0.8", "b\n0.2", "c\n0", "0.9999", "0.0001", "0.3", "0.7"}
    assert [patch.get_facecolor() != (1, 1, 1, 1) for patch in ax.patches] == [False, True, False]
    with pytest.raises(ValueError, match="the result must have shape"):
        plot.graph(graph, jaxmt.correct([0.1, 0.2]), ax)


@pytest.mark.parametrize(("n", "zeros"), [(1, 0), (2, 0), (8, 0), (8, 0.6)])
def test_no_two_labels_of_a_graph_overlap(n, zeros):
    ax = plot.graph(random_graph(n, 0, zeros=zeros))
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts if text.get_text()]
    plt.close(ax.figure)
    assert len(boxes) >= n
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_a_forest_keeps_its_title_in_sight_beside_long_names():
    names = [f"sp|P{number}|PROTEIN_YEAST;" * (1 + number) for number in range(12)]
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(10, 12)), columns=names)
    ax = plot.forest(jaxmt.resample(x, np.arange(10) % 2), top=8)
    ax.figure.draw_without_rendering()
    assert ax.title.get_window_extent().x1 < ax.figure.bbox.x1
    assert ax.bbox.width > 4 * ax.figure.dpi
    plt.close(ax.figure)


def test_looks_draws_the_bounds_and_each_path():
    looks = jaxmt.Looks(3, sides=2, names=["a", "b"])
    ax = jaxmt.plot.looks(looks, 0.05, [[0.5, 0.001], [0.3, np.nan]])
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    np.testing.assert_allclose(ax.lines[0].get_ydata(), looks.bounds(0.05)[0])
    np.testing.assert_allclose(lines["a"], [0.6745, 3.2905], atol=1e-4)
    assert len(lines["b"]) == 1 and [len(marks.get_offsets()) for marks in ax.collections] == [1, 0]


def test_clusters_are_marked_on_one_axis_or_two():
    draws, t = np.random.default_rng(0).normal(size=(99, 2, 4)), np.array([[0, 5, 6, 0], [0, 0, 4, 0]])
    (band,) = jaxmt.plot.clusters(jaxmt.from_draws(t[0], draws[:, 0]).clusters(threshold=2)).patches
    assert (band.get_x(), band.get_width()) == (0.5, 2)
    assert len(jaxmt.plot.clusters(jaxmt.from_draws(t, draws).clusters(threshold=2)).collections[1].get_segments()) == 8
    with pytest.raises(ValueError, match="one or two axes"):
        jaxmt.plot.clusters(jaxmt.from_draws(t[None], draws[:, None]).clusters(threshold=2))
