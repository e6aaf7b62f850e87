import csv
import datetime
import gzip
import io

import openpyxl
import pytest

from jaxmt import read_table

SOURCE = (
    '=name,code,fold,p\n=1+1,007,-1.5,0.01\n"a,""b""",1E5,-2e-3,NA\n@SEPT2,1.10,3,0.04\n-,12,4,0.30000000000000004\n'
)


def written(content, path, method="bonferroni", **options):
    table = read_table(io.BytesIO(content.encode() if isinstance(content, str) else content))
    table.write(table.correct(method, **options), path)
    return path


def test_tsv_is_verbatim(tmp_path):
    assert gzip.decompress(written(SOURCE, tmp_path / "out.tsv.gz").read_bytes()).decode().splitlines()[:4] == [
        "=name\tcode\tfold\tp\tp_adjusted\trejected",
        "=1+1\t007\t-1.5\t0.01\t0.030000000000000002\ttrue",
        'a,"b"\t1E5\t-2e-3\tNA\tNA\tfalse',
        "@SEPT2\t1.10\t3\t0.04\t0.12000000000000001\tfalse",
    ]


def test_csv_keeps_text_from_becoming_a_formula(tmp_path):
    rows = list(csv.reader(written(SOURCE, tmp_path / "out.csv").read_text().splitlines()))
    assert [row[0] for row in rows] == ["'=name", "'=1+1", 'a,"b"', "'@SEPT2", "'-"]
    assert [row[2] for row in rows[1:]] == ["-1.5", "-2e-3", "3", "4"]


def test_a_workbook_keeps_text_as_text(tmp_path):
    sheet = openpyxl.load_workbook(written(SOURCE, tmp_path / "out.xlsx")).active
    assert [cell.value for cell in sheet[2]] == ["=1+1", "007", -1.5, 0.01, 0.030000000000000002, True]
    assert {cell.data_type for cell in (*sheet["A"], *sheet["B"])} == {"s"}
    assert sheet["D5"].value == 0.30000000000000004


def test_a_workbooks_own_types_survive(tmp_path):
    book, row = openpyxl.Workbook(), ["123", 123, datetime.datetime(2020, 9, 2), 0.5]
    book.active.append(["a", "b", "c", "p"])
    book.active.append(row)
    book.save(tmp_path / "in.xlsx")
    sheet = openpyxl.load_workbook(written((tmp_path / "in.xlsx").read_bytes(), tmp_path / "out.xlsx")).active
    assert [cell.value for cell in sheet[2]] == [*row, 0.5, False]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1e-400\n1e-350\n0.1\n", ["3e-400", "1.5e-350", "0.1"]),
        ("LOG10P\n5000\nNA\ninf\n0\n", ["1.5e-5000", "NA", "0", "1"]),
    ],
)
def test_adjusted_values_are_plain_with_any_exponent(content, expected, tmp_path):
    assert [
        line.split("\t")[1] for line in written(content, tmp_path / "out", "bh").read_text().splitlines()[1:]
    ] == expected


def test_a_printed_value_agrees_with_its_flag(tmp_path):
    _, adjusted, rejected = written("LOG10P\n1.30102999566398\n", tmp_path / "out").read_text().split()[-3:]
    assert (float(adjusted) > 0.05, rejected) == (True, "false")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.xlsx"
    path.write_text("old")
    with pytest.raises(ValueError, match="cannot hold"):
        written("g,p\na\x07,0.1\n", path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("out.xlsx", "old")]


def test_identifiers_stay_distinct_in_a_workbook(tmp_path):
    path = written("id,p\n250.10,0.50\n250.1,0.5\n", tmp_path / "out.xlsx.gz")
    sheet = openpyxl.load_workbook(io.BytesIO(gzip.decompress(path.read_bytes()))).active
    assert [row[:2] for row in sheet.values][1:] == [("250.10", 0.5), ("250.1", 0.5)]


def test_correcting_again_keeps_the_old_results_under_other_names(tmp_path):
    path = written("p\n0.01\n0.04\n", tmp_path / "out.tsv")
    for method in ("holm", "bh"):
        written(path.read_bytes(), path, method)
    header, _, last = (line.split("\t") for line in path.read_text().splitlines())
    assert header == ["p", "p_adjusted_1", "rejected_1", "p_adjusted_2", "rejected_2", "p_adjusted", "rejected"]
    assert last[1::2] == ["0.08", "0.04", "0.04"]
