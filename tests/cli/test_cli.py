import csv
import json
import re
import subprocess
import sys

import pandas as pd
import pytest
from oracles import DATA, ROOT

import jaxmt
from jaxmt.methods import METHODS

HEDENFALK, BH1995 = (str(ROOT / "jaxmt" / "datasets" / name) for name in ("hedenfalk.txt", "bh1995.txt"))


def test_correct_writes_rows_and_a_summary(run, tmp_path):
    (tmp_path / "in.csv").write_text("gene;P\na;<0,01\nb;\nc;0,4\n")
    status, out, err = run("correct", tmp_path / "in.csv", "--method", "holm")
    assert (status, out) == (
        0,
        "gene\tP\tp_adjusted\trejected\na\t<0,01\t0.02\ttrue\nb\t\tNA\tfalse\nc\t0,4\t0.4\tfalse\n",
    )
    assert all(part in err for part in ("column 'P'", "plain p-values", "1 missing", "warning", "rejects 1 of 2"))


def test_json(run):
    summary = json.loads(run("correct", HEDENFALK, "--alpha", 0.5, "--json")[1])
    expected = {
        "method": "fdp-bh-sd-mod",
        "n": 3170,
        "missing": 0,
        "count": 7,
        "threshold": sorted(jaxmt.datasets.hedenfalk())[6],
    }
    assert expected.items() <= summary.items()
    assert json.loads(run("correct", HEDENFALK, "--method", "by", "--n", "5e9", "--json")[1])["threshold"] is None


def test_several_files_by_groups_with_weights(run, tmp_path):
    files = [tmp_path / "1.csv", tmp_path / "2.csv"]
    files[0].write_text("set,w,p\nA,1,0.02\nB,3,0.03\nC,1,-1\n")
    files[1].write_text("set,w,p\nA,1,0.6\nB,1,0\nD,1,0.001\n")
    options = "--method bh --by set --weights w --na -1 --where set!=D --k 2 --json -o"
    status, out, err = run("correct", *files, *options.split(), tmp_path / "out.parquet")
    summary, frame = json.loads(out), pd.read_parquet(tmp_path / "out.parquet")
    assert (status, summary["n"], summary["missing"], summary["count"]) == (0, 4, 1, 3)
    assert summary["groups"]["A"] == {"n": 2, "missing": 0, "count": 1, "threshold": 0.02}
    assert [sentence in err for sentence in summary["warnings"]] == [True, True]
    assert "each group alone" in summary["statement"]
    assert frame["source_file"].tolist() == [str(file) for file in files for _ in range(3)]
    assert frame["p_adjusted"].fillna(-1).tolist() == pytest.approx([0.04, 0.02, -1, 0.6, 0, -1])


def test_compare_is_the_papers_table(run):
    out = run("compare", BH1995, "--gamma", "1/10")[1]
    found = {line.split()[0]: line.split()[-1] for line in out.splitlines()[1:14]}
    rows = csv.DictReader((DATA / "rejections.csv").read_text().splitlines())
    assert {
        row["method"]: row["rejections"] for row in rows if (row["data"], row["q"]) == ("bh1995", "0.1")
    }.items() < found.items()
    assert {"holm", "fdp-free-sd", "fdp-blend-sd"} < set(found)
    assert "chosen beforehand" in out


def test_constants_are_printed_or_saved(run, tmp_path):
    assert (
        list(map(float, run("constants", "fdp-rs-sd", 15, "--k", 2)[1].split()))
        == jaxmt.procedure("fdp-rs-sd", 15, k=2).constants.tolist()
    )
    assert run("constants", "fdp-rs-sd", 15, "--k", 2, "-o", tmp_path / "saved")[0] == 0
    assert run("correct", BH1995, "--procedure", tmp_path / "saved") == run(
        "correct", BH1995, "--method", "fdp-rs-sd", "--k", 2
    )


def test_simulate(run, tmp_path):
    arguments = [
        "simulate",
        "--n",
        "10",
        "--nulls",
        "2",
        "8",
        "--effect",
        "3",
        "--method",
        "holm",
        "by",
        "--reps",
        "500",
        "--model",
        "ar1",
    ]
    status, out, _ = run(*arguments, "-o", tmp_path / "out.csv", "--plot", tmp_path / "out.png")
    assert (status, len(out.splitlines())) == (0, 5)
    assert [row["alpha"] for row in csv.DictReader((tmp_path / "out.csv").read_text().splitlines())] == [
        "0.5",
        "0.05",
    ] * 2
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.integration
def test_simulate_to_a_precision_over_rho_into_a_workbook(run, tmp_path):
    design = "simulate --n 10 --nulls 5 10 --effect 3 --rho 0 0.8 --method hommel storey --max-se 0.005"
    assert run(*design.split(), "-o", tmp_path / "out.xlsx", "--plot", tmp_path / "out.svg")[::2] == (0, "")
    frame = pd.read_excel(tmp_path / "out.xlsx")
    assert frame["rho"].tolist() == [0] * 4 + [0.8] * 4
    assert frame["power_se"].max() <= 0.005
    assert frame["power"].isna().sum() == 4


