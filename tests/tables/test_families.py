"""The right rows and the right numbers, or a word of warning. Expected values are for BH at 0.05."""

import io
import pickle
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import real_file
from statsmodels.stats.multitest import multipletests

from jaxmt import TableWarning, read_table

nan = np.nan


def read(content, **options):
    contents = content if isinstance(content, list) else [content]
    return read_table([io.BytesIO(each.encode()) for each in contents], **options)


def adjusted(table, **options):
    values = table.correct("bh", **options).adjusted
    base = {"log": np.e, "log10": 10, "neglog10": 0.1, "phred": 10**-0.1}.get(table.scale)
    return values if base is None else float(base) ** values


def plink(*terms, main="ADD"):
    rows = [f"1 rs{at} {term} {p}" for at, first in enumerate((0.03, 0.4, 0.8)) for term, p in ((main, first), *terms)]
    return "\n".join(["CHR SNP TEST P", *rows])


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (plink(("AGE", 1e-9), ("SEX", "oops")), {}, [0.09, nan, nan, 0.6, nan, nan, 0.8, nan, nan]),
        (plink(("PC1", 1e-9), main="REC"), {}, [0.09, nan, 0.6, nan, 0.8, nan]),
        (plink(("ADDxSEX", 0.2)), {"where": "TEST=ADDxSEX"}, [nan, 0.2] * 3),
        (plink(("AGE", 1e-9)), {"where": ["SNP!=rs2"]}, [0.06, nan, 0.4, nan, nan, nan]),
        (plink(("AGE", 0.1)), {"by": "TEST"}, [0.09, 0.1, 0.6, 0.1, 0.8, 0.1]),
        ("Test,p\nt-test,0.01\nchi-square,0.04\nADD,0.04\n", {}, [0.03, 0.04, 0.04]),
        ("g,maf,p\na,0.3,0.01\nb,0.001,0.02\nc,NA,0.5\nd,.2,0.04\n", {"where": "maf>=0.01"}, [0.02, nan, nan, 0.04]),
        ("g,p\n250.1,0.01\n250.10,0.02\n3,0.04\n", {"where": {"g": ["250.10", 3.0]}}, [nan, 0.04, 0.04]),
        ("id\t-10*log10(pvalue)\na\t60\nb\t10\nc\t3\n", {}, [3e-6, 0.15, 10**-0.3]),
        ("id,X.10.LOG10.pvalue.\na,60\n", {}, [1e-6]),
        ("id,-10lgP\na,20\n", {}, [0.01]),
        ("id,PVALUE_MLOG\na,2\n", {}, [0.01]),
        ("id,P-VALUE,PVALUE_MLOG,P-VALUE (TEXT)\na,2E-9,8.69897000433602,(EA)\n", {}, [2e-9]),
        ("id\t-Log Student's T-test p-value A_B\n#!{Type}T\tN\n#!{C:Group}\t\na\t2\n", {}, [0.01]),
        ("id,Difference,-LOG(P-value)\na,1,2\n", {}, [0.01]),
        ("MarkerName\tDirection\tlog(P)\na\t+-\t-8\nb\t--\t-1.5\nc\t++\t-0.1\n", {}, [3e-8, 0.047434, 0.794328]),
        ("id,log(P)\na,-8\n", {"scale": "log10"}, [1e-8]),
        ("id,log10(P)\na,-8\nb,0\n", {}, [2e-8, 1]),
        ("Motif Name\tP-value\tLog P-value\na\t1e-1\t-3.667e+00\nb\t1e0\t-0.5\n", {}, [0.051106, 0.606531]),
        ("id,p,logp\na,1e-5,-13.01\nb,1e-1,-3.667\n", {}, [4.47568e-6, 0.025553]),
        ("id,P,LOG10P\na,0,30.5\nb,0.1,1\n", {}, [2 * 10**-30.5, 0.1]),
        ("id,P,LOG10P\na,0.0123457,1.908484281\n", {}, [0.0123457]),
        ("id,log-rank p\na,0.02\n", {}, [0.02]),
        (["g,p\na,0.02\nb,0.6\n", "g,p\n", "p\tg\n0.3\tc\n0.9\td\n"], {}, [0.08, 0.8, 0.6, 0.9]),
        ("g,p\na,0.02\nb,0.6\n\ufeffg,p\nc,0.3\nd,0.9\n", {}, [0.08, 0.8, 0.6, 0.9]),
        ("g,p\na,NA\ng,p\ng,p\nc,0.3\n", {}, [nan, 0.3]),
        ('"x" "p"\n"a" 1 0.02\n"x" "p"\n"b" 1 0.6\n', {}, [0.04, 0.6]),
        ("set,p\nA,0.02\nA,0.6\nB,0.3\nB,0.9\n", {"by": "set"}, [0.04, 0.6, 0.6, 0.9]),
        ("a,b,p\n1,x,0.02\n1,y,0.6\n1,y,0.3\n", {"by": ["a", "b"]}, [0.02, 0.6, 0.6]),
        ("w,p\n3,0.03\n1,0.04\nNA,NA\n", {"weights": "w"}, [0.04, 0.08, nan]),
        ("p\n0.01\n1.0000000000000002\n", {}, [0.02, 1]),
        ("p\n0.01\n-1.0\n0.4\nfailed\n", {"na": [-1, "Failed"]}, [0.02, nan, 0.4, nan]),
        ("p\n0.0\n" + "0.5\n" * 199, {"floor": 0.001}, [0.2] + [0.5] * 199),
        ("LOG10P\ninf\n1\n", {"floor": 0.001}, [0.002, 0.1]),
        ("```\n| gene | p |\n|:--|--:|\n| a | 0.01 |\n| b | 0.04 |\n```\n", {}, [0.02, 0.04]),
        ("gene   p\n----   ----\na      0.01\n===========\nb      0.04\n", {}, [0.02, 0.04]),
        ("id\tp\n---\t0.01\n-\t0.04\n", {}, [0.02, 0.04]),
    ],
    ids=lambda value: repr(value[:30]) if isinstance(value, str) else "",
)
def test_what_the_file_or_an_option_settles(content, options, expected):
    table = read(content, **options)
    np.testing.assert_allclose(adjusted(table), expected, rtol=2e-5)
    assert table.notes == ()
    np.testing.assert_array_equal(adjusted(pickle.loads(pickle.dumps(table))), adjusted(table))


