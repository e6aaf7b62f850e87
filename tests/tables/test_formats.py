"""Parquet, Feather and GWAS-VCF."""

import gzip
import io

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import feather, parquet

from jaxmt import read_table
from jaxmt.tables import source

WRITERS = {"parquet": parquet.write_table, "feather": feather.write_feather}
READERS = {"parquet": parquet.read_table, "feather": feather.read_table}
VCF = (
    '##fileformat=VCFv4.2\n##FORMAT=<ID=LP,Description="-log10 p">\n#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT {}\n'
)


def stored(table, kind, **options):
    stream = io.BytesIO()
    WRITERS[kind](pa.table(table), stream, **options)
    return stream.getvalue()


def vcf(studies, *rows):
    header, body = VCF.format(studies).rsplit("\n#CHROM", 1)
    body = "\n#CHROM" + body + "".join(f"1 {at} rs{at} A G . PASS AF=0.1 {row}\n" for at, row in enumerate(rows))
    return io.BytesIO(gzip.compress((header + body.replace(" ", "\t")).encode()))


@settings(max_examples=60)
@given(
    st.lists(st.tuples(st.text(max_size=4), st.none() | st.floats(1e-250, 1))), *[st.sampled_from(list(WRITERS))] * 2
)
@pytest.mark.integration
def test_values_and_types_survive(tmp_path_factory, rows, kind, out):
    ids, p = pa.array([row[0] for row in rows], pa.string()), pa.array([row[1] for row in rows], pa.float64())
    others = {"id": ids.dictionary_encode(), "genes": pa.array([[1, 2]] * len(rows), pa.list_(pa.int8()))}
    table = read_table(io.BytesIO(stored({**others, "pvalue": p}, kind)))
    np.testing.assert_array_equal(table.values, p.to_numpy(zero_copy_only=False))
    result, path = table.correct("holm"), tmp_path_factory.getbasetemp() / f"out.{out}"
    table.write(result, path)
    back = READERS[out](path)
    assert all(back[name].to_pylist() == cells.to_pylist() for name, cells in others.items())
    np.testing.assert_array_equal(back["p_adjusted"].to_numpy(), result.adjusted)
    assert back["rejected"].to_pylist() == result.reject.tolist()


def test_text_gets_types_and_keeps_its_magnitudes(tmp_path):
    table = read_table(io.BytesIO(b"id,pos,beta,p\n007,12,-1.5,1e-400\n8,NA,2,0.5\n"))
    table.write(table.correct("holm"), tmp_path / "out.parquet")
    first = parquet.read_table(tmp_path / "out.parquet").to_pylist()[0]
    assert first.pop("neglog10_p_adjusted") == pytest.approx(400 - np.log10(2))
    assert first == {"id": "007", "pos": 12, "beta": -1.5, "p": "1e-400", "p_adjusted": 0, "rejected": True}


@settings(max_examples=200)
@given(st.sampled_from(list(WRITERS)), st.floats(0, 1), st.integers(0, 9), st.binary(max_size=2))
def test_damage_gives_a_result_or_a_clear_error(kind, where, cut, insert):
    content = stored({"g": ["a", "b"], "p": [0.01, 0.5]}, kind)
    at = int(where * len(content))
    try:
        table = read_table(io.BytesIO(content[:at] + insert + content[at + cut :]))
    except ValueError as error:
        assert type(error) is ValueError
    else:
        assert table.values.size <= 2


@pytest.mark.parametrize("kind", WRITERS)
def test_limits(kind, monkeypatch):
    long_lines = stored(
        {"p": np.full(source.MAX_LINE_BYTES // 7, 0.5)}, kind, compression={"parquet": "none"}.get(kind, "uncompressed")
    )
    assert read_table(io.BytesIO(long_lines)).values.max() == 0.5
    monkeypatch.setattr(source, "_RATIO_FROM", 1000)
    words = pa.DictionaryArray.from_arrays(np.zeros(2000, np.int8), ["x" * 10_000])
    for bomb in ({"p": np.zeros(10**6)}, {"p": np.zeros(2000), "word": words}):
        with pytest.raises(ValueError, match="200 times"):
            read_table(io.BytesIO(stored(bomb, kind, compression="zstd")))


def test_a_gene_called_par1_is_not_parquet():
    assert read_table(io.BytesIO(b"PAR1\t0.01\nPAR2\t0.5\n")).values.tolist() == [0.01, 0.5]


def test_gwas_vcf(tmp_path):
    rows = "ES:SE:LP 0.1:0.2:2", "LP:ES 400:1", "ES:SE:LP 0.1:0.2", "ES 1", "ES:LP 1:."
    table = read_table(vcf("study", *rows))
    assert (table.column, table.scale, table.notes) == ("LP", "neglog10", ())
    np.testing.assert_array_equal(table.values, [2, 400, np.nan, np.nan, np.nan])
    table.write(table.correct(), tmp_path / "out.tsv")
    np.testing.assert_array_equal(read_table(tmp_path / "out.tsv").values, table.values)
    assert read_table(vcf("a b", "ES:LP 1:2 1:3"), column="b:LP").values == 3


@pytest.mark.parametrize(
    ("studies", "row", "cause"),
    [("a b", "LP 2 3", "'a:LP', 'b:LP'.*column="), ("a", "LP 1,2", "line 4.*alleles"), ("a", "GT 0/1", "no LP")],
)
def test_vcf_refusals(studies, row, cause):
    with pytest.raises(ValueError, match=cause):
        read_table(vcf(studies, row))
