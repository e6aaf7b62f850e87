"""What Parquet and Feather keep outside their columns: pandas' index, and the keys in a folder's names."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

_MOST_OTHER_FILES = 1000  # beyond, it is a home or a project, whose Parquet files are no one table


def _spans(limits: list[Any], rows: int) -> bool:
    """Whether an index's range fits the rows. The metadata may be left from before the rows were filtered."""
    return all(isinstance(limit, int) for limit in limits) and limits[2] != 0 and len(range(*limits)) == rows


def with_index(table: pa.Table, *, first: bool) -> pa.Table:
    """Restore pandas' index as a column.

    pandas keeps an evenly spaced index in the metadata alone. With `first`, the index leads, as identifiers do.
    """
    try:
        entries = list((table.schema.pandas_metadata or {}).get("index_columns", []))
    except (ValueError, AttributeError, TypeError):
        return table
    index = [entry for entry in entries if isinstance(entry, str) and entry in table.column_names]
    for entry in entries:
        if isinstance(entry, dict) and entry.get("kind") == "range":
            name = entry.get("name")
            limits: list[Any] = [entry.get(key) for key in ("start", "stop", "step")]
            values = np.arange(*limits) if _spans(limits, table.num_rows) else None
            is_row_number = name is None and (limits[0], limits[2]) == (0, 1)
            if values is not None and not is_row_number and str(name) not in table.column_names:
                index.append("index" if name is None else str(name))
                table = table.append_column(index[-1], pa.array(values))
    places = sorted(range(table.num_columns), key=lambda at: table.column_names[at] not in index)
    return table.select(places) if first else table


def _parquet_files(folder: str | os.PathLike[str]) -> Iterator[Path]:
    """List a folder's Parquet files. Writers keep their own notes under names that start with . or _."""
    others = 0
    for place, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if name[0] not in "._"]
        paths = [Path(place, name) for name in names if name[0] not in "._"]
        parts = [path for path in paths if path.suffix in (".parquet", ".pq")]
        if (others := others + len(paths) - len(parts)) > _MOST_OTHER_FILES:
            raise ValueError(
                f"{os.fspath(folder)} is a directory with over {_MOST_OTHER_FILES:,} files that are not Parquet parts; "
                "give a file, or the folder of one table"
            )
        yield from parts


def parquet_parts(folder: str | os.PathLike[str]) -> list[tuple[Path, dict[str, str]]]:
    """The files of a table that Spark, dask or Arrow wrote in parts, each with the `key=value` of its subfolders."""
    parts = []
    for path in sorted(_parquet_files(folder), key=lambda path: (len(path.name), str(path))):
        keys = (step.partition("=") for step in path.relative_to(folder).parts[:-1] if "=" in step)
        parts.append((path, {unquote(key): unquote(value) for key, _, value in keys}))
    if not parts:
        raise ValueError(f"{os.fspath(folder)} is a directory with no Parquet parts in it; give a file")
    return parts
