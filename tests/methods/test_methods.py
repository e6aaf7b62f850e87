import csv

import numpy as np
import pytest
from oracles import DATA, explicit_lp, real_file, worst_case

import jaxmt
from jaxmt import FDP
from jaxmt.core.validity import largest_bound
from jaxmt.methods import METHODS, PAPER_METHODS

ASSUMING_NOTHING = [name for name, method in METHODS.items() if method.assumes is None]


@pytest.mark.parametrize(
    "row",
    list(csv.DictReader((DATA / "rejections.csv").read_text().splitlines())),
    ids=lambda row: "-".join(row.values()),
)
def test_the_papers_rejections(row, x64_off):
    p, q = getattr(jaxmt.datasets, row["data"])(), float(row["q"])
    alpha = q if row["method"].startswith("fdr") else 0.5
    assert jaxmt.correct(p, row["method"], alpha=alpha, gamma=q).count == int(row["rejections"])
    assert jaxmt.procedure(row["method"], p.size, gamma=q).count(p, alpha) == int(row["rejections"])


@pytest.mark.parametrize(
    ("name", "alpha", "expected"),
    [
        ("hedenfalk", 0.5, [20, 20, 17, 7]),
        ("fdrtool_pvalues.csv", 0.05, [34, 34, 29, 10]),
        ("fdrtool_pvalues.csv", 0.5, [105, 106, 133, 166]),
        ("files/deseq2_na_padj.csv", 0.05, [564, 645, 658, 666]),
    ],
)
def test_no_method_wins_everywhere(name, alpha, expected):
    p = jaxmt.datasets.hedenfalk() if name == "hedenfalk" else jaxmt.read_table(real_file(name)).values
    methods = "holm", "fdp-free-sd", "fdp-blend-sd", "fdp-bh-sd-mod"
    assert [jaxmt.correct(p, method, alpha=alpha).count for method in methods] == expected


@pytest.mark.parametrize(
    ("n", "expected"),
    [
        (3170, [68.3856352924, 5.0504768944, 64.8463299673, 3.7086533639]),
        (10**6, [168.4182989651, 9.8164344549, 163.7255385852, 8.4413128439]),
    ],
)
def test_rescaling_factors(n, expected):
    found = [1 / (n * jaxmt.procedure(f"fdp-{name}", n).constants[0]) for name in ("bh-su", "rs-su", "bh-sd", "rs-sd")]
    np.testing.assert_allclose(found, expected, rtol=2e-11)


@pytest.mark.parametrize("method", ASSUMING_NOTHING)
def test_every_method_is_valid_at_every_small_size(method):
    for n, gamma, k in [(1, 0.05, 1), (2, 0, 1), (3, 0.5, 7), (23, 0.29, 2), (60, 0.05, 1)]:
        procedure = jaxmt.procedure(method, n, gamma=gamma, k=k)
        assert largest_bound(procedure.constants, procedure.rate, procedure.step) == pytest.approx(1, abs=1e-12)
    procedure = jaxmt.procedure(method, 4, gamma=0.4, k=2 if method.startswith("kfwer") else 1)
    assert (
        max(worst_case(list(0.1 * procedure.constants), procedure.rate, procedure.step, i) for i in range(1, 5))
        <= 0.1 + 1e-9
    )


def test_all_of_the_papers_methods_stay_memoised_at_large_n():
    first = [jaxmt.procedure(method, 50_001) for method in PAPER_METHODS]
    assert all(jaxmt.procedure(procedure.name, 50_001) is procedure for procedure in first)


def test_known_constants():
    n, rank = 40, np.arange(1, 41)
    np.testing.assert_allclose(jaxmt.procedure("kfwer-rs-sd", n, k=3).constants, 3 / (n + 3 - np.maximum(rank, 3)))
    np.testing.assert_allclose(jaxmt.procedure("fdp-free-sd", n).constants[:19], 1 / (n + 1 - rank[:19]))
    guo_rao = max(i / n * (np.sum(1 / rank[: n - i + 1]) + (n - i) / (n - i + 1) - (n - i) / n) for i in rank)
    np.testing.assert_allclose(jaxmt.procedure("fdr-gr-sd", n).constants, rank / n / guo_rao)


def test_the_blend_is_the_lp_above_the_mean():
    free, best, blend = (jaxmt.procedure(f"fdp-{name}", 150).constants for name in ("free-sd", "bh-sd-mod", "blend-sd"))
    a = np.asarray(jaxmt.matrix(150, FDP(0.05), "down"))
    assert np.all(blend >= (free + best) / 2)
    assert (a @ blend).sum() == pytest.approx(explicit_lp(a, (free + best) / 2), rel=1e-8)
    assert (a @ free).sum() == pytest.approx(explicit_lp(a, np.zeros(150)), rel=1e-9)


@pytest.mark.parametrize(
    ("method", "n", "cause"),
    [
        ("fdp-bh-sd-mdo", 5, "did you mean 'fdp-bh-sd-mod'"),
        ("hommel", 5, "jaxmt.correct"),
        ("fdp-bh-sd-mod", 10**7, "use fdp-bh-sd instead"),
        ("fdp-bh-sd", 10**9, "holm"),
        ("holm", 2.5, "whole number"),
    ],
)
def test_refusals(method, n, cause):
    with pytest.raises(ValueError, match=cause):
        jaxmt.procedure(method, n)
