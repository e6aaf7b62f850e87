"""GWAS-VCF, whose p-values are one field among several in a cell."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmt.tables.grid import Grid
from jaxmt.tables.tools import VCF_KEY

_FORMAT = 8  # the column that names the fields of those after it


def is_vcf(names: list[str]) -> bool:
    """Whether the columns are a VCF's, and not of one that jaxmt wrote, which has the field as a column already."""
    return (
        len(names) > _FORMAT + 1
        and (names[0], names[_FORMAT]) == ("#CHROM", "FORMAT")
        and not any(name.rpartition(":")[2] == VCF_KEY for name in names)
    )


def with_p_values(grid: Grid) -> Grid:
    """Add the p-values as a column `LP`, or one called `STUDY:LP` for each of several studies."""
    formats = pc.dictionary_encode(grid.columns[_FORMAT].combine_chunks())
    keys = [text.split(":") for text in formats.dictionary.to_pylist()]
    places = np.array([each.index(VCF_KEY) if VCF_KEY in each else -1 for each in keys], int)
    if keys and places.max() < 0:
        raise ValueError(f"this VCF has no {VCF_KEY} field in its FORMAT, and so no p-values as GWAS-VCF keeps them")
    places, studies = places[formats.indices.to_numpy()], grid.layout.names[_FORMAT + 1 :]
    for study, cells in zip(studies, grid.columns[_FORMAT + 1 :], strict=True):
        fields = pc.split_pattern(pc.cast(cells, pa.large_string()).combine_chunks(), ":")
        starts = fields.offsets.to_numpy()
        absent = (places < 0) | (places >= np.diff(starts))  # the last fields may be left out
        text = pc.fill_null(fields.values.take(pa.array(starts[:-1] + places, mask=absent)), ".")
        if (row := pc.index(pc.match_substring(text, ","), True).as_py()) >= 0:
            raise ValueError(f"{grid.place(row)} has a p-value for each of several alleles; split it into one row each")
        name = VCF_KEY if len(studies) == 1 else f"{study}:{VCF_KEY}"
        grid = grid.with_column(name, pa.chunked_array([pc.cast(text, pa.string())]))
    return grid