def test_rows_outside_the_family_are_not_missing():
    table = read(plink(("AGE", 1e-9)) + "\n1 rs9 ADD NA")
    result = table.correct("bh")
    assert (result.n, result.missing, table.left_out) == (3, 1, 3)
    assert "TEST=ADD" in table.remarks[0]


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("p<0.001", 0.001),
        ("P < .001***", 0.001),
        ("p-value ≤ 0.05", 0.05),
        ("0.020*", 0.02),
        ("**0.02**", 0.02),
        ("P = .4", 0.4),
        ("p > .05", 1),
        ("0·03†", 0.03),
        ("3.1 × 10⁻⁹", 3.1e-9),
        ("3.1·10⁻⁹", 3.1e-9),
        ("3.1×10−9", 3.1e-9),
        ("4.26x10^-14", 4.26e-14),
        ("4,26*10^(–14)", 4.26e-14),
        ("<10^-5", 1e-5),
        ("2 E-3", 0.002),
        (".000", 0.0005),
        ("p = 0,00", 0.005),
    ],
)
@pytest.mark.parametrize("form", ["{}\n0.3\n", "a;{}\nb;0.3\n", "gene\tp\na\t{}\nb\t0.3\n"])
def test_typed_by_hand_in_the_first_row(cell, value, form):
    assert read(form.format(cell)).values.tolist() == [value, 0.3]


