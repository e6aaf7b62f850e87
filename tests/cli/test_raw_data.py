"""Matrices and sample sheets as people save them."""

import io
import json
import re
import shlex

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from oracles import real_file
from scipy import stats

import jaxmt

NAMES = [f"s{at}" for at in range(1, 9)]
HEADER = ",".join(["gene", *NAMES])
MATRIX = f"{HEADER}\ng1,1,2,3,4,11,12,13,15\n"
ROWS = [f"{name},{'ab'[at // 4]}" for at, name in enumerate(NAMES)]
SHEET = "\n".join(["sample,group", *ROWS])
DIFFERENCES = "g1,0.5,1.5,-0.25,2.5,1.25\ng2,-1.5,0.5,0.75,-2.5,0.25\n"


@pytest.fixture
def resample(run, tmp_path):
    def call(matrix, sheet=SHEET, *options):
        """The statistics and the summary, or else the error."""
        for name, content in (("matrix", matrix), ("sheet", sheet)):
            if isinstance(content, str | bytes):
                (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        design = ["--flip-signs"] if sheet is None else ["--samples", tmp_path / "sheet"]
        path = tmp_path / "matrix" if isinstance(matrix, str | bytes) else matrix
        status, out, err = run("resample", path, *design, *options, "--alpha", 0.5, "--json", "-o", tmp_path / "out")
        if status:
            return None, err
        return pd.read_csv(tmp_path / "out", sep="\t", low_memory=False)["statistic"].values, json.loads(out)

    return call


def semicolons(*rows):
    return "\n".join([HEADER.replace(",", ";"), *(f"g{at};{row}" for at, row in enumerate(rows))])


@pytest.mark.parametrize(
    ("matrix", "options", "warned"),
    [
        (f'{HEADER}\ng,900,950,980,990,"1,100","1,200","1,300","1,250"', [], True),
        (f'{HEADER}\ng,900,950,980,990,"1,100","1,200","1,300","1,250"', ["--decimal", "point"], False),
        (semicolons("900.0;950;980;990;1,100.00;1,200;1,300;1,250"), [], False),
        (semicolons("900;950;980;990;1.100,00;1.200;1.300;1.250"), [], False),
        (semicolons("900;950;980;990;1.100;1.200;1.300;1.250"), ["--decimal", "comma"], False),
        (semicolons("900;950;980;990;1 100;1\u00a0200;1'300;1\u202f250,0"), [], False),
        (semicolons("900,000;950,000;980,000;990,000;1,100,000;1,200,000;1,300,000;1,250,000"), [], False),
        (semicolons("0,9;0,95;0,98;0,99;1,100;1,200;1,300;1,250"), [], False),
        (semicolons("1,900;1,950;1,980;1,990;2,100;2,200;2,300;2,250"), [], False),
    ],
)
def test_thousands_separators(resample, matrix, options, warned):
    statistic, summary = resample(matrix, SHEET, *options)
    assert statistic[0] == pytest.approx(5.451, abs=1e-3)
    assert bool(summary["warnings"]) == warned


@pytest.mark.parametrize("row", ["900;950;980;990;1.100;1.200;1.300;1.250", "1;2;3;4;1,100;1,200;1,300;1,250"])
def test_a_mark_that_the_file_leaves_open(resample, row):
    assert "line 2, column 's5'" in (error := resample(semicolons(row))[1]) and "--decimal" in error


@pytest.mark.parametrize(
    "sheet",
    [
        "\n".join(["group,sample", *(",".join(row.split(",")[::-1]) for row in ROWS)]),
        "\n".join(['"","sample","group"', *(f'"{at + 1}",{row}' for at, row in enumerate(ROWS))]),
        "\n".join(["sample group", *(f"{at + 1} {row.replace(',', ' ')}" for at, row in enumerate(ROWS))]),
        SHEET.replace("\n", ",\n") + ",",
        "\n".join(["sample,group,Remarks", *(f"{row},fine" for row in ROWS)]),
        "\n".join(["sample,group,", *(row + "," + "redone" * (at == 2) for at, row in enumerate(ROWS))]),
        SHEET.replace("group", "b"),
        SHEET.upper(),
        "\n".join(ROWS),
        "Design of the study\n\n" + SHEET.replace("\n", "\n\n"),
        "Design, second batch\n" + SHEET,
        SHEET.replace(",", ";").encode("utf-16"),
        SHEET.replace(",a", ",none").replace(",b", ",null"),
        SHEET.replace(",a", ",0").replace(",b", ",1"),
    ],
    ids=range(14),
)
def test_sheets_as_people_keep_them(resample, sheet):
    statistic, summary = resample(MATRIX, sheet)
    assert (statistic[0], summary["warnings"]) == (pytest.approx(9.576, abs=1e-3), [])


@pytest.mark.parametrize("mark", ["NA", "#N/A", "N/A", "NaN", "<NA>", "", "na"])
def test_a_missing_group_leaves_the_sample_out(resample, mark):
    statistic, summary = resample(f"{HEADER},s9,s10\ng,1,2,3,4,11,12,13,15,7,8", f"{SHEET}\ns9,{mark}\ns10,{mark}")
    assert (statistic[0], summary["columns"], summary["warnings"]) == (pytest.approx(9.576, abs=1e-3), NAMES, [])


def test_a_sheet_without_samples(run, tmp_path):
    (tmp_path / "m.csv").write_text("id,a,b\ng,1,2\n")
    (tmp_path / "s.csv").write_text("sample,group\na,NA\nb,NA\n")
    assert (
        "no sample with an entry in the column 'group'"
        in run("resample", tmp_path / "m.csv", "--samples", tmp_path / "s.csv")[-1]
    )


def test_the_column_of_names_in_doubt(resample, run, tmp_path):
    sheet = "\n".join(["sample,group,mate", *(f"{row},{mate}" for row, mate in zip(ROWS, NAMES[::-1], strict=True))])
    assert "--sample" in resample(MATRIX, sheet)[1]
    assert resample(MATRIX, sheet, "--sample", "mate")[0][0] == pytest.approx(-9.576, abs=1e-3)
    (tmp_path / "sheet").write_text(SHEET)
    assert run("resample", tmp_path / "matrix", "--sample", tmp_path / "sheet")[0] == 0


@pytest.mark.parametrize(
    ("matrix", "warning"),
    [
        (
            f'!Series_title\t"x"\n!Sample_type{",a" * 8}\n!series_matrix_table_begin\n{MATRIX}!series_matrix_table_end',
            None,
        ),
        (f"#1.3\n1,8,1,1\nid,symbol,{','.join(NAMES)}\nage,na,1,1,2,3,5,8,9,9\ng1,A,1,2,3,4,11,12,13,15", None),
        (f"#1.2\n1,8\nName,Description,{','.join(NAMES)}\ng1,na,1,2,3,4,11,12,13,15", None),
        (f"Counts of run 7\n\n{MATRIX.upper()},,,\n", None),
        (f"{HEADER},flag,site\ng1,1,2,3,4,11,12,13,15\ng2,1,2,3,4,5,6,7,8,+", "2 rows have fewer cells"),
        (f"{HEADER},Length\ng1,1,2,3,4,11,12,13,15,1326", "'Length'"),
        (f"{MATRIX}Total,1,2,3,4,11,12,13,15", "'Total'"),
    ],
    ids=["GEO", "GCT 1.3", "GCT 1.2", "title", "MaxQuant", "featureCounts", "total"],
)
def test_matrices_as_programs_write_them(resample, matrix, warning):
    statistic, summary = resample(matrix)
    assert statistic[0] == pytest.approx(9.576, abs=1e-3)
    assert [warning in each for each in summary["warnings"]] == [True] * (warning is not None)


@pytest.mark.parametrize(
    ("matrix", "options", "warning"),
    [
        ("gene,d1,d2,d3,d4,d5\n" + DIFFERENCES, [], None),
        ("gene,1,2,3,4,5\n" + DIFFERENCES, [], None),
        ("entrez,d1,d2,d3,d4,d5\n" + DIFFERENCES.replace("g", ""), [], None),
        (
            "gene,start,end,d1,d2,d3,d4,d5\n" + DIFFERENCES.replace("g1", "g1,10,90").replace("g2", "g2,95,99"),
            [],
            "'start'",
        ),
        ("gene,x,d1,d2,d3,d4,d5\n" + DIFFERENCES.replace("g", "g,"), ["--columns", "d1", "d2", "D3", "d4", "d5"], None),
        ("d1,d2,d3,d4,d5\n" + DIFFERENCES.replace("g1,", "").replace("g2,", ""), [], "no identifiers"),
        (DIFFERENCES, [], "first row"),
    ],
)
def test_columns_for_sign_flips(resample, matrix, options, warning):
    statistic, summary = resample(matrix, None, *options)
    np.testing.assert_allclose(
        statistic, stats.ttest_1samp(np.genfromtxt(DIFFERENCES.split(), delimiter=",")[:, 1:], 0, 1)[0]
    )
    assert len(summary["columns"]) == 5
    assert [warning in each for each in summary["warnings"]] == [True] * (warning is not None)


def test_an_index_in_parquets_metadata(run, tmp_path):
    index = pd.RangeIndex(101, 104, name="gene")
    pd.DataFrame({"p": [0.01, 0.2, 0.3]}, index).to_parquet(tmp_path / "p.parquet")
    pd.DataFrame(np.sin(np.arange(18.0)).reshape(3, 6), index).add_prefix("d").to_parquet(tmp_path / "x.parquet")
    for command in (["correct", tmp_path / "p.parquet"], ["resample", tmp_path / "x.parquet", "--flip-signs"]):
        assert pd.read_csv(io.StringIO(run(*command)[1]), sep="\t")["gene"].tolist() == [101, 102, 103]


def test_polars_feather_and_a_folder_of_parts(tmp_path):
    frame = pl.DataFrame({"set": pl.Series(["a", "b", "a"], dtype=pl.Categorical), "p": [0.01, 0.2, 0.3]})
    frame.write_ipc(tmp_path / "in.feather")
    frame.to_pandas().to_parquet(tmp_path / "parts", partition_cols=["set"])
    (tmp_path / "parts" / "_SUCCESS").touch()
    for name in ("in.feather", "parts"):
        table = jaxmt.read_table(tmp_path / name)
        assert sorted(zip(table.values, table.text("set"), strict=True)) == [(0.01, "a"), (0.2, "b"), (0.3, "a")]
        table.write(table.correct("bh"), tmp_path / "out.parquet")


def test_a_folder_full_of_other_files_is_no_table(tmp_path):
    for folder in (tmp_path, tmp_path / "_temporary"):
        folder.mkdir(exist_ok=True)
        pd.DataFrame({"p": [0.01, 0.2]}).to_parquet(folder / "part-0.parquet")
    for number in range(1000):
        (tmp_path / f"{number}.txt").touch()
    assert jaxmt.read_table(tmp_path).values.tolist() == [0.01, 0.2]
    (tmp_path / "README").touch()
    with pytest.raises(ValueError, match="over 1,000 files that are not Parquet"):
        jaxmt.read_table(tmp_path)


def test_quotes_in_a_vcf_merge_no_rows():
    header = "##fileformat=VCFv4.2\n#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT study\n"
    rows = "".join(f"1 {at} . A C . PASS {info} LP {at + 1}\n" for at, info in enumerate(['"a', 'b"', "."]))
    assert jaxmt.read_table(io.BytesIO((header + rows).replace(" ", "\t").encode())).values.tolist() == [1, 2, 3]


def test_simulate_writes_as_correct_does(run, tmp_path):
    command = "simulate", "--n", 20, "--nulls", 10, "--effect", 3, "--method", "holm", "--reps", 100, "-o"
    expected = pd.read_csv(io.StringIO(run(*command, "-")[1]), sep="\t")
    readers = {"a.tsv": lambda path: pd.read_csv(path, sep="\t"), "a.parquet": pd.read_parquet}
    for name, read in (readers | {"a.csv.gz": pd.read_csv, "a.dat": pd.read_csv}).items():
        run(*command, tmp_path / name)
        pd.testing.assert_frame_equal(read(tmp_path / name), expected)
    status, _, error = run(*command, tmp_path, "--reps", 10**9)
    assert status == 2 and "is a folder" in error


@pytest.mark.parametrize(
    ("name", "marker", "features"),
    [
        ("featurecounts.txt", ".bam", 197),
        ("geo_series_matrix.txt", "GSM", 37),
        ("proteinGroups.txt", "LFQ intensity ", 389),
    ],
)
def test_real_matrices(resample, name, marker, features):
    path = real_file(f"matrices/{name}")
    header = next(line for line in path.read_text().splitlines() if line[:1] not in "!").replace('"', "").split("\t")
    sheet = "".join(f"{each}\t{at % 2}\n" for at, each in enumerate(header) if marker in each)
    assert resample(path, sheet)[1]["n"] == features
    if name == "featurecounts.txt":
        error = resample(path, real_file("matrices/featurecounts_design.csv").read_text())[1]
        assert "'WT__3_S3'" in error and "'WT__3_S3/add_read_group/WT__3_S3.bam'" in error


def sheet_with(**columns):
    return pd.DataFrame({"sample": NAMES} | columns).to_csv(index=False)


X, GROUPS = np.array([1, 2, 3, 4, 11, 12, 13, 15]), list("aaaabbbb")
DOSES = np.array([820, 860, 900, 960, 1040, 1100, 1200, 1250])
WRITTEN = [f"{dose:,}" for dose in DOSES]


def ols(tested, *others):
    return sm.OLS(X, np.column_stack([tested, np.ones(8), *others]).astype(float)).fit().tvalues[0]


@pytest.mark.parametrize(
    ("columns", "options", "expected"),
    [
        ({"dose": WRITTEN}, ["--predictor", "dose"], ols(DOSES)),
        ({"group": GROUPS, "dose": WRITTEN}, ["--covariates", "dose"], ols(X > 9, DOSES)),
        ({"dose": ["960"] * 4 + ["1,040"] * 4}, ["--group", "dose"], 9.576),
    ],
    ids=["predictor", "covariate", "group"],
)
def test_thousands_in_a_sheet(resample, columns, options, expected):
    statistic, summary = resample(MATRIX, sheet_with(**columns), *options)
    assert statistic[0] == pytest.approx(expected, abs=1e-3) and "--decimal comma" in summary["warnings"][0]
    assert resample(MATRIX, sheet_with(**columns), *options, "--decimal", "point")[1]["warnings"] == []
    assert resample(MATRIX, sheet_with(**columns), *options, "--decimal", "comma")[0][0] != pytest.approx(
        expected, abs=0.1
    )


def test_thousands_in_weights_and_conditions():
    text = pd.DataFrame({"p": np.linspace(0.01, 0.9, 8), "depth": WRITTEN}).to_csv(index=False).encode()
    for bound in ("1000", "1,000", "1 000"):
        table = jaxmt.read_table(io.BytesIO(text), weights="depth", where=f"depth>{bound}")
        assert (table.weights.tolist(), table.notes) == ([0] * 4 + DOSES[4:].tolist(), ())
    assert table.select("depth=1040").tolist() == (DOSES == 1040).tolist()
    german = jaxmt.read_table(io.BytesIO(b"p;w\n0,01;1,040\n0,5;820\n"), weights="w")
    assert german.weights.tolist() == [1.04, 820]


def test_a_code_for_missing_in_a_sheet(resample):
    matrix = f"{HEADER},s9\ng,1,2,3,4,11,12,13,15,7"
    sheet = SHEET.replace(",a", ",0").replace(",b", ",1") + "\ns9,-9.0"
    assert resample(matrix, sheet, "--na=-9", "--na=0")[0][0] == pytest.approx(9.576, abs=1e-3)
    ages = sheet_with(group=GROUPS, age=[0, 31, -9, 45, 52, 38, 61, 29])
    assert (
        "'age' is missing or infinite for the samples 's3';"
        in resample(MATRIX, ages, "--covariates", "age", "--na=-9", "--na=0")[1]
    )


def test_numbers_or_categories_in_a_sheet(resample):
    pair = np.tile([1, 2, 3, 4], 2)
    sheet, options = sheet_with(group=GROUPS, pair=pair), ("--covariates", "pair")
    statistic, summary = resample(MATRIX, sheet, *options)
    assert statistic[0] == pytest.approx(ols(X > 9, pair)) and "--categorical pair" in summary["warnings"][0]
    for flag, columns in (("--numeric", pair), ("--categorical", np.eye(4)[pair - 1, 1:])):
        statistic, summary = resample(MATRIX, sheet, *options, flag, "pair")
        assert (statistic[0], summary["warnings"]) == (pytest.approx(ols(X > 9, columns)), [])
    assert resample(MATRIX, sheet_with(group=GROUPS, pair=1.0 * pair), *options)[1]["warnings"] == []
    assert (
        "line 2, column 'group': 'a' is not a number"
        in resample(MATRIX, sheet, "--group", "pair", "--covariates", "group", "--numeric", "group")[1]
    )
    stored = pd.DataFrame({"sample": NAMES, "group": GROUPS, "pair": pd.Categorical(pair.astype(str))}).to_parquet()
    assert resample(MATRIX, stored, *options)[1]["covariates"] == ["'pair' as 4 categories"]
    dates = sheet_with(day=np.datetime64("2021-01-01") + DOSES)
    assert resample(MATRIX, dates, "--predictor", "day")[0][0] == pytest.approx(ols(DOSES))


ORDER = [5, 2, 8, 1, 4, 7, 3, 6]


@pytest.mark.parametrize(
    ("matrix", "sheet", "options"),
    [
        (MATRIX, sheet_with(group=GROUPS, fastq=[f"{name}_1.fq;{name}_2.fq" for name in NAMES]), []),
        (MATRIX, SHEET.replace(",", ":"), ["--samples-separator", ":"]),
        (
            MATRIX.replace("s", ""),
            '"","name","group"\n' + "".join(f"{row},00{at},{GROUPS[at - 1]}\n" for row, at in enumerate(ORDER, 1)),
            [],
        ),
        (
            MATRIX.replace("gene", "id"),
            SHEET.replace("sample,group", "id,drug").replace(",a", ",control").replace(",b", ",drug"),
            [],
        ),
        (pd.DataFrame({"id": NAMES[::-1], "g1": X[::-1]}).to_csv(index=False), SHEET, []),
        (
            f"{HEADER},s9\ng,1,2,3,4,11,12,13,15,7",
            "sample,group,ok\n" + ",y\n".join(ROWS) + ",y\ns9,a,n",
            ["--group", "group", "--where", "ok=y"],
        ),
    ],
    ids=["nf-core", "a given separator", "row numbers", "a group named like its column", "samples in rows", "where"],
)
def test_more_sheets(resample, matrix, sheet, options):
    statistic, summary = resample(matrix, sheet, *options)
    assert (statistic[0], summary["warnings"]) == (pytest.approx(9.576, abs=1e-3), [])


def test_the_summary_names_what_was_guessed(resample):
    summary = resample(MATRIX, sheet_with(dose=DOSES, plate=list("xyxyxyxy")))[1]
    assert summary["remarks"] == [
        "The sheet names the samples in column 'sample', and the groups are in column 'plate': 'x' (4), 'y' (4)."
    ]
    sheet = pd.DataFrame({"lane": list("11223344"), "sample": [f"t{at}" for at in range(8)], "group": GROUPS}).to_csv(
        index=False
    )
    assert "no column for the samples 't0'" in resample(MATRIX, sheet, "--group", "group")[1]
    numbered = pd.DataFrame({"name": list("stuvwxyz"), "group": GROUPS}, range(1, 9)).to_csv()
    assert "row numbers" in resample(MATRIX.replace("s", ""), numbered)[1]["warnings"][0]


def test_one_table_with_a_row_for_each_sample(run, tmp_path):
    table = pd.DataFrame({"year": [1] * 8 + [2], "arm": [*GROUPS, "a"], "y": [*X, 99], "z": [*-X, 0], "note": "fine"})
    table.to_csv(tmp_path / "trial.csv", index=False)
    for columns in ([], ["--columns", "y", "z"], ["--columns", "y:z"]):
        _, out, err = run("resample", tmp_path / "trial.csv", "--group", "arm", "--where", "year=1", *columns)
        found = pd.read_csv(io.StringIO(out), sep="\t", index_col="feature")["statistic"]
        assert found.to_dict() == pytest.approx({"y": 9.576, "z": -9.576}, abs=1e-3)
        assert "Each row is a sample, with 2 features: 'y', 'z'." in err and "warning" not in err


@pytest.mark.parametrize(
    ("rows", "count"),
    [
        (["N_unmapped,", "N_multimapping,", "N_noFeature,", "N_ambiguous,"], "4 rows"),
        (["REV__P1,", "REV__P2,", "CON__P3,", "P4,+", "__no_feature,"], "5 rows"),
        (["Label,"], "1 row"),
    ],
)
def test_rows_that_are_no_features_and_the_advice(resample, rows, count):
    matrix = "\n".join(
        [f"gene,Reverse,{','.join(NAMES)}", "g1,,1,2,3,4,11,12,13,15", *(f"{row},0,0,0,0,1,1,1,1" for row in rows)]
    )
    (warning,) = resample(matrix)[1]["warnings"]
    statistic, summary = resample(matrix, SHEET, *shlex.split(warning.partition(" give ")[2]))
    assert count in warning and (statistic.size, summary["warnings"]) == (1, [])


@pytest.mark.parametrize(
    ("name", "labels", "options", "warned"),
    [
        ("cage", "ppqqrrss", [], True),
        ("subject", "ppqqppqq", ["--blocks", "subject"], True),
        ("subject", "pqrspqrs", [], True),
        ("subject", "pqrspqrs", ["--blocks", "subject"], False),
        ("subject", "pqrstuvw", [], False),
        ("batch", "ppqqppqq", [], False),
        ("condition", "ppqqrrss", [], False),
    ],
)
def test_a_column_that_looks_like_subjects(resample, name, labels, options, warned):
    summary = resample(MATRIX, sheet_with(group=GROUPS, **{name: list(labels)}), "--group", "group", *options)[1]
    assert [f"{name!r} looks like subjects" in each for each in summary["warnings"]] == [True] * warned


@pytest.mark.parametrize(
    ("matrix", "sheet", "message"),
    [
        (b"\x89HDF\r\n\x1a\n\0\0", SHEET, "h5ad.*anndata"),
        ("%%MatrixMarket matrix coordinate real general\n1 8 1\n1 1 5\n", SHEET, "Matrix Market.*mmread"),
        (MATRIX, "8 2 1\n# a b\n0 0 0 0 1 1 1 1\n", "cls.*give a sheet"),
        *(
            (
                "gene,sample,value\n" + "".join(f"{gene},{name},1.5\n" for gene in "gh" for name in NAMES),
                sheet,
                "long table.*Pivot",
            )
            for sheet in (SHEET, None)
        ),
    ],
)
def test_other_formats_are_named(resample, matrix, sheet, message):
    assert re.search(message, resample(matrix, sheet)[1])


def test_a_pilots_bad_feature_is_named(run, tmp_path):
    (tmp_path / "pilot.csv").write_text(MATRIX + "g2" + ",5" * 8)
    assert "('g2') are constant" in run("plan", "--pilot", tmp_path / "pilot.csv", "--nulls", 1, "--effect-size", 1)[-1]


def test_fit_and_resample_take_the_options_of_real_designs(run, tmp_path):
    generator, table = np.random.default_rng(0), tmp_path / "trial.csv"
    x, arms, subjects = generator.normal(size=(36, 2)), np.arange(36) // 12, np.arange(36) // 2
    x[3, 0] = np.nan
    rows = (f"{arm},p{subject},{a},{b}" for arm, subject, (a, b) in zip(arms, subjects, x, strict=True))
    table.write_text("\n".join(["arm,patient,a,b", *rows]))
    options = (
        table,
        *["--group", "arm", "--columns", "a", "b", "--subjects", "patient", "--control", "0", "--nan-policy", "omit"],
    )
    expected = jaxmt.fit(x, arms, subjects=subjects, contrasts=0, nan_policy="omit")
    for command in ("fit", "resample"):
        status, _, err = run(command, *options, "-o", tmp_path / f"{command}.csv")
        found = np.genfromtxt(tmp_path / f"{command}.csv", delimiter=",", names=True, dtype=None)
        assert status == 0 and "the means of 12 subjects" in err
        assert found["contrast"].tolist() == ["1 - 0", "1 - 0", "2 - 0", "2 - 0"]
        np.testing.assert_allclose(found["effect"], expected.effect.ravel())
    assert run("correct", tmp_path / "fit.csv", "--method", "holm")[0] == 0