def test_plan(run):
    design = ["plan", "--n", "60", "--nulls", "30", "--effect-size", "2", "--method", "bonferroni"]
    assert json.loads(run(*design, "--json")[1])["sample_size"] == 12  # by the noncentral t
    assert run(*design)[1].startswith("12 observations in each of two groups")


@pytest.mark.parametrize(
    ("arguments", "idle"),
    [
        ("correct FILE --method bh --k 3", ["--k"]),
        ("correct FILE --method kfwer-rs-sd --k 3 --gamma 0.1", ["--gamma"]),
        ("correct FILE --k 3 --gamma 0.1", []),
        ("constants holm 5 --max-seconds 1", ["--max-seconds"]),
        ("simulate --n 10 --nulls 5 --effect 1 --reps 9 --method bh --gamma 0.1 --k 2", ["--k"]),
    ],
)
def test_an_option_without_effect_gets_a_warning(run, arguments, idle):
    err = run(*(BH1995 if word == "FILE" else word for word in arguments.split()))[2]
    assert re.findall(r"warning: (\S+) has no effect", err) == idle


def test_methods(run):
    lines = {line.split()[0]: line for line in run("methods")[1].splitlines() if line}
    assert all(("any dependence" in lines[name]) == (method.assumes is None) for name, method in METHODS.items())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "COMMAND"),
        ("correct nowhere.csv", "nowhere.csv"),
        ("correct .", "directory"),
        ("correct FILE FILE", "same file"),
        ("correct FILE --alpha 2", "alpha"),
        ("correct FILE --alpha x", "alpha"),
        ("correct FILE --gamma 1", "gamma"),
        ("correct FILE --k 0", "k must"),
        ("correct FILE --n 3", "n = 3"),
        ("correct FILE --method hlom", "did you mean"),
        ("correct FILE --procedure FILE", "not a saved"),
        ("correct FILE -o nowhere/out.csv", "folder"),
        ("correct FILE -o out.pdf", "cannot write"),
        ("constants fdp-bh-sd-mod 1e9", "limit"),
        ("simulate --n 5 --nulls 6 --effect 1", "nulls"),
        ("simulate --n 5 --nulls 2 --effect 1 --model t", "--df"),
    ],
)
def test_bad_input_exits_with_two_and_one_line(run, arguments, cause):
    status, out, err = run(*(BH1995 if word == "FILE" else word for word in arguments.split()))
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


def test_standard_input_and_a_closed_pipe():
    command = [sys.executable, "-m", "jaxmt", "correct", "-", "--method", "bh"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdin.write(b"0.5\n" * 100_000)
        process.stdin.close()
        assert process.stdout.readline() == b"p\tp_adjusted\trejected\n"
        process.stdout.close()
        assert process.stderr.read() == b""


@pytest.mark.parametrize("arguments", [["--help"], ["methods"], ["correct", HEDENFALK]])
def test_jax_is_not_imported_without_need(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxmt", *arguments],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "jaxmt.cli" in imported
    assert "jax" not in imported


@pytest.mark.integration
def test_importing_changes_no_setting_and_starts_no_back_end():
    program = (
        "import jax; before = dict(jax.config.values); from jaxmt import *; assert before == jax.config.values; "
        "jax.config.update('jax_num_cpu_devices', 3); print(jax.device_count('cpu'))"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout == "3\n"


def test_a_message_names_the_flag_here_and_the_argument_in_python(run, tmp_path):
    (tmp_path / "in.csv").write_text("id,P_LINREG,P_BOLT_LMM\na,0.1,0.2\n")
    with pytest.raises(ValueError, match=r"column=$") as error:
        jaxmt.read_table(tmp_path / "in.csv")
    assert str(error.value).replace("column=", "--column") in run("correct", tmp_path / "in.csv")[2]


def test_a_saved_graph_is_matched_to_the_rows(run, tmp_path):
    jaxmt.Graph.fixed_sequence(3, ["survival", "response", "pain"]).save(graph := tmp_path / "graph.json")
    rows = "trial,endpoint,p\nA,pain,0.001\nA,survival,0.02\nB,survival,0.9\nA,response,NA\n"
    (table := tmp_path / "in.csv").write_text(rows)
    status, out, err = run("correct", table, "--graph", graph, "--where", "trial=A")
    assert status == 0
    assert [line.split("\t")[3:] for line in out.splitlines()[1:3]] == [["1", "false"], ["0.02", "true"]]
    assert "rejects 1 of 3" in err
    for text, message in (
        (rows, "'survival' more than once"),
        (rows.replace("pain", "Pain"), "no row for 'pain'"),
        (rows.replace("B,survival", "B,weight"), "also has 'weight'"),
        ("gene,p\na,0.1\nb,0.2\nc,0.3\n", "no column holds the graph's names"),
        ("0.1\n0.2\n", "a family has 2 p-values"),
    ):
        table.write_text(text)
        status, _, err = run("correct", table, "--graph", graph)
        assert status != 0
        assert message in err


def test_the_shortest_spelling_of_gamma_still_works(run):
    assert run("correct", BH1995, "--g", 0.2, "--json") == run("correct", BH1995, "--gamma", 0.2, "--json")
