import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from oracles import real_file

from jaxmt import read_table
from jaxmt.tables import source

nan = np.nan


def read(content, **options):
    return read_table(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def workbook(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


def zipped(content):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("table.csv", content)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("0.01\n0.04", "p"),
        ("0.01, 0.04\n", "p"),
        ("0.01 0.04\n", "p"),
        ("0,01\r\n0,04\r\n", "p"),
        ("# my p values\n0.01\n\n# more\n0.04\n", "# my p values"),
        ('x\n\n0.01\n""\n  \n0.04\n', "x"),
        ("p\n0,01\n0,04\n", "p"),
        ("P-values\n\npval\n0.01\n0.04\n", "pval"),
        ("a,0.01\nb,0.04\n", "column2"),
        ('"","baseMean","pvalue","padj"\n"a",5.5,0.01,0.02\n"b",1,0.04,NA\n', "pvalue"),
        ("logFC\tPValue\tFDR\na\t1\t0.01\t0.02\nb\t2\t0.04\t0.04\n", "PValue"),
        ('"t" "P.Value" "adj.P.Val"\n"a  \\"b" 1 0.01 0.02\n"c" 2 0.04 0.04\n', "P.Value"),
        ("p\n1,0.01\n2,0.04\n", "p"),
        (",p_val,avg_log2FC,pct.1,p_val_adj\nCD3,0.01,1,0.5,1\nP,0.04,2,0.1,1\n", "p_val"),
        (" CHR   SNP     P \n   1   rs1  0.01 \n  22  rs22  0.04 \n", "P"),
        ("##fileformat=x\n##p=3, q\n#CHROM\tID\tP\tERRCODE\n1\t.\t0.01\t.\n1\t.\t4E-02\t.\n", "P"),
        ("chromosome\trsid\tp_value\n1\t#NA\t1.0E-02\n2\trs2\t4.0E-02\n", "p_value"),
        ("MarkerName\tP-value\tDirection\tHetPVal\nrs1\t0.01\t+-?\t0.5\nrs2\t0.04\t--+\t0.6\n", "P-value"),
        ("CHR POS p.value p.value.NA Is.SPA\n1 5 0.01 0.02 true\n1 6 0.04 0.05 false\n", "p.value"),
        ("Effect,F Value,Pr > F\nage,7,0.01\nsex,4,0.04\n", "Pr > F"),
        ('"","Estimate","Pr(>|t|)"\n"a",1,0.01\n"b",2,0.04\n', "Pr(>|t|)"),
        ("sep=;\nGen;Wert;p-Wert\na;1,5;0,01\n;;\nb;2,5;0,04\n", "p-Wert"),
        ('Table 1: p values, "raw\n,,\nP-values,,\ngene,x,PVAL\na,1,0.01\n,\nb,2,0.04\n', "PVAL"),
        ("gene,p\na,0.01,\nb,0.04,\n", "p"),
        ("gene,p,\na,0.01\nb,0.04\n", "p"),
        ('gene, p\n"a, b", 0.01\n"c\nd", 0.04\n', "p"),
        ('gene\tp\n"5 prime\t0.01\n3" UTR x\t0.04\n', "p"),
        ("gene|p\ra|0.01\rb|0.04\r", "p"),
        ("p,-log10(p)\n0.01,2\n0.04,1.4\n", "p"),
        (gzip.compress(b"p\n0.01\n") + gzip.compress(b"0.04\n"), "p"),
        (bz2.compress(b"p\n0.01\n0.04\n"), "p"),
        (bz2.compress(b"p\n0.01\n0.04\n", 1), "p"),
        (lzma.compress(b"p\n0.01\n0.04\n"), "p"),
        (zipped("p\n0.01\n0.04\n"), "p"),
        (
            workbook(
                notes=[["read me"]],
                data=[["Title"], [], [None, "gene", "p"], [None, "a", 0.01], [], [None, "b", "0.04"]],
            ),
            "p",
        ),
    ],
    ids=lambda value: repr(value[:25]) if isinstance(value, str) else "binary",
)
def test_kinds_of_file(content, column):
    table = read(content)
    assert (table.column, table.scale, table.values.tolist()) == (column, "p", [0.01, 0.04])


@pytest.mark.parametrize("name", ["LOG10P", "neg_log_10_p_value", "-log10(P)", "LOG10_P", "mlog10p"])
def test_logarithms(name):
    table = read(f"id\t{name}\na\t2\nb\t400\n")
    assert table.scale == "neglog10"
    np.testing.assert_allclose(table.correct("bonferroni").adjusted, [2 - np.log10(2), 400 - np.log10(2)])