@pytest.mark.parametrize(
    ("content", "options", "warning"),
    [
        ("p_val,p_val_adj\n1e-7,0.002\n2e-5,0.4\n0.004,1\n", {}, "20,000 tests.*n=20000"),
        ("p\n" + "".join(f"{p / 1000}\n" for p in range(1, 50, 2)), {}, "above 0.05.*n="),
        ("LOG10P\n" + "".join(f"{5 + p / 9}\n" for p in range(30)), {}, "above 1e-05.*n="),
        ("p\n0.0\n0\n" + "0.5\n" * 199, {}, "2 p-values are exactly 0.*floor="),
        ("p\n.000\n.300\n", {}, "0.0005.*floor="),
        ("gene,p\n", {}, "no p-value at all"),
        (plink(("DOM", 0.1), ("GENO", 0.2)), {}, "where="),
        (plink(("SEX", 0.1), main="AGE"), {}, "where="),
        ("term,p.value\n(Intercept),1e-9\nx,0.2\n(Intercept),1e-8\nx,0.3\n", {}, "where=.*term=x"),
        ("g,p\na,0.01\nb,0.3\n", {"where": "p<0.05"}, "where=.*ignores the results"),
        ("log2FoldChange,p\n2,0.01\n0,0.3\n", {"where": "abs(log2FoldChange)>1"}, "Table.select"),
        ("a,0.01\ngene,p\nb,0.3\n", {}, "line 1 stands above"),
    ],
    ids=lambda value: repr(value[:30]) if isinstance(value, str) else "",
)
def test_a_doubt_is_one_warning(content, options, warning):
    with pytest.warns(TableWarning, match=warning) as caught:
        (table := read(content, **options)).correct("bh")
    assert table.notes == (str(caught[0].message),)


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (plink(("DOMDEV", 0.1), ("AGE", 1e-9)), {}, "'ADD', 'DOMDEV'.*where="),
        (plink(("AGE", 0.1)) + "\n1 rs9 Add. 0.1", {}, "'ADD', 'Add.'.*where="),
        (plink(("AGE", 0.1)), {"where": "TEST=add2"}, "no row has.*'ADD', 'AGE'"),
        (plink(), {"where": "TEST"}, "COLUMN=VALUE"),
        (plink(), {"where": "SNP>1"}, "line 2.*'rs0'"),
        (plink(), {"by": "cluster"}, "no column 'cluster'.*by="),
        ("g,p\na,0.1\n,0.2\n", {"by": "g"}, "line 3.*by="),
        ("w,p\n1,0.1\n-2,0.2\n", {"weights": "w"}, "line 3, column 'w': '-2'"),
        ("w,p\n1,0.1\n,0.2\n", {"weights": "w"}, "line 3.*missing weight"),
        ("id,log(P)\na,-8\n", {}, "scale= log .*log10"),
        ("id,-ln(p)\na,8\n", {}, "scale="),
        ("id,-log2(p)\na,8\n", {}, "scale="),
        ("id,-100*log10(p)\na,8\n", {}, "scale="),
        ("p\n0.01\n-1\n0.4\n", {}, "line 3.*na="),
        ("LOG10P\n2\n-1\n", {}, "line 3.*na="),
        ("p\n0.01\n1.001\n", {}, "line 3"),
        ("p\n0.01\n0.05²\n", {}, "line 3"),
        ("p\n0.01\n10-5\n", {}, "line 3"),
        ("p<0.001 (two-sided)\n0.3\n", {}, "line 1"),
        ("a,p<0.001 (two-sided)\nb,0.3\n", {}, "line 1"),
        ("0.01\n*p<0.05\n", {}, "line 2"),
        ("0.01\n0.2\np-values\n", {}, "line 3"),
        ("ns\n0.3\n", {}, "line 1"),
        ("p,0.01,0.04\n", {}, "line 1.*header"),
        (["g,p\na,0.1\n", "g,pvalue\na,0.1\n"], {}, "file 2 differ.*lacks 'p' and adds 'pvalue'"),
        (["g,p\na,0.1\n", "g,p\na,0.1\nb,x\n"], {}, "file 2, line 3"),
        (["g,p\na,0.1\n", ""], {}, "file 2: the file is empty"),
        ("p\n0.1\n", {"floor": 2}, "floor"),
    ],
    ids=lambda value: repr(value[:30]) if isinstance(value, str) else "",
)
def test_refusals(content, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(content, **options)


def results(seed, size, method, digits, label=""):
    generator = np.random.default_rng(seed)
    p = np.sort(generator.uniform(size=size) ** np.where(np.arange(size) < size // 5, 12, 1))
    return [
        f"{label}{a:.{digits}g},{b:.{digits}g}\n" for a, b in zip(p, multipletests(p, method=method)[1], strict=True)
    ]


@settings(max_examples=40)
@given(
    st.integers(0, 999),
    st.integers(300, 3000),
    st.sampled_from(["bonferroni", "sidak", "holm", "fdr_bh", "fdr_by", "simes-hochberg"]),
    st.sampled_from([3, 6, 17]),
)
@pytest.mark.slow
def test_the_adjusted_column_tells_a_filtered_table_from_a_whole_one(seed, size, method, digits):
    rows = results(seed, size, method, digits)
    assert read("p,padj\n" + "".join(rows[::-1])).notes == ()
    (note,) = read("p,padj\n" + "".join(rows[: size // 8])).notes
    if method != "fdr_by":
        assert int(re.search(r"n=(\d+)", note)[1]) == pytest.approx(size, rel=0.02)


def test_the_options_that_a_warning_names_silence_it(recwarn):
    whole = "tissue,p,fdr\n" + "".join(results(0, 400, "fdr_bh", 6, "a,") + results(1, 300, "fdr_bh", 6, "b,"))
    assert "by='tissue'" in read(whole).notes[0]
    cut = "cluster,p_val,p_val_adj\n" + "".join(
        r for at in range(9) for r in results(at, 500, "bonferroni", 3, f"{at},")[:80]
    )
    assert [re.findall(r"\w+=\S+", note) for note in read(cut).notes] == [["n=500"], ["by='cluster'"]]
    read(whole, by="tissue").correct()
    read(whole, where="tissue=b").correct()
    read(cut, by="cluster").correct(n=500)
    assert not recwarn


@pytest.mark.parametrize(
    ("name", "options", "n", "count", "warnings"),
    [
        ("families/plink1_covariates.assoc.logistic", {}, None, 0, []),
        ("families/gsea_report_pos.xls", {}, None, 700, ["429 .*floor=", "n="]),
        ("families/gsea_report_pos.xls", {"floor": 0.001}, 2695, 679, ["n="]),
        ("families/seurat_findallmarkers.csv", {}, None, 2023, [r"n=58[89]\d\d", "by='cluster'"]),
        ("families/scanpy_rank_genes.csv", {}, None, 1718, ["by='group'"]),
        ("families/scanpy_rank_genes.csv", {"by": "group"}, None, 1717, []),
        ("families/david_chart.txt", {}, 3023, 49, ["n=3023"]),
        ("families/perseus_welch.txt", {}, None, 269, []),
        ("families/homer_knownResults.txt", {}, None, 0, []),
        ("files/edger_toptags.tsv", {}, 6858, 2000, ["53 .*floor=", "n=6858"]),
    ],
)
def test_real_tables(name, options, n, count, warnings):
    table = read_table(real_file(name), **options)
    assert table.correct("bh", n=n).total("count") == count
    assert len(table.notes) == len(warnings)
    assert all(map(re.search, warnings, table.notes))


@pytest.mark.parametrize(
    ("name", "least"), [("plink1_covariates.assoc.logistic", 0.2398), ("homer_knownResults.txt", 0.1615)]
)
def test_smallest_adjusted_values_of_real_tables(name, least):
    assert np.nanmin(adjusted(read_table(real_file(f"families/{name}")))) == pytest.approx(least, abs=1e-4)
