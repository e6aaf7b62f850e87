import io
import json

import numpy as np
import pandas as pd
import pytest

import jaxmt

SAMPLES = [f"s{at}" for at in range(9)]
SHEET = "sample,group\n" + "".join(f"{name},{10 if at < 5 else 2}\n" for at, name in enumerate(SAMPLES))


def test_posthoc(run, tmp_path):
    p = jaxmt.datasets.hedenfalk()
    frame = pd.DataFrame({"set": np.array(["a", "b", ""])[np.arange(p.size) % 3], "fc": np.sin(range(p.size)), "p": p})
    frame.to_csv(tmp_path / "in.csv")
    command = ["posthoc", tmp_path / "in.csv", "--method", "simes", "--alpha", 0.5, "--by", "set"]
    command += ["--select", "abs(fc)>0.3", "--select", "p<0.01"]
    summary = json.loads(run(*command, "--json", "-o", tmp_path / "out.csv")[1])
    bound, chosen = jaxmt.posthoc(p, "simes", alpha=0.5), (frame["fc"].abs() > 0.3) & (p < 0.01)
    assert (summary["n"], summary["largest"], summary["discoveries"]) == (3170, 63, bound.discoveries(chosen))
    assert {label: each["discoveries"] for label, each in summary["groups"].items()} == {
        label: bound.discoveries(chosen & (frame["set"] == label)) for label in "ab"
    }
    assert pd.read_csv(tmp_path / "out.csv")["selected"].equals(chosen)
    assert run(*command)[1].startswith(bound.statement(chosen))


@pytest.fixture
def matrix(tmp_path):
    x = np.random.default_rng(0).normal(size=(40, 9)).round(3) + 9 * np.outer(np.arange(40) < 6, np.arange(9) < 5)
    x[7, 2] = np.nan
    frame = pd.DataFrame(x, ["P", *map(str, range(39))], SAMPLES).assign(note="kinase")
    frame.to_csv(tmp_path / "x.tsv", sep="\t", index_label=False)
    return x


@pytest.mark.parametrize("sheet", [SHEET, "\n".join(SHEET.split()[:0:-1]).replace(",", "\t")])
def test_resample(run, tmp_path, matrix, sheet):
    (tmp_path / "sheet").write_text(sheet)
    command = "resample", tmp_path / "x.tsv", "--samples", tmp_path / "sheet"
    tests, summary = jaxmt.resample(matrix.T, np.arange(9) < 5), json.loads(run(*command, "--json")[1])
    expected = {"n": 39, "resamples": 126, "count": tests.correct().count, "largest": tests.posthoc().largest().sum()}
    expected["count_fdp"] = tests.correct(gamma=0.05).count
    assert expected.items() < summary.items()
    out = pd.read_csv(io.StringIO(run(*command)[1]), sep="\t", index_col=0)
    assert (out.index[0], out.columns[0], summary["count"]) == ("P", "note", 6)
    np.testing.assert_allclose(out["statistic"], tests.statistic)


def test_sign_flips_blocks_and_samples_left_out(run, tmp_path, matrix):
    assert json.loads(run("resample", tmp_path / "x.tsv", "--flip-signs", "--json")[1])["resamples"] == 2**9
    rows = (f"{name},{at // 2},{'NA' if at == 8 else at % 2}" for at, name in enumerate(SAMPLES))
    (tmp_path / "sheet").write_text("\n".join(["id,pair,arm", *rows]))
    options = "--samples", tmp_path / "sheet", "--group", "arm", "--blocks", "pair", "--json"
    summary = json.loads(run("resample", tmp_path / "x.tsv", *options)[1])
    assert (summary["resamples"], len(summary["warnings"])) == (2**4, 1)


@pytest.mark.parametrize(
    ("sheet", "cause"),
    [
        (SHEET + "s9,2\n", "no column for the samples 's9'"),
        (SHEET + "s1,2\n", "'s1' more than once"),
        (SHEET.replace("\n", ",x\n"), "--group"),
        (SHEET.replace("10", "2"), "only one group"),
        (SHEET + "note,2\n", "line 2, column 'note': 'kinase'"),
        ("sample,group\n0,a\n1,b\n", "transpose"),
    ],
)
def test_a_sheet_that_does_not_match(run, tmp_path, matrix, sheet, cause):
    (tmp_path / "sheet").write_text(sheet)
    status, out, err = run("resample", tmp_path / "x.tsv", "--samples", tmp_path / "sheet")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err