def test_missing_values_bounds_and_tiny_values():
    table = read("g,p\n" + "".join(f"a,{cell}\n" for cell in ["NA", "NaN", "#NA", "#N/A", ".", "", "0.5"]))
    assert (table.missing, table.values[-1]) == (6, 0.5)
    assert read("#N/A\n0.1\n.\n").missing == 2
    table = read("<.0001\n0.02\n0.3\n")
    np.testing.assert_allclose(table.correct("bh").adjusted, [0.0003, 0.03, 0.3])
    assert "bound" in table.notes[0]
    table = read("1e-400\n0.03E-348\n0\n0.1\nNA\n")
    np.testing.assert_array_equal(table.values, [5e-324, 5e-324, 0, 0.1, nan])
    np.testing.assert_allclose(table.neglog10, [400, 350 - np.log10(3), np.inf, 1, nan])


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("id,P_LINREG,P_BOLT_LMM\na,0.1,0.2\n", {}, "'P_LINREG', 'P_BOLT_LMM'.*column="),
        ("id\tneg|p-value\tpos|p-value\na\t0.1\t0.2\n", {}, "several.*column="),
        ("id,pvalue,pvalue\na,0.1,0.2\n", {"column": "pvalue"}, "number"),
        ("id,padj\na,0.1\n", {}, "already adjusted.*column="),
        ("FDR\n0.1\n", {}, "already adjusted"),
        ("id,score\na,0.1\n", {}, "'score'.*column="),
        ("0.1,0.2\n0.3,0.4\n", {}, "no header.*column="),
        ("id,p\na,0.1\n", {"column": "q"}, "no column 'q'"),
        ("id,logp\na,1\n", {}, "scale="),
        ('title\n\nid,p\n"a\nb",0.1\n\nc,n.s.\n', {}, "line 7.*'n.s.'"),
        ("id,p\na,oops\nb,0.1\n", {}, "line 2.*'oops'"),
        ("0.1\n#DIV/0!\n0.2\n", {}, "line 2.*DIV"),
        ("0.O1\n0.2\n", {}, "line 1"),
        ("0.1\n1.5\n", {}, "line 2.*'1.5'"),
        ("0.1\n-1e-400\n", {}, "line 2"),
        ("id,x,p\na,1,0.1\nb,2,0.2\nc,0.3", {}, "line 4 has 2 fields"),
        ('id,p\na,0.1\n"b,0.2\nc,0.3\n', {}, "line 3.*quoted"),
        (" \n\n", {}, "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" * 9, {}, "binary"),
        (gzip.compress(b"0.1\n" * 99)[:-9], {}, "cut short"),
        (b"\xd0\xcf\x11\xe0", {}, "xlsx"),
        (b"0.1\n", {"encoding": "klingon"}, "encoding"),
        (gzip.compress(b"0" * (source.MAX_LINE_BYTES + 1)), {}, "line is longer"),
        (workbook(a=[["p"], [0.1]], b=[["p"], [0.2]]), {}, "sheet="),
        (workbook(a=[["id", "p"], ["a", 0.1], ["b", "=B2/2"]]), {}, "row 3.*=B2/2"),
    ],
    ids=lambda value: value if isinstance(value, str) and value.isprintable() else "",
)
def test_refusals_name_the_cause(content, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(content, **options)


def test_options_settle_the_doubt():
    assert read("id,P_A,P_B\na,0.1,0.2\n", column="p_b").values == 0.2
    assert read("0.1,0.2\n0.3,0.4\n", column=2).values.tolist() == [0.2, 0.4]
    assert read("id:score\na:-3\n", column="score", scale="log", separator=":").values == -3
    assert read("ген,p\nБ,0.1\n".encode("cp1251"), encoding="cp1251").text("ген") == ["Б"]
    assert read(workbook(a=[["p"], [0.1]], b=[["p"], [0.2]]), sheet="b").values == 0.2


def test_size_limits(monkeypatch):
    monkeypatch.setattr(source, "_RATIO_FROM", 1000)
    with pytest.raises(ValueError, match="200 times"):
        read(gzip.compress(b"0.1\n" * 10**6))
    monkeypatch.setattr(source, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="larger than the limit"):
        read(b"0.1\n" * 300)


names = st.text("abP01 ,;\"'#é€=-.", min_size=1, max_size=7).filter(
    lambda name: name.strip() and not name.startswith("##")
)


@settings(max_examples=400)
@given(
    rows=st.lists(st.tuples(names, st.none() | st.floats(1e-250, 1)), min_size=1, max_size=8),
    separator=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    header=st.sampled_from(["p", "P", "pvalue", "P.Value", "p_val", "P-VALUE", " p value "]),
    title=st.sampled_from(["", "Results", "Raw p values, by gene; draft", "## p\t1"]),
    decimal=st.sampled_from(".,"),
    short_header=st.booleans(),
)
@pytest.mark.integration
def test_random_dialects_read_back(rows, separator, quoting, ending, encoding, header, title, decimal, short_header):
    text = io.StringIO()
    text.write(title + ending)
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=ending)
    writer.writerow(["gene", header, "padj"][short_header:])
    for name, p in rows:
        writer.writerows([[name, "NA" if p is None else repr(p).replace(".", decimal), 1], ["", "", ""]])
    table = read(text.getvalue().encode(encoding))
    np.testing.assert_array_equal(table.values, [nan if p is None else p for _, p in rows])
    assert table.text(1) == [name for name, _ in rows]


