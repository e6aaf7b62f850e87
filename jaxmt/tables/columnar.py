"""Parquet and Feather, through Arrow."""

from collections.abc import Iterator
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc

from jaxmt._host.text import first_line
from jaxmt.tables.columnar_metadata import with_index
from jaxmt.tables.grid import Grid
from jaxmt.tables.layout import Layout
from jaxmt.tables.source import check_size

_CELLS_PER_BATCH, _SAMPLE_ROWS = 2**19, 100
_LEAST_CELL_BYTES = 2  # as in text: a character and a separator
_PLAIN_TYPES = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}


def _no_rows(schema: pa.Schema) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays([pa.nulls(0, field.type) for field in schema], schema=schema)


def _without_views(cells: pa.Array) -> pa.Array:
    """Convert the text views that polars writes, since Arrow lacks most of its functions for them."""
    if pa.types.is_dictionary(cells.type) and cells.type.value_type in _PLAIN_TYPES:
        return pa.DictionaryArray.from_arrays(cells.indices.cast(pa.int64()), _without_views(cells.dictionary))
    return cells.cast(_PLAIN_TYPES[cells.type]) if cells.type in _PLAIN_TYPES else cells


def _parquet_batches(data: bytes) -> Iterator[pa.RecordBatch]:
    from pyarrow import parquet

    facts = parquet.read_metadata(pa.BufferReader(data))
    check_size(facts.num_rows * facts.num_columns * _LEAST_CELL_BYTES, len(data))
    check_size(sum(facts.row_group(at).total_byte_size for at in range(facts.num_row_groups)), len(data))
    file = parquet.ParquetFile(pa.BufferReader(data), metadata=facts)
    yield _no_rows(file.schema_arrow)
    yield from file.iter_batches(_rows_per_batch(facts.num_columns))


def _rows_per_batch(width: int) -> int:
    return max(_CELLS_PER_BATCH // max(width, 1), 1)


def _feather_batches(data: bytes) -> Iterator[pa.RecordBatch]:
    from pyarrow import dataset, feather

    if data.startswith(b"FEA1"):  # the first version, which is never packed
        table = feather.read_table(pa.BufferReader(data))
        schema, batches = table.schema, iter(table.to_batches())
    else:
        file = pa.ipc.open_file(data)
        rows = dataset.IpcFileFormat().make_fragment(pa.py_buffer(data)).count_rows()
        check_size(rows * len(file.schema) * _LEAST_CELL_BYTES, len(data))
        schema, batches = file.schema, map(file.get_batch, range(file.num_record_batches))
    yield _no_rows(schema)
    for batch in batches:
        batch.validate(full=True)  # before it is sliced
        step = _rows_per_batch(batch.num_columns)
        yield from (batch.slice(start, step) for start in range(0, batch.num_rows, step))


def _unpacked_bytes(cells: pa.Array) -> int:
    """A column's size once unpacked, found before its dictionary is spelled out, which may fill the memory."""
    kind = cells.type.value_type if pa.types.is_dictionary(cells.type) else None
    if kind in (pa.string(), pa.large_string(), pa.binary()):
        return int(pc.sum(pc.binary_length(cells.dictionary).take(cells.indices)).as_py() or 0)
    return int(cells.nbytes)


def _as_text(cells: pa.Array) -> pa.Array:
    try:
        text = pc.cast(cells, pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # lists, records and raw bytes
        text = pa.array([None if cell is None else str(cell) for cell in cells.to_pylist()], pa.string())
    return pc.fill_null(text, "")


def read_columnar(data: bytes, *, index_first: bool) -> Grid:
    batches, size = [], 0
    try:
        for batch in (_parquet_batches if data.startswith(b"PAR1") else _feather_batches)(data):
            batch.validate(full=True)
            plain = [_without_views(cells) for cells in batch.columns]
            batch = pa.RecordBatch.from_arrays(plain, batch.schema.names, metadata=batch.schema.metadata)
            size += sum(map(_unpacked_bytes, batch.columns))
            check_size(size, len(data))
            batches.append(batch)
        table = with_index(pa.Table.from_batches(batches), first=index_first)
        names = table.column_names
        cells = [pa.chunked_array(map(_as_text, column.chunks), pa.string()) for column in table.columns]
    except (pa.ArrowException, OSError, UnicodeError, OverflowError) as error:
        raise ValueError(f"the Parquet or Feather file is damaged or cut short: {first_line(error)}") from None
    if not names:
        raise ValueError("the file is empty")
    sample = [list(row) for row in zip(*(column[:_SAMPLE_ROWS].to_pylist() for column in cells), strict=True)]
    return Grid(Layout(names, 0, 1, sample, (True, 1, True)), cells, typed=table.columns)


def write_columnar(stream: IO[bytes], table: pa.Table, suffix: str) -> None:
    from pyarrow import feather, parquet

    whole = pa.BufferOutputStream()  # these writers ask for their position, which a pipe does not know
    if suffix == ".parquet":
        parquet.write_table(table, whole)
    else:
        feather.write_feather(table.unify_dictionaries(), whole)
    stream.write(whole.getvalue())