CLEAN = [
    b'title\n"gene","p",x\n"a,b",0.01,1\nc,<1e-400,2\nd,NA,3\n',
    b" CHR  LOG10P \n 1  2.5 \n 2  NA \n",
    b"0.1\n0,2\n",
    gzip.compress(b"g\tp\na\t0.1\n"),
    workbook(a=[["g", "p"], ["a", 0.1]]),
]
junk = st.binary(max_size=3) | st.sampled_from(
    [b'"', b"\n", b"\r", b",", b"\t", b" ", b"#", b"p", b"e9999", b"\xff\xfe", b"sep=;"]
)


@settings(max_examples=1500)
@given(st.sampled_from(CLEAN), st.lists(st.tuples(st.floats(0, 1), st.integers(0, 12), junk), max_size=4))
@example(b"", [])
@pytest.mark.integration
def test_damaged_files_give_a_result_or_a_clear_error(tmp_path_factory, content, edits):
    for where, cut, insert in edits:
        at = int(where * len(content))
        content = content[:at] + insert + content[at + cut :]
    try:
        table = read(content)
    except ValueError as error:
        assert type(error) is ValueError
        assert str(error)
    else:
        result = table.correct("holm")
        table.write(result, tmp_path_factory.getbasetemp() / "damaged.csv")
        assert result.n + result.missing == len(table.text(1))


@pytest.mark.parametrize(
    ("name", "column", "rows", "missing"),
    [
        ("regenie_firth_Y1.regenie", "LOG10P", 1000, 0),
        ("deseq2_na_padj.csv", "pvalue", 2000, 0),
        ("limma_toptable.csv", "P.Value", 1000, 0),
        ("limma_toptable_rewritten.txt", "P.Value", 1000, 0),
        ("plink1.qassoc", "P", 2000, 5),
        ("plink2.glm.linear", "P", 411, 33),
        ("epacts.epacts.gz", "PVALUE", 999, 131),
    ],
)
def test_real_tables(name, column, rows, missing):
    table = read_table(real_file(f"files/{name}"))
    assert (table.column, table.values.size, table.missing) == (column, rows, missing)
    assert not table.notes or name.startswith("limma")  # cut from the top of a sorted list


@pytest.mark.parametrize(
    ("name", "column", "n"), [("deseq2_small.csv", "padj", None), ("edger_toptags.tsv", "FDR", 6858)]
)
def test_bh_equals_what_the_program_wrote(name, column, n):
    table = read_table(real_file(f"files/{name}"))
    np.testing.assert_allclose(table.correct("bh", n=n).adjusted, np.array(table.text(column), float), rtol=1e-12)


def test_a_formula_that_gave_no_text_is_missing():
    old, new = io.BytesIO(workbook(a=[["id", "p"], ["a", 0.1], ["b", '=""']])), io.BytesIO()
    with zipfile.ZipFile(old) as source_book, zipfile.ZipFile(new, "w") as computed:
        for name in source_book.namelist():
            computed.writestr(name, source_book.read(name).replace(b'r="B3"', b'r="B3" t="str"'))
    np.testing.assert_array_equal(read(new.getvalue()).values, [0.1, nan])
